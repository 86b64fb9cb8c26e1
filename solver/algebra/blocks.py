"""Dense matrices, one for each primal cell, straight from DOLFINx's compiled kernels."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx.fem import IntegralType
from numpy.typing import NDArray

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.forms.compiler import CompiledForm
from brinkflow.forms.spaces import Numbering
from brinkflow.forms.symbols import PRIMAL
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.topology import to_spokes
from brinkflow.solver.algebra.kernels import Items, Kernels

_BATCH_BYTES = 4 * 2**20


def batches(count: int, numbers_each: int) -> Iterator[slice]:
    """Slices of range(count), short enough for their work arrays to stay in the cache."""
    size = max(1, _BATCH_BYTES // (8 * numbers_each))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class Blocks:
    """The matrices of a batch of cells of one shape. Per rank.

    Coefficients are given by name, each with a row for every subcell that the form covers.

    Attributes:
        values: Shape (cells, rows.size, columns.size + spare_columns).
        rows, columns: Each subcell's places in its block; (cells, sides, degrees of freedom).
    """

    def __init__(
        self,
        kernels: Kernels,
        mesh: SplitMesh,
        subcells: Ints,
        rows: Numbering,
        columns: Numbering,
        spare_columns: int = 0,
    ) -> None:
        """`subcells` has shape (cells, sides)."""
        self._kernels, self._mesh, self._subcells, dim = kernels, mesh, subcells, mesh.dim
        self.values = np.zeros((len(subcells), rows.size, columns.size + spare_columns))
        self.rows = rows.of(mesh, subcells)
        self.columns = self.rows if columns is rows else columns.of(mesh, subcells)
        corners = mesh.x.take(subcells, axis=0).reshape(subcells.size, (dim + 1) * dim)
        self._x = (corners @ to_spokes(dim, 3)).reshape(*subcells.shape, dim + 1, 3)

    def turn(self, axes: Floats) -> None:
        """Take each cell's coordinates along its own unit vectors; shape (cells, dim, dim)."""
        x = self._x[..., : self._mesh.dim]
        x[:] = x @ axes.transpose(0, 2, 1)[:, None]

    def add(
        self,
        form: CompiledForm,
        coefficients: Mapping[str, Floats],
        only: Flags | None = None,
        places: tuple[Ints, Ints] | None = None,
    ) -> None:
        """Add a form's integrals over each subcell and its facets, or over `only` some.

        A form with other arguments than the block's gives its own rows and columns as `places`.
        """
        calls = [(address, 0) for _, address in form.kernels(IntegralType.cell)]
        for subdomain, address in form.kernels(IntegralType.exterior_facet):
            on = (0,) if subdomain == PRIMAL else range(1, self._mesh.dim + 1)
            calls += [(address, facet) for facet in on]
        addresses, facets = zip(*calls, strict=True)
        block = np.indices(self._subcells.shape, np.int32)[0]
        arrays: list[NDArray[Any]] = [self._x, *(places or (self.rows, self.columns)), block]
        items = Items(*(_items(a) if only is None else a[only] for a in arrays))
        w = [coefficients[name] for name in form.coefficients]
        self._tabulate(addresses, np.tile(np.repeat(facets, 2), (len(items.x), 1)), w, items)

    def add_dual_faces(
        self,
        form: CompiledForm,
        coefficients: Mapping[str, Floats],
        places: tuple[Ints, Ints] | None = None,
        meters: int | None = None,
    ) -> None:
        """Add a form's two-sided integral over each dual face, "+" being its link's first side.

        With `meters`, the last test function there has a row for each dual face, from this on.
        """
        mesh, (count, sides) = self._mesh, self._subcells.shape
        subcell, facet = np.divmod(mesh.links.take(mesh.duals(self._subcells), axis=0), mesh.dim)
        shift = sides * np.arange(count) - self._subcells[:, 0]
        pairs, duals = _items(subcell + shift[:, None, None]), subcell.shape[1]
        x, rows, columns = (
            _items(array).take(pairs, axis=0)
            for array in (self._x, *(places or (self.rows, self.columns)))
        )
        if columns.shape[2] == 1:  # a linear form
            columns = columns[:, 0]
        if meters is not None:
            rows[:, 0, -1], rows[:, 1, -1] = np.tile(meters + np.arange(duals), count), -1
        [(_, address)] = form.kernels(IntegralType.interior_facet)
        w = [coefficients[name].take(pairs, axis=0) for name in form.coefficients]
        self._tabulate([address], facet + 1, w, Items(x, rows, columns, pairs[:, 0] // sides))

    def eliminate(self, pivots: int, first_kept: int, symmetric: bool = False) -> Floats:
        return self._kernels.eliminate(self.values, pivots, first_kept, symmetric)

    def _tabulate(
        self, addresses: Sequence[int], facets: Ints, coefficients: list[Floats], items: Items
    ) -> None:
        rows = [c.reshape(len(items.x), -1) for c in coefficients] or [np.zeros((len(items.x), 1))]
        w = np.concatenate(rows, axis=1, dtype=float)
        self._kernels.tabulate(addresses, facets, w, items, self.values)


def _items(array: NDArray[Any]) -> NDArray[Any]:
    """An array of shape (cells, sides, ...) with one row for each subcell."""
    return array.reshape(-1, *array.shape[2:])
