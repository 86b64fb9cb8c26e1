"""Lines with more points than the cells can follow, simplified so that areas are kept.

An *arc* is a line between two junctions, or a closed one; shape (points, 2).
"""

import numpy as np
import shapely

from brinkflow.core.arrays import Flags, Floats, Ints

#: A point is kept, however little it bends the arc, if its edges are this share of a cell's size.
_LONG_ENOUGH = 0.5
#: A point that lies this share of a cell's size from a chord, or less, lies on it.
_STRAIGHT = 1e-6
#: An arc that meets another is simplified again with half its tolerance, at most so often.
_ATTEMPTS = 8


def simplified(arcs: list[Floats], sizes: Floats, tolerances: Floats, box: Floats) -> list[Floats]:
    """Arcs that meet only at their ends, with fewer points. They still meet only there.

    Args:
        sizes: Those of the cells along each arc.
        tolerances: How far each arc may stray.
        box: The lowest and the highest coordinates that a point may be moved to.
    """
    result, pending = list(arcs), np.arange(len(arcs))
    attempts = np.zeros(len(arcs), int)
    while len(pending):
        for i in pending:
            result[i] = arcs[i]
            if attempts[i] < _ATTEMPTS:
                kept = _kept_points(arcs[i], sizes[i], tolerances[i] / 2 ** attempts[i])
                result[i] = _with_same_area(arcs[i], kept, sizes[i], box)
        attempts[pending] += 1
        pending = np.flatnonzero(_are_tangled(result) & (attempts <= _ATTEMPTS))
    return result


def _kept_points(arc: Floats, size: float, tolerance: float) -> Ints:
    """The indices of the points to keep, by Douglas and Peucker's method. Beyond its tolerance, it
    also keeps the points that make no short edges, as those of a polygon that was typed."""
    kept, spans = [0, len(arc) - 1], [(0, len(arc) - 1)]
    while spans:
        first, last = spans.pop()
        between, chord = arc[first + 1 : last] - arc[first], arc[last] - arc[first]
        if not len(between):
            continue
        along = (between @ chord / (chord @ chord or 1)).clip(0, 1)
        distance = np.linalg.norm(between - along[:, None] * chord, axis=1)
        if distance.max() <= tolerance:
            shorter_edge = np.linalg.norm([between, between - chord], axis=2).min(axis=0)
            distance *= shorter_edge >= _LONG_ENOUGH * size
        if distance.max() > min(_STRAIGHT * size, tolerance):
            # Rounding must not decide between equals, or the mesh would depend on the units.
            middle = first + 1 + int(np.argmax(distance >= (1 - 1e-6) * distance.max()))
            kept.append(middle)
            spans += [(first, middle), (middle, last)]
    return np.sort(kept)


def _with_same_area(arc: Floats, kept: Ints, size: float, box: Floats) -> Floats:
    """The kept points, moved across the arc so that each side of it has the area that it had.

    The arc's ends stay, and so do those of a long edge that is exact.
    """
    points, origin = arc[kept], arc[0]
    swept = np.r_[0, np.cumsum(_swept(arc - origin))]
    lost = np.diff(swept[kept]) - _swept(points - origin)
    lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    is_exact = abs(lost) <= _STRAIGHT * size * lengths
    is_held = is_exact & (lengths > size)
    is_free = ~(is_held[:-1] | is_held[1:] | (is_exact[:-1] & is_exact[1:]))
    if not is_free.any():
        return points
    inner = np.flatnonzero(is_free) + 1
    # Each point makes up for half of what its two edges have lost. Then all share what is left.
    shares = (lost[inner - 1] + lost[inner]) / 2
    for _ in range(8):
        gradient = (points[inner + 1] - points[inner - 1])[:, ::-1] * [0.5, -0.5]
        reach = np.linalg.norm(gradient, axis=1).clip(_STRAIGHT * size)
        points[inner] += gradient * ((shares / reach).clip(-size / 4, size / 4) / reach)[:, None]
        points[inner] = points[inner].clip(*box)
        shares = (swept[-1] - _swept(points - origin).sum()) * reach / reach.sum()
    return points


def _swept(points: Floats) -> Floats:
    """The signed area between the origin and each edge."""
    x, y = points.T
    return (x[:-1] * y[1:] - x[1:] * y[:-1]) / 2


def _are_tangled(arcs: list[Floats]) -> Flags:
    """Whether each arc meets itself, or another one, elsewhere than at their ends."""
    lines = np.array([shapely.LineString(arc) for arc in arcs])
    is_tangled = ~shapely.is_simple(lines)
    is_tangled |= [len(arc) < 4 and (arc[0] == arc[-1]).all() for arc in arcs]
    one, other = shapely.STRtree(lines).query(lines, "intersects")
    one, other = one[one != other], other[one != other]
    ends = shapely.multipoints([arc[[0, -1]] for arc in arcs])
    meet = ~shapely.covers(ends[one], shapely.intersection(lines[one], lines[other]))
    is_tangled[np.r_[one[meet], other[meet]]] = True
    return is_tangled
