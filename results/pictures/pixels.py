"""Where each pixel of a map lies in the cells. That is found once, and serves all fields."""

import numpy as np
import pyvista as pv

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes.topology import barycentric
from brinkflow.results.pictures.stored import Plane
from brinkflow.results.shape_functions import shape_functions

#: The greatest size of a map, in pixels.
_WIDTH = 1100
_HEIGHT = 720
#: A region that is fewer pixels wide than this would hide behind its own outline.
_THIN = 12
#: One that is fewer pixels wide than the first of these is widened by the second.
_TOO_THIN = 4
_WIDENING = 7


class Pixels:
    """The pixels of a plane's maps. An array of pixels has a row for each line, from the bottom.

    Attributes:
        cell: The cell that each pixel shows; -1 outside the mesh.
        edges: The ends of the cells' edges; shape (edges, 2, 2).
        sides: The cells on the two sides of each edge; shape (edges, 2). On the mesh's boundary
            the two are the same.
        is_thin: Whether each region, by its number, would hide behind its own outline.
        widened: The numbers of the regions that are shown wider than they are.
    """

    def __init__(self, plane: Plane, aspect: float, may_widen: bool = True) -> None:
        """`aspect` is the map's height over its width."""
        width = min(_WIDTH, _HEIGHT / aspect)
        self._counts = np.array([round(width), round(width * aspect)])
        self._low = plane.box[0]
        self._pixel_size = np.ptp(plane.box, axis=0) / self._counts
        self._corners = self._in_pixels(plane.nodes[plane.cells[:, :3]])
        self._areas = abs(np.linalg.det(np.diff(self._corners, axis=1))) / 2
        self.edges, self.sides = _edges_of(plane)
        self.cell = self._locate_centres()
        shown_points = np.stack(np.meshgrid(*map(np.arange, self._counts)), axis=-1) + 0.5

        lengths = np.linalg.norm(np.diff(self._in_pixels(self.edges), axis=1)[:, 0], axis=1)
        regions = plane.region[self.sides]
        between_regions = regions[:, 0] != regions[:, 1]
        on_boundary = self.sides[:, 0] == self.sides[:, 1]
        on_outline = np.column_stack([between_regions | on_boundary, between_regions])
        areas = np.bincount(plane.region, self._areas)
        perimeters = np.bincount(
            regions.ravel(), (on_outline * lengths[:, None]).ravel(), len(areas)
        )
        # A strip's width is twice its area over its perimeter.
        self.is_thin: Flags = 2 * areas < _THIN * perimeters
        is_widened = (2 * areas < _TOO_THIN * perimeters) & may_widen
        self.widened = np.flatnonzero(is_widened)
        self._widen(on_outline & is_widened[regions], lengths, shown_points)

        self._weights = shape_functions(self._barycentric(shown_points), plane.cells.shape[1])
        self._nodes = np.array([column.take(self.cell) for column in plane.cells.T])

    def stencil(self, where: tuple[Ints, Ints] | tuple[slice, slice]) -> tuple[Ints, Floats]:
        """The nodes of some pixels, and their weights, for `interpolated`."""
        return self._nodes[:, *where], self._weights[:, *where]

    def image(self, values: Floats, stride: int = 1) -> Floats:
        """Nodal values at every `stride`-th pixel. Outside the mesh the result means nothing."""
        every = slice(None, None, stride)
        return interpolated(values, *self.stencil((every, every)))

    def _in_pixels(self, points: Floats) -> Floats:
        return (points - self._low) / self._pixel_size

    def _locate_centres(self) -> Ints:
        """The cell at each pixel's centre; -1 if there is none."""
        points = np.pad(self._corners.reshape(-1, 2), ((0, 0), (0, 1)))
        cells = np.arange(len(points)).reshape(-1, 3)
        grid = pv.UnstructuredGrid({pv.CellType.TRIANGLE: cells}, points)
        grid.cell_data["number"] = np.arange(1, len(cells) + 1)
        centres = pv.ImageData(dimensions=(*self._counts.tolist(), 1), origin=(0.5, 0.5, 0))
        found = centres.sample(grid, tolerance=1e-6, mark_blank=False)
        return np.array(found["number"]).reshape(self._counts[::-1]) - 1

    def _barycentric(self, points: Floats) -> Floats:
        """The coordinates of each pixel's point, moved into its cell; shape (3, rows, columns)."""
        is_flat = self._areas < 5e-13  # a section may graze a cell
        corners = np.where(is_flat[:, None, None], np.eye(3, 2), self._corners)
        _, gradients = barycentric(corners, corners[:, 0])
        dx, dy = (points[..., axis] - corners[:, 0, axis].take(self.cell) for axis in (0, 1))
        coordinates = np.array(
            [
                by_x.take(self.cell) * dx + by_y.take(self.cell) * dy
                for by_x, by_y in gradients.transpose(1, 2, 0)
            ]
        )
        coordinates[0] += 1
        coordinates.clip(0, out=coordinates)
        return coordinates / coordinates.sum(axis=0)

    def _widen(self, is_widened: Flags, lengths: Floats, shown_points: Floats) -> None:
        """Let the pixels beside a very thin region show the nearest point of its outline.

        Args:
            is_widened: Whether each side of each edge is on such an outline; shape (edges, 2).
            lengths: The edges' lengths, in pixels.
            shown_points: The point that each pixel shows. It is changed in place, as `cell` is.
        """
        # One point for each pixel of an edge's length.
        edge, side = np.nonzero(is_widened)
        counts = np.ceil(lengths[edge]).astype(int).clip(1)
        nth = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        along = ((nth + 0.5) / np.repeat(counts, counts))[:, None]
        edge = np.repeat(edge, counts)
        cells = self.sides[edge, np.repeat(side, counts)]
        starts, ends = self._in_pixels(self.edges[edge]).transpose(1, 0, 2)
        points = starts * (1 - along) + ends * along

        normals = (ends - starts)[:, ::-1] * [1, -1] / lengths[edge, None].clip(1e-300)
        outward = points - self._corners[cells].mean(axis=1)
        normals *= np.sign((normals * outward).sum(axis=1, keepdims=True))
        for distance in np.arange(_WIDENING / 2 - 0.5, -0.1, -0.5):
            column, row = (points + distance * normals).astype(int).clip(0, self._counts - 1).T
            self.cell[row, column] = cells
            shown_points[row, column] = points


def interpolated(values: Floats, nodes: Ints, weights: Floats) -> Floats:
    """Nodal values at the pixels of a `Pixels.stencil`."""
    return np.einsum("i...,i...->...", values.take(nodes), weights)


def _edges_of(plane: Plane) -> tuple[Floats, Ints]:
    """`Pixels.edges` and `Pixels.sides`. Cells share no nodes, so edges match by their middles."""
    corners = plane.cells[:, :3]
    ends = plane.nodes[np.stack([corners, np.roll(corners, 1, axis=1)], axis=2)].reshape(-1, 2, 2)
    middles = np.ascontiguousarray(ends.sum(axis=1)).view(complex)[:, 0]  # these sort as pairs
    order = middles.argsort()
    first = np.flatnonzero(np.r_[True, middles[order[1:]] != middles[order[:-1]]])
    last = np.r_[first[1:], len(order)] - 1
    return ends[order[first]], np.column_stack([order[first], order[last]]) // 3
