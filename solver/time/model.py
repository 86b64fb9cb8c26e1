"""The interface behind which the time integrator sees a model, such as the flow or the transport.

A model is a system d m(y)/dt = F(y, t), with a solution y and a stored mass m. It takes a step by
handing its stage equations to `sdirk.sdirk_stages`.
"""

from dataclasses import dataclass
from typing import Protocol

from brinkflow.core.errors import SolveError
from brinkflow.solver.time.state import State
from brinkflow.solver.time.step import Step


class StepFailed(Exception):
    """A step has no usable result, and a shorter one may have. It is raised on all ranks."""


class IllConditioned(StepFailed):
    """A step so long that rounding hides its time derivative."""


class ToleranceUnmet(StepFailed):
    """A step whose error is too large, for no reason that its model can name."""


@dataclass(frozen=True)
class ErrorEstimate:
    """A step's estimated error.

    Attributes:
        ratio: The error over the error allowed. Up to 1, the step may be accepted.
        cause: What to blame if no shorter step does better.
    """

    ratio: float
    cause: StepFailed


class Model[Result](Protocol):
    """Equations in time, with their present solution. All methods are collective."""

    def attempt(self, step: Step) -> Result:
        """Solve a step from the present solution, which stays as it is. May raise `StepFailed`."""

    def estimate_error(self, result: Result, bound_suffices: bool) -> ErrorEstimate:
        """The error of the latest attempt. May raise `StepFailed`.

        Args:
            bound_suffices: Whether the step cannot grow anyway. Then a cheap upper bound serves, if
                it is below 1.
        """

    def accept(self, result: Result) -> None:
        """Make the end of the latest attempt the present solution."""

    def explain(self, failure: StepFailed, step: Step) -> SolveError:
        """The error for the user, once a step that cannot be shortened has failed."""

    def state(self) -> State:
        """What the model needs to go on from its present solution, on any number of ranks. A model
        that joins others leaves their states to them."""


def unmet_tolerance(step: Step) -> SolveError:
    """What a model has to say of `ToleranceUnmet`."""
    return SolveError(
        f"no step meets time.tolerance at t = {step.start:g}. Raise it, or give time.step."
    )
