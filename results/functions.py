"""The fields as DOLFINx functions, and their values at points, for Python users."""

from collections.abc import Mapping
from typing import Any

import basix.ufl
import numpy as np
from dolfinx import fem
from mpi4py import MPI

from brinkflow.casefile.answers import all_fields
from brinkflow.casefile.values import written
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, brief
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.solute_fields import concentrations, diffusive_fluxes, limits
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.points import Locator
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.transport.bounds import Bounds


class Sampling:
    """Gives functions' values at points. It keeps the mesh, and is collective."""

    def __init__(self, mesh: SplitMesh, bounds: Mapping[str, Bounds]) -> None:
        self._mesh, self._bounds = mesh, bounds
        self._locator: Locator | None = None

    def __call__(self, functions: Mapping[str, Any], points: Any) -> dict[str, Floats]:
        """As `Result.sample`."""
        comm = self._mesh.comm
        with collective(comm):
            own = self._checked(points)
        sets, first = comm.allgather(own), 0
        every = own
        if not all(np.array_equal(own, other, equal_nan=True) for other in sets):
            every, first = np.concatenate(sets), sum(map(len, sets[: comm.rank]))
        parts = [self._at(functions, every[batch]) for batch in batches(max(len(every), 1), 200)]
        return {n: np.concatenate([p[n] for p in parts])[first:][: len(own)] for n in functions}

    def _checked(self, points: Any) -> Floats:
        dim = self._mesh.dim
        try:
            array = np.array(points, float, ndmin=2)
            array = array if array.size else array.reshape(0, dim)
            if array.ndim == 2 and dim <= array.shape[1] <= 3 and not array[:, dim:].any():
                return array[:, :dim]
        except (TypeError, ValueError):
            pass
        raise InputError(
            f"cannot read {brief(points)}. Give a row {written('{}', dim)} for each.", "points"
        )

    def _at(self, functions: Mapping[str, Any], points: Floats) -> dict[str, Floats]:
        mesh, found = self._mesh, dict[str, Floats]()
        self._locator = self._locator or Locator(mesh)
        rows, subcells, _ = self._locator(points)
        counts = reduce(mesh.comm, np.bincount(rows, minlength=len(points)))
        counts[counts == 0] = np.nan
        in_space = np.pad(points[rows], ((0, 0), (0, 3 - mesh.dim)))
        for name, function in functions.items():
            values = function.eval(in_space, subcells.astype(np.int32))
            values = values.reshape(len(rows), *function.ufl_shape)
            if name == "region":
                first = np.full(len(points), np.inf)
                np.minimum.at(first, rows, values)
                found[name] = reduce(mesh.comm, first, MPI.MIN) + 0 * counts
            else:
                sums = np.zeros((len(points), *function.ufl_shape))
                np.add.at(sums, rows, values)
                means = (reduce(mesh.comm, sums).T / counts).T
                found[name] = means.clip(*self._bounds.get(name, (-np.inf, np.inf)))
        return found


class Field(fem.Function):
    """A function that can be called at a point. UFL's own call would never return."""

    sampling: Sampling

    def __call__(self, arg: Any, mapping: Any = None, component: Any = ()) -> Any:
        if isinstance(arg, str):  # a side of a face
            return super().__call__(arg)
        if self.function_space.mesh.comm.size > 1:
            raise InputError(
                "on several ranks a field cannot be called. Call result.sample(points) on all.",
                self.name,
            )
        values = self.sampling({self.name: self}, arg)[self.name]
        return values[0] if np.ndim(arg) == 1 else values

    def evaluate(
        self, x: Any, mapping: Any, component: Any, index_values: Any, derivatives: Any = ()
    ) -> Any:
        """UFL asks for this when an expression of fields is called."""
        if derivatives:
            raise InputError(
                "a derivative cannot be called at a point. Use dolfinx.fem.Expression.", self.name
            )
        return self(x)[component]


def functions(
    mesh: SplitMesh, elements: Elements, flow: Flow, mixture: Mixture | None
) -> dict[str, Field]:
    """Discontinuous Lagrange functions, by the names that frames give them. Collective."""
    fields = flow.fields()
    if mixture:
        fields |= concentrations(mixture) | diffusive_fluxes(mixture, all_fields(mixture.problem))
    sampling = Sampling(mesh, limits(mixture) if mixture else {})
    scalar = basix.ufl.element("DG", simplex.NAMES[mesh.dim], elements.degree)
    spaces = {
        1: fem.functionspace(mesh.dolfinx, scalar),
        mesh.dim: fem.functionspace(
            mesh.dolfinx, basix.ufl.blocked_element(scalar, shape=(mesh.dim,))
        ),
    }

    def function(name: str, space: Any, values: Floats) -> Field:
        result = Field(space, name=name)
        result.x.array.reshape(-1, values.shape[2])[space.dofmap.list] = values
        result.sampling = sampling
        return result

    nodes, regions = scalar.basix_element.points, fem.functionspace(mesh.dolfinx, ("DG", 0))
    found = {
        n: function(n, spaces[f.shape[1]], elements.values(f, nodes)) for n, f in fields.items()
    }
    return found | {"region": function("region", regions, mesh.region[:, None, None] + 1.0)}
