"""The heights of the land, of the lakes' beds and of the layers' bottoms, put in order.

From the top down, each surface gives way to those above it: where it lies higher, its layer is
absent. In a lake, the bed takes the place of the land.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.site_data import LakeData, SiteData
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError, position
from brinkflow.meshes.sites.patches import STRAY
from brinkflow.meshes.sites.pinches import cut_where_it_ends
from brinkflow.meshes.sites.plan import Plan
from brinkflow.meshes.sites.surfaces import surface_at

#: A lake is at least so deep, as a share of its greatest depth. Where its cells would then be
#: flatter than `FLATTEST_WATER`, the first share rises toward the second.
_SHALLOWEST = (0.02, 0.25)
#: The thickness over the width of the flattest cells of open water that are wanted.
FLATTEST_WATER = 1e-3
#: A layer is absent where it is thinner than this share of its cells' width, and also than this
#: share of its greatest thickness. So one that is thin all over stays.
THIN, OF_THICKEST = 1e-5, 1e-3
#: Below this share of their width, cells are too flat to be told from rounding errors.
THINNEST = 1e-8


@dataclass(frozen=True)
class Horizons:
    """Heights over the vertices of a plan.

    Attributes:
        ground: The top of the ground, and then each layer's bottom; shape (layers + 1, vertices).
            They never rise along the first axis. On a shore, the top is that of the land.
        lake: The index of the lake that each vertex is in, or on the shore of; or -1.
        is_shore: Whether a vertex has both a lake and land beside it.
        bed: The height of that lake's bed; NaN on land.
    """

    ground: Floats
    lake: Ints
    is_shore: Flags
    bed: Floats


def with_layers_ends(site: SiteData, plan: Plan) -> Plan:
    """The plan, with edges along the lines where layers pinch out, or lakes cut through them."""
    for layer in range(len(site.layers)):
        plan = _with_end_of(site, plan, layer)
    return plan


def _with_end_of(site: SiteData, plan: Plan, layer: int) -> Plan:
    lake = _lake_of(site, plan, plan.edges_of, on_shore=False)

    def is_present_at(points: Floats, edges: Ints) -> Flags:
        given = as_given(site, points, lake[edges], layer + 1)
        return given[:-1].min(axis=0) - given[-1] > THINNEST * site.size

    return cut_where_it_ends(plan, is_present_at)


def horizons_of(site: SiteData, plan: Plan, parts: int, notes: list[str]) -> Horizons:
    """The horizons over a plan, for cells that are divided in depth into so many `parts`. Surfaces
    that had to be moved are added to `notes`."""
    lake = _lake_of(site, plan, plan.triangles, on_shore=True)
    offshore = _lake_of(site, plan, plan.triangles, on_shore=False)
    is_shore = lake != offshore
    given = as_given(site, plan.points, offshore, len(site.layers))
    _note_crossings(site, plan, given, offshore < 0, notes)
    ground = np.minimum.accumulate(given)
    bed = np.full(len(lake), np.nan)
    for index, each in enumerate(site.lakes):
        here = lake == index
        depth = _given_depths(site, each, plan.points[here])
        bed[here] = each.level - _deep_enough(each, depth, parts * plan.spacing[here])
        ground[:, here] = _pressed_down(ground[:, here], each.level - depth, bed[here])
    ground[:, offshore >= 0] = np.minimum(ground, bed)[:, offshore >= 0]
    _drop_slivers(ground, plan.spacing)
    for index, each in enumerate(site.lakes):
        _raise_banks(
            each, plan, ground, bed[lake == index].min(), is_shore & (lake == index), notes
        )
        if (is_through := (lake == index) & (given[-1] > bed + THINNEST * site.size)).any():
            notes.append(
                f"{each.key}: it reaches below the last layer, as at "
                f"{position(plan.points[is_through][0])}. The base is lowered to its bed."
            )
    ground[-1] = np.fmin(ground[-1], bed)
    return Horizons(ground, lake, is_shore, bed)


def _lake_of(site: SiteData, plan: Plan, parts: Ints, on_shore: bool) -> Ints:
    """The lake of each vertex, or of each edge; -1 on land.

    Args:
        parts: The vertices of each triangle, or its edges.
        on_shore: Whether those between a lake and the land count for the lake.
    """
    in_lake = (plan.owner >= 0) & (plan.owner < len(site.lakes))
    lake = np.full(parts.max() + 1, -1)
    lake[parts[in_lake]] = plan.owner[in_lake, None]
    if not on_shore:
        lake[parts[~in_lake]] = -1
    return lake


def as_given(site: SiteData, points: Floats, lake: Ints, layers: int) -> Floats:
    """`Horizons.ground` down to so many layers, before it is put in order, at points on land or in
    these lakes."""
    rim, stray = [site.outline], STRAY * site.size
    top = np.empty(len(points))
    land_rim = [site.outline, *(each.area for each in site.lakes)]
    for index, each in enumerate(site.lakes):
        if (here := lake == index).any():
            top[here] = each.level - _given_depths(site, each, points[here])
    if (on_land := lake < 0).any():
        top[on_land] = surface_at(site.top, points[on_land], land_rim, stray)
    bottoms = (surface_at(each.bottom, points, rim, stray) for each in site.layers[:layers])
    return np.array([top, *bottoms])


def _given_depths(site: SiteData, lake: LakeData, points: Floats) -> Floats:
    return surface_at(lake.depth, points, [lake.area, site.outline], STRAY * lake.size)


def _deep_enough(lake: LakeData, depth: Floats, spacing: Floats) -> Floats:
    """A lake's depth at its vertices. It is made positive, so the water fills all of its shore."""
    if depth.max() <= THINNEST * lake.size or -depth.min() > depth.max():
        raise InputError(
            f"it runs from {depth.min():g} to {depth.max():g} at the cells' corners. Give the "
            "depth below the level as a positive number; a negative raster takes scale = -1. "
            "If the deep part is narrow, give the lake a smaller `size`.",
            f"{lake.key}.depth",
        )
    least = np.clip(FLATTEST_WATER * lake.cells * spacing, *np.multiply(_SHALLOWEST, depth.max()))
    return np.maximum(depth, least)


def _pressed_down(ground: Floats, given_bed: Floats, bed: Floats) -> Floats:
    """The ground under a bed that has been lowered. A thin layer sinks with the bed, so that a
    lining is not cut through; a thick one gives up a tenth of itself at most."""
    under = np.minimum(ground, given_bed)
    kept = np.minimum(under[:-1] - under[1:], 10 * (given_bed - bed))
    ground, roof = ground.copy(), np.minimum(bed, under[0])
    for layer, thickness in enumerate(kept[:-1], 1):
        roof = np.minimum(roof - thickness, ground[layer])
        ground[layer] = np.where(ground[layer] < given_bed, roof, ground[layer])
    return np.minimum.accumulate(ground)


def _note_crossings(
    site: SiteData, plan: Plan, given: Floats, on_land: Flags, notes: list[str]
) -> None:
    """Report each bottom that lies above a surface over it. A lake that cuts it does not count."""
    over = np.minimum.accumulate(np.r_[np.where(on_land, given[:1], np.inf), given[1:-1]])
    x, y = np.moveaxis(np.diff(plan.points[plan.triangles], axis=1), 2, 0)
    areas = abs(x[:, 0] * y[:, 1] - x[:, 1] * y[:, 0])
    for layer, excess in zip(site.layers, given[1:] - over, strict=True):
        if (crosses := excess > THIN * plan.spacing).any():
            share = np.average(crosses[plan.triangles].mean(axis=1), weights=areas)
            notes.append(
                f"{layer.bottom.key}: it crosses a surface above it, on about {100 * share:.2g} % "
                f"of the site, and by up to {excess.max():.3g} at "
                f"{position(plan.points[excess.argmax()].round(3))}. The layer pinches out there."
            )


def _drop_slivers(ground: Floats, spacing: Floats) -> None:
    """Close each layer where it is too thin to matter, in place. The one below gains that."""
    for layer in range(len(ground) - 1):
        thickness = ground[layer] - ground[layer + 1]
        least = np.clip(OF_THICKEST * thickness.max(), THINNEST * spacing, THIN * spacing)
        ground[layer + 1] = np.where(thickness < least, ground[layer], ground[layer + 1])


def _raise_banks(
    lake: LakeData, plan: Plan, ground: Floats, floor: float, shore: Flags, notes: list[str]
) -> None:
    """Raise the land on a shore to the lake's level, in place. Its uppermost layer grows.

    `floor` is the height of the lake's deepest point.
    """
    if not shore.any():
        return
    top = ground[0].copy()
    lack = np.where(shore, lake.level - top, 0)
    if (usual := np.median(lack[shore])) > lake.level - floor:
        raise InputError(
            f"the land along the shore lies about {usual:.3g} below it, which is more than the "
            "lake is deep. Give the level as a height, on the same datum as `site.top`.",
            f"{lake.key}.level",
        )
    ground[:-1][(ground[:-1] == top) & (lack > 0)] = lake.level
    if (is_low := lack > FLATTEST_WATER * plan.spacing).any():
        notes.append(
            f"{lake.key}: the land lies below its level on {is_low[shore].mean():.0%} of the "
            f"shore, by up to {lack.max():.3g} at {position(plan.points[lack.argmax()].round(3))}. "
            "The shore is raised to the level there."
        )
