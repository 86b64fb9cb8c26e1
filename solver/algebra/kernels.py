"""Loops over batches of dense matrices, written in C: assembly, condensation and products."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm
from brinkflow.solver.algebra.library import load_library


@dataclass(frozen=True)
class IntegrationEntities:
    """The subcells that a form is integrated over; or for a two-sided integral, pairs of them.

    Attributes:
        x: Each entity's corners, with three coordinates.
        rows, columns: The indices in its block of its element tensor's rows and columns. An index
            of -1 drops that row or column.
        block: The number of its block.
    """

    x: Floats
    rows: Ints
    columns: Ints
    block: Ints


class Kernels:
    """The functions of `kernels.c`. Making it is collective, since it may compile them.

    The methods are per rank. Their arrays must be C-contiguous, of float64 or int32.
    """

    def __init__(self, comm: Comm) -> None:
        self._library = load_library(comm, __file__)

    def tabulate(
        self,
        addresses: Sequence[int],
        facets: Ints,
        w: Floats,
        entities: IntegrationEntities,
        blocks: Floats,
    ) -> None:
        """Call UFCx kernels on each entity, and add the element tensors to `blocks`.

        Args:
            addresses: Those of the kernels' `tabulate_tensor`.
            facets: The local facets for each call; shape (entities, kernels, 2).
            w: The packed coefficients; shape (entities, n).
        """
        _, height, width = blocks.shape
        self._library.tabulate(
            len(w),
            len(addresses),
            np.array(addresses, np.uintp),
            np.ascontiguousarray(facets, np.int32),
            np.ascontiguousarray(w),
            w.shape[1],
            np.ascontiguousarray(entities.x),
            entities.x[0].size,
            np.ascontiguousarray(entities.rows, np.int32),
            entities.rows[0].size,
            np.ascontiguousarray(entities.columns, np.int32),
            entities.columns[0].size,
            np.ascontiguousarray(entities.block, np.int32),
            blocks,
            height,
            width,
        )

    def eliminate(
        self, blocks: Floats, pivots: int, first_kept: int = 0, symmetric: bool = False
    ) -> Floats:
        """Static condensation of blocks [[A, B], [C, D]], with A of order `pivots`, in place.

        Returns a view of [[A^-1 B], [D - C A^-1 B]], from the row `first_kept` on. The rows before
        that must have no entries in A's later columns. There is no pivoting; `kernels.h` says what
        that asks of A.
        """
        count, height, width = blocks.shape
        self._library.eliminate(count, blocks, height, width, pivots, first_kept, symmetric)
        return blocks[:, first_kept:, pivots:]

    def multiply(self, matrices: Floats, rows: Ints, columns: Ints, x: Floats, out: Floats) -> None:
        """out[rows[i]] += matrices[i] @ x[columns[i]], for each i. Repeated rows add up."""
        self._library.multiply(*matrices.shape, matrices, rows, columns, x, out)

    def bound_multiply(
        self, matrices: Floats, rows: Ints, columns: Ints
    ) -> Callable[[Floats, Floats], None]:
        """`multiply` as a function of `x` and `out` alone, which is quicker to call."""
        return self._library.bound("multiply", *matrices.shape, matrices, rows, columns)

    @contextmanager
    def without_subnormals(self) -> Iterator[None]:
        """Within the block, the processor flushes subnormal numbers to zero.

        A plume's tails pass through that range, where some processors are a hundred times slower.
        """
        before = self._library.flush_subnormals(1)
        try:
            yield
        finally:
            self._library.flush_subnormals(before)
