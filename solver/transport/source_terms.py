"""A solute's load f as a function of time: the sum of the terms in `source_kinds.py`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.coefficient import Dependence
from brinkflow.casefile.series import series_in
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.expressions.calculus import separate
from brinkflow.core.expressions.graph import Expression
from brinkflow.core.parallel import collective, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.timeline import TimeDependentDatum
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.equation import TransportEquation
from brinkflow.solver.transport.series_fit import fitted_samples
from brinkflow.solver.transport.source_kinds import (
    LoadTerm,
    SourceKind,
    boundary_terms,
    injection_terms,
    mass_rate_terms,
    solute_source_terms,
    well_terms,
)
from brinkflow.solver.transport.source_term import SourceTerm

#: The keys that prescribe how fast water crosses a boundary.
_SPEEDS = ("velocity", "normal_velocity", "recharge")


class SourceExtremes(NamedTuple):
    """What the maximum principle needs to know of the source terms. The defaults are for none.

    Attributes:
        least, greatest: Of the concentrations that enter, by boundaries or with injected water.
        fastest_fall, fastest_rise: The greatest -c_t and c_t that the `solute_source` can cause.
    """

    least: float = np.inf
    greatest: float = -np.inf
    fastest_fall: float = 0.0
    fastest_rise: float = 0.0


@dataclass(frozen=True)
class SourceValues:
    """The source terms at one time. `extremes` is over all ranks; the rest is this rank's part.

    Attributes:
        load: The load vector f, including the terms in c_b.
        boundary: The moments of c_b, flattened.
        well_rates: The rate at which each well injects solute with its water.
        mass_rates: And that at which it adds solute without.
        zone_rates: The rate at which wells and sources bring solute to each zone.
    """

    load: Floats
    boundary: Floats
    well_rates: Floats
    mass_rates: Floats
    zone_rates: Floats
    extremes: SourceExtremes


class SourceTerms:
    """All source terms of one solute in one flow. Collective.

    Those that are constant in time are summed only once.

    Args:
        load: Integrates a density against the basis; None if the case has no volume terms.
        entering: For each subcell, whether water comes in by its outer face. With None, all data
            count wherever some flow could bring them in; that is meant for `time_dependent_data`.
        previous: The same solute's terms in an earlier flow. Its `solute_source` is taken over,
            unless that depends on the velocity or the water content.

    Attributes:
        has_series: Whether a time factor uses a measured series, so that a step needs `over`.
    """

    def __init__(
        self,
        equation: TransportEquation,
        sampler: Sampler,
        flow: Flow,
        cells: TransportCells,
        load: Load | None,
        entering: Flags | None,
        previous: "SourceTerms | None" = None,
    ) -> None:
        mesh = sampler.mesh
        settings = equation.settings
        self._equation = equation
        self._cells = cells
        self._space = space = cells.space
        self._comm = mesh.comm
        self._with_extremes = (
            settings.has_limiter
            or settings.has_reactions
            or equation.has("solute_source")
            or not all(rate.is_zero for rate in equation.mass_rates)
        )
        zero = SourceValues(
            load=np.zeros(space.size),
            boundary=np.zeros(space.size - space.first_boundary),
            well_rates=np.zeros(len(equation.well_concentrations)),
            mass_rates=np.zeros(len(equation.well_concentrations)),
            zone_rates=np.zeros(mesh.zones.count),
            extremes=SourceExtremes(),
        )
        #: The terms of the `solute_source`, if they serve in other flows too.
        self._for_other_flows: list[LoadTerm] | None = None
        with collective(self._comm):
            in_any_flow = entering is None
            may_enter = mesh.boundary >= 0 if entering is None else entering
            acts = may_enter | cells.is_dirichlet
            is_shut = _lasting_walls(equation, mesh, flow) & ~acts
            terms = list(boundary_terms(equation.boundaries, sampler, acts, is_shut))
            if load:
                terms += self._solute_source_terms(sampler, load, flow, previous)
                terms += mass_rate_terms(equation.mass_rates, flow, sampler, load)
                terms += injection_terms(sampler, load, flow, in_any_flow)
                wells = equation.well_concentrations
                terms += well_terms(wells, cells.mixing.injected, sampler, load, in_any_flow)
            constant = self._add(zero, [term for term in terms if term.source.is_constant], 0.0, {})
        [self._constant] = self._with_global_extremes([constant])
        self._varying = [term for term in terms if not term.source.is_constant]
        self._varies = bool(reduce(self._comm, len(self._varying)))

        separated = (separate(datum.components[0]) or {} for datum in equation.time_dependent_data)
        time_factors = dict.fromkeys(g for each in separated for g in each if g.symbols)
        self._series = {g: series for g in time_factors if (series := series_in(g))}
        self.has_series = bool(self._series)
        inseparable = reduce(self._comm, sum(_is_inseparable(t.source) for t in self._varying))
        self._varies_only_by_series = len(self._series) == len(time_factors) and not inseparable

        # The latest results of `at`, and of `over` for a step in which all series were constant.
        self._latest_time = np.nan
        self._latest = self._constant
        self._plateau_factors: list[float] = []
        self._plateau = self._constant

    def at(self, time: float) -> SourceValues:
        """The source terms at a time."""
        if not self._varies:
            return self._constant
        if time != self._latest_time:  # a step starts when the one before it ended
            [self._latest] = self._sampled({}, [time])
            self._latest_time = time
        return self._latest

    def over(
        self, start: float, end: float, fractions: Floats, times: list[float]
    ) -> list[SourceValues]:
        """The source terms at the `times`, which are these fractions of a step.

        Time factors that use a series are fitted over the whole step; see `series_fit.py`. While
        nothing changes, all results are one object.
        """
        fits = {
            g: fitted_samples(g, series, start, end, fractions)
            for g, series in self._series.items()
        }
        if not self._varies_only_by_series or any(fit.min() != fit.max() for fit in fits.values()):
            return self._sampled(fits, times)
        factors = [float(fit[0]) for fit in fits.values()]
        if factors != self._plateau_factors:
            [self._plateau] = self._sampled(fits, times[:1])
            self._plateau_factors = factors
        return [self._plateau] * len(times)

    def time_dependent_data(self) -> Iterator[TimeDependentDatum]:
        """Each coefficient that depends on time, with the points at which it acts."""
        equation = self._equation
        times = np.linspace(0, equation.settings.end_time or 0, 9)
        for coefficient in equation.time_dependent_data:
            sources = [t.source for t in self._varying if t.source.coefficient == coefficient]
            with collective(self._comm):
                points = [source.points(times) for source in sources]
            is_rate = coefficient in (*equation.by_region("solute_source"), *equation.mass_rates)
            is_separable = all(map(separate, coefficient.components))
            yield TimeDependentDatum(coefficient, points, is_rate, is_averaged=is_separable)

    def _solute_source_terms(
        self, sampler: Sampler, load: Load, flow: Flow, previous: "SourceTerms | None"
    ) -> list[LoadTerm]:
        terms = previous._for_other_flows if previous else None
        if terms is None:
            terms = list(solute_source_terms(sampler, load, flow))
        follows_flow = any(
            Dependence.VELOCITY in each.source.coefficient.depends_on for each in terms
        )
        if flow.extra_water is None and not follows_flow:
            self._for_other_flows = terms
        return terms

    def _sampled(self, fits: Mapping[Expression, Floats], times: list[float]) -> list[SourceValues]:
        """The source terms at some times. `fits` gives some time factors a value for each."""
        with collective(self._comm):
            samples = [
                self._add(self._constant, self._varying, t, {g: fit[i] for g, fit in fits.items()})
                for i, t in enumerate(times)
            ]
        return self._with_global_extremes(samples)

    def _with_global_extremes(self, samples: Sequence[SourceValues]) -> list[SourceValues]:
        # With the sign of `least` turned, one reduction finds all four extremes.
        local = [(-sample.extremes.least, *sample.extremes[1:]) for sample in samples]
        maxima = reduce(self._comm, local, MPI.MAX).tolist()
        return [
            replace(sample, extremes=SourceExtremes(-minus_least, *others))
            for sample, (minus_least, *others) in zip(samples, maxima, strict=True)
        ]

    def _add(
        self,
        base: SourceValues,
        terms: list[LoadTerm],
        time: float,
        known: Mapping[Expression, float],
    ) -> SourceValues:
        """`base` plus some terms at a time. `known` is as for `SourceTerm.at`. Per rank."""
        space = self._space
        load = base.load.copy()
        well_rates = base.well_rates.copy()
        mass_rates = base.mass_rates.copy()
        zone_rates = base.zone_rates.copy()
        least, greatest, fastest_fall, fastest_rise = base.extremes
        c_b = np.zeros(space.size)  # in the layout of a concentration
        for source, kind, well in terms:
            rows, low, high = source.at(time, self._with_extremes, known)
            if kind is SourceKind.SOLUTE_SOURCE:
                fastest_fall = max(fastest_fall, -low)
                fastest_rise = max(fastest_rise, high)
            else:
                least = min(least, low)
                greatest = max(greatest, high)
            if kind is SourceKind.BOUNDARY:
                c_b[space.boundary_dofs[np.searchsorted(space.mesh.outer, source.subcells)]] = rows
                continue
            load += space.load(source.subcells, rows)
            rates = rows[:, 0] + rows[:, space.modes]  # these two basis functions sum to 1
            zone_rates += space.mesh.zones.sums(source.subcells, rates)
            if well is not None:
                (well_rates if kind is SourceKind.INJECTION else mass_rates)[well] += rates.sum()
        load += self._cells.boundary_load(c_b)
        boundary = base.boundary + c_b[space.first_boundary :]
        extremes = SourceExtremes(least, greatest, fastest_fall, fastest_rise)
        return SourceValues(load, boundary, well_rates, mass_rates, zone_rates, extremes)


def _is_inseparable(source: SourceTerm) -> bool:
    """Whether a term depends on time other than through its time factors."""
    return source.is_reweighted or not source.time_factors


def _lasting_walls(equation: TransportEquation, mesh: SplitMesh, flow: Flow) -> Flags:
    """For each subcell, whether its outer face lets no water through at any time. Per rank."""
    is_wall = np.zeros(mesh.count, bool)
    if not equation.settings.is_consistent:  # there a Brinkman region's source leaks through walls
        return is_wall
    data = flow.data
    is_wall[mesh.outer] = data.has_given_velocity[mesh.outer] & ~data.normal.any(axis=1)
    for number, boundary in enumerate(equation.boundaries):
        speeds = (each for key in _SPEEDS for each in boundary.values.get(key, ()) if each)
        if boundary.surface or any(Dependence.TIME in each.depends_on for each in speeds):
            is_wall[mesh.boundary == number] = False
    return is_wall
