"""All that brings solute in: boundaries, injected water, wells and the solute's own source."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import NOTHING, Problem
from brinkflow.casefile.series import series_in
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.calculus import separate
from brinkflow.core.expressions.graph import Expression
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.flow.flow import Flow, at_material_points
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.timeline import TimeDependentDatum
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.fitting import fitted
from brinkflow.solver.transport.source_term import SourceTerm


class Kind(Enum):
    BOUNDARY, INJECTION, SOURCE = range(3)


@dataclass(frozen=True)
class SourceValues:
    """The data at one time. `ranges` is global, and the rest is this rank's.

    Attributes:
        load, boundary: The load vector, and the moments of c_b, flattened.
        injected, supplied: The rates at which each well injects solute, and at which wells and
            sources bring it to each zone.
        ranges: The greatest concentration that enters, and the fastest rise that the solute's
            source can cause; then the negatives of the least, and of the fastest fall.
    """

    load: Floats
    boundary: Floats
    injected: Floats
    supplied: Floats
    ranges: Floats


class SourceTerms:
    """Collective. What is constant in time is summed once."""

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        flow: Flow,
        cells: TransportCells,
        load: Load | None,
        entering: Flags | None,
    ) -> None:
        """`entering` tells for each subcell whether water comes in by its outer face. None lets
        all data act wherever some flow could make them, which serves `varying`."""
        self._sampler, self._cells, self._space = sampler, cells, cells.space
        self._comm, self._problem = sampler.mesh.comm, problem
        reacts = any(view.has("reaction") for view in problem.views())
        self._with_range = problem.limiter or problem.has("solute_source") or reacts
        ranges = np.array([-np.inf, 0, -np.inf, 0])
        empty = np.zeros(self._space.size)
        rates = np.zeros(len(problem.wells)), np.zeros(sampler.mesh.zones.count)
        nothing = SourceValues(empty, empty[self._space.first_boundary :], *rates, ranges)
        with collective(self._comm):
            supplies = list(
                self._boundaries(sampler.mesh.boundary >= 0 if entering is None else entering)
            )
            supplies += self._volumes(flow, load, entering is None) if load else []
            self._steady = self._add(nothing, [s for s in supplies if s[0].steady], 0.0, {})
        self._varying = [s for s in supplies if not s[0].steady]
        self._steady = self._with_global_ranges(self._steady)
        self._latest = np.nan, self._steady
        self._varies = bool(reduce(self._comm, len(self._varying)))
        terms = (separate(datum.components[0]) or {} for datum in problem.varying())
        factors = dict.fromkeys(g for each in terms for g in each if g.symbols)
        self._measured = {g: series for g in factors if (series := series_in(g))}
        self.has_series = bool(self._measured)
        others = (supply.is_reweighted or not supply.factors for supply, _, _ in self._varying)
        unseparated = reduce(self._comm, sum(others))
        self._only_series = len(self._measured) == len(factors) and not unseparated
        self._held: tuple[list[float], SourceValues] = [], self._steady

    def at(self, time: float) -> SourceValues:
        if not self._varies:
            return self._steady
        if time != self._latest[0]:  # a step starts when the one before it ended
            with collective(self._comm):
                supplied = self._add(self._steady, self._varying, time, {})
            self._latest = time, self._with_global_ranges(supplied)
        return self._latest[1]

    def over(
        self, start: float, end: float, fractions: Floats, times: list[float]
    ) -> list[SourceValues]:
        """The data at the `times`, which are these fractions of a step. But what uses a series is
        fitted over the whole step."""
        fits = {g: fitted(g, of, start, end, fractions) for g, of in self._measured.items()}
        holds = self._only_series and all(fit.min() == fit.max() for fit in fits.values())
        if not holds:
            return self._sampled(fits, times)
        if (values := [float(fit[0]) for fit in fits.values()]) != self._held[0]:
            self._held = values, self._sampled(fits, times[:1])[0]
        return [self._held[1]] * len(times)

    def varying(self) -> Iterator[TimeDependentDatum]:
        schedule = self._problem.schedule
        times = np.linspace(0, schedule.end if schedule else 0, 9)
        for coefficient in self._problem.varying():
            with collective(self._comm):
                points = [
                    s.points(times) for s, _, _ in self._varying if s.coefficient == coefficient
                ]
            is_rate = coefficient in self._problem.by_region("solute_source")
            yield TimeDependentDatum(
                coefficient, points, is_rate, all(map(separate, coefficient.components))
            )

    def _sampled(self, fits: Mapping[Expression, Floats], times: list[float]) -> list[SourceValues]:
        with collective(self._comm):
            supplied = [
                self._add(self._steady, self._varying, time, {g: v[i] for g, v in fits.items()})
                for i, time in enumerate(times)
            ]
        ranges = reduce(self._comm, [each.ranges for each in supplied], MPI.MAX)
        return [replace(each, ranges=r) for each, r in zip(supplied, ranges, strict=True)]

    def _with_global_ranges(self, supplied: SourceValues) -> SourceValues:
        return replace(supplied, ranges=reduce(self._comm, supplied.ranges, MPI.MAX))

    def _add(
        self,
        base: SourceValues,
        supplies: list[tuple[SourceTerm, Kind, int]],
        time: float,
        known: Mapping[Expression, float],
    ) -> SourceValues:
        space = self._space
        load, ranges = base.load.copy(), base.ranges.copy()
        injected, supplied = np.append(base.injected, 0.0), base.supplied.copy()
        data = np.zeros(space.size)
        for supply, kind, meter in supplies:
            rows, low, high = supply.at(time, self._with_range, known)
            column = int(kind == Kind.SOURCE)
            ranges[column::2] = np.maximum(ranges[column::2], (high, -low))
            if kind == Kind.BOUNDARY:
                data[space.boundary_dofs[np.searchsorted(space.mesh.outer, supply.subcells)]] = rows
            else:
                load += space.load(supply.subcells, rows)
                rates = rows[:, 0] + rows[:, space.modes]
                injected[meter] += rates.sum()
                supplied += space.mesh.zones.sums(supply.subcells, rates)
        load += self._cells.boundary_load(data)
        boundary = base.boundary + data[space.first_boundary :]
        return SourceValues(load, boundary, injected[:-1], supplied, ranges)

    def _boundaries(self, entering: Flags) -> Iterator[tuple[SourceTerm, Kind, int]]:
        sampler, problem, elements = self._sampler, self._problem, self._sampler.elements
        along, moments = elements.face_moments(elements.fine_degree)
        corners = simplex.inward(simplex.lattice(elements.dim - 1, 1), 2e-9)  # for the range
        along, moments = np.vstack([along, corners]), np.pad(moments, ((0, len(corners)), (0, 0)))
        acts = entering | self._cells.fixed
        for index, values in enumerate([*(b.values for b in problem.boundaries), {}]):
            given = values.get("concentration") or values.get("fixed_concentration")
            subcells = np.flatnonzero(sampler.mesh.boundary == index)
            for coefficient, chosen in sampler.by_region(given or NOTHING, subcells):
                these = subcells[chosen]
                weight = np.where(acts[these, None], np.ones(len(along)), np.nan)
                yield (
                    SourceTerm(sampler, coefficient, these, along, lambda v: v @ moments, weight),
                    Kind.BOUNDARY,
                    -1,
                )

    def _volumes(
        self, flow: Flow, load: Load, anywhere: bool
    ) -> Iterator[tuple[SourceTerm, Kind, int]]:
        sampler, problem = self._sampler, self._problem
        points = sampler.elements.material_rule[0]

        def supply(
            coefficient: Coefficient, subcells: Ints, factor: Floats, weight: Floats
        ) -> SourceTerm:
            return SourceTerm(
                sampler, coefficient, subcells, points, lambda v: load(subcells, v * factor), weight
            )

        for coefficient, subcells in sampler.by_region("solute_source", sampler.mesh.everywhere):
            if not coefficient.is_zero:
                porosity = sampler.material("porosity", subcells)[..., 0]
                retardation = sampler.material("retardation", subcells)[..., 0]
                yield supply(coefficient, subcells, porosity, 1 / retardation), Kind.SOURCE, -1
        sourced = sampler.mesh.everywhere if anywhere else flow.watered()

        def added(subcells: Ints) -> Floats:
            source = flow.regional_source(sampler.mesh, sampler.elements, subcells)
            return source.clip(0) + flow.data.cancelled[subcells, None]

        def leaked(subcells: Ints) -> Floats:
            return at_material_points(sampler.elements, flow.leak, subcells).clip(0)

        for name, gain in (("source_concentration", added), ("leak_concentration", leaked)):
            for coefficient, chosen in sampler.by_region(name, sourced):
                injected = gain(sourced[chosen])
                weight = np.where((injected > 0) | anywhere, 1, np.nan)
                yield supply(coefficient, sourced[chosen], injected, weight), Kind.INJECTION, -1
        for index, (well, (subcells, rate)) in enumerate(
            zip(problem.wells, self._cells.mixing.injected, strict=True)
        ):
            if len(subcells) and (rate.max() > 0 or anywhere):
                ones = np.ones((len(subcells), len(points)))
                yield (
                    supply(well.concentration, subcells, rate[:, None] * ones, ones),
                    Kind.INJECTION,
                    index,
                )
