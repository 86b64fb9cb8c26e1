"""One step of the solutes, with their reactions explicit where that is safe, and else implicit."""

import functools
import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.models.solute_system import SoluteSystem
from brinkflow.solver.models.transport_stages import (
    Concentrations,
    ExplicitReactions,
    ImplicitReactions,
    TransportStages,
)
from brinkflow.solver.time.sdirk import sdirk_stages
from brinkflow.solver.time.step import Step
from brinkflow.solver.time.tableaux import EULER, SDIRK4, TABLEAUX
from brinkflow.solver.time.timeline import Timeline
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.extended_laws import ExtendedLaws
from brinkflow.solver.transport.linearized import ReactionFailed
from brinkflow.solver.transport.reacting_bounds import StageStates
from brinkflow.solver.transport.reactions import AtPoints
from brinkflow.solver.transport.source_terms import SourceTerms, SourceValues
from brinkflow.solver.transport.spectrum import Spectrum, estimate_spectrum
from brinkflow.solver.transport.sweeps import Extrapolation

#: The tightest tolerance that Newton's method is given.
_FULLY_SOLVED = 1e-10
#: A reaction may be explicit if its rate times the step is below these: with adaptive steps, and
#: with fixed ones, where no estimate would catch the prediction's error.
_EXPLICIT_IF_ADAPTIVE = 0.5
_EXPLICIT_IF_FIXED = 0.004
#: Explicit reactions leave an error of this times (rate Δt)⁴ in each step. Nothing damps it, so it
#: adds up over the e-folds of the run, of which at most so many count. The sum may be a few
#: tolerances.
_PREDICTION_ERROR = 0.055
_MOST_E_FOLDS = 100
_MOST_TOLERANCES = 3
#: The greatest fraction of a solute's mass that explicit reactions may make in a step, and the flow
#: take away.
_MOST_FLUSHED = 0.1
#: The most that a reaction may grow a solute in a step, in e-folds. A longer step would damp it.
_MOST_GROWTH = 1.0
#: A solute that has gained fewer e-folds than this in such a step is held steady by something.
_HELD = 0.2
#: Growth is not seen below this fraction of the solute's largest value.
_NOISE = 1e-11


@dataclass(frozen=True)
class SoluteStep:
    """A step's result for one solute. Concentrations are in the layout of its space.

    Attributes:
        mean: The method's mean of c over the step. The fluxes are linear in c, so their means
            are the fluxes of this.
        stages: Each stage's solution.
        sources: The source terms at the tableau's samples.
        reaction_rates: The mean rate at which it was made, in each of `Reactions.subcells`.
        range: Its bounds, opened to the step's data.
    """

    start: Floats
    end: Floats
    mean: Floats
    stages: list[Floats]
    sources: list[SourceValues]
    reaction_rates: Floats
    range: Range


@dataclass(frozen=True)
class TransportStep:
    """A step's result for all solutes.

    Attributes:
        stage_states, laws: As in `TransportStages`.
        prediction_errors: As from `ExplicitReactions`, where an error estimate needs them.
        frequency: The greatest angular frequency at which the reactions oscillate.
    """

    step: Step
    solutes: list[SoluteStep]
    stage_states: StageStates
    laws: ExtendedLaws
    is_implicit: bool
    prediction_errors: AtPoints
    frequency: float = 0.0

    @property
    def ends(self) -> Concentrations:
        return [solute.end for solute in self.solutes]


class TransportStepper:
    """Solves steps of the solutes in the system's present flow. It changes no solution.
    Collective."""

    def __init__(self, system: SoluteSystem, schedule: Schedule, timeline: Timeline) -> None:
        self._system = system
        self._reactions = system.reactions
        self._comm = system.mesh.comm
        self._schedule = schedule
        self._timeline = timeline
        self.tableau = TABLEAUX[schedule.scheme]
        self._estimates_prediction = schedule.step is None and self.tableau is SDIRK4
        #: Reactions may be explicit if their rate times the step is below this.
        self._explicit_below = 0.0
        if schedule.step:
            self._explicit_below = _EXPLICIT_IF_FIXED
        elif self._estimates_prediction and self._reactions.with_time:  # harder to predict
            self._explicit_below = _EXPLICIT_IF_ADAPTIVE / 5
        elif self._estimates_prediction:
            self._explicit_below = _EXPLICIT_IF_ADAPTIVE
        self._constant_spectrum: Spectrum | None = None
        self._extrapolations = [
            [Extrapolation() for _ in range(self.tableau.stages)] for _ in system.solutes
        ]
        #: The extrapolations hold for a step with this start and length, in this flow.
        self._next_equal_step: tuple[float, float] | None = None
        self._flow = system.flow

    def solve(self, start: Concentrations, step: Step) -> TransportStep:
        """Raises ReactionFailed if the step is too long for a reaction."""
        system = self._system
        self._prepare_extrapolations(step)
        sources = [
            solute.spills.added_to(
                self._sources_in(step, solute.source_terms), step, solute.operator.flow
            )
            for solute in system.solutes
        ]
        durations = (step.length * self.tableau.sample_weights).tolist()
        ranges = [
            solute.range.widened(own, durations, solute.decays)
            for solute, own in zip(system.solutes, sources, strict=True)
        ]
        at_points = self._reactions.at_points(start)
        laws = ExtendedLaws(self._reactions, ranges, at_points, step.data_time(0.5))
        spectrum = self._spectrum(at_points, step.data_time(0), laws)
        given = system, self.tableau, step, start, sources, laws

        def take(equations: TransportStages) -> TransportStep:
            stages = sdirk_stages(equations, self.tableau, start, step.length)
            rates = equations.mean_reaction_rates()
            solutes = [
                self._of_solute(c, [stage[i] for stage in stages], sources[i], rates[i], ranges[i])
                for i, c in enumerate(start)
            ]
            is_implicit = isinstance(equations, ImplicitReactions)
            return TransportStep(
                step, solutes, equations.stage_states, laws, is_implicit, {}, spectrum.frequency
            )

        if self._may_be_explicit(spectrum, step.length):
            with suppress(ReactionFailed):
                explicit = ExplicitReactions(*given, self._extrapolations)
                result = take(explicit)
                if self._estimates_prediction:
                    result = replace(result, prediction_errors=explicit.prediction_errors())
                if self._stayed_slow(result) and not self._is_flushed(result):
                    return result
        self._next_equal_step = None
        sizes = np.array([each.size for each in ranges])
        result = take(ImplicitReactions(*given, sizes, self._newton_tolerance(spectrum)))
        self._check_growth(result, spectrum)
        self._check_growth(
            result, self._spectrum(result.stage_states.states[-1], step.data_time(1), laws)
        )
        return result

    def sources_at(self, time: float, terms: SourceTerms) -> SourceValues:
        """The source terms at a time. They are the same object for as long as nothing changes."""
        return terms.at(self._timeline.representative_time(time))

    def _sources_in(self, step: Step, terms: SourceTerms) -> list[SourceValues]:
        """The source terms at the tableau's samples in a step."""
        times = [step.data_time(fraction) for fraction in self.tableau.samples.tolist()]
        if terms.has_series:
            return terms.over(step.start, step.end, self.tableau.samples, times)
        return [self.sources_at(time, terms) for time in times]

    def _prepare_extrapolations(self, step: Step) -> None:
        """Forget the earlier solutions, unless this step follows an equal one in the same flow."""
        follows_equal_step = (step.start, step.length) == self._next_equal_step
        if not follows_equal_step or self._flow is not self._system.flow:
            for of_solute in self._extrapolations:
                for extrapolation in of_solute:
                    extrapolation.restart()
        self._next_equal_step = step.end, step.length
        self._flow = self._system.flow

    def _of_solute(
        self,
        start: Floats,
        stages: list[Floats],
        sources: list[SourceValues],
        reaction_rates: Floats,
        bounds: Range,
    ) -> SoluteStep:
        mean = stages[-1]
        if self.tableau is not EULER:
            mean = self._system.solutes[0].space.cell_kernels.combine_stages(
                start, 1, self.tableau.weights, stages
            )
        return SoluteStep(start, stages[-1], mean, stages, sources, reaction_rates, bounds)

    def _newton_tolerance(self, spectrum: Spectrum) -> float:
        if self._schedule.step:
            return _FULLY_SOLVED
        # What Newton's method leaves adds up in an oscillation, as the steps' errors do.
        periods = max(spectrum.feedback * self._schedule.end / (2 * math.pi), 1)
        return max(1e-3 * self._schedule.tolerance / periods**2, _FULLY_SOLVED)

    def _spectrum(self, state: AtPoints, time: float, laws: ExtendedLaws) -> Spectrum:
        """What the eigenvalues of the reactions' Jacobian show, at these concentrations."""
        if self._constant_spectrum:
            return self._constant_spectrum
        spectrum = estimate_spectrum(self._comm, self._reactions, laws.jacobian(state, time))
        if self._reactions.is_constant:
            self._constant_spectrum = spectrum
        return spectrum

    def _may_be_explicit(self, spectrum: Spectrum, length: float) -> bool:
        """Whether such reactions are slow enough for explicit steps of this length."""
        if not self._reactions.reacting:
            return True
        if not spectrum.speed * length < self._explicit_below:
            return False
        if self._schedule.step:
            return True
        end = self._schedule.end
        # In an oscillation, an error of the amplitude goes on to shift the phase.
        e_folds = min(spectrum.speed * end, _MOST_E_FOLDS) * max(spectrum.feedback * end, 1)
        error_of_run = _PREDICTION_ERROR * (spectrum.speed * length) ** 3 * e_folds
        return error_of_run <= _MOST_TOLERANCES * self._schedule.tolerance

    def _stayed_slow(self, result: TransportStep) -> bool:
        """Whether the reactions were slow throughout a step. Some laws are steepest where there is
        least solute, and others where there is most."""
        if self._reactions.is_constant:
            return True
        step = result.step
        states = result.stage_states.states
        most = {j: functools.reduce(np.maximum, (state[j] for state in states)) for j in states[0]}
        spectrum = (
            self._spectrum(state, step.data_time(1), result.laws) for state in (states[-1], most)
        )
        return all(self._may_be_explicit(each, step.length / 2) for each in spectrum)

    def _is_flushed(self, result: TransportStep) -> bool:
        """Whether some solute leaves its region about as fast as it is made. Then it follows the
        rate of the moment, which is predicted only to first order, however slow the reaction."""
        mesh = self._system.mesh
        for i in self._reactions.reacting:
            space = self._system.solutes[i].space
            own = result.solutes[i]
            made = np.zeros(mesh.count)
            made[self._reactions.subcells] = result.step.length * own.reaction_rates
            capacity = space.subcell_capacity
            mass_before = capacity * space.means(own.start)
            mass = capacity * space.means(own.end)
            in_regions = [
                np.bincount(mesh.region, each, self._system.regions)
                for each in (made, mass - mass_before, abs(mass))
            ]
            made, kept, held = reduce(self._comm, in_regions)
            if np.minimum(made, made - kept).clip(0).sum() > _MOST_FLUSHED * held.sum():
                return True
        return False

    def _check_growth(self, result: TransportStep, spectrum: Spectrum) -> None:
        """Raise ReactionFailed if a solute has grown too much in the step.

        Where the reaction alone would grow it, the flow or an uptake may still hold it steady. If
        nothing does, a stage multiplies it by 1 / (1 - γ rate Δt), which is large or negative.
        """
        length = result.step.length
        if spectrum.fastest_growth * length <= _MOST_GROWTH:
            return
        space = self._system.solutes[0].space
        subcells = self._reactions.subcells
        unchecked_growth = {}
        for i, growth in spectrum.growth.items():
            own = result.solutes[i]
            start, first, end = (
                space.means(c)[subcells] for c in (own.start, own.stages[0], own.end)
            )
            noise = _NOISE * largest(self._comm, [start, first, end])
            has_grown = np.zeros(len(subcells), bool)
            for c, fraction in ((first, self.tableau.gamma), (end, 1)):
                # A solute that is held stays between zero and this.
                most = math.exp(_HELD * fraction) * start
                has_grown |= abs(c - most / 2) > abs(most) / 2 + noise
            unchecked_growth[i] = growth * (has_grown[:, None] & (growth * length > _MOST_GROWTH))
        solute, severity = self._reactions.worst_solute(unchecked_growth)
        if largest(self._comm, severity):
            raise ReactionFailed(solute, severity)
