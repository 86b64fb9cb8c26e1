"""A site's surfaces at points in plan."""

import numpy as np
import shapely

from brinkflow.casefile.boundary_rasters import interpolated
from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.crs import moved
from brinkflow.casefile.fields import Raster
from brinkflow.casefile.site_data import Area, RasterSurface, Surface
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.errors import InputError, position

#: A raster that was cut to a shape may fall short of its edge by so many pixels.
_RAGGED = 1.5


def surface_at(surface: Surface, points: Floats, areas: list[Area], stray: float) -> Floats:
    """A surface's values at points of shape (n, 2). A gap in a raster is refused.

    Args:
        areas: Those whose edges bound the part of the site that needs the surface. A raster is
            often cut to them, so a point beside an edge may take the nearest pixel that has data.
        stray: How far the mesh's own lines may lie from those edges.
    """
    if isinstance(surface, Coefficient):
        return sampled(surface, points)
    raster = surface.raster
    places = _in_pixels(surface, points)
    if (is_missing := ~_has_data(raster, places)).any():
        missing = points[is_missing]
        nearest, pixels = _nearest_data(raster, places[is_missing])
        pixel = pixel_sides(surface, missing[0], stray).max()
        rim = shapely.GeometryCollection(list(shapely.boundary(areas)))
        from_rim = shapely.distance(rim, shapely.points(missing))
        is_near = (from_rim <= stray + _RAGGED * pixel) & ((pixels - _RAGGED) * pixel <= from_rim)
        if not is_near.all():
            first = np.argmin(is_near)
            raise _refusal(surface, missing[first], places[is_missing][first])
        places[is_missing] = nearest
    return interpolated(raster, places.T)


def sampled(surface: Surface, points: Floats) -> Floats:
    """A surface's values at points of shape (n, 2); NaN where a raster has no data."""
    if isinstance(surface, Coefficient):
        values = surface.evaluate({"x": points[:, 0], "y": points[:, 1]})
        return np.broadcast_to(values[..., 0], len(points)).astype(float)
    places = _in_pixels(surface, points)
    has_data = _has_data(surface.raster, places)
    values = np.full(len(points), np.nan)
    values[has_data] = interpolated(surface.raster, places[has_data].T)
    return values


def pixel_sides(surface: RasterSurface, point: Floats, step: float) -> Floats:
    """The size on the ground of a pixel near a point, along x and y, from a step of this length. It
    may be in other units than the raster's own."""
    places = _in_pixels(surface, point + step * np.eye(3, 2))
    return step / np.linalg.norm(places[:2] - places[2], axis=1)


def _in_pixels(surface: RasterSurface, points: Floats) -> Floats:
    """Points as coordinates that count the raster's pixels from its lowest corner."""
    raster = surface.raster
    if surface.site_crs is not None:
        points = moved(points, surface.site_crs, raster.crs)
        if not np.isfinite(points).all():
            raise InputError(
                f"the site has no place in the coordinates of '{raster.name}'. Check `site.crs`.",
                surface.key,
            )
    return (points - raster.extent[0]) / raster.pixel


def _is_within(raster: Raster, places: Floats) -> Flags:
    slack = 1e-3  # coordinates are printed with few digits
    return ((places > -slack) & (places < np.add(raster.values.shape[::-1], slack))).all(axis=-1)


def _has_data(raster: Raster, places: Floats) -> Flags:
    x, y = places.clip(0, np.subtract(raster.values.shape[::-1], 1)).astype(int).T
    return _is_within(raster, places) & ~np.isnan(raster.values[y, x])


def _nearest_data(raster: Raster, places: Floats) -> tuple[Floats, Floats]:
    """For places without data: the centre of the nearest pixel with some, and the distance."""
    has = np.pad(~np.isnan(raster.values), 1)
    is_enclosed = has[:-2, 1:-1] & has[2:, 1:-1] & has[1:-1, :-2] & has[1:-1, 2:]
    centres = np.argwhere(has[1:-1, 1:-1] & ~is_enclosed)[:, ::-1] + 0.5
    if not len(centres):
        return places, np.full(len(places), np.inf)
    nearest = centres[shapely.STRtree(shapely.points(centres)).nearest(shapely.points(places))]
    return nearest, np.linalg.norm(nearest - places, axis=1)


def _refusal(surface: RasterSurface, point: Floats, place: Floats) -> InputError:
    raster = surface.raster
    if _is_within(raster, place):
        message = (
            f"'{raster.name}' has no data at {position(point)}. Fill the gap, as gdal_fillnodata "
            "does. Where a layer is absent, give its bottom the height of its top, or more."
        )
    else:
        own = "" if surface.site_crs is None else " in its own coordinates"
        message = (
            f"the site at {position(point)} lies outside '{raster.name}', which reaches from "
            f"{position(raster.extent[0])} to {position(raster.extent[1])}{own}. Use a raster that "
            "covers it. One in another system must name that, and the site needs `crs`."
        )
    return InputError(message, surface.key)
