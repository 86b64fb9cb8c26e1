"""A site as rank 0 holds it between rounds: the plan and the sheets that its cells are built from.

The plan is bisected, and a layer's cells are halved in depth over the whole site. The surfaces are
then taken at all vertices, as for `mesh.refine`, so the mesh comes nearer to them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from brinkflow.casefile.site_data import SiteData
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import log
from brinkflow.meshes import topology
from brinkflow.meshes.adaptive.bisection import halved, prepared
from brinkflow.meshes.adaptive.cells import Cells, corner_records
from brinkflow.meshes.adaptive.directions import directions, flattest
from brinkflow.meshes.build import MeshInputs, tagged
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.sites.build import refined_plan
from brinkflow.meshes.sites.columns import Columns
from brinkflow.meshes.sites.horizons import Horizons, horizons_of, with_layers_ends
from brinkflow.meshes.sites.plan import Plan
from brinkflow.meshes.sites.sheets import Ticks, even_ticks, slabs_of

#: A gap below this share of the site's cells is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class SiteMesh:
    """A site's cells after some rounds.

    Attributes:
        first: The plan of round 0, before it is cut where layers end.
        triangles: The present plan, also before that.
        ticks: Where the sheets divide each layer and each lake.
    """

    site: SiteData
    inputs: MeshInputs
    first: Plan
    triangles: Cells
    ticks: Ticks

    @classmethod
    def of(cls, site: SiteData, inputs: MeshInputs, check_size: Callable[[float], None]) -> Self:
        """Round 0. What had to be changed to make its cells is logged."""
        notes: list[str] = []
        plan = refined_plan(site, inputs.refine, check_size, notes)
        corners = corner_records(plan.triangles[:, None])
        feet, origin = np.arange(len(plan.points)), np.arange(len(corners))
        triangles = prepared(plan.points, feet, corners, origin, plan.points)
        mesh = cls(site, inputs, plan, triangles, even_ticks(site, 2**inputs.refine))
        for note in notes + mesh._horizons[1]:
            log.warning("%s", note)
        return mesh

    @property
    def up(self) -> Floats:
        return np.eye(3)[2]

    @property
    def count(self) -> int:
        """The number of cells."""
        return len(self._columns.triangle)

    @cached_property
    def _plan(self) -> Plan:
        """The plan that the cells stand on. Its roots are numbers among `triangles`."""
        cells, first = self.triangles, self.first
        nodes = first.triangles if len(cells) == len(first.triangles) else cells.nodes[:, 0]
        plan = Plan(cells.points, nodes, first.owner[cells.origin], np.arange(len(cells)))
        return with_layers_ends(self.site, plan)

    @property
    def _parts(self) -> int:
        """Into how many parts the lakes' cells are divided in depth, where they are thinnest."""
        in_lakes = self.ticks[len(self.site.layers) :]
        return round(max((1 / np.diff(each).min() for each in in_lakes), default=1))

    @cached_property
    def _horizons(self) -> tuple[Horizons, list[str]]:
        """The horizons over the plan, and the notes on them."""
        notes: list[str] = []
        return horizons_of(self.site, self._plan, self._parts, notes), notes

    @cached_property
    def _columns(self) -> Columns:
        plan = replace(self._plan, root=self.first.root[self.triangles.origin[self._plan.root]])
        return Columns(self.site, plan, slabs_of(self.site, plan, self._horizons[0], self.ticks))

    def primal(self) -> PrimalMesh:
        """All cells, with their tags."""
        return tagged(self._columns.source_mesh(), self.inputs)

    def refined(self, marks: Ints) -> Self:
        """The next round, for a mark of `directions.py` on each cell."""
        columns, cells = self._columns, self.triangles
        triangle = self._plan.root[columns.triangle]
        corners = cells.points[cells.nodes[:, 0]]
        areas = _areas(corners) / _areas(self.first.points[self.first.triangles])[cells.origin]
        steps = np.concatenate([np.diff(each) for each in self.ticks]) * 2**self.inputs.refine
        flattening = np.sqrt(areas)[triangle] / steps[columns.sheet]

        # A sliver at the end of a layer or on a bank is as flat as ever, however small it gets. So
        # the limit holds for the thickest cell between two sheets over each triangle.
        stack = topology.number_rows(np.c_[triangle, columns.sheet])[1]
        thickness = np.zeros(len(stack))
        np.maximum.at(thickness, stack, (columns.roof - columns.floor).max(axis=1))
        flatness = topology.edge_lengths(corners).max(axis=1)[triangle] / thickness[stack]
        is_water = columns.region >= len(self.site.layers)
        is_at_limit = (2 * flatness > flattest(is_water)) & (flattening > 0.99)
        in_plan, in_depth = directions(marks, flattening, is_at_limit)

        is_halved = np.bincount(columns.sheet, in_depth, len(steps)) > 0
        in_plan |= is_halved[columns.sheet] & is_water & is_at_limit
        chosen = np.split(is_halved, np.cumsum([len(each) - 1 for each in self.ticks[:-1]]))
        ticks = [
            np.union1d(each, (each[:-1] + each[1:])[where] / 2)
            for each, where in zip(self.ticks, chosen, strict=True)
        ]
        cells, _ = halved(cells, np.bincount(triangle, in_plan, len(cells)) > 0)
        return replace(self, triangles=cells, ticks=ticks)

    def gaps(self) -> Floats:
        """`Gaps.distance` and `Gaps.volume`; shape (cells, 2).

        They are measured upright, at the middles of the plan's edges, against the surfaces of a
        plan that is twice as fine. A surface's gap goes to the nearest cells under and over it.
        """
        plan, columns = self._plan, self._columns
        at_corners = _surfaces(self.site, plan, self._horizons[0], plan.triangles)
        finer = horizons_of(self.site, plan.refined(), self._parts, [])
        at_middles = _surfaces(self.site, plan, finer, len(plan.points) + plan.edges_of)
        heights = abs(at_middles - (at_corners + np.roll(at_corners, -1, axis=2)) / 2)
        heights[heights < _ROUNDING * self.site.size + 64 * np.spacing(abs(at_middles))] = 0
        volumes = _areas(plan.points[plan.triangles]) * heights.mean(axis=2)

        gaps = np.zeros((self.count, 2))
        starts = np.unique(np.sort(columns.triangle), return_index=True)[1]
        for surface, height, volume in zip(at_corners, heights, volumes, strict=True):
            level = surface.mean(axis=1)[columns.triangle]
            for face in (columns.roof, columns.floor):
                distance = abs(face.mean(axis=1) - level)
                nearest = np.lexsort((distance, columns.triangle))[starts]
                # No cell has the land as its floor, or the base as its roof.
                half = (columns.roof - columns.floor).mean(axis=1)[nearest] / 2
                nearest = nearest[distance[nearest] <= half]
                triangle = columns.triangle[nearest]
                # Where layers are absent, several surfaces are one.
                found = np.c_[height.max(axis=1), volume][triangle]
                gaps[nearest] = np.maximum(gaps[nearest], found)
        return gaps


def _areas(corners: Floats) -> Floats:
    """Those of triangles in plan, with corners of shape (n, 3, 2)."""
    return abs(topology.volumes(corners[:, 0], corners[:, 1:]))


def _surfaces(site: SiteData, plan: Plan, horizons: Horizons, vertices: Ints) -> Floats:
    """The heights of the ground's top and of the layers' bottoms, at three vertices for each
    triangle of the plan; shape (layers + 1, triangles, 3). In a lake the top is the bed."""
    in_lake = (plan.owner >= 0) & (plan.owner < len(site.lakes))
    bed = np.where(in_lake[:, None], horizons.bed[vertices], np.inf)
    ground = np.minimum(horizons.ground[:, vertices], bed)
    ground[0, in_lake] = bed[in_lake]
    return np.asarray(ground)
