"""Rasters in plain text or CSV: a grid, a flat list, or a list with coordinates."""

import re
from dataclasses import replace

import numpy as np

from brinkflow.casefile.formats.grid import Grid, RasterKeys
from brinkflow.casefile.formats.points import from_points, is_evenly_spaced
from brinkflow.casefile.formats.tables import Row, Table, is_number, read_table, to_numbers
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError

_AXIS = (
    r"(?:(?:point|cell|centroid|coord|pos|utm)[ _-]?)?(?:{})"
    r"(?:[ _.-]?(?:coord\w*|cent(?:er|re|roid)|pos\w*|utm|c|in \w+|[ckm]?m|ft))?\s*(?:[(\[/].*)?"
)
_AXES = [
    _AXIS.format(names)
    for names in (
        "x|east(?:ing)?|lon(?:g|gitude)?",
        "y|north(?:ing)?|lat(?:itude)?",
        "z|elev(?:ation)?",
    )
]
#: MODFLOW's line above an array, with a factor other than 1.
_FACTOR = re.compile(r"(?im)^\s*INTERNAL\s+(?:FACTOR\s+)?(?!1(?:\.0*)?(?:e\+?0+)?(?!\S))[-+.\d]")


def read_delimited(text: str, keys: RasterKeys) -> Grid:
    """A raster in x and y, from delimited text in any of the layouts that are read."""
    table = _table(text, keys)
    if found := _with_headed_coordinates(table, keys):
        return found
    if keys.column is not None:
        return Grid(table.column(keys.column))
    if keys.shape is not None and len({len(row.cells) for row in table.rows}) > 1:
        return Grid(table.numbers())
    if found := _with_labelled_sides(table, keys):
        return found
    values = table.numbers().reshape(-1, table.width())
    whole = _with_empty_ones(values, table, keys.shape)
    if keys.shape == whole.shape[::-1]:
        return Grid(whole)
    if found := _with_bare_coordinates(values, keys):
        return found
    if keys.shape is None:
        _check_is_grid(table)
        if whole.size > values.size and not _is_only_layout(table, values, whole, keys):
            raise InputError(
                "there are rows or columns of empty cells. If they are pixels without data, add "
                f"shape = {list(whole.shape[::-1])}; if not, shape = {list(values.shape[::-1])}."
            )
    return Grid(values)


def read_list(text: str, keys: RasterKeys) -> Grid:
    """A raster with layers, from a list with coordinates or from values in their order."""
    table = _table(text, keys)
    if found := _with_headed_coordinates(table, keys):
        return found
    return Grid(table.numbers() if keys.column is None else table.column(keys.column))


def _table(text: str, keys: RasterKeys) -> Table:
    if _FACTOR.search(text[:2000]):
        raise InputError("MODFLOW's line INTERNAL has a factor. Remove the line, and give `scale`.")
    return read_table(text, keys.decimal, keys.column is not None)


def _with_empty_ones(values: Floats, table: Table, shape: tuple[int, ...] | None) -> Floats:
    """The grid with its empty rows and columns as gaps, unless `shape` fits without them."""
    if shape is None or shape[1] != len(values):
        below = max((row.line for row in table.headings), default=0)
        empty = [line for line in table.empty_lines if line > below]
        places = np.searchsorted([row.line for row in table.rows], empty)
        values = np.insert(values, places, np.nan, axis=0)
    if shape is None or shape[0] != values.shape[1]:
        values = np.pad(values, [(0, 0), table.margins], constant_values=np.nan)
    return values


def _is_only_layout(table: Table, values: Floats, whole: Floats, keys: RasterKeys) -> bool:
    """Whether a grid's empty cells are mere layout, and no pixels without data.

    They are if they only end each row, as many programs write them, or make a row under a title;
    and if `extent` has square pixels without them.
    """
    has_spacer = any(row.line + 1 in table.empty_lines for row in table.headings[-1:])
    if len(whole) - len(values) > has_spacer or table.margins not in ((0, 0), (0, 1)):
        return False
    if keys.extent is None:
        return False
    width, height = np.ptp(keys.extent, axis=0) / values.shape[::-1]
    return bool(np.isclose(width, height, rtol=1e-6, atol=0))


def _with_headed_coordinates(table: Table, keys: RasterKeys) -> Grid | None:
    """The grid of a list whose headings name its coordinates; None for other tables."""
    for heading in reversed(table.headings):
        axes = [[c for c in heading.cells if re.fullmatch(a, c, re.IGNORECASE)] for a in _AXES]
        if all(axes[:2]):
            break
    else:
        return None
    if not all(axes := axes[: keys.dim]):
        raise InputError("it has columns x and y, but no z. Add that, or leave z out of `extent`.")
    coordinates = [min(names, key=len) for names in axes]
    while len(table.rows) > 1 and not any(map(is_number, table.rows[0].cells)):
        del table.rows[0]  # units
    others = [
        (index, name)
        for index, name in enumerate(heading.cells[: table.width()])
        if name not in coordinates and any(is_number(row.cells[index]) for row in table.rows)
    ]
    if keys.column is None and len(others) != 1:
        names = ", ".join(name for _, name in others)
        fault = (
            f"are {names}. Name one as `column`" if others else "is no column of numbers. Add one"
        )
        raise InputError(f"beside {' and '.join(coordinates)} there {fault}.")
    values = table.column(keys.column) if keys.column else table.at(others[0][0])
    points = np.column_stack([table.column(name) for name in coordinates])
    return _placed(points, values, keys)


def _with_bare_coordinates(values: Floats, keys: RasterKeys) -> Grid | None:
    """The grid of a list of x, y and value without headings; None for a plain grid.

    The first columns are x and y if they fill a grid, or fit `extent`.
    """
    rows, width = values.shape
    if width < 3 or rows < 3 or (keys.shape and np.prod(keys.shape) == values.size):
        return None
    try:
        grid = _placed(values[:, :2], values[:, 2], keys)
    except InputError as error:
        if keys.extent is None and width == 3:
            raise InputError(f"{error.message} If this is a plain grid, add `extent`.") from None
        return None
    distinct = len(np.unique(values[:, :2], axis=0)) == rows
    is_whole = distinct and grid.values.size == rows
    fits = keys.extent is None or (grid.extent is not None and keys.agrees(grid))
    if not ((is_whole and min(grid.values.shape) > 1) or (fits and distinct and rows > 3)):
        return None
    if width > 3:
        raise InputError(
            "the first two columns look like x and y. Put headings over all columns, and name one "
            "as `column`; if this is a plain grid, give its `shape`."
        )
    return grid


def _with_labelled_sides(table: Table, keys: RasterKeys) -> Grid | None:
    """A grid with x along its top and y down its side, as a pivot table has them."""
    top, rows = table.rows[0], table.rows[1:]
    if len(rows) < 2 or len(top.cells) < 3 or is_number(top.cells[0]):
        return None
    if keys.shape and keys.shape != (len(top.cells) - 1, len(rows)):
        return None
    width = table.width()
    labelled = [Row(top.line, ["", *top.cells[1:]]), *rows]
    numbers = to_numbers(labelled, table.delimiter, table.decimal).reshape(-1, width)
    x, y = numbers[0, 1:], numbers[1:, 0]
    if not (is_evenly_spaced(x) and is_evenly_spaced(y)) or _counts(x):
        return None
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return from_points(points, numbers[1:, 1:].ravel(), keys.extent)


def _placed(points: Floats, values: Floats, keys: RasterKeys) -> Grid:
    """The grid of some points. If their coordinates only count the pixels, the case places it."""
    grid = from_points(points, values, keys.extent)
    if keys.extent is None or keys.agrees(grid) or not all(map(_counts, map(np.unique, points.T))):
        return grid
    if keys.dim == 3:
        raise InputError("its coordinates only count the cells. Give true ones, or remove them.")
    from_the_top = keys.first_row == "top" and points[0, 1] < points[-1, 1]
    return replace(grid, extent=None, first_row="top" if from_the_top else "bottom")


def _counts(labels: Floats) -> bool:
    """Whether labels count up by one, from 0 or 1."""
    return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def _check_is_grid(table: Table) -> None:
    width = table.width()
    headings = [cell for row in table.headings[-1:] for cell in row.cells if cell]
    if len(headings) == width and (width == 1 or table.delimiter != " "):
        raise InputError(
            f"the columns have headings ({', '.join(headings[:6])}). For a list, add `column` "
            "and shape = [nx, ny], or columns x and y; for a grid, add `shape` alone."
        )
    first = table.rows[0].cells
    counted = [str(i) for i in range(width)]
    if (width > 2 and first == counted) or first in (["", *counted[:-1]], ["", *counted[1:]]):
        raise InputError(
            f"line {table.rows[0].line} seems to number the columns. Remove such labels; if "
            "they are data, add shape = [nx, ny]."
        )
