"""The flow and the solutes as one model in time.

A step solves the flow, and then the solutes in its mean. Where the solutes weigh on the flow, a
Picard iteration repeats that until the buoyancy that the flow was given is the one that the solutes
come to. So buoyancy sets no limit to the step's stability.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.models.flow import FlowFailed, FlowModel, FlowStep
from brinkflow.solver.models.flow_drift import set_drifting_flow
from brinkflow.solver.models.flow_stages import BuoyancyInStep
from brinkflow.solver.models.transport import TransportModel
from brinkflow.solver.models.transport_step import TransportStep
from brinkflow.solver.time.anderson import Anderson
from brinkflow.solver.time.model import ErrorEstimate, StepFailed, ToleranceUnmet
from brinkflow.solver.time.picard import picard
from brinkflow.solver.time.state import State
from brinkflow.solver.time.step import Step


@dataclass(frozen=True)
class _PicardLimits:
    """`residual` is what may be left, as a fraction of the buoyancy's change in the step."""

    residual: float
    iterations: int


_WITH_ADAPTIVE_STEPS = _PicardLimits(residual=0.03, iterations=24)
_WITH_FIXED_STEPS = _PicardLimits(residual=1e-4, iterations=60)
_ANDERSON_DEPTH = 24
#: The correction of `flow_drift.py` costs a second transport operator. So it begins only if the
#: mean flow's error may hold the steps back: above this share of the error allowed, and this share
#: of the other estimates, which see it too. It must also divide that error by this much.
_OF_ALLOWED, _OF_OTHERS, _LEAST_GAIN = 0.02, 0.1, 16
#: To end it jolts the solutes, so it goes on until the error is below this share of that allowed.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class CoupledStep:
    """A step's result for the flow and the solutes.

    Attributes:
        buoyancy_rate: The buoyancy's change over the step's length, if there is buoyancy.
    """

    flow: FlowStep
    transport: TransportStep
    buoyancy_rate: Floats | None = None
    picard_iterations: int = 1


class CoupledModel:
    """A flow that varies, and the solutes in it; see `Model`. Collective.

    Args:
        buoyancy: The law of the solutes' weight, if they have any.
        saved: Its state in the run that this one goes on from, if any.
    """

    def __init__(
        self,
        flow: FlowModel,
        transport: TransportModel,
        buoyancy: Buoyancy | None,
        schedule: Schedule,
        saved: State | None,
    ) -> None:
        self._flow = flow
        self._transport = transport
        self._system = transport.system
        self._buoyancy = buoyancy
        self._tolerance = schedule.tolerance
        self._limits = _WITH_FIXED_STEPS if schedule.step else _WITH_ADAPTIVE_STEPS
        #: The latest step's, which predicts the next one's buoyancy.
        self._buoyancy_rate = saved.fields.get("buoyancy_rate") if saved else None
        self._may_correct_drift = not (buoyancy or schedule.step or schedule.scheme == "euler")
        was_correcting = saved is not None and saved.values.get("corrects_drift", False)
        self._corrects_drift = self._may_correct_drift and was_correcting

    def state(self) -> State:
        if self._buoyancy_rate is None:
            return State(values={"corrects_drift": bool(self._corrects_drift)})
        return State({"buoyancy_rate": self._buoyancy_rate})

    def attempt(self, step: Step) -> CoupledStep:
        if self._buoyancy is None:
            of_flow = self._flow.attempt(step)
            if self._corrects_drift and of_flow.end is not of_flow.mean:
                set_drifting_flow(self._system, of_flow.mean, of_flow.end, step)
            else:
                self._system.set_flow(of_flow.mean, step)
            return CoupledStep(of_flow, self._transport.attempt(step))
        result = self._iterate(step, self._buoyancy)
        final_buoyancy = self._system.buoyancy(self._buoyancy, result.transport.ends)
        return replace(result, flow=self._flow.complete(result.flow, final_buoyancy))

    def estimate_error(self, result: CoupledStep, bound_suffices: bool) -> ErrorEstimate:
        of_flow = self._flow.estimate_error(result.flow)
        if result.picard_iterations > self._limits.iterations / 2:  # then the step must not grow
            of_flow = replace(of_flow, ratio=max(of_flow.ratio, 1.0))
        of_solutes = self._transport.estimate_error(result.transport, False)
        worst = max(of_solutes, of_flow, key=lambda error: error.ratio)
        of_mean_flow = self._error_of_mean_flow(result, worst.ratio)
        return max(worst, ErrorEstimate(of_mean_flow, ToleranceUnmet()), key=lambda e: e.ratio)

    def accept(self, result: CoupledStep) -> None:
        self._flow.accept(result.flow)
        self._transport.accept(result.transport, result.flow.end)
        self._buoyancy_rate = result.buoyancy_rate

    def explain(self, failure: StepFailed, step: Step) -> SolveError:
        model = self._flow if isinstance(failure, FlowFailed) else self._transport
        return model.explain(failure, step)

    def _error_of_mean_flow(self, result: CoupledStep, other_errors: float) -> float:
        """What the flow's change in the step does to the solutes, over the error allowed. This also
        decides whether the next attempt corrects for that change."""
        change = self._flow.velocity_change(result.flow)
        error = partial(self._transport.error_of_mean_flow, result.transport, change)
        if self._system.drift is not None:
            corrected = error(is_corrected=True)
            self._corrects_drift = corrected > _NEGLIGIBLE
            return corrected
        plain = error(is_corrected=False)
        holds_back = self._may_correct_drift and plain > max(_OF_ALLOWED, _OF_OTHERS * other_errors)
        self._corrects_drift = holds_back and plain > _LEAST_GAIN * error(is_corrected=True)
        return plain

    def _iterate(self, step: Step, law: Buoyancy) -> CoupledStep:
        problem = _BuoyancyInStepProblem(
            self._flow, self._transport, law, step, self._limits.residual, self._tolerance
        )
        rate = np.zeros_like(problem.start) if self._buoyancy_rate is None else self._buoyancy_rate
        predicted = problem.fractions[:, None, None] * step.length * rate
        mesh = self._system.mesh
        anderson = Anderson(mesh.comm, mesh.volume[:, None], _ANDERSON_DEPTH)
        if not picard(problem, predicted, anderson, self._limits.iterations):
            raise FlowFailed(
                "the flow and the solutes' weight do not come to agree. Check the size of the "
                "data, or raise the viscosity."
            )
        return problem.result


class _BuoyancyInStepProblem:
    """A step's `FixedPointProblem`. Its unknown is the buoyancy's change since the step's start: in
    the mean over the step, and at its end; shape (1 or 2, subcells, terms).

    Attributes:
        fractions: The fractions of the step that those two stand for. A quasi-steady flow knows
            only the mean.
        result: That of the latest iterate.
    """

    def __init__(
        self,
        flow: FlowModel,
        transport: TransportModel,
        law: Buoyancy,
        step: Step,
        most_residual: float,
        tolerance: float,
    ) -> None:
        self._flow = flow
        self._transport = transport
        self._law = law
        self._step = step
        self._most_residual = most_residual
        self._tolerance = tolerance
        self._residuals: list[float] = []
        self.start = transport.system.buoyancy(law, transport.system.concentrations)
        self._spread = law.spread(self.start)
        self.fractions = np.array([0.5, 1.0] if flow.has_time_derivative else [0.5])

    def image(self, x: Floats) -> Floats:
        given = BuoyancyInStep(self.start, mean=self.start + x[0], end=self.start + x[-1])
        of_flow = self._flow.solve_mean(self._step, given)
        system = self._transport.system
        system.set_flow(of_flow.mean, self._step)
        result = CoupledStep(of_flow, self._transport.attempt(self._step))
        means = [solute.mean for solute in result.transport.solutes]
        mean_change = system.buoyancy(self._law, means) - self.start
        final_change = system.buoyancy(self._law, result.transport.ends) - self.start
        self.result = replace(
            result,
            buoyancy_rate=final_change / self._step.length,
            picard_iterations=len(self._residuals) + 1,
        )
        return np.array([mean_change, final_change][: len(x)])

    def has_converged(self, x: Floats, image: Floats) -> bool:
        law = self._law
        change = law.norm(image)
        allowed = min(self._most_residual * change, self._tolerance * max(self._spread, change))
        self._residuals.append(law.norm(image - x))
        return self._residuals[-1] <= allowed or self._transport.system.is_buoyancy_rounding(
            law, self._residuals, self.start, self.result.transport.ends
        )
