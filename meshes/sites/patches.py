"""A site in plan, cut along its shores and the edges of its zones into polygons that fit."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from brinkflow.casefile.site_data import Area, SiteData
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, position
from brinkflow.meshes.sites.arcs import simplified

#: The owners of patches that are in no lake or zone, and of those in the outline's holes.
OPEN_LAND, _OUTSIDE = -1, -2
#: A line may stray by this share of its cells' size; and of the width of the patches beside it,
#: and of the root of their area.
STRAY, _STRAY_OF_WIDTH, _STRAY_OF_ROOT = 1 / 8, 1 / 3, 1 / 30
#: Lines of two shapes are joined if they are this near, as a share of the size or the width.
_NEAR = 1 / 50
#: Holes and parts narrower than this share of a cell are left out, up to this share of the area.
_SPECK, _ALL_SPECKS = 1 / 4, 0.005
#: Coordinates are rounded to this share of the site, so that lines which touch share a point.
_GRID = 2.0**-36


@dataclass(frozen=True)
class Patches:
    """Polygons that cover the site, and share the points along their common edges.

    Their coordinates are local, and of the order of 1: a point of the site is origin + unit * x.

    Attributes:
        polygons: An array of Shapely's.
        owner: Each one's index in `SiteData.features`, or `OPEN_LAND`.
        size: That of each one's cells, in local units.
    """

    origin: Floats
    unit: float
    polygons: Any
    owner: Ints
    size: Floats


def patches_of(site: SiteData, notes: list[str]) -> Patches:
    """The site's patches. What is left out, or overlaps, is added to `notes`.

    A lake lies over a zone, and a smaller zone over a larger one.
    """
    box = np.reshape(site.outline.bounds, (2, 2))
    origin, unit = box[0], 2.0 ** math.ceil(math.log2(np.ptp(box, axis=0).max()))
    sizes = np.array([*(each.size for each in site.features), site.size, site.size]) / unit

    def local(area: Area, size: float, key: str) -> Area:
        area = shapely.transform(area, lambda points: (points - origin) / unit)
        area = _polygons_in(shapely.make_valid(area).intersection(shapely.box(-1, -1, 2, 2)))
        return shapely.set_precision(_without_specks(area, size, key, notes), _GRID)

    outline = local(site.outline, sizes[OPEN_LAND], "site.outline")
    areas: list[Area] = []
    for feature, size in zip(site.features, sizes, strict=False):
        area = local(feature.area, size, feature.key)
        areas.append(_snapped(area, [outline, *areas], _NEAR * min(size, _width(area))))
    lines = shapely.union_all(shapely.boundary([outline, *areas]), grid_size=_GRID)
    polygons = _faces(lines)
    owner = _owners(site, polygons, outline, areas, notes)

    # Join the patches of one owner, which drops the lines within lakes and beyond the outline.
    joined = {
        o: shapely.union_all(polygons[owner == o]) for o in np.unique(owner[owner > _OUTSIDE])
    }
    lines = shapely.line_merge(shapely.union_all(shapely.boundary(list(joined.values()))))
    lines = shapely.set_precision(lines, 0)
    exact = _faces(lines)
    owner = np.full(len(exact), _OUTSIDE)
    for index, area in joined.items():
        owner[area.contains(shapely.point_on_surface(exact))] = index

    arcs = _simplified_arcs(lines, exact, sizes[owner], np.reshape(outline.bounds, (2, 2)))
    polygons = _faces(shapely.MultiLineString(arcs))
    owner = owner[_most_alike(polygons, exact)]
    polygons, owner = polygons[owner > _OUTSIDE], owner[owner > _OUTSIDE]
    patches = Patches(origin, unit, polygons, owner, sizes[owner])
    _check(site, patches)
    return patches


def _faces(lines: Any) -> Any:
    """The polygons into which some lines cut the plane."""
    return shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))


def _polygons_in(geometry: Any) -> Area:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))


def _width(area: Any) -> Any:
    """The width of a strip, or the radius of a disc."""
    return 2 * shapely.area(area) / np.maximum(shapely.length(area), _GRID)


def _without_specks(area: Area, size: float, key: str, notes: list[str]) -> Area:
    """The area without those holes and parts that are far smaller than a cell, and than itself."""
    rings = shapely.get_rings(shapely.get_parts(area))
    if len(rings) < 2:
        return area
    enclosed = shapely.area(shapely.polygons(rings))
    order = np.argsort(enclosed, kind="stable")
    order = order[shapely.minimum_bounding_radius(rings[order]) < _SPECK * size]
    specks = order[np.cumsum(enclosed[order]) < _ALL_SPECKS * area.area]
    if not len(specks):
        return area
    notes.append(
        f"{key}: {len(specks)} hole(s) or part(s) far smaller than a cell are left out. They have "
        f"{100 * enclosed[specks].sum() / area.area:.2g} % of its area."
    )
    return shapely.build_area(shapely.MultiLineString(list(np.delete(rings, specks))))


def _snapped(area: Area, earlier: list[Area], distance: float) -> Area:
    """The area, with its edge moved onto those of earlier ones where it runs within `distance`.

    Lines that are meant to coincide seldom do, once they have been digitised or projected.
    """
    lines = shapely.GeometryCollection(list(shapely.boundary(earlier)))
    shapely.prepare(lines)
    if area.is_empty or not lines.dwithin(area.boundary, distance):
        return area
    corners = shapely.points(shapely.get_coordinates(lines))
    rim = area.boundary
    shapely.prepare(rim)
    corners = shapely.multipoints(corners[shapely.dwithin(rim, corners, distance)])

    def onto_lines(coordinates: Floats) -> Floats:
        points = shapely.points(coordinates)
        near = shapely.dwithin(lines, points, distance)
        moved = coordinates.copy()
        moved[near] = shapely.get_coordinates(shapely.shortest_line(lines, points[near]))[::2]
        return moved

    area = shapely.snap(shapely.transform(area, onto_lines), corners, distance)
    return shapely.set_precision(_polygons_in(shapely.make_valid(area)), _GRID)


def _owners(
    site: SiteData, polygons: Any, outline: Area, areas: list[Area], notes: list[str]
) -> Ints:
    """The owner of each of the polygons into which all lines cut the plane."""
    points, lakes = shapely.point_on_surface(polygons), len(site.lakes)
    is_inside = outline.contains(points)
    owner = np.where(is_inside, OPEN_LAND, _OUTSIDE)
    zones = sorted(range(lakes, len(areas)), key=lambda i: areas[i].intersection(outline).area)
    for index in (*range(lakes), *zones):
        is_covered = is_inside & areas[index].contains(points)
        feature = site.features[index]
        for other in np.unique(owner[is_covered & (owner >= 0)]):
            above = site.features[other]
            if index < lakes:
                raise InputError(
                    f"it overlaps {above.key}. Part them, or give both as one lake.", feature.key
                )
            if other >= lakes:
                notes.append(f"{feature.key}: where it overlaps {above.key}, that one counts.")
        owner[is_covered & (owner == OPEN_LAND)] = index

    # A sliver between two lines that nearly coincide goes to its main neighbour.
    widths = _width(polygons)
    least = _NEAR**2 * _width([outline, *areas]).min(initial=np.inf)
    tree = shapely.STRtree(polygons)
    for sliver in np.flatnonzero(widths < least):
        others = tree.query(polygons[sliver], "touches")
        if len(others := others[widths[others] >= least]):
            shared = shapely.length(shapely.intersection(polygons[sliver], polygons[others]))
            owner[sliver] = owner[others[shared.argmax()]]
    return owner


def _simplified_arcs(lines: Any, polygons: Any, sizes: Floats, box: Floats) -> list[Floats]:
    """The lines between some polygons, simplified for the cells of the `sizes` on either side."""
    lines = shapely.get_parts(lines)
    line, beside = shapely.STRtree(polygons).query(lines, "covered_by")
    size, stray = np.full((2, len(lines)), np.inf)
    np.minimum.at(size, line, sizes[beside])
    np.minimum.at(stray, line, _STRAY_OF_WIDTH * _width(polygons)[beside])
    np.minimum.at(stray, line, _STRAY_OF_ROOT * np.sqrt(shapely.area(polygons))[beside])
    arcs = [shapely.get_coordinates(each) for each in lines]
    _, where, counts = np.unique(
        [arc[end] for arc in arcs for end in (0, -1)],
        axis=0,
        return_inverse=True,
        return_counts=True,
    )
    for i in np.flatnonzero(shapely.is_closed(lines) & (counts[where[::2]] == 2)):
        ring = arcs[i][:-1]  # it touches no other, and may start anywhere: so at a corner
        ring = np.roll(ring, -np.argmin(ring @ [math.cos(1), math.sin(1)]), axis=0)
        arcs[i] = np.r_[ring, ring[:1]]
    return simplified(arcs, size, np.minimum(STRAY * size, stray), box)


def _most_alike(polygons: Any, exact: Any) -> Ints:
    """For each simplified polygon, the exact one that it stands for."""
    one, other = shapely.STRtree(exact).query(polygons)
    common = shapely.area(shapely.intersection(polygons[one], exact[other]))
    likeness = common / (shapely.area(polygons)[one] + shapely.area(exact)[other] - common)
    best = np.zeros(len(polygons), int)
    order = np.argsort(likeness)
    best[one[order]] = other[order]  # the last of several stays
    return best


def _check(site: SiteData, patches: Patches) -> None:
    """Refuse a lake or a zone of which nothing is left, and lakes that touch."""
    for index, feature in enumerate(site.features):
        if index not in patches.owner:
            raise InputError(
                "none of it is left, since it lies under lakes or other zones, or barely reaches "
                "into the site. Move it, or remove it.",
                feature.key,
            )
    is_lake = (patches.owner >= 0) & (patches.owner < len(site.lakes))
    waters, owner = patches.polygons[is_lake], patches.owner[is_lake]
    for one, other in shapely.STRtree(waters).query(waters, "intersects").T:
        if owner[one] > owner[other]:
            [point, *_] = shapely.get_coordinates(waters[one].intersection(waters[other]))
            raise InputError(
                f"it touches {site.lakes[owner[other]].key} at "
                f"{position(patches.origin + patches.unit * point)}. Leave land between them, or "
                "give both as one lake.",
                site.lakes[owner[one]].key,
            )
