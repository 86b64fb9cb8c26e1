"""One solute: its concentration, its bounds, and what is reported of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError, SolveError
from brinkflow.core.expressions.graph import solutes_in
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.forms import simplex
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.budgets.solute import Budget
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.state import State
from brinkflow.solver.time.timeline import TimeDependentDatum
from brinkflow.solver.transport.bounds import Bounds, Range, check_finite
from brinkflow.solver.transport.end_rates import advective_rates
from brinkflow.solver.transport.equation import TransportEquation
from brinkflow.solver.transport.negativity import NEGLIGIBLE, key_of_excessive_sink
from brinkflow.solver.transport.operators import TransportOperator
from brinkflow.solver.transport.outlets import Outlets
from brinkflow.solver.transport.probes import Probes
from brinkflow.solver.transport.scaling_limiter import ScalingLimiter
from brinkflow.solver.transport.source_terms import SourceTerms, SourceValues
from brinkflow.solver.transport.spills import Spills
from brinkflow.solver.transport.stage import find_traces
from brinkflow.solver.transport.well_mixing import WellMixing

#: No stable run has undershoots of so many times the solute that there has been.
_UNSTABLE = 2


@dataclass(frozen=True)
class SoluteObservation:
    """What the history reports of a solute at one time; the same on every rank.

    Attributes:
        budget: The terms of BUDGET so far.
        boundaries, wells: The rate at which solute leaves by each.
        probes: The concentration at each.
        in_wells: That of the water in each well.
        in_outflow: That of the water that leaves by each boundary; zero if none does.
        bounds: Those of the true concentration so far.
        before_spill: If a spill has entered at this very time, the observation just before it.
    """

    mass: float
    budget: Floats
    boundaries: Floats
    wells: Floats
    probes: Floats
    in_wells: Floats
    in_outflow: Floats
    bounds: Bounds
    before_spill: "SoluteObservation | None" = None


class Solute:
    """One solute of a `SoluteSystem`. Call `start` or `resume` first, and then `observe`.

    Its methods are collective, unless they say otherwise.

    Attributes:
        equation, spills: Its coefficients, and its spills.
        probes: Gives the probes' values of a concentration.
        c: The scheme's own solution, in the layout of `space`. Users get `concentration()`.
        range: The bounds of the true concentration, by the maximum principle.
        is_rejected: Whether water leaves the solute behind, as at a membrane or by evaporation.
        time, observation: Those of the latest `observe`.
    """

    def __init__(
        self,
        equation: TransportEquation,
        sampler: Sampler,
        operator: TransportOperator,
        load: Load | None,
        probes: list[PointEvaluator],
        spills: Spills,
    ) -> None:
        self.spills = spills
        self.equation = equation
        self.name = equation.name
        self.is_mobile = equation.is_mobile
        self.space = operator.space
        self.decays = equation.has("decay")
        self.is_rejected = equation.has("rejection") or any(
            map(equation.has_on_boundaries, ("rejection", "evaporation"))
        )
        self.has_exact_solution = any(equation.by_region("exact_concentration"))
        self.operator = operator
        self.sampler = sampler
        self._comm = sampler.mesh.comm
        self._load = load
        self.probes = Probes(self.space, probes)
        self._scaling_everywhere = ScalingLimiter(self.space)
        self._scaling_at_probes = ScalingLimiter(self.space, self.probes.subcells)
        self._with_bounded_means: Floats | None = None
        self.observation: SoluteObservation
        self._outlets: Outlets | None = None
        self._sign_checked_at = 0.0
        self._of_name = f" of {self.name}" if equation.is_named else ""  # for messages
        region_names = [region.name for region in equation.regions]
        self.budget = Budget(
            operator, region_names, equation.settings.is_steady, self.is_rejected, self._of_name
        )
        self.source_terms = self._source_terms(operator.fluxes.entering)
        self.budget.set_operator(operator)

    def set_operator(self, operator: TransportOperator, sampler: Sampler) -> None:
        """Go on in another flow, with the operator and the sampler of that flow."""
        self.operator = operator
        self.sampler = sampler
        self.source_terms = self._source_terms(operator.fluxes.entering, self.source_terms)
        self.budget.set_operator(operator)

    def time_dependent_data(self) -> Iterator[TimeDependentDatum]:
        """The solute's data that depend on time, with the points at which they act. If the flow
        varies, that is wherever some flow could bring them in."""
        terms = (
            self._source_terms(None) if self.equation.settings.flow_varies else self.source_terms
        )
        return terms.time_dependent_data()

    def start(self) -> None:
        """Take the initial values, projected onto the space."""
        sampler = self.sampler
        elements = self.space.elements
        extremes = np.full(2, -np.inf)  # -min and max, so that one reduction finds both

        def sample(subcells: Ints, points: Floats) -> Floats:
            low, high = sampler.extremes("initial", subcells, points)
            np.maximum(extremes, (-low, high), out=extremes)
            return sampler.inside("initial", subcells, points)

        everywhere = sampler.mesh.everywhere
        with collective(self._comm):
            legendre = sampler.project(sample, everywhere, sampler.rule_degree("initial"))
            if self.operator.limiter:  # the bounds must hold at the vertices too
                sample(everywhere, simplex.inward(simplex.lattice(elements.dim, 2), 3e-9))
        self.c = self.space.project(legendre[..., 0] @ elements.from_legendre)
        minus_low, high = reduce(self._comm, extremes, MPI.MAX).tolist()
        self.range = Range(-minus_low, high, -minus_low)
        self._complete(0.0)
        self.budget.start(self.c)

    def state(self) -> State:
        """All that `resume` needs."""
        bounds = {"bounds": list(self.range.bounds), "least_given": self.range.least_given}
        spills = {"spills": self.spills.state(self.time)}
        return State({"concentration": self.unlimited()}, bounds | spills | self.budget.state())

    def resume(self, time: float, saved: State | None) -> None:
        """Go on from this time. Without a saved state, c has been zero until then."""
        self.spills.resume(time, saved.values.get("spills", {}) if saved else {})
        if saved is None:
            self.c = np.zeros(self.space.size)
            self.range = Range(0.0, 0.0, 0.0)
            self._complete(time)
            self.budget.start(self.c)
            return
        # The projection changes c only if a contact has gone.
        self.c = self.space.project(saved.fields["concentration"])
        low, high = saved.values["bounds"]
        self.range = Range(low, high, saved.values["least_given"])
        self._complete(time)
        self.budget.resume(self.c, saved.values)

    def release_spills(self, time: float) -> bool:
        """Let in the spills that enter at once at this time. Returns whether there were any."""
        release = self.spills.release(time, self.operator.flow)
        if release is None:
            return False
        self.c = self.c + release.change
        self.range = self.range.including(self.range.high + release.rise)
        self._find_traces(self._sources)
        self.budget.add_spilled(self.c, release.zone_masses)
        return True

    def observe_spill(self, flow: Flow | None) -> None:
        """Renew `observation` once a spill has entered; `flow` is as for `observe`."""
        before = self.observation
        self.observe(self.time, self._sources, flow)
        self.observation = replace(self.observation, before_spill=before)

    def unlimited(self) -> Floats:
        """`c` in the scalar basis; shape (subcells, terms). Per rank."""
        return self.c.take(self.space.dofs)

    def concentration(self) -> Floats:
        """c within its bounds, in the scalar basis; shape (subcells, 1, terms)."""
        return self._limited(self._scaling_everywhere)[:, None]

    @property
    def limits(self) -> Bounds:
        """The bounds that `concentration()` passes by rounding errors only."""
        return self.range.bounds if self.operator.limiter else (-np.inf, np.inf)

    def diffusive_flux(self) -> Floats:
        """z = -K∇c in the scalar basis; shape (subcells, dim, terms). Per rank."""
        return self.operator.cells.diffusive_flux(self.c)

    def observe(self, time: float, sources: SourceValues, flow: Flow | None = None) -> None:
        """Renew `observation`.

        Args:
            sources, flow: Those of this time. The default flow is the operator's own.
        """
        check_finite(self.budget.mass, time)
        self._check_stability(time)
        boundaries = len(self.equation.boundaries)
        if flow is None or flow is self.operator.flow:
            other_rates = np.concatenate([np.zeros(boundaries), -sources.well_rates])
        else:
            other_rates = self._rates_to_end_of_step(sources, flow)
        other_rates[boundaries:] -= sources.mass_rates
        # At the start, the range does not yet hold what is about to enter.
        with_inflow = self.range.widened([sources], [0.0], decay=False)
        leaving = self.budget.rates(self.c, with_inflow) + reduce(self._comm, other_rates)
        self._with_bounded_means = None
        probes = np.zeros(0)
        if self.probes.count:
            # Between the limiter's points, a polynomial may pass a bound a little.
            probes = self.probes(self._limited(self._scaling_at_probes)).clip(*self.limits)
        self.time = time
        self._sources = sources
        self.observation = SoluteObservation(
            self.budget.mass,
            self.budget.terms,
            leaving[:boundaries],
            leaving[boundaries:],
            probes,
            self._in_wells(sources, flow or self.operator.flow, with_inflow),
            self._in_outflow(flow or self.operator.flow, with_inflow),
            self.range.bounds,
        )

    @property
    def is_signed(self) -> bool:
        """Whether c is meant to be negative: by its key `signed`, its data or its exact
        solution."""
        return self.equation.is_signed or self.has_exact_solution or self.range.least_given < 0

    def check_sign(self, solutes: Sequence["Solute"]) -> None:
        """Refuse a source that has taken more than there was. `solutes` are all of the case."""
        since_last_check = self._sign_checked_at, self.time
        self._sign_checked_at = self.time
        if self.is_signed or self.range.low >= 0:
            return
        laws = [law.components[0] for law in self.equation.by_region("reaction") if law]
        depends_on_others = any(solutes[j] is not self for j in solutes_in(*laws))
        if depends_on_others and any(other.is_signed and other.range.low < 0 for other in solutes):
            return
        least, most = self.space.span(self.c)
        if -least <= NEGLIGIBLE * most:
            return
        means = self.space.means(self.c)
        sources = [
            region.values.get("reaction") or region.values["solute_source"]
            for region in self.equation.regions
        ]
        if key := key_of_excessive_sink(sources, self.space.mesh, means, most, since_last_check):
            when = "" if self.equation.settings.is_steady else f" by t = {self.time:g}"
            table = f"solute.{self.name}" if self.equation.is_named else "transport"
            raise InputError(
                f"it takes the concentration{self._of_name} below zero{when}, since it takes "
                "solute away whether there is any or not. For an uptake that ends when the solute "
                f'does, give decay, or a source such as "-rate * {self.name} / (half + '
                f'{self.name})". If negative values are meant, set {table}.signed = true.',
                key,
            )

    def _check_stability(self, time: float) -> None:
        """Raise SolveError if the scheme's undershoots outweigh all the solute there has been.

        Where water leaves its solute behind, the scheme has no energy estimate. On cells that are
        far larger than the place where the solute gathers, a wave can then grow without end.
        """
        if not self.is_rejected or self.range.low < 0 or self.equation.settings.is_steady:
            return
        mesh = self.space.mesh
        deficit = self.space.subcell_capacity * (-self.space.means(self.c)).clip(0)
        if reduce(self._comm, deficit.sum()) > _UNSTABLE * self.budget.supplied:
            place = mesh.somewhere_in(deficit >= largest(self._comm, deficit))
            raise SolveError(
                f"the concentration{self._of_name} swings ever more widely at {place}, by "
                f"t = {time:g}. Water that leaves its solute behind gathers it on less than a "
                "cell. Refine the mesh there, or give the dispersion that mixes that water."
            )

    def _in_wells(self, sources: SourceValues, flow: Flow, bounds: Range) -> Floats:
        """The concentration in each well: that of all water that enters it, from the ground or from
        the pump. Where none does, it is that of the ground around."""
        if not flow.data.wells:
            return np.zeros(0)
        space = self.space
        sums = np.zeros((len(flow.data.wells), 5))
        for row, (subcells, rate), (_, share) in zip(
            sums, flow.data.wells, flow.data.unit_wells, strict=True
        ):
            volume, c = space.mesh.volume[subcells], self.c[space.dofs[subcells, space.modes]]
            inflow = (-rate).clip(0) * volume
            row[:4] = inflow @ c, inflow.sum(), rate @ volume, share * volume @ c
        sums[:, 4] = sources.well_rates / self.operator.cells.mixing.injecting.clip(1e-300)
        solute, water, net, around, injected = reduce(self._comm, sums).T
        solute += injected * net.clip(0)
        water += net.clip(0)
        mixed = np.where(water > 0, solute / water.clip(1e-300), around)
        return mixed.clip(*bounds.bounds) if self.operator.limiter else mixed

    def _in_outflow(self, flow: Flow, bounds: Range) -> Floats:
        space = self.space
        if self._outlets is None or self._outlets.flow is not flow:
            self._outlets = Outlets(space.mesh, space.elements, flow, len(self.equation.boundaries))
        found = self._outlets.concentrations(space, self.c, self.operator.cells.rejection)
        if self.is_rejected:  # then the water may leave with less than there is anywhere
            bounds = bounds.including(0.0)
        return found.clip(*bounds.bounds) if self.operator.limiter else found

    def _rates_to_end_of_step(self, sources: SourceValues, flow: Flow) -> Floats:
        """This rank's part of what `Budget.rates` lacks, by boundary and well, at the step's end.

        Those rates are for the step's mean flow, and leave out what the wells inject.
        """
        cells = self.operator.cells
        boundaries = len(self.equation.boundaries)
        wells = WellMixing(self.space, flow)
        at_end = advective_rates(cells, flow, wells, self.c, boundaries)
        in_mean = advective_rates(cells, self.operator.flow, cells.mixing, self.c, boundaries)
        injected = sources.well_rates * wells.injecting / cells.mixing.injecting.clip(1e-300)
        return at_end - in_mean - np.r_[np.zeros(boundaries), injected]

    def _source_terms(
        self, entering: Flags | None, previous: SourceTerms | None = None
    ) -> SourceTerms:
        flow = self.operator.flow
        cells = self.operator.cells
        return SourceTerms(self.equation, self.sampler, flow, cells, self._load, entering, previous)

    def _limited(self, scaling: ScalingLimiter) -> Floats:
        """The reported concentration on the subcells of a scaling limiter; (subcells, terms)."""
        limiter = self.operator.limiter
        if limiter is None:
            return self.c.take(scaling.dofs)
        if self._with_bounded_means is None:
            added = self.budget.corrections.masses
            self._with_bounded_means = limiter(self.c, self.range.bounds, added)
        return scaling(self._with_bounded_means, self.range.bounds)

    def _complete(self, time: float) -> None:
        """Give c its boundary values at this time, and its traces on the contacts."""
        self._sign_checked_at = time
        sources = self.source_terms.at(time)
        self.c[self.space.first_boundary :] = sources.boundary
        self._find_traces(sources)

    def _find_traces(self, sources: SourceValues) -> None:
        if end_time := self.equation.settings.end_time:
            find_traces(self.operator.cells, self.c, sources.load, 1e-30 * end_time)
