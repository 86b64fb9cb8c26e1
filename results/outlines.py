"""Integrals of a flow over boundaries and between regions: fluxes, forces and water budgets."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brinkflow.casefile.problem import BoundaryData, RegionData
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.zones import rows_by_name
from brinkflow.solver.flow.flow import Flow


def boundary_tables(
    boundaries: Sequence[BoundaryData], mesh: SplitMesh, elements: Elements, flow: Flow
) -> dict[str, Any]:
    """The summary's `boundary_flux`, `boundary_inflow`, `boundary_pressure` and `force`, each by
    the boundary's name. Only boundaries that touch open water have a force. Collective."""
    outer = mesh.outer
    names = [boundary.name for boundary in boundaries]

    def integrals(face_means: Floats) -> Floats:
        """Each boundary's integral. The walls that have no table come last, and are cut."""
        sums = np.bincount(mesh.boundary[outer], face_means * mesh.area[outer], len(names) + 1)
        return reduce(mesh.comm, sums[:-1]) + 0.0  # never -0

    def by_name(values: Floats) -> dict[str, Any]:
        return dict(zip(names, values.tolist(), strict=True))

    normal_velocity = flow.normal_velocity(mesh, elements)[outer]
    pressure = flow.pressure[outer, 0, 0]
    is_brinkman = 1.0 * mesh.brinkman[outer]
    force_per_area = pressure[:, None] * mesh.normal[outer] - flow.traction[outer, :, 0]  # pn - Ln
    forces = by_name(np.column_stack([integrals(is_brinkman * f) for f in force_per_area.T]))
    brinkman_area = by_name(integrals(is_brinkman))
    return {
        "boundary_flux": by_name(integrals(normal_velocity[:, 0])),
        "boundary_inflow": by_name(integrals(_mean_positive_part(elements, -normal_velocity))),
        "boundary_pressure": by_name(integrals(pressure) / integrals(np.ones(len(outer)))),
        "force": {name: force for name, force in forces.items() if brinkman_area[name]},
    }


def region_tables(
    regions: Sequence[RegionData],
    mesh: SplitMesh,
    elements: Elements,
    flow: Flow,
    largest_flux: float,
) -> dict[str, Any]:
    """The summary's `exchange` and `region_budget` of the water. Collective.

    In a closed basin a budget's terms are rounding errors themselves. So its error is relative to
    at least the water's circulation, and the `largest_flux` through a face in the whole run.
    """
    zones = mesh.zones
    names = [region.name for region in regions]
    subcells = np.flatnonzero(mesh.on_region_boundary)
    is_outer = mesh.boundary[subcells] >= 0
    normal_velocity = flow.normal_velocity(mesh, elements)[subcells]
    leaving = mesh.area[subcells] * _mean_positive_part(elements, normal_velocity)
    entering = mesh.area[subcells] * _mean_positive_part(elements, -normal_velocity)

    # What goes from open water into ground is measured on the ground's side, with more digits.
    sent = reduce(mesh.comm, zones.sums(subcells, leaving * ~is_outer))
    received = reduce(mesh.comm, zones.sums(subcells, entering * ~is_outer))
    is_brinkman = np.array([region.brinkman for region in regions])
    is_into_ground = is_brinkman[zones.region] & ~is_brinkman[zones.beyond]
    exchange = np.where(is_into_ground, received[zones.mirror], sent)

    densities = [flow.data.source[:, 0], flow.data.well_density()]
    densities += [each[:, 0] for each in (flow.leak, flow.released) if each is not None]
    densities += [] if flow.drained is None else [flow.drained]
    added = mesh.volume * np.array(densities).clip(0).sum(axis=0)
    withdrawn = mesh.volume * (-np.array(densities)).clip(0).sum(axis=0)
    by_zone = {
        "inflow": zones.sums(subcells, entering * is_outer),
        "outflow": zones.sums(subcells, leaving * is_outer),
        "sources": zones.sums(slice(None), added),
        "sinks": zones.sums(slice(None), withdrawn),
    }
    terms = zones.by_region({key: reduce(mesh.comm, sums) for key, sums in by_zone.items()})
    largest_term = max(exchange.max(), np.max(list(terms.values())))
    scale = max(largest_term, flow.circulation(mesh, elements), largest_flux)
    terms["passed"] = np.bincount(zones.region, exchange - exchange[zones.mirror])
    signs = {"inflow": 1, "outflow": -1, "sources": 1, "sinks": -1, "passed": -1}
    residual = np.array(list(signs.values())) @ [terms[key] for key in signs]
    terms["error"] = abs(residual) / (scale or np.inf)
    return {"exchange": zones.by_pair(names, exchange), "region_budget": rows_by_name(names, terms)}


def _mean_positive_part(elements: Elements, moments: Floats) -> Floats:
    """The mean of max(g, 0) on each of some faces, for g with these moments; shape (faces,)."""
    points, weights = elements.face_rule(elements.fine_degree)
    return (moments @ simplex.legendre(elements.degree, points)).clip(0) @ weights
