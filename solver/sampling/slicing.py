"""Bisection of simplices, and their clipping to slabs, in any dimension m.

Both rest on one operation: splitting an edge parts a simplex into two simplices. `corners` has
shape (n, m + 1, c), and its c columns may hold any values that are linear in the simplex.
"""

from itertools import combinations

import numpy as np

from brinkflow.core.arrays import Floats, Ints


def bisect(corners: Floats, x: Floats, axis_weights: Floats) -> Floats:
    """Halve each simplex across its longest edge. Rows 2i and 2i + 1 are the halves of simplex i.

    Lengths are measured in the coordinates `x`, (n, m + 1, dim), times `axis_weights`, (n, dim).
    """
    edges = np.array(list(combinations(range(x.shape[1]), 2)))
    vectors = (x[:, edges[:, 0]] - x[:, edges[:, 1]]) * axis_weights[:, None]
    squares = (vectors**2).sum(axis=2)
    is_longest = squares >= 0.999 * squares.max(axis=1, keepdims=True)  # so rounding breaks no tie
    first, second = edges[is_longest.argmax(axis=1)].T
    halves = _split_edge(corners, first, second, np.full(len(x), 0.5))
    return np.stack(halves, axis=1).reshape(-1, *corners.shape[1:])


def cut_into_slabs(
    corners: Floats, values: Floats, simplex: Ints, levels: Floats
) -> tuple[Ints, Floats, Floats]:
    """Cut simplices along level sets of a linear function, into simplices.

    Each slab is clipped from the whole simplex, so the number of parts is linear in that of levels.

    Args:
        values: The function at the corners; shape (n, m + 1).
        simplex, levels: Cut i is through `simplex[i]`, where the function equals `levels[i]`. That
            level must be strictly within the function's range there.

    Returns:
        For each part: its parent simplex, its corners, and its fraction of the parent's volume.
    """
    is_cut = np.bincount(simplex, minlength=len(values)) > 0
    whole = np.flatnonzero(~is_cut)
    cut = np.flatnonzero(is_cut)

    # Each level is the top of a slab, and each simplex has one more slab, up to infinity.
    parent = np.r_[simplex, cut]
    tops = np.r_[levels, np.full(len(cut), np.inf)]
    order = np.lexsort((tops, parent))
    parent = parent[order]
    tops = tops[order]
    bottoms = np.roll(tops, 1)
    bottoms[np.isinf(bottoms)] = -np.inf

    slab: Ints = np.flatnonzero(bottoms < tops)
    parts = np.concatenate([corners[parent[slab]], values[parent[slab], :, None]], axis=2)
    fractions: Floats = np.ones(len(slab))
    for bounds in (bottoms, -tops):  # f < top is -f > -top, so the function changes sign between
        kept, parts, fraction = _clip_above(parts, bounds[slab])
        slab = slab[kept]
        fractions = fractions[kept] * fraction
        parts[..., -1] *= -1
    return (
        np.r_[whole, parent[slab]],
        np.concatenate([corners[whole], parts[..., :-1]]),
        np.r_[np.ones(len(whole)), fractions],
    )


def ragged_ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of range(start, start + count) for all starts and counts."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def _split_edge(
    corners: Floats, first: Ints, second: Ints, fraction: Floats
) -> tuple[Floats, Floats]:
    """Part each simplex at a fraction of the way from its corner `first` to its corner `second`.

    Returns the part that keeps the first corner, which has that fraction of the volume, and the
    part that keeps the second.
    """
    rows = np.arange(len(corners))
    start = corners[rows, first]
    point = start + fraction[:, None] * (corners[rows, second] - start)
    near = corners.copy()
    near[rows, second] = point
    far = corners.copy()
    far[rows, first] = point
    return near, far


def _clip_above(corners: Floats, levels: Floats) -> tuple[Ints, Floats, Floats]:
    """The parts of simplices where the last column of `corners` is above each one's level.

    The result has the form of that of `cut_into_slabs`.
    """
    parent = np.arange(len(levels))
    fractions = np.ones(len(levels))
    finished = [(parent[:0], corners[:0], fractions[:0])]
    while len(parent):
        lowest = corners[..., -1].argmin(axis=1)
        highest = corners[..., -1].argmax(axis=1)
        low = corners[np.arange(len(parent)), lowest, -1]
        high = corners[np.arange(len(parent)), highest, -1]
        level = levels[parent]
        is_above = low >= level
        finished.append((parent[is_above], corners[is_above], fractions[is_above]))

        crossed = np.flatnonzero((low < level) & (level < high))
        lowest, highest, level = lowest[crossed], highest[crossed], level[crossed]
        along = (level - low[crossed]) / (high[crossed] - low[crossed])
        near, far = _split_edge(corners[crossed], lowest, highest, along)
        rows = np.arange(len(crossed))
        near[rows, highest, -1] = level  # exactly, so that this edge is not split again
        far[rows, lowest, -1] = level
        corners = np.concatenate([near, far])
        parent = np.tile(parent[crossed], 2)
        fractions = np.r_[fractions[crossed] * along, fractions[crossed] * (1 - along)]
    parent, corners, fractions = map(np.concatenate, zip(*finished, strict=True))
    return parent, corners, fractions
