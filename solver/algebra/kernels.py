"""The functions of `kernels.h`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm
from brinkflow.solver.algebra.library import load_library


@dataclass(frozen=True)
class Items:
    """What a form is integrated over: subcells, or pairs of them. Arrays have a row for each.

    Attributes:
        x: The corners, with three coordinates.
        rows, columns: Where the item's tensor goes in its block; -1 is nowhere.
        block: The number of that block.
    """

    x: Floats
    rows: Ints
    columns: Ints
    block: Ints


class Kernels:
    """Making it is collective; its methods are per rank."""

    def __init__(self, comm: Comm) -> None:
        self._c = load_library(comm, __file__)

    def tabulate(
        self, addresses: Sequence[int], facets: Ints, w: Floats, items: Items, blocks: Floats
    ) -> None:
        """Add the tensors of UFCx kernels. `facets` is (items, kernels, 2), and `w` (items, n)."""
        rows, columns = (np.ascontiguousarray(a, np.int32) for a in (items.rows, items.columns))
        self._c.tabulate(
            *(len(w), len(addresses), np.array(addresses, np.uintp)),
            *(np.ascontiguousarray(facets, np.int32), np.ascontiguousarray(w), w.shape[1]),
            *(np.ascontiguousarray(items.x), items.x[0].size),
            *(rows, rows[0].size, columns, columns[0].size),
            *(np.ascontiguousarray(items.block, np.int32), blocks, *blocks.shape[1:]),
        )

    def eliminate(
        self, blocks: Floats, pivots: int, first_kept: int = 0, symmetric: bool = False
    ) -> Floats:
        """For [[A, B], [C, D]], a view of [A^-1 B; D - C A^-1 B] from row `first_kept` on.

        The rows before that one must have no entries in A's later columns.
        """
        self._c.eliminate(len(blocks), blocks, *blocks.shape[1:], pivots, first_kept, symmetric)
        return blocks[:, first_kept:, pivots:]

    def multiplying(
        self, matrices: Floats, rows: Ints, columns: Ints
    ) -> Callable[[Floats, Floats], None]:
        """`multiply`, for many calls."""
        return self._c.bound("multiply", *matrices.shape, matrices, rows, columns)

    def multiply(self, matrices: Floats, rows: Ints, columns: Ints, x: Floats, out: Floats) -> None:
        self._c.multiply(*matrices.shape, matrices, rows, columns, x, out)

    @contextmanager
    def without_subnormals(self) -> Iterator[None]:
        before = self._c.flush_subnormals(1)
        try:
            yield
        finally:
            self._c.flush_subnormals(before)
