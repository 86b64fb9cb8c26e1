"""The time steps of the rounds: making them shorter, and the error that they leave."""

from dataclasses import replace

from brinkflow.casefile.problem import Problem, Schedule
from brinkflow.core import limits
from brinkflow.solver.time.tableaux import TABLEAUX

_LEAST_TOLERANCE = 1e-10
#: Two runs tell of the error in time only if one has so many times the steps of the other.
MORE_STEPS = 1.25
#: Steps that meet this fraction of the results' tolerance leave no error that matters.
_AMPLE = 1e-3


def shortened(schedule: Schedule, halvings: int) -> Schedule:
    """The schedule whose steps are halved so many times; -1 doubles them."""
    if schedule.step is not None:
        return replace(schedule, step=schedule.step / 2**halvings)
    factor = 2 ** max(3, TABLEAUX[schedule.scheme].power)
    return replace(schedule, tolerance=schedule.tolerance / factor**halvings)


def can_shorten(schedule: Schedule) -> bool:
    """Whether half the steps' length is within the limits."""
    shorter = shortened(schedule, 1)
    if shorter.step is None:
        return shorter.tolerance >= _LEAST_TOLERANCE
    return shorter.end / shorter.step <= limits.STEPS


def with_more_steps(problem: Problem, steps: int) -> Problem:
    """The problem with more than so many steps, also if frames, data or a coupling have set those.

    If even this tolerance adds none, the steps are far shorter than they need be.
    """
    schedule = problem.schedule
    assert schedule is not None and problem.accuracy is not None
    if schedule.step is not None:
        return replace(problem, schedule=replace(schedule, step=schedule.end / steps / 2))
    tolerance = min(shortened(schedule, 1).tolerance, _AMPLE * problem.accuracy.tolerance)
    return replace(problem, schedule=replace(schedule, tolerance=max(tolerance, _LEAST_TOLERANCE)))


def error_per_change(problem: Problem, steps: int, other_steps: int) -> float:
    """The error of a run, over its difference from one with another number of steps.

    The order is the lowest that the scheme may show: kinks and flows that vary cost it the rest.
    """
    assert problem.schedule is not None
    order = 1 if problem.schedule.scheme == "euler" or problem.has_free_boundaries else 2
    ratio = max(steps / other_steps, other_steps / steps, MORE_STEPS)
    of_finer = max(1 / (ratio**order - 1), 0.5)
    return of_finer if steps >= MORE_STEPS * other_steps else 1 + of_finer
