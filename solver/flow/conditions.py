"""The flow's data as the solver takes them: equations for cells, and conditions on faces."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.problem import Problem
from brinkflow.forms import flow, loads, simplex
from brinkflow.forms.compiler import compile_form
from brinkflow.meshes.parallel import collective, largest
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common import tensors
from brinkflow.solver.common.kernels import Kernels
from brinkflow.solver.common.loads import Load
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow import thin_cells
from brinkflow.solver.flow.bodies import Bodies
from brinkflow.solver.flow.cells import NORMAL, PRESSURE, TANGENTIAL, Equations
from brinkflow.solver.flow.data import Condition, FlowData
from brinkflow.solver.flow.interfaces import Interfaces


@dataclass(frozen=True)
class FaceConditions:
    """Per rank. The first three have shape (faces, fields, modes).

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
    problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces, bodies: Bodies
) -> list[tuple[Flags, bool, Equations]]:
    """Those in use, as `group_cells` takes them. Collective."""
    mesh, elements = sampler.mesh, sampler.elements

    def brinkman(subcells: Ints) -> dict[str, Floats]:
        return {
            "viscosity": sampler.material("viscosity", subcells),
            "drag": sampler.material("drag", subcells),
            "tied": 1.0 * interfaces.tied[subcells],
            "friction": interfaces.friction[subcells],
        }

    def darcy(subcells: Ints) -> dict[str, Floats]:
        return {"resistance": tensors.inverse(sampler.material("conductivity", subcells))}

    # Test functions lie in P^k, so a load's projection onto P^k stands for it exactly.
    legendre = simplex.legendre(elements.degree, elements.material_rule[0])
    force = source = None
    if problem.has("force"):
        with collective(mesh.comm):
            rule_degree = sampler.rule_degree("force", "conductivity")
            projected = sampler.project(bodies.remaining_force, mesh.everywhere, rule_degree)
        force = Load(mesh, loads.force, elements)(mesh.everywhere, legendre.T @ projected)
    if problem.has("source") or problem.wells:
        density = data.source @ legendre + data.well_density()[:, None]
        source = Load(mesh, loads.source, elements)(mesh.everywhere, -density)

    kernels, equations = Kernels(mesh.comm), []
    wet = mesh.primal.pool >= 0
    thin = wet & (mesh.aspects() > thin_cells.THIN)

    def compiled(*writers: Any) -> Any:
        return tuple(compile_form(mesh.comm, write, elements) for write in writers)

    if largest(mesh.comm, ~wet):
        matrix, action = compiled(flow.darcy, flow.darcy_action)
        ground = Equations(kernels, matrix, action, darcy, force, source, bodies.offset)
        equations.append((~wet, False, ground))
    if mesh.extent.pools:
        matrix, action = compiled(flow.brinkman, flow.brinkman_action)
        water = Equations(kernels, matrix, action, brinkman, force, source)
        equations.append((wet & ~thin, True, water))
        if largest(mesh.comm, thin):
            equations.append((thin, True, thin_cells.steadied(water, mesh, elements)))
    return equations


def face_conditions(
    problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces, bodies: Bodies
) -> FaceConditions:
    """Collective."""
    mesh, modes, outer = sampler.mesh, sampler.elements.modes, sampler.mesh.outer
    face, condition = mesh.faces.of_subcell[outer], data.condition[outer]
    values, load = np.zeros((2, mesh.faces.count, mesh.dim + 1, modes))
    fixed = np.zeros(values.shape, bool)

    fixed[face[condition == Condition.PRESSURE], PRESSURE] = True
    values[face, PRESSURE] = bodies.given[outer]
    load[face, PRESSURE] = data.normal[:, :modes] * mesh.area[outer, None]

    sticks = (condition == Condition.VELOCITY) & mesh.brinkman[outer]
    slides = (condition == Condition.NORMAL_VELOCITY) & mesh.brinkman[outer]
    fixed[face[sticks], TANGENTIAL] = True
    fixed[face[sticks | (slides & problem.consistent)], NORMAL] = True
    values[face, TANGENTIAL] = data.tangential
    values[face, NORMAL] = data.normal[:, :modes] * mesh.orientation[outer, None]
    fixed[mesh.faces.of_subcell[interfaces.tied], NORMAL] = True

    if data.floating.any():
        piece = mesh.piece
        candidates = data.floating[piece] & in_open_water_if_any(mesh)
        pinned = mesh.first_in_each(piece, candidates, mesh.extent.pieces)
        fixed[mesh.faces.of_subcell[pinned], PRESSURE, 0] = True
    mesh.faces.combine(fixed, np.logical_or)
    source = (data.source[:, 0] + data.well_density()) * mesh.volume
    return FaceConditions(fixed, values * fixed, load, source, data.floating)


def in_open_water_if_any(mesh: SplitMesh) -> Flags:
    """The Brinkman subcells, and all those of a piece that has none. Collective."""
    has_brinkman = mesh.per_piece(mesh.everywhere, 1.0 * mesh.brinkman) > 0
    return mesh.brinkman == has_brinkman[mesh.piece]
