"""The size that a `where` describes, to compare with that of the cells or faces that it selects.

Interval arithmetic finds the simplices within which the condition may change. Only those are
sampled, at quasi-random points.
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

#: One condition is sampled at about so many points in all.
_POINTS = 2**15
#: But each simplex that is sampled gets at least, and at most, so many.
_FEWEST, _MOST = 8, 2**11
#: A simplex's bounding box is shrunk by this share, so that a limit along its side lies outside.
_INSET = 1e-6
#: The condition is first bounded over batches of so many simplices, and then over single ones.
_BATCH = 256
#: The steps of Roberts's quasi-random sequence, in a cube of 1, 2 or 3 dimensions.
_SEQUENCE_STEPS = {
    m: root ** -np.arange(1.0, m + 1) for m, root in enumerate((1.618034, 1.324718, 1.220744), 1)
}


class Simplices:
    """The simplices that make up some cells, or some faces.

    Attributes:
        points: The mesh's nodes, and any others that the simplices need.
        dim: The simplices' own dimension.
        are_faces: Whether that is below the mesh's.
        nodes: Shape (simplices, dim + 1).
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
        """The normals of faces. Each is as long as its simplex is large, and points in or out."""
        return topology.normals(self.points[self.nodes])

    @cached_property
    def sizes(self) -> Floats:
        """Each simplex's length, area or volume."""
        if self.are_faces:
            return np.linalg.norm(self.normals, axis=1)
        apex = self.points[self.nodes[:, 0]]
        base = self.points[self.nodes[:, 1:]]
        return abs(topology.volumes(apex, base))

    @cached_property
    def _boxes(self) -> Interval:
        columns = [self.points[nodes] for nodes in self.nodes.T]
        low = np.minimum.reduce(columns)
        high = np.maximum.reduce(columns)
        return low + _INSET * (high - low), high - _INSET * (high - low)

    @cached_property
    def _batch_boxes(self) -> Interval:
        low, high = self._boxes
        starts = np.arange(0, len(self.nodes), _BATCH)
        return np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)

    def cut_by(self, condition: Coefficient) -> Ints:
        """The simplices of which the condition may hold in only a part."""
        batches = np.flatnonzero(_may_change(condition, *self._batch_boxes))
        rows = (batches[:, None] * _BATCH + np.arange(_BATCH)).ravel()
        rows = rows[rows < len(self.nodes)]
        return rows[_may_change(condition, *(ends[rows] for ends in self._boxes))]

    def shares(self, condition: Coefficient, rows: Ints) -> Floats:
        """The share of each of these simplices in which the condition holds."""
        count = int(np.clip(_POINTS // max(len(rows), 1), _FEWEST, _MOST))
        found = np.zeros(len(rows))
        for first in range(0, len(rows), _POINTS // _FEWEST):
            batch = slice(first, first + _POINTS // _FEWEST)
            corners = self.points[self.nodes[rows[batch]]]
            # Each simplex takes the next points of the sequence, so their errors cancel.
            numbers = first * count + np.arange(len(corners) * count).reshape(-1, count, 1)
            weights = np.diff(np.sort((0.5 + numbers * _SEQUENCE_STEPS[self.dim]) % 1), append=1)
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
        nodes = self.nodes[mine].ravel()
        width = self.dim + 1
        order = np.argsort(nodes)
        asked, found = topology.places_of(self.nodes[rows].ravel(), nodes[order])
        row = asked // width
        other = order[found] // width
        is_flat = abs((units[row] * units[len(rows) + other]).sum(axis=1)) > np.cos(np.pi / 6)
        touches = np.bincount(row, minlength=len(rows)) > 0
        is_in_line = np.bincount(row, is_flat, len(rows)) > 0
        return ~chosen[rows] & touches & ~is_in_line


def _may_change(condition: Coefficient, low: Floats, high: Floats) -> Flags:
    """Whether the condition may change within each box, from `low` to `high`."""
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


def sizes(condition: Coefficient, simplices: Simplices, selected: Flags) -> tuple[float, float]:
    """The size of the selected cells or faces, and the size that the condition describes.

    A margin, as in x < 0.001, reaches a little way round the corners of the side that it selects.
    That part is not meant, and does not count.
    """
    chosen = selected[simplices.owner]
    rows = simplices.cut_by(condition)
    if len(rows) and simplices.are_faces:
        rows = rows[~simplices.round_a_corner(rows, chosen)]
    size = float(simplices.sizes[chosen].sum())
    return size, size + float(
        simplices.sizes[rows] @ (simplices.shares(condition, rows) - chosen[rows])
    )
