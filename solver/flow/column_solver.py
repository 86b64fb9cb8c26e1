"""GCR with the `ColumnCycle`: the block solver for flat cells, and for free boundaries.

The ground's matrix is not assembled. The faces of open water are kept on the coarse level, and so
are factored: a lake is a small part of a site, and `fieldsplit.py` cannot bear its flat cells.

The preconditioner is on the left, so that the tolerance is one for the error. A residual would say
little of the head in dry ground.
"""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.errors import log
from brinkflow.solver.algebra.column_cycle import ColumnCycle
from brinkflow.solver.algebra.column_smoother import CellMatrices
from brinkflow.solver.algebra.gcr import Gcr
from brinkflow.solver.algebra.options import FLOW
from brinkflow.solver.flow.choice import SolverSettings
from brinkflow.solver.flow.face_values import PRESSURE
from brinkflow.solver.flow.system import GAINS_WHAT_LACKS, FlowSystem

#: The relative tolerance of one solve. Iterative refinement gains the other digits, as it must on
#: flat cells anyway: their condensed matrices have lost several.
_RTOL = 1e-8
#: The same for a correction of Newton's method. A looser one costs more matrices than it saves.
_NEWTON_RTOL = 1e-4
_MAX_ITERATIONS = 600
#: The iterations that cost as much as one solve by factors that exist.
_SOLVE_BY_FACTORS = 2

#: Solves the present system, by factors, for a right-hand side and into a solution.
DirectSolve = Callable[[Any, Any], None]


class ColumnSolver:
    """Makes the KSPs for one face system after another, on one mesh. Collective.

    If the settings allow factors, a matrix gets them when GCR fails on it, or when its iterations
    have cost as much as they do. The solve in hand then goes on with them, so Newton's method keeps
    its path.
    """

    def __init__(self, settings: SolverSettings) -> None:
        self._settings = settings
        self._cycle: ColumnCycle | None = None
        #: How many of the next matrices get factors at once; and how many will, if GCR gives way
        #: again before it has served a matrix to the end.
        self._to_skip = self._pause = 0
        self._has_given_way = False

    @contextmanager
    def ksp(self, system: FlowSystem, directly: DirectSolve) -> Iterator[Any]:
        """The KSP for a system. PETSc must have the cycle's `coarse_options`."""
        settings = self._settings
        with ExitStack() as made:
            ksp = _GivingWay().create(system.mesh.comm)
            made.callback(ksp.destroy)
            ksp.directly = directly if settings.may_factor else None
            if self._to_skip:
                self._to_skip -= 1
                ksp.has_factors = True
                yield ksp
                return
            ksp.iterations_left = settings.iteration_budget
            ksp.on_giving_way = self._give_way
            self._set_up(ksp, system, made)
            yield ksp
            if ksp.has_factors:
                self.close()  # PETSc may remember a failure
            else:
                self._pause = 0

    def close(self) -> None:
        """Free what one KSP has left for the next, which may then have other options."""
        if self._cycle:
            self._cycle.close()
        self._cycle = None

    def _set_up(self, ksp: Any, system: FlowSystem, made: ExitStack) -> None:
        mesh, numbering = system.mesh, system.numbering
        if self._cycle is None:
            self._cycle = ColumnCycle(mesh, system.elements, numbering, 1, mesh.brinkman_faces())
        cycle = self._cycle
        rest = system.matrix("aij", numbering, system.groups, symmetric=False, only=~cycle.in_sum)
        made.callback(rest.destroy)
        made.callback(cycle.release)
        cells = [CellMatrices(g.subcells, g.schur_complements) for g in system.darcy_groups]
        cycle.set_matrix(cells, system.scale[:, PRESSURE], rest, FLOW)
        matrix = PETSc.Mat().createPython(rest.getSizes(), cycle, mesh.comm)
        made.callback(matrix.destroy)
        matrix.setUp()

        ksp.setOptionsPrefix(FLOW)
        ksp.setOperators(matrix)
        krylov = Gcr(recycles=self._settings.has_free_boundaries)
        made.callback(krylov.forget)
        ksp.setType("python")
        ksp.setPythonContext(krylov)
        rtol = _NEWTON_RTOL if self._settings.has_free_boundaries else _RTOL
        ksp.setTolerances(rtol=rtol, atol=0.0, max_it=_MAX_ITERATIONS)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(cycle)
        ksp.setAttr(GAINS_WHAT_LACKS, True)
        ksp.setFromOptions()

    def _give_way(self) -> None:
        self._to_skip, self._pause = self._pause, 2 * self._pause + 1
        if self._has_given_way:
            return
        self._has_given_way = True
        if self._settings.requested == "auto":
            level, why = logging.INFO, "Multigrid is slow on this flow."
        else:
            level, why = logging.WARNING, 'With "fieldsplit", the flow solve did not converge.'
        log.log(level, "%s Going on with the direct solver, where that is so.", why)


class _GivingWay(PETSc.KSP):
    """A KSP that changes to factors, if it has a way to solve `directly`."""

    directly: DirectSolve | None
    on_giving_way: Callable[[], None]
    iterations_left = math.inf
    has_factors = False

    def solve(self, right: Any, solution: Any) -> None:
        iterations = 0
        if not np.isfinite(right.norm(PETSc.NormType.INFINITY)):
            solution.set(np.nan)  # as from factors: Newton's method then takes a shorter step
        elif not self.has_factors:
            usual_most = self.getTolerances()[3]
            self.setTolerances(max_it=math.ceil(min(usual_most, max(self.iterations_left, 1))))
            super().solve(right, solution)
            self.setTolerances(max_it=usual_most)
            iterations = self.getIterationNumber()
            self.iterations_left -= iterations - _SOLVE_BY_FACTORS
            if self.getConvergedReason() > 0 or self.directly is None:
                return
            self.has_factors = True
            self.on_giving_way()
        if self.has_factors and self.directly:
            self.directly(right, solution)
        self.setIterationNumber(iterations + 1)
        self.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
