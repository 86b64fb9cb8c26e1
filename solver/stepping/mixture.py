"""All of a case's solutes, and the reactions among them."""

from collections.abc import Sequence

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms import loads
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.stepping.flux_limiter import limit_together
from brinkflow.solver.stepping.newton import Newton, Unsolved
from brinkflow.solver.stepping.reaction_history import ReactionHistory
from brinkflow.solver.stepping.solute import Solute
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.face_solver import Effort
from brinkflow.solver.transport.operators import TransportOperators
from brinkflow.solver.transport.reacting_bounds import Course, ReactingBounds
from brinkflow.solver.transport.reactions import Reactions

_IN_VOLUME = ("source", "storage", "leakance", "solute_source", "decay")


class Mixture:
    """Collective. `Transient` takes it through time, and `settle` to its steady state.

    Attributes:
        flow: The one that carries the solutes.
        steps: Those taken so far.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: SplitMesh,
        elements: Elements,
        flow: Flow,
        probes: list[PointEvaluator],
    ) -> None:
        self.problem, self.mesh, self.effort, self.steps = problem, mesh, Effort(), 0
        views = problem.views()
        in_volume = any(v.has(name) for v in views for name in _IN_VOLUME)
        load = Load(mesh, loads.source, elements) if in_volume or problem.wells else None
        self._operators = TransportOperators(problem, mesh, elements, flow, load, self.effort)
        operators, self.flow = self._operators(flow), flow
        samplers = [Sampler(view.regions, mesh, elements, flow.velocity) for view in views]
        self.solutes = [
            Solute(data.name, view, sampler, operator, load, probes)
            for data, view, sampler, operator in zip(
                problem.solutes, views, samplers, operators, strict=True
            )
        ]
        self.reactions = Reactions(views, samplers, operators[0].space)
        self.newton = Newton(operators, self.reactions, problem.petsc, self.effort)
        self.history = ReactionHistory(
            self.reactions.reacting, self.reactions.linked, len(problem.regions)
        )

    @property
    def time(self) -> float:
        return self.solutes[0].reading.time

    def follow(self, flow: Flow) -> None:
        """Let another flow carry the solutes."""
        if flow is not self.flow:
            self.newton.close()
            self.flow, self.newton.operators = flow, self._operators(flow)
            for solute, operator in zip(self.solutes, self.newton.operators, strict=True):
                solute.follow(operator, solute.sampler.in_flow(flow.velocity))

    def weight(self, buoyancy: Buoyancy, concentrations: Sequence[Floats]) -> Floats:
        dofs = self.solutes[0].space.dofs
        return buoyancy.of({j: concentrations[j].take(dofs) for j in buoyancy.solutes})

    def made_in_zones(self, made: Floats) -> Floats:
        """From what was made in each of `Reactions.subcells`. Per rank."""
        return self.mesh.zones.sums(self.reactions.subcells, made)

    def accumulate(
        self,
        duration: float,
        means: Sequence[Floats],
        supplied: Sequence[Floats],
        made: Sequence[Floats],
    ) -> None:
        """Add a step to all budgets, and limit what they report.

        For each solute: its mean over the step; and this rank's part of the rates at which the data
        fed each zone, and at which the reaction made solute in each of `Reactions.subcells`.
        """
        reacting, zones = self.reactions.reacting, self.mesh.zones
        in_zones = {i: self.made_in_zones(made[i]) for i in reacting}
        for i, solute in enumerate(self.solutes):
            sources = supplied[i] + in_zones.get(i, 0)
            solute.budget.accumulate(duration, solute.c, means[i], sources, solute.range)
            if i in in_zones:
                solute.budget.add_turnover(duration * made[i])
        if reacting and self.problem.limiter:
            in_regions = [np.bincount(zones.region, in_zones[i]) for i in reacting]
            self.history.add_step(duration * reduce(self.mesh.comm, in_regions))
        self._limit()

    def start(self) -> None:
        """Take the initial values, and read them."""
        for solute in self.solutes:
            solute.start()
        self.read_first(0.0)

    def read_first(self, time: float) -> None:
        """Read the solutes at the time at which they have started or resumed."""
        self._limit()
        for solute in self.solutes:
            solute.read(time, solute.source_terms.at(time))

    def _limit(self) -> None:
        if limiters := [s.budget.limiter for s in self.solutes if s.budget.limiter]:
            needs = [s.budget.begin_limiting(s.c, s.range) for s in self.solutes]
            if any(needs):
                limit_together(limiters, self.history)
            for i, solute in enumerate(self.solutes):
                solute.budget.end_limiting(self.history.more(i) if any(needs) else None)

    def origins(self, coming: Sequence[float], duration: float) -> list[float]:
        """For each solute, about the most that a reaction can make of it in so much time.

        That is no more than there is of its largest precursor, nor than its rate can bring with all
        precursors at their largest. `coming` is the size of the data that vary in time.
        """
        reactions, comm = self.reactions, self.mesh.comm
        ranges = [
            s.range.widened([s.source_terms.at(0.0)], [duration], False) for s in self.solutes
        ]
        sizes = [max(each.size, more) for each, more in zip(ranges, coming, strict=True)]
        origins, times = [0.0] * len(sizes), np.linspace(0, duration, 1 + 8 * reactions.with_time)
        for i in (i for group in reactions.groups for i in group if i in reactions.needs):
            reactions.scale_roots(sizes, 0.0)
            state = {j: sizes[j] * (j != i) for j in reactions.named}
            rate = largest(comm, [reactions.laws(state, time, [i])[i] for time in times])
            uptake = largest(comm, reactions.slopes(state, 0.0, i).get((i, i), 0.0))
            most = rate / max(uptake, 1 / duration) or np.inf
            precursors = (sizes[j] for j in reactions.reaches[i].nonzero()[0] if j != i)
            origins[i] = min(max(precursors, default=0.0), most)
            sizes[i] = max(sizes[i], origins[i])
        return origins

    def place_of_most(self, values: Floats) -> str:
        """Where values, one for each subcell, are largest in size; NaN is larger than any."""
        return self.mesh.somewhere_in(~(abs(values) < 0.999 * largest(self.mesh.comm, values)))

    def bounds(
        self, ranges: list[Range], reached: Sequence[tuple[Floats, ...]], course: Course
    ) -> ReactingBounds:
        """The ranges, opened as far as rejection and the reactions need for these results."""
        spans = {
            i: solute.space.span(*reached[i])
            for i, solute in enumerate(self.solutes)
            if solute.is_rejected or i in self.reactions.needs
        }
        ranges = [
            each.concentrated(spans[i]) if self.solutes[i].is_rejected else each
            for i, each in enumerate(ranges)
        ]
        return ReactingBounds(self.mesh.comm, self.reactions, course, ranges, spans)

    def take(
        self, ranges: list[Range], results: Sequence[tuple[Floats, Floats]], course: Course
    ) -> None:
        """Give each solute a step's result: its c at the end, with its mean over the step."""
        wider = self.bounds(ranges, results, course).ranges
        for solute, (c, _), own in zip(self.solutes, results, wider, strict=True):
            solute.c, solute.range = c, own

    def runaway(self, failure: Unsolved, when: str, rest: str) -> SolveError:
        """The error for a reaction that no step can follow."""
        solute, where = self.solutes[failure.solute], np.zeros(self.mesh.count)
        where[self.reactions.subcells] = failure.where
        most = largest(self.mesh.comm, solute.space.means(solute.c))
        return SolveError(
            f"the reaction of {solute.name} blows up, or cannot be followed, at "
            f"{self.place_of_most(where)}{when}, when {solute.name} has reached {most:.3g}. Check "
            f"{self.reactions.key(failure.solute)}{rest}"
        )

    def close(self) -> None:
        self.newton.close()
        for solute in self.solutes:
            solute.operator.stages.keep(0)
