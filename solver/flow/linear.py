"""The PETSc solver of the flow's face system: MUMPS, or one of two multigrids."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from petsc4py import PETSc

from brinkflow.core.errors import log
from brinkflow.core.parallel import largest
from brinkflow.solver.algebra.column_cycle import coarse_options
from brinkflow.solver.algebra.options import FLOW, check_converged, petsc_options
from brinkflow.solver.flow import fieldsplit
from brinkflow.solver.flow.choice import SolverSettings
from brinkflow.solver.flow.column_solver import ColumnSolver
from brinkflow.solver.flow.system import FlowSystem

_DIRECT_OPTIONS = {
    "ksp_type": "preonly",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_8": 0,  # no scaling, since the matrix is scaled already
    "mat_mumps_icntl_14": 50,  # room for delayed pivots, in per cent
}
#: MUMPS's ordering, by dimension: approximate minimum fill, and its own choice of nested
#: dissection.
_ORDERINGS = {2: 2, 3: 7}


class LinearSolver:
    """Owns the PETSc matrix and KSP for one face system after another. Collective.

    Where a system has the sparsity of the one before, the direct solver keeps the matrix's storage
    and the symbolic factorisation.

    Attributes:
        unknowns: The size of the latest matrix.
    """

    def __init__(self, settings: SolverSettings) -> None:
        self._settings = settings
        self._petsc_objects = ExitStack()
        self._ksp: Any = None
        self._matrix: Any = None
        self._is_symmetric = True
        self._may_refill = False
        #: The system whose matrix PETSc has.
        self._system: FlowSystem | None = None
        self.unknowns = 0
        self._columns: ColumnSolver | None = None
        #: The solver for the matrices on which `_columns` gives way.
        self._direct: LinearSolver | None = None
        if settings.uses_multigrid and settings.by_columns:
            self._columns = ColumnSolver(settings)
            self._direct = LinearSolver(settings.with_direct_solver())
        elif (
            not settings.by_columns
            and settings.requested == "fieldsplit"
            and settings.has_free_boundaries
        ):
            log.warning(
                'solver.flow: with free boundaries, "fieldsplit" takes only options that start '
                "with ksp_. Remove the others from [solver.petsc]; until then, they set up the "
                "direct solver."
            )

    @contextmanager
    def ksp(self, system: FlowSystem, materials: fieldsplit.Materials) -> Iterator[Any]:
        """The KSP for a system, set up if the system is new. Within the block, a PETSc error
        becomes a `SolveError`. Only multigrid uses `materials`."""
        defaults: dict[str, Any] = {}
        given: dict[str, str] = {}
        is_new = system is not self._system
        if is_new:
            is_unsymmetric = any(not group.is_symmetric for group in system.groups)
            is_symmetric = not largest(system.mesh.comm, [is_unsymmetric])
            if not self._may_refill or system.pools.count or is_symmetric != self._is_symmetric:
                self._destroy()
                if self._columns and is_symmetric != self._is_symmetric:
                    self._columns.close()
                self._is_symmetric = is_symmetric
                defaults = self._default_options(system)
                given = self._settings.petsc_options
        try:
            with petsc_options(FLOW, defaults, given):
                if self._ksp is None:
                    self._set_up(system, materials)
                elif is_new:
                    system.refill(self._matrix)
                self._system = system
                yield self._ksp
        except BaseException:
            self._may_refill = False  # PETSc may remember the failure
            raise

    def discard_matrix(self) -> None:
        """Free all that cannot serve the next system."""
        self._system = None
        if not self._may_refill:
            self._destroy()
        if self._direct:
            self._direct.discard_matrix()

    def close(self) -> None:
        """Destroy the PETSc objects. The solver may be used again."""
        self._destroy()
        if self._columns and self._direct:
            self._columns.close()
            self._direct.close()

    def _destroy(self) -> None:
        self._petsc_objects.close()
        self._ksp = None
        self._matrix = None
        self._system = None
        self._may_refill = False

    def _default_options(self, system: FlowSystem) -> dict[str, Any]:
        given = self._settings.petsc_options
        if self._columns:
            return coarse_options(self._is_symmetric)
        if self._settings.uses_multigrid:
            return fieldsplit.default_options(system.mesh, flexible=bool(given))
        if given.get(FLOW + "pc_type", "lu") not in ("lu", "cholesky"):
            return {"ksp_type": "gmres"}
        options = dict(_DIRECT_OPTIONS)
        options["pc_type"] = "cholesky" if self._is_symmetric else "lu"
        if not self._is_symmetric:  # its pivots change from one matrix to the next
            options["mat_mumps_icntl_14"] = 300
        options["mat_mumps_icntl_7"] = _ORDERINGS[system.mesh.dim]
        if not given:  # analyse the graph of the faces' blocks, which is smaller
            options["mat_mumps_icntl_15"] = -system.elements.modes
        return options

    def _set_up(self, system: FlowSystem, materials: fieldsplit.Materials) -> None:
        settings = self._settings
        if self._columns:
            directly = partial(self._solve_directly, system, materials)
            self._ksp = self._petsc_objects.enter_context(self._columns.ksp(system, directly))
            self.unknowns = system.numbering.size
            return
        is_plain = not (settings.uses_multigrid or settings.petsc_options or system.pools.count)
        kind = "sbaij" if is_plain and self._is_symmetric else "aij"
        matrix = system.matrix(kind, system.numbering, system.groups, symmetric=self._is_symmetric)
        self._petsc_objects.callback(matrix.destroy)
        ksp = PETSc.KSP().create(system.mesh.comm)
        self._petsc_objects.callback(ksp.destroy)
        ksp.setOptionsPrefix(FLOW)
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        if settings.uses_multigrid:
            self._petsc_objects.enter_context(fieldsplit.preconditioner(ksp, system, materials))
            if settings.iteration_budget < math.inf:
                fieldsplit.give_up_early(ksp, settings.iteration_budget)
        self._ksp = ksp
        self._matrix = matrix
        self._may_refill = is_plain
        self.unknowns = matrix.getSize()[0]

    def _solve_directly(
        self, system: FlowSystem, materials: fieldsplit.Materials, right: Any, solution: Any
    ) -> None:
        assert self._direct is not None
        with self._direct.ksp(system, materials) as ksp:
            ksp.solve(right, solution)
            check_converged(ksp, "flow")
