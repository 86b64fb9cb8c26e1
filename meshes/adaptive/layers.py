"""Cells in columns: they are bisected in plan, and their layers are halved in depth.

A *riser* is an edge from a cell's floor to its roof. Every new cell is upright again, so the
columns stay whole.
"""

from dataclasses import replace
from functools import cache
from itertools import permutations

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes import topology
from brinkflow.meshes.adaptive.bisection import halved, prepared, without_quadrilaterals
from brinkflow.meshes.adaptive.cells import Cells, corners_of, edge_keys, middles
from brinkflow.meshes.adaptive.directions import MOST_FLATTENING, directions, flattest, with_needles
from brinkflow.meshes.columns import Columns
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import Shape


def layered_cells(mesh: PrimalMesh, columns: Columns) -> Cells | None:
    """The cells of a whole mesh with their floors and roofs; None unless all stand in columns."""
    if not columns.is_upright.all():
        return None
    points, all_corners = corners_of(mesh)
    dim = points.shape[1]
    places = np.empty((len(mesh.shape), 2, 2 ** (dim - 1)), int)
    for shape, cells in topology.by_shape(mesh.shape):
        one, other = np.nonzero(columns.is_level[cells])[1].reshape(-1, 2).T
        places[cells] = _floors_and_roofs(shape)[one, other]
    if (places < 0).any():
        return None
    if dim == 3 and (places[..., 3] == places[..., 2]).all():
        places = places[..., :3]
    corners = topology.at(all_corners, places)
    heights = (points - points[0]) @ columns.up
    is_upside_down = np.diff(heights[corners["node"]], axis=1).sum(axis=(1, 2)) < 0
    corners[is_upside_down] = corners[is_upside_down, ::-1]

    floor, roof = corners["node"].swapaxes(0, 1)
    foot = topology.lowest_linked(floor.ravel(), roof.ravel(), len(points))
    distinct_feet, distinct_nodes = (
        (np.diff(np.sort(each), axis=1) > 0).sum(axis=1) for each in (foot[floor], floor)
    )
    if (distinct_feet < distinct_nodes).any():  # one cell's floor is another's wall
        return None
    in_plan = points - points[0] - np.outer(heights, columns.up)
    return prepared(points, foot, corners, np.arange(len(corners)), in_plan)


@cache
def _floors_and_roofs(shape: Shape) -> Ints:
    """For each pair of faces, their corners over one another, as in `Cells.corners`; or -1 if the
    cell does not stand between them. The shape is (faces, faces, 2, 2^(dim - 1))."""
    count, width = len(shape.faces), 2 ** (shape.dim - 1)
    table = np.full((count, count, 2, width), -1)
    for (i, floor), (j, roof) in permutations(enumerate(shape.faces), 2):
        rising = {*roof} - {*floor}
        over = [
            [c] if c in roof else [r for r in rising if frozenset([c, r]) in shape.entities]
            for c in floor
        ]
        is_prism_on_its_side = len(floor) == 4 and len(rising) < 4
        if sorted(over) == sorted([r] for r in roof) and not is_prism_on_its_side:
            pairs = np.array([floor, [r for [r] in over]])
            table[i, j] = pairs.take(range(width), axis=1, mode="clip")
    return table


def flatness(cells: Cells) -> Floats:
    """Each cell's longest edge along its floor, over its longest riser."""
    floor, roof = cells.points[cells.nodes].swapaxes(0, 1)
    widths = topology.edge_lengths(floor).max(axis=1)
    return np.asarray(widths / np.linalg.norm(roof - floor, axis=2).max(axis=1))


def refined_layers(cells: Cells, marks: Ints, first_flatness: Floats, is_water: Flags) -> Cells:
    """The cells after one round. The last two arrays have an entry for each cell of round 0."""
    limit = flattest(is_water)
    now = flatness(cells)
    in_plan, in_depth = directions(
        with_needles(marks, now), now / first_flatness[cells.origin], 2 * now > limit[cells.origin]
    )
    cells, parent = halved(cells, in_plan)
    if not in_depth.any():
        return cells
    limit = np.minimum(np.maximum(limit, 1.01 * first_flatness), MOST_FLATTENING * first_flatness)
    may_follow = 2 * flatness(cells) <= limit[cells.origin]
    return _halved_in_depth(cells, in_depth[parent], may_follow)


def _halved_in_depth(cells: Cells, marked: Flags, may_follow: Flags) -> Cells:
    """Halve the marked cells, and with them their layers, as far as the cells there `may_follow`.

    Where the new sheet ends, it goes down to the floor of the next cell, like a layer that pinches
    out.
    """
    risers = _risers_to_halve(cells, marked, may_follow)
    is_halved = np.isin(_riser_keys(cells), risers)
    if (ends_here := is_halved.any(axis=1) & ~is_halved.all(axis=1) & cells.is_quadrilateral).any():
        cells, _ = without_quadrilaterals(cells, ends_here)  # a hexahedron cannot lose a corner
        is_halved = np.isin(_riser_keys(cells), risers)

    sheet = cells.corners[:, 0].copy()
    middle = middles(cells.corners.swapaxes(1, 2)[is_halved])
    middle["node"] = len(cells.points) + risers.searchsorted(_riser_keys(cells)[is_halved])
    sheet[is_halved] = middle
    one, other = risers >> 32, risers & 0xFFFFFFFF

    is_cut = is_halved.any(axis=1)
    parent = np.repeat(np.arange(len(cells)), 1 + is_cut)
    new = cells.take(parent)
    lower = parent.searchsorted(np.flatnonzero(is_cut))
    new.corners[lower, 1] = new.corners[lower + 1, 0] = sheet[is_cut]
    return replace(
        new,
        points=np.r_[cells.points, (cells.points[one] + cells.points[other]) / 2],
        foot=np.r_[cells.foot, cells.foot[one]],
    )


def _riser_keys(cells: Cells) -> Ints:
    """The keys of the cells' risers, or -1 where a roof meets its floor; (cells, corners)."""
    floor, roof = cells.nodes.swapaxes(0, 1)
    return np.where(floor == roof, -1, edge_keys(floor, roof))


def _risers_to_halve(cells: Cells, marked: Flags, may_follow: Flags) -> Ints:
    """The keys of the risers that are joined to a marked cell by cells that may follow; rising."""
    keys = _riser_keys(cells)[marked | may_follow]
    keys = np.where(keys < 0, keys.max(axis=1, keepdims=True), keys)
    distinct, riser = np.unique(keys, return_inverse=True)
    riser = riser.reshape(keys.shape)
    layer = topology.lowest_linked(riser[:, :-1].ravel(), riser[:, 1:].ravel(), len(distinct))
    return np.asarray(distinct[np.isin(layer, layer[riser[marked[marked | may_follow], 0]])])
