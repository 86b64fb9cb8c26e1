"""Auxiliary-space multigrid for the system on the faces.

Algebraic aggregation does poorly on the moments of faces, and well on vertices. So the first coarse
level is the continuous piecewise linear functions on the primal mesh's vertices, and PETSc's GAMG
makes the levels below that.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Floats
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.vertices import number_vertices
from brinkflow.solver.algebra.face_system import FaceSystem

#: PETSc's options for one V-cycle, except those of the smoother on the faces. A second pass of a
#: smoother costs more than it gains.
CYCLE = {
    "pc_type": "mg",
    "pc_mg_levels": 2,
    "pc_mg_galerkin": "none",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_coarse_pc_type": "gamg",
    "mg_coarse_pc_gamg_aggressive_coarsening": 0,
    "mg_coarse_pc_gamg_threshold": 0.0,
    "mg_coarse_mg_levels_ksp_type": "richardson",
    "mg_coarse_mg_levels_ksp_max_it": 1,
    "mg_coarse_mg_levels_pc_type": "sor",
}


def add_vertex_level(
    preconditioner: Any,
    mesh: SplitMesh,
    elements: Elements,
    layout: FaceSystem,
    weights: Floats,
    has_advection: bool = False,
) -> None:
    """Give a preconditioner its prolongation P and its coarse matrix Pᵀ A P. Collective.

    Args:
        preconditioner: A PETSc PC that has its matrix A and the options of `CYCLE`. It owns all
            that is made here, and frees that when it is destroyed.
        weights: The factor of each unknown on the face moment of each component of a coarse
            function; shape (faces, fields, modes, components).
    """
    components = weights.shape[-1]
    prolongation = _prolongation(mesh, elements, layout, weights)
    _, matrix = preconditioner.getOperators()
    if matrix.getType() in ("seqaij", "mpiaij"):
        coarse = matrix.ptap(prolongation)
    else:
        as_aij = matrix.convert("aij", PETSc.Mat())
        coarse = as_aij.ptap(prolongation)
        as_aij.destroy()
    if has_advection:
        _add_artificial_diffusion(coarse, components)
    constant = _scale_to_unit_diagonal(coarse, prolongation)
    _set_near_null_space(coarse, constant, components)
    preconditioner.setMGInterpolation(1, prolongation)
    preconditioner.getMGCoarseSolve().setOperators(coarse)


def _scale_to_unit_diagonal(coarse: Any, prolongation: Any) -> Floats:
    """Scale the coarse unknowns so that the diagonal is ±1, whatever the user's units.

    A coarse unknown that affects no face gets a row of the identity. Returns the function 1 in the
    scaled unknowns.
    """
    diagonal = coarse.getDiagonal()
    roots = np.sqrt(abs(diagonal.array_r))
    scale = diagonal.duplicate()
    scale.array_w[:] = 1 / np.where(roots > 0, roots, np.inf)
    prolongation.diagonalScale(None, scale)
    coarse.diagonalScale(scale, scale)
    diagonal.array_w[:] = np.where(diagonal.array_r < 0, -1, 1) * (1 + 1e-14)
    coarse.setDiagonal(diagonal)
    scale.destroy()
    diagonal.destroy()
    return roots


def _set_near_null_space(coarse: Any, constant: Floats, components: int) -> None:
    """Tell GAMG that a constant in any one component has little energy."""
    component = np.arange(len(constant)) % components
    vectors = [coarse.createVecLeft() for _ in range(components)]
    for index, vector in enumerate(vectors):
        vector.array_w[:] = constant * (component == index)
        vector.normalize()
    nonzero = [vector for vector in vectors if vector.norm() > 0]
    coarse.setNearNullSpace(PETSc.NullSpace().create(vectors=nonzero, comm=coarse.comm))
    for vector in vectors:
        vector.destroy()  # the null space holds its own references


def _add_artificial_diffusion(matrix: Any, components: int) -> None:
    """Add Kuzmin's discrete upwinding, within each component.

    Continuous functions lose the upwinding on the faces, and a smoother would diverge without it.
    So each pair of vertices gets the diffusion that it lacks beside its advection:

        d_ij = max(0, |a_ij - a_ji| + min(a_ij + a_ji, 0)) / 2
    """
    starts, columns, a_ij = matrix.getValuesCSR()
    transpose = matrix.transpose(PETSc.Mat())
    _, _, a_ji = transpose.getValuesCSR()  # the pattern is symmetric
    transpose.destroy()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    first_row, _ = matrix.getOwnershipRange()
    offset = columns - rows - first_row
    is_diagonal = offset == 0
    d = (abs(a_ij - a_ji) + np.minimum(a_ij + a_ji, 0)).clip(0) / 2
    d[is_diagonal | (offset % components != 0)] = 0
    d[is_diagonal] = -np.bincount(rows, d, len(starts) - 1)
    matrix.setValuesCSR(starts, columns, a_ij - d)
    matrix.assemble()


def _prolongation(mesh: SplitMesh, elements: Elements, layout: FaceSystem, weights: Floats) -> Any:
    """The matrix from values at the vertices to the weighted face moments of their interpolant."""
    faces, modes, components = layout.faces, elements.modes, weights.shape[-1]
    face_vertices = np.empty((faces.count, mesh.dim), np.int64)
    face_vertices[faces.of_subcell] = mesh.vertices[:, 1:]
    face, field = np.nonzero(layout.blocks[: faces.owned] >= 0)  # for each owned block
    vertices = number_vertices(mesh.comm, face_vertices[face], mesh.shared_vertices)
    hat_moments = elements.from_corners[1:, :modes].T  # shape (modes, vertices of a face)

    # These broadcast to shape (blocks, modes, vertices of a face, components).
    entries = weights[face, field][:, :, None] * hat_moments[:, :, None]
    first_columns = components * vertices.numbers[vertices.local]
    columns = first_columns[:, None, :, None] + np.arange(components)

    rows = len(face) * modes
    per_row = mesh.dim * components
    sizes = (rows, PETSc.DECIDE), (vertices.owned * components, PETSc.DECIDE)
    matrix = PETSc.Mat().createAIJ(sizes, (modes, components), (per_row, per_row), comm=mesh.comm)
    matrix.setValuesCSR(
        per_row * np.arange(rows + 1, dtype=PETSc.IntType),
        np.broadcast_to(columns, entries.shape).astype(PETSc.IntType).ravel(),
        entries.ravel(),
    )
    matrix.assemble()
    return matrix
