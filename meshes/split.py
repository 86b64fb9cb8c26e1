"""The barycentric split: a subcell on each side of each primal cell."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.meshes import topology
from brinkflow.meshes.dolfinx_mesh import create_mesh
from brinkflow.meshes.faces import Faces
from brinkflow.meshes.parallel import Comm, reduce
from brinkflow.meshes.primal import PrimalMesh


class SplitMesh:
    """This rank's subcells, cell after cell and anticlockwise within a cell.

    A subcell is [centre, a, b], with the id of a below that of b. So facet 0 is its primal
    face, facets 1 and 2 are dual faces, and every face runs the same way in both its triangles.
    Unless said otherwise, arrays have a row for each subcell.

    Attributes:
        primal: This rank's cells: triangles first, then quadrilaterals.
        start: Each cell's first subcell; shape (cells + 1,).
        x: Corners; shape (subcells, 3, 2).
        flipped: 1 where a, b runs clockwise around the centre, else 0.
        normal: The unit normal of the primal face, out of the cell; shape (subcells, 2).
        slot: The position in output files, the same on any number of ranks.
        box: The lowest and the highest coordinates of the whole mesh; shape (2, 2).
        dolfinx: The same subcells, in the same order, as a DOLFINx mesh.
    """

    def __init__(self, comm: Comm, primal: PrimalMesh) -> None:
        """Collective."""
        self.comm, self.extent = comm, primal.extent
        centres = topology.centres(primal.corners, primal.present)
        order = np.lexsort((_z_order(centres), primal.pool >= 0, primal.present[:, 3]))
        self.primal = primal = primal.map_rows(lambda rows: rows[order])
        present = primal.present
        self.start = np.r_[0, np.cumsum(present.sum(axis=1))]
        self.cell, side = np.nonzero(present)
        self.count = len(self.cell)
        self.region, self.boundary = primal.region[self.cell], primal.boundary[present]
        self.slot = primal.slot[self.cell] + side

        ends = np.column_stack(
            [primal.vertices[present], topology.following(primal.vertices, present)[present]]
        )
        backward = ends[:, 0] > ends[:, 1]
        self.flipped = backward.astype(np.uint8)
        here, there = primal.corners[present], topology.following(primal.corners, present)[present]
        centre = centres[order][self.cell]
        self.x = np.stack([centre, here, there], axis=1)
        self.x[backward, 1], self.x[backward, 2] = there[backward], here[backward]
        along = there - here
        self.area = np.hypot(along[:, 0], along[:, 1])
        self.normal = along[:, ::-1] * [1, -1] / self.area[:, None]
        self.volume = topology.cross(here - centre, there - centre) / 2
        low = reduce(comm, [here[:, i].min(initial=np.inf) for i in range(2)], MPI.MIN)
        high = reduce(comm, [here[:, i].max(initial=-np.inf) for i in range(2)], MPI.MAX)
        self.box = np.array([low, high])

        self.faces = self.number_faces(np.arange(self.count))
        centre_ids = self.extent.vertex_bound + primal.ids[self.cell]
        vertices = np.column_stack([centre_ids, np.sort(ends, axis=1)])
        self.dolfinx = create_mesh(
            comm, vertices, self.x, primal.rank_across[present] >= 0, self.slot
        )

    def number_faces(self, order: NDArray[Any]) -> Faces:
        """The faces, numbered by a key given for each subcell. Collective."""
        present = self.primal.present
        return Faces(self.comm, self.primal.faces[present], self.primal.rank_across[present], order)

    def shapes(self) -> list[tuple[int, Ints]]:
        """The number of sides, and the consecutive cells that have it, for each shape held."""
        sides = np.diff(self.start)
        return [(m, np.flatnonzero(sides == m)) for m in (3, 4) if m in sides]

    def aspects(self) -> Floats:
        """Each cell's length over its width; shape (cells,)."""
        longest = np.zeros(len(self.start) - 1)
        np.maximum.at(longest, self.cell, self.area)
        boxes = np.bincount(self.cell, self.volume, len(longest)) * (5 - np.diff(self.start))
        return longest**2 / boxes

    def subcells(self, cells: Ints, sides: int) -> Ints:
        """The subcells of cells of one shape; shape (cells, sides)."""
        return self.start[cells, None] + np.arange(sides)

    def points(self, subcells: Ints, reference: Floats) -> tuple[Floats, Floats]:
        """x and y at reference points (p, 2) of these subcells; shape (subcells, p) each."""
        corners = self.x[subcells]
        x, y = (
            corners[:, :1, i] + (corners[:, 1:, i] - corners[:, :1, i]) @ reference.T
            for i in (0, 1)
        )
        return x, y

    def across(self, values: NDArray[Any]) -> Floats:
        """The rows of the subcells across the primal faces; zero on outer ones. Collective."""
        both = np.zeros((self.faces.count, 2, *values.shape[1:]))
        both[self.faces.of_subcell, self.flipped] = values
        self.faces.combine(both)
        return both[self.faces.of_subcell, 1 - self.flipped]

    def locate(self, point: tuple[float, float]) -> tuple[Ints, Floats]:
        """This rank's subcells that touch a point, and its reference coordinates in each."""
        rounding = 8 * np.spacing(abs(self.box).max())
        dx, dy = point[0] - self.x[:, 0, 0], point[1] - self.x[:, 0, 1]
        spokes = abs(self.x[:, 1, 0] - self.x[:, 0, 0]) + abs(self.x[:, 1, 1] - self.x[:, 0, 1])
        near = np.flatnonzero(np.maximum(abs(dx), abs(dy)) <= 1.01 * (spokes + self.area))
        a, b = (self.x[near, i] - self.x[near, 0] for i in (1, 2))
        offset = np.column_stack([dx[near], dy[near]])
        determinant = topology.cross(a, b)
        s, t = topology.cross(offset, b) / determinant, topology.cross(a, offset) / determinant
        slack = 1e-7 + rounding * (spokes[near] + self.area[near]) / abs(determinant)
        inside = (s >= -slack) & (t >= -slack) & (s + t <= 1 + slack)
        return near[inside], np.column_stack([s, t])[inside]


def _z_order(points: Floats) -> Ints:
    """Keys that put neighbouring points near one another in memory."""
    if not len(points):
        return np.zeros(0, np.int64)
    low, size = points.min(axis=0), np.ptp(points, axis=0).max()
    grid = ((points - low) / (size or 1) * 65535).astype(np.int64)
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        grid = (grid | grid << shift) & mask
    return grid[:, 0] | grid[:, 1] << 1
