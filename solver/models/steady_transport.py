"""The solutes as a model for the search for a steady state."""

import itertools
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.budgets.zones import ROUNDING
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.solute_error import Outlook, SoluteErrorNorm
from brinkflow.solver.models.solute_system import SoluteSystem
from brinkflow.solver.models.transport import TransportModel
from brinkflow.solver.models.transport_stages import Concentrations
from brinkflow.solver.models.transport_step import TransportStep
from brinkflow.solver.time.model import StepFailed
from brinkflow.solver.time.steady_model import OR_IN_TIME, PseudoStep, RateScales
from brinkflow.solver.time.step import Step
from brinkflow.solver.time.timeline import Timeline
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.budget_fluxes import GAINS, SOURCES
from brinkflow.solver.transport.extended_laws import ExtendedLaws
from brinkflow.solver.transport.linearized import ReactionFailed
from brinkflow.solver.transport.newton import ReactingStage
from brinkflow.solver.transport.reacting_bounds import StageStates
from brinkflow.solver.transport.reactions import AtPoints, Jacobian
from brinkflow.solver.transport.spectrum import can_grow

#: A subcell counts as sealed if its rate is below this fraction of the fastest flow's, whose
#: rounding errors could be all that enters it; or below this fraction of the fastest subcell's.
_SEALED_BESIDE_FLOW = 1e-12
_SEALED_BESIDE_FASTEST = 1e-24
_NEWTON_TOLERANCE = 1e-9


@dataclass(frozen=True)
class SteadySolution:
    """The solutes' concentrations and their bounds, at some point of the search."""

    concentrations: Concentrations
    ranges: list[Range]


@dataclass(frozen=True)
class _LatestStep:
    """What is kept of the latest backward Euler step.

    Attributes:
        mean_changes: For each solute, the change of each subcell's mean.
        reaction_rates: The rates that its solution balances.
    """

    length: float
    mean_changes: list[Floats]
    reaction_rates: AtPoints


class SteadyTransport:
    """Transport and reactions under constant data; see `SteadyModel`. Collective.

    The system must have started. Call `finish` once the steady state is found.
    """

    def __init__(self, system: SoluteSystem) -> None:
        self.system = system
        self._solutes = system.solutes
        self._reactions = system.reactions
        self._comm = system.mesh.comm
        self._initial_ranges = [solute.range for solute in system.solutes]
        self._latest: _LatestStep | None = None

    @property
    def is_nonlinear(self) -> bool:
        return bool(self._reactions.nonlinear)

    def solution(self) -> SteadySolution:
        return SteadySolution(self.system.concentrations, [each.range for each in self._solutes])

    def restore(self, solution: SteadySolution) -> None:
        for i, solute in enumerate(self._solutes):
            solute.c = solution.concentrations[i]
            solute.range = solution.ranges[i]

    def norms(self, solution: SteadySolution, less: SteadySolution | None = None) -> Floats:
        fields = solution.concentrations
        if less is not None:
            fields = [a - b for a, b in zip(fields, less.concentrations, strict=True)]
        return np.array([each.space.norm(c) for each, c in zip(self._solutes, fields, strict=True)])

    def begin_search(self) -> None:
        self.restore(SteadySolution(self.system.concentrations, self._initial_ranges))
        self._sources = [solute.source_terms.at(0.0) for solute in self._solutes]
        #: Each solute's largest value so far.
        self._sizes = np.array([each.size for each in self._ranges_of_data()])
        self._latest = None
        for solute in self._solutes:
            solute.operator.stage_solvers.most_kept = 1  # no length comes twice, but for the latest

    def rate_scales(self) -> RateScales:
        laws = self._laws()
        jacobian = laws.jacobian(laws.initial_state, 0.0)
        #: For each solute: how often transport and its own uptake renew each subcell; and the sum
        #: of the sizes of all that makes up its budget, per unit of concentration.
        self._local_rates: list[Floats] = []
        term_sizes = []
        unsealed = []
        for i, solute in enumerate(self._solutes):
            operator = solute.operator
            capacity = solute.space.subcell_capacity
            advection = abs(operator.flow.velocity_dofs).sum(axis=1)
            uptake = np.zeros(len(capacity))
            if (i, i) in jacobian:
                uptake[self._reactions.subcells] = self._reactions.totals(abs(jacobian[i, i]))
            fluxes = operator.fluxes.dirichlet_sizes + abs(operator.fluxes.at_one)
            production = self._production(i, jacobian)
            term_sizes.append(advection.sum() + uptake.sum() + fluxes.sum() + production)
            transport_rates = operator.cells.absolute_row_sums / capacity
            rates = transport_rates + uptake / capacity
            sealed = max(
                _SEALED_BESIDE_FLOW * largest(self._comm, advection / capacity),
                _SEALED_BESIDE_FASTEST * largest(self._comm, rates),
            )
            self._local_rates.append(rates)
            # A fast uptake may be undone by another reaction, and then only transport relaxes.
            unsealed += [each[each > sealed] for each in (rates, transport_rates)]
        self._term_sizes = reduce(self._comm, term_sizes)
        of_subcells = largest(self._comm, np.concatenate(self._local_rates))
        fastest = max(of_subcells, self._reactions.fastest(jacobian))
        slowest = reduce(self._comm, np.concatenate(unsealed).min(initial=fastest), MPI.MIN)
        return RateScales(fastest, float(slowest))

    def backward_euler(self, length: float) -> PseudoStep:
        newton = self.system.newton
        start = self.system.concentrations
        laws = self._laws()
        newton.linearize(length, laws.initial_state, 0.0, laws)
        masses = np.array([each.operator.cells.stored_mass(each.c) for each in self._solutes])
        stage = ReactingStage(length, masses, [each.load for each in self._sources], 0.0, laws)
        end, reaction_rates = newton.solve(stage, start, self._sizes, _NEWTON_TOLERANCE)
        mean_changes = []
        for solute, c in zip(self._solutes, end, strict=True):
            mean_changes.append(solute.space.means(c - solute.c))
            solute.c = c
        step = self._measure(length, mean_changes)
        self._latest = _LatestStep(length, mean_changes, reaction_rates)
        return step

    def is_balanced(self) -> bool:
        return all(map(self._is_balanced, range(len(self._solutes))))

    def has_growing_mode(self) -> bool:
        """The reactions are asked at the present state, and with all solutes at some fractions of
        their sizes."""
        reactions = self._reactions
        laws = self._laws()
        if not reactions.reacting:
            return False
        fractions = () if reactions.is_constant else (1e-6, 1e-3, 0.03, 0.3, 1)
        ones = np.ones(reactions.weights.shape)
        others = ({j: part * self._sizes[j] * ones for j in reactions.named} for part in fractions)
        return any(
            can_grow(self._comm, reactions, laws.jacobian(state, 0.0))
            for state in itertools.chain([laws.initial_state], others)
        )

    def has_neutral_mode(self, length: float) -> bool:
        """A disturbance of all reacting solutes is taken through three linearised steps."""
        if not self.is_nonlinear:
            return False
        reactions = self._reactions
        newton = self.system.newton
        solutes = self._solutes
        laws = self._laws()
        newton.linearize(length, laws.initial_state, 0.0, laws)
        # Unequal fractions of their sizes, so that no conserved difference is missed.
        disturbance = {i: self._sizes[i] / (1.7 + i) for i in reactions.reacting}
        no_load = np.zeros(solutes[0].space.size)
        loads = {
            i: reactions.load(size / length * reactions.retardation[i], no_load)
            for i, size in disturbance.items()
        }
        for _ in range(3):
            left, _ = newton.latest.solve(loads, 1e-12, [0.0] * len(solutes))
            loads = {i: solutes[i].operator.cells.stored_mass(c) / length for i, c in left.items()}
        return any(
            largest(self._comm, solutes[i].space.means(left[i])) > size / 20
            for i, size in disturbance.items()
        )

    def in_time(self, schedule: Schedule, timeline: Timeline, duration: float) -> TransportModel:
        yields = self.system.reaction_yields([0.0] * len(self._solutes), duration)
        norms = []
        for solute, reaction_yield in zip(self._solutes, yields, strict=True):
            data_size = solute.range.widened([solute.source_terms.at(0.0)], [0.0], decay=False).size
            # The phase of an oscillation does not matter here, so its errors need not add up.
            outlook = Outlook(data_size, reaction_yield, duration=0.0, flow_varies=False)
            norms.append(SoluteErrorNorm(solute, schedule, outlook, {}))
        return _ApproachInTime(self.system, schedule, timeline, norms)

    def name(self, component: int) -> str:
        return self._solutes[component].name

    def place_of_change(self, component: int, since: SteadySolution) -> str:
        solute = self._solutes[component]
        changes = solute.space.means(solute.c - since.concentrations[component])
        return self.system.place_of_largest(changes)

    def describe(self, failure: StepFailed) -> str:
        assert isinstance(failure, ReactionFailed)
        return self.system.describe(failure)

    def finish(self) -> None:
        """Bound the steady solution, observe it, and check its budgets, whose terms are rates."""
        ranges = self._ranges()[0]
        self.rate_scales()
        self.restore(SteadySolution(self.system.concentrations, ranges))
        self.system.accumulate(
            1.0,
            self.system.concentrations,
            [sources.zone_rates for sources in self._sources],
            [self._reaction_rates(i) for i in range(len(self._solutes))],
        )
        for i, solute in enumerate(self._solutes):
            solute.observe(0.0, self._sources[i])
            if abs(solute.observation.budget).max() <= self._rounding(i):
                # Nothing enters or leaves, so the budget is measured against what circulates.
                row_sums = reduce(self._comm, solute.operator.cells.absolute_row_sums.sum())
                circulating = self._sizes[i] * (row_sums + self._term_sizes[i])
                solute.budget.least_scale = max(solute.budget.least_scale, circulating)
            solute.budget.check(0.0)
            solute.check_sign(self._solutes)

    def _measure(self, length: float, mean_changes: list[Floats]) -> PseudoStep:
        """What a step has done, which has just changed the subcells' means by so much."""
        comm = self._comm
        peaks = np.array([largest(comm, each.space.means(each.c)) for each in self._solutes])
        changes = np.array([largest(comm, each) for each in mean_changes])
        rates_where_changed = [
            rates[abs(own) >= most / 2].min(initial=np.inf)
            for rates, own, most in zip(self._local_rates, mean_changes, changes, strict=True)
        ]
        rises = peaks - self._sizes
        self._sizes = np.maximum(self._sizes, peaks)
        rises[rises < np.maximum(changes / 2, 1e-9 * self._sizes)] = 0
        reverses = np.zeros(len(peaks), bool)
        if self._latest and self._latest.length == length:
            pairs = zip(mean_changes, self._latest.mean_changes, strict=True)
            reverses = reduce(comm, [now @ before for now, before in pairs]) < 0
        return PseudoStep(
            length,
            changes=changes / np.where(self._sizes > 0, self._sizes, 1),
            rises=rises,
            stiffness=length * reduce(comm, rates_where_changed, MPI.MIN),
            reverses=reverses,
            size=float(self._sizes.max()),
        )

    def _production(self, i: int, jacobian: Jacobian) -> float:
        """This rank's part of the rate at which precursors, at their largest, would make a solute,
        per unit of its own size."""
        if not self._sizes[i]:
            return 0.0
        return sum(
            self._reactions.totals(abs(derivative)).sum() * self._sizes[j] / self._sizes[i]
            for (row, j), derivative in jacobian.items()
            if row == i and j != i
        )

    def _ranges_of_data(self) -> list[Range]:
        pairs = zip(self._solutes, self._sources, strict=True)
        return [solute.range.widened([data], [0.0], solute.decays) for solute, data in pairs]

    def _ranges(self) -> tuple[list[Range], AtPoints]:
        """The bounds of the data, opened as far as sources and reactions have taken the present
        solution; and that solution at the reactions' points."""
        ranges = self._ranges_of_data()
        for i, solute in enumerate(self._solutes):
            least, most = solute.space.span(solute.c)
            extremes = self._sources[i].extremes
            if extremes.fastest_fall > 0:
                ranges[i] = ranges[i].including(least)
            if extremes.fastest_rise > 0:
                ranges[i] = ranges[i].including(most)
        concentrations = self.system.concentrations
        at_points = self._reactions.at_points(concentrations)
        reached = [(c,) for c in concentrations]
        return self.system.bounds(
            ranges, reached, StageStates([at_points], [0.0])
        ).ranges, at_points

    def _laws(self) -> ExtendedLaws:
        return ExtendedLaws(self._reactions, *self._ranges(), 0.0, self._sizes.tolist())

    def _reaction_rates(self, i: int) -> Floats:
        """The rate at which the latest step made a solute, in each of `Reactions.subcells`."""
        assert self._latest is not None
        if i not in self._latest.reaction_rates:
            return np.zeros(len(self._reactions.subcells))
        return self._reactions.totals(self._latest.reaction_rates[i])

    def _rounding(self, i: int) -> float:
        """What rounding errors can leave of a solute's budget."""
        return 1e-14 * self._sizes[i] * self._term_sizes[i]

    def _is_balanced(self, i: int) -> bool:
        """Whether a solute's budget closes without a storage term, as far as longer steps can
        help."""
        assert self._latest is not None
        solute = self._solutes[i]
        fluxes = solute.operator.fluxes
        made = self._reaction_rates(i)
        from_sources = self._sources[i].zone_rates.sum()
        local_terms = fluxes.budget(fluxes.rates(solute.c)).sum(axis=0)
        local_terms[SOURCES] += from_sources + made.sum()
        capacity = solute.space.subcell_capacity
        local_stored = capacity @ abs(self._latest.mean_changes[i])
        *terms, reacted, from_sources, stored, dirichlet = reduce(
            self._comm,
            [
                *local_terms,
                abs(made).sum(),
                abs(from_sources),
                local_stored,
                fluxes.dirichlet_sizes.sum(),
            ],
        )
        imbalance = abs(GAINS @ terms)
        scale = max(*map(abs, terms), reacted)
        if imbalance <= self._rounding(i) and (imbalance <= 1e-6 * scale or not from_sources):
            return True
        # Longer steps can remove only what is still being stored.
        removable = min(imbalance, stored / self._latest.length)
        return not removable > 1e-11 * scale + ROUNDING * self._sizes[i] * dirichlet / 10


class _ApproachInTime(TransportModel):
    """The solutes' way to their steady state. Nothing is reported of it, so it keeps no budgets."""

    def accept(self, result: TransportStep, final_flow: Flow | None = None) -> None:
        self._advance_solution(result)

    def explain(self, failure: StepFailed, step: Step) -> SolveError:
        cause = f"no step is accurate enough at t = {step.start:g}. Check the size of the data"
        if isinstance(failure, ReactionFailed):
            cause = self.system.describe(failure)
        return SolveError(f"no steady state was found: {cause}, {OR_IN_TIME}")
