"""The solutes' equations in the stages of one SDIRK step.

With the mass matrix M, the transport operator A, the source terms' load f and the reactions' load
r, a stage solves

    (M + γΔt A) c = stored mass + γΔt (f + r(c)).

Where the water content varies, M is that of the stage's own time.

Slow reactions are explicit: r is predicted from the stages before. A stage is then one linear solve
for each solute, with matrices that know nothing of them. Fast reactions need Newton's method.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.solver.models.solute_system import SoluteSystem
from brinkflow.solver.time.sdirk import Stage
from brinkflow.solver.time.step import Step
from brinkflow.solver.time.tableaux import Tableau
from brinkflow.solver.transport.extended_laws import ExtendedLaws
from brinkflow.solver.transport.linearized import TooStiff
from brinkflow.solver.transport.newton import ReactingStage
from brinkflow.solver.transport.reacting_bounds import StageStates
from brinkflow.solver.transport.reactions import AtPoints
from brinkflow.solver.transport.source_terms import SourceValues
from brinkflow.solver.transport.sweeps import Extrapolation

#: What a step's linear solves may leave, relative to the largest value. A budget sums it over all
#: steps.
_LINEAR_TOLERANCE = 2e-13

#: A concentration for each solute, in the layout of its space.
Concentrations = list[Floats]


class TransportStages(ABC):
    """See `StageEquations`. A stage raises ReactionFailed if the step is too long.

    Args:
        start: The solution at the step's start.
        sources: Each solute's source terms, at the tableau's samples.
        laws: The reactions' rate laws for this step.

    Attributes:
        stage_states: The concentrations at the reactions' points, at the start and after each
            stage.
    """

    def __init__(
        self,
        system: SoluteSystem,
        tableau: Tableau,
        step: Step,
        start: Concentrations,
        sources: list[list[SourceValues]],
        laws: ExtendedLaws,
    ) -> None:
        self._system = system
        self._reactions = system.reactions
        self._tableau = tableau
        self._laws = laws
        self._step = step
        self._latest = start
        system.set_water_at(step, 0)
        self._loads = [_at_stages(tableau, [at.load for at in own]) for own in sources]
        self._boundary_values = [
            _at_stages(tableau, [at.boundary for at in own]) for own in sources
        ]
        self._mean_rates = np.zeros((len(start), len(system.reactions.subcells)))
        self.stage_states = StageStates(
            [laws.initial_state], [step.data_time(part) for part in tableau.fractions]
        )

    def stored_mass(self, solution: Concentrations) -> Floats:
        """M c, as a load; shape (solutes, unknowns)."""
        masses = np.zeros((len(solution), len(solution[0])))
        for solute, c, mass in zip(self._system.solutes, solution, masses, strict=True):
            solute.operator.cells.add_stored_mass(c, mass)
        return masses

    def solve_stage(self, stage: Stage) -> Concentrations:
        self._has_new_mass = self._system.set_water_at(self._step, stage.fraction)
        loads = [each[stage.index] for each in self._loads]
        solution = self._solve(stage, self._system.with_drift(loads, self._step, stage.fraction))
        first_boundary = self._system.solutes[0].space.first_boundary
        for c, values in zip(solution, self._boundary_values, strict=True):
            c[first_boundary:] = values[stage.index]
        if self._reactions.is_constant:  # then only the step's ends are needed
            del self.stage_states.states[1:]
        self.stage_states.states.append(self._reactions.at_points(solution))
        self._latest = solution
        return solution

    def mean_reaction_rates(self) -> Floats:
        """After the last stage: the step's mean rate at which each solute was made, in each of
        `Reactions.subcells`; shape (solutes, subcells)."""
        return self._mean_rates

    @abstractmethod
    def _solve(self, stage: Stage, loads: list[Floats]) -> Concentrations:
        """The stage's solution but for its boundary values, given each solute's f."""


class ExplicitReactions(TransportStages):
    """The stages with predicted reaction rates, or with no reactions.

    Args:
        extrapolations: The source of the first guess, for each solute and stage.
    """

    def __init__(
        self,
        system: SoluteSystem,
        tableau: Tableau,
        step: Step,
        start: Concentrations,
        sources: list[list[SourceValues]],
        laws: ExtendedLaws,
        extrapolations: Sequence[Sequence[Extrapolation]],
    ) -> None:
        super().__init__(system, tableau, step, start, sources, laws)
        self._extrapolations = extrapolations
        self._tolerance = _LINEAR_TOLERANCE * tableau.gamma / float(abs(tableau.weights).max())
        # For each reacting solute, its true rates at the start and after each stage.
        shape = tableau.stages + 1, system.reactions.weights.size
        self._true_rates = {i: np.empty(shape) for i in system.reactions.reacting}

    def mean_reaction_rates(self) -> Floats:
        weights = self._tableau.weights @ self._tableau.prediction
        for i in self._true_rates:
            self._mean_rates[i] = self._reactions.totals(self._combined_rates(i, weights))
        return self._mean_rates

    def prediction_errors(self) -> AtPoints:
        """After the last stage: what the prediction hides from the embedded error estimate, as a
        rate for each reacting solute."""
        self._evaluate_rates(self._tableau.stages)
        weights = self._tableau.prediction_error_weights
        return {i: self._combined_rates(i, weights) for i in self._true_rates}

    def _solve(self, stage: Stage, loads: list[Floats]) -> Concentrations:
        self._evaluate_rates(stage.index)
        prediction = self._tableau.prediction[stage.index, : stage.index + 1]
        solution = []
        for i, solute in enumerate(self._system.solutes):
            load = loads[i]
            if i in self._true_rates:
                load = self._reactions.load(self._combined_rates(i, prediction), load)
            linear = solute.operator.stage_solvers[stage.gamma_dt]
            extrapolation = self._extrapolations[i][stage.index]
            stored = stage.stored_mass[i]
            c = linear.solve(stored, load, self._latest[i], self._tolerance, extrapolation)
            if not linear.refine(stored, load, c):
                raise TooStiff(i, self._mean_rates[i])
            solution.append(c)
        return solution

    def _evaluate_rates(self, row: int) -> None:
        """Fill a row of the true rates, from the latest solution."""
        if self._true_rates:
            rates = self._laws.rates(self.stage_states.states[-1], self.stage_states.times[row])
            self._system.newton.check_finite(rates)
            for i, rate in rates.items():
                self._true_rates[i][row] = rate.ravel()

    def _combined_rates(self, solute: int, weights: Floats) -> Floats:
        """A weighted sum of the first few true rates, at the reactions' points."""
        rates = weights @ self._true_rates[solute][: len(weights)]
        return rates.reshape(self._reactions.weights.shape)


class ImplicitReactions(TransportStages):
    """The stages with the reactions solved by Newton's method.

    Args:
        sizes: Each solute's size, as far as it is known.
        tolerance: That of Newton's method.
    """

    def __init__(
        self,
        system: SoluteSystem,
        tableau: Tableau,
        step: Step,
        start: Concentrations,
        sources: list[list[SourceValues]],
        laws: ExtendedLaws,
        sizes: Floats,
        tolerance: float,
    ) -> None:
        super().__init__(system, tableau, step, start, sources, laws)
        self._sizes = sizes
        self._tolerance = tolerance

    def _solve(self, stage: Stage, loads: list[Floats]) -> Concentrations:
        time = self.stage_states.times[stage.index + 1]
        if stage.index == 0 or self._has_new_mass:
            state = self.stage_states.states[-1]
            self._system.newton.linearize(stage.gamma_dt, state, time, self._laws)
        equations = ReactingStage(stage.gamma_dt, stage.stored_mass, loads, time, self._laws)
        solution, rates = self._system.newton.solve(
            equations, self._latest, self._sizes, self._tolerance
        )
        for i, rate in rates.items():
            self._mean_rates[i] += self._tableau.weights[stage.index] * self._reactions.totals(rate)
        return solution


def _at_stages(tableau: Tableau, samples: list[Floats]) -> Sequence[Floats]:
    """Some data for each stage, from the polynomial through their values at the samples."""
    if samples[0] is samples[-1]:  # constant in this step
        return [samples[0]] * tableau.stages
    return list(tableau.interpolation @ np.array(samples))
