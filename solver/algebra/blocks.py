"""Assembly of dense matrices, one for each primal cell, from the kernels that FFCx compiled.

DOLFINx sees each subcell as a cell. Here the element tensors of a primal cell's subcells are summed
into one *block*, from which static condensation then eliminates that cell's own unknowns.
"""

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
from brinkflow.solver.algebra.kernels import IntegrationEntities, Kernels

_BATCH_BYTES = 4 * 2**20


def batches(count: int, numbers_each: int) -> Iterator[slice]:
    """Slices of range(count), short enough for their work arrays to stay in the processor's cache.

    `numbers_each` is the number of floats that those arrays hold for each item.
    """
    size = max(1, _BATCH_BYTES // (8 * numbers_each))
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


class Blocks:
    """The dense matrices of a batch of primal cells that have one shape. Per rank.

    A form's coefficients are given by name, each with a row for every subcell that it covers.

    Args:
        subcells: The cells' subcells; shape (cells, sides).
        rows, columns: The numberings, within a cell, of the test and of the trial functions.
        spare_columns: Columns to add on the right, as for right-hand sides.

    Attributes:
        values: The matrices; shape (cells, rows.size, columns.size + spare_columns).
        rows, columns: The indices in its block of each subcell's degrees of freedom; shape
            (cells, sides, degrees of freedom).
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
        self._kernels = kernels
        self._mesh = mesh
        self._subcells = subcells
        self.values = np.zeros((len(subcells), rows.size, columns.size + spare_columns))
        self.rows = rows.of(mesh, subcells)
        self.columns = self.rows if columns is rows else columns.of(mesh, subcells)
        # The corners relative to the cell's centre, with the three coordinates that kernels take.
        dim = mesh.dim
        corners = mesh.x.take(subcells, axis=0).reshape(subcells.size, (dim + 1) * dim)
        self._x = (corners @ to_spokes(dim, 3)).reshape(*subcells.shape, dim + 1, 3)

    def rotate(self, axes: Floats) -> None:
        """Rotate each cell's coordinates to its own unit vectors, the rows of (cells, dim, dim)."""
        x = self._x[..., : self._mesh.dim]
        x[:] = x @ axes.transpose(0, 2, 1)[:, None]

    def add(
        self,
        form: CompiledForm,
        coefficients: Mapping[str, Floats],
        only: Flags | None = None,
        places: tuple[Ints, Ints] | None = None,
    ) -> None:
        """Add a form's integrals over each subcell, and its one-sided integrals over their facets.

        Args:
            only: The subcells to integrate over, if not all; shape (cells, sides).
            places: The indices to use instead of `rows` and `columns`, for a form whose arguments
                are not the block's. An index of -1 drops that row or column.
        """
        calls = [(address, 0) for _, address in form.kernels(IntegralType.cell)]
        for subdomain, address in form.kernels(IntegralType.exterior_facet):
            # A subcell's facet 0 is its primal face, and the others are dual faces.
            facets = (0,) if subdomain == PRIMAL else range(1, self._mesh.dim + 1)
            calls += [(address, facet) for facet in facets]
        addresses, facet_of_call = zip(*calls, strict=True)

        def select(array: NDArray[Any]) -> NDArray[Any]:
            return _by_subcell(array) if only is None else array[only]

        rows, columns = places or (self.rows, self.columns)
        block = np.indices(self._subcells.shape, np.int32)[0]
        entities = IntegrationEntities(
            select(self._x), select(rows), select(columns), select(block)
        )
        local_facets = np.tile(np.repeat(facet_of_call, 2), (len(entities.x), 1))
        w = [coefficients[name] for name in form.coefficients]
        self._tabulate(addresses, local_facets, w, entities)

    def add_dual_faces(
        self,
        form: CompiledForm,
        coefficients: Mapping[str, Floats],
        places: tuple[Ints, Ints] | None = None,
        first_flux_row: int | None = None,
    ) -> None:
        """Add a form's two-sided integral over each dual face.

        The side "+" is the first in `SplitMesh.links`.

        Args:
            places: As for `add`.
            first_flux_row: For a flux functional, the first of its rows, one for each dual face.
                They take the last test function on the side "+".
        """
        mesh = self._mesh
        count, sides = self._subcells.shape
        # Shape (cells, dual faces, 2): the subcells beside each dual face, and its number in them.
        links = mesh.links.take(mesh.duals(self._subcells), axis=0)
        subcell, dual_facet = np.divmod(links, mesh.dim)
        to_batch = sides * np.arange(count) - self._subcells[:, 0]
        pairs = (subcell + to_batch[:, None, None]).reshape(-1, 2)

        rows, columns = places or (self.rows, self.columns)
        x, rows, columns = (_by_subcell(a).take(pairs, axis=0) for a in (self._x, rows, columns))
        if columns.shape[2] == 1:  # a linear form has one column, not one for each side
            columns = columns[:, 0]
        if first_flux_row is not None:
            rows[:, 0, -1] = np.tile(first_flux_row + np.arange(links.shape[1]), count)
            rows[:, 1, -1] = -1
        [(_, address)] = form.kernels(IntegralType.interior_facet)
        w = [coefficients[name].take(pairs, axis=0) for name in form.coefficients]
        entities = IntegrationEntities(x, rows, columns, block=pairs[:, 0] // sides)
        self._tabulate([address], dual_facet + 1, w, entities)

    def eliminate(self, pivots: int, first_kept: int, symmetric: bool = False) -> Floats:
        """Condense the first `pivots` unknowns out of `values`; see `Kernels.eliminate`."""
        return self._kernels.eliminate(self.values, pivots, first_kept, symmetric)

    def _tabulate(
        self,
        addresses: Sequence[int],
        local_facets: Ints,
        coefficients: list[Floats],
        entities: IntegrationEntities,
    ) -> None:
        count = len(entities.x)
        packed = [each.reshape(count, -1) for each in coefficients] or [np.zeros((count, 1))]
        w = np.concatenate(packed, axis=1, dtype=float)
        self._kernels.tabulate(addresses, local_facets, w, entities, self.values)


def _by_subcell(array: NDArray[Any]) -> NDArray[Any]:
    """From shape (cells, sides, ...) to (cells * sides, ...)."""
    return array.reshape(-1, *array.shape[2:])
