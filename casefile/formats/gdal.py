"""Rasters that GDAL reads, through rasterio, which is loaded only when one is met."""

import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.formats.grid import Grid, check_count, with_gaps
from brinkflow.casefile.formats.kinds import TIFF, FileFormat, format_of
from brinkflow.casefile.text import read_bytes
from brinkflow.core.errors import BrinkflowError, InputError, log

#: Surfer's blank, and the largest number of single precision, which is never a measurement.
_BLANK = (1.7014e38, 3.4029e38)


class _Relay(logging.Handler):
    """Keeps GDAL's warnings, which rasterio logs."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.messages[re.sub(r"^CPLE_\w+( in |:)", "", record.getMessage()).strip()] = None


def read_file(path: Path, file_format: FileFormat, band: int | None) -> Grid:
    """One band of a raster file that a GDAL driver reads."""
    for suffix in (".msk", ".MSK", ".ovr", ".OVR"):  # GDAL would open these with any driver
        if (other := Path(f"{path}{suffix}")).exists() and format_of(other) != TIFF:
            raise InputError(f"'{other.name}' beside it is not a TIFF. Remove that file.")
    with (
        _reading(path.name, file_format) as rasterio,
        rasterio.open(path.absolute(), driver=file_format.driver) as data,
    ):
        grid = _grid(data, band)
    return _as_saga_says(grid, path) if file_format.driver == "SAGA" else grid


def read_text(name: str, text: str, file_format: FileFormat, band: int | None) -> Grid:
    """A grid in text, from the file of this name."""
    with (
        _reading(name, file_format) as rasterio,
        rasterio.MemoryFile(text.encode()) as file,
        file.open(driver=file_format.driver) as data,
    ):
        return _grid(data, band)


def system_beside(path: Path) -> Any:
    """The system of coordinates in the .prj file beside a grid in text; None without one."""
    found = [each for each in map(path.with_suffix, (".prj", ".PRJ")) if each.is_file()]
    if not found:
        return None
    # Only the driver knows all of ESRI's spellings, and it looks for them beside a grid.
    grid = b"ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 2\n0\n"
    with (
        _reading(found[0].name, FileFormat("a system of coordinates", b"")) as rasterio,
        rasterio.MemoryFile(read_bytes(found[0]), dirname="beside", filename="grid.prj"),
        rasterio.MemoryFile(grid, dirname="beside", filename="grid.asc") as file,
        file.open(driver="AAIGrid") as data,
    ):
        return _system(data)


@contextmanager
def loaded(what: str) -> Iterator[Any]:
    """rasterio, kept off the network. `what` says what it is needed for."""
    try:
        with _offline():
            import rasterio
    except ImportError as error:
        raise BrinkflowError(
            f"reading {what} needs rasterio, which cannot be loaded: {error}. Run pip install "
            "rasterio."
        ) from None
    doubles = dict.fromkeys(("AAIGRID_DATATYPE", "GRASSASCIIGRID_DATATYPE"), "Float64")
    with _offline(), rasterio.Env(**doubles), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # rasterio's own, about files without a place
        yield rasterio


@contextmanager
def _offline() -> Iterator[None]:
    """Keep PROJ from downloading grids, which conda turns on. It heeds only the environment."""
    before = os.environ.get("PROJ_NETWORK")
    os.environ["PROJ_NETWORK"] = "OFF"
    try:
        yield
    finally:
        if before is None:
            del os.environ["PROJ_NETWORK"]
        else:
            os.environ["PROJ_NETWORK"] = before


@contextmanager
def _reading(name: str, file_format: FileFormat) -> Iterator[Any]:
    """rasterio, with GDAL's errors as refusals, and its warnings passed on."""
    relay, source = _Relay(), logging.getLogger("rasterio")
    with loaded(file_format.name) as rasterio:
        source.addHandler(relay)
        try:
            yield rasterio
        except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError, ValueError) as error:
            reason = str(error.__cause__ or error).rstrip(".")
            raise InputError(
                f"GDAL cannot read it as {file_format.name}: {reason}. Export it again."
            ) from None
        finally:
            source.removeHandler(relay)
    for message in relay.messages:
        if "ZFACTOR" not in message.upper().replace("_", ""):  # `_as_saga_says` applies it
            log.warning("%s: GDAL warns: %s", name, message)


def _grid(data: Any, band: int | None) -> Grid:
    place = data.transform
    is_placed = not place.is_identity or data.crs is not None  # GDAL's for a file that is silent
    _check_is_one_map(data, band, is_placed)
    index = (band or 1) - 1
    if index >= data.count:
        raise InputError(f"there is no band {band}. Give a `band` from 1 to {data.count}.")
    if "complex" in data.dtypes[index]:
        raise InputError("the values are complex. Export their real part.")
    check_count(data.width * data.height)
    _check_length(data)
    masked = data.read(index + 1, masked=True)
    values = with_gaps(masked.astype(float).filled(np.nan), data.nodatavals[index])
    values[(abs(values) > _BLANK[0]) & (abs(values) < _BLANK[1])] = np.nan
    grid = Grid(values, scale=data.scales[index], offset=data.offsets[index])

    if place.b or place.d or data.gcps[0] or data.rpcs:
        raise InputError("its rows do not run along x. Resample it north up, as gdalwarp does.")
    if not is_placed:
        return grid
    corners = [
        (place.c, place.f),
        (place.c + place.a * data.width, place.f + place.e * data.height),
    ]
    return replace(
        grid,
        values=values[:, ::-1] if place.a < 0 else values,
        extent=np.sort(corners, axis=0),
        first_row="top" if place.e < 0 else "bottom",
        crs=_system(data),
    )


def _system(data: Any) -> Any:
    """A dataset's system of coordinates; None if it has none, or only a local one."""
    crs = data.crs
    return crs if crs and (crs.is_projected or crs.is_geographic) else None


def _check_is_one_map(data: Any, band: int | None, is_placed: bool) -> None:
    """Refuse a stack of slices, and a picture in colours."""
    slices = "Save the slices as one .npy array, indexed by (z, y, x)"
    described = data.tags().get("TIFFTAG_IMAGEDESCRIPTION", "")
    images = re.match(r"(?s)ImageJ=.*?images=(\d+)", described)  # a large stack has one page
    if (pages := max(len(data.subdatasets), int(images[1]) if images else 0)) > 1:
        raise InputError(f"there is a stack of {pages} pages. {slices}; or save one page alone.")
    meanings = [meaning.name for meaning in data.colorinterp if meaning.name != "alpha"]
    if band is None and not set(meanings) <= {"gray", "undefined"}:
        raise InputError(
            "the pixels are colours, and no values. Export the values; if a channel or the "
            "colours' numbers are the values, give its `band`."
        )
    if band is None and len(meanings) > 1 and not is_placed:
        raise InputError(f"there is a stack of {len(meanings)} bands. {slices}; or give a `band`.")


def _as_saga_says(grid: Grid, path: Path) -> Grid:
    """A SAGA grid with its header's scale, offset and range of no data, which GDAL ignores."""
    lines = read_bytes(path.with_suffix(".sgrd")).decode("latin-1").upper().splitlines()
    header = {key.strip(): value for key, _, value in (line.partition("=") for line in lines)}
    try:
        scale, offset = float(header.get("Z_FACTOR", 1)), float(header.get("Z_OFFSET", 0))
        marks = [float(mark) for mark in header.get("NODATA_VALUE", "nan").split(";")]
    except ValueError as error:
        raise InputError(f"its header has a fault: {error}. Export it again.") from None
    is_gap = (grid.values >= min(marks)) & (grid.values <= max(marks))
    return replace(grid, values=np.where(is_gap, np.nan, grid.values), scale=scale, offset=offset)


def _check_length(data: Any) -> None:
    """Refuse a file of bare numbers that is too short, which GDAL may fill up with zeros."""
    if data.driver in ("ENVI", "EHdr"):
        needed = data.width * data.height * data.count * np.dtype(data.dtypes[0]).itemsize
        if Path(data.name).stat().st_size < needed:
            raise InputError("there are fewer values than the header announces. Export it again.")
