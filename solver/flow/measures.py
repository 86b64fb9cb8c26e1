"""Fluxes, mean pressures and the mass balance of a computed flow."""

from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.errors import log
from brinkflow.forms import elements, spaces
from brinkflow.meshes.parallel import largest, reduce
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.accuracy import ALLOWED
from brinkflow.solver.flow.data import Condition
from brinkflow.solver.flow.solve import Flow


def normal_velocity(sampler: Sampler, flow: Flow) -> Floats:
    """The moments of the outward u·n on each primal face; shape (subcells, modes)."""
    return np.einsum("nc,ncm->nm", sampler.mesh.normal, flow.velocity[:, :, : sampler.degree + 1])


def regional_source(sampler: Sampler, flow: Flow, subcells: Ints) -> Floats:
    """div u_h without the wells, at the points of the material rule; shape (subcells, p).

    With this for f, the transport keeps a constant concentration constant.
    """
    degree, points = sampler.degree, elements.material_rule(sampler.degree)[0]
    coefficients = flow.data.source[subcells]
    source = coefficients @ elements.cell_legendre(degree, points)
    unprojected = coefficients[:, elements.terms(degree - 1) :].any(axis=1)
    if unprojected.any():
        these = subcells[unprojected]
        divergence = spaces.divergence(
            sampler.mesh.x[these], degree, flow.velocity_dofs[these], points
        )
        source[unprojected] = divergence - flow.data.well_density()[these, None]
    return source


def region_sums(sampler: Sampler, values: Floats) -> dict[str, float]:
    """Sums over each region of a value for each subcell. Collective."""
    regions, mesh = sampler.problem.regions, sampler.mesh
    sums = reduce(mesh.comm, np.bincount(mesh.region, values, len(regions)))
    return {region.name: float(total) for region, total in zip(regions, sums, strict=True)}


def measure_flow(sampler: Sampler, flow: Flow) -> dict[str, Any]:
    """The summary's `flow` table. Collective."""
    mesh, outer, boundaries = sampler.mesh, flow.data.outer, sampler.problem.boundaries
    normal = normal_velocity(sampler, flow)
    flux = normal[:, 0] * mesh.area
    through = reduce(mesh.comm, np.bincount(mesh.boundary[outer], flux[outer], len(boundaries) + 1))
    areas = region_sums(sampler, mesh.volume)
    pressures = region_sums(sampler, mesh.volume * flow.pressure[:, 0, sampler.degree + 1])
    imbalance = _imbalance(sampler, flow, normal)
    if imbalance > ALLOWED and not sampler.problem.consistent:
        log.warning(
            'The water balances only to %.1e. This is no fault of the solve: the "paper" variant '
            "does not project the source of a Brinkman region, so u·n jumps there by an amount "
            'that falls with the mesh size. The "consistent" variant balances to rounding.',
            imbalance,
        )
    return {
        "boundary_flux": {b.name: float(q) for b, q in zip(boundaries, through, strict=False)},
        "interface_flux": float(
            0.0 - reduce(mesh.comm, flux[flow.interfaces.on_interface & ~sampler.brinkman].sum())
        ),
        "mean_pressure": {name: pressures[name] / areas[name] for name in areas},
        "imbalance": imbalance,
        "unknowns": flow.unknowns,
        "iterations": flow.iterations,
    }


def _imbalance(sampler: Sampler, flow: Flow, normal: Floats) -> float:
    """On dual faces u·n cannot jump. On outer ones the jump is to a prescribed value."""
    mesh, degree, data = sampler.mesh, sampler.degree, flow.data
    points, weights = elements.cell_rule(2 * degree)
    source = data.source[:, : elements.terms(degree - 1)] @ elements.cell_legendre(
        degree - 1, points
    )
    excess = spaces.divergence(mesh.x, degree, flow.velocity_dofs, points) - source
    in_cells = abs(excess - data.well_density()[:, None]) @ weights * mesh.volume

    jump = normal + mesh.across(normal)
    jump[data.outer] -= data.normal[:, : degree + 1]
    jump[data.condition == Condition.PRESSURE] = 0
    along, weights = elements.face_rule(2 * degree + 2)
    legendre = elements.face_legendre(degree, along)
    on_faces = abs(jump @ legendre) @ weights * mesh.area
    dual_flows = flow.velocity_dofs[:, [0, degree + 1]].ravel()
    most = largest(mesh.comm, np.r_[normal[:, 0] * mesh.area, dual_flows])
    return largest(mesh.comm, np.r_[in_cells, on_faces]) / most if most else 0.0
