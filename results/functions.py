"""The fields as DOLFINx functions, for Python users.

To make a function space or a vector is collective, and takes new MPI communicators, of which there
are few. A copy of a vector shares those of its original. So all results on a mesh share one set of
spaces and vectors, and any rank may make a function by itself, when it is first asked for.
"""

import weakref
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.results.frames import BoundsByName, FrameFields, Subcells
from brinkflow.results.point_values import REGION, sample


class Field(fem.Function):
    """A function that can be called at a point. UFL's own call would never return."""

    def __init__(self, zero: fem.Function, name: str, mesh: Subcells, bounds: BoundsByName) -> None:
        """A copy of the function `zero`. Not collective."""
        super().__init__(zero.function_space, zero.copy().x, name=name)
        self._subcells = mesh
        self._bounds = bounds

    def __call__(self, arg: Any, mapping: Any = None, component: Any = ()) -> Any:
        if isinstance(arg, str):  # a side of a face
            return super().__call__(arg)
        if self.function_space.mesh.comm.size > 1:
            raise InputError(
                "on several ranks a field cannot be called. Call result.sample(points) on all.",
                self.name,
            )
        values = sample(self._subcells, self._values_at, self._bounds, arg)[self.name]
        return values[0] if np.ndim(arg) == 1 else values

    def evaluate(
        self, x: Any, mapping: Any, component: Any, index_values: Any, derivatives: Any = ()
    ) -> Any:
        """The value at a point. UFL asks for it when an expression of fields is called."""
        if derivatives:
            raise InputError(
                "a derivative cannot be called at a point. Use dolfinx.fem.Expression.", self.name
            )
        return self(x)[component]

    def _values_at(self, subcells: Ints, points: Floats, _: Floats) -> dict[str, Floats]:
        in_space = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        values = self.eval(in_space, subcells.astype(np.int32))
        return {self.name: values.reshape(len(points), *self.ufl_shape)}


class LagrangeSpaces:
    """The discontinuous Lagrange spaces of one mesh and degree, each as its zero function.

    Attributes:
        nodes: The reference points of a subcell's degrees of freedom.
    """

    def __init__(self, mesh: Subcells, degree: int) -> None:
        """Collective."""
        scalar = basix.ufl.element("DG", simplex.NAMES[mesh.dim], degree)
        vector = basix.ufl.blocked_element(scalar, shape=(mesh.dim,))
        self.nodes = scalar.basix_element.points
        self.scalar = fem.Function(fem.functionspace(mesh.dolfinx, scalar))
        self.vector = fem.Function(fem.functionspace(mesh.dolfinx, vector))
        self.constant = fem.Function(fem.functionspace(mesh.dolfinx, ("DG", 0)))


#: Each mesh's spaces, by their degree. They go with the mesh.
_spaces: weakref.WeakKeyDictionary[Subcells, dict[int, LagrangeSpaces]]
_spaces = weakref.WeakKeyDictionary()


def spaces_on(mesh: Subcells, degree: int) -> LagrangeSpaces:
    """The spaces that all results on this mesh share. Collective on first use."""
    by_degree = _spaces.setdefault(mesh, {})
    if degree not in by_degree:
        by_degree[degree] = LagrangeSpaces(mesh, degree)
    return by_degree[degree]


def function_of(mesh: Subcells, elements: Elements, frame: FrameFields, name: str) -> Field:
    """One of a frame's fields, or the region. Not collective once `spaces_on` has been called."""
    spaces = spaces_on(mesh, elements.degree)
    if name == REGION:
        zero = spaces.constant
        values = mesh.region[:, None, None] + 1.0
    else:
        field = frame.fields[name]
        zero = spaces.scalar if field.shape[1] == 1 else spaces.vector
        values = elements.values(field, spaces.nodes)
    function = Field(zero, name, mesh, frame.bounds)
    function.x.array.reshape(-1, values.shape[2])[function.function_space.dofmap.list] = values
    return function
