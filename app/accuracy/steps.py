"""The time steps of the rounds: making them shorter, and the error that they leave."""

from dataclasses import replace

from brinkflow.casefile.problem import Problem, Schedule
from brinkflow.core import limits
from brinkflow.solver.time.tableaux import TABLEAUX

_LEAST_TOLERANCE = 1e-10
#: Two runs tell of the error in time only if one has so many times the steps of the other.
_MORE_STEPS = 1.25
#: If a tolerance below this fraction of the results' leaves the steps as they are, then frames or
#: data set them, and they are far shorter than they need be.
_AMPLE = 1e-3


def shortened(schedule: Schedule, halvings: int) -> Schedule:
    """The schedule whose steps are halved so many times; -1 doubles them."""
    if schedule.step is not None:
        return replace(schedule, step=schedule.step / 2**halvings)
    factor = 2 ** max(3, TABLEAUX[schedule.scheme].power)
    return replace(schedule, tolerance=schedule.tolerance / factor**halvings)


def can_shorten(schedule: Schedule, halvings: int) -> bool:
    """Whether so many halvings stay within the limits on steps."""
    shorter = shortened(schedule, halvings)
    if shorter.step is None:
        return shorter.tolerance >= _LEAST_TOLERANCE
    return shorter.end / shorter.step <= limits.STEPS


def is_telling(schedule: Schedule, tolerance: float, steps: int, fewer_steps: int) -> bool:
    """Whether the difference between a run and one with doubled steps shows the error in time."""
    is_ample = schedule.step is None and schedule.tolerance <= _AMPLE * tolerance
    return is_ample or steps >= _MORE_STEPS * fewer_steps


def error_per_difference(problem: Problem, steps: int, fewer_steps: int) -> float:
    """The error of a run, over its difference from one with fewer steps.

    The order is the lowest that the scheme may show: kinks and flows that vary cost it the rest.
    """
    assert problem.schedule is not None
    order = 1 if problem.schedule.scheme == "euler" or problem.has_free_boundaries else 2
    ratio = max(steps / fewer_steps, _MORE_STEPS)
    return max(1 / (ratio**order - 1), 0.5)
