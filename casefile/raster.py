"""Raster files: grids and lists in text or CSV, NumPy arrays, ESRI grids, Eclipse keywords."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from brinkflow.casefile import limits
from brinkflow.casefile.errors import InputError, log, suggest
from brinkflow.casefile.expression import Floats
from brinkflow.casefile.fields import Raster
from brinkflow.casefile.tables import Row, Table, read_table, to_numbers
from brinkflow.casefile.text import read_text

_ESRI_KEY = re.compile(
    r"\s*(ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|dx|dy|nodata_value)\s+(\S+)\s*",
    re.IGNORECASE,
)
_ECLIPSE_EDITS = ("ADD", "BOX", "COPY", "EQUALS", "MULTIPLY")


@dataclass(frozen=True)
class RasterKeys:
    """What the case says about a raster file; None where it says nothing."""

    extent: Floats | None = None
    first_row: str | None = None
    scale: float = 1.0
    shape: tuple[int, int] | None = None
    column: str | None = None
    decimal: str | None = None
    no_data: float | None = None


def read_raster(path: Path, keys: RasterKeys) -> Raster:
    """Read a raster, in the format that its content shows."""
    extent, first_row = keys.extent, keys.first_row
    text = None if path.suffix.lower() == ".npy" else read_text(path)
    try:
        if text is None:
            values = _numpy(path)
        elif re.search(r"(?im)^\s*ncols\s", text[:2000]):
            if first_row == "bottom":
                raise InputError("an ESRI grid starts with its top row. Remove `first_row`.")
            values, own_extent = _esri(text, keys.decimal)
            extent, first_row = own_extent if extent is None else extent, "top"
        elif blocks := _eclipse_blocks(text):
            values = _eclipse(blocks, keys.column)
        else:
            values = _delimited(read_table(text, keys.decimal, keys.column is not None), keys)
        values = _shaped(values, keys.shape)
        if extent is None:
            raise InputError("it does not say where it lies. Add extent = [[x0, y0], [x1, y1]].")
        if first_row is None:
            raise InputError(
                'it does not say which way is up. Add first_row = "top" or first_row = "bottom".'
            )
    except InputError as error:
        raise InputError(f"in '{path}', {error.message}") from None
    if keys.no_data is not None:
        values = np.where(values == keys.no_data, np.nan, values)
    return Raster(path.name, (values[::-1] if first_row == "top" else values) * keys.scale, extent)


def _shaped(values: Floats, shape: tuple[int, int] | None) -> Floats:
    """A grid of shape (ny, nx), from a grid or a flat list."""
    if shape is None:
        if values.ndim != 2:
            raise InputError("the values are a flat list. Add shape = [nx, ny].")
        return values
    nx, ny = shape
    if values.size != nx * ny:
        raise InputError(
            f"there are {values.size} values, and shape = [{nx}, {ny}] needs {nx * ny}. Correct "
            '`shape`, name a `column`, or, if the commas are decimal marks, set decimal = ",".'
        )
    if values.shape == (nx, ny) and nx != ny and min(shape) > 1:
        raise InputError(
            f"there are {nx} rows of {ny} values, and shape = [{nx}, {ny}] means {ny} rows of "
            f"{nx}. Swap the two numbers, or write a flat list with one value on each line."
        )
    return values.reshape(ny, nx)


def _check_count(count: int) -> None:
    if count > limits.RASTER_VALUES:
        raise InputError(
            f"there are {count} values, and the limit is {limits.RASTER_VALUES}. Coarsen it."
        )


def _numpy(path: Path) -> Floats:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
        usable = values.dtype.kind in "fiub" and values.ndim in (1, 2) and values.size > 0
    except (OSError, ValueError, EOFError, AttributeError):
        usable = False
    if not usable:
        raise InputError("there is no 2D array of real numbers. Write one with numpy.save.")
    _check_count(values.size)
    return np.array(values, dtype=float)


def _delimited(table: Table, keys: RasterKeys) -> Floats:
    if keys.column is not None:
        return table.column(keys.column)
    if keys.shape is not None and len({len(row.cells) for row in table.rows}) > 1:
        return table.numbers()
    width = table.width()
    if keys.shape is None:
        headings = [cell for row in table.headings[-1:] for cell in row.cells if cell]
        if len(headings) == width and (width == 1 or table.delimiter != " "):
            raise InputError(
                f"the columns have headings ({', '.join(headings[:6])}). For a list, add `column` "
                "and shape = [nx, ny]; for a grid, add `shape` alone."
            )
        if table.had_margin:
            log.warning(
                "A raster has empty columns at its side; reading it as %d values wide. If they "
                "are pixels without data, write NA in them.",
                width,
            )
        first = table.rows[0].cells
        counted = [str(i) for i in range(width)]
        if (width > 2 and first == counted) or first in (["", *counted[:-1]], ["", *counted[1:]]):
            raise InputError(
                f"line {table.rows[0].line} seems to number the columns. Remove such labels; if "
                "they are data, add shape = [nx, ny]."
            )
    return table.numbers().reshape(-1, width)


def _esri(text: str, decimal: str | None) -> tuple[Floats, Floats]:
    """The values, top row first, and the extent."""
    names, heading, body = [], [], []
    for number, line in enumerate(text.split("\n"), 1):
        if found := _ESRI_KEY.fullmatch(line):
            names.append(found[1].lower())
            heading.append(Row(number, [found[2]]))
        elif names:
            body.append(Row(number, line.split()))
    numbers = to_numbers(heading + body, " ", decimal)
    header, values = dict(zip(names, numbers, strict=False)), numbers[len(names) :]
    try:
        counts = np.array([header["ncols"], header["nrows"]])
        size = np.array([header.get(f"d{axis}") or header["cellsize"] for axis in "xy"])
        low = np.array(
            [
                header[f"{a}llcenter"] - d / 2
                if f"{a}llcenter" in header
                else header[f"{a}llcorner"]
                for a, d in zip("xy", size, strict=True)
            ]
        )
    except KeyError as missing:
        raise InputError(f"the ESRI header lacks {missing}. Add that line.") from None
    whole = ((counts >= 1) & (counts % 1 == 0) & (size > 0) & np.isfinite(low)).all()
    if not whole or values.size != counts.prod():
        raise InputError(
            f"the header announces {counts[0]:g} x {counts[1]:g} values of size {size[0]:g}, and "
            f"{values.size} follow. Export the grid again."
        )
    values[values == header.get("nodata_value", -9999.0)] = np.nan
    return values.reshape(int(counts[1]), -1), np.array([low, low + counts * size])


def _eclipse_blocks(text: str) -> list[tuple[str, list[Row]]]:
    """Each keyword with the rows up to its '/'. Empty, if the text is in another format."""
    text = re.sub(r"--.*", "", text)
    if not re.search(r"(?m)(^|[\s\d*.])/(\s|$)", text) or re.search(r"\d[;,]\s*[-.\d]", text):
        return []
    blocks: list[tuple[str, list[Row]]] = []
    inside = False
    for number, line in enumerate(text.split("\n"), 1):
        data, slash, _ = line.partition("/")
        words = data.split()
        starts = words and re.fullmatch(r"[A-Za-z]\w*", words[0]) and words[0].lower() != "nan"
        if starts and not (inside and blocks[-1][0] in _ECLIPSE_EDITS):
            blocks.append((words.pop(0).upper(), []))
            inside = True
        if inside and words:
            blocks[-1][1].append(Row(number, words))
        if slash and not (words and blocks and blocks[-1][0] in _ECLIPSE_EDITS):
            inside = False
    return [block for block in blocks if block[1]]


def _eclipse(blocks: list[tuple[str, list[Row]]], keyword: str | None) -> Floats:
    names = [name for name, _ in blocks]
    if keyword is None and len(names) > 1:
        raise InputError(f"there are the keywords {', '.join(names)}. Name one as `column`.")
    keyword = (keyword or names[0]).upper()
    for name, rows in blocks:
        # COPY changes its second array, the other edits their first.
        changed = [row.cells[1:2] if name == "COPY" else row.cells[:1] for row in rows]
        if name in _ECLIPSE_EDITS and any(c[0].strip("'").upper() == keyword for c in changed if c):
            raise InputError(f"{name} changes {keyword}, and is not applied. Export final values.")
    if keyword not in names:
        raise InputError(f"there is no keyword {keyword}. {suggest(keyword, names)}")
    if names.count(keyword) > 1:
        raise InputError(f"{keyword} stands more than once. Keep one whole array.")
    counts, rows = [], []
    for row in blocks[names.index(keyword)][1]:
        repeats = [re.fullmatch(r"([0-9]{1,18})\*(.*)", cell) for cell in row.cells]
        counts += [int(found[1]) if found else 1 for found in repeats]
        cells = [found[2] if found else c for found, c in zip(repeats, row.cells, strict=True)]
        rows.append(Row(row.line, cells))
    _check_count(sum(counts))
    return np.repeat(to_numbers(rows, " ", "."), counts)
