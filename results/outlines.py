"""What the flow does on the regions' outlines: exchange, forces, and each region's budget."""

from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.zones import rows_by_name
from brinkflow.solver.flow.flow import Flow


def on_boundaries(
    problem: Problem, mesh: SplitMesh, elements: Elements, flow: Flow
) -> dict[str, Any]:
    """The summary's tables by boundary. Collective."""
    outer, names = mesh.outer, [boundary.name for boundary in problem.boundaries]
    pressure, brinkman = flow.pressure[outer, 0, 0], 1.0 * mesh.brinkman[outer]
    normal = flow.normal_velocity(mesh, elements)[outer]

    def integrals(means: Floats) -> Floats:
        sums = np.bincount(mesh.boundary[outer], means * mesh.area[outer], len(names) + 1)
        return reduce(mesh.comm, sums[:-1]) + 0.0

    def by_name(values: Floats) -> dict[str, Any]:
        return dict(zip(names, values.tolist(), strict=True))

    push = pressure[:, None] * mesh.normal[outer] - flow.traction[outer, :, 0]
    forces, wetted = (
        np.column_stack([integrals(brinkman * part) for part in push.T]),
        integrals(brinkman),
    )
    return {
        "boundary_flux": by_name(integrals(normal[:, 0])),
        "boundary_inflow": by_name(integrals(_gross(elements, -normal))),
        "boundary_pressure": by_name(integrals(pressure) / integrals(np.ones(len(outer)))),
        "force": {
            n: f for (n, f), area in zip(by_name(forces).items(), wetted, strict=True) if area
        },
    }


def between_regions(
    problem: Problem, mesh: SplitMesh, elements: Elements, flow: Flow, most: float
) -> dict[str, Any]:
    """The summary's `exchange` and `region_budget` of the water. Collective.

    In a closed basin the terms are rounding errors themselves. So errors count against no less than
    the water's circulation, and the `most` that has crossed a face in the run.
    """
    zones, names = mesh.zones, [region.name for region in problem.regions]
    normal, outline = flow.normal_velocity(mesh, elements), np.flatnonzero(mesh.on_region_boundary)
    outer = mesh.boundary[outline] >= 0
    leaving, entering = (
        mesh.area[outline] * _gross(elements, s * normal[outline]) for s in (1, -1)
    )
    # Ground has more digits of what it takes from a lake than the lake has of what it gives.
    given, taken = reduce(mesh.comm, [zones.sums(outline, v * ~outer) for v in (leaving, entering)])
    is_wet = np.array([region.brinkman for region in problem.regions])
    exchange = np.where(is_wet[zones.region] > is_wet[zones.beyond], taken[zones.mirror], given)

    gains = [flow.data.source[:, 0], flow.data.well_density()]
    gains += [gain[:, 0] for gain in (flow.leak, flow.released) if gain is not None]
    sources, sinks = (
        mesh.volume * (sign * np.array(gains)).clip(0).sum(axis=0) for sign in (1, -1)
    )
    by_zone = {
        "inflow": zones.sums(outline, entering * outer),
        "outflow": zones.sums(outline, leaving * outer),
        "sources": zones.sums(slice(None), sources),
        "sinks": zones.sums(slice(None), sinks),
    }
    terms = zones.by_region({key: reduce(mesh.comm, part) for key, part in by_zone.items()})
    size = max(exchange.max(), np.max(list(terms.values())), flow.circulation(mesh, elements), most)
    terms["passed"] = np.bincount(zones.region, exchange - exchange[zones.mirror])
    terms["error"] = abs(np.array([1, -1, 1, -1, -1]) @ list(terms.values())) / (size or np.inf)
    return {"exchange": zones.by_pair(names, exchange), "region_budget": rows_by_name(names, terms)}


def _gross(elements: Elements, moments: Floats) -> Floats:
    """The mean of the positive part of what has these moments on faces."""
    along, weights = elements.face_rule(elements.fine_degree)
    return (moments @ simplex.legendre(elements.degree, along)).clip(0) @ weights
