"""Where each pixel of a map lies in the cells. That is found once, and serves all fields."""

import numpy as np
import pyvista as pv

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes.topology import barycentric
from brinkflow.results.pictures.stored import Section, Stored
from brinkflow.results.xdmf import EDGES

#: In pixels: the most width and height; a thin region's width, and that which it is given.
_WIDTH, _HEIGHT, _THIN, _WIDENED = 1100, 720, 12, 7


class Pixels:
    """Arrays have a row for each line of pixels, from the bottom.

    Attributes:
        cell: -1 outside the mesh.
        edges, sides: The cells' edges, (n, 2, 2), and the cells on their two sides, (n, 2). On the
            outline those are the same.
        is_thin: Whether each region, by its number, would hide behind its own outline.
        widened: The numbers of those that are shown wider than they are.
    """

    def __init__(self, plane: Stored | Section, shape: float) -> None:
        """`shape` is the height over the width."""
        width = min(_WIDTH, _HEIGHT / shape)
        self._counts = np.array([round(width), round(width * shape)])
        self._low, self._unit = plane.nodes.min(axis=0), np.ptp(plane.nodes, axis=0) / self._counts
        self._cells, self._corners = plane.cells, self._in_pixels(plane.nodes[plane.cells[:, :3]])
        self._find_edges(plane)
        self.cell = self._probe()
        places = np.stack(np.meshgrid(*map(np.arange, self._counts)), axis=-1) + 0.5
        self._widen(plane.region, places)

        flat = abs(np.linalg.det(np.diff(self._corners, axis=1))) < 1e-12
        corners = np.where(flat[:, None, None], np.eye(3, 2), self._corners)
        _, gradients = barycentric(corners, corners[:, 0])
        dx, dy = (places[..., i] - corners[:, 0, i].take(self.cell) for i in (0, 1))
        hats = [
            (g[0].take(self.cell) * dx + g[1].take(self.cell) * dy)
            for g in gradients.transpose(1, 2, 0)
        ]
        hats[0] += 1
        hats = [hat.clip(0) for hat in hats]
        total = sum(hats)
        hats = [hat / total for hat in hats]
        if len(plane.cells.T) > 3:
            hats = [h * (2 * h - 1) for h in hats] + [4 * hats[a] * hats[b] for a, b in EDGES[:3]]
        self._weights = np.array(hats)
        self._nodes = np.array([column.take(self.cell) for column in plane.cells.T])

    def stencil(self, where: tuple[Ints, Ints] | tuple[slice, slice]) -> tuple[Ints, Floats]:
        """The nodes of some pixels, and their weights, for `interpolated`."""
        return self._nodes[:, *where], self._weights[:, *where]

    def image(self, values: Floats, stride: int = 1) -> Floats:
        """Of values at the nodes. Outside the mesh it means nothing."""
        return interpolated(values, *self.stencil((slice(None, None, stride),) * 2))

    def _in_pixels(self, points: Floats) -> Floats:
        return (points - self._low) / self._unit

    def _find_edges(self, plane: Stored | Section) -> None:
        corners = plane.cells[:, :3]
        ends = plane.nodes[np.stack([corners, np.roll(corners, 1, axis=1)], axis=2)]
        ends = ends.reshape(-1, 2, 2)
        middles = np.ascontiguousarray(ends.sum(axis=1)).view(complex)[:, 0]
        order = middles.argsort()
        first = np.flatnonzero(np.r_[True, middles[order[1:]] != middles[order[:-1]]])
        last = np.r_[first[1:], len(order)] - 1
        self.edges, self.sides = (
            ends[order[first]],
            np.column_stack([order[first], order[last]]) // 3,
        )

    def _probe(self) -> Ints:
        points = np.pad(self._corners.reshape(-1, 2), ((0, 0), (0, 1)))
        cells = np.arange(len(points)).reshape(-1, 3)
        grid = pv.UnstructuredGrid({pv.CellType.TRIANGLE: cells}, points)
        grid.cell_data["number"] = np.arange(1, len(cells) + 1)
        centres = pv.ImageData(dimensions=(*self._counts.tolist(), 1), origin=(0.5, 0.5, 0))
        found = centres.sample(grid, tolerance=1e-6, mark_blank=False)
        return np.array(found["number"]).reshape(self._counts[::-1]) - 1

    def _widen(self, region: Ints, places: Floats) -> None:
        """Let the pixels beside a very thin region show its nearest point."""
        pairs, ends = region[self.sides], self._in_pixels(self.edges)
        borders, lengths = (
            pairs[:, 0] != pairs[:, 1],
            np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1),
        )
        counted = np.column_stack([borders | (self.sides[:, 0] == self.sides[:, 1]), borders])
        areas = np.bincount(region, abs(np.linalg.det(np.diff(self._corners, axis=1))) / 2)
        outlines = np.bincount(pairs.ravel(), (counted * lengths[:, None]).ravel(), len(areas))
        self.is_thin: Flags = 2 * areas < _THIN * outlines
        is_widened = 2 * areas < (_WIDENED - 3) * outlines
        self.widened = np.flatnonzero(is_widened)

        edge, side = np.nonzero(counted & is_widened[pairs])
        counts = np.ceil(lengths[edge]).astype(int).clip(1)
        nth = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        share = ((nth + 0.5) / np.repeat(counts, counts))[:, None]
        edge, side = np.repeat(edge, counts), np.repeat(side, counts)
        points, cells = ends[edge, 0] * (1 - share) + ends[edge, 1] * share, self.sides[edge, side]
        outward = points - self._corners[cells].mean(axis=1)
        tangents = ends[edge, 1] - ends[edge, 0]
        normals = tangents[:, ::-1] * [1, -1] / lengths[edge, None].clip(1e-300)
        normals *= np.sign((normals * outward).sum(axis=1, keepdims=True))
        for reach in np.arange(_WIDENED / 2 - 0.5, -0.1, -0.5):
            i, j = (points + reach * normals).astype(int).clip(0, self._counts - 1).T
            self.cell[j, i], places[j, i] = cells, points


def interpolated(values: Floats, nodes: Ints, weights: Floats) -> Floats:
    return np.einsum("i...,i...->...", values.take(nodes), weights)
