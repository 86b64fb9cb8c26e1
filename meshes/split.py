"""The barycentric split: a subcell on each primal face of each primal cell."""

from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import position
from brinkflow.core.parallel import Comm, max_by_group, reduce
from brinkflow.meshes import topology
from brinkflow.meshes.dolfinx_mesh import create_mesh
from brinkflow.meshes.faces import Faces
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import SHAPES, Shape
from brinkflow.meshes.topology import at, by_shape, reduce_columns
from brinkflow.meshes.vertices import number_vertices
from brinkflow.meshes.zones import find_zones


class SplitMesh:
    """This rank's subcells, cell after cell. There are no ghosts.

    A subcell is the simplex [centre, a, b] or [centre, a, b, c] between a primal cell's centre and
    one of its faces, with the ids of a, b and c rising. So its facet 0 is the primal face, its
    other facets are dual faces, and every face has its vertices in one order in both its subcells.
    A quadrilateral face counts as two triangles. In 2D a face is an edge, its area a length, and a
    volume an area.

    The mesh does not change once it is made, and holds nothing of a solve, so any number of solves
    may share it. Unless said otherwise, arrays have a row for each subcell.

    Attributes:
        counts: The whole mesh's numbers of cells, subcells, pieces and pools.
        box: The whole mesh's lowest and highest coordinates; shape (2, dim).
        primal: This rank's primal cells, sorted by shape.
        count, everywhere: The number of this rank's subcells, and all their indices.
        start: Each primal cell's first subcell; shape (cells + 1,).
        cell: The subcell's primal cell.
        x, vertices: Its corners, shape (subcells, dim + 1, dim), and their ids.
        flipped: 1 where its Jacobian is negative, else 0. A face's two subcells differ in this.
        volume: Its volume.
        area, normal: The area of its primal face, and the unit normal out of the cell.
        face_ids: The same for both subcells on a primal face, on any rank: twice the id of the
            primal cell's face, plus 1 for the second triangle of a quadrilateral.
        faces: The primal faces that this rank holds, and their exchange with other ranks.
        dual: Which of its cell's dual faces its facets 1 to dim are; shape (subcells, dim).
        links: For each dual face, cell after cell, its two places in `dual.ravel()`; shape (n, 2).
        region, brinkman: The index of its cell's region, and whether that is a Brinkman region.
        region_across: The region beyond its primal face; on an outer face, its own region.
        boundary: The index of its primal face's boundary. An inner face has -1, and an outer one
            that is in no boundary has the number of boundaries.
        outer: The indices of the subcells on outer faces.
        piece: The connected component of the mesh that it is in.
        pool: The connected component of Brinkman cells that it is in; -1 in a Darcy cell.
        zones: The parts of the regions that keep a budget each.
        file_row: Its row in output files, which is the same on any number of ranks.
        shared_vertices: The ids of the vertices that other ranks hold too.
    """

    def __init__(self, comm: Comm, primal: PrimalMesh) -> None:
        """Split this rank's primal cells. Collective."""
        self.comm = comm
        self.counts = primal.counts
        self.dim = dim = primal.corners.shape[2]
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
        self.region = primal.region[self.cell]
        self.piece = primal.piece[self.cell]
        self.pool = primal.pool[self.cell]
        self.brinkman = self.pool >= 0
        self.file_row = (primal.file_row - self.start[:-1])[self.cell] + self.everywhere

        self.x = np.empty((count, dim + 1, dim))
        self.x[:, 0] = centres[order][self.cell]
        self.vertices = np.empty((count, dim + 1), np.int64)
        self.flipped = np.empty(count, np.uint8)
        self.boundary = np.empty(count, np.int32)
        self.face_ids = np.empty(count, np.int64)
        self._rank_across = np.empty(count, np.int32)
        self.dual = np.empty((count, dim), np.int8)
        self.links = np.empty((count * dim // 2, 2), np.int32)
        for shape, cells in by_shape(primal.shape):
            self._split(shape, cells)

        normal = topology.normals(self.x[:, 1:]) * self.orientation[:, None]
        self.area = np.sqrt(np.einsum("ni,ni->n", normal, normal))
        self.normal = normal / self.area[:, None]
        self.volume = np.einsum("ni,ni->n", normal, self.x[:, 1] - self.x[:, 0]) / dim
        self.outer = np.flatnonzero(self.boundary >= 0)
        self.box = _bounding_box(comm, self.x[self.outer, 1:].reshape(-1, dim))

        self.faces = self.number_faces(self.everywhere)
        self._side_of_face = 2 * self.faces.of_subcell + self.flipped
        self.region_across = self.across(self.region).astype(np.int32)
        self.region_across[self.outer] = self.region[self.outer]
        self.zones = find_zones(comm, self.region, self.region_across, self.links // dim)
        self.shared_vertices = np.unique(self.vertices[self._rank_across >= 0, 1:])

    def _split(self, shape: Shape, cells: Ints) -> None:
        """Fill in the subcells of consecutive cells of one shape."""
        primal, dim = self.primal, self.dim
        subcells = self.subcells(cells, shape.sides)
        rows = slice(subcells[0, 0], subcells[-1, -1] + 1)
        entities = primal.entities[cells]
        corners, face = topology.simplices(shape, entities[:, : shape.corners])
        ids = at(entities, corners)
        self.flipped[subcells] = topology.is_odd(ids)
        corners = topology.sorted_by(ids, corners)
        self.x[rows, 1:] = at(primal.corners[cells], corners).reshape(-1, dim, dim)
        self.vertices[rows, 0] = np.repeat(entities[:, len(shape.entities) - 1], shape.sides)
        self.vertices[rows, 1:] = at(entities, corners).reshape(-1, dim)
        is_second_half = np.diff(face, prepend=-1) == 0
        self.face_ids[subcells] = 2 * entities[:, shape.face_entities][:, face] + is_second_half
        self.boundary[subcells] = primal.boundary[cells][:, face]
        self._rank_across[subcells] = primal.rank_across[cells][:, face]

        # A dual facet has the centre, and all corners of the primal face but one. Those corners,
        # as a set of bits, identify it within its cell, so sorting by them pairs the facets.
        bits = 1 << corners.astype(np.int16)
        facet_bits = reduce_columns(np.add, bits.swapaxes(1, 2))[..., None] - bits
        in_pairs = facet_bits.reshape(len(cells), -1).argsort(axis=1, kind="stable")
        places = dim * subcells[:, :1] + in_pairs
        self.dual.ravel()[places] = np.arange(places.shape[1]) // 2
        self.links[self.duals(subcells)] = places.reshape(len(cells), -1, 2)

    @cached_property
    def dolfinx(self) -> Any:
        """The same subcells, in the same order, as a DOLFINx mesh. Collective on first use."""
        numbered = number_vertices(self.comm, self.vertices, self.shared_vertices)
        return create_mesh(self.comm, numbered, self.x, self.file_row)

    @property
    def orientation(self) -> Floats:
        """The sign of each subcell's Jacobian."""
        return 1.0 - 2 * self.flipped

    @cached_property
    def radius(self) -> Floats:
        """Each subcell's radius about its cell's centre, in the maximum norm."""
        flat_corners = self.x.reshape(self.count, (self.dim + 1) * self.dim)
        return reduce_columns(np.maximum, abs(flat_corners @ topology.to_spokes(self.dim)))

    @cached_property
    def on_region_boundary(self) -> Flags:
        """Whether each subcell's primal face is an outer one, or lies between two regions."""
        return (self.boundary >= 0) | (self.region != self.region_across)

    def number_faces(self, order: NDArray[Any]) -> Faces:
        """The primal faces, numbered in the order of a key given for each subcell. Collective."""
        return Faces(self.comm, self.face_ids, self._rank_across, order)

    def shapes(self) -> list[tuple[int, Ints]]:
        """For each shape on this rank: its subcells per cell, and its cells, which are in a row."""
        return [(shape.sides, cells) for shape, cells in by_shape(self.primal.shape)]

    def subcells(self, cells: Ints, sides: int) -> Ints:
        """The subcells of cells that have `sides` subcells each; shape (cells, sides)."""
        return self.start[cells, None] + np.arange(sides)

    def duals(self, subcells: Ints) -> Ints:
        """The rows of `links` for the cells with these subcells; shape (cells, dual faces)."""
        return subcells[:, :1] * self.dim // 2 + np.arange(subcells.shape[1] * self.dim // 2)

    @cached_property
    def aspects(self) -> Floats:
        """An estimate of each primal cell's aspect ratio, length over thickness; shape (cells,)."""
        if not self.count:
            return np.zeros(0)
        first = self.start[:-1]
        lengths = self.area if self.dim == 2 else topology.edge_lengths(self.x[:, 1:]).max(axis=1)
        # The thickness is the height of the cell's parallelepiped over its largest side.
        largest_side = np.maximum.reduceat(self.area, first) * (self.dim - 1)
        box_ratios = np.array([shape.box_ratio for shape in SHAPES])[self.primal.shape]
        box_volumes = np.add.reduceat(self.volume, first) * box_ratios
        return np.maximum.reduceat(lengths, first) * largest_side / box_volumes

    def frames(self, subcells: Ints) -> Floats:
        """An orthonormal basis on each primal face, the same from both sides; (n, dim, dim).

        First is the normal n_e, outward unless `flipped`; then the tangent from a to b; and in 3D
        their cross product.
        """
        normal = self.normal[subcells] * (1.0 - 2 * self.flipped[subcells, None])
        tangent = self.x[subcells, 2] - self.x[subcells, 1]
        return frames(normal, tangent / np.linalg.norm(tangent, axis=1, keepdims=True))

    def points(self, subcells: Ints, reference: Floats) -> list[Floats]:
        """Reference points (p, dim) mapped into these subcells: for each axis, (subcells, p)."""
        return _mapped(self.x.take(subcells, axis=0), reference)

    def face_points(self, subcells: Ints, reference: Floats) -> list[Floats]:
        """Reference points (p, dim - 1) mapped onto these subcells' primal faces, as in `points`.

        A coordinate that is constant on a face has exactly that value at every point.
        """
        return _mapped(self.x[subcells, 1:], reference)

    def across(self, values: NDArray[Any]) -> Floats:
        """For each subcell, the row of `values` beyond its primal face; zero on an outer face.
        Collective."""
        both = np.zeros((self.faces.count, 2, *values.shape[1:]))
        rows = both.reshape(2 * len(both), *values.shape[1:])
        rows[self._side_of_face] = values
        self.faces.combine(both)
        return rows.take(self._side_of_face ^ 1, axis=0)

    def brinkman_faces(self) -> Flags:
        """Whether a Brinkman cell touches each of `faces`. Collective."""
        return self.faces.total(1.0 * self.brinkman) > 0

    def per_piece(self, subcells: Ints, values: Floats) -> Floats:
        """The sum over each connected component of values on these subcells. Collective."""
        return reduce(self.comm, np.bincount(self.piece[subcells], values, self.counts.pieces))

    def first_by_group(self, group: Ints, chosen: Flags, count: int) -> Ints:
        """Of the chosen subcells in each of `count` groups, the one with the lowest `file_row`.

        That choice does not depend on the partition. Each rank gets those that it holds.
        Collective.
        """
        order = -self.file_row[chosen].astype(float)
        first = max_by_group(self.comm, group[chosen], order, count)
        return np.flatnonzero(chosen)[order == first[group[chosen]]]

    def somewhere_in(self, chosen: Flags) -> str:
        """For a message: the centre of the first cell that has a chosen subcell. Collective."""
        first = self.first_by_group(np.zeros(self.count, int), chosen, 1)
        return position(reduce(self.comm, self.x[first, 0].sum(axis=0)))


def frames(normal: Floats, tangent: Floats) -> Floats:
    """Bases (n, dim, dim) of a normal, a tangent, and in 3D their cross product."""
    vectors = [normal, tangent]
    if normal.shape[1] == 3:
        vectors.append(np.cross(normal, tangent))
    return np.stack(vectors, axis=1)


def _mapped(corners: Floats, reference: Floats) -> list[Floats]:
    return [x[:, :1] + (x[:, 1:] - x[:, :1]) @ reference.T for x in corners.transpose(2, 0, 1)]


def _bounding_box(comm: Comm, points: Floats) -> Floats:
    """The lowest and the highest coordinates of all ranks' points; shape (2, dim). Collective."""
    extremes = [-points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]
    return reduce(comm, extremes, MPI.MAX) * [[-1], [1]] + 0.0  # which turns -0 into 0


def _z_order(points: Floats) -> Ints:
    """Morton keys. Sorting by them puts neighbouring points near one another in memory."""
    count, dim = points.shape
    if not count:
        return np.zeros(0, np.int64)
    size = np.ptp(points, axis=0).max()
    grid = ((points - points.min(axis=0)) / (size or 1) * 65535).astype(np.int64)
    # For each byte, its bits set dim places apart.
    spread = sum((np.arange(256) >> bit & 1) << dim * bit for bit in range(8))
    by_axis = np.take(spread, grid & 255) | np.take(spread, grid >> 8) << 8 * dim
    return by_axis @ 2 ** np.arange(dim)
