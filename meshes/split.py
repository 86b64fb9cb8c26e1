"""The barycentric split: a subcell on each primal face of each primal cell."""

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import position
from brinkflow.core.parallel import Comm, most_in_each, reduce
from brinkflow.meshes import topology
from brinkflow.meshes.dolfinx_mesh import create_mesh
from brinkflow.meshes.faces import Faces
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import SHAPES, Shape
from brinkflow.meshes.topology import at, by_shape, reduce_columns
from brinkflow.meshes.vertices import number_vertices
from brinkflow.meshes.zones import find_zones


class SplitMesh:
    """This rank's subcells, cell after cell. In 2D a face is an edge, its area a length, and a
    volume an area.

    A subcell is [centre, a, b] or [centre, a, b, c], with the ids of a, b and c rising. So facet 0
    is its primal face, the others are dual faces, and every face has its vertices in one order in
    both its subcells. Unless said otherwise, arrays have a row for each subcell.

    Attributes:
        primal: This rank's cells, by shape.
        start: Each cell's first subcell; shape (cells + 1,).
        x, vertices: Corners, shape (subcells, dim + 1, dim), and their ids.
        flipped: 1 where the subcell's Jacobian is negative, else 0. A face's two subcells differ.
        normal: The unit normal of the primal face, out of the cell; shape (subcells, dim).
        area, volume: Of the primal face, and of the subcell.
        dual: The numbers, within the cell, of facets 1 to dim; shape (subcells, dim).
        links: For each dual face, cell after cell, its two places in `dual.ravel()`; (n, 2).
        brinkman, region, boundary, piece, pool: As the cell or the primal face has them.
        outer: The subcells on outer faces.
        region_across: The region beyond the primal face; on an outer one, its own.
        zones: The regions, with their borders set apart.
        slot: The position in output files, the same on any number of ranks.
        box: The lowest and the highest coordinates of the whole mesh; shape (2, dim).
    """

    def __init__(self, comm: Comm, primal: PrimalMesh) -> None:
        """Collective."""
        self.comm, self.extent, self.dim = comm, primal.counts, primal.corners.shape[2]
        dim = self.dim
        centres = np.empty((len(primal.shape), dim))
        for shape, cells in by_shape(primal.shape):
            centres[cells] = topology.centres(primal.corners[cells, : shape.corners])
        order = np.lexsort((_z_order(centres), primal.pool >= 0, primal.shape))
        self.primal = primal = primal.map_rows(lambda rows: rows[order])
        sides = np.array([shape.sides for shape in SHAPES])[primal.shape]
        self.start = np.r_[0, np.cumsum(sides)]
        self.cell = np.repeat(np.arange(len(sides), dtype=np.int32), sides)
        self.count = count = len(self.cell)
        self.everywhere = np.arange(count)
        self.region, self.piece = primal.region[self.cell], primal.piece[self.cell]
        self.pool = primal.pool[self.cell]
        self.brinkman = self.pool >= 0
        self.slot = (primal.slot - self.start[:-1])[self.cell] + self.everywhere

        self.x, self.vertices = (
            np.empty((count, dim + 1, dim)),
            np.empty((count, dim + 1), np.int64),
        )
        self.x[:, 0] = centres[order][self.cell]
        self.flipped, self.dual = np.empty(count, np.uint8), np.empty((count, dim), np.int8)
        self.boundary, self._rank_across = np.empty(count, np.int32), np.empty(count, np.int32)
        self.face_ids = np.empty(count, np.int64)
        self.links = np.empty((count * dim // 2, 2), np.int32)
        for shape, cells in by_shape(primal.shape):
            self._split(shape, cells)

        normal = topology.normals(self.x[:, 1:]) * self.orientation[:, None]
        self.area = np.sqrt(np.einsum("ni,ni->n", normal, normal))
        self.normal = normal / self.area[:, None]
        self.volume = np.einsum("ni,ni->n", normal, self.x[:, 1] - self.x[:, 0]) / dim
        self.outer = np.flatnonzero(self.boundary >= 0)
        outline = self.x[self.outer, 1:].reshape(-1, dim)
        reach = [-outline.min(axis=0, initial=np.inf), outline.max(axis=0, initial=-np.inf)]
        self.box = reduce(comm, reach, MPI.MAX) * [[-1], [1]] + 0.0

        self.faces = self.number_faces(self.everywhere)
        self._sides_of_faces = 2 * self.faces.of_subcell + self.flipped
        self.region_across = self.across(self.region).astype(np.int32)
        self.region_across[self.outer] = self.region[self.outer]
        self.zones = find_zones(comm, self.region, self.region_across, self.links // dim)
        self.shared_vertices = np.unique(self.vertices[self._rank_across >= 0, 1:])

    def _split(self, shape: Shape, cells: Ints) -> None:
        primal, dim, subcells = self.primal, self.dim, self.subcells(cells, shape.sides)
        entities = primal.entities[cells]
        corners, parents = topology.simplices(shape, entities[:, : shape.corners])
        ids = at(entities, corners)
        self.flipped[subcells] = topology.is_odd(ids)
        corners = topology.sorted_by(ids, corners)
        run = slice(subcells[0, 0], subcells[-1, -1] + 1)
        self.x[run, 1:] = at(primal.corners[cells], corners).reshape(-1, dim, dim)
        self.vertices[run, 0] = np.repeat(entities[:, len(shape.entities) - 1], shape.sides)
        self.vertices[run, 1:] = at(entities, corners).reshape(-1, dim)
        is_second_half = np.diff(parents, prepend=-1) == 0
        self.face_ids[subcells] = 2 * entities[:, shape.face_entities][:, parents] + is_second_half
        self.boundary[subcells] = primal.boundary[cells][:, parents]
        self._rank_across[subcells] = primal.rank_across[cells][:, parents]

        # A dual facet lacks one of the face's corners. The others, as bits, name it in its cell.
        bits = 1 << corners.astype(np.int16)
        names = (reduce_columns(np.add, bits.swapaxes(1, 2))[..., None] - bits).reshape(
            len(cells), -1
        )
        places = dim * subcells[:, :1] + names.argsort(axis=1, kind="stable")
        self.dual.ravel()[places] = np.arange(places.shape[1]) // 2
        self.links[self.duals(subcells)] = places.reshape(len(cells), -1, 2)

    @cached_property
    def dolfinx(self) -> Any:
        """The same subcells, in the same order, as a DOLFINx mesh. Collective on first use."""
        numbered = number_vertices(self.comm, self.vertices, self.shared_vertices)
        return create_mesh(self.comm, numbered, self.x, self.slot)

    @property
    def orientation(self) -> Floats:
        """The sign of each subcell's Jacobian."""
        return 1.0 - 2 * self.flipped

    @cached_property
    def reach(self) -> Floats:
        """How far each subcell extends from its cell's centre, along any axis."""
        spokes = self.x.reshape(self.count, (self.dim + 1) * self.dim) @ topology.to_spokes(
            self.dim
        )
        return reduce_columns(np.maximum, abs(spokes))

    @cached_property
    def on_region_boundary(self) -> Flags:
        """Whether each subcell stands on the outline of its region."""
        return (self.boundary >= 0) | (self.region != self.region_across)

    def number_faces(self, order: NDArray[Any]) -> Faces:
        """The faces, numbered by a key given for each subcell. Collective."""
        return Faces(self.comm, self.face_ids, self._rank_across, order)

    def shapes(self) -> list[tuple[int, Ints]]:
        """The number of sides, and the consecutive cells that have it, for each shape held."""
        return [(shape.sides, cells) for shape, cells in by_shape(self.primal.shape)]

    def subcells(self, cells: Ints, sides: int) -> Ints:
        """Those of cells of one shape; shape (cells, sides)."""
        return self.start[cells, None] + np.arange(sides)

    def duals(self, subcells: Ints) -> Ints:
        """The rows of `links` for the cells with these subcells; shape (cells, dual faces)."""
        return subcells[:, :1] * self.dim // 2 + np.arange(subcells.shape[1] * self.dim // 2)

    @cached_property
    def aspects(self) -> Floats:
        """Each cell's length over its width, about; shape (cells,)."""
        if not self.count:
            return np.zeros(0)
        first = self.start[:-1]
        lengths = self.area if self.dim == 2 else topology.edge_lengths(self.x[:, 1:]).max(axis=1)
        base = np.maximum.reduceat(self.area, first) * (self.dim - 1)  # of a parallelogram
        boxes = (
            np.add.reduceat(self.volume, first)
            * np.array([s.box for s in SHAPES])[self.primal.shape]
        )
        return np.maximum.reduceat(lengths, first) * base / boxes

    def frames(self, subcells: Ints) -> Floats:
        """The primal faces' own unit vectors, the same from both sides; shape (n, dim, dim).

        First is the normal n_e, outward unless `flipped`; then the tangent from a to b; and in 3D
        their cross product.
        """
        normal = self.normal[subcells] * (1.0 - 2 * self.flipped[subcells, None])
        tangent = self.x[subcells, 2] - self.x[subcells, 1]
        return frames(normal, tangent / np.linalg.norm(tangent, axis=1, keepdims=True))

    def points(self, subcells: Ints, reference: Floats) -> list[Floats]:
        """The coordinates of reference points (p, dim) in these subcells; (subcells, p) each."""
        return _mapped(self.x.take(subcells, axis=0), reference)

    def face_points(self, subcells: Ints, reference: Floats) -> list[Floats]:
        """The same for points (p, dim - 1) on the primal faces. Where x = 1, x is exactly 1."""
        return _mapped(self.x[subcells, 1:], reference)

    def across(self, values: NDArray[Any]) -> Floats:
        """The rows of the subcells across the primal faces; zero on outer ones. Collective."""
        both = np.zeros((self.faces.count, 2, *values.shape[1:]))
        rows, own = both.reshape(2 * len(both), *values.shape[1:]), self._sides_of_faces
        rows[own] = values
        self.faces.combine(both)
        return rows.take(own ^ 1, axis=0)

    def brinkman_faces(self) -> Flags:
        """Whether a Brinkman cell touches each face. Collective."""
        return self.faces.total(1.0 * self.brinkman) > 0

    def per_piece(self, subcells: Ints, values: Floats) -> Floats:
        """Sums over each piece of the mesh, of values on these subcells. Collective."""
        return reduce(self.comm, np.bincount(self.piece[subcells], values, self.extent.pieces))

    def first_in_each(self, group: Ints, chosen: Flags, count: int) -> Ints:
        """One chosen subcell from each group, the same on any number of ranks. Collective."""
        order = -self.slot[chosen].astype(float)
        first = most_in_each(self.comm, group[chosen], order, count)
        return np.flatnonzero(chosen)[order == first[group[chosen]]]

    def somewhere_in(self, chosen: Flags) -> str:
        """The centre of the first of some subcells, for a message. Collective."""
        first = self.first_in_each(np.zeros(self.count, int), chosen, 1)
        return position(reduce(self.comm, self.x[first, 0].sum(axis=0)))


def frames(normal: Floats, tangent: Floats) -> Floats:
    """Unit vectors (n, dim), and in 3D their cross product; shape (n, dim, dim)."""
    more = [np.cross(normal, tangent)] if normal.shape[1] == 3 else []
    return np.stack([normal, tangent, *more], axis=1)


def _mapped(corners: Floats, reference: Floats) -> list[Floats]:
    return [x[:, :1] + (x[:, 1:] - x[:, :1]) @ reference.T for x in corners.transpose(2, 0, 1)]


def _z_order(points: Floats) -> Ints:
    """Keys that put neighbouring points near one another in memory."""
    count, dim = points.shape
    if not count:
        return np.zeros(0, np.int64)
    low, size = points.min(axis=0), np.ptp(points, axis=0).max()
    grid = ((points - low) / (size or 1) * 65535).astype(np.int64)
    spread = sum((np.arange(256) >> bit & 1) << dim * bit for bit in range(8))
    return (np.take(spread, grid & 255) | np.take(spread, grid >> 8) << 8 * dim) @ 2 ** np.arange(
        dim
    )
