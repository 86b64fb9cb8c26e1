"""The flow's data as the solver takes them: equations for cells, and conditions on faces."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import largest
from brinkflow.forms import flow, inertia
from brinkflow.forms.compiler import compile_form
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.flow import symmetric_stress, thin_cells
from brinkflow.solver.flow.cells import NORMAL, PRESSURE, TANGENTIAL, CellEquations, face_shape
from brinkflow.solver.flow.data import Condition, FlowData, boundary_values
from brinkflow.solver.flow.hydrostatic import HydrostaticReference
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.sampling.layers import Layers
from brinkflow.solver.sampling.sampler import Sampler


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
    problem: Problem, sampler: Sampler, interfaces: Interfaces, is_reused: bool
) -> list[tuple[Flags, bool, CellEquations]]:
    """Those in use, as `group_cells` takes them. Collective."""
    mesh, elements, symmetric = sampler.mesh, sampler.elements, problem.fluid.symmetric
    per_cell = {"scales": symmetric_stress.rotation_scales(sampler)} if symmetric else {}

    in_ground, in_water = Layers(sampler, "conductivity"), Layers(sampler, "drag")

    def brinkman(subcells: Ints) -> dict[str, Floats]:
        return {name: rows[mesh.cell[subcells]] for name, rows in per_cell.items()} | {
            "viscosity": sampler.material("viscosity", subcells),
            "drag": in_water.without(sampler.material("drag", subcells), subcells),
            "tied": 1.0 * interfaces.tied[subcells],
            "friction": interfaces.friction[subcells],
        }

    def darcy(subcells: Ints) -> dict[str, Floats]:
        resistance = tensor_arrays.inverse(sampler.material("conductivity", subcells))
        return {"resistance": in_ground.without(resistance, subcells)}

    kernels, equations = Kernels(mesh.comm), []
    is_brinkman = mesh.primal.pool >= 0
    penalties = thin_cells.penalty_shares(problem, mesh, elements)
    thin = penalties > 0

    def compiled(*writers: Any) -> Any:
        return tuple(compile_form(mesh.comm, write, elements) for write in writers)

    if largest(mesh.comm, ~is_brinkman):
        matrix, action = compiled(flow.darcy, flow.darcy_action)
        ground = CellEquations(
            kernels, matrix, action, darcy, is_reused=is_reused, layers=in_ground
        )
        equations.append((~is_brinkman, False, ground))
    if mesh.extent.pools:
        if symmetric:
            matrix, action = compiled(flow.symmetric_brinkman, flow.symmetric_brinkman_action)
        else:
            matrix, action = compiled(flow.brinkman, flow.brinkman_action)
        forms = (
            inertia.inertia,
            inertia.dual_upwind,
            inertia.inertia_slope,
            inertia.dual_upwind_slope,
        )
        moving = compiled(*forms) if problem.fluid.inertia else ()
        water = CellEquations(
            kernels,
            matrix,
            action,
            brinkman,
            moving,
            is_reused,
            has_rotation=symmetric,
            layers=in_water,
        )
        kinds = [(is_brinkman & ~thin, water)]
        if largest(mesh.comm, thin):
            kinds.append((thin, thin_cells.steadied(water, mesh, elements, penalties)))
        is_open = np.bincount(mesh.cell, interfaces.keeps_gradient, len(is_brinkman)) > 0
        for cells, model in kinds:
            equations.append((cells & ~is_open, True, model))
            if largest(mesh.comm, cells & is_open):
                opened = symmetric_stress.opened(model, sampler, interfaces.keeps_gradient)
                equations.append((cells & is_open, True, opened))
    return equations


def face_conditions(
    problem: Problem,
    sampler: Sampler,
    data: FlowData,
    interfaces: Interfaces,
    reference: HydrostaticReference,
) -> FaceConditions:
    """Collective."""
    mesh, modes, outer = sampler.mesh, sampler.elements.modes, sampler.mesh.outer
    face, condition = mesh.faces.of_subcell[outer], data.condition[outer]
    values, load = np.zeros((2, *face_shape(mesh, sampler.elements)))
    fixed = np.zeros(values.shape, bool)

    fixed[face[condition == Condition.PRESSURE], PRESSURE] = True
    for _, subcells in boundary_values(problem, mesh, "conductance"):
        fixed[mesh.faces.of_subcell[subcells], PRESSURE] = False
    values[face, PRESSURE] = reference.given[outer]
    load[face, PRESSURE] = data.normal[:, :modes] * mesh.area[outer, None]

    if mesh.extent.pools:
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
