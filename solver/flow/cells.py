"""The flow within primal cells: static condensation to the edges, and the way back."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.expression import Floats
from brinkflow.forms import elements, spaces
from brinkflow.forms.compiler import CompiledForm
from brinkflow.meshes.parallel import Ints
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.blocks import Blocks, batches
from brinkflow.solver.common.kernels import Kernels

#: An edge has the moments of p; and of û_n and û_t, if a Brinkman cell touches it.
PRESSURE, NORMAL, TANGENTIAL = range(3)


@dataclass(frozen=True)
class CellLoads:
    """(f, v) and -(f, q), with a row for each subtriangle; None where there is none."""

    force: Floats | None = None
    source: Floats | None = None


class FlowCells:
    """Primal cells of one shape and one model, with their inner unknowns eliminated. Per rank.

    A cell's unknowns are L (Brinkman only), u, the interior moments of p, and then those on its
    edges: all of p, all of û_n, all of û_t. The solution is built up from increments on the
    edges, so that each refinement mends the rounding errors of those before it.

    Attributes:
        triangles: Shape (cells, sides).
        unknowns: The places of the edge unknowns in a flattened array of shape (edges, 3, k + 1).
    """

    def __init__(
        self, mesh: SplitMesh, degree: int, triangles: Ints, brinkman: bool, keeps_stress: bool
    ) -> None:
        self.mesh, self.degree, self.triangles = mesh, degree, triangles
        self.brinkman, self.keeps_stress = brinkman, keeps_stress
        sides, dimension, modes = triangles.shape[1], elements.dimension(degree), degree + 1
        self._stress = spaces.dual_continuous(sides, degree, 4 * dimension)
        self._velocity = spaces.dual_continuous(sides, degree, 2 * dimension)
        parts = [self._velocity, spaces.primal_continuous(sides, degree)]
        if brinkman:
            parts = [
                self._stress,
                *parts,
                spaces.traces(sides, degree),
                spaces.traces(sides, degree),
            ]
        self._numbering = spaces.stacked(*parts)
        self._first_velocity = self._stress.size * brinkman
        self._first_kept = 0 if keeps_stress else self._first_velocity
        self.fields = 3 if brinkman else 1
        edges = mesh.edges.of_triangle[triangles]
        blocks = 3 * edges[:, None, :] + np.arange(self.fields, dtype=np.int32)[:, None]
        self.unknowns = (modes * blocks[..., None] + np.arange(modes, dtype=np.int32)).reshape(
            len(edges), -1
        )
        self._outer = self.unknowns.shape[1]
        self._means = slice(0, sides * modes, modes)

    def condense(
        self,
        kernels: Kernels,
        form: CompiledForm,
        coefficients: Callable[[Ints], Mapping[str, Floats]],
        loads: CellLoads,
    ) -> None:
        size, dimension = self._numbering.size, elements.dimension(self.degree)
        kept = size - self._first_kept
        # Row by row: the inner unknowns and the edge equations' residuals, for edge values of
        # zero (`_state`), and what a unit of each edge value takes from them (`_response`).
        self._state = np.empty((len(self.triangles), kept))
        self._response = np.empty((len(self.triangles), kept, self._outer))
        first = 4 * dimension * self.brinkman
        for batch in batches(len(self.triangles), size * size):
            triangles = self.triangles[batch]
            blocks = Blocks(kernels, self.mesh, triangles, self._numbering, self._numbering, 1)
            blocks.add(form, coefficients(triangles.ravel()))
            cell = np.arange(len(triangles))[:, None, None]
            for load, start in ((loads.force, first), (loads.source, first + 2 * dimension)):
                if load is not None:
                    rows = blocks.rows[:, :, start : start + load.shape[1]]
                    np.add.at(blocks.values[:, :, size], (cell, rows), load[triangles])
            result = blocks.eliminate(size - self._outer, self._first_kept, symmetric=True)
            self._response[batch], self._state[batch] = result[..., :-1], result[..., -1]

    @property
    def matrices(self) -> Floats:
        """The Schur complements; shape (cells, edge unknowns, edge unknowns)."""
        return self._response[:, -self._outer :]

    @property
    def diagonals(self) -> Floats:
        return np.einsum("nii->ni", self.matrices)

    @property
    def residuals(self) -> Floats:
        """Each cell's part of the edge equations' residuals; shape (cells, edge unknowns)."""
        return self._state[:, -self._outer :]

    def product(self, values: Floats) -> Floats:
        """The Schur complements times edge values (edges, 3, k + 1); (cells, edge unknowns)."""
        return (self.matrices @ self._relative(values)[0][..., None])[..., 0]

    def advance(self, increment: Floats) -> None:
        """Follow an increment of the edge values, of shape (edges, 3, k + 1)."""
        values, level = self._relative(increment)
        self._state -= (self._response @ values[..., None])[..., 0]
        self._state[:, self._interior_pressure()[:, 0]] += level

    def velocity(self) -> Floats:
        """Shape (cells, sides, dimension of H_h)."""
        return self._rows(self._velocity, self._first_velocity)

    def stress(self) -> Floats:
        """Shape (cells, sides, dimension of W_h^B); only if `keeps_stress`."""
        return self._rows(self._stress, 0)

    def pressure(self) -> Floats:
        """The interior moments; shape (cells, sides, dimension of P^(k-1))."""
        return self._state[:, self._interior_pressure()]

    def _relative(self, values: Floats) -> tuple[Floats, Floats]:
        """The cells' edge values less a pressure level, which drives nothing but costs digits."""
        local = values.ravel()[self.unknowns]
        level = local[:, :1].copy()
        local[:, self._means] -= level
        return local, level

    def _interior_pressure(self) -> Ints:
        sides, count = self.triangles.shape[1], elements.dimension(self.degree - 1)
        first = self._first_velocity + self._velocity.size - self._first_kept
        return first + np.arange(sides * count).reshape(sides, count)

    def _rows(self, numbering: spaces.Numbering, first: int) -> Floats:
        rows = numbering.of(self.mesh, self.triangles) + first - self._first_kept
        return self._state[np.arange(len(rows))[:, None, None], rows]


def group_cells(
    mesh: SplitMesh, degree: int, brinkman: np.ndarray, needs_stress: np.ndarray
) -> Iterator[FlowCells]:
    """This rank's cells in groups, by flags given for each subtriangle."""
    for sides, cells in mesh.shapes():
        triangles = mesh.triangles(cells, sides)
        kind = brinkman[triangles[:, 0]] * (1 + needs_stress[triangles].any(axis=1))
        for value in np.unique(kind).tolist():
            yield FlowCells(mesh, degree, triangles[kind == value], value > 0, value > 1)


def assembled(mesh: SplitMesh, degree: int, parts: list[tuple[FlowCells, Floats]]) -> Floats:
    """Sums over the cells of each edge, of shape (edges, 3, k + 1). Collective."""
    total = np.zeros((mesh.edges.count, 3, degree + 1))
    for cells, values in parts:
        total += np.bincount(cells.unknowns.ravel(), values.ravel(), total.size).reshape(
            total.shape
        )
    mesh.edges.combine(total)
    return total
