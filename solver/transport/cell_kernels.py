"""The functions of `cell_kernels.h`, for the concentrations of one space."""

from dataclasses import dataclass

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.meshes.parallel import Comm
from brinkflow.solver.common.library import load_library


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

    def __init__(self, comm: Comm, dim: int, modes: int, dofs: Ints, mass: Floats) -> None:
        self._c = load_library(comm, __file__, DIM=dim, MODES=modes, INTERIOR=dofs.shape[1] - modes)
        self._dofs, self._mass = dofs, mass

    def add_mass(self, cells: Cells, mass: Floats, blocks: Floats) -> None:
        self._c.add_mass(*cells.sizes, cells.first, self._dofs, mass, cells.columns, blocks)

    def condense(self, cells: Cells, forward: Floats, c: Floats, out: Floats) -> None:
        places = cells.first, self._dofs, self._mass, cells.columns
        self._c.condense(*cells.sizes, *places, forward, c, out)

    def recover(self, cells: Cells, backward: Floats, c: Floats) -> None:
        self._c.recover(*cells.sizes, cells.columns, backward, c)

    def at_points(self, dofs: Ints, basis: Floats, c: Floats, values: Floats) -> None:
        self._c.at_points(len(dofs), dofs, len(basis), basis, c, values)

    def add_load(
        self, dofs: Ints, basis: Floats, weights: Floats, values: Floats, load: Floats
    ) -> None:
        self._c.add_load(len(dofs), dofs, len(basis), basis, weights, values, load)

    def square_integral(self, volume: Floats, gram: Floats, c: Floats) -> float:
        return self._c.square_integral(len(volume), self._dofs, volume, gram, c)

    def extremes(self, basis: Floats, c: Floats, low: Floats, high: Floats) -> None:
        self._c.extremes(len(self._dofs), self._dofs, len(basis), basis, c, low, high)

    def rescale(self, factor: Floats, shift: Floats, c: Floats) -> None:
        self._c.rescale(len(factor), len(self._dofs), self._dofs, factor, shift, c)
