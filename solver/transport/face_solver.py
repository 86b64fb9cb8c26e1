"""Solving the transport's face system, many times over with one matrix."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.errors import SolveError
from brinkflow.meshes.parallel import Comm
from brinkflow.solver.common.options import TRANSPORT, check_converged, petsc_options, prefixed

_MOST_SWEEPS = 40
#: What making complete factors costs, in sweeps; and a solve with PETSc's own, and with MUMPS's.
_FACTORS_SETUP, _SERIAL_SOLVE, _PARALLEL_SOLVE = 200, 4, 15
#: Below this share of the largest value, a residual that no longer falls is taken for rounding.
_ROUNDING = 1e-13
_HISTORY = 5


class Extrapolation:
    """A first guess, from the polynomial through the solutions of the last equal steps.

    Each comes with its product with the matrix, so that the guess's residual needs none.
    """

    def __init__(self, size: int) -> None:
        self._history, self._count = np.zeros((_HISTORY, 2, size)), 0

    def restart(self) -> None:
        self._count = 0

    def guess(self) -> Floats | None:
        """The guess and its product, if two solutions are known; shape (2, size)."""
        known = min(self._count, _HISTORY)
        if known < 2:
            return None
        weights = np.zeros(_HISTORY)
        for age in range(1, known + 1):
            weights[(self._count - age) % _HISTORY] = (-1) ** (age + 1) * math.comb(known, age)
        return (weights @ self._history.reshape(_HISTORY, -1)).reshape(self._history.shape[1:])

    def record(self, solution: Floats, product: Floats) -> None:
        slot = self._history[self._count % _HISTORY]
        slot[0], slot[1] = solution, product
        self._count += 1


class FaceSolver:
    """Sweeps with ILU(0), until they have lost as much time as complete factors cost; then those.

    A user's "transport_" options configure a KSP that takes the place of both. Collective.

    Attributes:
        sweeps: How many there have been.
    """

    def __init__(self, comm: Comm, matrix: Any, given: Mapping[str, str]) -> None:
        self._comm, self._matrix, self._given = comm, matrix, prefixed(given, TRANSPORT)
        self._residual, self._change = matrix.createVecs()
        self._right, self._solution = matrix.createVecs()
        self._product, self._weights = matrix.createVecLeft(), matrix.getDiagonal()
        self._weights.reciprocal()
        self._lost = self.sweeps = 0
        self._sweeping = not self._given
        incomplete = (
            {"pc_type": "ilu"} if comm.size == 1 else {"pc_type": "asm", "sub_pc_type": "ilu"}
        )
        self._solver = self._set_up(incomplete if self._sweeping else self._complete())

    def solve(
        self, values: Floats, guess: Floats, tolerance: float, history: Extrapolation | None
    ) -> None:
        """Replace the owned entries of a right-hand side by the solution.

        `guess` serves until `history` has a better one.
        """
        self._right.array_w[:] = values
        if self._sweeping:
            if history and (known := history.guess()) is not None:
                self._solution.array_w[:], self._product.array_w[:] = known
            else:
                self._solution.array_w[:] = guess
                self._matrix.mult(self._solution, self._product)
            reached = self._sweep(tolerance)
            if reached and history:
                history.record(self._solution.array_r, self._product.array_r)
            if not reached or self._lost > _FACTORS_SETUP:
                self._factor()
        if not self._sweeping:
            self._solver.solve(self._right, self._solution)
            check_converged(self._solver, "transport", "Check the materials and [solver].")
        values[:] = self._solution.array_r

    def destroy(self) -> None:
        vectors = (self._residual, self._change, self._right, self._solution, self._product)
        for item in (self._solver, self._matrix, self._weights, *vectors):
            item.destroy()

    def _complete(self) -> dict[str, Any]:
        if self._given.get(TRANSPORT + "pc_type", "lu") != "lu":
            return {"ksp_type": "gmres", "ksp_rtol": 1e-13}
        if self._comm.size == 1:
            return {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}

    def _set_up(self, defaults: Mapping[str, Any]) -> Any:
        solver = PETSc.KSP().create(self._comm)
        with petsc_options(TRANSPORT, {"ksp_type": "preonly", **defaults}, self._given):
            solver.setOptionsPrefix(TRANSPORT)
            solver.setOperators(self._matrix)
            solver.setFromOptions()
            solver.setUp()
            solver.setUpOnBlocks()
        self._preconditioner = solver.getPC()
        return solver

    def _factor(self) -> None:
        self._solver.destroy()
        self._solver, self._sweeping = self._set_up(self._complete()), False

    def _sweep(self, tolerance: float) -> bool:
        """Richardson's iteration, until no residual over its diagonal entry is more than
        `tolerance` of the largest value. Returns false if it does not get there."""
        x, residual, change, before = self._solution, self._residual, self._change, math.inf
        residual.waxpy(-1.0, self._product, self._right)
        for count in range(1, _MOST_SWEEPS + 1):
            self._preconditioner.apply(residual, change)
            x.axpy(1.0, change)
            self.sweeps += 1
            self._matrix.mult(x, self._product)
            residual.waxpy(-1.0, self._product, self._right)
            change.pointwiseMult(residual, self._weights)
            left, size = change.norm(PETSc.NormType.INFINITY), x.norm(PETSc.NormType.INFINITY)
            stalled = left > before / 2 and left <= _ROUNDING * size
            if left <= tolerance * size or stalled:
                direct = _SERIAL_SOLVE if self._comm.size == 1 else _PARALLEL_SOLVE
                self._lost += max(0, count - direct)
                return True
            if not math.isfinite(left) or (count > 3 and left > before):
                return False
            before = left
        return False


def check_finite(value: float, time: float) -> None:
    if not math.isfinite(value):
        raise SolveError(
            f"the concentration is no longer finite at t = {time:g}. Check the size of the "
            "solute's data, and [solver]."
        )
