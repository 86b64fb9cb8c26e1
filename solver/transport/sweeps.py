"""The vectors of Richardson's iteration on the face system A x = b, and its first guess."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, reduce

#: The most earlier solutions that a guess is extrapolated from.
_SLOTS = 5


class Extrapolation:
    """The solutions of the last few equal time steps. Their polynomial predicts the next.

    Each x is stored with A x, so the prediction's residual needs no product with the matrix.
    """

    def __init__(self) -> None:
        self._slots = np.empty((_SLOTS, 2, 0))  # a ring of pairs [x, A x]
        self._count = 0  # the solutions since the last restart

    def restart(self) -> None:
        """Forget the solutions, as when the step or the matrix changes."""
        self._count = 0

    def next_pair(self, size: int) -> tuple[Floats, bool]:
        """The storage for the next [x, A x], of shape (2, size), in place of the oldest.

        Also returns whether it holds a prediction, which takes two earlier solutions.
        """
        if not self._count and self._slots.shape[2] != size:
            self._slots = np.empty((_SLOTS, 2, size))
        known = min(self._count, _SLOTS)
        slot = self._count % _SLOTS
        self._count += 1
        pair = self._slots[slot]
        if known > 1:
            earlier = self._slots[:known].reshape(known, 2 * size)
            pair[:] = (_extrapolation_weights(known, slot) @ earlier).reshape(2, size)
        return pair, known > 1


@cache
def _extrapolation_weights(known: int, slot: int) -> Floats:
    """The slots' weights in x_n = Σ (-1)^(j + 1) C(known, j) x_(n - j), for x_n in `slot`."""
    weights = np.zeros(known)
    for j in range(1, known + 1):
        weights[(slot - j) % _SLOTS] = (-1) ** (j + 1) * math.comb(known, j)
    return weights


class Sweeps:
    """The iterate and its residual, for one matrix. Making and using it are collective.

    Each face has `fields` blocks of `modes` unknowns.

    Attributes:
        solution: This rank's part of the iterate x, after `begin`.
        residual: The PETSc vector b - A x.
        correction: The PETSc vector that the caller fills, for `correct` to add to x.
    """

    def __init__(self, comm: Comm, matrix: Any, fields: int, modes: int) -> None:
        self._comm = comm
        self._matrix = matrix
        self._fields = fields
        self._modes = modes
        self.residual, self.correction = matrix.createVecs()
        self._residual = self.residual.array_w
        matrix.getDiagonal(self.correction)
        with np.errstate(divide="ignore"):
            self._inverse_diagonal = 1 / self.correction.array_r
        self._work = np.empty(len(self._residual))

        # The vectors x and A x work in the rows of an array: this one, or a history's.
        self._own_pair = np.empty((2, len(self._residual)))
        self._x, self._product = matrix.createVecs()
        self._x.placeArray(self._own_pair[0])
        self._product.placeArray(self._own_pair[1])

    @np.errstate(all="ignore")  # `correct` reports what is not finite
    def begin(self, right: Floats, guess: Floats, history: Extrapolation | None) -> None:
        """Start to solve for this rank's part of b. The history's prediction, if it has one, takes
        the place of `guess`, and the solution will be the history's newest."""
        self._right = right
        pair: Floats = self._own_pair
        is_predicted = False
        if history:
            pair, is_predicted = history.next_pair(len(right))
        self.solution: Floats = pair[0]
        self._product_values: Floats = pair[1]
        for vector, array in (self._x, self.solution), (self._product, self._product_values):
            vector.resetArray()
            vector.placeArray(array)
        if not is_predicted:
            self.solution[:] = guess
            self._matrix.mult(self._x, self._product)
        self._update_residual()

    @np.errstate(all="ignore")
    def correct(self, least: Sequence[float]) -> float:
        """Add `correction` to x, and return the new relative residual; infinity if it is NaN.

        That is the largest, over the fields, of  max |r_i / A_ii| / max(max |x_i|, least[field]).
        """
        self._x.axpy(1.0, self.correction)
        self._matrix.mult(self._x, self._product)
        self._update_residual()
        scaled = np.multiply(self._residual, self._inverse_diagonal, out=self._work)
        local = [self._largest_by_field(scaled), self._largest_by_field(self.solution)]
        residuals, sizes = reduce(self._comm, local, MPI.MAX).tolist()
        if math.inf in residuals:
            return math.inf
        by_field = zip(residuals, sizes, least, strict=True)
        return max(residual / max(size, floor, 1e-300) for residual, size, floor in by_field)

    def destroy(self) -> None:
        """Free the PETSc vectors."""
        for vector in self._x, self._product:
            vector.resetArray()
        for vector in self.residual, self.correction, self._x, self._product:
            vector.destroy()

    def _update_residual(self) -> None:
        np.subtract(self._right, self._product_values, out=self._residual)
        self.residual.stateIncrease()  # or PETSc would trust a norm that it has cached

    def _largest_by_field(self, values: Floats) -> list[float]:
        """The largest magnitude in each field on this rank. NaN counts as infinite."""
        magnitudes = np.abs(values, out=self._work)
        if self._fields == 1:
            largest = [magnitudes.max(initial=0.0)]
        else:  # NumPy is slow to reduce along short axes, so each mode is taken by itself
            columns = magnitudes.reshape(-1, self._fields * self._modes).T
            by_mode = np.array([column.max(initial=0.0) for column in columns])
            largest = by_mode.reshape(self._fields, self._modes).max(axis=1).tolist()
        return [math.inf if math.isnan(each) else each for each in largest]
