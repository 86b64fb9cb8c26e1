"""The flow's data as the solver takes them: equations for cells, and conditions on faces."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.forms import elements, flow, loads
from brinkflow.forms.compiler import compile_form
from brinkflow.meshes.parallel import collective, largest
from brinkflow.solver.common.kernels import Kernels
from brinkflow.solver.common.loads import Load
from brinkflow.solver.common.sampling import Sampler, inverse
from brinkflow.solver.flow import thin_cells
from brinkflow.solver.flow.bodies import Bodies, first_in_each
from brinkflow.solver.flow.cells import NORMAL, PRESSURE, TANGENTIAL, Equations
from brinkflow.solver.flow.data import Condition, FlowData, per_piece
from brinkflow.solver.flow.interfaces import Interfaces


@dataclass(frozen=True)
class FaceConditions:
    """Per rank. The first three have shape (faces, 3, modes).

    Attributes:
        fixed, values: Which face unknowns are fixed, and to what.
        load: <g, q>, for a prescribed outward velocity g.
        source: The water that each subcell gains from sources and wells.
        floating: For each piece of the mesh, whether only a pin fixes its pressure.
    """

    fixed: Flags
    values: Floats
    load: Floats
    source: Floats
    floating: Flags


def cell_equations(
    sampler: Sampler, data: FlowData, interfaces: Interfaces, bodies: Bodies
) -> list[tuple[Flags, bool, Equations]]:
    """Those in use, as `group_cells` takes them. Collective."""
    problem, mesh, degree = sampler.problem, sampler.mesh, sampler.degree

    def brinkman(subcells: Ints) -> dict[str, Floats]:
        return {
            "viscosity": sampler.material("viscosity", subcells),
            "drag": sampler.material("drag", subcells),
            "tied": 1.0 * interfaces.tied[subcells],
            "friction": interfaces.friction[subcells],
        }

    def darcy(subcells: Ints) -> dict[str, Floats]:
        return {"resistance": inverse(sampler.material("conductivity", subcells))}

    # Test functions lie in P^k, so a load's projection onto P^k stands for it exactly.
    legendre = elements.cell_legendre(degree, elements.material_rule(degree)[0])
    force = source = None
    if problem.has("force"):
        with collective(mesh.comm):
            rule_degree = sampler.rule_degree("force", "conductivity")
            projected = sampler.project(bodies.remaining_force, sampler.everywhere, rule_degree)
        force = Load(mesh, loads.force, degree)(sampler.everywhere, legendre.T @ projected)
    if problem.has("source") or problem.wells:
        density = data.source @ legendre + data.well_density()[:, None]
        source = Load(mesh, loads.source, degree)(sampler.everywhere, -density)

    kernels, equations = Kernels(mesh.comm), []
    wet = mesh.primal.pool >= 0
    thin = wet & (mesh.aspects() > thin_cells.THIN)

    def compiled(*writers: Any) -> Any:
        return tuple(compile_form(mesh.comm, write, degree) for write in writers)

    if largest(mesh.comm, ~wet):
        matrix, action = compiled(flow.darcy, flow.darcy_action)
        ground = Equations(kernels, matrix, action, darcy, force, source, bodies.offset)
        equations.append((~wet, False, ground))
    if mesh.extent.pools:
        matrix, action = compiled(flow.brinkman, flow.brinkman_action)
        water = Equations(kernels, matrix, action, brinkman, force, source)
        equations.append((wet & ~thin, True, water))
        if largest(mesh.comm, thin):
            equations.append((thin, True, thin_cells.steadied(water, mesh, degree)))
    return equations


def face_conditions(
    sampler: Sampler, data: FlowData, interfaces: Interfaces, bodies: Bodies
) -> FaceConditions:
    """Collective."""
    mesh, modes, outer = sampler.mesh, sampler.degree + 1, data.outer
    face, condition = mesh.faces.of_subcell[outer], data.condition[outer]
    values, load = np.zeros((2, mesh.faces.count, 3, modes))
    fixed = np.zeros(values.shape, bool)

    fixed[face[condition == Condition.PRESSURE], PRESSURE] = True
    values[face, PRESSURE] = bodies.given[outer]
    load[face, PRESSURE] = data.normal[:, :modes] * mesh.area[outer, None]

    sticks = (condition == Condition.VELOCITY) & sampler.brinkman[outer]
    slides = (condition == Condition.NORMAL_VELOCITY) & sampler.brinkman[outer]
    fixed[face[sticks], TANGENTIAL] = True
    fixed[face[sticks | (slides & sampler.problem.consistent)], NORMAL] = True
    values[face, TANGENTIAL] = data.tangential
    values[face, NORMAL] = data.normal[:, :modes] * (1.0 - 2 * mesh.flipped[outer, None])
    fixed[mesh.faces.of_subcell[interfaces.tied], NORMAL] = True

    if data.floating.any():
        piece = mesh.primal.piece[mesh.cell]
        candidates = data.floating[piece] & in_open_water_if_any(sampler)
        pinned = first_in_each(mesh, piece, candidates, mesh.extent.pieces)
        fixed[mesh.faces.of_subcell[pinned], PRESSURE, 0] = True
    mesh.faces.combine(fixed, np.logical_or)
    source = (data.source[:, 0] + data.well_density()) * mesh.volume
    return FaceConditions(fixed, values * fixed, load, source, data.floating)


def in_open_water_if_any(sampler: Sampler) -> Flags:
    """The Brinkman subcells, and all those of a piece that has none. Collective."""
    mesh = sampler.mesh
    has_brinkman = per_piece(mesh, sampler.everywhere, 1.0 * sampler.brinkman) > 0
    return sampler.brinkman == has_brinkman[mesh.primal.piece[mesh.cell]]
