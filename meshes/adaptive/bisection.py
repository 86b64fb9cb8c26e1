"""Newest-vertex bisection of the cells' bases, which keeps a mesh nested and conforming.

A simplex is halved across one edge, and in each half the next such edge is opposite the new vertex.
So all its descendants have one of a few shapes, and stretched cells keep their stretch. Only the
first edges are chosen by their lengths. A quadrilateral is first cut into four triangles at its
centre, once any of its edges is to be halved.

Tetrahedra follow Arnold, Mukherjee and Pouly's rule, which starts from any mesh. Each face has an
edge of its own that is halved first, and its *peak* is the corner opposite that edge. A tetrahedron
a b c d is halved across a b, so its faces a b c and a b d have the peaks c and d. Its `marks` are
the peaks of a c d and of b c d, as places among its corners, and a flag.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes.adaptive.cells import Cells, Corners, edge_keys, middles

#: Lengths that agree to about this share count as equal, so that rounding decides nothing.
_SAME_LENGTH = 1e-5
#: For each edge of a triangle and of a tetrahedron, an order of the corners that starts with it.
_ORDERS = {
    count: np.array(
        [[*edge, *sorted({*range(count)} - {*edge})] for edge in combinations(range(count), 2)]
    )
    for count in (3, 4)
}


def prepared(
    points: Floats,
    foot: Ints,
    corners: Corners,
    origin: Ints,
    places: Floats,
    urgent: Ints | None = None,
) -> Cells:
    """`Cells` whose corners are turned so that each simplex is first halved at its longest edge.

    Args:
        places: Where each foot is, for the edges' lengths.
        urgent: The keys of edges that count as longer than all others.
    """
    cells = Cells(points, foot, corners.copy(), origin, np.zeros((len(origin), 0), np.int8))
    if cells.base_dim == 1:
        return replace(cells, marks=np.zeros((len(origin), 1), np.int8))
    feet = foot[cells.nodes[:, 0]]
    count = cells.base_dim + 1
    orders = _ORDERS[count]
    rank = _ranks_by_length(feet[:, orders[:, 0]], feet[:, orders[:, 1]], places, urgent)
    order = orders[rank.argmax(axis=1)]
    if cells.base_dim == 3:
        cells = replace(cells, marks=_first_marks(rank, order))
    if corners.shape[2] > count:
        # A quadrilateral starts at its lowest foot, so all cells of a column name its centre alike.
        turned = (feet.argmin(axis=1)[:, None] + np.arange(4)) % 4
        order = np.where(cells.is_quadrilateral[:, None], turned, order[:, [0, 1, 2, 2]])
    return replace(cells, corners=np.take_along_axis(corners, order[:, None], axis=2))


def _ranks_by_length(one: Ints, other: Ints, places: Floats, urgent: Ints | None) -> Ints:
    """For edges between these feet, their places in one strict order, from short to long."""
    keys, edge = np.unique(edge_keys(one, other), return_inverse=True)
    lengths = np.linalg.norm(places[keys >> 32] - places[keys & 0xFFFFFFFF], axis=1)
    rising = np.argsort(lengths)
    steps = np.diff(np.log(lengths[rising]), prepend=-np.inf) > _SAME_LENGTH
    group = np.empty(len(keys), int)
    group[rising] = steps.cumsum()
    if urgent is not None:
        group[np.isin(keys, urgent)] += len(keys)
    return np.argsort(np.argsort(group, kind="stable"))[edge].reshape(one.shape)


def _first_marks(rank: Ints, order: Ints) -> Ints:
    """The marks of tetrahedra whose edges have these ranks, and whose corners get this order."""
    by_ends = np.zeros((len(rank), 4, 4), rank.dtype)
    one, other = _ORDERS[4][:, :2].T
    by_ends[:, one, other] = by_ends[:, other, one] = rank
    cell = np.arange(len(rank))
    marks = np.zeros((len(rank), 3), np.int8)
    c, d = order[:, 2:].T
    for end in (0, 1):
        own = order[:, end]
        opposite = [by_ends[cell, c, d], by_ends[cell, own, d], by_ends[cell, own, c]]
        marks[:, end] = np.array([end, 2, 3])[np.argmax(opposite, axis=0)]
    return marks


def halved(cells: Cells, marked: Flags) -> tuple[Cells, Ints]:
    """The mesh in which each edge of the marked cells' bases is halved, and as few others as must
    be. Returns its cells, and the old cell that each is a part of, which never falls."""
    one, other = np.array([*combinations(range(cells.corners.shape[2]), 2)]).T
    feet = cells.foot[cells.nodes[marked, 0]]
    wanted = edge_keys(feet[:, one], feet[:, other])[feet[:, one] != feet[:, other]]
    cells, parent = _bisected(cells, wanted)
    while cells.base_dim == 1 and len(wanted := _coarse_segments(cells)):
        cells, source = _bisected(cells, wanted)
        parent = parent[source]
    return cells, parent


def _coarse_segments(cells: Cells) -> Ints:
    """The keys of the segments beside one that has been halved twice more. Segments would conform
    without being halved, but their sizes would then jump."""
    feet = cells.foot[cells.nodes[:, 0]]
    finest = np.zeros(feet.max() + 1, np.int8)
    np.maximum.at(finest, feet, cells.marks)
    return edge_keys(*feet[(finest[feet] > cells.marks + 1).any(axis=1)].T)


def shortened(cells: Cells, chosen: Flags) -> Cells:
    """The mesh in which the longest edge of each chosen cell's base is halved."""
    one, other = np.array([*combinations(range(cells.corners.shape[2]), 2)]).T
    nodes = cells.nodes[chosen, 0]
    lengths = np.linalg.norm(cells.points[nodes[:, one]] - cells.points[nodes[:, other]], axis=2)
    if cells.base_dim == 2:  # a diagonal is no edge
        lengths[cells.is_quadrilateral[chosen, None] & (other - one == 2)] = 0
    is_longest = lengths >= (1 - _SAME_LENGTH) * lengths.max(axis=1, keepdims=True)
    feet = cells.foot[nodes]
    return _bisected(cells, edge_keys(feet[:, one], feet[:, other])[is_longest])[0]


def without_quadrilaterals(cells: Cells, chosen: Flags) -> tuple[Cells, Ints]:
    """As `halved`, but only the columns of the chosen quadrilaterals are cut, into triangles."""
    feet = cells.foot[cells.nodes[chosen, 0]]
    return _bisected(cells, edge_keys(feet[:, 0], feet[:, 2]))


def _bisected(cells: Cells, wanted: Ints) -> tuple[Cells, Ints]:
    """Cut cells until none has any of the `wanted` edges between feet, or a hanging node."""
    one, other = np.array([*combinations(range(cells.corners.shape[2]), 2)]).T
    parent = np.arange(len(cells))
    new_nodes = _Numbering(len(cells.points))
    new_feet = _Numbering(int(cells.foot.max()) + 1)
    wanted = np.unique(wanted)
    while True:
        feet = cells.foot[cells.nodes[:, 0]]
        is_end = np.zeros(new_feet.bound, bool)
        is_end[wanted >> 32] = is_end[wanted & 0xFFFFFFFF] = True
        near = np.flatnonzero(is_end[feet].sum(axis=1) > 1)
        keys = edge_keys(feet[near][:, one], feet[near][:, other])
        is_cut = np.zeros(len(cells), bool)
        is_cut[near] = _are_among(keys, wanted).any(axis=1)
        if not is_cut.any():
            order = np.argsort(parent, kind="stable")
            return cells.take(order), parent[order]
        cells, source = _cut_once(cells, is_cut, new_nodes, new_feet)
        parent = parent[source]
        wanted = np.union1d(wanted, new_feet.keys)


def _are_among(keys: Ints, rising: Ints) -> Flags:
    if not len(rising):
        return np.zeros(keys.shape, bool)
    return np.asarray(rising.take(rising.searchsorted(keys), mode="clip") == keys)


class _Numbering:
    """Consecutive numbers for the middles of edges, from `bound` on.

    Attributes:
        keys: Those of the edges that have a number, rising.
        bound: The next number.
    """

    def __init__(self, bound: int) -> None:
        self.bound = bound
        self.keys: Ints = np.zeros(0, np.int64)
        self._numbers: Ints = np.zeros(0, np.int64)

    def numbers(self, keys: Ints) -> tuple[Ints, Ints]:
        """The numbers of these edges; and for each new number in turn, an edge that has it."""
        distinct, first, edge = np.unique(keys, return_index=True, return_inverse=True)
        is_new = ~_are_among(distinct, self.keys)
        places = self.keys.searchsorted(distinct[is_new])
        self.keys = np.insert(self.keys, places, distinct[is_new])
        self._numbers = np.insert(self._numbers, places, self.bound + np.arange(len(places)))
        self.bound += len(places)
        return self._numbers[self.keys.searchsorted(distinct)][edge], first[is_new]


def _cut_once(
    cells: Cells, is_cut: Flags, new_nodes: _Numbering, new_feet: _Numbering
) -> tuple[Cells, Ints]:
    """The cells, with some replaced by their children; and the old cell of each."""
    points, foot = cells.points, cells.foot
    kept = np.flatnonzero(~is_cut)
    sources, all_corners, all_marks = [kept], [cells.corners[kept]], [cells.marks[kept]]
    is_quadrilateral = cells.is_quadrilateral
    for chosen, spanned in ((~is_quadrilateral, 2), (is_quadrilateral, 4)):
        if not len(rows := np.flatnonzero(is_cut & chosen)):
            continue
        # The new node is the middle of the first two corners, or of all four. In the second case
        # it goes by the name of a diagonal.
        corners = cells.corners[rows]
        middle = middles(corners[..., :spanned])
        around = corners["node"][..., :spanned].reshape(-1, spanned)
        ends = around[:, 0], around[:, spanned // 2]
        nodes, first = new_nodes.numbers(edge_keys(*ends))
        middle["node"] = nodes.reshape(middle.shape)
        foot = np.r_[foot, new_feet.numbers(edge_keys(*(foot[end[first]] for end in ends)))[0]]
        x = points[around[first]]
        points = np.r_[points, x[:, 0] + (x - x[:, :1]).mean(axis=1)]

        with_middle = np.concatenate([corners, middle[..., None]], axis=2)
        for places, marks in _children(cells, rows, spanned):
            sources.append(rows)
            all_corners.append(np.take_along_axis(with_middle, places[:, None], axis=2))
            all_marks.append(marks)
    source = np.concatenate(sources)
    corners, marks = np.concatenate(all_corners), np.concatenate(all_marks)
    return Cells(points, foot, corners, cells.origin[source], marks), source


def _children(cells: Cells, rows: Ints, spanned: int) -> list[tuple[Ints, Ints]]:
    """For each child of these cells: its corners, as places among its parent's, and its marks.

    The new node has the place after the last.
    """
    marks = cells.marks[rows]
    if cells.base_dim == 3:
        return [_half_of_tetrahedra(marks, end) for end in (0, 1)]
    if cells.base_dim == 1:
        return [(np.array([[end, 2]]), marks + 1) for end in (0, 1)]
    new = cells.corners.shape[2]
    edges = [(0, 2), (1, 2)] if spanned == 2 else [(0, 1), (1, 2), (2, 3), (3, 0)]
    return [(np.array([[*edge, *[new] * (new - 2)]]), marks) for edge in edges]


def _half_of_tetrahedra(marks: Ints, end: int) -> tuple[Ints, Ints]:
    """As `_children`, for the halves that hold corner 0, or corner 1."""
    orders = np.zeros((4, 4), int)  # by the peak of the face that the half inherits
    orders[[end, 2, 3]] = [2, 3, end, 4], [end, 3, 2, 4], [end, 2, 3, 4]
    # The new faces have the new node as their peak. But if a tetrahedron's marked edges lie in one
    # plane, and its parent's did so too, the face between its halves keeps the old peak.
    is_planar, is_flagged = marks[:, 0] == marks[:, 1], marks[:, 2] == 1
    new_marks = np.full_like(marks, 3)
    new_marks[is_planar & is_flagged, 1] = 2
    new_marks[:, 2] = is_planar & ~is_flagged
    return orders[marks[:, end]], new_marks
