"""A file or an array into a raster: what it says of itself, joined with what the case says."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.fields import Raster
from brinkflow.casefile.formats import eclipse, gdal, headed
from brinkflow.casefile.formats.delimited import read_delimited, read_list
from brinkflow.casefile.formats.grid import Grid, RasterKeys, check_count, with_gaps
from brinkflow.casefile.formats.kinds import NUMPY, TIFF, format_of
from brinkflow.casefile.formats.tables import count_cells
from brinkflow.casefile.text import read_text
from brinkflow.core import limits
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, log, position
from brinkflow.core.tensors import AXES

#: The words of titles and headers that a text may have beside its values.
_HEADER_WORDS = 1000


def read_raster(path: Path, keys: RasterKeys) -> Raster:
    """Read a raster, in the format that its content shows."""
    file_format = format_of(path)
    if file_format and file_format != NUMPY and not file_format.driver:
        raise InputError(
            f"'{path}' is {file_format.name}, which is not read. Convert it to GeoTIFF, as "
            "gdal_translate does, or save its values as CSV."
        )
    text = "" if file_format else read_text(path)
    try:
        if len(text) > limits.RASTER_VALUES:  # to split so much would take minutes
            count = count_cells(text, keys.decimal)
            check_count(count if count > limits.RASTER_VALUES + _HEADER_WORDS else 0)
        if file_format == NUMPY:
            grid = Grid(_numpy(path))
        elif file_format:
            grid = gdal.read_file(path, file_format, keys.band)
            if file_format == TIFF and grid.first_row is None:
                grid = replace(grid, first_row=keys.first_row or "top")
        elif file_format := headed.headed_format(text):
            if file_format == headed.ESRI and keys.first_row == "bottom":
                raise InputError("an ESRI grid starts with its top row. Remove `first_row`.")
            grid = headed.read_headed(path.name, text, file_format, keys.decimal, keys.band)
            grid = replace(grid, crs=gdal.system_beside(path))
        elif keywords := eclipse.keywords_of(text):
            grid = Grid(eclipse.read_array(keywords, keys.column, keys.shape))
        elif keys.dim == 3:
            grid = read_list(text, keys)
        else:
            grid = read_delimited(text, keys)
        if keys.band not in (None, 1) and not (file_format and file_format.driver):
            raise InputError("there is only one band. Remove `band`.")
        return _placed(path.name, grid, keys)
    except InputError as error:
        raise InputError(f"in '{path}', {error.message}") from None


def raster_from_array(array: Any, keys: RasterKeys) -> Raster:
    """The raster for the key `array`."""
    try:
        values = _real(np.ma.asarray(array))
    except (TypeError, ValueError):
        raise InputError("`array` is no 2D or 3D array of real numbers. Give one.") from None
    return _placed("array", Grid(values), keys)


def _numpy(path: Path) -> Floats:
    try:
        return _real(np.load(path, mmap_mode="r", allow_pickle=False))
    except (OSError, ValueError, EOFError, SyntaxError):
        raise InputError(
            "there is no 2D or 3D array of real numbers. Write one with numpy.save."
        ) from None


def _real(array: Any) -> Floats:
    """A copy, with NaN where the array is masked."""
    if array.dtype.kind not in "fiub" or array.ndim not in (1, 2, 3) or not array.size:
        raise ValueError
    check_count(array.size)
    return np.array(np.ma.filled(array.astype(float), np.nan))


def _placed(name: str, grid: Grid, keys: RasterKeys) -> Raster:
    """A grid as a raster, with its shape, extent, direction and scale from the file or the keys."""
    _check_axes(grid, keys)
    extent, first_row = grid.extent, grid.first_row or keys.first_row
    if extent is None and grid.first_row is None:
        values = _shaped(grid.values, keys.shape, keys.dim)
    elif keys.shape in (None, (values := grid.values).shape[::-1]):
        extent = _extent(name, grid, keys)
    else:
        own = list(values.shape[::-1])
        raise InputError(f"the file itself says that shape = {own}. Remove `shape`.")
    if (extent := keys.extent if extent is None else extent) is None:
        low, high = (", ".join(axis + end for axis in AXES[: values.ndim]) for end in "01")
        raise InputError(f"it does not say where it lies. Add extent = [[{low}], [{high}]].")
    if first_row is None:
        raise InputError(
            'it does not say which way is up. Add first_row = "top" or first_row = "bottom".'
        )
    if values.ndim == 3 and grid.first_row is None:
        if keys.first_layer is None:
            raise InputError(
                'it does not say which layer is first. Add first_layer = "top" or "bottom".'
            )
        values = values[::-1] if keys.first_layer == "top" else values
    values = np.flip(values, -2) if first_row == "top" else values
    values = _scaled(values, grid, keys.no_data) * keys.scale
    is_moved = grid.movable and keys.extent is not None and not keys.agrees(grid)
    return Raster(name, values, extent, keys.average == "cell", None if is_moved else grid.crs)


def _scaled(stored: Floats, grid: Grid, mark: float | None) -> Floats:
    """Stored values with the file's scale and offset applied, and NaN for no data.

    The `mark` of no data is a stored value, as in GDAL. But one with decimals, among whole numbers,
    can only mean a scaled value.
    """
    values = with_gaps(stored, mark)
    if (grid.scale, grid.offset) == (1, 0):
        return values
    values = values * grid.scale + grid.offset
    is_scaled = mark is not None and mark % 1 and not (stored % 1 > 0).any()
    return with_gaps(values, mark) if is_scaled else values


def _check_axes(grid: Grid, keys: RasterKeys) -> None:
    is_placed = grid.extent is not None or grid.first_row is not None
    if keys.extent is not None and keys.shape and keys.extent.shape[1] != len(keys.shape):
        raise InputError("`extent` and `shape` differ in their axes. Give both two, or both three.")
    if keys.dim == 2 and (grid.values.ndim == 3 or keys.first_layer):
        raise InputError(
            "layers need a 3D mesh, and extent = [[x0, y0, z0], [x1, y1, z1]]. For a map, give a "
            "2D array, and no `first_layer`."
        )
    if keys.dim == 3 and is_placed and grid.values.ndim == 2:
        raise InputError("this is a map, in x and y. Leave z out of `extent` and `shape`.")


def _extent(name: str, grid: Grid, keys: RasterKeys) -> Floats | None:
    """A grid's own extent, or that of the keys where they may move it."""
    if grid.extent is None or keys.extent is None:
        return grid.extent
    own = f"from {position(grid.extent[0])} to {position(grid.extent[1])}"
    if grid.movable:
        if not keys.agrees(grid):
            log.warning("%s says that it reaches %s; `extent` puts it elsewhere.", name, own)
        return keys.extent
    if not keys.agrees(grid):
        raise InputError(
            f"the coordinates reach {own}, and `extent` says otherwise. Remove `extent`, or "
            "correct the file. If it is a plain grid, give its `shape`."
        )
    return grid.extent


def _shaped(values: Floats, shape: tuple[int, ...] | None, dim: int) -> Floats:
    """A grid of shape ([nz,] ny, nx), from a grid or a flat list."""
    if shape is None:
        if values.ndim != dim:
            found = "a flat list" if values.ndim == 1 else "in rows, without layers"
            counts = ", ".join(f"n{axis}" for axis in AXES[:dim])
            raise InputError(f"the values are {found}. Add shape = [{counts}].")
        return values
    if values.size != math.prod(shape):
        raise InputError(
            f"there are {values.size} values, and shape = {list(shape)} needs {math.prod(shape)}. "
            "Correct `shape`, name a `column`, or, if the commas are decimal marks, set "
            'decimal = ",".'
        )
    if values.ndim == 3 and values.shape != shape[::-1]:
        raise InputError(
            f"an array is read as (z, y, x), so this one has shape = {list(values.shape[::-1])}. "
            "Remove `shape`, or transpose the array."
        )
    nx, ny, *_ = shape
    if values.shape == shape and nx != ny and min(shape) > 1 and dim == 2:
        raise InputError(
            f"there are {nx} rows of {ny} values, and shape = [{nx}, {ny}] means {ny} rows of "
            f"{nx}. Swap the two numbers, or write a flat list with one value on each line."
        )
    return values.reshape(shape[::-1])
