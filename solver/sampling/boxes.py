"""Axis-parallel bounding boxes of simplices and of primal cells. Per rank."""

from functools import reduce

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.slicing import ragged_ranges

#: A point or a jump within this fraction of a simplex's size of its boundary counts as on it.
SLACK = 1e-6
#: The relative rounding error of a coordinate.
ROUNDING = 8 * np.finfo(float).eps


def bounding_boxes(x: Floats) -> tuple[Floats, Floats]:
    """The lowest and the highest coordinates of simplices (n, corners, dim); (n, dim) each."""
    corners = list(x.transpose(1, 0, 2))
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


class CellBoxes:
    """The bounding boxes of some primal cells.

    Attributes:
        low, high: The boxes' lowest and highest corners; shape (cells, dim).
        is_filled: Whether each cell fills its box, as an axis-parallel rectangle or brick does.
    """

    def __init__(self, mesh: SplitMesh, cells: Ints) -> None:
        self._mesh = mesh
        self._cells = cells
        sides = mesh.start[cells + 1] - mesh.start[cells]
        starts = np.cumsum(sides) - sides
        subcells = ragged_ranges(mesh.start[cells], sides)
        low, high = bounding_boxes(mesh.x[subcells, 1:])
        self.low = np.minimum.reduceat(low, starts)
        self.high = np.maximum.reduceat(high, starts)
        volume = np.add.reduceat(mesh.volume[subcells], starts)
        self.is_filled = volume >= (1 - SLACK) * self.extent.prod(axis=1)

    @property
    def extent(self) -> Floats:
        """The boxes' lengths along the axes; shape (cells, dim)."""
        return self.high - self.low

    def in_cells(self, rows: Ints, coordinates: list[Floats]) -> Flags:
        """Whether the points of a grid in each box of `rows` lie in its cell, taken as convex.

        The coordinates broadcast to the result's shape, (rows, nx, ny[, nz]).
        """
        mesh = self._mesh
        cells = self._cells[rows]
        over_grid = (slice(None), *[None] * mesh.dim)
        inside = np.ones(np.broadcast_shapes(*(x.shape for x in coordinates)), bool)
        for side in range(np.diff(mesh.start)[cells].max()):
            # A cell with fewer sides repeats its last.
            face = np.minimum(mesh.start[cells] + side, mesh.start[cells + 1] - 1)
            by_axis = zip(coordinates, mesh.x[face, 1].T, mesh.normal[face].T, strict=True)
            height = sum((x - corner[over_grid]) * n[over_grid] for x, corner, n in by_axis)
            inside &= height <= SLACK * (mesh.volume[face] / mesh.area[face])[over_grid]
        return inside
