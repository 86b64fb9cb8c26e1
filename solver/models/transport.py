"""The solutes as a model in time."""

from collections.abc import Sequence

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.curve_error import CurveError
from brinkflow.solver.models.solute_error import SoluteErrorNorm
from brinkflow.solver.models.solute_system import SoluteSystem
from brinkflow.solver.models.transport_estimates import TransportEstimates
from brinkflow.solver.models.transport_stages import Concentrations
from brinkflow.solver.models.transport_step import SoluteStep, TransportStep, TransportStepper
from brinkflow.solver.time.model import ErrorEstimate, StepFailed, ToleranceUnmet, unmet_tolerance
from brinkflow.solver.time.state import State
from brinkflow.solver.time.step import Step
from brinkflow.solver.time.timeline import Timeline
from brinkflow.solver.transport.linearized import ReactionFailed


class TransportModel:
    """Transport and reactions in the system's present flow; see `Model`. Collective.

    Args:
        system: The solutes, which have started or resumed.
        error_norms: One for each solute.
        curve_errors: Likewise; or none, if the curves do not matter.
    """

    def __init__(
        self,
        system: SoluteSystem,
        schedule: Schedule,
        timeline: Timeline,
        error_norms: Sequence[SoluteErrorNorm],
        curve_errors: Sequence[CurveError] = (),
    ) -> None:
        self.system = system
        self._is_adaptive = schedule.step is None
        self._stepper = TransportStepper(system, schedule, timeline)
        self._estimates = TransportEstimates(system, self._stepper)
        self._error_norms = error_norms
        self._curve_errors = curve_errors

    def state(self) -> State:
        norms = {str(i): norm.state() for i, norm in enumerate(self._error_norms)}
        return State.of_parts({"solutes": self.system.state(), "error_norms": State(values=norms)})

    def attempt(self, step: Step) -> TransportStep:
        return self._stepper.solve(self.system.concentrations, step)

    def estimate_error(self, result: TransportStep, bound_suffices: bool) -> ErrorEstimate:
        follows_jump = result.step.follows_jump
        if bound_suffices and not follows_jump:
            bounds = self._estimates.upper_bounds(result)
            if bounds and (bound := self._worst(result, [bounds])).ratio <= 1:
                return bound
        estimates = [self._estimates.local_errors(result)]
        if follows_jump:
            estimates.append(self._estimates.after_jump(result))
        return self._worst(result, estimates)

    def error_of_mean_flow(
        self, result: TransportStep, change: Floats, is_corrected: bool
    ) -> float:
        """`TransportEstimates.of_velocity_change`, over the error allowed."""
        if not largest(self.system.mesh.comm, change):
            return 0.0
        errors = self._estimates.of_velocity_change(result, change, is_corrected)
        return max(
            norm.error(result.step, own, [error], result.frequency)
            for norm, own, error in zip(self._error_norms, result.solutes, errors, strict=True)
        )

    def accept(self, result: TransportStep, final_flow: Flow | None = None) -> None:
        """See `Model`. If the flow varies, `final_flow` is the flow at the step's end."""
        self._advance_solution(result)
        system = self.system
        step = result.step
        system.accumulate(
            step.length,
            [own.mean for own in result.solutes],
            [self._mean_source_rates(own) for own in result.solutes],
            [own.reaction_rates for own in result.solutes],
        )
        for solute, own in zip(system.solutes, result.solutes, strict=True):
            solute.observe(step.end, own.sources[-1], final_flow if solute.is_mobile else None)
            solute.budget.check(step.end)
            solute.check_sign(system.solutes)

    def release_spills(self, time: float, flow: Flow | None) -> None:
        """As `SoluteSystem.release_spills`, after a step."""
        has_spilled = self.system.release_spills(time, flow)
        for solute, norm, is_new in zip(
            self.system.solutes, self._error_norms, has_spilled, strict=True
        ):
            if is_new:
                norm.jump_to(solute.c)

    def explain(self, failure: StepFailed, step: Step) -> SolveError:
        if not isinstance(failure, ReactionFailed):
            return unmet_tolerance(step)
        return SolveError(
            f"{self.system.describe(failure, step.start)}. The frames so far are kept."
        )

    def spreads(self) -> Floats:
        """Each solute's present L2 norm of c less its mean; zero if that could be rounding."""
        pairs = zip(self._error_norms, self.system.concentrations, strict=True)
        return np.array([norm.visible_spread(c) for norm, c in pairs])

    def _advance_solution(self, result: TransportStep) -> None:
        """Give each solute its concentration and its bounds at the step's end."""
        ranges = [own.range for own in result.solutes]
        reached = [(own.end, own.mean) for own in result.solutes]
        ranges = self.system.bounds(ranges, reached, result.stage_states).ranges
        for solute, c, bounds in zip(self.system.solutes, result.ends, ranges, strict=True):
            solute.c = c
            solute.range = bounds
        if self._is_adaptive:
            for norm in self._error_norms:
                norm.accept()

    def _worst(self, result: TransportStep, estimates: list[Concentrations]) -> ErrorEstimate:
        """The greatest error of any solute, by any of these estimates."""
        ratios = [
            norm.error(result.step, own, [each[i] for each in estimates], result.frequency)
            for i, (norm, own) in enumerate(zip(self._error_norms, result.solutes, strict=True))
        ]
        worst = ratios.index(max(ratios))
        pairs = zip(self._curve_errors, result.solutes, strict=False)
        of_curves = max((error(result.step, own) for error, own in pairs), default=0.0)
        if of_curves > ratios[worst]:
            return ErrorEstimate(of_curves, ToleranceUnmet())
        if worst in self.system.reactions.needs:
            cause = ReactionFailed(worst, result.solutes[worst].reaction_rates)
            return ErrorEstimate(ratios[worst], cause)
        return ErrorEstimate(ratios[worst], ToleranceUnmet())

    def _mean_source_rates(self, own: SoluteStep) -> Floats:
        """The step's mean rate at which the source terms added to each zone. Per rank."""
        if own.sources[0] is own.sources[-1]:
            return own.sources[0].zone_rates
        return self._stepper.tableau.sample_weights @ [sample.zone_rates for sample in own.sources]
