"""A site as rank 0 holds it between rounds: the plan and the sheets that its cells are built from.

The plan is bisected, and new sheets halve the cells in depth. The surfaces are then taken at all
vertices, as for `mesh.refine`, so the mesh comes nearer to them. A sheet reaches over the triangles
that are fine enough for it, and beyond them pinches out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from brinkflow.casefile.site_data import SiteData
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import log
from brinkflow.meshes import topology
from brinkflow.meshes.adaptive.bisection import halved, prepared
from brinkflow.meshes.adaptive.cells import Cells, corner_records
from brinkflow.meshes.adaptive.directions import MOST_FLATTENING, directions, flattest, with_needles
from brinkflow.meshes.build import MeshInputs, tagged
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.sites.build import refined_plan
from brinkflow.meshes.sites.columns import Columns
from brinkflow.meshes.sites.horizons import Horizons, horizons_of, with_layers_ends
from brinkflow.meshes.sites.plan import Plan
from brinkflow.meshes.sites.sheets import Division, even_divisions, slabs_of

#: A gap below this share of the site's cells is rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _Sheets:
    """The sheets of one layer or lake. Each array has an entry for each, from the top.

    Attributes:
        ticks: As in `Division`.
        coarsest: The greatest `SiteMesh._sizes` of the triangles that it reaches over.
        step: The difference of ticks across each of the two cells that it has made.

    The last two are infinite for a sheet of round 0, which reaches everywhere.
    """

    ticks: Floats
    coarsest: Floats
    step: Floats

    def spans(self, roof: Ints, sizes: Floats) -> Floats:
        """For cells under these sheets, over triangles of these sizes: the ticks of the nearest
        sheets over and under each that reach over all its triangle; shape (2, cells)."""
        spans = np.empty((2, len(roof)))
        for size in np.unique(sizes):
            ticks, here = self.ticks[size <= self.coarsest], sizes == size
            under = ticks.searchsorted(self.ticks[roof[here]], "right")
            spans[:, here] = ticks[[under - 1, under]]
        return spans

    def halving(self, spans: Floats, coarsest: Floats) -> "_Sheets":
        """The sheets, with one in the middle of each span that reaches so far at least."""
        ticks, sheet = np.unique(np.r_[self.ticks, spans.mean(axis=0)], return_inverse=True)
        reach, step = np.zeros((2, len(ticks)))
        np.maximum.at(reach, sheet, np.r_[self.coarsest, coarsest])
        np.maximum.at(step, sheet, np.r_[self.step, (spans[1] - spans[0]) / 2])
        return _Sheets(ticks, reach, step)


@dataclass(frozen=True)
class SiteMesh:
    """A site's cells after some rounds.

    Attributes:
        first: The plan of round 0, before it is cut where layers end.
        triangles: The present plan, also before that.
        sheets: Those of each layer, and then of each lake.
    """

    site: SiteData
    inputs: MeshInputs
    first: Plan
    triangles: Cells
    sheets: list[_Sheets]

    @classmethod
    def of(cls, site: SiteData, inputs: MeshInputs, check_size: Callable[[float], None]) -> Self:
        """Round 0. What had to be changed to make its cells is logged."""
        notes: list[str] = []
        plan = refined_plan(site, inputs.refine, check_size, notes)
        corners = corner_records(plan.triangles[:, None])
        feet, origin = np.arange(len(plan.points)), np.arange(len(corners))
        triangles = prepared(plan.points, feet, corners, origin, plan.points)
        sheets = [
            _Sheets(each.ticks, np.full(len(each.ticks), np.inf), np.full(len(each.ticks), np.inf))
            for each in even_divisions(site, 2**inputs.refine)
        ]
        mesh = cls(site, inputs, plan, triangles, sheets)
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

    @cached_property
    def _sizes(self) -> Floats:
        """For each triangle of `_plan`, the width of its root over that of the origin."""
        cells, first = self.triangles, self.first
        areas = _areas(cells.points[cells.nodes[:, 0]])
        bisections = np.log2(_areas(first.points[first.triangles])[cells.origin] / areas).round()
        return np.asarray(2 ** (-bisections / 2))[self._plan.root]

    @cached_property
    def _horizons(self) -> tuple[Horizons, list[str]]:
        """The horizons over the plan, and the notes on them."""
        notes: list[str] = []
        return horizons_of(self.site, self._plan, 2**self.inputs.refine, notes), notes

    @cached_property
    def _columns(self) -> Columns:
        plan = replace(self._plan, root=self.first.root[self.triangles.origin[self._plan.root]])
        return Columns(
            self.site, plan, slabs_of(self.site, plan, self._horizons[0], self._divisions())
        )

    def _divisions(self) -> list[Division]:
        """Where the sheets are: beside a triangle that is fine enough, unless the layer or the lake
        is so thin there that its cells would be too flat."""
        plan, horizons = self._plan, self._horizons[0]
        finest = np.ones(len(plan.points))
        np.minimum.at(finest, plan.triangles, self._sizes[:, None])
        depths = [np.nan_to_num(lake.level - horizons.bed) for lake in self.site.lakes]
        thicknesses = [*-np.diff(horizons.ground, axis=0), *depths]
        divisions = []
        for sheets, thickness, limit in zip(self.sheets, thicknesses, self._flattest, strict=True):
            is_present = plan.spacing / sheets.step[:, None] <= limit * thickness / sheets.ticks[-1]
            is_present &= finest <= sheets.coarsest[:, None]
            is_present[np.isinf(sheets.step)] = True
            divisions.append(Division(sheets.ticks, is_present))
        return divisions

    @property
    def _flattest(self) -> Floats:
        """`flattest` for each layer and lake."""
        return flattest(np.arange(len(self.sheets)) >= len(self.site.layers))

    def primal(self) -> PrimalMesh:
        """All cells, with their tags."""
        return tagged(self._columns.source_mesh(), self.inputs)

    def refined(self, marks: Ints) -> Self:
        """The next round, for a mark of `directions.py` on each cell."""
        columns, plan = self._columns, self._plan
        sizes = self._sizes[columns.triangle]
        first_step = 2.0**-self.inputs.refine
        spacing, risers = (
            plan.spacing[plan.triangles[columns.triangle]],
            columns.roof - columns.floor,
        )
        marks = with_needles(marks, spacing.min(axis=1) / risers.max(axis=1))
        # With a margin, since the cells on a shore may be thicker than their ticks say.
        is_at_limit = (3 * spacing > self._flattest[columns.region, None] * risers).all(axis=1)

        in_plan: Flags = np.zeros(len(self.triangles), bool)
        all_sheets = []
        for region, sheets in enumerate(self.sheets):
            cells = np.flatnonzero((marks > 0) & (columns.region == region))
            spans = sheets.spans(columns.sheet[cells], sizes[cells])
            heights = (spans[1] - spans[0]) / first_step
            across, down = directions(marks[cells], sizes[cells] / heights, is_at_limit[cells])
            in_plan[plan.root[columns.triangle[cells[across]]]] = True
            coarsest = np.maximum(sizes[cells] / (1 + across), MOST_FLATTENING * heights / 2)
            all_sheets.append(sheets.halving(spans[:, down], 1.01 * coarsest[down]))
        return replace(self, triangles=halved(self.triangles, in_plan)[0], sheets=all_sheets)

    def gaps(self) -> Floats:
        """`Gaps.distance` and `Gaps.volume`; shape (cells, 2).

        They are measured upright, at the middles of the plan's edges, against the surfaces of a
        plan that is twice as fine. A surface's gap goes to the nearest cells under and over it.
        """
        plan, columns = self._plan, self._columns
        at_corners = _surfaces(self.site, plan, self._horizons[0], plan.triangles)
        # With no parts, a lake's shallows are not deepened for the sake of wide cells.
        finer = horizons_of(self.site, plan.refined(), parts=0, notes=[])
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
