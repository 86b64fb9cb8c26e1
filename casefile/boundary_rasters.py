"""A raster on a boundary, as an expression in the coordinates.

A head is interpolated between the pixels' centres. Any other value is constant in each pixel; its
expression shows the pixels' edges as jumps, so a face takes its average as for any that jumps.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from brinkflow.casefile.fields import Raster
from brinkflow.casefile.problem import Problem, distinct
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, position
from brinkflow.core.expressions.graph import Expression, apply, symbol, walk
from brinkflow.core.tensors import AXES

#: In pixels: how far a face is moved inward, so that one on an edge takes the pixel on the mesh's
#: side; and how far a point may lie beside the data, as coordinates are printed with few digits.
_INSET = 1e-6
_SLACK = 1e-3


@dataclass(frozen=True)
class BoundaryRaster:
    """A boundary's raster, as the first argument of the operation "raster".

    The other arguments are a point's coordinates, counted in pixels; and then, unless it is
    interpolated, the whole numbers of its pixel.
    """

    raster: Raster
    key: str
    is_interpolated: bool

    def __str__(self) -> str:
        return f"{self.raster}, interpolated" if self.is_interpolated else str(self.raster)

    def __call__(self, *arguments: Any) -> Floats:
        dim, arrays = self.raster.values.ndim, np.broadcast_arrays(*arguments)
        places = np.array(arrays[:dim]).reshape(dim, -1)
        values = self._nearby(places)
        if self.is_interpolated:
            values = interpolated(self.raster, places)
        else:
            own = _pixels(self.raster, np.array(arrays[dim:]).reshape(dim, -1))
            values = np.where(np.isnan(own), values, own)
        return values.reshape(arrays[0].shape)

    def bounds(self, *arguments: tuple[Any, Any]) -> tuple[Any, Any]:
        """The least and the greatest value, while the arguments are within their intervals."""
        dim, (low, high) = self.raster.values.ndim, self._range
        if self.is_interpolated:  # outside the centres, each axis may double the range
            return low - 2**dim * (high - low), high + 2**dim * (high - low)
        ends = np.array(np.broadcast_arrays(*(end for each in arguments[dim:] for end in each)))
        first, last = ends[::2], ends[1::2]
        own = _pixels(self.raster, first)
        is_one = (first == last).all(axis=0) & ~np.isnan(own)
        return np.where(is_one, own, low), np.where(is_one, own, high)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return np.fmin.reduce(self.raster.values, None), np.fmax.reduce(self.raster.values, None)

    @property
    def _counts(self) -> Any:
        return np.array(self.raster.values.shape[::-1])[:, None]

    def _nearby(self, places: Floats) -> Floats:
        """The value of a pixel at each place, or just beside it. A place without one is refused."""
        raster, values = self.raster, _pixels(self.raster, places)
        for shift in product((-_SLACK, _SLACK), repeat=len(places)):
            gaps = np.isnan(values)
            values[gaps] = _pixels(self.raster, places[:, gaps] + np.array(shift)[:, None])
        outside = ((places < -_SLACK) | (places > self._counts + _SLACK)).any(axis=0)
        if (bad := outside | np.isnan(values)).any():
            low, high = raster.extent
            at = position(low + (high - low) * (places / self._counts)[:, bad.argmax()])
            raise InputError(
                f"the boundary at {at} lies outside '{raster.name}', which reaches from "
                f"{position(low)} to {position(high)}. Use a raster that covers it."
                if outside[bad.argmax()]
                else f"'{raster.name}' has no data for the boundary at {at}. Fill the gap, as "
                "gdal_fillnodata does.",
                self.key,
            )
        return values


def _pixels(raster: Raster, places: Floats) -> Floats:
    """The values of the pixels nearest to some places, of shape (dim, ...); NaN in a gap."""
    counts = raster.values.shape[::-1]
    indices = [np.clip(x, 0, n - 1).astype(int) for x, n in zip(places, counts, strict=True)]
    return raster.values[tuple(indices[::-1])]


def interpolated(raster: Raster, places: Floats) -> Floats:
    """Multilinear interpolation between the pixels' centres, at places (dim, n) that count pixels.

    It goes on to the raster's edge, so a plane is exact. Beside a gap it is the weighted mean
    of the other pixels.
    """
    counts = np.array(raster.values.shape[::-1])[:, None]
    lower = np.clip(np.floor(places - 0.5), 0, np.maximum(counts - 2, 0))
    shares = np.where(counts > 1, places - 0.5 - lower, 0)
    corners = np.array(list(product((0, 1), repeat=len(places))))[..., None]
    values = np.array([_pixels(raster, lower + corner) for corner in corners])
    shares = np.where(np.isnan(values).any(axis=0), shares.clip(0, 1), shares)
    weights = np.where(corners, shares, 1 - shares).prod(axis=1) * ~np.isnan(values)
    base = np.fmin.reduce(values)  # so that a level raster gives no rounding errors
    return base + (weights * np.nan_to_num(values - base)).sum(axis=0) / weights.sum(axis=0)


def is_head(key: str) -> bool:
    """Whether a key is a boundary's head, pressure or bottom."""
    return key.startswith("boundary.") and key.endswith((".head", ".pressure", ".bottom"))


def data_on_boundaries(problem: Problem) -> list[str]:
    """A line for each raster on a boundary, for `brinkflow check`."""
    tables = [boundary.values for boundary in problem.boundaries]
    tables += [values for solute in problem.solutes for values in solute.boundaries]
    coefficients = {q for values in tables for each in values.values() for q in distinct(each)}
    nodes = walk(component for coefficient in coefficients for component in coefficient.components)
    found = (node.value for node in nodes if isinstance(node.value, BoundaryRaster))
    return sorted({f"{each.key}: from {each}" for each in found})


def on_boundary(raster: Raster, key: str) -> Expression:
    """The expression for a raster that is given as this key of a boundary."""
    if not raster.is_averaged:
        raise InputError("a boundary has no cells. Remove this.", f"{key}.average")
    is_interpolated = is_head(key)
    counts = raster.values.shape[::-1]
    places = [
        (symbol(axis) - low) * (count / (high - low))
        for axis, low, high, count in zip(AXES, *raster.extent.tolist(), counts, strict=False)
    ]
    inside = (x - symbol(f"n{axis}") * _INSET for axis, x in zip(AXES, places, strict=False))
    pixels = [] if is_interpolated else [apply("floor", x) for x in inside]
    data = Expression("data", value=BoundaryRaster(raster, key, is_interpolated))
    return Expression("raster", (data, *places, *pixels))
