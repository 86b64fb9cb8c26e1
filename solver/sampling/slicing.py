"""Simplices parted into smaller simplices, in any dimension m, by splitting one edge at a time."""

from itertools import combinations

import numpy as np

from brinkflow.core.arrays import Floats, Ints


def bisected(corners: Floats, x: Floats, steepness: Floats) -> Floats:
    """Both halves of each simplex, one after the other. The edge that is cut is the longest, with
    the axes weighted by `steepness`."""
    ends = np.array(list(combinations(range(x.shape[1]), 2)))
    lengths = (((x[:, ends[:, 0]] - x[:, ends[:, 1]]) * steepness[:, None]) ** 2).sum(axis=2)
    is_longest = lengths >= 0.999 * lengths.max(axis=1, keepdims=True)  # so rounding breaks no tie
    first, second = ends[is_longest.argmax(axis=1)].T
    halves = _split(corners, first, second, np.full(len(x), 0.5))
    return np.stack(halves, axis=1).reshape(-1, *corners.shape[1:])


def _split(corners: Floats, first: Ints, second: Ints, fraction: Floats) -> tuple[Floats, Floats]:
    """Simplices parted at a fraction of the way from one corner to another. The part that keeps
    the first corner has that fraction of the volume."""
    rows = np.arange(len(corners))
    start = corners[rows, first]
    point = start + fraction[:, None] * (corners[rows, second] - start)
    near, far = corners.copy(), corners.copy()
    near[rows, second] = far[rows, first] = point
    return near, far


def slabs(
    corners: Floats, values: Floats, simplex: Ints, levels: Floats
) -> tuple[Ints, Floats, Floats]:
    """Simplices (n, m + 1, c) cut where a linear function, with `values` (n, m + 1) at their
    corners, has some `levels`. Each level is strictly within the range of its `simplex`.

    Gives each part's simplex, its corners, and its share of the volume. Every slab is clipped from
    the whole simplex, so the parts are in proportion to the levels.
    """
    is_cut = np.bincount(simplex, minlength=len(values)) > 0
    whole, cut = np.flatnonzero(~is_cut), np.flatnonzero(is_cut)
    simplex, levels = np.r_[simplex, cut], np.r_[levels, np.full(len(cut), np.inf)]
    order = np.lexsort((levels, simplex))
    simplex, tops = simplex[order], levels[order]
    bottoms = np.roll(tops, 1)
    bottoms[np.isinf(bottoms)] = -np.inf
    slab: Ints = np.flatnonzero(bottoms < tops)
    parts = np.concatenate([corners[simplex[slab]], values[simplex[slab], :, None]], axis=2)
    share: Floats = np.ones(len(slab))
    for bounds in (bottoms, -tops):
        kept, parts, fraction = _above(parts, bounds[slab])
        slab, share = slab[kept], share[kept] * fraction
        parts[..., -1] *= -1
    return (
        np.r_[whole, simplex[slab]],
        np.concatenate([corners[whole], parts[..., :-1]]),
        np.r_[np.ones(len(whole)), share],
    )


def _above(corners: Floats, level: Floats) -> tuple[Ints, Floats, Floats]:
    """The parts of simplices in which the last coordinate is above a level; as from `slabs`."""
    parent, share = np.arange(len(level)), np.ones(len(level))
    done = [(parent[:0], corners[:0], share[:0])]
    while len(parent):
        first, second = corners[..., -1].argmin(axis=1), corners[..., -1].argmax(axis=1)
        rows, bound = np.arange(len(parent)), level[parent]
        low, high = corners[rows, first, -1], corners[rows, second, -1]
        done.append((parent[low >= bound], corners[low >= bound], share[low >= bound]))
        rows = np.flatnonzero((low < bound) & (bound < high))
        first, second, bound = first[rows], second[rows], bound[rows]
        fraction = (bound - low[rows]) / (high[rows] - low[rows])
        near, far = _split(corners[rows], first, second, fraction)
        each = np.arange(len(rows))
        near[each, second, -1] = far[each, first, -1] = bound
        corners, parent = np.concatenate([near, far]), np.tile(parent[rows], 2)
        share = np.r_[share[rows] * fraction, share[rows] * (1 - fraction)]
    parent, corners, share = map(np.concatenate, zip(*done, strict=True))
    return parent, corners, share


def ragged_ranges(starts: Ints, counts: Ints) -> Ints:
    """The ranges with these starts and lengths, one after the other."""
    return np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
