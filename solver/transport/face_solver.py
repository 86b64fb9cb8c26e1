"""Solving the transport's face system, many times over with one matrix."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Floats
from brinkflow.solver.algebra import multigrid
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.algebra.options import TRANSPORT, check_converged, petsc_options, prefixed
from brinkflow.solver.transport.methods import methods
from brinkflow.solver.transport.space import SoluteSpace
from brinkflow.solver.transport.sweeps import Extrapolation, Sweeps

_MOST_SWEEPS = 40
#: Below this share of the largest value, a residual that no longer falls is taken for rounding.
_ROUNDING = 1e-13


@dataclass
class Effort:
    """Matrices built; and sweeps made with them, iterations of GMRES included."""

    setups: int = 0
    sweeps: int = 0


class FaceSolver:
    """Takes one of `methods` after another, as each fails or has lost too much time. Collective.

    The layout has a field for each of the solutes that are solved together.

    Attributes:
        level: The number of the method in use. An easier matrix's is a good one to start from.
    """

    def __init__(
        self,
        space: SoluteSpace,
        layout: FaceSystem,
        matrix: Any,
        given: Mapping[str, str],
        effort: Effort,
        level: int = 0,
    ) -> None:
        self._space, self._layout, self.matrix = space, layout, matrix
        self._given, self._effort = prefixed(given, TRANSPORT), effort
        self._fields = layout.blocks.shape[1]
        self._sweeps = Sweeps(space.mesh.comm, matrix, self._fields, space.modes)
        self._methods = methods(space.mesh, self._fields * space.modes, self._given)
        self._solver: Any = PETSc.KSP()
        effort.setups += 1
        self.take_method(level)

    def solve(
        self,
        values: Floats,
        guess: Floats,
        tolerance: float,
        history: Extrapolation | None,
        least: Sequence[float],
    ) -> None:
        """Replace the owned entries of a right-hand side by the solution.

        `guess` and `history` are as for `Sweeps.begin`. `tolerance` and `least` apply to what
        `Sweeps.add` returns.
        """
        sweeps, left = self._sweeps, math.inf
        while self.level < len(self._methods) - 1:
            if left == math.inf:
                sweeps.begin(values, guess, history)
            if not (left := self._sweep(tolerance, least)):
                values[:] = sweeps.solution
                return
            self.take_method(self.level + 1)
            if history and left == math.inf:
                history.restart()
        if history:
            history.restart()
        sweeps.residual.array_w[:] = values
        self._solver.solve(sweeps.residual, sweeps.change)
        if self._method.options:
            check_converged(self._solver, "transport", "Check the materials and [solver].")
        values[:] = sweeps.change.array_r

    def destroy(self) -> None:
        for item in self._solver, self._sweeps, self.matrix:
            item.destroy()

    def take_method(self, level: int) -> None:
        self._solver.destroy()
        self.level, self._method, self._lost, space = level, self._methods[level], 0, self._space
        if (options := self._method.options) is None:
            self._solver = self._complete_factors()
            return
        self._solver = solver = PETSc.KSP().create(space.mesh.comm)
        with petsc_options(TRANSPORT, {"ksp_type": "preonly", **options}, self._given):
            solver.setOptionsPrefix(TRANSPORT)
            solver.setOperators(self.matrix)
            solver.setFromOptions()
            factors = solver.getPC()
            if options.get("pc_type") == "mg":
                shape = space.faces.count, self._fields, space.modes, self._fields
                ones = np.broadcast_to(np.eye(self._fields)[:, None], shape)
                multigrid.add_vertex_level(
                    solver.getPC(), space.mesh, space.elements, self._layout, ones, advects=True
                )
                factors = factors.getMGSmoother(1).getPC()
            if overlap := self._method.overlap:
                unknowns = self._fields * space.modes
                space.downwind.set_subdomain(factors, self.matrix, unknowns, overlap)
            solver.setUp()
            solver.setUpOnBlocks()
        self._preconditioner = None if self._method.is_krylov else solver.getPC()

    def _complete_factors(self) -> Any:
        """A KSP would seek the ordering again for each matrix, which costs as much as the rest."""
        orderings, factors = self._space.orderings, self.matrix.copy()
        if self._fields not in orderings:
            kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
            orderings[self._fields] = factors.getOrdering(kind)
        with petsc_options(TRANSPORT, {}, {}):
            factors.factorLU(*orderings[self._fields], {"fill": 8.0})
        return factors

    def _sweep(self, tolerance: float, least: Sequence[float]) -> float:
        """Richardson's iteration. Returns zero if it reaches the tolerance; else what is left,
        which is infinite if the next method had better start afresh."""
        sweeps, method, before, lacking = self._sweeps, self._method, math.inf, 1e-3
        for count in range(1, _MOST_SWEEPS + 1):
            if self._preconditioner:
                self._preconditioner.apply(sweeps.residual, sweeps.change)
                self._effort.sweeps += 1
            elif not self._iterate(lacking):
                return math.inf
            left = sweeps.add(least)
            if left <= tolerance or before / 2 < left <= _ROUNDING:
                return 0.0
            if left == math.inf or (count > 3 and left > before):
                return math.inf
            self._lost += count >= method.enough
            if self._lost > method.patience:
                break
            before, lacking = left, tolerance / left
        return left if left < 1e-2 else math.inf

    def _iterate(self, lacking: float) -> bool:
        """Find the change by GMRES, which need only make up what is lacking."""
        self._solver.setTolerances(rtol=np.clip(lacking / 3, 1e-5, 0.1))
        self._solver.solve(self._sweeps.residual, self._sweeps.change)
        self._effort.sweeps += self._solver.getIterationNumber()
        return self._solver.getConvergedReason() > 0
