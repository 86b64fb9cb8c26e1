"""The geometries in a shapefile, a GeoPackage or a GeoJSON file, which GDAL reads through pyogrio.

GDAL chooses its driver by a file's content, and some drivers open other files or addresses. So it
is given only a file that begins as one of these three does.
"""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.formats.gdal import loaded
from brinkflow.casefile.text import read_text
from brinkflow.core import limits
from brinkflow.core.errors import InputError, brief, suggest

#: How the binary formats begin, by their suffixes.
_MARKS = {".shp": b"\x00\x00\x27\x0a", ".gpkg": b"SQLite format 3\x00"}
_GEOMETRIES = ("Point", "LineString", "Polygon", "GeometryCollection")


@dataclass(frozen=True, eq=False)
class Features:
    """Some features of a file.

    Attributes:
        geometries: An array of Shapely's, in plan.
        crs: The system of coordinates that the file names, as a code or as WKT; or None.
    """

    name: str
    geometries: Any
    crs: str | None


def read_features(path: Path, where: str | None, layer: str | None) -> Features:
    """The features of a file's layer that meet an SQL condition. There is at least one."""
    with loaded("a file of shapes"):  # rasterio tells GDAL where PROJ's files are
        import pyogrio
    import shapely

    source: Path | bytes = path.absolute()
    named = None
    if not (is_binary := _is_binary(path)):
        source, named = _geojson(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about heights, and rings that the caller checks
            layer = _layer(pyogrio.list_layers(source), layer)
            about, blobs = _selected(source, layer, where)
        geometries = shapely.from_wkb(blobs, on_invalid="fix")
    except InputError as error:
        raise InputError(f"in '{path}', {error.message}") from None
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        reason = str(error).split(";")[0].rstrip(".")
        cure = "Export it again"
        if path.suffix.lower() == ".shp":
            cure = "Keep its .shx and .dbf beside it, or export it again"
        raise InputError(f"GDAL cannot read '{path}': {reason}. {cure}.") from None
    if shapely.is_missing(geometries).any() and is_binary and path.suffix.lower() == ".shp":
        _check_length(path)
    geometries = geometries[~(shapely.is_missing(geometries) | shapely.is_empty(geometries))]
    if not len(geometries):
        raise InputError(f"'{path}' holds no shapes. Is it the right file?")
    if (count := shapely.get_num_coordinates(geometries).sum()) > limits.SHAPE_POINTS:
        raise InputError(
            f"'{path}' has {count} points, and the limit is {limits.SHAPE_POINTS}. Choose the "
            "site's features with `where`, or simplify them."
        )
    if is_binary:
        return Features(path.name, geometries, about["crs"])
    # GeoJSON is in degrees by its standard, but is often written in a local grid without a word.
    is_on_earth = (abs(shapely.get_coordinates(geometries)) <= [180, 90]).all()
    return Features(path.name, geometries, named or ("EPSG:4326" if is_on_earth else None))


def _is_binary(path: Path) -> bool:
    """Whether a file is a shapefile or a GeoPackage, and not GeoJSON. Any other is refused."""
    suffix = path.suffix.lower()
    if suffix in (".geojson", ".json"):
        return False
    try:
        with path.open("rb") as file:
            head = file.read(16)
    except OSError as error:
        raise InputError(f"cannot read '{path}': {error.strerror}. Check its path.") from None
    if suffix not in _MARKS or not head.startswith(_MARKS[suffix]):
        raise InputError(
            f"'{path}' is no shapefile (.shp), GeoPackage (.gpkg) or GeoJSON (.geojson). Unpack "
            "it, or convert it to one of these, as ogr2ogr does."
        )
    return True


def _check_length(path: Path) -> None:
    """Refuse a shapefile that is cut short, whose last shapes GDAL gives as missing."""
    with path.open("rb") as file:
        words = int.from_bytes(file.read(28)[24:], "big")
    if path.stat().st_size < 2 * words:
        raise InputError(f"'{path}' is shorter than its header announces. Export it again.")


def _geojson(path: Path) -> tuple[bytes, str | None]:
    """A GeoJSON file's features, written anew, and the system of coordinates that it names.

    A system may be given as a link, which GDAL would follow. So it is shown none.
    """
    systems = []

    def without_system(table: dict[str, Any]) -> dict[str, Any]:
        for key in [key for key in table if key.lower() == "crs"]:
            if isinstance(table[key], dict):
                systems.append(table.pop(key))
        return table

    try:
        content = json.loads(read_text(path), object_hook=without_system)
        if content["type"].removeprefix("Multi") in _GEOMETRIES:
            content = {"type": "Feature", "properties": {}, "geometry": content}
        features = [content] if content["type"] == "Feature" else list(content["features"])
        names = {str(system["properties"]["name"]) for system in systems}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise InputError(
            f"'{path}' is no GeoJSON, or gives its `crs` otherwise than by name. Export it again."
        ) from None
    if len(names) > 1:
        raise InputError(f"'{path}' has several systems of coordinates. Export it in one.")
    collection = {"type": "FeatureCollection", "name": "shapes", "features": features}
    return json.dumps(collection).encode(), next(iter(names), None)


def _layer(layers: Any, given: str | None) -> str:
    """The layer that is given, or else the only one with shapes."""
    names = [str(name) for name, kind in layers if kind is not None]
    if given in names or (given is None and len(names) == 1):
        return given or names[0]
    fault = f"there is no layer {brief(given)}."
    if given is None:
        fault = f"there are {len(names)} layers of shapes. Give one as `layer`."
    raise InputError(f"{fault} {suggest(given or '', names)}")


def _selected(source: Path | bytes, layer: str, where: str | None) -> tuple[dict[str, Any], Any]:
    """What a layer says of itself, and the geometries that meet the condition, as WKB."""
    import pyogrio

    about = pyogrio.read_info(source, layer=layer)
    fields = f"Its fields are: {', '.join(about['fields'])}."
    if not len(about["fields"]):
        fields = "It has no fields; those of a shapefile are in the .dbf beside it."
    try:
        columns: list[str] | None = (
            None if where else []
        )  # a condition sees only the fields that are read
        blobs = pyogrio.raw.read(source, layer, columns=columns, where=where, force_2d=True)[2]
    except (RuntimeError, ValueError):
        if not where:
            raise
        raise InputError(
            f"GDAL cannot apply {brief(where)}. Write `where` in SQL, with text in single quotes, "
            f"as \"name = 'Long Lake'\". {fields}"
        ) from None
    if where and not len(blobs):
        raise InputError(f"no feature meets {brief(where)}. Correct `where`. {fields}")
    return about, np.asarray(blobs, object)
