"""A linear saddle point problem in several spaces, assembled by DOLFINx and solved by PETSc."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from brinkflow.core.errors import InputError
from brinkflow.staggered.elements import stress_element
from brinkflow.staggered.fieldsplit import Field, SchurSolver
from brinkflow.staggered.split import Split

_prefixes = (f"staggered_{number}_" for number in itertools.count())


class BlockProblem:
    """Like DOLFINx's `LinearProblem`, with a fieldsplit solver for the flow and for the transport.

    The matrix is assembled and its preconditioner is built once, here. Each `solve` assembles the
    right-hand side anew, so one problem serves all time steps. All of it is collective.

    Args:
        a, L: The bilinear and the linear form, in the arguments of a `ufl.MixedFunctionSpace`.
        split: The split whose measures they use.
        bcs: Essential conditions. Their degrees of freedom are taken out of the system.
        u: A function for each space, to hold the solution. By default new ones.
        petsc_options: Options for the solver, without a prefix. Its two fields are "flux", for
            all stresses and vectors, and "scalar".

    Attributes:
        A: The block matrix of `a`, before the essential conditions.
        solver: The `PETSc.KSP`.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        split: Split,
        bcs: Sequence[fem.DirichletBC] = (),
        u: Sequence[fem.Function] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
    ) -> None:
        tests = _test_functions(a)
        spaces = [test.ufl_function_space() for test in tests]
        self.u = list(u or map(fem.Function, spaces))
        if [function.function_space for function in self.u] != spaces:
            raise InputError("give one function for each space, in their order.", "u")
        self._bcs = fem.bcs_by_block([space._cpp_object for space in spaces], bcs)
        if sum(map(len, self._bcs)) != len(bcs):
            raise InputError("a condition is on none of the form's spaces. Leave it out.", "bcs")

        self._L = [fem.form(ufl.ZeroBaseForm((test,))) for test in tests]
        if L.arguments():
            for part, load in enumerate(split.form(L, blocks=True)):
                if load is not None:
                    self._L[part] = load
        self.A = petsc.assemble_matrix(split.form(a, blocks=True), kind="mpi")
        self.A.assemble()
        self._b = petsc.create_vector(spaces, kind="mpi")
        self._x = petsc.create_vector(spaces, kind="mpi")
        self._lifting = self.A.createVecLeft()

        fields = np.concatenate(list(map(_fields, spaces, self._bcs)))
        self._is_free = fields != Field.FIXED
        rows = self.A.getOwnershipRange()[0] + np.flatnonzero(self._is_free)
        free = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), self.A.comm)
        self._schur = SchurSolver(
            self.A.createSubMatrix(free, free),
            fields[self._is_free],
            split.mesh.topology.dim,
            next(_prefixes),
            petsc_options or {},
        )
        self.solver = self._schur.ksp
        PETSc.garbage_cleanup(self.A.comm)  # under MPI, petsc4py frees nothing until asked

    def solve(self) -> list[fem.Function]:
        """The solution, with a function for each space.

        Raises:
            SolveError: If the solver does not converge.
        """
        b = self._b
        x = self._x
        with b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(b, self._L)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

        x.set(0)
        petsc.set_bc(x, self._bcs)
        self.A.mult(x, self._lifting)
        b.axpy(-1, self._lifting)
        x.array_w[self._is_free] = self._schur.solve(b.array_r[self._is_free])
        x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        petsc.assign(x, self.u)
        return self.u


def _test_functions(a: ufl.Form) -> list[Any]:
    """The form's test function in each space, in the spaces' order."""
    tests = [argument for argument in a.arguments() if argument.number() == 0]
    tests.sort(key=lambda test: test.part() or 0)
    if [test.part() for test in tests] != list(range(len(tests))):
        raise InputError(
            "write it in the trial and test functions of one ufl.MixedFunctionSpace, with an "
            "equation for each of its spaces.",
            "a",
        )
    return tests


def _fields(space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> Any:
    """The `Field` of each degree of freedom that this rank owns."""
    element, dim = space.ufl_element(), space.mesh.topology.dim
    if not space.value_shape:
        field = Field.SCALAR
    elif element == stress_element(dim, max(element.embedded_superdegree, 1)):
        field = Field.STRESS
    else:
        field = Field.VECTOR
    fields = np.full(space.dofmap.index_map.size_local * space.dofmap.index_map_bs, field)
    for bc in bcs:
        dofs, owned = bc.dof_indices()
        fields[dofs[:owned]] = Field.FIXED
    return fields
