"""The files of a run's pathlines. For one process; it loads neither MPI nor DOLFINx.

`pathlines.vtp` is VTK's XML format for polylines, and holds all that is known of the lines.
`endpoints.csv` repeats their ends for spreadsheets, and is never read back. `zones.csv` has each
zone's outline as well-known text, which a GIS opens.
"""

import base64
import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from brinkflow.core.arrays import Floats
from brinkflow.results.folder import ENDPOINTS, MANIFEST, PATHLINES, ZONES, Folder
from brinkflow.results.stored_solution import refusing_damage
from brinkflow.results.tables import as_text

if TYPE_CHECKING:
    from shapely import Geometry

#: VTK's names for the types of the arrays.
_TYPES = {"Float64": "<f8", "Int64": "<i8"}


@dataclass(frozen=True, eq=False)
class StoredPathlines:
    """The pathlines of one `[pathlines.NAME]`. The lists and `weights` have an entry for each.

    Attributes:
        is_backward: Whether they run against the flow.
        lines: Its points from its start to its end, of which there are at least two; shape
            (points, dim).
        ages: The time that it takes to reach each of them; shape (points,).
        weights: Its share of the flow that all stand for. Their sum is 1.
        ends: The name of the boundary, well or region at which it ends, or "time".
        zones: By age, the area that they have swept in plan by then: a shapely `MultiPolygon`.
    """

    name: str
    is_backward: bool
    lines: list[Floats]
    ages: list[Floats]
    weights: Floats
    ends: list[str]
    zones: dict[float, "Geometry"]

    @property
    def endpoints(self) -> Floats:
        """Where each ends; shape (pathlines, dim)."""
        return np.array([line[-1] for line in self.lines])

    @property
    def times(self) -> Floats:
        """The age at which each ends."""
        return np.array([ages[-1] for ages in self.ages])


def write_pathlines(folder: Folder, groups: Sequence[StoredPathlines]) -> None:
    """Write the files, whose names the folder must have claimed. `zones.csv` needs some zone."""
    folder.write(PATHLINES, _polydata(groups))
    folder.write(ENDPOINTS, _csv(_endpoint_rows(groups)))
    if any(group.zones for group in groups):
        folder.write(ZONES, _csv(_zone_rows(groups)))


def read_pathlines(folder: Path) -> list[StoredPathlines]:
    """The pathlines in an output folder, in the case's order; none if its run had none.

    Raises:
        InputError: If the files are damaged.
    """
    if not _was_written(folder, PATHLINES):
        return []
    with refusing_damage(folder):
        arrays = _read_arrays(folder / PATHLINES)
        zones = _read_zones(folder / ZONES) if _was_written(folder, ZONES) else {}
        points = arrays["points"].reshape(-1, 3)[:, : arrays["dimension"][0]]
        lines = np.split(points, arrays["offsets"][:-1])
        ages = np.split(arrays["age"], arrays["offsets"][:-1])
        groups = []
        for number, name in enumerate(arrays["names of pathlines"]):
            own = np.flatnonzero(arrays["pathlines"] == number)
            groups.append(
                StoredPathlines(
                    name,
                    bool(arrays["backward"][number]),
                    [lines[i] for i in own],
                    [ages[i] for i in own],
                    arrays["weight"][own],
                    [arrays["names of ends"][end] for end in arrays["end"][own]],
                    zones.get(as_text(name), {}),
                )
            )
    return groups


def _was_written(folder: Path, name: str) -> bool:
    """The manifest tells a lost file from one never written, and ours from a user's."""
    return Folder(folder).owns(name) if (folder / MANIFEST).exists() else (folder / name).exists()


def _endpoint_rows(groups: Sequence[StoredPathlines]) -> list[Sequence[Any]]:
    rows: list[Sequence[Any]] = [("pathlines", "index", "weight", "time", "x", "y", "z", "end")]
    for group in groups:
        numbers = np.column_stack([group.weights, group.times, _in_3d(group.endpoints)]).tolist()
        rows += [
            (as_text(group.name), index, *numbers[index], as_text(end))
            for index, end in enumerate(group.ends)
        ]
    return rows


def _zone_rows(groups: Sequence[StoredPathlines]) -> list[Sequence[Any]]:
    import shapely

    rows: list[Sequence[Any]] = [("pathlines", "age", "area", "WKT")]
    for group in groups:
        rows += [
            (as_text(group.name), age, zone.area, shapely.to_wkt(zone, rounding_precision=-1))
            for age, zone in group.zones.items()
        ]
    return rows


def _read_zones(path: Path) -> dict[str, dict[float, "Geometry"]]:
    """By the cell that names their pathlines, and by age."""
    import shapely

    text = path.read_text(encoding="utf-8")
    usual_limit = csv.field_size_limit(max(len(text), 1))
    zones: dict[str, dict[float, Geometry]] = {}
    try:
        for row in csv.DictReader(io.StringIO(text)):
            zones.setdefault(row["pathlines"], {})[float(row["age"])] = shapely.from_wkt(row["WKT"])
    except (csv.Error, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{path.name}: {error}") from None
    finally:
        csv.field_size_limit(usual_limit)
    return zones


def _csv(rows: list[Sequence[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _in_3d(points: Floats) -> Floats:
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def _polydata(groups: Sequence[StoredPathlines]) -> str:
    """The text of `pathlines.vtp`. A line's "pathlines" and "end" count in the lists of names."""
    lines = [line for group in groups for line in group.lines]
    ends = [end for group in groups for end in group.ends]
    number_of_end = {end: number for number, end in enumerate(dict.fromkeys(ends))}
    counts = [len(group.lines) for group in groups]
    points = np.concatenate(lines)
    parts = [
        '<?xml version="1.0"?>',
        '<VTKFile type="PolyData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        "<PolyData><FieldData>",
        _texts("names of pathlines", [group.name for group in groups]),
        _texts("names of ends", list(number_of_end)),
        _array("backward", np.array([group.is_backward for group in groups])),
        _array("dimension", np.array([points.shape[1]])),
        "</FieldData>",
        f'<Piece NumberOfPoints="{len(points)}" NumberOfLines="{len(lines)}">',
        '<PointData Scalars="age">',
        _array("age", np.concatenate([ages for group in groups for ages in group.ages])),
        "</PointData><CellData>",
        _array("pathlines", np.repeat(np.arange(len(groups)), counts)),
        _array("index", np.concatenate([np.arange(count) for count in counts])),
        _array("weight", np.concatenate([group.weights for group in groups])),
        _array("end", np.array([number_of_end[end] for end in ends])),
        "</CellData><Points>",
        _array("points", _in_3d(points)),
        "</Points><Lines>",
        _array("connectivity", np.arange(len(points))),
        _array("offsets", np.cumsum([len(line) for line in lines])),
        "</Lines></Piece></PolyData></VTKFile>",
    ]
    return "\n".join(parts) + "\n"


def _array(name: str, values: NDArray[Any]) -> str:
    """An array of shape (n,) or (n, components): its size in bytes and its data, in base 64."""
    kind = "Float64" if values.dtype.kind == "f" else "Int64"
    data = values.astype(_TYPES[kind]).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    shape = f'NumberOfTuples="{len(values)}" NumberOfComponents="{np.prod(values.shape[1:]):.0f}"'
    return f'<DataArray type="{kind}" Name="{name}" {shape} format="binary">{text}</DataArray>'


def _texts(name: str, texts: Sequence[str]) -> str:
    """An array of strings, as VTK writes one: the numbers of their bytes, with a 0 after each."""
    codes = np.frombuffer("".join(f"{text}\0" for text in texts).encode(), np.int8)
    heading = f'type="String" Name="{name}" NumberOfTuples="{len(texts)}" format="ascii"'
    return f"<Array {heading}>{' '.join(map(str, codes))}</Array>"


def _read_arrays(path: Path) -> dict[str, Any]:
    """What `_array` and `_texts` have written, by name."""
    root = ElementTree.parse(path).getroot()
    arrays: dict[str, Any] = {}
    for array in root.iter("DataArray"):
        data = base64.b64decode(array.text or "")[8:]
        arrays[array.attrib["Name"]] = np.frombuffer(data, _TYPES[array.attrib["type"]]).copy()
    for array in root.iter("Array"):
        codes = np.array((array.text or "").split(), np.int8)
        arrays[array.attrib["Name"]] = codes.tobytes().decode().split("\0")[:-1]
    return arrays
