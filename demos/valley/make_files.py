"""Makes up the valley's maps, and writes them into the working directory.

They are what a GIS would export: GeoTIFFs in metres of UTM zone 32, and GeoJSON in degrees.
"""

import json
from pathlib import Path

import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio.warp import transform

CRS = "EPSG:32632"
#: The south-west corner of the site. Below, x and y count from there.
WEST, SOUTH = 500_000, 5_300_000

type Floats = NDArray[np.floating]


def axis(x: Floats) -> Floats:
    """The y of the valley's axis, along which the river runs."""
    return 450 + 60 * np.sin((x - 350) / 170)


def floor(x: Floats) -> Floats:
    """The height of the valley's floor."""
    return 412 - 0.005 * np.maximum(x - 500, 0)


def lake_radius(angle: Floats) -> Floats:
    return 140 + 30 * np.cos(2 * angle) + 12 * np.sin(3 * angle)


def write_raster(name: str, values: Floats, pixel: int) -> None:
    rows, columns = values.shape
    place = rasterio.Affine(pixel, 0, WEST, 0, -pixel, SOUTH + rows * pixel)
    options = {"crs": CRS, "transform": place, "nodata": np.nan, "compress": "deflate"}
    with rasterio.open(name, "w", "GTiff", columns, rows, 1, dtype="float32", **options) as file:
        file.write(values.round(2), 1)


def pixels(size: int) -> tuple[Floats, ...]:
    """The x and y of the pixels' centres, with the northern row first."""
    return np.meshgrid(np.arange(size / 2, 1400, size), np.arange(900 - size / 2, 0, -size))


def in_degrees(x: Floats, y: Floats) -> list[list[float]]:
    return np.transpose(transform(CRS, "EPSG:4326", WEST + x, SOUTH + y)).round(7).tolist()


x, y = pixels(25)
slope = ((y - axis(x)) / 450) ** 2
write_raster("land.tif", floor(x) + 0.5 + 14 * slope + slope * np.sin(x / 90), 25)
write_raster("river-level.tif", floor(x) - 0.6, 25)
gravel_bottom = floor(x) - 10 + 3 * slope
write_raster("gravel-bottom.tif", gravel_bottom, 25)
# The clay thins out up the valley. Beyond its edge its bottom lies above its top, as it often does
# where each surface has been interpolated from boreholes by itself.
write_raster("clay-bottom.tif", gravel_bottom - np.minimum((x - 620 + 0.2 * y) / 100, 3), 25)
write_raster("bedrock.tif", floor(x) - 32 + 12 * slope, 25)

x, y = pixels(10)
outward = np.hypot(x - 350, y - 450) / lake_radius(np.arctan2(y - 450, x - 350))
write_raster("lake-depth.tif", np.where(outward < 1, 6 * (1 - outward**2), np.nan), 10)

angle = np.linspace(0, 2 * np.pi, 90, endpoint=False)
shore = in_degrees(
    350 + lake_radius(angle) * np.cos(angle), 450 + lake_radius(angle) * np.sin(angle)
)
along = np.arange(450.0, 1460, 20)
shapes = {
    "lake": {"type": "Polygon", "coordinates": [[*shore, shore[0]]]},
    "river": {"type": "LineString", "coordinates": in_degrees(along, axis(along))},
}
features = [
    {"type": "Feature", "properties": {"name": n}, "geometry": g} for n, g in shapes.items()
]
Path("waters.geojson").write_text(
    json.dumps({"type": "FeatureCollection", "features": features}) + "\n"
)
