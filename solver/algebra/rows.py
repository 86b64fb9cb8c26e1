"""Linear functionals of a rank's concentration, as sparse rows."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.algebra.kernels import Kernels


class Rows:
    """A sparse matrix that is built from dense pieces, which add up. Per rank."""

    def __init__(self, kernels: Kernels, count: int) -> None:
        self._kernels, self.count = kernels, count
        self._pieces: list[tuple[Floats, Ints, Ints]] = []
        self._products: list[Callable[[Floats, Floats], None]] = []

    def add(self, rows: ArrayLike, columns: Ints, weights: Floats) -> None:
        """Weights have shape (n, height, width) or (n, width), and columns (n, width). Rows
        broadcast to (n, height) or (n,)."""
        if weights.any():
            rows = np.broadcast_to(rows, weights.shape[:-1]).astype(np.int32, order="C")
            blocks = weights.reshape(len(weights), -1, weights.shape[-1]).copy()
            rows = rows.reshape(blocks.shape[:2])
            self._pieces.append((blocks, rows, columns.astype(np.int32, order="C")))
            self._products.append(self._kernels.multiplying(*self._pieces[-1]))

    def __call__(self, x: Floats) -> Floats:
        result = np.zeros(self.count)
        for multiply in self._products:
            multiply(x, result)
        return result

    def only(self, chosen: Ints) -> "Rows":
        """These rows, in this order."""
        place, result = np.full(self.count, -1), Rows(self._kernels, len(chosen))
        place[chosen] = np.arange(len(chosen))
        for blocks, rows, columns in self._pieces:
            block, row = np.nonzero(place[rows] >= 0)
            result.add(place[rows[block, row]], columns[block], blocks[block, row])
        return result
