"""A site's triangles in plan, from gmsh."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import shapely

from brinkflow.casefile.site_data import SiteData
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.meshes.gmsh_session import session
from brinkflow.meshes.sites.patches import Patches
from brinkflow.meshes.topology import number_rows

#: Away from what asks for small cells, their size grows by this share of the distance.
_GROWTH = 0.4
#: The size of the cells at a well, as a share of the site's.
_AT_WELLS = 1 / 8
#: Whatever a program that runs gmsh itself has set, these hold.
_OPTIONS = {
    "Mesh.Algorithm": 6,
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.SubdivisionAlgorithm": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MinimumLineNodes": 2,
    "Mesh.LcIntegrationPrecision": 1e-4,
    "Mesh.Smoothing": 3,
    "Mesh.MaxNumThreads1D": 1,
    "Mesh.MaxNumThreads2D": 1,
    "Geometry.AutoCoherence": 0,
}

#: Sizes of cells, each with the points (n, 2) around which the cells are to be so small.
Seeds = Sequence[tuple[float, Floats]]


@dataclass(frozen=True)
class Plan:
    """Triangles that cover a site.

    Attributes:
        points: In the site's coordinates; shape (vertices, 2).
        triangles: Shape (n, 3).
        owner: Each triangle's, as in `Patches`.
        root: The triangle of gmsh's that each has been cut from.
    """

    points: Floats
    triangles: Ints
    owner: Ints
    root: Ints

    @cached_property
    def _numbered_edges(self) -> tuple[Ints, Ints]:
        ends = np.sort(np.stack([self.triangles, np.roll(self.triangles, -1, 1)], 2).reshape(-1, 2))
        first, numbers = number_rows(ends)
        return ends[first], numbers.reshape(-1, 3)

    @property
    def edges(self) -> Ints:
        """The vertices of each edge, rising; shape (edges, 2)."""
        return self._numbered_edges[0]

    @property
    def edges_of(self) -> Ints:
        """Each triangle's edges. Edge i runs from its corner i to the next; shape (n, 3)."""
        return self._numbered_edges[1]

    def edges_around(self, chosen: Flags) -> Flags:
        """Whether each edge has a chosen triangle on just one of its sides."""
        return np.bincount(self.edges_of[chosen].ravel(), minlength=len(self.edges)) == 1

    @cached_property
    def is_outer(self) -> Flags:
        """Whether each edge is on the site's outline."""
        return self.edges_around(np.ones(len(self.triangles), bool))

    @cached_property
    def lengths(self) -> Floats:
        """Those of the edges."""
        return np.linalg.norm(np.diff(self.points[self.edges], axis=1)[:, 0], axis=1)

    @cached_property
    def spacing(self) -> Floats:
        """The length of the longest edge at each vertex."""
        longest = np.zeros(len(self.points))
        np.maximum.at(longest, self.edges, self.lengths[:, None])
        return longest

    def refined(self) -> "Plan":
        """The plan with each triangle cut into four."""
        corners = np.c_[self.triangles, len(self.points) + self.edges_of]
        return Plan(
            np.r_[self.points, self.points[self.edges].mean(axis=1)],
            corners[:, [0, 3, 5, 1, 4, 3, 2, 5, 4, 3, 4, 5]].reshape(-1, 3),
            self.owner.repeat(4),
            self.root.repeat(4),
        )


def triangulate(site: SiteData, patches: Patches, more: Seeds = ()) -> Plan:
    """Fill the patches with triangles. Those are smaller in lakes and zones, at wells, and at
    `more` seeds, which are in the site's coordinates."""
    largest = min(site.size / patches.unit, 2.0)
    wells = [(np.array(ends) - patches.origin) / patches.unit for ends in site.wells]
    seeds = list(_seeds(patches, wells, largest))
    seeds += [(size / patches.unit, (at - patches.origin) / patches.unit) for size, at in more]
    with session(by_physical=False) as gmsh:
        options = _OPTIONS | {"Mesh.MeshSizeMax": largest}
        before = {name: gmsh.option.getNumber(name) for name in options}
        try:
            for name, value in options.items():
                gmsh.option.setNumber(name, value)
            surfaces = _draw(gmsh, patches)
            _embed_wells(gmsh, patches, surfaces, wells, _AT_WELLS * largest)
            _set_sizes(gmsh, patches, surfaces, seeds, largest)
            gmsh.model.mesh.generate(2)
            tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
            nodes = [gmsh.model.mesh.getElementsByType(2, surface)[1] for surface in surfaces]
        except Exception as error:
            if type(error) is not Exception:  # which is what gmsh raises
                raise
            raise InputError(f"gmsh cannot mesh it: {error}. Simplify its shapes.") from None
        finally:
            for name, value in before.items():
                gmsh.option.setNumber(name, value)
    if not all(map(len, nodes)):
        raise InputError("gmsh has left a part of it without cells. Simplify its shapes.")
    used, triangles = np.unique(np.concatenate(nodes), return_inverse=True)
    order = np.argsort(tags)
    points = np.reshape(coordinates, (-1, 3))[order[np.searchsorted(tags[order], used)], :2]
    owner = np.repeat(patches.owner, [len(each) // 3 for each in nodes])
    return Plan(
        patches.origin + patches.unit * points,
        triangles.reshape(-1, 3),
        owner,
        np.arange(len(owner)),
    )


def _draw(gmsh: Any, patches: Patches) -> list[int]:
    """Add the patches to gmsh's model, and return their surfaces' tags."""
    geo = gmsh.model.geo
    points: dict[tuple[float, ...], int] = {}
    lines: dict[tuple[int, int], int] = {}

    def loop(ring: Any) -> int:
        for corner in ring.coords:
            if corner not in points:
                points[corner] = geo.addPoint(*corner, 0)
        edges = list(pairwise(points[corner] for corner in ring.coords))
        for a, b in edges:
            if (a, b) not in lines:
                lines[a, b] = geo.addLine(a, b)
                lines[b, a] = -lines[a, b]
        return int(geo.addCurveLoop([lines[edge] for edge in edges]))

    surfaces = [
        geo.addPlaneSurface([loop(ring) for ring in shapely.get_rings(polygon)])
        for polygon in patches.polygons
    ]
    geo.synchronize()
    return surfaces


def _embed_wells(
    gmsh: Any, patches: Patches, surfaces: list[int], wells: list[Floats], size: float
) -> None:
    """Put a vertex on each upright well, so that its cells lie evenly around it; but not where it
    would make a sliver, beside a line or another well."""
    taken = list(shapely.boundary(patches.polygons))
    embedded = []
    for point in (shapely.Point(ends[0]) for ends in wells if len(ends) == 1):
        for patch in np.flatnonzero(shapely.contains(patches.polygons, point)):
            if shapely.distance(point, taken).min() > min(size, patches.size[patch]) / 4:
                taken.append(point)
                embedded.append((gmsh.model.geo.addPoint(point.x, point.y, 0), surfaces[patch]))
    gmsh.model.geo.synchronize()
    for tag, surface in embedded:
        gmsh.model.mesh.embed(0, [tag], 2, surface)


def _set_sizes(
    gmsh: Any, patches: Patches, surfaces: list[int], seeds: Seeds, largest: float
) -> None:
    """Tell gmsh the cells' size: that of each patch, and less around what needs small ones."""
    field, fields = gmsh.model.mesh.field, []
    for size in np.unique(patches.size[patches.size < largest]):
        fields.append(within := field.add("Constant"))
        field.setNumbers(within, "SurfacesList", np.array(surfaces)[patches.size == size])
        field.setNumber(within, "VIn", size)
        field.setNumber(within, "VOut", largest)
    for size, points in seeds:
        distance = field.add("Distance")
        field.setNumbers(distance, "PointsList", [gmsh.model.geo.addPoint(*p, 0) for p in points])
        fields.append(around := field.add("Threshold"))
        ramp = {"DistMin": size / 2, "DistMax": size / 2 + (largest - size) / _GROWTH}
        for name, value in (ramp | {"InField": distance, "SizeMin": size}).items():
            field.setNumber(around, name, value)
        field.setNumber(around, "SizeMax", largest)
    gmsh.model.geo.synchronize()
    if fields:
        field.setNumbers(least := field.add("Min"), "FieldsList", fields)
        field.setAsBackgroundMesh(least)


def _seeds(patches: Patches, wells: list[Floats], largest: float) -> Iterator[tuple[float, Floats]]:
    """Sizes below the largest, each with the points around which the cells are to be so small."""

    def along(lines: Any, size: float) -> Floats:
        return np.unique(shapely.get_coordinates(shapely.segmentize(lines, size)), axis=0)

    for size in np.unique(patches.size[patches.size < largest]):
        yield size, along(shapely.boundary(patches.polygons[patches.size == size]), size)
    if wells:
        screens = [shapely.LineString(w) if len(w) > 1 else shapely.Point(w[0]) for w in wells]
        screens = shapely.intersection(screens, shapely.box(0, 0, 1, 1))
        if len(points := along(screens, _AT_WELLS * largest)):
            yield _AT_WELLS * largest, points
    # A short edge of a patch would else be the base of a needle.
    corners, ring = shapely.get_coordinates(shapely.get_rings(patches.polygons), return_index=True)
    is_edge = ring[1:] == ring[:-1]
    middles = (corners[1:] + corners[:-1])[is_edge] / 2
    lengths = np.linalg.norm(np.diff(corners, axis=0), axis=1)[is_edge]
    halvings = np.floor(np.log2(largest / (4 * lengths)) + 1e-6)
    for count in np.unique(halvings[halvings > 0]):
        yield largest / 2**count, np.unique(middles[halvings == count], axis=0)
