"""Solving the transport's face system, many times over with one matrix."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.errors import SolveError
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.common import multigrid
from brinkflow.solver.common.face_system import FaceSystem
from brinkflow.solver.common.factors import factor_bytes
from brinkflow.solver.common.options import TRANSPORT, check_converged, petsc_options, prefixed
from brinkflow.solver.transport.space import SoluteSpace

_MOST_SWEEPS = 40
#: What making complete factors costs, in sweeps; and a solve with PETSc's own, and with MUMPS's.
_FACTORS_SETUP, _SERIAL_SOLVE, _PARALLEL_SOLVE = 200, 4, 15
#: The sweeps that a solve by GMRES is worth.
_GMRES_SOLVE = 20
_GMRES = {"ksp_type": "gmres", "ksp_atol": 0.0}
#: In bytes, as `factor_bytes` counts them.
_CHEAP_FACTORS = 2**23
#: Below this share of the largest value, a residual that no longer falls is taken for rounding.
_ROUNDING = 1e-13
_HISTORY = 5


@dataclass
class Effort:
    """Matrices built; and sweeps made with them, iterations of GMRES included."""

    setups: int = 0
    sweeps: int = 0


class Extrapolation:
    """A first guess, from the polynomial through the solutions of the last equal steps.

    Each comes with its product with the matrix, so that the guess's residual needs none.
    """

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._history, self._count = np.empty(0), 0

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
        if not self._count:
            self._history = np.zeros((_HISTORY, 2, len(solution)))
        slot = self._history[self._count % _HISTORY]
        slot[0], slot[1] = solution, product
        self._count += 1


class FaceSolver:
    """Sweeps with ILU(0), until they fail or have lost too much time; then a stronger method.

    That is complete factors where they are cheap. Elsewhere it is GMRES, as the sweeps' own
    preconditioner: with ILU(0), then with multigrid, for strong diffusion, then with more patience.
    A user's "transport_" options configure a KSP that takes the place of all. Collective.

    The layout has a field for each of the solutes that are solved together.
    """

    def __init__(
        self,
        space: SoluteSpace,
        layout: FaceSystem,
        matrix: Any,
        given: Mapping[str, str],
        effort: Effort,
    ) -> None:
        self._space, self._layout, self._comm = space, layout, space.mesh.comm
        self._matrix, self._given = matrix, prefixed(given, TRANSPORT)
        self._residual, self._change = matrix.createVecs()
        self._right, self._solution = matrix.createVecs()
        self._product, self._weights = matrix.createVecLeft(), matrix.getDiagonal()
        self._weights.reciprocal()
        self._lost, self._effort, self._fields = 0, effort, layout.blocks.shape[1]
        effort.setups += 1
        alone = self._comm.size == 1
        incomplete = {"pc_type": "ilu"} if alone else {"pc_type": "asm", "sub_pc_type": "ilu"}
        smoother = {f"mg_levels_{name}": value for name, value in incomplete.items()}
        iterative: list[Mapping[str, Any]] = [
            _GMRES | incomplete | {"ksp_max_it": 30},
            _GMRES | multigrid.CYCLE | smoother | {"mg_levels_ksp_max_it": 1, "ksp_max_it": 120},
            _GMRES | incomplete | {"ksp_max_it": 3000},
        ]
        self._enough = _SERIAL_SOLVE if alone else _PARALLEL_SOLVE
        if factor_bytes(space.mesh, self._fields * space.modes) <= _CHEAP_FACTORS:
            iterative = []
        else:
            self._enough = _GMRES_SOLVE
        self._methods = [*([] if self._given else [incomplete, *iterative]), self._complete()]
        self._solver = PETSc.KSP()
        self._take_next_method()

    def solve(
        self,
        values: Floats,
        guess: Floats,
        tolerance: float,
        history: Extrapolation | None,
        least: Sequence[float],
    ) -> None:
        """Replace the owned entries of a right-hand side by the solution.

        `guess` serves until `history` has a better one. `tolerance` is relative to each field's
        largest value, or to its entry in `least` if that is more.
        """
        self._right.array_w[:] = values
        while self._methods:
            if history and (known := history.guess()) is not None:
                self._solution.array_w[:], self._product.array_w[:] = known
            else:
                self._solution.array_w[:] = guess
                self._matrix.mult(self._solution, self._product)
            reached = self._sweep(tolerance, least)
            if reached and history:
                history.record(self._solution.array_r, self._product.array_r)
            if not reached or self._lost > _FACTORS_SETUP:
                self._take_next_method()
            if reached:
                break
        if not self._methods:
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
        if self._comm.size == 1 and self._space.mesh.dim == 2:
            return {"pc_type": "lu", "pc_factor_mat_ordering_type": "nd"}
        return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}

    def _take_next_method(self) -> None:
        """The last one solves by itself; the others serve the sweeps."""
        self._solver.destroy()
        defaults, self._lost, space = self._methods.pop(0), 0, self._space
        self._solver = solver = PETSc.KSP().create(self._comm)
        with petsc_options(TRANSPORT, {"ksp_type": "preonly", **defaults}, self._given):
            solver.setOptionsPrefix(TRANSPORT)
            solver.setOperators(self._matrix)
            solver.setFromOptions()
            if defaults.get("pc_type") == "mg":
                shape = space.faces.count, self._fields, space.modes, self._fields
                ones = np.broadcast_to(np.eye(self._fields)[:, None], shape)
                multigrid.add_vertex_level(
                    solver.getPC(), space.mesh, space.elements, self._layout, ones
                )
            solver.setUp()
            solver.setUpOnBlocks()
        self._preconditioner = None if "ksp_type" in defaults else solver.getPC()

    def _sweep(self, tolerance: float, least: Sequence[float]) -> bool:
        """Richardson's iteration, until no residual over its diagonal entry is more than
        `tolerance` of the largest value. Returns false if it does not get there."""
        x, residual, change, before = self._solution, self._residual, self._change, math.inf
        residual.waxpy(-1.0, self._product, self._right)
        lacking = 1e-3
        for count in range(1, _MOST_SWEEPS + 1):
            if self._preconditioner:
                self._preconditioner.apply(residual, change)
                self._effort.sweeps += 1
            elif not self._iterate(lacking):
                return False
            x.axpy(1.0, change)
            self._matrix.mult(x, self._product)
            residual.waxpy(-1.0, self._product, self._right)
            change.pointwiseMult(residual, self._weights)
            left, size = self._sizes(least)
            stalled = left > before / 2 and left <= _ROUNDING * size
            if left <= tolerance * size or stalled:
                self._lost += max(0, count - self._enough)
                return True
            if not math.isfinite(left) or (count > 3 and left > before):
                return False
            before, lacking = left, tolerance * size / left
        return False

    def _sizes(self, least: Sequence[float]) -> tuple[float, float]:
        """Those of the weighted residual and of the solution, in the field that is worst off."""
        vectors = self._change, self._solution
        if self._fields == 1:
            left, size = (vector.norm(PETSc.NormType.INFINITY) for vector in vectors)
            return left, max(size, least[0])
        modes = self._space.modes
        columns = (abs(v.array_r).reshape(-1, self._fields * modes).T.copy() for v in vectors)
        local = [each.reshape(self._fields, -1).max(axis=1, initial=0) for each in columns]
        left, size = reduce(self._comm, np.nan_to_num(local, nan=np.inf), MPI.MAX)
        with np.errstate(all="ignore"):
            return float((left / np.maximum(size, least).clip(1e-300)).max()), 1.0

    def _iterate(self, lacking: float) -> bool:
        """Find the change by GMRES, which need only make up what is lacking."""
        self._solver.setTolerances(rtol=np.clip(lacking / 3, 1e-5, 0.1))
        self._solver.solve(self._residual, self._change)
        self._effort.sweeps += self._solver.getIterationNumber()
        return self._solver.getConvergedReason() > 0


def check_finite(value: float, time: float) -> None:
    if not math.isfinite(value):
        raise SolveError(
            f"the concentration is no longer finite at t = {time:g}. Check the size of the "
            "solute's data, and [solver]."
        )
