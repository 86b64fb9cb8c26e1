"""The time steps of the rounds: making them shorter, and the error that they leave."""

from dataclasses import dataclass, replace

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


def can_shorten(schedule: Schedule) -> bool:
    """Whether half the steps' length is within the limits."""
    shorter = shortened(schedule, 1)
    if shorter.step is None:
        return shorter.tolerance >= _LEAST_TOLERANCE
    return shorter.end / shorter.step <= limits.STEPS


@dataclass(frozen=True)
class StepTest:
    """A run compared with one whose steps are doubled.

    Attributes:
        changes: For each result, by its key, the run's value less the other's.
        error_per_change: The run's own error over that.
        is_telling: Whether the other did take fewer steps, so that the changes mean something.
    """

    changes: dict[str, float]
    error_per_change: float
    is_telling: bool


def step_test(problem: Problem, changes: dict[str, float], steps: int, fewer: int) -> StepTest:
    """That of a problem's run in so many steps, and another in fewer.

    The order is the lowest that the scheme may show: kinks and flows that vary cost it the rest.
    """
    schedule = problem.schedule
    assert schedule is not None and problem.accuracy is not None
    order = 1 if schedule.scheme == "euler" or problem.has_free_boundaries else 2
    error_per_change = max(1 / (max(steps / fewer, _MORE_STEPS) ** order - 1), 0.5)
    is_ample = schedule.step is None and schedule.tolerance <= _AMPLE * problem.accuracy.tolerance
    return StepTest(changes, error_per_change, is_ample or steps >= _MORE_STEPS * fewer)
