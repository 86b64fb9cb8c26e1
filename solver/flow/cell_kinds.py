"""Sorts the primal cells into kinds that obey the same forms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import largest
from brinkflow.forms import flow, inertia
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow import symmetric_stress, thin_cells
from brinkflow.solver.flow.cell_forms import BilinearTerm, CellForms, FormCache, InertiaForms
from brinkflow.solver.flow.data import unconfined_subcells, upward
from brinkflow.solver.flow.equations import Formulation
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.flow.membranes import Membranes
from brinkflow.solver.flow.water_table import lateral_resistance
from brinkflow.solver.sampling.layers import Layers
from brinkflow.solver.sampling.sampler import Sampler


class CellKind(NamedTuple):
    """A flag for each primal cell of this rank, and the forms that the flagged cells obey."""

    cells: Flags
    forms: CellForms


def darcy_term(cache: FormCache) -> BilinearTerm:
    """Darcy's forms, whose one coefficient is the "resistance" K^-1. Collective."""
    return BilinearTerm(cache.compiled(flow.darcy), cache.compiled(flow.darcy_action))


def darcy_kinds(problem: Problem, sampler: Sampler, cache: FormCache) -> list[CellKind]:
    """Up to two kinds of Darcy cell, confined and unconfined. The list has the same length on all
    ranks. Collective."""
    is_darcy = sampler.mesh.primal.pool < 0
    if not largest(sampler.mesh.comm, is_darcy):
        return []
    layers = Layers(sampler, "conductivity")

    def coefficients(subcells: Ints) -> dict[str, Floats]:
        resistance = tensor_arrays.inverse(sampler.material("conductivity", subcells))
        return {"resistance": layers.without(resistance, subcells)}

    forms = CellForms(
        cache.kernels,
        is_brinkman=False,
        symmetric_part=darcy_term(cache),
        coefficients=coefficients,
        layers=layers,
    )
    if not problem.is_unconfined:
        return [CellKind(is_darcy, forms)]

    def with_lateral_resistance(subcells: Ints) -> dict[str, Floats]:
        resistance = tensor_arrays.inverse(sampler.material("conductivity", subcells))
        lateral = lateral_resistance(resistance, upward(problem))
        return {"resistance": layers.without(resistance, subcells), "lateral_resistance": lateral}

    is_unconfined = unconfined_subcells(problem, sampler.mesh)[sampler.mesh.start[:-1]]
    unconfined = replace(forms, coefficients=with_lateral_resistance, is_unconfined=True)
    return [CellKind(is_darcy & ~is_unconfined, forms), CellKind(is_unconfined, unconfined)]


def brinkman_kinds(
    formulation: Formulation, sampler: Sampler, interfaces: Interfaces, cache: FormCache
) -> list[CellKind]:
    """Up to four kinds of Brinkman cell: a cell may be thin, and it may need the symmetric
    stress's term on a pressure boundary. The list has the same length on all ranks. Collective."""
    mesh = sampler.mesh
    if not mesh.counts.pools:
        return []
    is_brinkman = mesh.primal.pool >= 0
    plain = _brinkman_forms(formulation, sampler, interfaces, cache)
    penalties = thin_cells.penalty_factors(
        mesh, sampler.elements, formulation.pressure_boundaries, interfaces.membranes.covers
    )
    is_thin = penalties > 0
    by_shape = [CellKind(is_brinkman & ~is_thin, plain)]
    if largest(mesh.comm, is_thin):
        stabilised = thin_cells.with_jump_penalty(plain, mesh, sampler.elements, penalties, cache)
        by_shape.append(CellKind(is_thin, stabilised))

    open_faces = interfaces.has_gradient_condition
    is_open = np.bincount(mesh.cell, open_faces, len(is_brinkman)) > 0
    kinds = []
    for cells, forms in by_shape:
        kinds.append(CellKind(cells & ~is_open, forms))
        if largest(mesh.comm, cells & is_open):
            extended = symmetric_stress.with_open_boundary(forms, sampler, open_faces, cache)
            kinds.append(CellKind(cells & is_open, extended))
    return kinds


def split_at_membranes(
    kinds: list[CellKind], mesh: SplitMesh, membranes: Membranes
) -> list[CellKind]:
    """The kinds, with the cells that hold a jump across a membrane as kinds of their own. The list
    has the same length on all ranks. Collective."""
    holds_jump = np.bincount(mesh.cell, membranes.holds_jump, len(mesh.primal.pool)) > 0
    split = []
    for cells, forms in kinds:
        split.append(CellKind(cells & ~holds_jump, forms))
        if largest(mesh.comm, cells & holds_jump):
            split.append(CellKind(cells & holds_jump, replace(forms, membranes=membranes)))
    return split


def _brinkman_forms(
    formulation: Formulation, sampler: Sampler, interfaces: Interfaces, cache: FormCache
) -> CellForms:
    """The forms of an ordinary Brinkman cell. Collective."""
    mesh = sampler.mesh
    layers = Layers(sampler, "drag")
    if formulation.has_symmetric_stress:
        matrix, action = flow.symmetric_brinkman, flow.symmetric_brinkman_action
        rotation_scales = symmetric_stress.rotation_scales(sampler)
    else:
        matrix, action = flow.brinkman, flow.brinkman_action
        rotation_scales = None

    def coefficients(subcells: Ints) -> dict[str, Floats]:
        values = {
            "viscosity": sampler.material("viscosity", subcells),
            "drag": layers.without(sampler.material("drag", subcells), subcells),
            "normal_from_cell": 1.0 * interfaces.has_own_normal_trace[subcells],
            "friction": interfaces.friction[subcells],
        }
        if rotation_scales is not None:
            values["scales"] = rotation_scales[mesh.cell[subcells]]
        return values

    inertia_forms = None
    if formulation.has_inertia:
        inertia_forms = InertiaForms(
            residual=cache.compiled(inertia.inertia),
            dual_residual=cache.compiled(inertia.dual_upwind),
            jacobian=cache.compiled(inertia.inertia_jacobian),
            dual_jacobian=cache.compiled(inertia.dual_upwind_jacobian),
        )
    return CellForms(
        cache.kernels,
        is_brinkman=True,
        symmetric_part=BilinearTerm(cache.compiled(matrix), cache.compiled(action)),
        coefficients=coefficients,
        layers=layers,
        inertia=inertia_forms,
        has_rotation=formulation.has_symmetric_stress,
    )
