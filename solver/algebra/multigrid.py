"""Multigrid for a face system: a level of continuous linear functions, and PETSc's GAMG below it.

Aggregation does poorly on moments of faces, and well on the vertices of the primal mesh.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Floats
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.vertices import number_vertices
from brinkflow.solver.algebra.face_system import FaceSystem

#: The options of one cycle, but for the smoother on the faces. A second pass of a smoother
#: costs more than it gains.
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
    advects: bool = False,
) -> None:
    """Complete a preconditioner that has its matrix and the options of `CYCLE`. Collective.

    `weights`, of shape (faces, fields, modes, components), are what each unknown takes of the
    moments of each component of a function.
    """
    to_faces, components = _interpolation(mesh, elements, layout, weights), weights.shape[-1]
    matrix = preconditioner.getOperators()[1]
    plain = (
        matrix if matrix.getType() in ("seqaij", "mpiaij") else matrix.convert("aij", PETSc.Mat())
    )
    coarse = plain.ptap(to_faces)
    if plain is not matrix:
        plain.destroy()
    if advects:
        _add_upwinding(coarse, components)

    # A diagonal of ±1 hides the user's units. A value that no unknown feels gets a row of its own.
    scale, diagonal = coarse.getDiagonal(), coarse.getDiagonal()
    size = np.sqrt(abs(diagonal.array_r))
    scale.array_w[:] = 1 / np.where(size > 0, size, np.inf)
    to_faces.diagonalScale(None, scale)
    coarse.diagonalScale(scale, scale)
    diagonal.array_w[:] = np.where(diagonal.array_r < 0, -1, 1) * (1 + 1e-14)
    coarse.setDiagonal(diagonal)
    constants = [scale.duplicate() for _ in range(components)]
    for component, constant in enumerate(constants):
        constant.array_w[:] = size * (np.arange(len(size)) % components == component)
        constant.normalize()
    felt = [constant for constant in constants if constant.norm() > 0]
    coarse.setNearNullSpace(PETSc.NullSpace().create(vectors=felt, comm=mesh.comm))
    preconditioner.setMGInterpolation(1, to_faces)
    preconditioner.getMGCoarseSolve().setOperators(coarse)


def _add_upwinding(matrix: Any, components: int) -> None:
    """Continuous functions lose the faces' upwinding, and a smoother would diverge on them. So
    each pair of vertices gets the diffusion that it lacks beside its advection (after Kuzmin)."""
    mirrored = matrix.transpose(PETSc.Mat())
    (starts, columns, ours), theirs = matrix.getValuesCSR(), mirrored.getValuesCSR()[2]
    mirrored.destroy()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    apart = columns - rows - matrix.getOwnershipRange()[0]
    lacking = (abs(ours - theirs) + np.minimum(ours + theirs, 0)).clip(0) / 2
    lacking[(apart == 0) | (apart % components != 0)] = 0
    lacking[apart == 0] = -np.bincount(rows, lacking, len(starts) - 1)
    matrix.setValuesCSR(starts, columns, ours - lacking)
    matrix.assemble()


def _interpolation(mesh: SplitMesh, elements: Elements, layout: FaceSystem, weights: Floats) -> Any:
    faces, modes, components = layout.faces, elements.modes, weights.shape[-1]
    corners = np.empty((faces.count, mesh.dim), np.int64)
    corners[faces.of_subcell] = mesh.vertices[:, 1:]
    face, field = np.nonzero(layout.blocks[: faces.owned] >= 0)
    vertices = number_vertices(mesh.comm, corners[face], mesh.shared_vertices)
    hats = elements.from_corners[1:, :modes].T
    entries = weights[face, field][:, :, None] * hats[:, :, None]
    columns = components * vertices.numbers[vertices.local][:, None, :, None] + np.arange(
        components
    )
    width, rows = mesh.dim * components, len(face) * modes
    sizes = (rows, PETSc.DECIDE), (vertices.owned * components, PETSc.DECIDE)
    matrix = PETSc.Mat().createAIJ(sizes, (modes, components), (width, width), comm=mesh.comm)
    matrix.setValuesCSR(
        width * np.arange(rows + 1, dtype=PETSc.IntType),
        np.broadcast_to(columns, entries.shape).astype(PETSc.IntType).ravel(),
        entries.ravel(),
    )
    matrix.assemble()
    return matrix
