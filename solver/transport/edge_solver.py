"""Solving the transport's edge system, many times over with one matrix."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.casefile.errors import SolveError
from brinkflow.casefile.expression import Floats
from brinkflow.meshes.parallel import Comm
from brinkflow.solver.common.options import TRANSPORT, check_converged, petsc_options, prefixed

_MOST_SWEEPS = 40
#: What making complete factors costs, in sweeps; and a solve with PETSc's own, and with MUMPS's.
_FACTORS_SETUP, _SERIAL_SOLVE, _PARALLEL_SOLVE = 200, 4, 15
_HISTORY = 5


class EdgeSolver:
    """Sweeps with ILU(0), until they have lost as much time as complete factors cost; then those.

    A user's "transport_" options configure a KSP that takes the place of both. Collective.

    Attributes:
        sweeps: How many there have been.
    """

    def __init__(self, comm: Comm, matrix: Any, given: Mapping[str, str]) -> None:
        self._comm, self._matrix, self._given = comm, matrix, prefixed(given, TRANSPORT)
        self._residual, self._change = matrix.createVecs()
        self._right, self._solution = matrix.createVecs()
        self._contraction, self._lost, self.sweeps = 1.0, 0, 0
        self._sweeping = not self._given
        incomplete = (
            {"pc_type": "ilu"} if comm.size == 1 else {"pc_type": "asm", "sub_pc_type": "ilu"}
        )
        self._solver = self._set_up(incomplete if self._sweeping else self._complete())

    def solve(self, values: Floats, guess: Floats, tolerance: float) -> None:
        """Replace the owned entries of a right-hand side by the solution."""
        self._right.array_w[:] = values
        self._solution.array_w[:] = guess
        if not (self._sweeping and self._sweep(tolerance)):
            if self._sweeping:
                self._factor()
            self._solver.solve(self._right, self._solution)
            check_converged(self._solver, "transport", "Check the materials and [solver].")
        elif self._lost > _FACTORS_SETUP:
            self._factor()
        values[:] = self._solution.array_r

    def destroy(self) -> None:
        vectors = (self._residual, self._change, self._right, self._solution)
        for item in (self._solver, self._matrix, *vectors):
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
        """Richardson's iteration. It stops once the contraction seen says that the next change
        would be too small to count, which spares the sweep that would only confirm it."""
        x, before = self._solution, math.inf
        for count in range(1, _MOST_SWEEPS + 1):
            self._matrix.mult(x, self._residual)
            self._residual.aypx(-1.0, self._right)
            self._preconditioner.apply(self._residual, self._change)
            x.axpy(1.0, self._change)
            self.sweeps += 1
            change = self._change.norm(PETSc.NormType.INFINITY)
            if count == 1:
                enough = tolerance * x.norm(PETSc.NormType.INFINITY)
                self._contraction = min(1.0, 1.02 * self._contraction)  # so that it is seen anew
            else:
                self._contraction = change / before
            if not math.isfinite(change) or (count > 3 and change > max(before, enough)):
                return False
            if change * min(1.0, 2 * self._contraction) <= enough:
                self._lost += max(
                    0, count - (_SERIAL_SOLVE if self._comm.size == 1 else _PARALLEL_SOLVE)
                )
                return True
            before = change
        return False


class Extrapolation:
    """A first guess, from the polynomial through the solutions of the last equal steps."""

    def __init__(self, size: int) -> None:
        self._history, self._count = np.zeros((_HISTORY, size)), 0

    def restart(self) -> None:
        self._count = 0

    def guess(self, fallback: Floats) -> Floats:
        known = min(self._count, _HISTORY)
        if known < 2:
            return fallback
        weights = np.zeros(_HISTORY)
        for age in range(1, known + 1):
            weights[(self._count - age) % _HISTORY] = (-1) ** (age + 1) * math.comb(known, age)
        return weights @ self._history

    def record(self, solution: Floats) -> None:
        self._history[self._count % _HISTORY] = solution
        self._count += 1


def check_finite(value: float, time: float) -> None:
    if not math.isfinite(value):
        raise SolveError(
            f"the concentration is no longer finite at t = {time:g}. Check the size of the "
            "solute's data, and [solver]."
        )
