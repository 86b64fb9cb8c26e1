"""A two-level preconditioner for the system on the faces, which bears flat cells.

A sweep of `ColumnSmoother` comes before the coarse correction, and one in the other direction after
it. The coarse functions are continuous and piecewise linear on the vertices, as in `multigrid.py`.
Aggregation cannot bear flat cells either, so their matrix is factored: it has one unknown for 24 of
a mesh of prisms.

Some faces may be *kept*: all their unknowns join the coarse level as they are. They are then solved
for exactly, and may have any equations, such as those of open water.
"""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.vertices import number_vertices
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.column_smoother import CellMatrices, ColumnSmoother
from brinkflow.solver.algebra.face_system import FaceSystem


def coarse_options(is_symmetric: bool) -> dict[str, Any]:
    """PETSc's options for the coarse level, without the solver's own prefix."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {"mg_coarse_pc_type": "redundant"}
    return {
        "mg_coarse_pc_type": "cholesky" if is_symmetric else "lu",
        "mg_coarse_pc_factor_mat_solver_type": "mumps",
        "mg_coarse_mat_mumps_icntl_8": 0,  # no scaling, since the matrix is scaled already
        "mg_coarse_mat_mumps_icntl_14": 200,  # room for delayed pivots, in per cent
    }


class ColumnCycle:
    """The context of a PETSc Python preconditioner, and of a Python matrix. Collective.

    The matrix is S (Σ cells) S + rest, with a diagonal S and a sparse PETSc matrix. The cells act
    on each face's first `fields` fields, and those are all that a face has unless it is kept. A
    cell that has a kept face is left out of the sum, so it must be part of `rest`.

    Args:
        is_kept: For each face.

    Attributes:
        in_sum: For each cell, whether it has no kept face.
    """

    def __init__(
        self, mesh: SplitMesh, elements: Elements, layout: FaceSystem, fields: int, is_kept: Flags
    ) -> None:
        self._mesh = mesh
        self._faces = faces = layout.faces
        self._fields = fields
        self._size = fields * elements.modes
        self._smoother = ColumnSmoother(mesh, faces, self._size, ~is_kept)
        self._is_kept = is_kept
        self.in_sum = np.bincount(mesh.cell, is_kept[faces.of_subcell]) == 0
        self._subcells_in_sum = np.flatnonzero(self.in_sum[mesh.cell]).astype(np.int32)

        blocks = layout.blocks[: faces.owned]
        rows_of_face = (blocks >= 0).sum(axis=1) * elements.modes
        #: For each owned face, where the cells' unknowns are in this rank's part of a vector.
        self._places = (rows_of_face.cumsum() - rows_of_face)[:, None] + np.arange(self._size)
        self._is_kept_row = np.repeat(is_kept[: faces.owned], rows_of_face)

        # A rank's coarse unknowns are each field on each of its vertices, and then the kept ones.
        vertices = number_vertices(mesh.comm, mesh.vertices[:, 1:], mesh.shared_vertices)
        kept = np.array(mesh.comm.allgather(int(self._is_kept_row.sum())))
        first_columns = fields * vertices.numbers + (kept.cumsum() - kept)[vertices.owners]
        #: The first coarse unknown of each corner of each subcell's primal face.
        self._corners = first_columns.astype(PETSc.IntType)[vertices.local]
        self._vertex_unknowns = fields * vertices.owned
        self._coarse_size = self._vertex_unknowns + int(kept[mesh.comm.rank])
        self._hat_moments = elements.from_corners[1:, : elements.modes].T  # (modes, corners)
        self._petsc_objects = ExitStack()
        self._coarse_solver: Any = None

    def set_matrix(
        self, cells: Sequence[CellMatrices], scale: Floats, rest: Any, prefix: str
    ) -> None:
        """Prepare for a matrix, whose parts must then stay as they are.

        Args:
            cells: Also those that have both kept faces and others.
            scale: S; shape (faces, fields * modes). An unknown for which it is zero is given: it
                has only a diagonal entry, in `rest`.
            prefix: That under which PETSc has the `coarse_options`.
        """
        self.release()
        self._rest = rest
        self._scale = scale = scale * ~self._is_kept[:, None]
        self._inverse_scale = np.divide(1, scale, out=np.zeros_like(scale), where=scale != 0)
        self._smoother.set_matrix(cells, scale)
        self._petsc_objects.callback(self._smoother.forget_matrix)
        is_given = (scale == 0) & ~self._is_kept[:, None]
        self._given_rows = self._places[is_given[: self._faces.owned]]
        self._residual = self._own(rest.getDiagonal())
        self._given_diagonal = self._residual.array_r[self._given_rows]
        self._factor_coarse_level(cells, prefix)

    def _factor_coarse_level(self, cells: Sequence[CellMatrices], prefix: str) -> None:
        self._prolongation = self._own(self._new_prolongation())
        is_new = self._coarse_solver is None
        if is_new:
            size = (self._coarse_size, PETSc.DECIDE)
            self._coarse = PETSc.Mat().createAIJ((size, size), comm=self._mesh.comm)
            self._coarse.setUp()
            self._coarse_solver = PETSc.KSP().create(self._mesh.comm)
        self._fill_coarse_matrix(cells, is_new)
        self._coarse_right, self._coarse_solution = map(self._own, self._coarse.createVecs())
        solver = self._coarse_solver
        if is_new:
            solver.setOptionsPrefix(prefix + "mg_coarse_")
            solver.setType("preonly")
            solver.setOperators(self._coarse)
            solver.setFromOptions()
        self._coarse.setOption(PETSc.Mat.Option.SYMMETRIC, solver.getPC().getType() == "cholesky")
        solver.getPC().setUp()

    def release(self) -> None:
        """Free what belongs to the latest matrix. The coarse level keeps its storage, its options
        and its symbolic factorisation for the next."""
        self._petsc_objects.close()

    def close(self) -> None:
        """Destroy all PETSc objects. The cycle may be used again."""
        self.release()
        if self._coarse_solver is not None:
            self._coarse_solver.destroy()
            self._coarse.destroy()
            self._coarse_solver = None

    def _own(self, petsc_object: Any) -> Any:
        self._petsc_objects.callback(petsc_object.destroy)
        return petsc_object

    @np.errstate(all="ignore")  # the Krylov method reports what is not finite
    def mult(self, _: Any, x: Any, result: Any) -> None:
        self._rest.mult(x, result)
        product = self._smoother.product(self._on_faces(x, self._scale), self._subcells_in_sum)
        self._add_to(result, product, self._scale)

    @np.errstate(all="ignore")
    def apply(self, _: Any, right: Any, x: Any) -> None:
        x.zeroEntries()
        x.array[self._given_rows] = right.array_r[self._given_rows] / self._given_diagonal
        self._smooth(right, x, backward=False)
        self._prolongation.multTranspose(self._residual_of(right, x), self._coarse_right)
        self._coarse_solver.solve(self._coarse_right, self._coarse_solution)
        self._prolongation.multAdd(self._coarse_solution, x, x)
        self._smooth(self._residual_of(right, x), x, backward=True)

    def _residual_of(self, right: Any, x: Any) -> Any:
        self.mult(None, x, self._residual)
        self._residual.aypx(-1.0, right)
        return self._residual

    def _smooth(self, residual: Any, x: Any, backward: bool) -> None:
        correction = self._smoother.sweep(self._on_faces(residual, self._inverse_scale), backward)
        self._add_to(x, correction, self._inverse_scale)

    def _on_faces(self, vector: Any, factors: Floats) -> Floats:
        values = np.empty(factors.shape)
        vector.array_r.take(self._places, out=values[: self._faces.owned], mode="clip")
        self._faces.update_ghosts(values)
        values *= factors
        return values

    def _add_to(self, vector: Any, on_faces: Floats, factors: Floats) -> None:
        on_faces *= factors
        np.add.at(vector.array, self._places.ravel(), on_faces[: self._faces.owned].ravel())

    def _new_prolongation(self) -> Any:
        """The matrix from the coarse unknowns to the scaled ones on the faces."""
        mesh, faces, fields = self._mesh, self._faces, self._fields
        corners = np.empty((faces.count, mesh.dim), PETSc.IntType)
        corners[faces.of_subcell] = self._corners
        owned = np.flatnonzero(~self._is_kept[: faces.owned])
        rows = len(self._is_kept_row)
        sizes = (rows, PETSc.DECIDE), (self._coarse_size, PETSc.DECIDE)
        matrix = PETSc.Mat().createAIJ(sizes, nnz=(mesh.dim, mesh.dim), comm=mesh.comm)

        # A kept row has one entry. PETSc ignores the column -1.
        columns = np.full((rows, mesh.dim), -1, PETSc.IntType)
        entries = np.ones((rows, mesh.dim))
        first, end = matrix.getOwnershipRangeColumn()
        columns[self._is_kept_row, 0] = np.arange(first + self._vertex_unknowns, end)
        field = np.arange(self._size) * fields // self._size
        columns[self._places[owned]] = corners[owned, None] + field[:, None]
        hat_moments = np.tile(self._hat_moments, (fields, 1))
        entries[self._places[owned]] = self._inverse_scale[owned, :, None] * hat_moments
        starts = mesh.dim * np.arange(rows + 1, dtype=PETSc.IntType)
        matrix.setValuesCSR(starts, columns.ravel(), entries.ravel())
        matrix.assemble()
        return matrix

    def _fill_coarse_matrix(self, cells: Sequence[CellMatrices], is_new: bool) -> None:
        """Pᵀ A P. The coarse unknowns are scaled to give it a diagonal of ±1, and P with them."""
        matrix, patterns = self._coarse, PETSc.Mat.Structure
        if not is_new:
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            matrix.zeroEntries()
        add = PETSc.InsertMode.ADD_VALUES
        own = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)[:, None]
        matrix.setValuesRCV(own, own, np.zeros(own.shape), add)
        for subcells, values in cells:
            for batch in batches(len(subcells), 2 * values[0].size):
                unknowns, prolongations = self._prolongations_in_cells(subcells[batch])
                blocks = prolongations.transpose(0, 2, 1) @ (values[batch] @ prolongations)
                matrix.setValuesRCV(unknowns, unknowns, blocks.reshape(len(blocks), -1), add)
        matrix.assemble()
        of_rest = self._rest.ptap(self._prolongation)
        matrix.axpy(1.0, of_rest, patterns.DIFFERENT if is_new else patterns.SUBSET)
        of_rest.destroy()

        # A coarse unknown that affects no face gets a row of the identity.
        factors = matrix.getDiagonal()
        roots = np.sqrt(abs(factors.array_r))
        factors.array_w[:] = 1 / np.where(roots > 0, roots, np.inf)
        self._prolongation.diagonalScale(None, factors)
        matrix.diagonalScale(factors, factors)
        factors.array_w[:] = roots == 0
        matrix.setDiagonal(factors, add)
        factors.destroy()

    def _prolongations_in_cells(self, subcells: Ints) -> tuple[Ints, Floats]:
        """The coarse unknowns of some cells, shape (cells, n), and the matrices from those to the
        cells' unscaled unknowns, shape (cells, sides * size, n). The latter are zero for a cell
        that is not in the sum."""
        count, fields = len(subcells), self._fields
        corners = self._corners[subcells]  # (cells, sides, corners of a face)
        rising = np.sort(corners.reshape(count, -1), axis=1)
        vertices = rising[np.diff(rising, prepend=-1) > 0].reshape(count, -1)
        of_field = self._hat_moments @ (corners[..., None] == vertices[:, None, None])
        matrices = np.einsum("nsmv,fg->nsfmvg", of_field, np.eye(fields))
        is_free = self._scale[self._faces.of_subcell[subcells]] != 0
        is_free &= self.in_sum[self._mesh.cell[subcells], None]
        unknowns = vertices[..., None] + np.arange(fields, dtype=PETSc.IntType)
        unknowns = unknowns.reshape(count, -1)
        matrices = matrices.reshape(count, -1, unknowns.shape[1])
        return unknowns, matrices * is_free.reshape(count, -1, 1)
