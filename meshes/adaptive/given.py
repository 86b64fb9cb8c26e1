"""A mesh from a file, from DOLFINx or of a box, as rank 0 holds it between rounds."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.meshes.adaptive.bisection import halved
from brinkflow.meshes.adaptive.cells import Cells, as_primal
from brinkflow.meshes.adaptive.curves import bisected_on_curves, on_curves
from brinkflow.meshes.adaptive.gaps import curve_gaps
from brinkflow.meshes.adaptive.layers import flatness, layered_cells, refined_layers
from brinkflow.meshes.adaptive.simplices import simplicial_cells
from brinkflow.meshes.columns import find_columns
from brinkflow.meshes.curved import CurvedCells
from brinkflow.meshes.primal import PrimalMesh

#: A section stays in layers if most of its cells are so many times wider than thick. Triangles
#: would get angles too near to 180°.
_FLAT_SECTION = 40.5


@dataclass(frozen=True)
class GivenMesh:
    """A whole mesh after some rounds.

    Attributes:
        first: The mesh of round 0, as if its cells were straight.
        curved: Its curved cells, if it has any.
        cells: The present cells. In round 0 they are those that the first round starts from.
        up: The direction of the columns, if the mesh is refined in layers.
        first_flatness: Then the `flatness` of each cell of round 0.
        is_first: Whether this is round 0.
        on_curves: For a curved mesh, the present cells with their vertices on the curves.
    """

    first: PrimalMesh
    curved: CurvedCells | None
    cells: Cells
    up: Floats | None = None
    first_flatness: Floats | None = None
    is_first: bool = True
    on_curves: PrimalMesh | None = None

    @classmethod
    def of(cls, problem: Problem, first: PrimalMesh, curved: CurvedCells | None) -> Self:
        """Round 0. It stays in layers if it has them, and its cells are flat or hold a water table,
        which is less accurate in simplices."""
        moved = None
        if curved:
            moved, curved = on_curves(first, curved)
        columns = find_columns(MPI.COMM_SELF, first)
        has_table = problem.is_unconfined and not problem.is_map
        if (columns.is_layered or has_table) and (cells := layered_cells(first, columns)):
            ratios = flatness(cells)
            if has_table or problem.dim == 3 or np.median(ratios) > _FLAT_SECTION:
                return cls(first, curved, cells, columns.up, ratios, on_curves=moved)
        return cls(first, curved, simplicial_cells(first, moved), on_curves=moved)

    @property
    def count(self) -> int:
        """The number of cells."""
        return len(self.first.shape) if self.is_first else len(self.cells)

    def refined(self, marks: Ints) -> Self:
        """The next round, for a mark of `directions.py` on each cell."""
        if self.is_first:
            marks = marks[self.cells.origin]
        if self.first_flatness is None:
            cells, _ = halved(self.cells, marks > 0)
        else:
            cells = refined_layers(self.cells, marks, self.first_flatness, self.first.pool >= 0)
        if not self.curved:
            return replace(self, cells=cells, is_first=False)
        cells, moved, curved = bisected_on_curves(cells, self.first, self.curved)
        return replace(self, cells=cells, is_first=False, curved=curved, on_curves=moved)

    def primal(self) -> PrimalMesh:
        """All cells, with their tags."""
        if self.on_curves:
            return replace(self.on_curves, reference=None)
        return self.first if self.is_first else as_primal(self.cells, self.first)

    def gaps(self) -> Floats:
        """`Gaps.distance` and `Gaps.volume`; shape (cells, 2)."""
        if self.on_curves and self.curved:
            return curve_gaps(self.on_curves, self.curved)
        return np.zeros((self.count, 2))
