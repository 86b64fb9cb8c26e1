"""Zones: the area in plan that the water from some start has swept by an age.

A zone has lines of its own, as many as its outline needs. They start along straight segments, and
two neighbours bound a *ribbon*, whose whole area the water between them sweeps. Wherever two
neighbours drift apart, more lines are put between them. The zone is the union of the ribbons.

In 2D the segments are the start's own edges. In 3D they are its rim, and its sections by planes
across each axis. More planes are put between the others for as long as they add to the zone.
"""

from collections.abc import Sequence

import numpy as np
import shapely
from shapely import Geometry

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.solver.pathlines.following import Follower
from brinkflow.solver.pathlines.lines import Lines
from brinkflow.solver.pathlines.surfaces import Surface
from brinkflow.solver.pathlines.tracer import Detail

#: Neighbours may be so far apart, as a fraction of the zone's size; by the dimension. The size is
#: the square root of the area of its convex hull.
_SPACING = {2: 0.03, 3: 0.08}
#: No lines are put between neighbours that start within this fraction of a segment. If those still
#: part, something divides them, such as a stagnation point, and their ribbon is left out.
_NARROWEST = {2: 1e-5, 3: 2e-3}
#: A ribbon is cut into at most so many at a time.
_MOST_PARTS = 6
#: Neighbours are compared at these fractions of their ages: those of a zone, or of their ends.
_COMPARED = np.arange(1, 17) / 16
#: Outlines are true to this fraction of the zone's size, and narrower slits are closed.
_RESOLUTION = {2: 3e-4, 3: 1.5e-3}
#: Their vertices lie on a grid that is finer than that by so many bits.
_GRID_BITS = 6
#: So many ribbons are united first, and twice as many each time after.
_FIRST_BATCH = 256
#: A hole of less than this fraction of the zone's area is filled.
_LEAST_HOLE = 1e-3
#: The facets that pass the last so much of the flux start no lines.
_NEGLIGIBLE_FLUX = 1e-4
#: In 3D: the first planes across each axis, the share of a zone that one must add to get new
#: neighbours, and how often their distance may be halved.
_FIRST_PLANES = 5
_LEAST_GAIN = 1e-3
_HALVINGS = 5
#: The ribbons of different planes leave a fringe, whose gaps are closed up to this share.
_FRINGE = {2: 6e-4, 3: 0.02}
#: Keeps planes and lines off the vertices and the ends of what they cut.
_INSET = 1e-6


def swept_zones(
    follower: Follower, start: Surface | Floats, ages: Sequence[float], covers_start: bool
) -> dict[float, Geometry]:
    """The zone of each age, as a `MultiPolygon`. Collective; all ranks get the same.

    Args:
        start: A surface; or points (n, dim), which stand for the polyline through them.
        covers_start: Whether the surface's own plan belongs to the zones.
    """
    is_solid = isinstance(start, Surface) and start.corners.shape[2] == 3
    sweep = _Sweep(follower, ages, 3 if is_solid else 2)
    if not isinstance(start, Surface):
        sweep.add([np.stack([start[:-1], start[1:]], axis=1)])
    elif is_solid:
        _sweep_sections(sweep, _facets_that_count(start), covers_start)
    else:
        sweep.add([_facets_that_count(start)])
    return dict(zip(ages, sweep.outlines(), strict=True))


class _Sweep:
    """The zones of some ages, as they grow with each set of segments. Collective.

    Args:
        dim: 3 if the segments are sections of a surface, and else 2.
    """

    def __init__(self, follower: Follower, ages: Sequence[float], dim: int) -> None:
        self._dim = dim
        self._follower = follower
        self._ages = ages
        self._hulls = [shapely.Polygon()] * len(ages)
        self._zones = [shapely.MultiPolygon()] * len(ages)

    def cover(self, area: Geometry) -> None:
        """Begin all zones with an area."""
        self._zones = [shapely.MultiPolygon(list(_valid_parts(area)))] * len(self._zones)

    def add(self, curves: Sequence[Floats]) -> Floats:
        """Add what the water sweeps from some curves, each of segments (n, 2, dim). Returns for
        each curve the greatest share by which it has enlarged a zone."""
        curve_of_segment = np.repeat(np.arange(len(curves)), [len(each) for each in curves])
        gains = np.zeros(len(curves))
        if not len(curve_of_segment):
            return gains
        lines, pairs, segment, is_close = self._ribbons(np.concatenate(curves))
        for index, (age, size) in enumerate(zip(self._ages, self._sizes(), strict=True)):
            zone, used = self._zones[index], is_close[:, index]
            ribbons = _polygons(lines.up_to(age), pairs[used], _RESOLUTION[self._dim] * size / 3)
            curve_of_ribbon = curve_of_segment[segment[used]]
            for curve in range(len(curves)):
                own = ribbons[curve_of_ribbon == curve]
                before, zone = zone.area, _united(zone, own, _RESOLUTION[self._dim] * size)
                gains[curve] = max(gains[curve], 1 - before / zone.area if zone.area else 0)
            self._zones[index] = zone
        return gains

    def outlines(self) -> list[Geometry]:
        """The zones, each within those of greater ages. They have no small holes."""
        outlines: list[Geometry] = []
        for zone, size in zip(self._zones, self._sizes(), strict=True):
            closed = _closed(zone, _FRINGE[self._dim] * size / 2, _RESOLUTION[self._dim] * size / 3)
            whole = shapely.union_all([closed, *outlines[-1:]])
            least = _LEAST_HOLE * whole.area
            filled = [
                shapely.Polygon(
                    part.exterior, [h for h in part.interiors if shapely.Polygon(h).area > least]
                )
                for part in shapely.get_parts(whole)
                if part.area
            ]
            outlines.append(
                shapely.MultiPolygon(list(shapely.get_parts(shapely.union_all(filled))))
            )
        return outlines

    def _sizes(self) -> Floats:
        """Each zone's size. That of a very thin one goes by its length.

        It is rounded, so that the flow's last digits do not choose the lines or the vertices.
        """
        sizes = np.maximum(np.sqrt(shapely.area(self._hulls)), shapely.length(self._hulls) / 100)
        mantissa, exponent = np.frexp(sizes)
        return np.ldexp(np.round(16 * mantissa) / 16, exponent)

    def _ribbons(self, segments: Floats) -> tuple[Lines, Ints, Ints, Flags]:
        """Lines from some segments, and for each ribbon: its two lines, its segment, and for each
        zone whether those lines stay close."""
        dim = self._dim
        segment = np.repeat(np.arange(len(segments)), 2)
        fraction = np.tile([_INSET, 1 - _INSET], len(segments))
        parts: list[Lines] = []
        places = np.zeros((0, len(self._ages), len(_COMPARED), 2))
        while True:
            new = slice(len(places), None)
            a, b = segments[segment[new]].transpose(1, 0, 2)
            parts.append(self._follow(a + fraction[new, None] * (b - a)))
            last_ages = np.minimum.outer(self._ages, parts[-1].last_ages)
            at_ages = [[parts[-1].at(part * ages) for part in _COMPARED] for ages in last_ages]
            places = np.concatenate([places, np.transpose(at_ages, (2, 0, 1, 3))])
            self._hulls = [
                shapely.linestrings(
                    np.vstack([shapely.get_coordinates(hull), a[:, :2], *row])
                ).convex_hull
                for hull, row in zip(self._hulls, at_ages, strict=True)
            ]

            order = np.lexsort((fraction, segment))
            pairs = np.column_stack([order[:-1], order[1:]])[np.diff(segment[order]) == 0]
            left, right = pairs.T
            distance = np.linalg.norm(places[left] - places[right], axis=3).max(axis=2)
            excess = distance / (_SPACING[dim] * self._sizes()).clip(1e-300)
            width = fraction[right] - fraction[left]
            counts = np.ceil(excess.max(axis=1)).clip(1, _MOST_PARTS).astype(int)
            counts[width < _NARROWEST[dim]] = 1
            if (counts == 1).all():
                return Lines.joined(parts), pairs, segment[left], excess <= 1
            cut = np.repeat(np.arange(len(pairs)), counts - 1)
            number = np.arange(len(cut)) - np.searchsorted(cut, cut) + 1
            fraction = np.r_[fraction, fraction[left[cut]] + width[cut] * number / counts[cut]]
            segment = np.r_[segment, segment[left[cut]]]

    def _follow(self, starts: Floats) -> Lines:
        """The lines from some points, in plan."""
        lines = self._follower.follow(starts, max(self._ages), Detail.TO_MEASURE).lines
        return Lines(lines.points[:, :2], lines.ages, lines.starts)


def _polygons(lines: Lines, pairs: Ints, tolerance: float) -> Geometry:
    """An array of the polygons between pairs of lines. They may cross themselves."""
    # Where a symmetric flow has two vertices tie, its last digits must not choose between them.
    grid = np.ldexp(1.0, np.frexp(tolerance)[1] - _GRID_BITS)
    strings = shapely.linestrings(np.round(lines.points / grid) * grid, indices=lines.line_of_point)
    strings = shapely.simplify(strings, tolerance, preserve_topology=False)
    sides = np.column_stack([strings[pairs[:, 0]], shapely.reverse(strings[pairs[:, 1]])])
    points, side = shapely.get_coordinates(sides.ravel(), return_index=True)
    if not len(points):
        return np.zeros(0, object)
    return shapely.polygons(shapely.linearrings(points, indices=side // 2))


def _united(zone: Geometry, ribbons: Geometry, resolution: float) -> Geometry:
    """A zone with an array of ribbons, the largest first. Most of the others then lie within it,
    and need not be untangled."""
    ribbons = ribbons[np.argsort(-shapely.area(ribbons), kind="stable")]
    count = _FIRST_BATCH
    while len(ribbons := ribbons[~_lie_within(zone.buffer(resolution / 2, quad_segs=1), ribbons)]):
        union = shapely.union_all([zone, *_valid_parts(ribbons[:count])])
        zone = _closed(union, resolution, resolution / 3)
        ribbons, count = ribbons[count:], 2 * count
    return zone


def _lie_within(area: Geometry, ribbons: Geometry) -> Flags:
    """Whether an area covers each of an array of polygons, though they cross themselves."""
    holes = shapely.MultiLineString([h for part in shapely.get_parts(area) for h in part.interiors])
    shapely.prepare([area, holes])
    is_within: Flags = shapely.contains_properly(area, shapely.get_exterior_ring(ribbons))
    is_within[is_within] = ~shapely.intersects(holes, ribbons[is_within])
    return is_within


def _closed(area: Geometry, width: float, tolerance: float) -> Geometry:
    """An area without the gaps that are narrower than twice a width, and with as few vertices as a
    tolerance allows."""
    closed = area.buffer(width, quad_segs=4).buffer(-width, quad_segs=4).simplify(tolerance)
    return shapely.MultiPolygon(list(_valid_parts(closed)))


def _valid_parts(areas: Geometry) -> Geometry:
    """An array of the simple polygons into which some areas fall, though they cross themselves."""
    polygons = shapely.get_parts(shapely.get_parts(shapely.make_valid(areas)))
    return polygons[shapely.area(polygons) > 0]


def _facets_that_count(surface: Surface) -> Floats:
    flux = surface.flux.sum(axis=(1, 2))
    rising = np.sort(flux)
    least = rising[np.searchsorted(np.cumsum(rising), _NEGLIGIBLE_FLUX * flux.sum())]
    return surface.corners[flux > least / 2]


def _sweep_sections(sweep: _Sweep, triangles: Floats, covers_start: bool) -> None:
    """Add what the water sweeps from a surface in 3D, of triangles (n, 3, 3)."""
    if covers_start:
        plans = shapely.polygons(triangles[..., :2])
        sweep.cover(shapely.union_all(plans[shapely.area(plans) > 0]))
        sweep.add([_rim(triangles)])
    low, extent = triangles.min(axis=(0, 1)), np.ptp(triangles, axis=(0, 1))
    axes = [axis for axis in (2, 1, 0) if extent[axis] > _INSET * extent.max()]
    spacing = 1 / _FIRST_PLANES
    planes = [(axis, (i + 0.5) * spacing) for axis in axes for i in range(_FIRST_PLANES)]
    for halving in range(_HALVINGS + 1):
        levels = [(axis, low[axis] + (at + _INSET) * extent[axis]) for axis, at in planes]
        gains = sweep.add([_section(triangles, *level) for level in levels])
        spacing /= 2
        useful = [each for each, gain in zip(planes, gains, strict=True) if gain > _LEAST_GAIN]
        beside = {
            (axis, round(at + side * spacing, 12))
            for axis, at in (useful if halving else planes)
            for side in (-1, 1)
        }
        planes = sorted((each for each in beside if 0 < each[1] < 1), reverse=True)


def _rim(triangles: Floats) -> Floats:
    """The edges that only one triangle has; shape (n, 2, 3)."""
    vertices, numbers = np.unique(triangles.reshape(-1, 3), axis=0, return_inverse=True)
    edges = np.sort(numbers.reshape(-1, 3)[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    edges, counts = np.unique(edges, axis=0, return_counts=True)
    return vertices[edges[counts == 1]]


def _section(triangles: Floats, axis: int, level: float) -> Floats:
    """The segments in which a plane across an axis cuts triangles; shape (n, 2, 3)."""
    a, b = triangles, np.roll(triangles, 1, axis=1)
    is_cut = (a[..., axis] > level) != (b[..., axis] > level)
    a, b = a[is_cut], b[is_cut]
    fraction = (level - a[:, axis]) / (b[:, axis] - a[:, axis])
    return (a + fraction[:, None] * (b - a)).reshape(-1, 2, 3)
