"""Estimates of a step's local error in the solutes. Each is a concentration for each solute.

Let z = -Δt M⁻¹A. Where z is large, the true error falls like 1/z, and the difference from the
embedded method does not. So an estimate is *filtered* by the stage's own matrix, that is, divided
by 1 - γz (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.8).
"""

from collections.abc import Mapping, Sequence

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.solver.models.solute_system import SoluteSystem
from brinkflow.solver.models.transport_stages import Concentrations
from brinkflow.solver.models.transport_step import TransportStep, TransportStepper
from brinkflow.solver.time.tableaux import EULER, SDIRK2, SDIRK4
from brinkflow.solver.transport.reactions import AtPoints

#: The relative accuracy to which a filter is solved.
_FILTER_TOLERANCE = 1e-3


class TransportEstimates:
    """The estimates for a stepper's steps. Collective."""

    def __init__(self, system: SoluteSystem, stepper: TransportStepper) -> None:
        self._system = system
        self._reactions = system.reactions
        self._stepper = stepper
        self._tableau = stepper.tableau

    def local_errors(self, result: TransportStep) -> Concentrations:
        """The method's own estimate.

        SDIRK2's embedded difference, γ(1 - γ) z² c, is an order too low; what the filter takes away
        from it is 3/2 of the error. That holds for linear equations only. Otherwise, and for
        backward Euler, two half steps show the error.
        """
        tableau = self._tableau
        if tableau is EULER or (tableau is SDIRK2 and self._reactions.reacting):
            return self._by_step_halving(result)
        differences = self._embedded_differences(result)
        if tableau is SDIRK2:
            errors = [2 / 3 * each for each in self._filtered_out(result, differences)]
            return self._filtered(result, errors, self._quadrature_errors(result))
        no_load = np.zeros_like(differences[0])
        loads = {
            i: self._reactions.load(rate / tableau.gamma, no_load)
            for i, rate in self._reaction_errors(result).items()
        }
        return self._filtered(result, differences, loads)

    def upper_bounds(self, result: TransportStep) -> Concentrations | None:
        """Bounds on `local_errors` that need no solve, where that would only filter them."""
        if self._tableau is not SDIRK4 or self._reactions.reacting:
            return None
        return self._embedded_differences(result)

    def after_jump(self, result: TransportStep) -> Concentrations:
        """The estimate from the change of c alone, which under constant data is z c.

        It does not fall where z is large, so it sees a transient that is over before the step is.
        """
        tableau = self._tableau
        changes: Concentrations = [solute.end - solute.start for solute in result.solutes]
        for _ in range(tableau.power - 1):
            changes = self._filtered_out(result, changes)
        return [tableau.constant / tableau.gamma ** (tableau.power - 1) * each for each in changes]

    def of_velocity_change(
        self, result: TransportStep, change: Floats, is_corrected: bool
    ) -> Concentrations:
        """The error of taking the step's mean velocity, where that has this change, in H_h.

        With v(c) = Δt change·∇c / Rφ, it is (z v(mean of c) - v(change of c)) / 12, filtered.
        The correction of `flow_drift.py` takes the start of c off its mean there.
        """
        gamma = self._tableau.gamma
        of_mean = {}
        of_change = {}
        for i, (solute, own) in enumerate(zip(self._system.solutes, result.solutes, strict=True)):
            if solute.is_mobile:
                advection = solute.operator.assembly.advection_load
                of_mean[i] = advection(change, own.mean - is_corrected * own.start) / gamma**2
                of_change[i] = advection(change, own.start - own.end) / gamma
        once = self._filtered(result, [np.zeros_like(own.end) for own in result.solutes], of_mean)
        twice = self._filtered(result, once, of_change)
        return [(a - b) / 12 for a, b in zip(twice, once, strict=True)]

    def _by_step_halving(self, result: TransportStep) -> Concentrations:
        """Richardson's estimate."""
        finer = [solute.start for solute in result.solutes]
        for half in result.step.halves():
            finer = self._stepper.solve(finer, half).ends
        factor = 1 / (1 - 2.0 ** (1 - self._tableau.power))
        return [factor * (c - fine) for c, fine in zip(result.ends, finer, strict=True)]

    def _embedded_differences(self, result: TransportStep) -> Concentrations:
        """The step's end, less that of the embedded method."""
        combine_stages = self._system.solutes[0].space.cell_kernels.combine_stages
        return [
            combine_stages(c.start, 0, self._tableau.error_weights, c.stages)
            for c in result.solutes
        ]

    def _filtered_out(self, result: TransportStep, errors: Sequence[Floats]) -> Concentrations:
        """What the filter takes away: the errors times -γz / (1 - γz)."""
        return [a - b for a, b in zip(errors, self._filtered(result, errors), strict=True)]

    def _filtered(
        self,
        result: TransportStep,
        errors: Sequence[Floats],
        loads: Mapping[int, Floats] | None = None,
    ) -> Concentrations:
        """The solution of the step's stage from these concentrations, with no data but the
        loads."""
        gamma_dt = self._tableau.gamma * result.step.length
        solutes = self._system.solutes
        loads = loads or {}
        masses = [
            each.operator.cells.stored_mass(c) for each, c in zip(solutes, errors, strict=True)
        ]
        zero = np.zeros_like(masses[0])
        if not result.is_implicit:
            return [
                solute.operator.stage_solvers[gamma_dt].solve(
                    masses[i], loads.get(i, zero), zero, _FILTER_TOLERANCE
                )
                for i, solute in enumerate(solutes)
            ]
        newton = self._system.newton
        if newton.latest.gamma_dt != gamma_dt:
            stage_states = result.stage_states
            newton.linearize(gamma_dt, stage_states.states[-1], stage_states.times[-1], result.laws)
        whole_loads = {i: mass / gamma_dt + loads.get(i, 0) for i, mass in enumerate(masses)}
        filtered, _ = newton.latest.solve(whole_loads, _FILTER_TOLERANCE, [0.0] * len(solutes))
        return [filtered[i] for i in range(len(solutes))]

    def _reaction_errors(self, result: TransportStep) -> AtPoints:
        """The errors of the reactions' mean rates that the embedded method does not show.

        No stage lies in the first quarter of a step. So the stages' mean of a law that depends on
        time is compared with its mean at the tableau's samples.
        """
        tableau = self._tableau
        errors = dict(result.prediction_errors)
        if self._reactions.with_time:
            fractions = [*tableau.fractions[1:], *tableau.samples]
            weights = [*tableau.weights, *-tableau.sample_weights]
            for fraction, weight in zip(fractions, weights, strict=True):
                rates = result.laws.rates(
                    result.stage_states.states[0], result.step.data_time(fraction)
                )
                errors |= {i: errors.get(i, 0) + weight * rate for i, rate in rates.items()}
        return errors

    def _quadrature_errors(self, result: TransportStep) -> dict[int, Floats]:
        """What SDIRK2's two samples miss of each mean load, over γ. A third sample shows it."""
        gamma = self._tableau.gamma
        errors: dict[int, Floats] = {}
        for i, own in enumerate(result.solutes):
            if own.sources[0] is not own.sources[-1]:
                solute = self._system.solutes[i]
                at_start = self._stepper.sources_at(result.step.data_time(0), solute.source_terms)
                [first] = solute.spills.added_to([at_start], result.step, solute.operator.flow)
                middle, last = (sample.load for sample in own.sources)
                curvature = (last - middle) / (1 - gamma) - (middle - first.load) / gamma
                errors[i] = (1 / 3 - gamma - (1 - gamma) * gamma**2) / gamma * curvature
        return errors
