"""PETSc's solver for one matrix of the flow."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from petsc4py import PETSc

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags
from brinkflow.core.parallel import largest
from brinkflow.solver.algebra.options import FLOW, petsc_options, prefixed
from brinkflow.solver.flow import fieldsplit
from brinkflow.solver.flow.system import FlowSystem
from brinkflow.solver.sampling.sampler import Sampler

_DIRECT = {
    "ksp_type": "preonly",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_8": 0,  # the matrix is scaled already
    "mat_mumps_icntl_14": 50,  # room for delayed pivots, in per cent
}
#: By the dimension: approximate minimum fill; and MUMPS's choice among its nested dissections.
_ORDERINGS = {2: 2, 3: 7}


class LinearSolver:
    """Collective. It is set up when first used.

    `patience` is from `FlowCosts`, and `pace` is as for `fieldsplit.preconditioned`.
    """

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        on_interface: Flags,
        system: FlowSystem,
        patience: float,
        pace: float,
    ) -> None:
        self._problem, self._sampler, self._on_interface = problem, sampler, on_interface
        self.system, self._patience, self._pace = system, patience, pace
        self._stack, self._solver, self.unknowns = ExitStack(), None, 0
        is_symmetric = all(cells.is_symmetric for cells in system.groups)
        self._is_symmetric = not largest(system.mesh.comm, [not is_symmetric])

    @contextmanager
    def __call__(self) -> Iterator[Any]:
        """The KSP, for a block whose PETSc errors become ours."""
        if self._solver is not None:
            with petsc_options(FLOW, {}, {}):
                yield self._solver
            return
        given = prefixed(self._problem.petsc, FLOW)
        with petsc_options(FLOW, self._defaults(given), given):
            yield self._set_up(given)

    def close(self) -> None:
        self._stack.close()

    def _defaults(self, given: dict[str, str]) -> dict[str, Any]:
        mesh = self._sampler.mesh
        if self._patience:
            return fieldsplit.default_options(mesh, flexible=bool(given))
        if given.get(FLOW + "pc_type", "lu") not in ("lu", "cholesky"):
            return {"ksp_type": "gmres"}
        by_blocks = {} if given else {"mat_mumps_icntl_15": -self.system.elements.modes}
        kind = "cholesky" if self._is_symmetric else "lu"
        return _DIRECT | by_blocks | {"pc_type": kind, "mat_mumps_icntl_7": _ORDERINGS[mesh.dim]}

    def _set_up(self, given: dict[str, str]) -> Any:
        system, symmetric = self.system, self._is_symmetric
        is_whole = self._patience or given or system.pools.count or not symmetric
        kind = "aij" if is_whole else "sbaij"
        matrix = system.matrix(kind, system.layout, system.groups, symmetric=symmetric)
        self._solver = solver = PETSc.KSP().create(system.mesh.comm)
        self._stack.callback(matrix.destroy)
        self._stack.callback(solver.destroy)
        self.unknowns = matrix.getSize()[0]
        solver.setOptionsPrefix(FLOW)
        solver.setOperators(matrix)
        solver.setFromOptions()
        if self._patience:
            parts = solver, system, self._sampler, self._on_interface, self._pace
            self._stack.enter_context(fieldsplit.preconditioned(*parts))
            if self._patience < math.inf:
                fieldsplit.give_up_early(solver, self._patience)
        return solver
