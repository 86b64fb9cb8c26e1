"""All of a case's solutes, with their transport operators and the reactions among them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from brinkflow.casefile import keys
from brinkflow.casefile.keys import Owner, Role
from brinkflow.casefile.problem import ByRegion, Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms import loads
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.budgets.flux_limiter import limit_together
from brinkflow.solver.budgets.reaction_history import ReactionHistory
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.data import upward
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.solute import Solute
from brinkflow.solver.sampling.balls import unit_ball
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.state import State
from brinkflow.solver.time.step import Step
from brinkflow.solver.time.timeline import TimeDependentDatum
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.equation import TransportEquation, transport_equations
from brinkflow.solver.transport.face_solver import SolverWork
from brinkflow.solver.transport.linearized import ReactionFailed
from brinkflow.solver.transport.newton import Newton
from brinkflow.solver.transport.operators import TransportOperator, TransportOperators
from brinkflow.solver.transport.reacting_bounds import ReactingBounds, StageStates
from brinkflow.solver.transport.reactions import Reactions
from brinkflow.solver.transport.spills import Spills

#: The rate at which a region returns to its `fixed_concentration`: over 1 / the run's length, or
#: over the fastest rate of a steady transport.
_HOLDING_IN_TIME = 1e10
_HOLDING_IF_STEADY = 1e6
#: A solute has at least the errors of one whose size is this fraction of its boundary values'.
_OF_BOUNDARY_VALUES = 1e-4


def has_solutes(problem: Problem) -> bool:
    """Whether there is any transport to solve.

    There is none if the case names no solute, and gives the unnamed one no initial value, load,
    spill or boundary value but zero. Its materials alone cannot make c differ from zero.
    """
    if problem.named or problem.fluid.buoyancy or problem.has_spills:
        return True
    [solute] = problem.solutes
    materials = keys.of_regions(Role.OPERATOR, Owner.SOLUTE)
    data = [
        each for values in solute.regions for name, each in values.items() if name not in materials
    ]
    data += problem.for_solute(solute).on_boundaries(*keys.SOLUTE_CONDITIONS)
    data += solute.wells + solute.mass_rates
    has_exact = any("exact_concentration" in values for values in solute.regions)
    return has_exact or not all(datum.is_zero for datum in data)


def _rate_laws(equation: TransportEquation, operator: TransportOperator) -> ByRegion:
    """A solute's reactions. Those that hold a region at a concentration get their rate.
    Collective."""
    laws = equation.by_region("reaction")
    is_held = equation.by_region("fixed_concentration")
    if not any(is_held):
        return laws
    if end := equation.settings.end_time:
        rate = _HOLDING_IN_TIME / end
    else:
        rate = _HOLDING_IF_STEADY * operator.cells.fastest_rate or 1.0
    return [
        replace(law, components=(law.components[0] * rate,)) if law and held else law
        for law, held in zip(laws, is_held, strict=True)
    ]


class SoluteSystem:
    """The solutes in some flow, and their present concentrations. Collective.

    `TransportModel` takes them through time, and `SteadyTransport` to their steady state. Call
    `start` or `resume` first, and `close` last.

    Attributes:
        flow: The one that carries the solutes.
        regions: The number of regions.
        effort: What the linear solves have cost so far.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: SplitMesh,
        elements: Elements,
        flow: Flow,
        probes: list[PointEvaluator],
    ) -> None:
        equations = transport_equations(problem)
        self.mesh = mesh
        self.flow = flow
        self.effort = SolverWork()
        self.regions = len(problem.regions)
        self._is_limited = problem.limiter
        has_volume_sources = any(
            each.has(name) for each in equations for name in keys.VOLUME_SOURCES
        )
        load = Load(mesh, loads.source, elements) if problem.wells or has_volume_sources else None
        self._operators = TransportOperators(equations, mesh, elements, flow, load, self.effort)
        operators = self._operators.in_flow(flow)
        samplers = [Sampler(each.regions, mesh, elements, flow.velocity) for each in equations]
        balls = [
            unit_ball(mesh, elements, each.at, each.radius, f"spill.{each.name}.at")
            for each in problem.spills
        ]
        self.solutes: list[Solute] = []
        for i, (sampler, operator) in enumerate(zip(samplers, operators, strict=True)):
            spills = Spills(problem.spills, balls, i, sampler, operator.space, upward(problem))
            self.solutes.append(Solute(equations[i], sampler, operator, load, probes, spills))
        laws = [_rate_laws(*each) for each in zip(equations, operators, strict=True)]
        self.reactions = Reactions(laws, samplers, operators[0].space)
        if flow.extra_water is not None:
            self.reactions.set_extra_water(flow.extra_water)
        self._step: Step | None = None
        #: Each solute's load of `flow_drift.py` at the end of the flow's step; None without them.
        self.drift: list[Floats] | None = None
        self.newton = Newton(operators, self.reactions, problem.petsc, self.effort)
        self._reaction_history = ReactionHistory(
            self.reactions.reacting, self.reactions.linked, self.regions
        )

    @property
    def concentrations(self) -> list[Floats]:
        """Each solute's present one, in the layout of its space."""
        return [solute.c for solute in self.solutes]

    def start(self) -> None:
        """Take the initial values."""
        for solute in self.solutes:
            solute.start()
        self._observe_first(0.0)

    def state(self) -> State:
        """A part for each solute, under its number, and one for the reactions."""
        parts = {str(i): solute.state() for i, solute in enumerate(self.solutes)}
        return State.of_parts(parts | {"reactions": State(values=self._reaction_history.state())})

    def resume(self, time: float, saved: State | None) -> None:
        """Go on from this time. Without a state, there has been no solute until then."""
        for i, solute in enumerate(self.solutes):
            solute.resume(time, saved[str(i)] if saved else None)
        if saved:
            self._reaction_history.resume(saved["reactions"].values)
        self._observe_first(time)

    def release_spills(self, time: float, flow: Flow | None = None) -> list[bool]:
        """Let in the spills that enter at once at this time, which is the present one. Returns
        whether each solute had any. If the flow varies, `flow` is the present one."""
        has_spilled = [solute.release_spills(time) for solute in self.solutes]
        if any(has_spilled):
            self._limit_budgets()
            for solute in self.solutes:
                solute.observe_spill(flow if solute.is_mobile else None)
        return has_spilled

    def close(self) -> None:
        """Free the matrices."""
        self.newton.close()
        for solute in self.solutes:
            solute.operator.stage_solvers.keep(0)

    def set_flow(self, flow: Flow, step: Step | None = None) -> None:
        """Let another flow carry the solutes: a steady one, or the mean of a step.

        This renews what depends on the velocity: the mobile solutes' operators, the solvers made
        from them, and the terms for water that enters. See `TransportOperators.in_flow`.
        """
        self.drift = None
        if flow is self.flow:
            return
        self.newton.close()  # before the new matrices take their room
        self.flow = flow
        self._step = step
        if flow.extra_water is not None:
            self.reactions.set_extra_water(flow.extra_water)
        operators = self._operators.in_flow(flow)
        self.newton.set_operators(operators)
        for solute, operator in zip(self.solutes, operators, strict=True):
            solute.set_operator(operator, solute.sampler.in_flow(flow.velocity))

    def set_water_at(self, step: Step, fraction: float) -> bool:
        """Give the mass matrices the water content at a fraction of a step, which is the flow's own
        or a part of it. Returns whether that has changed them, and so freed all solvers.

        In the mean flow, the water content changes at a constant rate. So a constant concentration
        stays constant in every stage. Rates for each volume of water keep the step's mean content.
        """
        flow = self.flow
        if flow.extra_water is None or flow.water_change is None or self._step is None:
            return False
        past_middle = self._past_middle(step, fraction)
        self._operators.set_extra_water(flow.extra_water + past_middle * flow.water_change)
        self.newton.close()
        return True

    def with_drift(self, loads: list[Floats], step: Step, fraction: float) -> list[Floats]:
        """The solutes' loads plus their `drift`, at such a fraction of a step."""
        if self.drift is None:
            return loads
        share = 2 * self._past_middle(step, fraction)
        return [load + share * drift for load, drift in zip(loads, self.drift, strict=True)]

    def _past_middle(self, step: Step, fraction: float) -> float:
        """How far that lies past the middle of the flow's step, as a fraction of the latter."""
        whole = self._step
        assert whole is not None
        return (step.start - whole.start + fraction * step.length) / whole.length - 0.5

    def time_dependent_data(self) -> Iterator[TimeDependentDatum]:
        """The solutes' data and rate laws that depend on time."""
        for solute in self.solutes:
            yield from solute.time_dependent_data()
        yield from self.reactions.time_dependent_data()

    def buoyancy(self, law: Buoyancy, concentrations: Sequence[Floats]) -> Floats:
        """(ρ - ρ0) / ρ0 of some concentrations; Legendre coefficients, of shape (subcells,
        terms)."""
        dofs = self.solutes[0].space.dofs
        return law.of({j: concentrations[j].take(dofs) for j in law.solutes})

    def is_buoyancy_rounding(
        self, law: Buoyancy, residuals: Sequence[float], field: Floats, ends: Sequence[Floats]
    ) -> bool:
        """`Buoyancy.is_rounding`, for a buoyancy of solutes that come to the concentrations `ends`.

        Their errors go by their boundary values too. Where next to nothing enters, those errors are
        all the buoyancy that there is.
        """
        if law.is_rounding(residuals, field):
            return True
        raised = []
        for solute, c in zip(self.solutes, ends, strict=True):
            outside = largest(self.mesh.comm, c[solute.space.first_boundary :])
            raised.append(c + _OF_BOUNDARY_VALUES * outside * solute.space.one)
        return law.is_rounding(residuals, self.buoyancy(law, raised) - self.buoyancy(law, ends))

    def accumulate(
        self,
        duration: float,
        means: Sequence[Floats],
        source_rates: Sequence[Floats],
        reaction_rates: Sequence[Floats],
    ) -> None:
        """Add a step to all budgets, and limit what they report. Each list has a row for each
        solute.

        Args:
            means: The concentration's mean over the step.
            source_rates: This rank's part of the rate at which the source terms added to each zone.
            reaction_rates: The rate at which solute was made in each of `Reactions.subcells`.
        """
        reacting = self.reactions.reacting
        zones = self.mesh.zones
        made_in_zones = {
            i: zones.sums(self.reactions.subcells, reaction_rates[i]) for i in reacting
        }
        for i, solute in enumerate(self.solutes):
            sources = source_rates[i] + made_in_zones.get(i, 0)
            solute.budget.accumulate(duration, solute.c, means[i], sources, solute.range)
            if i in made_in_zones:
                solute.budget.add_reacted(duration * reaction_rates[i])
        if reacting and self._is_limited:
            made_in_regions = [np.bincount(zones.region, made_in_zones[i]) for i in reacting]
            self._reaction_history.add_step(duration * reduce(self.mesh.comm, made_in_regions))
        self._limit_budgets()

    def bounds(
        self, ranges: list[Range], reached: Sequence[tuple[Floats, ...]], stage_states: StageStates
    ) -> ReactingBounds:
        """The ranges, opened as far as rejection and the reactions need for the concentrations that
        each solute has reached."""
        spans = {
            i: solute.space.span(*reached[i])
            for i, solute in enumerate(self.solutes)
            if solute.is_rejected or i in self.reactions.needs
        }
        ranges = [
            each.with_rejection(spans[i]) if self.solutes[i].is_rejected else each
            for i, each in enumerate(ranges)
        ]
        return ReactingBounds(self.mesh.comm, self.reactions, stage_states, ranges, spans)

    def reaction_yields(self, data_sizes: Sequence[float], duration: float) -> list[float]:
        """For each solute, about the greatest concentration that reactions can make in so much
        time.

        That is no more than there is of its largest precursor, nor than its rate can bring with all
        precursors at their largest. `data_sizes` are those of each solute's time-dependent data.
        """
        reactions = self.reactions
        comm = self.mesh.comm
        sizes = []
        for solute, data_size in zip(self.solutes, data_sizes, strict=True):
            with_data = solute.range.widened([solute.source_terms.at(0.0)], [duration], decay=False)
            sizes.append(max(with_data.size, data_size, solute.spills.size()))
        yields = [0.0] * len(sizes)
        times = np.linspace(0, duration, 9 if reactions.with_time else 1)
        precursors_first = (i for group in reactions.groups for i in group if i in reactions.needs)
        for i in precursors_first:
            reactions.scale_roots(sizes, 0.0)
            state = {j: 0.0 if j == i else sizes[j] for j in reactions.named}
            rate = largest(comm, [reactions.laws(state, time, [i])[i] for time in times])
            uptake = largest(comm, reactions.derivatives(state, 0.0, i).get((i, i), 0.0))
            by_rate = rate / max(uptake, 1 / duration) or np.inf
            precursors = (sizes[j] for j in reactions.reaches[i].nonzero()[0] if j != i)
            yields[i] = min(max(precursors, default=0.0), by_rate)
            sizes[i] = max(sizes[i], yields[i])
        return yields

    def place_of_largest(self, values: Floats) -> str:
        """Where values, one for each subcell, are largest in size; NaN is larger than any."""
        return self.mesh.somewhere_in(~(abs(values) < 0.999 * largest(self.mesh.comm, values)))

    def describe(self, failure: ReactionFailed, time: float | None = None) -> str:
        """For a message: which reaction no step can follow, where, and what to check."""
        solute = self.solutes[failure.solute]
        severity = np.zeros(self.mesh.count)
        severity[self.reactions.subcells] = failure.severity
        reached = largest(self.mesh.comm, solute.space.means(solute.c))
        when = "" if time is None else f" and t = {time:.7g}"
        return (
            f"the reaction of {solute.name} blows up, or cannot be followed, at "
            f"{self.place_of_largest(severity)}{when}, when {solute.name} has reached "
            f"{reached:.3g}. Check {self.reactions.key(failure.solute)}"
        )

    def _observe_first(self, time: float) -> None:
        self._limit_budgets()
        for solute in self.solutes:
            solute.observe(time, solute.source_terms.at(time))

    def _limit_budgets(self) -> None:
        """Limit all solutes' budgets together, since the reactions link their corrections."""
        limiters = [solute.budget.limiter for solute in self.solutes if solute.budget.limiter]
        if not limiters:
            return
        is_beyond = [each.budget.begin_limiting(each.c, each.range) for each in self.solutes]
        if any(is_beyond):
            limit_together(limiters, self._reaction_history)
        for i, solute in enumerate(self.solutes):
            solute.budget.end_limiting(
                self._reaction_history.correction(i) if any(is_beyond) else None
            )
