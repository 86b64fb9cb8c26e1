"""Rasters that GDAL reads, through rasterio, which is loaded only when one is met."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.errors import BrinkflowError, InputError
from brinkflow.casefile.formats.grid import Grid, check_count, with_gaps
from brinkflow.casefile.formats.kinds import TIFF, Kind, kind_of

#: Surfer's blank, and the largest number of single precision, which is never a measurement.
_BLANK = (1.7014e38, 3.4029e38)


def read_file(path: Path, kind: Kind, band: int) -> Grid:
    for suffix in (".msk", ".MSK", ".ovr", ".OVR"):  # GDAL would open these with any driver
        if (other := Path(f"{path}{suffix}")).exists() and kind_of(other) != TIFF:
            raise InputError(f"'{other.name}' beside it is not a TIFF. Remove that file.")
    with _gdal(kind.name) as rasterio, rasterio.open(path.absolute(), driver=kind.driver) as data:
        return _grid(data, band)


def read_text(text: str, kind: Kind, band: int) -> Grid:
    with (
        _gdal(kind.name) as rasterio,
        rasterio.MemoryFile(text.encode()) as file,
        file.open(driver=kind.driver) as data,
    ):
        return _grid(data, band)


@contextmanager
def _gdal(what: str) -> Iterator[Any]:
    try:
        import rasterio
    except ImportError as error:
        raise BrinkflowError(
            f"reading {what} needs rasterio, which cannot be loaded: {error}. Run pip install "
            "rasterio."
        ) from None
    doubles = dict.fromkeys(("AAIGRID_DATATYPE", "GRASSASCIIGRID_DATATYPE"), "Float64")
    try:
        with rasterio.Env(**doubles, PROJ_NETWORK="OFF"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield rasterio
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError, ValueError) as error:
        reason = str(error.__cause__ or error).rstrip(".")
        raise InputError(f"GDAL cannot read it as {what}: {reason}. Export it again.") from None


def _grid(data: Any, band: int) -> Grid:
    if band > data.count:
        raise InputError(f"there is no band {band}. Give a `band` from 1 to {data.count}.")
    if "complex" in data.dtypes[band - 1]:
        raise InputError("the values are complex. Export their real part.")
    check_count(data.width * data.height)
    _check_length(data)
    masked = data.read(band, masked=True)
    values = with_gaps(masked.astype(float).filled(np.nan), data.nodatavals[band - 1])
    values[(abs(values) > _BLANK[0]) & (abs(values) < _BLANK[1])] = np.nan
    values = values * data.scales[band - 1] + data.offsets[band - 1]

    place = data.transform
    if place.b or place.d or data.gcps[0] or data.rpcs:
        raise InputError("its rows do not run along x. Resample it north up, as gdalwarp does.")
    if place.is_identity and data.crs is None:  # as GDAL gives for a file that says nothing
        return Grid(values)
    corners = [
        (place.c, place.f),
        (place.c + place.a * data.width, place.f + place.e * data.height),
    ]
    values = values[:, ::-1] if place.a < 0 else values
    return Grid(values, np.sort(corners, axis=0), "top" if place.e < 0 else "bottom")


def _check_length(data: Any) -> None:
    """GDAL may fill up a file of bare numbers with zeros."""
    if data.driver in ("ENVI", "EHdr"):
        needed = data.width * data.height * data.count * np.dtype(data.dtypes[0]).itemsize
        if Path(data.name).stat().st_size < needed:
            raise InputError("there are fewer values than the header announces. Export it again.")
