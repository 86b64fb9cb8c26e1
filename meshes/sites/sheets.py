"""The *sheets* between which the cells stand: a height over each vertex of the plan.

A stack of sheets never rises along its first axis. Where two sheets meet, the cell between them
loses a corner. The land has one stack, and each lake two: its water, and the ground under it.

On a shore the water stands against an upright bank, and both must have the same faces there. So
each cell of the ground is divided at the water's sheets, and each cell of the water at the
ground's. Away from the shore, all but one of those parts have no thickness.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.site_data import SiteData
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes.sites.horizons import FLATTEST_WATER, THIN, Horizons
from brinkflow.meshes.sites.plan import Plan

#: On a shore, a sheet of the ground moves to one of the water that is this near, as a share of the
#: thickness of its own cells.
_NEAR = 0.3
#: For so many rounds, a sheet that crosses another is moved at the end where it is nearer. After
#: that it is only raised, which must come to an end.
_ROUNDS = 4


@dataclass(frozen=True)
class Division:
    """The sheets of one layer, or of one lake.

    Attributes:
        ticks: Where they lie: from 0 at its top to the number of its `cells` at its bottom. Those
            at whole numbers are there before any refinement.
        is_present: Whether each is there at each vertex; shape (ticks, vertices), or (ticks, 1).
            Where it is not, it lies on the next one below.
    """

    ticks: Floats
    is_present: Flags


@dataclass(frozen=True)
class Slab:
    """The cells between two sheets, over some triangles.

    Attributes:
        triangles: Their numbers in the plan.
        roof, floor: The heights over their corners; shape (n, 3).
        region: The index of the layer; or that of the lake, counted on from the last layer.
        level: Which cell of its column this is, or is a part of, before refinement.
        sheet: The number of its roof in its region's `Division`.
    """

    triangles: Ints
    roof: Floats
    floor: Floats
    region: int
    level: int
    sheet: int


def even_divisions(site: SiteData, parts: int) -> list[Division]:
    """For each layer and then each lake, so many equal parts of each of its cells in depth."""
    counts = [layer.cells for layer in site.layers] + [lake.cells for lake in site.lakes]
    ticks = (np.arange(count * parts + 1) / parts for count in counts)
    return [Division(each, np.ones((len(each), 1), bool)) for each in ticks]


def slabs_of(
    site: SiteData, plan: Plan, horizons: Horizons, divisions: list[Division]
) -> Iterator[Slab]:
    """All slabs. There is a division for each layer, and then for each lake."""
    ticks = [each.ticks for each in divisions]
    layers = len(site.layers)
    counts = [len(each) - 1 for each in ticks]
    first_level = np.cumsum([0, *(each[-1] for each in ticks[:layers])])
    of_ground = [(layer, sheet) for layer in range(layers) for sheet in range(counts[layer])]
    in_lake = (plan.owner >= 0) & (plan.owner < len(site.lakes))
    on_land = np.flatnonzero(~in_lake)
    waters = [
        _divided(np.array([np.full(len(plan.points), lake.level), horizons.bed]), [own])
        for lake, own in zip(site.lakes, divisions[layers:], strict=True)
    ]
    shores = [horizons.is_shore & (horizons.lake == index) for index in range(len(waters))]
    banks = [
        plan.edges[plan.edges_around(plan.owner == i) & ~plan.is_outer] for i in range(len(waters))
    ]

    bottoms = horizons.ground.copy()
    for water, shore, edges in zip(waters, shores, banks, strict=True):
        # Under the bed a thin part is a lining, and no sliver of water.
        reach = np.where(bottoms < water[-1], THIN, 2 * FLATTEST_WATER) * plan.spacing
        _close_slits(bottoms, water, shore, plan.spacing)
        _fit_to_water(bottoms, water, shore, edges, reach)
    ground = _divided(bottoms, divisions[:layers])
    is_inner = np.array([(sheet != bottoms).all(axis=0) for sheet in ground])
    for water, shore, edges in zip(waters, shores, banks, strict=True):
        _close_slits(ground, water, shore, plan.spacing, is_inner)
        _fit_to_water(ground, water, shore, edges, np.where(is_inner, np.inf, 0))

    # The sheets of all waters on their shores, with the last repeated for a lake of fewer cells.
    most = max(map(len, waters), default=0)
    on_shores = np.full((most, len(plan.points)), np.nan)
    for water, shore in zip(waters, shores, strict=True):
        on_shores[:, shore] = water[:, shore][np.minimum(np.arange(most), len(water) - 1)]

    def slab(triangles: Ints, roof: Floats, floor: Floats, region: int, sheet: int) -> Slab:
        corners = plan.triangles[triangles]
        level = first_level[min(region, layers)] + ticks[region][sheet]
        return Slab(triangles, roof[corners], floor[corners], region, int(level), sheet)

    under_water = np.flatnonzero(in_lake)
    for cell, (layer, sheet) in enumerate(of_ground):
        for roof, floor in _parts(ground[cell], ground[cell + 1], on_shores, horizons.is_shore):
            yield slab(on_land, roof, floor, layer, sheet)
        roof, floor = np.fmin(ground[cell : cell + 2], horizons.bed)
        yield slab(under_water, roof, floor, layer, sheet)
    for index, (water, shore) in enumerate(zip(waters, shores, strict=True)):
        triangles, region = np.flatnonzero(plan.owner == index), layers + index
        for cell in range(len(water) - 1):
            for roof, floor in _parts(water[cell], water[cell + 1], ground, shore):
                yield slab(triangles, roof, floor, region, cell)


def _divided(surfaces: Floats, divisions: list[Division]) -> Floats:
    """The stack that divides the space between each surface and the next."""
    sheets = [surfaces[0]]
    for roof, floor, division in zip(surfaces, surfaces[1:], divisions, strict=False):
        shares = np.where(division.is_present, division.ticks[:, None] / division.ticks[-1], 1)
        shares = np.minimum.accumulate(shares[:0:-1])[::-1]
        sheets += [*np.where(shares < 1, roof + (floor - roof) * shares, floor)]
    return np.array(sheets)


def _close_slits(
    ground: Floats, water: Floats, shore: Flags, spacing: Floats, may_move: Flags | bool = True
) -> None:
    """Join the sheets that lie very close on a bank, in place. The water would else have a cell
    between them, too flat for its equations."""
    sheets, levels = ground[:, shore], water[:, shore]
    depths = levels[:-1] - levels[1:]
    thinnest = depths.min(axis=0, where=depths > 0, initial=np.inf)
    least = np.minimum(FLATTEST_WATER * spacing[shore], _NEAR * thinnest)
    is_free = np.broadcast_to(may_move, ground.shape)[:, shore]
    is_free = is_free & (sheets < levels[0]) & (sheets > levels[-1])
    fixed = np.r_[levels, np.where(is_free, np.inf, sheets)]
    for sheet, free in zip(sheets, is_free, strict=True):
        nearest = fixed[abs(fixed - sheet).argmin(axis=0), np.arange(len(sheet))]
        sheet[:] = np.where(free & (abs(nearest - sheet) < least), nearest, sheet)
        fixed = np.r_[fixed, [sheet]]
    ground[:, shore] = np.minimum.accumulate(sheets)


def _fit_to_water(ground: Floats, water: Floats, shore: Flags, edges: Ints, reach: Floats) -> None:
    """Move a stack of the ground on a shore, in place, so that no sheet of it crosses one of the
    water along the shore's `edges`, or leaves a sliver beside one.

    `reach`, shaped like the stack, limits how far a sheet is moved to close a sliver.
    """
    vertices = np.flatnonzero(shore)
    sheets, levels = ground[:, vertices], water[:, vertices]
    ends = np.searchsorted(vertices, edges)

    # The thickness of the thinner of the cells over and under each sheet, where there are any.
    gaps = (abs(sheets - sheet) for sheet in sheets)
    thinner = np.array([np.where(gap > 0, gap, np.inf).min(axis=0) for gap in gaps])
    nearest = np.take_along_axis(levels, abs(sheets[:, None] - levels).argmin(axis=1), axis=0)
    limit = np.minimum(_NEAR * thinner, reach[:, vertices])
    limit = np.maximum(limit, 1e-6 * (levels[0] - levels[-1]))
    sheets = np.where(abs(sheets - nearest) < limit, nearest, sheets)

    rounds, is_settled = 0, False
    while not is_settled:
        rounds, is_settled = rounds + 1, True
        for level in levels:
            above = (sheets - level)[:, ends]
            sheet, edge = np.nonzero(np.sign(above).prod(axis=2) < 0)
            offsets = above[sheet, edge]
            end = (abs(offsets) if rounds <= _ROUNDS else offsets).argmin(axis=1)
            is_settled &= not len(sheet)
            # The sheets between a moved one and the level go with it.
            moved, at = np.zeros(sheets.shape, bool), ends[edge, end]
            moved[sheet, at] = True
            from_above = np.logical_or.accumulate(moved & (sheets > level)) & (sheets > level)
            from_below = np.logical_or.accumulate((moved & (sheets < level))[::-1])[::-1]
            sheets = np.where(from_above | from_below & (sheets < level), level, sheets)
    ground[:, vertices] = sheets


def _parts(
    roof: Floats, floor: Floats, others: Floats, shore: Flags
) -> Iterator[tuple[Floats, Floats]]:
    """The roofs and floors of the parts into which `others` divide a cell on a shore.

    Elsewhere the whole cell is in the part that is thickest on the shore, so that most cells beside
    the shore stay prisms.
    """
    on_shore = np.array([roof, *others, floor])[:, shore].clip(floor[shore], roof[shore])
    thickness = (on_shore[:-1] - on_shore[1:]).sum(axis=1)
    thickest = thickness.argmax()
    for part in np.union1d(np.flatnonzero(thickness), [thickest]):
        upper = (roof if part <= thickest else floor).copy()
        lower = (roof if part < thickest else floor).copy()
        upper[shore], lower[shore] = on_shore[part : part + 2]
        yield upper, lower
