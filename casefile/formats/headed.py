"""Text grids under a header: ESRI's, GRASS's and Surfer's.

GDAL reads them. But it knows only ASCII, and takes a misspelt number for zero. So it gets a copy
with plain numbers, as many as the header announces.
"""

import re
from dataclasses import replace

import numpy as np

from brinkflow.casefile.formats import gdal
from brinkflow.casefile.formats.grid import Grid, check_count
from brinkflow.casefile.formats.kinds import FileFormat
from brinkflow.casefile.formats.tables import Row, to_numbers
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError

ESRI = FileFormat("an ESRI grid", rb"(?im)^\s*ncols\s", "AAIGrid")
GRASS = FileFormat("a GRASS grid", rb"(?im)^\s*north\s*:[^\n]*\n\s*south\s*:", "GRASSASCIIGrid")
SURFER = FileFormat("a Surfer grid", rb"\A\s*DSAA\s", "GSAG")
_KEYS = {
    ESRI: r"(ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|dx|dy|nodata_value)\s+",
    GRASS: r"(north|south|east|west|rows|cols|null|type|multiplier)\s*:\s*",
}


def headed_format(text: str) -> FileFormat | None:
    head = text[:2000].encode()
    return next(
        (
            file_format
            for file_format in (ESRI, GRASS, SURFER)
            if re.search(file_format.start, head)
        ),
        None,
    )


def read_headed(
    name: str, text: str, file_format: FileFormat, decimal: str | None, band: int | None
) -> Grid:
    """The grid in the text of the file of this name."""
    if file_format == SURFER:
        words = text.replace("DSAA", "", 1).split("\n")
        numbers = to_numbers([Row(n, w.split()) for n, w in enumerate(words, 1)], " ", decimal)
        nx, ny, x0, x1, y0, y1 = np.r_[numbers[:6], np.zeros(6)][:6].tolist()
        header = f"DSAA\n{nx:.0f} {ny:.0f}\n{x0!r} {x1!r}\n{y0!r} {y1!r}\n0 1\n"
        values = np.nan_to_num(numbers[8:], nan=1.70141e38)
        return gdal.read_text(
            name, header + _body(values, nx, ny, x0 < x1 and y0 < y1), file_format, band
        )

    keys, values = _split(text, file_format, decimal)
    scale = keys.pop("multiplier", 1.0)
    try:
        if file_format == ESRI:
            keys, nx, ny = _esri_keys(keys), keys["ncols"], keys["nrows"]
            sound = keys["dx"] > 0 and keys["dy"] > 0
        else:
            nx, ny = keys["cols"], keys["rows"]
            sound = keys["north"] > keys["south"] and keys["east"] > keys["west"]
    except KeyError as missing:
        raise InputError(
            f"the header of {file_format.name} needs {missing}. Add that line."
        ) from None
    mark = ":" if file_format == GRASS else ""
    header = "".join(f"{key}{mark} {value:.17g}\n" for key, value in keys.items())
    sound &= all(np.isfinite(v) for key, v in keys.items() if key not in ("nodata_value", "null"))
    grid = gdal.read_text(name, header + _body(values, nx, ny, sound), file_format, band)
    return replace(grid, movable=True, scale=scale)


def _split(
    text: str, file_format: FileFormat, decimal: str | None
) -> tuple[dict[str, float], Floats]:
    """The header's numbers by their keys, and the values. A title before the header is left out."""
    pattern = re.compile(rf"\s*{_KEYS[file_format]}(\S+)\s*", re.IGNORECASE)
    names, heading, body = [], [], []
    for number, line in enumerate(text.split("\n"), 1):
        if found := pattern.fullmatch(line):
            if found[1].lower() != "type":
                names.append(found[1].lower())
                heading.append(Row(number, [found[2]]))
        elif names:
            body.append(Row(number, line.split()))
    numbers = to_numbers(heading + body, " ", decimal)
    keys, values = dict(zip(names, numbers.tolist(), strict=False)), numbers[len(names) :]
    values[values == keys.pop("null", np.nan)] = np.nan
    return keys, values


def _esri_keys(given: dict[str, float]) -> dict[str, float]:
    """An ESRI header as GDAL needs it: both axes described alike, and a mark of no data."""
    keys = {"ncols": given["ncols"], "nrows": given["nrows"]}
    sizes = {f"d{axis}": given.get(f"d{axis}") or given["cellsize"] for axis in "xy"}
    for axis in "xy":
        corner, centre = f"{axis}llcorner", given.get(f"{axis}llcenter")
        keys[corner] = given[corner] if centre is None else centre - sizes[f"d{axis}"] / 2
    return keys | sizes | {"nodata_value": given.get("nodata_value", -9999.0)}


def _body(values: Floats, nx: float, ny: float, sound: bool) -> str:
    """The values as lines of plain numbers. `sound` tells whether the header places them."""
    if not (sound and nx >= 1 and ny >= 1 and nx % 1 == ny % 1 == 0 and values.size == nx * ny):
        fault = f"{values.size} follow" if sound else "gives them no size or place"
        raise InputError(
            f"the header announces {nx:g} x {ny:g} values, and {fault}. Export the grid again."
        )
    check_count(values.size)
    return "".join(f" {' '.join(map(repr, row.tolist()))}\n" for row in values.reshape(int(ny), -1))
