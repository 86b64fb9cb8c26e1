"""Slabs into cells, with the groups that name a site's regions and boundaries.

A cell is an upright prism. Where its roof meets its floor at one corner it is a pyramid, and at two
a tetrahedron. So a layer that pinches out is truly gone, and those around it touch.
"""

from collections.abc import Iterable

import numpy as np

from brinkflow.casefile.site_data import BASE, LAND, SIDES, SURFACE, WALLS, SiteData
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.meshes.sites.plan import Plan
from brinkflow.meshes.sites.sheets import Slab
from brinkflow.meshes.source_mesh import Group, SourceMesh, padded, upright_cells
from brinkflow.meshes.topology import number_rows


class Columns:
    """A site's cells. Each array has a row for each cell.

    Attributes:
        triangle: The triangle of the plan that it stands on.
        roof, floor: Its heights over that triangle's corners; shape (cells, 3).
        region, level, sheet: As in `Slab`.
    """

    def __init__(self, site: SiteData, plan: Plan, slabs: Iterable[Slab]) -> None:
        self.site, self.plan = site, plan
        rows = []
        for slab in slabs:
            is_cell = (slab.roof > slab.floor).any(axis=1)
            tags = np.full((is_cell.sum(), 3), [slab.region, slab.level, slab.sheet])
            rows.append((slab.triangles[is_cell], slab.roof[is_cell], slab.floor[is_cell], tags))
        self.triangle, self.roof, self.floor, tags = map(np.concatenate, zip(*rows, strict=True))
        self.region, self.level, self.sheet = tags.T
        counts = np.bincount(self.region, minlength=len(site.layers))
        for layer in (each for each, n in zip(site.layers, counts, strict=False) if not n):
            raise InputError(
                "it lies nowhere below the surfaces above it, so the layer has no cells. List the "
                "layers from the top, with their bottoms as heights, not depths. A tiny lens "
                "needs a smaller `size`, or a zone over it.",
                layer.bottom.key,
            )

    @property
    def region_names(self) -> list[str]:
        """By the numbers in `region`."""
        return [*(layer.name for layer in self.site.layers), *(k.name for k in self.site.lakes)]

    def source_mesh(self) -> SourceMesh:
        """The cells with their nodes and groups."""
        points, roof, floor = self._nodes()
        site = self.site
        levels = sum(layer.cells for layer in site.layers) + sum(k.cells for k in site.lakes)
        regions = [
            Group(number + 1, name, np.flatnonzero(self.region == number))
            for number, name in enumerate(self.region_names)
        ]
        return SourceMesh(
            points,
            upright_cells(roof, floor),
            regions,
            self._boundaries(roof, floor),
            roots=self.plan.root[self.triangle] * levels + self.level,
        )

    def _nodes(self) -> tuple[Floats, Ints, Ints]:
        """The nodes' coordinates, and the nodes of each cell's roof and floor.

        The numbers rise up each vertex of the plan in turn. So all roofs and floors of a column
        have their corners in one order, and all faces of a wall are cut alike.
        """
        heights = np.array([self.roof, self.floor]).ravel()
        vertex = np.tile(self.plan.triangles[self.triangle].ravel(), 2)
        first, nodes = number_rows(np.c_[vertex, np.unique(heights, return_inverse=True)[1]])
        roof, floor = nodes.reshape(2, -1, 3)
        return np.c_[self.plan.points[vertex[first]], heights[first]], roof, floor

    def _boundaries(self, roof: Ints, floor: Ints) -> list[Group]:
        """The outer faces, by their boundaries."""
        site, plan = self.site, self.plan
        owner = plan.owner[self.triangle]
        lake = self.region - len(site.layers)
        is_top, is_bottom = _are_alone(np.r_[roof, floor]).reshape(2, -1)

        # Only a wall on the outline or on a shore can be an outer one.
        on_rim = plan.is_outer.copy()
        for index in range(len(site.lakes)):
            on_rim |= plan.edges_around(plan.owner == index)
        edges = plan.edges_of[self.triangle]
        cell, side = np.nonzero(on_rim[edges])
        ends = (side[:, None] + [0, 1]) % 3
        upper, lower = roof[cell[:, None], ends], floor[cell[:, None], ends]
        walls = np.c_[upper, np.where(lower == upper, -1, lower)]
        is_outer = _are_alone(walls) & (lower != upper).any(axis=1)
        cell, side, walls = cell[is_outer], side[is_outer], walls[is_outer]
        on_outline = plan.is_outer[edges[cell, side]]

        roofs, floors = padded(roof, 4), padded(floor, 4)
        of_ground = lake[cell] < 0
        members = {
            LAND: np.r_[roofs[is_top & (owner < 0)], walls[of_ground & ~on_outline]],
            SIDES: walls[of_ground & on_outline],
            BASE: floors[is_bottom & (lake < 0)],
        }
        for index, each in enumerate(site.lakes):
            members[each.name + SURFACE] = roofs[is_top & (lake == index)]
            members[each.name + WALLS] = np.r_[
                floors[is_bottom & (lake == index)], walls[lake[cell] == index]
            ]
        for index, zone in enumerate(site.zones, len(site.lakes)):
            members[zone.name] = roofs[is_top & (owner == index)]
        return [Group(number, *each) for number, each in enumerate(members.items(), 1)]


def _are_alone(faces: Ints) -> Flags:
    """Whether no other row has the same nodes as each."""
    numbers = number_rows(np.sort(faces, axis=1))[1]
    return np.bincount(numbers)[numbers] == 1
