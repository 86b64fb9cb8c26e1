"""Dense matrices, one for each primal cell, straight from DOLFINx's compiled kernels."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from dolfinx.fem import IntegralType
from numpy.typing import NDArray

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.forms.compiler import CompiledForm
from brinkflow.forms.spaces import Numbering
from brinkflow.forms.symbols import PRIMAL
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.kernels import Items, Kernels

_BATCH_BYTES = 8 * 2**20


def batches(count: int, numbers_each: int) -> Iterator[slice]:
    """Slices of range(count), short enough for their work arrays to stay in the cache."""
    size = max(1, _BATCH_BYTES // (8 * numbers_each))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class Blocks:
    """The matrices of a batch of cells of one shape. Per rank.

    Coefficients are given by name, each with a row for every subcell that the form covers.

    Attributes:
        values: Shape (cells, rows.size, columns.size + spare_columns).
        rows: Each subcell's rows in its block; shape (cells, sides, test terms).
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
        self._kernels = kernels
        self.values = np.zeros((len(subcells), rows.size, columns.size + spare_columns))
        self.rows, self._columns = rows.of(mesh, subcells), columns.of(mesh, subcells)
        self._flipped = mesh.flipped[subcells]
        self._x = np.zeros((*subcells.shape, 3, 3))
        self._x[..., :2] = mesh.x[subcells] - mesh.x[subcells, :1]
        self._block_of = np.indices(subcells.shape, np.int32)[0]

    def turn(self, axes: Floats) -> None:
        """Take each subcell's x along its axis, a unit vector; shape (cells, sides, 2)."""
        x, y, (cosine, sine) = (
            self._x[..., 0],
            self._x[..., 1],
            np.moveaxis(axes[:, :, None], -1, 0),
        )
        self._x[..., 0], self._x[..., 1] = cosine * x + sine * y, cosine * y - sine * x

    def add(
        self,
        form: CompiledForm,
        coefficients: Mapping[str, Floats],
        only: Flags | None = None,
        rows: Ints | None = None,
    ) -> None:
        """Add a form's integrals over each subcell and its facets, or over `only` some.

        A form with other test functions than the block's gives its own `rows`.
        """
        rows = self.rows if rows is None else rows
        calls = [(address, 0) for _, address in form.kernels(IntegralType.cell)]
        for subdomain, address in form.kernels(IntegralType.exterior_facet):
            calls += [(address, facet) for facet in ((0,) if subdomain == PRIMAL else (1, 2))]
        addresses, facets = zip(*calls, strict=True)
        arrays: list[NDArray[Any]] = [self._x, rows, self._columns, self._block_of]
        x, rows, columns, block_of = (_items(a) if only is None else a[only] for a in arrays)
        w = [coefficients[name] for name in form.coefficients]
        pairs = np.tile(np.repeat(facets, 2), (len(x), 1))
        self._tabulate(addresses, pairs, w, x, rows, columns, block_of)

    def add_dual_faces(self, form: CompiledForm, coefficients: Mapping[str, Floats]) -> None:
        """Add a form's two-sided integral, from each subcell to the next in its cell."""

        def with_next(array: NDArray[Any]) -> NDArray[Any]:
            return _items(np.stack([array, np.roll(array, -1, axis=1)], axis=2))

        [(_, address)] = form.kernels(IntegralType.interior_facet)
        shape = self._flipped.shape
        w = [with_next(coefficients[name].reshape(*shape, -1)) for name in form.coefficients]
        facets = np.abs(with_next(self._flipped).astype(int) + np.array([1, -2]))
        x, rows, columns = map(with_next, (self._x, self.rows, self._columns))
        self._tabulate((address,), facets, w, x, rows, columns, self._block_of.ravel())

    def eliminate(self, pivots: int, first_kept: int, symmetric: bool = False) -> Floats:
        return self._kernels.eliminate(self.values, pivots, first_kept, symmetric)

    def _tabulate(
        self,
        addresses: tuple[int, ...],
        facets: Ints,
        coefficients: list[Floats],
        x: Floats,
        rows: Ints,
        columns: Ints,
        block_of: Ints,
    ) -> None:
        w = np.concatenate([c.reshape(len(x), -1) for c in coefficients], axis=1, dtype=float)
        self._kernels.tabulate(addresses, facets, w, Items(x, rows, columns, block_of), self.values)


def _items(array: NDArray[Any]) -> NDArray[Any]:
    """An array of shape (cells, sides, ...) with one row for each subcell."""
    return array.reshape(-1, *array.shape[2:])
