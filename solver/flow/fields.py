"""From the solver's unknowns to the fields of a `Flow`. Arrays have a row for each subcell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from brinkflow.casefile.problem import Point, Problem
from brinkflow.core.arrays import Floats
from brinkflow.forms import simplex, spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.cells import CellGroup
from brinkflow.solver.flow.data import FlowData
from brinkflow.solver.flow.face_values import FaceValues
from brinkflow.solver.flow.interfaces import Interfaces


class PrimaryFields(NamedTuple):
    """The fields that come straight from the unknowns, in the shapes that `Flow` gives them."""

    velocity_dofs: Floats
    pressure: Floats
    stress: Floats | None
    traction: Floats


def velocity_dofs(mesh: SplitMesh, elements: Elements, groups: Sequence[CellGroup]) -> Floats:
    """The velocity of some groups in H_h, and zero elsewhere; shape (subcells, dim terms)."""
    velocity = np.zeros((mesh.count, mesh.dim * elements.terms))
    for group in groups:
        velocity[group.subcells] = group.velocity()
    return velocity


def pressure_unknowns(
    mesh: SplitMesh, elements: Elements, groups: Sequence[CellGroup], faces: FaceValues
) -> Floats:
    """The pressure as it is solved for, in the scalar basis; shape (subcells, terms). It lacks the
    hydrostatic reference, and on some faces it includes the normal stress: see `Interfaces`."""
    pressure = np.empty((mesh.count, elements.terms))
    for group in groups:
        pressure[group.subcells] = group.pressure(faces)
    return pressure


def primary_fields(
    mesh: SplitMesh,
    elements: Elements,
    groups: Sequence[CellGroup],
    faces: FaceValues,
    interfaces: Interfaces,
    with_stress: bool = False,
) -> PrimaryFields:
    """The fields of the present solution. The pressure still lacks its hydrostatic reference."""
    dim, terms, modes = mesh.dim, elements.terms, elements.modes
    pressure = pressure_unknowns(mesh, elements, groups, faces)[:, None]
    stress = np.zeros((mesh.count, dim**2, terms)) if with_stress else None
    traction = np.zeros((mesh.count, dim, modes))
    includes_stress = interfaces.has_own_normal_trace
    for group in groups:
        if not group.is_brinkman:
            continue
        is_needed = (includes_stress | mesh.on_region_boundary)[group.subcells] | with_stress
        subcells = group.subcells[is_needed]
        normal = mesh.normal[subcells]
        L = spaces.stress_components(mesh.x[subcells], elements, group.stress()[is_needed])
        Ln = np.einsum("nj,nijm->nim", normal, L[..., :modes])
        nLn = np.einsum("ni,nim->nm", normal, Ln)
        # With the symmetric stress, L here is σ. A condition on ε∇u then has half of n·σn.
        nLn[interfaces.has_gradient_condition[subcells]] /= 2
        pressure[subcells, 0, :modes] += includes_stress[subcells, None] * nLn
        traction[subcells] = mesh.on_region_boundary[subcells, None, None] * Ln
        if stress is not None:
            stress[subcells] = L.reshape(len(L), dim**2, terms)
    return PrimaryFields(velocity_dofs(mesh, elements, groups), pressure, stress, traction)


def hydraulic_head(
    mesh: SplitMesh, elements: Elements, pressure: Floats, problem: Problem
) -> Floats:
    """(p - ρ0 g·x) / (ρ0 |g|), in the shape of the pressure."""
    hydrostatic = mesh.x @ np.array(problem.weight) @ elements.from_corners
    return (pressure - hydrostatic[:, None]) / problem.specific_weight


def heads_at(problem: Problem, points: Sequence[Point], pressures: Floats) -> Floats:
    """The same for the pressures at some points."""
    hydrostatic = np.reshape(points, (-1, problem.dim)) @ np.array(problem.weight)
    return (pressures - hydrostatic) / problem.specific_weight


def leak_inflow(
    mesh: SplitMesh, groups: Sequence[CellGroup], faces: FaceValues, leakance: Floats
) -> Floats:
    """`Flow.leak`, from the Robin term that has the mass matrices `leakance`."""
    leak = np.zeros(leakance.shape[:2])
    for group in groups:
        for term in group.robin_terms:
            if term.matrices is leakance:
                leak[group.subcells] = -group.robin_outflow(faces, term)
    return leak / mesh.volume[:, None]


def unexplained_divergence(
    mesh: SplitMesh,
    elements: Elements,
    velocity: Floats,
    data: FlowData,
    leak: Floats | None,
) -> Floats:
    """div u_h less the sources, wells and leaks, for a velocity in H_h; in the shape of a leak.

    That is what storage releases, with more correct digits than the change of the pressure has.
    """
    points, weights = elements.cell_rule(2 * elements.degree)
    to_legendre = (simplex.legendre(elements.degree - 1, points) * weights).T
    released = spaces.divergence(mesh.x, elements, velocity, points) @ to_legendre
    source = data.source[:, : elements.interior]
    released -= source if leak is None else source + leak
    released[:, 0] -= data.well_density()
    return released
