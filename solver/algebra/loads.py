"""Load vectors, assembled by DOLFINx."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms.compiler import compile_form
from brinkflow.forms.elements import Elements
from brinkflow.forms.loads import LOADED
from brinkflow.forms.symbols import NamedForm
from brinkflow.meshes.split import SplitMesh


class Load:
    """Assembles a linear form (f, v) of `forms.loads`, as a vector for each subcell.

    Making it is collective; calling it is per rank.

    Args:
        write: The function of `forms.loads` that writes the form.
    """

    def __init__(
        self, mesh: SplitMesh, write: Callable[[Elements], NamedForm], elements: Elements
    ) -> None:
        self._mesh = mesh.dolfinx
        self._form = compile_form(mesh.comm, write, elements).for_dolfinx
        [test] = self._form.ufl_form.arguments()
        [self._coefficient] = self._form.ufl_form.coefficients()
        self._space = fem.functionspace(self._mesh, test.ufl_element())
        self._density = fem.Function(fem.functionspace(self._mesh, self._coefficient.ufl_element()))

    def __call__(self, subcells: Ints, density: Floats) -> Floats:
        """The element vectors of some subcells; shape (subcells, terms).

        `density` has f at the form's quadrature points: (subcells, p) or (subcells, p, dim).
        """
        dofmap = self._density.function_space.dofmap
        values = self._density.x.array.reshape(-1, dofmap.bs)
        values[dofmap.list[subcells]] = density.reshape(*density.shape[:2], dofmap.bs)
        cells = {fem.IntegralType.cell: [(LOADED, subcells.astype(np.int32))]}
        form = fem.create_form(
            self._form, [self._space], self._mesh, cells, {self._coefficient: self._density}, {}
        )
        vector = np.zeros(self._space.dofmap.list.size)
        fem.assemble_vector(vector, form)
        return vector[self._space.dofmap.list[subcells]]
