"""The GeoTIFFs of an export: the water table, and each region's head and solutes."""

from collections.abc import Mapping
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio.windows import Window

from brinkflow.casefile.epoch import Epoch
from brinkflow.core.arrays import Floats
from brinkflow.results.file_names import file_words
from brinkflow.results.gis.columns import Columns, columns_of
from brinkflow.results.gis.files import GIS
from brinkflow.results.gis.grid import Grid
from brinkflow.results.stored_cells import StoredCells

WATER_TABLE = "water_table"


class Raster(NamedTuple):
    """One GeoTIFF, with a band for each frame.

    Attributes:
        file: Its path within the output folder.
        quantity: The name of a field, or WATER_TABLE.
        region: The number of its region; None for the water table, which is of all regions.
    """

    file: str
    quantity: str
    region: int | None

    @property
    def field(self) -> str:
        """The field that it is made from."""
        return "head" if self.region is None else self.quantity

    def region_name(self, stored: StoredCells) -> str | None:
        return None if self.region is None else stored.regions[self.region - 1]["name"]


def rasters_of(stored: StoredCells) -> list[Raster]:
    """The rasters that the stored fields allow."""
    rasters = []
    if stored.unconfined.any() and stored.potential == "head":
        rasters.append(Raster(f"{GIS}/{WATER_TABLE}.tif", WATER_TABLE, None))
    field_words = file_words(filter(None, [stored.potential, *stored.solutes]))
    region_words = file_words(region["name"] for region in stored.regions)
    for number, region_word in enumerate(region_words.values(), 1):
        for field, field_word in field_words.items():
            rasters.append(Raster(f"{GIS}/{field_word}-{region_word}.tif", field, number))
    return rasters


def write_rasters(
    stored: StoredCells, grid: Grid, region: int | None, paths: Mapping[Raster, Path]
) -> bool:
    """Write some rasters of one region to these paths. Returns whether any pixel lies in it."""
    is_met = False
    with ExitStack() as stack:
        files = {
            raster: stack.enter_context(_new_file(path, raster, stored, grid))
            for raster, path in paths.items()
        }
        for columns in columns_of(stored, grid, region):
            is_met |= bool(columns.is_covered().any())
            window = Window(0, columns.rows.start, grid.columns, len(columns.rows))
            blank = np.full((len(columns.rows), grid.columns), np.nan)
            latest: dict[Raster, tuple[str | None, Floats]] = dict.fromkeys(files, (None, blank))
            for frame in range(len(stored.times)):
                for raster, file in files.items():
                    dataset = stored.dataset(raster.field, frame)
                    if dataset != latest[raster][0]:  # frames may share a flow
                        values = _values(raster, columns, frame) if dataset else blank
                        latest[raster] = dataset, values
                    file.write(latest[raster][1], frame + 1, window=window)
    for path in paths.values():
        _check_whole(path)
    return is_met


def read_band(path: Path, frame: int) -> Floats:
    with rasterio.open(path) as file:
        return np.asarray(file.read(frame + 1))


def time_tags(labels: Mapping[str, Any], time: float) -> dict[str, str]:
    """A frame's "time", and its "date" if the results have dates."""
    tags = {"time": repr(time)}
    if "start" in labels:
        epoch = Epoch(datetime.fromisoformat(labels["start"]), labels["units"]["time"])
        tags["date"] = epoch.date(time)
    return tags


def _values(raster: Raster, columns: Columns, frame: int) -> Floats:
    if raster.region is None:
        return columns.water_table(frame)
    return columns.mean(raster.quantity, frame)


def _new_file(path: Path, raster: Raster, stored: StoredCells, grid: Grid) -> Any:
    """An open GeoTIFF, with its place and its labels."""
    file = rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=grid.columns,
        height=grid.rows,
        count=len(stored.times),
        dtype="float64",
        nodata=np.nan,
        crs=stored.labels.get("crs"),
        transform=rasterio.Affine(grid.pixel, 0, grid.west, 0, -grid.pixel, grid.north),
        interleave="band",
        photometric="minisblack",
        blockysize=1,  # so that no compressed strip is written twice
        compress="deflate",
        zlevel=1,
        predictor=3,
        bigtiff="if_safer",
    )
    region = raster.region_name(stored)
    file.update_tags(quantity=raster.quantity, **({"region": region} if region else {}))
    units = stored.labels.get("units", {})
    kind = "concentration" if raster.field in stored.solutes else raster.field
    unit = units.get("length" if kind == "head" else kind)
    for band, time in enumerate(stored.times, 1):
        tags = time_tags(stored.labels, time)
        file.update_tags(band, **tags)
        when = tags.get("date", f"t = {time:.10g} {units.get('time', '')}")
        file.set_band_description(band, when.strip())
        if unit:
            file.set_band_unit(band, unit)
    return file


def _check_whole(path: Path) -> None:
    """Read a file back. GDAL writes much as it closes one, and a full disk then raises nothing."""
    with rasterio.open(path) as file:
        for band in file.indexes:
            file.read(band)
