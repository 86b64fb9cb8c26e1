"""FGMRES with PETSc's Schur complement fieldsplit, for a matrix of stresses, vectors and scalars.

        [ M   B   0 ]    stresses: L
    A = [ B'  R   C ]    vectors:  u_B and u_D, or z
        [ 0   C'  E ]    scalars:  p_B and p_D, or c

The stresses and vectors are the first field, which is factored. The inverse of the Schur complement
is approximated as by Cahouet and Chabard, by a sum for the limits in which drag and viscosity rule:

    (E - C' (r + δ v)^-1 C)^-1 + (E - C_D' r^-1 C_D - diag(C_B' v^-1 C_B))^-1

r = diag R is the drag, and v = -diag(B' diag(M)^-1 B) the viscosity over h². C_B has the vectors
with v ≠ 0, and C_D the others. δ is about (h / the mesh's size)², so δ v is the drag that viscosity
puts on the smoothest flow. All of it is read from the matrix, so it follows a change of the forms.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import reduce

_OPTIONS = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-13,
    "ksp_atol": 0,
    "ksp_max_it": 500,
    "ksp_gmres_restart": 100,
    "ksp_gmres_cgs_refinement_type": "refine_always",
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_flux_ksp_type": "preonly",
    "fieldsplit_flux_pc_type": "lu",
    "fieldsplit_flux_pc_factor_mat_solver_type": "mumps",
    "fieldsplit_flux_mat_mumps_icntl_14": 100,
    "fieldsplit_scalar_ksp_type": "preonly",
    "fieldsplit_scalar_pc_type": "python",
    "schur_ksp_type": "preonly",
    "schur_pc_type": "lu",
    "schur_pc_factor_mat_solver_type": "mumps",
}
#: The true residual may be this share of the right-hand side, or 100 times the chosen `ksp_rtol`.
_LARGEST_RESIDUAL = 1e-6


class Field(IntEnum):
    """What a degree of freedom is to the solver."""

    FIXED = 0
    STRESS = 1
    VECTOR = 2
    SCALAR = 3


class SchurSolver:
    """The solver of one matrix. It scales the matrix in place, so that units do not weigh on the
    norm of the residual. Collective.

    Args:
        fields: The `Field` of each row that this rank owns.
    """

    def __init__(
        self, A: PETSc.Mat, fields: Ints, dim: int, prefix: str, options: Mapping[str, Any]
    ) -> None:
        self._A = A
        self._x, self._b = A.createVecs()
        self._residual = A.createVecLeft()
        self._is_stress = fields == Field.STRESS
        self._is_vector = fields == Field.VECTOR
        self._is_scalar = fields == Field.SCALAR
        self._scale = self._equilibrate()

        drag, viscous = self._vector_diagonals()
        viscous_count = float(reduce(A.comm.tompi4py(), np.count_nonzero(viscous)))
        least_drag = viscous * max(viscous_count, 1) ** (-2 / dim)
        limits = [self._schur_complement(_reciprocal(drag + least_drag))]
        if viscous_count:
            darcy = self._schur_complement(_reciprocal(drag) * (viscous == 0))
            stokes = self._product(self._is_scalar, self._is_vector, _reciprocal(viscous))
            limits.append(_plus_diagonal(darcy, -stokes.getDiagonal().array))

        self.ksp = PETSc.KSP().create(A.comm)
        self.ksp.setOperators(A)
        self.ksp.setOptionsPrefix(prefix)
        with _in_database(prefix, _OPTIONS | dict(options)):
            self.ksp.setFromOptions()
            if self.ksp.getPC().getType() == "fieldsplit":
                self._set_up_fields(limits, least_drag)
            self.ksp.setUp()

    def solve(self, b: Floats) -> Floats:
        """This rank's part of A^-1 b, for A as it was given."""
        self._b.array[:] = self._scale * b
        self.ksp.solve(self._b, self._x)
        self._check()
        return self._scale * self._x.array

    def _check(self) -> None:
        """GMRES's own estimate of the residual also falls for a system that has no solution."""
        self._A.mult(self._x, self._residual)
        self._residual.axpy(-1, self._b)
        residual, load = self._residual.norm(), self._b.norm()
        if not residual <= max(_LARGEST_RESIDUAL, 100 * self.ksp.rtol) * load:
            raise SolveError(
                f"the block solver left a residual of {residual:.1e}, of {load:.1e}, after "
                f"{self.ksp.getIterationNumber()} iterations. If no boundary gives the pressure, "
                "the flows must balance, and the conditions need pin_pressure. If only tight "
                "ground sets a pool's pressure, too few digits are left: use brinkflow.run."
            )

    def _set_up_fields(self, limits: list[PETSc.Mat], least_drag: Floats) -> None:
        # With free slip all round and no drag, the first field alone would be singular.
        shift = np.zeros(len(self._is_vector))
        shift[self._is_vector] = least_drag
        self.ksp.setOperators(self._A, _plus_diagonal(self._A, shift))

        pc = self.ksp.getPC()
        fluxes, scalars = self._rows(~self._is_scalar), self._rows(self._is_scalar)
        pc.setFieldSplitIS(("flux", fluxes), ("scalar", scalars))
        pc.setUp()
        flux_solver, scalar_solver = pc.getFieldSplitSubKSP()
        flux_solver.setUp()
        if scalar_solver.getPC().getType() == "python":
            inverse = _SumOfInverses(limits, self.ksp.getOptionsPrefix())
            scalar_solver.getPC().setPythonContext(inverse)

    def _equilibrate(self) -> Floats:
        """Scale rows and columns alike, so that M and each field's Schur complement have a
        diagonal of about 1. Returns the factors."""
        diagonal = self._A.getDiagonal().array.copy()
        drag, viscous = self._vector_diagonals()
        diagonal[self._is_vector] = drag + viscous
        schur = self._schur_complement(_reciprocal(drag + viscous))
        diagonal[self._is_scalar] = schur.getDiagonal().array
        scale = self._A.createVecLeft()
        scale.array[:] = 1 / np.sqrt(np.where(diagonal == 0, 1, abs(diagonal)))
        self._A.diagonalScale(scale, scale)
        return scale.array.copy()

    def _vector_diagonals(self) -> tuple[Floats, Floats]:
        """r and v, for this rank's vector unknowns."""
        diagonal = self._A.getDiagonal().array.copy()
        weights = _reciprocal(diagonal[self._is_stress])
        viscous = self._product(self._is_vector, self._is_stress, weights)
        return diagonal[self._is_vector], -viscous.getDiagonal().array

    def _schur_complement(self, weights: Floats) -> PETSc.Mat:
        """E - C' diag(weights) C."""
        schur = self._block(self._is_scalar, self._is_scalar)
        schur.axpy(-1, self._product(self._is_scalar, self._is_vector, weights))
        return schur

    def _product(self, outer: Flags, inner: Flags, weights: Floats) -> PETSc.Mat:
        """A[outer, inner] diag(weights) A[inner, outer]."""
        right = self._block(inner, outer)
        factors = right.createVecLeft()
        factors.array[:] = weights
        right.diagonalScale(factors)
        return self._block(outer, inner).matMult(right)

    def _block(self, rows: Flags, columns: Flags) -> PETSc.Mat:
        return self._A.createSubMatrix(self._rows(rows), self._rows(columns))

    def _rows(self, chosen: Flags) -> PETSc.IS:
        rows = self._A.getOwnershipRange()[0] + np.flatnonzero(chosen)
        return PETSc.IS().createGeneral(rows.astype(PETSc.IntType), self._A.comm)


class _SumOfInverses:
    """A Python preconditioner for PETSc: the sum of the solutions with several matrices."""

    def __init__(self, matrices: list[PETSc.Mat], prefix: str) -> None:
        self._term = matrices[0].createVecRight()
        self._solvers = []
        for matrix in matrices:
            solver = PETSc.KSP().create(matrix.comm)
            solver.setOperators(matrix)
            solver.setOptionsPrefix(f"{prefix}schur_")
            solver.setFromOptions()
            solver.setUp()
            self._solvers.append(solver)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.set(0)
        for solver in self._solvers:
            solver.solve(x, self._term)
            y.axpy(1, self._term)


@contextmanager
def _in_database(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Within the block, PETSc's options database holds these options."""
    database = PETSc.Options(prefix)
    for key, value in options.items():
        database[key] = value
    try:
        yield
    finally:
        for key in options:
            del database[key]


def _plus_diagonal(matrix: PETSc.Mat, diagonal: Floats) -> PETSc.Mat:
    """A new matrix, which has a place for every diagonal entry."""
    values = matrix.createVecLeft()
    values.array[:] = diagonal
    total = PETSc.Mat().createAIJ(matrix.getSizes(), nnz=(1, 0), comm=matrix.comm)
    total.setDiagonal(values)
    total.axpy(1, matrix)
    return total


def _reciprocal(values: Floats) -> Floats:
    """1 / values, and zero where they are zero."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values != 0)
