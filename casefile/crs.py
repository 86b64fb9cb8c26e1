"""Systems of coordinates: that of the mesh, and rasters projected to it."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from brinkflow.casefile.cache import ReadCache
from brinkflow.casefile.fields import Raster
from brinkflow.casefile.formats.gdal import loaded
from brinkflow.casefile.formats.grid import check_count
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, brief

#: Two systems are one if they place a raster alike to this share of a pixel.
_ALIKE = 1e-3
#: A projected raster has up to so many pixels along each of its own, while it has fewer than so
#: many in all. That keeps the old pixels' edges in their places.
_FINER = 8
_PIXELS = 2**20
#: A site's system may stretch lengths by this share.
_STRETCH = 0.02


class MeshSystem:
    """The mesh's system of coordinates, as `key` gives it. Without that, all files must agree."""

    def __init__(
        self, given: Any = None, cache: ReadCache | None = None, key: str = "mesh.crs"
    ) -> None:
        self._key = key
        self._given = str(given)
        self._cache = ReadCache() if cache is None else cache
        self._crs = None
        if given is not None:
            self._crs = self._cache.get(("crs", self._given), lambda: _read(given, key))
        self._first: Raster | None = None

    @property
    def text(self) -> str | None:
        """The system that is given, or else that of the rasters placed so far: its code if it has
        one, or else its WKT. None if there is no system."""
        crs = self._crs or (self._first and self._first.crs)
        return self._cache.get(("text of", crs.to_wkt()), lambda: _text(crs)) if crs else None

    def placed(self, raster: Raster, is_smooth: bool = False) -> Raster:
        """A raster in this system. One that `is_smooth` is interpolated, if it must be moved."""
        if raster.crs is None:
            return raster
        if self._crs is not None:
            crs = self._crs
            return self._cache.get(
                ("projected", raster, self._given, is_smooth),
                lambda: raster if _is_in(raster, crs) else _projected(raster, crs, is_smooth),
            )
        first = self._first = self._first or raster
        if not _is_in(raster, first.crs):
            raise InputError(
                f"'{raster.name}' is in {_name(raster.crs)}, and '{first.name}' in "
                f"{_name(first.crs)}. Say which system the mesh is in, as `{self._key}`."
            )
        return raster

    def other_than(self, raster: Raster) -> Any:
        """This system, if a raster is in another; else None."""
        if self._crs is None or raster.crs is None:
            self._check_is_flat(raster)
            self.placed(raster)
            return None
        return None if _is_in(raster, self._crs) else self._crs

    def placed_points(self, points: Floats, name: str, system: str | None) -> Floats:
        """Points (n, 2) in this system, from a file of this name that says it is in `system`."""
        crs = None if system is None else _parsed(system)
        if system is not None and crs is None:
            raise InputError(
                f"'{name}' is in {brief(system)}, which is no known system of coordinates. Export "
                "it in one that has an EPSG code."
            )
        if crs is None or not (crs.is_projected or crs.is_geographic):
            return points
        # A raster that spans the points stands for them, with pixels as fine as they must agree.
        extent = np.array([points.min(axis=0), points.max(axis=0)])
        extent[1] = extent[0] + np.ptp(extent, axis=0).max()
        if self.other_than(Raster(name, np.zeros((1000, 1000), bool), extent, crs=crs)) is None:
            return points
        if not np.isfinite(placed := moved(points, crs, self._crs)).all():
            raise InputError(
                f"'{name}' says that it is in {_name(crs)}, and its points have no place in "
                f"`{self._key}`. Correct its system, or choose the site's features with `where`."
            )
        return placed

    def _check_is_flat(self, raster: Raster) -> None:
        if raster.crs is not None and raster.crs.is_geographic:
            raise InputError(
                f"'{raster.name}' is in degrees, which are no lengths. Give a projected system as "
                f"`{self._key}`, such as the site's UTM zone. GeoJSON counts as degrees if its "
                "numbers could be; if they are not, give the points as a list."
            )

    def check_lengths(self, point: tuple[float, ...], metres: float | None) -> None:
        """Refuse a system whose coordinates, around a point, are not lengths on the ground; or
        not in the case's unit, if that is known to be so many `metres`."""
        crs = self._crs or (self._first and self._first.crs)
        if not crs or not crs.is_projected:
            return
        import pyproj

        unit, factor = crs.linear_units_factor
        if metres is not None and not math.isclose(factor, metres, rel_tol=1e-4):
            raise InputError(
                f"{_name(crs)} counts in the {unit}, and units.length does not. Nothing is "
                "converted, so give a system in the case's unit, or the whole case in that one.",
                self._key,
            )
        steps = np.add(point, np.eye(3, 2) / factor)
        longitude, latitude = moved(steps, crs, "EPSG:4326").T
        ends = longitude[:2], latitude[:2], longitude[[2, 2]], latitude[[2, 2]]
        lengths = np.array(pyproj.Geod(ellps="WGS84").inv(*ends)[2])
        if np.isfinite(lengths).all() and abs(lengths - 1).max() > _STRETCH:
            raise InputError(
                f"at the site, a metre of {_name(crs)} is {lengths[abs(lengths - 1).argmax()]:.2f} "
                "m on the ground, so areas and flows would be wrong. Give a system that is made "
                "for the place, such as its UTM zone.",
                self._key,
            )


def _parsed(given: Any) -> Any:
    """The system that a code, a PROJ string or WKT names, as rasterio holds it; or None."""
    with loaded("a system of coordinates") as rasterio:
        text = str(given).strip()
        # GDAL would take any other text for the name of a file, or for an address.
        is_code = text.replace(":", "", 1).replace("+", "", 1).isalnum()
        is_urn = re.fullmatch(r"urn:ogc:def:crs:[\w:.]+", text)
        if not (is_code or is_urn or text.startswith("+") or re.match(r"(?s)\w+\s*\[.*\]$", text)):
            return None
        try:
            return rasterio.CRS.from_string(f"EPSG:{text}" if text.isdigit() else text)
        except ValueError:
            return None


def _read(given: Any, key: str) -> Any:
    """The projected system that a key names."""
    if (crs := _parsed(given)) is None:
        raise InputError(
            f'{brief(given)} is no known system of coordinates. Give a code, as "EPSG:32632".', key
        )
    if not crs.is_projected:
        raise InputError(
            f"{brief(given)} is not a projection, so its coordinates are no lengths. Draw the mesh "
            "in one that is, such as the site's UTM zone.",
            key,
        )
    return crs


def _text(crs: Any) -> str:
    with loaded("a system of coordinates"):
        code = crs.to_authority(confidence_threshold=100)
        return ":".join(code) if code else str(crs.to_wkt(version="WKT2_2019"))


def _name(crs: Any) -> str:
    code = crs.to_authority()
    return ":".join(code) if code else brief(crs.to_wkt().split('"')[1])


def moved(points: Floats, source: Any, target: Any) -> Floats:
    """Points (..., 2) in another system; not finite where it has no place for them."""
    with loaded("a system of coordinates") as rasterio:
        from rasterio.warp import transform

        try:
            found = transform(source, target, *points.reshape(-1, 2).T)
        except rasterio._err.CPLE_BaseError:
            return np.full(points.shape, np.inf)
    return np.transpose(found).reshape(points.shape)


def _lattice(raster: Raster) -> Floats:
    """Points that span a raster evenly; shape (rows, columns, 2)."""
    low, high = raster.extent
    return np.stack(np.meshgrid(*np.linspace(low, high, 17).T), axis=-1)


def _is_in(raster: Raster, crs: Any) -> bool:
    """Whether a raster is in this system. One system has many spellings, so places are compared."""
    if raster.crs == crs:
        return True
    points, pixel = _lattice(raster), np.ptp(raster.extent, axis=0) / raster.values.shape[::-1]
    return bool((abs(moved(points, raster.crs, crs) - points) < _ALIKE * pixel).all())


def _projected(raster: Raster, crs: Any, is_smooth: bool) -> Raster:
    """A raster resampled in another system: bilinearly if it `is_smooth`, else by nearest pixel."""
    points = moved(_lattice(raster), raster.crs, crs)
    with np.errstate(invalid="ignore"):
        # The raster's width and height in the new system, as each part of it would have them.
        sides = [16 * np.linalg.norm(np.diff(points, axis=axis), axis=-1) for axis in (1, 0)]
    if not (np.isfinite(points).all() and all(s.max() < 2 * s.min() for s in sides)):
        raise InputError(
            f"'{raster.name}', in {_name(raster.crs)}, reaches too far to be projected to "
            "the mesh's system. Cut it to the site, as gdalwarp -te does."
        )
    height, width = raster.values.shape
    extent = np.array([points.min(axis=(0, 1)), points.max(axis=(0, 1))])
    counts = np.ptp(extent, axis=0) / [sides[0].mean() / width, sides[1].mean() / height]
    finer = int(np.clip(math.sqrt(_PIXELS / counts.prod()), 1, _FINER))
    nx, ny = (finer * max(1, round(count)) for count in counts.tolist())
    check_count(nx * ny)
    values = np.empty((ny, nx))
    with loaded("a system of coordinates") as rasterio:
        from rasterio.warp import Resampling, reproject

        def placing(corners: Floats, columns: int, rows: int) -> Any:
            dx, dy = np.ptp(corners, axis=0) / [columns, rows]
            return rasterio.Affine(dx, 0, corners[0, 0], 0, -dy, corners[1, 1])

        reproject(
            np.ascontiguousarray(raster.values[::-1]),
            values,
            src_transform=placing(raster.extent, width, height),
            src_crs=raster.crs,
            src_nodata=np.nan,
            dst_transform=placing(extent, nx, ny),
            dst_crs=crs,
            dst_nodata=np.nan,
            resampling=Resampling.bilinear if is_smooth else Resampling.nearest,
        )
    name = f"{raster.name}, projected from {_name(raster.crs)}"
    return replace(raster, name=name, values=values[::-1], extent=extent, crs=crs)
