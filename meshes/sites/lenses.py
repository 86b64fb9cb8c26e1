"""Smaller cells at the lenses and windows that a plan would miss.

The mesh knows a layer by its thickness at the vertices, and so would miss a lens, a window or a
narrow channel that lies between them. Here the layers are sampled on a grid that is much finer than
the plan. Where that disagrees with the plan, gmsh is asked for smaller cells, until it agrees.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import shapely

from brinkflow.casefile.site_data import RasterSurface, SiteData
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError, position
from brinkflow.meshes import topology
from brinkflow.meshes.sites.horizons import OF_THICKEST, THINNEST, as_given, with_layers_ends
from brinkflow.meshes.sites.plan import Plan, Seeds
from brinkflow.meshes.sites.surfaces import pixel_sides, sampled

#: The grid has at least so many samples across a cell and a pixel, and for an expression across the
#: site; but never more than the last number in all.
_ACROSS_CELL, _ACROSS_PIXEL, _ACROSS_SITE, _MOST_SAMPLES = 16, 2, 400, 1e6
#: Keeps the samples off round numbers, at which an expression may be singular.
_OFFSET = 1 / math.sqrt(5)
#: A layer's end may be off by this share of a cell of the first plan. Around a lens or a window
#: that is less than `_SMALL` such cells across, it may be off by this share of its area's root.
_STRAY_OF_CELL, _SMALL, _STRAY_OF_ROOT = 1 / 3, 2, 0.03
#: Where a layer is thin at the surface, the land's small relief makes lenses and windows in it.
#: Those of less than this share of its mean thickness are left out, like all relief within cells.
_RELIEF = 0.5
#: The plan may get so many times its first triangles, and so many more.
_MOST_GROWTH, _MOST_ADDED = 4, 3000


def resolving_lenses(
    site: SiteData, triangulate: Callable[[Seeds], Plan], notes: list[str]
) -> Plan:
    """A plan that has all lenses and windows of the layers, down to the size of the samples' grid.

    Args:
        triangulate: Makes a plan that has small cells at some places besides.
        notes: It gets those that are left out as relief.

    Raises:
        InputError: If that would take many times the cells that the site has asked for.
    """
    plan = first = triangulate([])
    samples = _Samples(site, first)
    #: How often the site's size has been halved at each sample.
    halvings = np.zeros(len(samples.points), int)
    most_halvings = math.log2(2 * site.size / samples.step)
    while True:
        layer_of, is_relief = samples.missed_by(plan)
        missed = np.flatnonzero((layer_of >= 0) & ~is_relief)
        spacing = _spacing_at(plan, samples.points[missed])
        wanted = np.maximum(np.round(np.log2(site.size / spacing)), halvings[missed]) + 1
        missed, wanted = missed[wanted <= most_halvings], wanted[wanted <= most_halvings]
        if not len(missed):
            notes += [
                f"{site.layers[layer].bottom.key}: the land's small relief crosses it, as at "
                f"{position(samples.points[is_relief & (layer_of == layer)][0].round(3))}. That "
                "is finer than the cells, and is left out. A zone with a small `size` keeps it."
                for layer in np.unique(layer_of[is_relief])
            ]
            return plan
        halvings[missed] = wanted
        seeds = list(_seeds(site, samples.points, halvings))
        most = _MOST_GROWTH * len(first.triangles) + _MOST_ADDED
        if (
            sum(len(points) for _, points in seeds) > most
            or len((plan := triangulate(seeds)).triangles) > most
        ):
            layer = np.bincount(layer_of[missed]).argmax()
            place = samples.points[missed[layer_of[missed] == layer][0]]
            raise InputError(
                "the layer has lenses or windows that are much smaller than the cells, as at "
                f"{position(place.round(3))}, and so many that they would take over {most} "
                "triangles in plan. If they are real, give a smaller `site.size`, or a [site.zone] "
                "with a small `size` around them. If not, smooth this surface and those above it.",
                site.layers[layer].bottom.key,
            )


class _Samples:
    """The layers on a fine grid over a site, whose lakes and outline are those of its `first` plan.

    Attributes:
        step: The grid's.
        points: Those in the site at which all surfaces have data; shape (samples, 2).
    """

    def __init__(self, site: SiteData, first: Plan) -> None:
        self._site, self._first = site, first
        self.step = _step(site)
        box = zip(first.points.min(axis=0), first.points.max(axis=0), strict=True)
        axes = [np.arange(low + _OFFSET * self.step, high, self.step) for low, high in box]
        points = np.reshape(np.meshgrid(*axes), (2, -1)).T
        whole = _area_of(first)
        self._outline = whole.boundary
        points = points[shapely.contains_xy(whole, points)]
        top, on_land = np.empty(len(points)), np.ones(len(points), bool)
        for index, lake in enumerate(site.lakes):
            here = shapely.contains_xy(_area_of(first, first.owner == index), points)
            top[here], on_land[here] = lake.level - sampled(lake.depth, points[here]), False
        top[on_land] = sampled(site.top, points[on_land])
        given = np.array([top, *(sampled(layer.bottom, points) for layer in site.layers)])
        has_data = np.isfinite(given).all(axis=0)
        self.points = points[has_data]
        self._ground = np.minimum.accumulate(given[:, has_data])

    def missed_by(self, plan: Plan) -> tuple[Ints, Flags]:
        """For each sample, a layer that the plan wrongly has or lacks there, or -1; and whether
        that is only the land's small relief."""
        site = self._site
        missed, is_relief = np.full(len(self.points), -1), np.zeros(len(self.points), bool)
        thickness = -np.diff(self._ground, axis=0)
        is_present = thickness > THINNEST * site.size
        if is_present.all():
            return missed, is_relief
        plan = with_layers_ends(site, plan)
        at_corners = _thickness_at_corners(site, plan)
        for layer in np.flatnonzero(~is_present.all(axis=1)):
            area = _area_of(plan, at_corners[layer].max(axis=1) > THINNEST * site.size)
            wrong = np.flatnonzero(shapely.contains_xy(area, self.points) != is_present[layer])
            points = self.points[wrong]
            # A lens's thickness, or that with which the plan closes a window.
            triangles = _triangles_at(plan, points)
            weights, _ = topology.barycentric(plan.points[plan.triangles[triangles]], points)
            error = thickness[layer, wrong] + (weights * at_corners[layer, triangles]).sum(axis=1)
            counts = error > OF_THICKEST * thickness[layer].max()
            counts &= ~self._are_near_an_end(area, points)
            mean = thickness[layer].sum() / max(is_present[layer].sum(), 1)
            is_on_top = self._ground[layer, wrong] == self._ground[0, wrong]
            is_slight = is_on_top & (error < _RELIEF * mean)
            counts &= ~is_slight | (missed[wrong] < 0)
            missed[wrong[counts]], is_relief[wrong[counts]] = layer, is_slight[counts]
        return missed, is_relief

    def _are_near_an_end(self, area: Any, points: Floats) -> Flags:
        """Whether some points are as near to where a layer's `area` ends as that line may stray."""
        rings = shapely.get_rings(shapely.get_parts(area))
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        edges = np.stack([corners[:-1], corners[1:]], axis=1)
        rounding = THINNEST * (self._site.size + abs(corners).max(initial=0))
        is_end = ~shapely.dwithin(self._outline, shapely.points(edges.mean(axis=1)), rounding)
        is_end &= ring[:-1] == ring[1:]
        edges, ring = edges[is_end], ring[1:][is_end]
        spacing = _spacing_at(self._first, edges.mean(axis=1))
        root = np.sqrt(shapely.area(shapely.polygons(rings)))[ring]
        stray = np.where(root < _SMALL * spacing, _STRAY_OF_ROOT * root, _STRAY_OF_CELL * spacing)
        tree = shapely.STRtree(shapely.points(points))
        _, near = tree.query(shapely.linestrings(edges), "dwithin", stray)
        return np.isin(np.arange(len(points)), near)


def _step(site: SiteData) -> float:
    """That of the samples' grid."""
    area = site.outline.envelope.area
    inside = shapely.get_coordinates(site.outline.point_on_surface())[0]
    steps = [site.size / _ACROSS_CELL]
    for surface in site.top, *(layer.bottom for layer in site.layers):
        if isinstance(surface, RasterSurface):
            steps.append(float(pixel_sides(surface, inside, site.size).min()) / _ACROSS_PIXEL)
        elif surface.symbols:
            steps.append(math.sqrt(area) / _ACROSS_SITE)
    return max(min(steps), math.sqrt(area / _MOST_SAMPLES))


def _seeds(site: SiteData, points: Floats, halvings: Ints) -> Iterator[tuple[float, Floats]]:
    """Each size that is wanted, with one of its points for each square of that size."""
    for count in np.unique(halvings[halvings > 0]):
        size, own = site.size / 2.0**count, points[halvings == count]
        _, first = np.unique((own - points[0]) // size, axis=0, return_index=True)
        yield size, own[first]


def _thickness_at_corners(site: SiteData, plan: Plan) -> Floats:
    """Shape (layers, triangles, 3). On a shore it is that on the triangle's own side."""
    lake = np.where(plan.owner < len(site.lakes), plan.owner, -1)
    corners = plan.points[plan.triangles.ravel()]
    ground = np.minimum.accumulate(as_given(site, corners, lake.repeat(3), len(site.layers)))
    return -np.diff(ground, axis=0).reshape(len(site.layers), -1, 3)


def _area_of(plan: Plan, chosen: Flags | slice = slice(None)) -> Any:
    """That which some triangles cover; by default all."""
    area = shapely.coverage_union_all(shapely.polygons(plan.points[plan.triangles[chosen]]))
    shapely.prepare(area)
    return area


def _triangles_at(plan: Plan, points: Floats) -> Ints:
    """The triangle that holds each point, or else the nearest."""
    triangles, places = shapely.polygons(plan.points[plan.triangles]), shapely.points(points)
    found = np.full(len(points), -1)
    triangle, place = shapely.STRtree(places).query(triangles, "intersects")
    found[place] = triangle
    found[found < 0] = shapely.STRtree(triangles).nearest(places[found < 0])
    return found


def _spacing_at(plan: Plan, points: Floats) -> Floats:
    """The mean length of the edges of the triangle at each point."""
    return plan.lengths[plan.edges_of[_triangles_at(plan, points)]].mean(axis=1)
