"""How much of the mesh a `where` describes, beside the whole cells or faces that it selects.

Interval arithmetic finds those in which the condition may change. Only they are sampled.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.graph import apply, evaluate
from brinkflow.core.expressions.intervals import Interval, enclosures
from brinkflow.core.tensors import AXES
from brinkflow.meshes import topology
from brinkflow.meshes.connectivity import Connectivity

#: The points for one condition: about so many in all, but no fewer and no more in one simplex.
_POINTS, _FEWEST, _MOST = 2**15, 8, 2**11
#: A simplex's box is smaller by this share, so that a limit along its rim lies outside.
_INSET = 1e-6
#: Simplices are bounded in runs of this many, before any is by itself.
_RUN = 256
#: The steps of a sequence that fills a cube of 1, 2 or 3 dimensions evenly (Roberts's).
_STEPS = {
    m: root ** -np.arange(1.0, m + 1) for m, root in enumerate((1.618034, 1.324718, 1.220744), 1)
}


class Simplices:
    """The simplices that make up some cells, or some faces.

    Attributes:
        points: The mesh's nodes, and any others that the simplices need.
        nodes: Shape (simplices, m + 1), where m is their dimension.
        owner: The cell or the face that each is part of.
    """

    def __init__(self, points: Floats, nodes: Ints, owner: Ints) -> None:
        order = np.argsort(owner, kind="stable")
        self.points = points
        self.nodes = nodes[order]
        self.owner = owner[order]
        self.dim = nodes.shape[1] - 1
        self.are_faces = self.dim < points.shape[1]

    @cached_property
    def normals(self) -> Floats:
        """For faces. Each is as long as its simplex is large, and may point in or out."""
        return topology.normals(self.points[self.nodes])

    @cached_property
    def sizes(self) -> Floats:
        if self.nodes.shape[1] == self.points.shape[1]:
            return np.linalg.norm(self.normals, axis=1)
        apex, base = self.points[self.nodes[:, 0]], self.points[self.nodes[:, 1:]]
        return abs(topology.volumes(apex, base))

    @cached_property
    def _boxes(self) -> Interval:
        columns = [self.points[nodes] for nodes in self.nodes.T]
        low, high = np.minimum.reduce(columns), np.maximum.reduce(columns)
        return low + _INSET * (high - low), high - _INSET * (high - low)

    @cached_property
    def _runs(self) -> Interval:
        (low, high), starts = self._boxes, np.arange(0, len(self.nodes), _RUN)
        return np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)

    def cut_by(self, condition: Coefficient) -> Ints:
        """The simplices in which it may hold in part."""
        runs = np.flatnonzero(_may_change(condition, *self._runs))
        rows = (runs[:, None] * _RUN + np.arange(_RUN)).ravel()
        rows = rows[rows < len(self.nodes)]
        return rows[_may_change(condition, *(ends[rows] for ends in self._boxes))]

    def shares(self, condition: Coefficient, rows: Ints) -> Floats:
        """That of each of these simplices in which it holds."""
        count, m = (
            int(np.clip(_POINTS // max(len(rows), 1), _FEWEST, _MOST)),
            self.nodes.shape[1] - 1,
        )
        found = np.zeros(len(rows))
        for first in range(0, len(rows), _POINTS // _FEWEST):
            batch = slice(first, first + _POINTS // _FEWEST)
            corners = self.points[self.nodes[rows[batch]]]
            # Each simplex takes the next points of the sequence, so their errors cancel.
            numbers = first * count + np.arange(len(corners) * count).reshape(-1, count, 1)
            weights = np.diff(np.sort((0.5 + numbers * _STEPS[m]) % 1), append=1)
            points = corners[:, :1] + weights @ (corners[:, 1:] - corners[:, :1])
            symbols: dict[Hashable, Floats] = dict(
                zip(AXES, np.moveaxis(points, -1, 0), strict=False)
            )
            found[batch] = (evaluate(condition.components, symbols)[0] != 0).mean(axis=1)
        return found

    def round_a_corner(self, rows: Ints, chosen: Flags) -> Flags:
        """Whether each of these faces is not chosen, and meets chosen ones only at an angle."""
        mine = np.flatnonzero(chosen)
        units = self.normals[np.r_[rows, mine]]
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        # Every pair of one of the rows and a chosen face that have a node in common.
        nodes, width = self.nodes[mine].ravel(), self.nodes.shape[1]
        order = np.argsort(nodes)
        asked, found = topology.places_of(self.nodes[rows].ravel(), nodes[order])
        row, other = asked // width, order[found] // width
        is_flat = abs((units[row] * units[len(rows) + other]).sum(axis=1)) > np.cos(np.pi / 6)
        touches, goes_on = (np.bincount(row, w, len(rows)) > 0 for w in (None, is_flat))
        return ~chosen[rows] & touches & ~goes_on


def _may_change(condition: Coefficient, low: Floats, high: Floats) -> Flags:
    """Within each box."""
    holds = apply("!=", condition.components[0], 0)
    spans: dict[Hashable, Interval] = dict(zip(AXES, zip(low.T, high.T, strict=True), strict=False))
    least, most = enclosures([holds], {}, spans)[holds]
    return np.broadcast_to(least != most, len(low))


def cell_simplices(mesh: Connectivity) -> Simplices:
    """The subcells of all cells."""
    first_centre = len(mesh.points)
    blocks = []
    for shape, cells in topology.by_shape(mesh.shapes):
        own = mesh.cells[cells, : shape.corners]
        faces = topology.at(own, topology.simplices(shape, own)[0]).reshape(-1, shape.dim)
        blocks.append(np.c_[first_centre + np.repeat(cells, shape.sides), faces])
    nodes = np.concatenate(blocks)
    return Simplices(np.r_[mesh.points, mesh.centres], nodes, nodes[:, 0] - first_centre)


def outer_face_simplices(mesh: Connectivity) -> Simplices:
    """The outer faces, with quadrilaterals cut in two. They are numbered among themselves."""
    outer_number = np.cumsum(mesh.is_outer) - 1
    nodes, owners = [], []
    for shape, cells in topology.by_shape(mesh.shapes):
        cells = cells[mesh.is_outer[mesh.faces[cells, : len(shape.faces)]].any(axis=1)]
        own = mesh.cells[cells, : shape.corners]
        corners, parents = topology.simplices(shape, own)
        faces = mesh.faces[cells][:, parents]
        is_outer = mesh.is_outer[faces]
        nodes.append(topology.at(own, corners)[is_outer])
        owners.append(outer_number[faces[is_outer]])
    return Simplices(mesh.points, np.concatenate(nodes), np.concatenate(owners))


def sizes(condition: Coefficient, pieces: Simplices, selected: Flags) -> tuple[float, float]:
    """That of the selected cells or faces, and that which the condition describes.

    A margin, as in x < 0.001, reaches a little way round the corners of the side that it selects.
    That part is not meant, and does not count.
    """
    chosen, rows = selected[pieces.owner], pieces.cut_by(condition)
    if len(rows) and pieces.nodes.shape[1] == pieces.points.shape[1]:
        rows = rows[~pieces.round_a_corner(rows, chosen)]
    size = float(pieces.sizes[chosen].sum())
    return size, size + float(pieces.sizes[rows] @ (pieces.shares(condition, rows) - chosen[rows]))
