"""A sparse matrix on one rank, such as the flux functionals of a concentration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.algebra.kernels import Kernels


class _Blocks(NamedTuple):
    """Dense blocks (n, height, width), with their rows (n, height) and columns (n, width)."""

    values: Floats
    rows: Ints
    columns: Ints


class BlockSparseMatrix:
    """A sparse matrix of `count` rows, kept as a sum of dense blocks. Per rank.

    Calling it multiplies a vector.
    """

    def __init__(self, kernels: Kernels, count: int) -> None:
        self.count = count
        self._kernels = kernels
        self._blocks: list[_Blocks] = []
        self._products: list[Callable[[Floats, Floats], None]] = []

    def add(self, rows: ArrayLike, columns: Ints, weights: Floats) -> None:
        """Add n dense blocks, or n single rows.

        Args:
            rows: Their row indices, which broadcast to shape (n, height) or (n,).
            columns: Their column indices; shape (n, width).
            weights: Their entries; shape (n, height, width) or (n, width).
        """
        if not weights.any():
            return
        values = weights.reshape(len(weights), -1, weights.shape[-1]).copy()
        rows = np.broadcast_to(rows, weights.shape[:-1]).astype(np.int32, order="C")
        blocks = _Blocks(
            values, rows.reshape(values.shape[:2]), columns.astype(np.int32, order="C")
        )
        self._blocks.append(blocks)
        self._products.append(self._kernels.bound_multiply(*blocks))

    def __call__(self, x: Floats) -> Floats:
        result = np.zeros(self.count)
        for add_product in self._products:
            add_product(x, result)
        return result

    def only(self, chosen: Ints) -> "BlockSparseMatrix":
        """The matrix of the chosen rows, in their order."""
        new_row = np.full(self.count, -1)
        new_row[chosen] = np.arange(len(chosen))
        result = BlockSparseMatrix(self._kernels, len(chosen))
        for values, rows, columns in self._blocks:
            block, row = np.nonzero(new_row[rows] >= 0)
            result.add(new_row[rows[block, row]], columns[block], values[block, row])
        return result
