"""The layers of an export's GeoPackage: contours, pathlines, zones and wells."""

import shutil
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from brinkflow.results.file_names import file_words
from brinkflow.results.gis import contours
from brinkflow.results.gis.grid import Grid
from brinkflow.results.gis.rasters import Raster, read_band
from brinkflow.results.pathline_files import StoredPathlines
from brinkflow.results.stored_cells import StoredCells

#: The keys of a well in the summary that are no concentrations.
_OF_FLOW = ("rate", "head", "pressure")


class Layer(NamedTuple):
    """One layer of a GeoPackage.

    Attributes:
        kind: GDAL's name for the type of its geometries.
        columns: The Python type of each attribute, by its name.
        rows: For each feature, its geometry and then its attributes.
    """

    kind: str
    columns: dict[str, type]
    rows: list[tuple[Any, ...]]


def contour_layer(stored: StoredCells, grid: Grid, paths: Mapping[Raster, Path]) -> Layer:
    """The contours of written rasters, in the last frame that has their field. A field has the same
    levels in all regions, and the water table has those of the head."""
    rows = []
    for field in dict.fromkeys(raster.field for raster in paths):
        frame = stored.frames_with(field)[-1]
        own = {raster: path for raster, path in paths.items() if raster.field == field}
        spreads = [contours.spread(read_band(path, frame)) for path in own.values()]
        choose = contours.plume_levels if field in stored.solutes else contours.even_levels
        levels = choose(spreads)
        for raster, path in own.items():
            labels = raster.quantity, raster.region_name(stored), stored.times[frame]
            lines = contours.contour_lines(grid, read_band(path, frame), levels)
            rows += [(shapely.LineString(points), *labels, level) for level, points in lines]
    columns = {"quantity": str, "region": str, "time": float, "level": float}
    return Layer("LineString", columns, rows)


def pathline_layer(groups: Sequence[StoredPathlines], dim: int) -> Layer:
    """The pathlines, with the columns of `endpoints.csv`. In 3D their points keep their heights."""
    rows = [
        (shapely.LineString(line), group.name, index, weight, ages[-1], end, direction)
        for group in groups
        for direction in ["backward" if group.is_backward else "forward"]
        for index, (line, weight, ages, end) in enumerate(
            zip(group.lines, group.weights, group.ages, group.ends, strict=True)
        )
    ]
    columns = {"pathlines": str, "index": int, "weight": float, "time": float}
    columns |= {"end": str, "direction": str}
    return Layer("LineString Z" if dim == 3 else "LineString", columns, rows)


def zone_layer(groups: Sequence[StoredPathlines]) -> Layer:
    """The zones. The oldest come first, so that a GIS draws the others on top of them."""
    rows = [
        (shapely.MultiPolygon(list(shapely.get_parts(zone))), group.name, age, zone.area)
        for group in groups
        for age, zone in sorted(group.zones.items(), reverse=True)
    ]
    return Layer("MultiPolygon", {"pathlines": str, "age": float, "area": float}, rows)


def well_layer(stored: StoredCells, tables: Mapping[str, Mapping[str, float]]) -> Layer:
    """The wells, at their middles in plan, with their `tables` from the summary."""
    keys = list(dict.fromkeys(["rate", *(key for table in tables.values() for key in table)]))
    heights = ["top", "bottom"] if stored.dim == 3 else []
    # SQLite ignores the case of a column's name.
    reserved = "fid", "geom", "name", *heights, *_OF_FLOW
    words = file_words((key for key in keys if key not in _OF_FLOW), reserved)
    rows = []
    for name, points in stored.marks.get("wells", {}).items():
        ends = np.array(points, float)
        z = (ends[:, 2].max(), ends[:, 2].min()) if heights else ()
        values = (tables.get(name, {}).get(key, np.nan) for key in keys)
        rows.append((shapely.Point(ends[:, :2].mean(axis=0)), name, *z, *values))
    numbers = [*heights, *(words.get(key, key) for key in keys)]
    return Layer("Point", {"name": str, **dict.fromkeys(numbers, float)}, rows)


def write_geopackage(
    path: Path, layers: Mapping[str, Layer], crs: str | None, earlier: Path | None
) -> None:
    """Write these layers to a new file. It also gets all other layers of an `earlier` one."""
    # SQLite needs locks that a network's disk may lack, and pyogrio takes some paths for archives.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        local = Path(folder, "results.gpkg")
        if earlier:
            shutil.copyfile(earlier, local)
        for name, layer in layers.items():
            _write_layer(local, name, layer, crs)
        shutil.copyfile(local, path)


def _write_layer(path: Path, name: str, layer: Layer, crs: str | None) -> None:
    """Add a layer to a GeoPackage, or replace the one of this name."""
    import pyogrio.raw  # after rasterio, without which it complains of PROJ's files under conda

    geometries = np.array([row[0] for row in layer.rows], object)
    columns: list[Any] = [
        np.array([row[number] for row in layer.rows], object if kind is str else kind)
        for number, kind in enumerate(layer.columns.values(), 1)
    ]
    try:
        pyogrio.raw.write(
            path,
            shapely.to_wkb(geometries),
            columns,
            list(layer.columns),
            layer=name,
            driver="GPKG",
            geometry_type=layer.kind,
            crs=crs,
            dataset_options={"VERSION": "1.2"},  # of a later one, an older GIS warns
        )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise OSError(f"{path}: {error}") from None
