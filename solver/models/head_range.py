"""The range in which the maximum principle holds the ground's heads.

In Darcy ground no head rises above all those that are given: on boundaries, beyond leaks, at the
start, and in open water. Only water that is forced in can lift it higher, and only water that is
forced out can take it below them all. A `force`, or the weight of solutes, may do either.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.solver.flow.data import Condition, FlowData, boundary_values
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.head_limiter import HeadLimiter, piezometric
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.series_means import Rule

#: Data that vary in space are sampled on a lattice with so many divisions for each degree.
_DIVISIONS = {1: 8, 2: 2, 3: 1}
#: The points of that lattice lie this fraction of the way to the centroid, off a jump at an edge.
_INSET = 1e-12
#: The keys that force water in or out, beside a well's rate.
_RATES = "velocity", "normal_velocity", "recharge", "source"


class HeadRange:
    """The bounds on p - ρ0 g·x of all data so far. Collective.

    Args:
        flow, time: The present flow, and the time of its data.
        saved: What `state` gave in the run that this one goes on from; empty for a new run.
    """

    def __init__(self, solver: FlowSolver, flow: Flow, time: float, saved: dict[str, Any]) -> None:
        self._problem = problem = solver.problem
        self._sampler = solver.sampler
        self._mesh = mesh = solver.sampler.mesh
        self._weight = np.array(problem.weight or np.zeros(mesh.dim))
        is_open_water = np.array([region.brinkman for region in problem.regions])
        self._pools = np.flatnonzero(mesh.brinkman)
        self._shores = np.flatnonzero(~mesh.brinkman & is_open_water[mesh.region_across])
        self._levels_vary = any(map(problem.varies, ("pressure", "bottom", "leak_pressure")))
        self._rates_vary = any(map(problem.varies, _RATES)) or any(
            "t" in well.rate.symbols for well in problem.wells
        )
        self._latest: tuple[Flow, Flow] | None = None
        self._low, self._high = np.inf, -np.inf
        if problem.has("force") or problem.fluid.buoyancy or is_open_water.all():
            self._low, self._high = -np.inf, np.inf
            return

        with collective(mesh.comm):
            found = [*self._given_levels(self._sampler.at([time])), *self._forced(flow.data)]
            found += self._in_open_water(flow)
            if "head_range" in saved:
                low, high = saved["head_range"]
                found.append(np.array([-np.inf if low is None else low]))
                found.append(np.array([np.inf if high is None else high]))
            elif saved:  # a checkpoint that does not know the data before it
                found.append(self._computed(flow, mesh.everywhere))
            elif problem.flow_varies:
                found += self._in_regions(self._sampler, "initial_pressure")
        self._include(found, flow.data)

    def state(self) -> dict[str, Any]:
        return {"head_range": [b if np.isfinite(b) else None for b in (self._low, self._high)]}

    def widen(self, mean: Flow, end: Flow, rules: Sequence[Rule]) -> None:
        """Take in a step: its mean flow, its last one, and the times at which to sample data."""
        if self._is_open or not (self._rates_vary or self._levels_vary or self._mesh.counts.pools):
            return
        with collective(self._mesh.comm):
            found = [*self._in_open_water(end)]
            if self._rates_vary:
                found += [*self._forced(mean.data), *self._forced(end.data)]
            for rule in rules if self._levels_vary else ():
                found += self._given_levels(self._sampler.at(*rule))
        self._include(found, end.data)

    def limiting(self, flow: Flow) -> Flow:
        """The flow with its `limiter`. It is the same object for as long as `flow` is. Per rank."""
        if self._is_open or self._low > self._high:
            return flow
        if self._latest is None or self._latest[0] is not flow:
            limiter = HeadLimiter(
                self._problem, self._mesh, self._sampler.elements, self._low, self._high
            )
            self._latest = flow, replace(flow, limiter=limiter)
        return self._latest[1]

    @property
    def _is_open(self) -> bool:
        return self._low == -np.inf and self._high == np.inf

    def _include(self, found: list[Floats], data: FlowData) -> None:
        """A seepage face only lets water out, so its height counts for the lower bound alone."""
        values = np.concatenate([np.zeros(0), *(each.ravel() for each in found)])
        heights = -self._mesh.x[data.condition == Condition.SEEPAGE, 1:] @ self._weight
        low = min(values.min(initial=self._low), heights.min(initial=np.inf))
        extremes = -low, values.max(initial=self._high)
        minus_low, self._high = reduce(self._mesh.comm, extremes, MPI.MAX).tolist()
        self._low = -minus_low + 0.0

    def _in_open_water(self, flow: Flow) -> Iterator[Floats]:
        if self._mesh.counts.pools:
            yield self._computed(flow, self._pools)
            yield self._computed(flow, self._shores, on_face=True)

    def _forced(self, data: FlowData) -> Iterator[Floats]:
        """Infinity, with the sign of any water that is forced into the ground."""
        mesh = self._mesh
        inward = -data.normal[~mesh.brinkman[mesh.outer]]
        rates = [data.asked_rates]
        has_source = self._problem.has("source")
        for moments in (inward, data.source[~mesh.brinkman]) if has_source else (inward,):
            variation = abs(moments[:, 1:]).max(axis=1, initial=0)
            rates += [moments[:, 0] - variation, moments[:, 0] + variation]
        if data.floating.any() or data.cancelled.any():
            rates.append(np.array([-1.0, 1.0]))
        for each in rates:
            yield np.inf * np.sign(each[each != 0])

    def _computed(self, flow: Flow, subcells: Ints, on_face: bool = False) -> Floats:
        """A flow's own values at the nodes of some subcells, or of their primal faces."""
        elements = self._sampler.elements
        field = piezometric(self._problem, self._mesh, elements, flow.pressure, subcells)
        return field @ _at_nodes(elements, on_face)

    def _given_levels(self, sampler: Sampler) -> Iterator[Floats]:
        mesh = self._mesh
        points = _lattice(mesh.dim - 1, sampler.elements.degree)
        for key in ("pressure", "bottom"):
            for coefficients, subcells in boundary_values(self._problem, mesh, key):
                hydrostatic = mesh.x[subcells, 1:] @ self._weight @ simplex.hats(points)
                yield sampler.on_face(coefficients, subcells, points)[..., 0] - hydrostatic
        yield from self._in_regions(sampler, "leak_pressure")

    def _in_regions(self, sampler: Sampler, key: str) -> Iterator[Floats]:
        """A leak's pressure, which is zero by default; or the initial one, where it is given."""
        mesh = self._mesh
        acts = self._problem.by_region("leakance" if key == "leak_pressure" else key)
        subcells = np.flatnonzero(np.array([each is not None for each in acts])[mesh.region])
        if len(subcells):
            points = _lattice(mesh.dim, sampler.elements.degree)
            hydrostatic = mesh.x[subcells] @ self._weight @ simplex.hats(points)
            yield sampler.inside(key, subcells, points)[..., 0] - hydrostatic


@cache
def _lattice(dim: int, degree: int) -> Floats:
    return simplex.inward(simplex.lattice(dim, _DIVISIONS[dim] * degree), _INSET)


@cache
def _at_nodes(elements: Elements, on_face: bool) -> Floats:
    nodes = simplex.lattice(elements.dim - on_face, elements.degree)
    return elements.basis(simplex.on_facet(0, nodes) if on_face else nodes).T
