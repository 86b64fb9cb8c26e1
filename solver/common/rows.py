"""Linear functionals of a rank's concentration, as sparse rows."""

import numpy as np
from numpy.typing import ArrayLike

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.solver.common.kernels import Kernels


class Rows:
    """A sparse matrix that is built from dense pieces, which add up. Per rank."""

    def __init__(self, kernels: Kernels, count: int) -> None:
        self._kernels, self.count = kernels, count
        self._pieces: list[tuple[Floats, Ints, Ints]] = []

    def add(self, rows: ArrayLike, columns: Ints, weights: Floats) -> None:
        """Weights have shape (..., width). Columns broadcast to that, and rows to (...)."""
        if weights.any():
            width = weights.shape[-1]
            rows = np.broadcast_to(rows, weights.shape[:-1]).astype(np.int32, order="C")
            columns = np.broadcast_to(columns, weights.shape).astype(np.int32, order="C")
            self._pieces.append((weights.reshape(-1, width).copy(), columns.ravel(), rows.ravel()))

    def __call__(self, x: Floats) -> Floats:
        result = np.zeros(self.count)
        for weights, columns, rows in self._pieces:
            self._kernels.gather_dot(weights, columns, rows, x, result)
        return result

    def only(self, chosen: Ints) -> "Rows":
        """These rows, in this order."""
        place, result = np.full(self.count, -1), Rows(self._kernels, len(chosen))
        place[chosen] = np.arange(len(chosen))
        for weights, columns, rows in self._pieces:
            kept = np.flatnonzero(place[rows] >= 0)
            result.add(place[rows[kept]], columns.reshape(weights.shape)[kept], weights[kept])
        return result
