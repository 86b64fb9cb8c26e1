"""The flow solve, from the data to the fields."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError, log
from brinkflow.core.parallel import largest
from brinkflow.forms import simplex, spaces
from brinkflow.solver.algebra.options import FLOW, MumpsError, prefixed
from brinkflow.solver.flow.accuracy import likely_cause
from brinkflow.solver.flow.cells import Loads
from brinkflow.solver.flow.choice import FlowCosts
from brinkflow.solver.flow.data import FlowData
from brinkflow.solver.flow.flow import Flow, floating_mean, gather_fields
from brinkflow.solver.flow.forcing import Forcing, Forcings
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.flow.iterate import Diverged, Equation, Iterate
from brinkflow.solver.flow.openings import Openings
from brinkflow.solver.flow.robin import RobinMatrices, RobinTerm
from brinkflow.solver.flow.screens import Screens
from brinkflow.solver.flow.still_water import StillWater
from brinkflow.solver.sampling.sampler import Sampler

_MOST_CONTINUATIONS = 40
#: `Openings.shares` follow a steady flow so many times. Then they only rise, so that they settle.
_FREE_UPDATES = 3
#: The most flows that the screens' heads may take to agree; and how many times the tolerance of
#: `Screens` they may stay apart, where the solver gives no more.
_MOST_EVENINGS, _STALLED = 20, 1e5
#: So many θ keep the screens' responses.
_KEPT_RESPONSES = 16


@dataclass(frozen=True)
class StageHistory:
    """An implicit stage takes (x - start) / `gamma_dt` for x_t. These are the starts.

    Attributes:
        velocity: In H_h; shape (subcells, dim terms).
        pressure: Πp; shape (subcells, interior).
    """

    gamma_dt: float
    velocity: Floats
    pressure: Floats


class FlowSolver:
    """Collective. It keeps its matrices from one solve to the next, until it is closed.

    `buoyancy` is as from `Buoyancy`.
    """

    def __init__(
        self, problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces
    ) -> None:
        self.problem, self.sampler, self._interfaces = problem, sampler, interfaces
        self._mesh, self._elements = sampler.mesh, sampler.elements
        self.forcings = Forcings(problem, sampler, data, interfaces)
        self.robin_matrices = RobinMatrices(problem, sampler)
        if problem.fluid.inertia:
            self._openings = Openings(problem, sampler, data)
        weighs = self._mesh.extent.pools and (problem.fluid.buoyancy or problem.has("force"))
        self._still_water = StillWater(sampler) if weighs else None
        self._costs = FlowCosts(self._mesh, self._elements)
        self._iterate = Iterate(problem, sampler, interfaces, self._costs.patience(problem))
        self._piola = spaces.piola(self._mesh.x)
        self._at_openings: Floats | None = None
        self._screens = Screens(problem, sampler)
        self._responses: dict[float, list[tuple[Floats, Floats]]] = {}
        self.solves = 0

    def steady(self, forcing: Forcing, buoyancy: Floats | None = None, check: bool = True) -> Flow:
        """`check` is as for `Iterate.solve`."""

        def solve(equation: Equation) -> None:
            if self.problem.fluid.inertia:
                return self._continued(equation, forcing)
            self._iterate.solve(equation, check)

        def flow_under(given: Forcing) -> Flow:
            return self._solved(given, self._equation(given, buoyancy, None), solve)

        return self._with_one_head(forcing, buoyancy, np.inf, flow_under)

    def stage(
        self, forcing: Forcing, buoyancy: Floats | None, past: StageHistory, check: bool
    ) -> Flow:
        """Raises Diverged if θ is too long for the inertia. `check` is as for `Iterate.solve`."""

        def flow_under(given: Forcing) -> Flow:
            equation = self._equation(given, buoyancy, past)
            if self.problem.fluid.inertia:
                at_openings = self._openings.shares(past.velocity)
                equation = self._with_inertia(equation, given, past, 1.0, at_openings)
            return self._solved(given, equation, lambda each: self._iterate.solve(each, check))

        return self._with_one_head(forcing, buoyancy, past.gamma_dt, flow_under)

    def damped(self, forcing: Forcing, past: StageHistory) -> tuple[Floats, Floats]:
        """The velocity and Πp after a linear stage without any data."""
        velocity, pressure = self._response(forcing, past, None)
        return velocity, pressure[:, self.robin_matrices.inside]

    def restored(
        self, forcing: Forcing, velocity: Floats, pressure: Floats, traction: Floats, extra: Floats
    ) -> Flow:
        """The flow in time that had these `velocity_dofs`, this `pressure` and `traction`, and
        these `extra` rates of its screens."""
        if len(extra) == self._screens.count > 0:
            forcing = self._screens.passing(forcing, extra)
        leak, robin_matrices = None, self.robin_matrices
        if robin_matrices.leakance is not None and forcing.leak_pressure is not None:
            lack = forcing.leak_pressure - (pressure[:, 0] - forcing.base)[:, robin_matrices.inside]
            leak = robin_matrices.gain(
                robin_matrices.leakance, forcing.reference.unless_rounding(lack)
            )
        return self._completed(forcing, velocity, pressure, None, traction, leak, stores=True)

    def close(self) -> None:
        self._iterate.close()
        self._iterate.groups.clear()

    def _with_one_head(
        self,
        forcing: Forcing,
        buoyancy: Floats | None,
        gamma_dt: float,
        flow_under: Callable[[Forcing], Flow],
    ) -> Flow:
        """The flow in which each screen has one head. Without inertia, that is the second."""
        if not (screens := self._screens).count:
            return flow_under(forcing)
        hydrostatic, extra = screens.hydrostatic(forcing, buoyancy), np.zeros(screens.count)
        known = self._responses[gamma_dt] = self._responses.pop(gamma_dt, [])
        if len(self._responses) > _KEPT_RESPONSES:
            del self._responses[next(iter(self._responses))]

        def respond(rates: Floats) -> Floats:
            shape = self._mesh.count, self._mesh.dim * self._elements.terms
            rest = StageHistory(
                gamma_dt, np.zeros(shape), 0 * forcing.base[:, self.robin_matrices.inside]
            )
            pressure = self._response(forcing, rest, screens.density(rates, forcing))[1]
            return screens.gaps(pressure, rates)

        before = np.inf
        for _ in range(_MOST_EVENINGS):
            flow = flow_under(screens.passing(forcing, extra))
            gaps = screens.gaps(flow.pressure[:, 0], extra, hydrostatic)
            tolerance = screens.tolerance(flow.pressure[:, 0], forcing.base, hydrostatic)
            most = float(abs(gaps).max())
            if most <= tolerance * (_STALLED if most > before / 2 else 1):
                return flow
            if most > before / 10:  # inertia has changed the responses
                known.clear()
            extra, before = extra + screens.closing(gaps, tolerance / 4, respond, known), most
        raise SolveError(
            f"the pressures along a well's screen stay {most:.1e} from one head. Refine the mesh "
            "along the screen, or give one well for each layer."
        )

    def _response(
        self, forcing: Forcing, past: StageHistory, source: Floats | None
    ) -> tuple[Floats, Floats]:
        """The velocity and the pressure after a linear stage, whose only datum is a source that is
        constant on each subcell. The present fields stay."""
        given, none = forcing.conditions, np.zeros(self._mesh.count)
        gains = none if source is None else source * self._mesh.volume
        conditions = replace(given, values=0 * given.values, load=0 * given.load, source=gains)
        robin_terms = [
            replace(robin, reference=0 * robin.reference)
            for robin in self._robin_terms(forcing, None)
        ]
        if (storage := self.robin_matrices.storage) is not None and past.gamma_dt < np.inf:
            robin_terms.append(
                RobinTerm(self.robin_matrices.inside, storage / past.gamma_dt, past.pressure)
            )
        load = None if source is None else self._screens.load(source)
        equation = Equation(
            Loads(source=load, robin_terms=tuple(robin_terms)), conditions, past.gamma_dt
        )
        if self.problem.fluid.inertia:
            equation = self._with_inertia(equation, forcing, past, 0.0, np.zeros((2, len(none))))
        saved = self._iterate.saved()
        self._guarded(lambda: self._iterate.respond(equation))
        velocity, pressure, *_ = self._fields(False)
        self._iterate.restore(saved)
        return velocity, pressure[:, 0]

    def _solved(
        self, forcing: Forcing, equation: Equation, solve: Callable[[Equation], None]
    ) -> Flow:
        balanced = None

        def whole() -> None:
            """It starts again if factors take the place of multigrid, with a new iterate."""
            nonlocal balanced
            if self._still_water and equation.loads.weight:
                balanced = self._still_water.solve(self._iterate, forcing, equation, solve)
            else:
                solve(equation)

        self._guarded(whole)
        return self._flow(forcing, balanced, stores=equation.gamma_dt < np.inf)

    def _guarded(self, solve: Callable[[], None]) -> None:
        """If multigrid fails, factors take its place."""
        problem, self.solves = self.problem, self.solves + 1
        try:
            return solve()
        except (MumpsError, Diverged):
            raise
        except SolveError as error:
            may_change = self._costs.factors_fit and not prefixed(problem.petsc, FLOW)
            if not (self._iterate.patience and may_change):
                raise SolveError(f"{error} {likely_cause(problem, self.sampler)}") from None
            if problem.flow_solver == "auto":
                log.info("Multigrid is slow on this flow. Going on with the direct solver.")
            else:
                log.warning('With "fieldsplit", %s Going on with the direct solver.', error)
        self._iterate.close()
        self._iterate, self._at_openings = Iterate(problem, self.sampler, self._interfaces, 0), None
        self._guarded(solve)

    def _continued(self, equation: Equation, forcing: Forcing) -> None:
        """Newton's method from the last flow, or else from creeping flow; and if need be, by way
        of flows with a smaller share of the inertia. Slight inertia needs only the factors of the
        creeping flow."""
        iterate, reached, share = self._iterate, 0.0, 1.0
        with_inertia = partial(self._with_inertia, equation, forcing, None)
        if self._at_openings is not None:
            try:
                return iterate.solve(with_inertia(1.0, self._at_openings), True)
            except Diverged:
                iterate.restore(None)
        at_openings: Floats = np.zeros((2, self._mesh.count))
        updates = 0
        iterate.respond(equation)
        for _ in range(_MOST_CONTINUATIONS):
            wanted = self._openings.shares(self._fields(False)[0])
            if (updates := updates + (reached == 1)) > _FREE_UPDATES:
                wanted = np.maximum(wanted, at_openings)
            if reached == 1 and largest(self._mesh.comm, wanted - at_openings) < 0.01:
                self._at_openings = at_openings
                return iterate.confirm(with_inertia(1.0, at_openings))
            at_openings = wanted
            try:
                iterate.follow(with_inertia(share, at_openings))
                reached, share = share, min(1.0, share * min((share / (reached or 1e-99)) ** 2, 3))
            except Diverged:
                share = np.sqrt(share * reached) or share / 4
                if share < 1.02 * reached:
                    break
        raise Diverged(
            f"no steady flow was found: Newton's method stops at {reached:.2g} of the inertia. The "
            "flow may be turbulent, unsteady, or too fast for its mesh. For a lake or a river, "
            "give an eddy viscosity as its `viscosity`; or set fluid.inertia = false, for "
            "creeping flow. Otherwise give [time] and fluid.initial_velocity, to follow it in "
            "time; or refine the mesh, or raise the degree. An inlet is steadier with a velocity "
            "than with a pressure."
        )

    def _equation(
        self, forcing: Forcing, buoyancy: Floats | None, past: StageHistory | None
    ) -> Equation:
        force, weight = forcing.force, 0.0
        if buoyancy is not None:
            heavier = self.forcings.force_load(buoyancy[..., None] * np.array(self.problem.weight))
            force = heavier if force is None else force + heavier
            weight = largest(self._mesh.comm, heavier)
        if forcing.force is not None and self._still_water:
            weight = max(weight, largest(self._mesh.comm, forcing.force[self._mesh.brinkman]))
        robin_terms = self._robin_terms(forcing, past)
        loads = Loads(force, forcing.source, forcing.reference.offset, robin_terms, weight=weight)
        return Equation(loads, forcing.conditions, past.gamma_dt if past else np.inf)

    def _robin_terms(self, forcing: Forcing, past: StageHistory | None) -> tuple[RobinTerm, ...]:
        robin_matrices, robin_terms, unless_rounding = (
            self.robin_matrices,
            [],
            forcing.reference.unless_rounding,
        )
        if robin_matrices.conductance is not None:
            robin_terms.append(
                RobinTerm(
                    robin_matrices.on_face, robin_matrices.conductance, forcing.reference.given
                )
            )
        if robin_matrices.leakance is not None and forcing.leak_pressure is not None:
            robin_terms.append(
                RobinTerm(
                    robin_matrices.inside,
                    robin_matrices.leakance,
                    unless_rounding(forcing.leak_pressure),
                )
            )
        if robin_matrices.storage is not None and past:
            start = unless_rounding(past.pressure - forcing.base[:, robin_matrices.inside])
            robin_terms.append(
                RobinTerm(robin_matrices.inside, robin_matrices.storage / past.gamma_dt, start)
            )
        return tuple(robin_terms)

    def _with_inertia(
        self,
        equation: Equation,
        forcing: Forcing,
        past: StageHistory | None,
        share: float,
        at_openings: Floats,
    ) -> Equation:
        """With that share of the convection. `at_openings` is from `Openings.shares`."""
        developed, backflow = at_openings
        mesh, density = self._mesh, np.full(self._mesh.count, self.problem.fluid.density)
        inertia = {
            "start": past.velocity
            if past
            else np.zeros((mesh.count, mesh.dim * self._elements.terms)),
            "pace": density / equation.gamma_dt,
            "density": share * density * (1 - developed),
            "open_density": share * density * self._openings.is_open,
            "entering": self._openings.entering(forcing.data),
            "backflow": backflow,
        }
        return replace(equation, loads=replace(equation.loads, inertia=inertia))

    def _fields(self, keep_stress: bool) -> tuple[Floats, Floats, Floats | None, Floats]:
        iterate, interfaces = self._iterate, self._interfaces
        return gather_fields(
            self._mesh, self._elements, iterate.groups, iterate.values, interfaces, keep_stress
        )

    def _leak(self) -> Floats | None:
        if self.robin_matrices.leakance is None:
            return None
        iterate, leak = self._iterate, np.zeros((self._mesh.count, self._elements.interior))
        for cells in iterate.groups:
            for robin in cells.robin_terms:
                if robin.matrices is self.robin_matrices.leakance and not iterate.is_at_rest:
                    leak[cells.subcells] = -cells.leaving(iterate.values, robin)
        return leak / self._mesh.volume[:, None]

    def _flow(self, forcing: Forcing, balanced: Floats | None, stores: bool) -> Flow:
        """The pressure solved for counts from the base, and from `balanced` if there is such."""
        mesh, elements, floating = self._mesh, self._elements, forcing.data.floating
        dofs, pressure, stress, traction = self._fields(
            any(self.problem.by_region("exact_velocity"))
        )
        pressure[:, 0] += forcing.base if balanced is None else forcing.base + balanced
        if floating.any():
            level = floating * floating_mean(mesh, pressure[:, 0, elements.modes])
            pressure -= level[mesh.piece, None, None] * elements.one
        return self._completed(forcing, dofs, pressure, stress, traction, self._leak(), stores)

    def _completed(
        self,
        forcing: Forcing,
        dofs: Floats,
        pressure: Floats,
        stress: Floats | None,
        traction: Floats,
        leak: Floats | None,
        stores: bool,
    ) -> Flow:
        mesh, elements, data, head, released = self._mesh, self._elements, forcing.data, None, None
        if (weight := self.problem.weight) is not None:
            hydrostatic = mesh.x @ np.array(weight) @ elements.from_corners
            head = (pressure - hydrostatic[:, None]) / np.hypot.reduce(weight)
        if stores and self.robin_matrices.storage is not None:
            # What the rest leaves of div u_h, which has more digits than the change of p.
            points, weights = elements.cell_rule(2 * elements.degree)
            moments = (simplex.legendre(elements.degree - 1, points) * weights).T
            released = spaces.divergence(mesh.x, elements, dofs, points) @ moments
            released -= data.source[:, : elements.interior] + (0 if leak is None else leak)
            released[:, 0] -= data.well_density()
            released *= self.robin_matrices.storage[:, :1, 0] > 0
        velocity, counts = spaces.flux_components(self._piola, elements, dofs), self._iterate
        fields = dofs, velocity, pressure, head, stress, traction, leak, released
        return Flow(data, self._interfaces, *fields, counts.unknowns, counts.iterations)
