"""A flow that does not change, as a model in time."""

from dataclasses import dataclass

from brinkflow.core.errors import SolveError
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.time.model import ErrorEstimate, StepFailed, ToleranceUnmet, unmet_tolerance
from brinkflow.solver.time.state import State
from brinkflow.solver.time.step import Step


@dataclass(frozen=True)
class ConstantFlow:
    """A `Model` whose steps change nothing, and have no error. A restart solves for it again."""

    flow: Flow
    #: It has no budget over time, and its steps take no time.
    budget: None = None
    seconds: float = 0.0

    def attempt(self, step: Step) -> Flow:
        return self.flow

    def estimate_error(self, result: Flow, bound_suffices: bool) -> ErrorEstimate:
        return ErrorEstimate(0.0, ToleranceUnmet())

    def accept(self, result: Flow) -> None:
        pass

    def explain(self, failure: StepFailed, step: Step) -> SolveError:
        return unmet_tolerance(step)

    def state(self) -> State:
        return State()
