"""Solving the transport's condensed system on the faces, many times over with one matrix.

The solver is Richardson's iteration, x += P (b - A x), and one such step is a *sweep*. P is at
first ILU in downwind order, with which a short time step mostly needs one sweep. When that fails or
gets too slow, the next of `methods.py` takes over.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Floats
from brinkflow.solver.algebra import multigrid
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.algebra.options import TRANSPORT, check_converged, petsc_options, prefixed
from brinkflow.solver.transport.column_preconditioner import column_cycle
from brinkflow.solver.transport.methods import methods
from brinkflow.solver.transport.space import SoluteSpace
from brinkflow.solver.transport.sweeps import Extrapolation, Sweeps

#: The most sweeps of one solve with one method.
_MOST_SWEEPS = 40
#: Below this, a relative residual that no longer halves in a sweep is taken for rounding.
_ROUNDING = 1e-13
#: An iterate is a good start for the next method if its relative residual is below this.
_WORTH_KEEPING = 1e-2


@dataclass
class SolverWork:
    """Counters of the linear solvers' work, which the summary reports under these names.

    Attributes:
        setups: The matrices that were set up.
        sweeps: The sweeps made with them, iterations of GMRES included.
    """

    setups: int = 0
    sweeps: int = 0


class _Outcome(Enum):
    """How Richardson's iteration with one method ended."""

    CONVERGED = auto()
    #: The next method should go on from its iterate.
    TOO_SLOW = auto()
    #: The next method should start afresh.
    FAILED = auto()


class FaceSolver:
    """The linear solver for one matrix, which it owns. Making and using it are collective.

    Args:
        layout: The matrix's numbering, with a field for each solute that is solved in it.
        given: The table [solver.petsc].
        level: The method to start with. The one that an easier matrix needed is a good choice.

    Attributes:
        level: The index among `methods` of the one in use.
    """

    def __init__(
        self,
        space: SoluteSpace,
        layout: FaceSystem,
        matrix: Any,
        given: Mapping[str, str],
        effort: SolverWork,
        level: int = 0,
    ) -> None:
        self.matrix = matrix
        self._space = space
        self._layout = layout
        self._given = prefixed(given, TRANSPORT)
        self._effort = effort
        self._fields = layout.blocks.shape[1]
        self._sweeps = Sweeps(space.mesh.comm, matrix, self._fields, space.modes)
        self._methods = methods(space.mesh, self._fields * space.modes, self._given)
        # Empty handles, until `take_method` fills them.
        self._solver: Any = PETSc.KSP()
        self._preconditioner: Any = PETSc.PC()
        self._made_for_method = ExitStack()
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
        """Replace this rank's entries of a right-hand side, `values`, by those of the solution.

        Args:
            guess: The first iterate, unless `history` gives a better one.
            tolerance: For the relative residual, as `Sweeps.correct` defines it.
            history: The solutions of earlier steps with this matrix. The new one is added.
            least: For each field, the least magnitude that its residual is taken relative to.
        """
        sweeps = self._sweeps
        outcome = None
        while self.level < len(self._methods) - 1:
            if outcome is not _Outcome.TOO_SLOW:
                sweeps.begin(values, guess, history)
            outcome = self._iterate(tolerance, least)
            if outcome is _Outcome.CONVERGED:
                values[:] = sweeps.solution
                return
            self.take_method(self.level + 1)
            if history and outcome is _Outcome.FAILED:
                history.restart()

        # The last method solves without sweeps, and so adds nothing to the history.
        if history:
            history.restart()
        right, solution = sweeps.residual, sweeps.correction
        right.array_w[:] = values
        self._solver.solve(right, solution)
        if self._method.options:
            check_converged(self._solver, "transport", "Check the materials and [solver].")
        values[:] = solution.array_r

    @property
    def uses_multigrid(self) -> bool:
        """Whether the present method does."""
        return self._method.is_multigrid

    def take_method(self, level: int) -> None:
        """Set up the method with this index, in place of the one in use."""
        self._destroy_method()
        self.level = level
        self._method = self._methods[level]
        self._wasted_sweeps = 0
        if self._method.options is None:
            self._solver = self._own_lu()
            return
        self._solver = PETSc.KSP().create(self._space.mesh.comm)
        self._preconditioner = self._solver.getPC()
        self._set_up_ksp(self._method.options)

    def destroy(self) -> None:
        """Free all PETSc objects, the matrix included."""
        self._destroy_method()
        self._sweeps.destroy()
        self.matrix.destroy()

    def _destroy_method(self) -> None:
        self._preconditioner.destroy()
        self._solver.destroy()
        self._made_for_method.close()

    def _set_up_ksp(self, options: Mapping[str, Any]) -> None:
        solver, space, fields = self._solver, self._space, self._fields
        with petsc_options(TRANSPORT, {"ksp_type": "preonly", **options}, self._given):
            solver.setOptionsPrefix(TRANSPORT)
            solver.setOperators(self.matrix)
            solver.setFromOptions()
            on_faces = self._preconditioner  # the part that works on the faces' unknowns
            if options.get("pc_type") == "mg":
                # Each solute is one component of the coarse functions.
                shape = space.faces.count, fields, space.modes, fields
                weights = np.broadcast_to(np.eye(fields)[:, None], shape)
                multigrid.add_vertex_level(
                    self._preconditioner,
                    space.mesh,
                    space.elements,
                    self._layout,
                    weights,
                    has_advection=True,
                )
                on_faces = self._preconditioner.getMGSmoother(1).getPC()
            if self._method.is_by_columns:
                cycle = column_cycle(space, self._layout, self.matrix)
                self._preconditioner.setPythonContext(self._made_for_method.enter_context(cycle))
            if overlap := self._method.overlap:
                space.downwind.set_subdomain(on_faces, self.matrix, fields * space.modes, overlap)
            solver.setUp()
            solver.setUpOnBlocks()

    def _own_lu(self) -> Any:
        """PETSc's own LU factors, as a Mat. The space keeps their ordering for later matrices.

        A KSP would seek the ordering again for each matrix, which costs as much as factoring.
        """
        orderings = self._space.orderings
        factors = self.matrix.copy()
        if self._fields not in orderings:
            kind = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
            orderings[self._fields] = factors.getOrdering(kind)
        with petsc_options(TRANSPORT, {}, {}):
            factors.factorLU(*orderings[self._fields], {"fill": 8.0})
        return factors

    def _iterate(self, tolerance: float, least: Sequence[float]) -> _Outcome:
        """Richardson's iteration with the method in use, from the iterate at hand."""
        method = self._method
        previous = math.inf
        reduction_needed = 1e-3  # a guess, until a residual is known
        for sweep in range(1, _MOST_SWEEPS + 1):
            if not self._find_correction(reduction_needed):
                return _Outcome.FAILED
            residual = self._sweeps.correct(least)
            stalls_at_rounding = previous / 2 < residual <= _ROUNDING
            if residual <= tolerance or stalls_at_rounding:
                return _Outcome.CONVERGED
            if residual == math.inf or (sweep > 3 and residual > previous):
                return _Outcome.FAILED
            if sweep >= method.break_even:
                self._wasted_sweeps += 1
            if self._wasted_sweeps > method.waste_allowed:
                break
            previous = residual
            reduction_needed = tolerance / residual
        return _Outcome.TOO_SLOW if residual < _WORTH_KEEPING else _Outcome.FAILED

    def _find_correction(self, reduction_needed: float) -> bool:
        """Precondition the residual. Returns false if GMRES does not converge.

        GMRES reduces the residual only a little more than is needed.
        """
        residual, correction = self._sweeps.residual, self._sweeps.correction
        if not self._method.is_krylov:
            self._preconditioner.apply(residual, correction)
            self._effort.sweeps += 1
            return True
        self._solver.setTolerances(rtol=np.clip(reduction_needed / 3, 1e-5, 0.1))
        self._solver.solve(residual, correction)
        self._effort.sweeps += self._solver.getIterationNumber()
        return self._solver.getConvergedReason() > 0
