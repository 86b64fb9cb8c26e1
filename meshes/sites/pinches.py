"""Edges along the lines where layers end.

Without them a layer would reach on to the next vertex, and a bed of clay would close up to a cell's
width of the window beside it.
"""

from collections.abc import Callable

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes.sites.plan import Plan

#: No cut comes nearer to a vertex than this share of the longest edge at either end of its own.
_MARGIN = 0.1
_BISECTIONS = 10


def cut_where_it_ends(plan: Plan, is_present_at: Callable[[Floats, Ints], Flags]) -> Plan:
    """The plan, with a new vertex on each edge along which a layer ends. It has none of the layer.

    Args:
        is_present_at: Whether the layer is at points (n, 2) on the edges of these numbers. The
            edges at a vertex may disagree, as they do on a bank that a lake has cut.
    """
    every = np.arange(len(plan.edges)).repeat(2)
    is_present = is_present_at(plan.points[plan.edges.ravel()], every).reshape(-1, 2)
    margin = _MARGIN * plan.spacing[plan.edges].max(axis=1) / plan.lengths
    edges = np.flatnonzero((is_present.sum(axis=1) == 1) & (margin < 0.5))
    if not len(edges):
        return plan
    ends, margin = plan.edges[edges], margin[edges]
    within, beyond = plan.points[np.where(is_present[edges, :1], ends, ends[:, ::-1]).T]
    low, high = np.zeros(len(edges)), np.ones(len(edges))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_there = is_present_at(within + middle[:, None] * (beyond - within), edges)
        low, high = np.where(is_there, middle, low), np.where(is_there, high, middle)
    share = np.maximum(high, margin)
    is_cut = share < 1 - margin
    return _cut(plan, edges[is_cut], (within + share[:, None] * (beyond - within))[is_cut])


def _cut(plan: Plan, edges: Ints, points: Floats) -> Plan:
    """The plan with these edges cut at these points."""
    new = np.full(len(plan.edges), -1)
    new[edges] = len(plan.points) + np.arange(len(edges))
    points, cuts = np.r_[plan.points, points], new[plan.edges_of]
    count = (cuts >= 0).sum(axis=1)
    # Turn each triangle a b c so that p is on a b, any second cut q on b c, and any third r on c a.
    first = np.argmax((cuts >= 0) & (np.roll(cuts, 1, axis=1) < 0), axis=1)
    turn = (first[:, None] + np.arange(3)) % 3
    a, b, c = np.take_along_axis(plan.triangles, turn, axis=1).T
    p, q, r = np.take_along_axis(cuts, turn, axis=1).T
    diagonals = np.linalg.norm([points[a] - points[q], points[p] - points[c]], axis=2)
    by_a = diagonals[0] < (1 - 1e-6) * diagonals[1]
    pieces = [
        (count == 0, (a, b, c)),
        (count == 1, (p, b, c)),
        ((count == 1) | (count == 2) & ~by_a, (a, p, c)),
        (count >= 2, (p, b, q)),
        ((count == 2) & ~by_a, (p, q, c)),
        ((count == 2) & by_a, (a, p, q)),
        ((count == 2) & by_a, (a, q, c)),
        *((count == 3, corners) for corners in ((a, p, r), (r, q, c), (p, q, r))),
    ]
    parent = np.concatenate([np.flatnonzero(chosen) for chosen, _ in pieces])
    triangles = np.concatenate([np.column_stack(corners)[chosen] for chosen, corners in pieces])
    return Plan(points, triangles, plan.owner[parent], plan.root[parent])
