"""The interface behind which the search for a steady state sees a model.

A model's solution has components, such as one for each solute. Arrays have an entry for each.
"""

from dataclasses import dataclass
from typing import Any, Protocol

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Flags, Floats
from brinkflow.solver.time.model import Model, StepFailed
from brinkflow.solver.time.timeline import Timeline

#: The end of each message that reports no steady state.
OR_IN_TIME = "or give [time] in place of transport.steady."
#: A solution that has grown beyond this is taken to grow without bound.
UNBOUNDED = 1e90


@dataclass(frozen=True)
class RateScales:
    """The greatest and the least rate at which a cell's solution relaxes by itself. Both are zero
    if nothing moves."""

    fastest: float
    slowest: float


@dataclass(frozen=True)
class PseudoStep:
    """What a backward Euler step in pseudo-time has done to each component.

    Attributes:
        changes: The largest change of a cell's mean, relative to the component's size.
        rises: By how much its peak has risen; zero if it is rather a front that has moved.
        stiffness: The step's length times the component's own rate, where it has changed most.
        reverses: Whether it has moved against an equally long step before. No slow mode does that.
        size: The largest value that any component has had.
    """

    length: float
    changes: Floats
    rises: Floats
    stiffness: Floats
    reverses: Flags
    size: float


class SteadyModel[Solution](Protocol):
    """Equations with constant data, and their present solution. All methods are collective."""

    @property
    def is_nonlinear(self) -> bool: ...

    def solution(self) -> Solution:
        """The present one, which later steps leave unchanged."""

    def restore(self, solution: Solution) -> None: ...

    def norms(self, solution: Solution, less: Solution | None = None) -> Floats:
        """The L2 norms of a solution, or of the difference of two."""

    def begin_search(self) -> None:
        """Get ready for backward Euler steps from the present solution."""

    def rate_scales(self) -> RateScales:
        """At the present solution. It is called before each `backward_euler`."""

    def backward_euler(self, length: float) -> PseudoStep:
        """Take a step. It may raise `StepFailed`, and then leaves the solution as it is."""

    def is_balanced(self) -> bool:
        """Whether, after the latest step, the budgets close as well as longer steps could make
        them."""

    def has_growing_mode(self) -> bool:
        """Whether some disturbance can grow, so that a steady state may be unstable."""

    def has_neutral_mode(self, length: float) -> bool:
        """Whether some disturbance of the present steady state would outlast steps of this length.
        Then that state is one of many, and which one is reached depends on the way there."""

    def in_time(self, schedule: Schedule, timeline: Timeline, duration: float) -> Model[Any]:
        """The same equations for the time integrator. Its steps change this model's solution.
        `duration` is the time in which the slowest cell relaxes."""

    def name(self, component: int) -> str:
        """What a message calls it."""

    def place_of_change(self, component: int, since: Solution) -> str:
        """Where it has changed most, for a message."""

    def describe(self, failure: StepFailed) -> str:
        """The cause of a failed step, and what to check, for a message."""
