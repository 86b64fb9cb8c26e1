"""The vectors of Richardson's iteration on the face system, and its first guess."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, reduce
from brinkflow.solver.algebra.library import load_library

_SLOTS = 5


class Extrapolation:
    """The solutions of the last equal steps. The polynomial through them gives a first guess.

    Each comes with its product with the matrix, so that the guess's residual needs none.

    Attributes:
        slots: Shape (slots, 2, unknowns). A new solution takes the place of the oldest.
        count: The solutions since the last restart.
    """

    def __init__(self) -> None:
        self.slots, self.count = np.empty(0), 0

    def restart(self) -> None:
        self.count = 0


@cache
def _weights(known: int, newest: int) -> Floats:
    weights = np.zeros(known)
    for age in range(1, known + 1):
        weights[(newest + 1 - age) % _SLOTS] = (-1) ** (age + 1) * math.comb(known, age)
    return weights


class Sweeps:
    """For one matrix, with `fields` blocks of `modes` unknowns on each face. Collective.

    Attributes:
        residual, change: PETSc's vectors. `add` takes the change, and renews the residual.
        solution: This rank's part.
    """

    def __init__(self, comm: Comm, matrix: Any, fields: int, modes: int) -> None:
        self._comm, self._matrix, self._c = comm, matrix, load_library(comm, __file__, SLOTS=_SLOTS)
        self.residual, self.correction = matrix.createVecs()
        self._x, self._product = matrix.createVecs()
        matrix.getDiagonal(self.correction)
        with np.errstate(divide="ignore"):
            weights = 1 / self.correction.array_r
        self._own, self._sizes = np.empty((2, len(weights))), np.empty((2, fields))
        self._residual, shape = self.residual.array_w, (len(weights) // (fields * modes), fields)
        self._misfit = self._c.bound("misfit", *shape, modes, weights, self._residual, self._sizes)
        self._x.placeArray(self._own[0])
        self._product.placeArray(self._own[1])

    def begin(self, right: Floats, guess: Floats, history: Extrapolation | None) -> None:
        """`guess` serves until `history` has a better one. The work is done in its next slot."""
        self._right, pair, known = right, self._own, 0
        if history:
            if not history.count and history.slots.shape[1:] != pair.shape:
                history.slots = np.empty((_SLOTS, *pair.shape))
            known, slot = min(history.count, _SLOTS), history.count % _SLOTS
            pair = history.slots[slot]
            history.count += 1
        self.solution, self._products = pair
        for vector, array in (self._x, self.solution), (self._product, self._products):
            vector.resetArray()
            vector.placeArray(array)
        if history and known > 1:
            weights = _weights(known, (slot - 1) % _SLOTS)
            self._c.extrapolate(
                len(right), known, weights, history.slots, slot, right, self._residual
            )
        else:
            self.solution[:] = guess
            self._matrix.mult(self._x, self._product)
            np.subtract(right, self._products, out=self._residual)
        self.residual.stateIncrease()

    def correct(self, least: Sequence[float]) -> float:
        """Returns the largest residual over its diagonal entry. That is relative to its field's
        largest value, or to the field's entry in `least` if that is more."""
        self._x.axpy(1.0, self.correction)
        self._matrix.mult(self._x, self._product)
        self._misfit(self._right, self._products, self.solution)
        self.residual.stateIncrease()
        sizes = reduce(self._comm, self._sizes, MPI.MAX).tolist()
        return max(
            left / max(size, floor, 1e-300) if left < math.inf else left
            for left, size, floor in zip(*sizes, least, strict=True)
        )

    def destroy(self) -> None:
        for vector in self._x, self._product:
            vector.resetArray()
        for vector in self.residual, self.correction, self._x, self._product:
            vector.destroy()
