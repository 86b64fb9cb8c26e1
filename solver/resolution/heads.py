"""Doubts about heads: in ground that stores or leaks water, a change of head reaches only a depth
of sqrt(K t / S) or sqrt(K / leakance), and that may be a sliver of a cell."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.problem import NOTHING, Problem, RegionData
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.solver.flow.data import Condition
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.snapshot import Snapshot
from brinkflow.solver.resolution.places import Places
from brinkflow.solver.resolution.reading import NEGLIGIBLE, NOISE, Reading
from brinkflow.solver.resolution.roughness import Cells, place_of_greatest

#: A roughness above this fraction of the range raises a doubt. A layer erfc(x / δ) has it once its
#: cell is about 2 δ deep.
_ROUGH = 0.05
#: A boundary's flux does not matter if it is below this fraction of the largest.
_LEAST_FLUX = 0.01


def may_have_thin_layers(problem: Problem) -> bool:
    return any(_has_layers(problem, region) for region in problem.regions)


def _has_layers(problem: Problem, region: RegionData) -> bool:
    """Unconfined ground keeps its water on the faces, and its heads are rough where it is dry."""
    keys = ("storage", "leakance") if problem.flow_varies else ("leakance",)
    return not region.unconfined and not all(region.values.get(k, NOTHING).is_zero for k in keys)


class HeadScreen:
    """Watches the heads at the probes, and the flux through each boundary with a given head.
    Collective.

    A head that swings, as under a tide, may be right by chance at the end. So its swing in the
    second half of the run is read too.

    Args:
        saved: What `state` gave in the run that this one goes on from; empty for a new run.
    """

    def __init__(self, places: Places, saved: dict[str, Any]) -> None:
        self._places = places
        self._problem = problem = places.problem
        self._mesh = places.sampler.mesh
        self._elements = places.sampler.elements
        is_layered = np.array([_has_layers(problem, region) for region in problem.regions])
        self._is_layered = is_layered[self._mesh.region]
        self._halfway = problem.schedule.end / 2 if problem.schedule else np.inf
        #: Since halfway: each probe's least and greatest pressure, and the greatest roughness.
        self._late = np.array(saved["late"]) if saved.get("halfway") == self._halfway else None
        self._range: float = saved.get("range", 0.0)

    def state(self) -> dict[str, Any]:
        if self._late is None:
            return {"range": self._range}
        return {"range": self._range, "halfway": self._halfway, "late": self._late.tolist()}

    def observe(self, snapshot: Snapshot, is_sampled: bool) -> None:
        if is_sampled:
            self._range = max(self._range, self._survey(snapshot.flow)[2])
        if snapshot.water is None or snapshot.time < self._halfway or not self._problem.probes:
            return
        pressures = snapshot.water.observation.probes
        if self._late is None:
            self._late = np.array([pressures, pressures, 0 * pressures])
        least, greatest, roughness = self._late
        np.minimum(least, pressures, out=least)
        np.maximum(greatest, pressures, out=greatest)
        if is_sampled:
            np.maximum(roughness, self._roughness_at_probes(snapshot.flow), out=roughness)

    def readings(self, last: Snapshot) -> Iterator[tuple[str, Reading]]:
        flow = last.flow
        background, size, _ = self._survey(flow)
        if self._range <= NOISE * size:
            return
        if self._problem.probes:
            yield from self._at_probes(flow, background)
        yield from self._through_boundaries(flow)

    def _at_probes(self, flow: Flow, background: float) -> Iterator[tuple[str, Reading]]:
        """The scheme's own values are read, since clipping would hide an overshoot."""
        places, problem = self._places, self._problem
        local = [np.vdot(each.weights, flow.pressure[each.subcells]) for each in places.probes]
        pressures = reduce(self._mesh.comm, local)
        is_rough = self._roughness_at_probes(flow) > _ROUGH * self._range
        unit = problem.specific_weight or 1.0
        quantity = "head" if problem.specific_weight else "pressure"
        floor = NEGLIGIBLE * self._range / unit
        for i, (name, point) in enumerate(problem.probes.items()):
            value = (
                float(pressures[i] - np.dot(point, problem.weight or np.zeros(len(point)))) / unit
            )
            size = abs(value - background / unit)
            doubt = point if is_rough[i] else None
            yield f"the {quantity} at probes.{name}", Reading(value, size, floor, doubt)
            if self._late is not None:
                least, greatest, roughness = self._late[:, i].tolist()
                swing = (greatest - least) / unit
                doubt = point if roughness > 2 * _ROUGH * self._range else None
                reading = Reading(swing, max(swing, size), floor, doubt)
                yield f"the late swing of the {quantity} at probes.{name}", reading

    def _through_boundaries(self, flow: Flow) -> Iterator[tuple[str, Reading]]:
        mesh = self._mesh
        count = len(self._problem.boundaries)
        outer = mesh.outer
        leaving = (flow.velocity[outer, :, 0] * mesh.normal[outer]).sum(axis=1) * mesh.area[outer]
        faces = np.flatnonzero((flow.data.condition == Condition.PRESSURE) & self._is_layered)
        chosen, position = np.unique(mesh.cell[faces], return_inverse=True)
        roughness = self._roughness(flow, Cells(mesh, self._elements, chosen))[position]
        local = [
            np.bincount(mesh.boundary[outer], leaving, count + 1),
            np.bincount(mesh.boundary[faces], roughness * mesh.area[faces], count + 1),
            np.bincount(mesh.boundary[faces], mesh.area[faces], count + 1),
        ]
        fluxes, rough_areas, areas = reduce(mesh.comm, local)
        floor = _LEAST_FLUX * float(abs(fluxes).max())
        for i, boundary in enumerate(self._problem.boundaries):
            doubt = None
            if rough_areas[i] > 2 * _ROUGH * self._range * areas[i] and abs(fluxes[i]) > floor:
                doubt = place_of_greatest(mesh, faces, roughness * (mesh.boundary[faces] == i))
            flux = float(fluxes[i])
            yield (
                f"the flux through boundary.{boundary.name}",
                Reading(flux, abs(flux), floor, doubt),
            )

    def _roughness_at_probes(self, flow: Flow) -> Floats:
        cells = self._places.cells
        roughness = self._roughness(flow, cells) * self._is_layered[self._mesh.start[cells.cells]]
        return cells.greatest(roughness) * ~self._places.is_at_source

    def _roughness(self, flow: Flow, cells: Cells) -> Floats:
        # The hydrostatic part is linear, so it adds nothing.
        return cells.roughness(flow.pressure[cells.subcells, 0])

    def _survey(self, flow: Flow) -> tuple[float, float, float]:
        """Of the faces' mean piezometric pressures: the extreme near which most of the ground lies,
        the size of the terms, and the range."""
        mesh = self._mesh
        if flow.head is not None and self._problem.specific_weight:
            on_faces = flow.head[:, 0, 0] * self._problem.specific_weight
        else:
            on_faces = flow.pressure[:, 0, 0]
        extremes = [-on_faces.min(initial=np.inf), on_faces.max(initial=-np.inf)]
        minus_low, high = reduce(mesh.comm, extremes, MPI.MAX).tolist()
        integral, volume = reduce(mesh.comm, [on_faces @ mesh.volume, mesh.volume.sum()])
        background = high if integral / volume > (high - minus_low) / 2 else -minus_low
        hydrostatic = (self._problem.specific_weight or 0) * float(abs(mesh.box[:, -1]).max())
        return background, max(abs(minus_low), abs(high), hydrostatic), high + minus_low
