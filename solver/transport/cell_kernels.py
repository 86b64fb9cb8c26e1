"""The functions of `cell_kernels.h`, for the concentrations of one space."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm
from brinkflow.solver.algebra.library import load_library


@dataclass(frozen=True)
class Cells:
    """Primal cells with equal numbers of sides and of inner unknowns.

    Attributes:
        first: Each one's first subcell.
        columns: The places of its unknowns: the inner ones, then those of its faces.
    """

    sides: int
    inner: int
    first: Ints
    columns: Ints

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.first), self.sides, self.inner


class CellKernels:
    """Making it is collective; its methods are per rank. The arrays are `SoluteSpace`'s."""

    def __init__(self, comm: Comm, modes: int, dofs: Ints) -> None:
        self._c = load_library(comm, __file__, MODES=modes, INTERIOR=dofs.shape[1] - modes)
        self._dofs = dofs

    def add_mass(self, cells: Cells, mass: Floats, blocks: Floats) -> None:
        self._c.add_mass(*cells.sizes, cells.first, self._dofs, mass, cells.columns, blocks)

    def at_points(self, dofs: Ints, basis: Floats, c: Floats, values: Floats) -> None:
        self._c.at_points(len(dofs), dofs, len(basis), basis, c, values)

    def add_load(
        self, dofs: Ints, basis: Floats, weights: Floats, values: Floats, load: Floats
    ) -> None:
        self._c.add_load(len(dofs), dofs, len(basis), basis, weights, values, load)

    def square_integral(self, volume: Floats, gram: Floats, c: Floats, level: float) -> float:
        return self._c.square_integral(len(volume), self._dofs, volume, gram, c, level)

    def add_masses(self, stored: Floats, c: Floats, masses: Floats) -> None:
        self._c.add_masses(len(stored), self._dofs, stored, c, masses)

    def extremes(self, basis: Floats, c: Floats, reach: Floats) -> None:
        self._c.extremes(len(self._dofs), self._dofs, len(basis), basis, c, reach)

    def survey(self, dofs: Ints, stored: Floats, basis: Floats, c: Floats, found: Floats) -> None:
        self._c.survey(len(dofs), dofs, stored, len(basis), basis, c, found)

    def flatten(self, dofs: Ints, *rest: Floats | float) -> None:
        self._c.flatten(len(dofs), dofs, *rest)

    def shift(self, amounts: Floats, c: Floats) -> None:
        self._c.shift(len(amounts), len(self._dofs), self._dofs, amounts, c)

    def blend(
        self, start: Floats, share: float, weights: Floats, others: Sequence[Floats]
    ) -> Floats:
        out, others = np.empty(len(start)), [np.ascontiguousarray(each) for each in others]
        addresses = np.array([each.ctypes.data for each in others], np.uintp)
        self._c.blend(len(start), start, share, len(others), weights, addresses, out)
        return out
