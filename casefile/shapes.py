"""A shape of a site, from a list of points, two corners or a file, as a checked polygon."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely

from brinkflow.casefile.cache import file_state
from brinkflow.casefile.formats.vector import Features, read_features
from brinkflow.casefile.load import spell_keys
from brinkflow.casefile.site_data import Area
from brinkflow.casefile.values import Reader, entries, is_list
from brinkflow.core import limits
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, brief, naming, position

SHAPE_KEYS = ("file", "where", "layer")
_FORMS = 'points, [[x, y], [x, y], ...]; or { file = "NAME.shp" }'
#: No coordinate is larger than this, so that areas and volumes stay finite.
_LARGEST = 1e50


def read_area(reader: Reader, value: Any, key: str) -> Area:
    """A valid polygon, perhaps with holes and several parts. Two points are a rectangle's corners.

    The polygons of a file are joined. A closed line counts as the polygon within it.
    """
    with naming(key=key):
        if isinstance(value, Mapping):
            polygons = [_as_polygon(part) for part in _from_file(reader, value, key)]
        elif len(points := _points(reader, value, key)) == 2:
            polygons = [shapely.box(*points.min(axis=0), *points.max(axis=0))]
        else:
            polygons = [shapely.Polygon(points)]
        return shapely.union_all([_valid(polygon) for polygon in polygons])


def read_strip(reader: Reader, value: Any, key: str, width: float) -> Area:
    """The strip of this width along a line, or along the lines of a file. Its ends are square."""
    with naming(key=key):
        if isinstance(value, Mapping):
            lines = _from_file(reader, value, key)
        else:
            lines = [shapely.LineString(_points(reader, value, key))]
        if not (shapely.get_dimensions(lines) == 1).all():
            raise InputError("it holds polygons or points. Give lines; or a polygon as `area`.")
        joined = shapely.line_merge(shapely.union_all(lines))
        strip = joined.buffer(width / 2, cap_style="flat", join_style="mitre", mitre_limit=2)
        if not strip.area:
            raise InputError("it has no length, or no width. Give points that lie apart.")
        return strip


def _points(reader: Reader, value: Any, key: str) -> Floats:
    """Two or more points in plan; shape (n, 2)."""
    if not is_list(value) or len(value) < 2:
        found = "the key is missing" if value is None else f"{brief(value)} is no shape"
        raise InputError(f"{found}. Write {_FORMS}.")
    if len(value) > limits.SHAPE_POINTS:
        raise InputError(
            f"it has {len(value)} points, and the limit is {limits.SHAPE_POINTS}. Give fewer."
        )
    pairs = (entries(point, key, _FORMS, 2) for point in value)
    return _checked(np.array([[reader.number(x, key) for x in pair] for pair in pairs]))


def _checked(points: Floats) -> Floats:
    if not (abs(points) < _LARGEST).all():
        raise InputError("some coordinates are not finite, or huge. Correct them.")
    return points


def _from_file(reader: Reader, value: Mapping[str, Any], key: str) -> list[Any]:
    """The single polygons, lines and points that a table chooses, in the site's coordinates."""
    table = spell_keys(value, SHAPE_KEYS, f"{key}.")
    path = reader.file(table.get("file"), f"{key}.file")
    where, layer = (table.get(name) for name in ("where", "layer"))
    for name in ("where", "layer"):
        if not isinstance(table.get(name), str | None):
            raise InputError(f"{brief(table[name])} is no text. Put it in quotes.", f"{key}.{name}")
    features: Features = reader.cache.get(
        ("shapes", file_state(path), where, layer), lambda: read_features(path, where, layer)
    )
    parts = shapely.transform(
        features.geometries,
        lambda points: reader.system.placed_points(_checked(points), features.name, features.crs),
    )
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    return list(parts[~shapely.is_empty(parts)])


def _as_polygon(part: Any) -> Area:
    if part.geom_type == "Polygon":
        return part
    if part.geom_type == "LineString" and part.is_closed and len(part.coords) > 3:
        return shapely.Polygon(part.coords)
    what = "a point" if part.geom_type == "Point" else "an open line"
    raise InputError(
        f"it holds {what}, at {position(part.coords[0])}, and an area is needed. Choose polygons "
        "with `where`. A zone along a line takes `line` and `width`."
    )


def _valid(polygon: Area) -> Area:
    """The polygon. One whose rings cross is refused, since there is no telling what it means. One
    whose ring only touches itself, as shapefiles allow, is put into Shapely's form."""
    if polygon.is_valid and polygon.area:
        return polygon
    if not polygon.convex_hull.area:
        raise InputError(
            "it encloses no area. Give the corners of a polygon in turn, or two opposite corners "
            "of a rectangle."
        )
    mended = shapely.make_valid(polygon, method="structure", keep_collapsed=False)
    if polygon.area and abs(mended.area - polygon.area) <= 1e-9 * polygon.area:
        return mended
    place = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(polygon))
    near = f" near {position(map(float, place.groups()))}" if place else ""
    raise InputError(
        f"its outline crosses itself or a hole{near}. Give the points in their order around it, "
        "or repair the file in a GIS."
    )
