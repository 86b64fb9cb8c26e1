"""A site once it is checked. Its shapes are Shapely's polygons, in the site's coordinates.

Equal sites have the same mesh.
"""

from dataclasses import dataclass
from typing import Any

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.fields import Raster

#: A Shapely `Polygon` or `MultiPolygon`. That library is loaded only for a site.
Area = Any

#: The boundaries that every site has.
LAND, SIDES, BASE = "land", "sides", "base"
#: What a lake's name is followed by, in the names of its boundaries.
SURFACE, WALLS = "_surface", "_walls"


@dataclass(frozen=True)
class RasterSurface:
    """A raster that is interpolated between its pixels' centres.

    Attributes:
        site_crs: The site's system of coordinates, if the raster is in another. The points at
            which it is wanted are then projected, and not its pixels, which would blur it.
    """

    key: str
    raster: Raster
    site_crs: Any = None


#: A height or a depth, as a function of x and y.
Surface = Coefficient | RasterSurface


@dataclass(frozen=True)
class LayerData:
    """A layer, which reaches from the one above it down to `bottom`, in so many `cells`."""

    name: str
    bottom: Surface
    cells: int


@dataclass(frozen=True)
class LakeData:
    """A lake. `size` is that of its cells in plan, and `cells` their number in depth."""

    name: str
    area: Area
    size: float
    level: float
    depth: Surface
    cells: int

    @property
    def key(self) -> str:
        return f"site.lake.{self.name}"


@dataclass(frozen=True)
class ZoneData:
    """A part of the land that is a boundary of its own. `size` is that of its cells in plan."""

    name: str
    area: Area
    size: float

    @property
    def key(self) -> str:
        return f"site.zone.{self.name}"


@dataclass(frozen=True)
class SiteData:
    """All that a site's mesh is made from.

    Attributes:
        size: That of the largest cells in plan.
        layers: From the top.
        lakes, zones: They may reach beyond the outline, and zones may overlap.
        wells: For each, its place in plan; or, for a slanting screen, those of its two ends.
    """

    outline: Area
    size: float
    top: Surface
    layers: tuple[LayerData, ...]
    lakes: tuple[LakeData, ...]
    zones: tuple[ZoneData, ...]
    wells: tuple[tuple[tuple[float, ...], ...], ...] = ()

    @property
    def features(self) -> tuple[LakeData | ZoneData, ...]:
        """The lakes, and then the zones."""
        return (*self.lakes, *self.zones)

    def fewest_cells(self) -> float:
        """A low estimate of the number of cells, from the shapes alone. If layers pinch out widely,
        there may be fewer still."""
        parts = [(self.outline, self.size)]
        parts += [(each.area.intersection(self.outline), each.size) for each in self.features]
        # A thin strip has its triangles along its edges, which simplifying shortens.
        triangles = max(max(2 * part.area / size, part.length / 4) / size for part, size in parts)
        return float(max(triangles, 1) * sum(layer.cells for layer in self.layers))
