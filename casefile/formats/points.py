"""Values with their coordinates, in any order, into a grid."""

import math

import numpy as np

from brinkflow.casefile.formats.grid import Grid, check_count
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, position
from brinkflow.core.tensors import AXES

#: By how much of a pixel a coordinate may be off, since it is printed with few digits.
_ROUNDING = 0.06


def from_points(points: Floats, values: Floats, extent: Floats | None) -> Grid:
    """The grid whose pixels have their centres at `points` (n, dim). Others are gaps.

    `extent` gives the size of the pixels only where there is a single row or column.
    """
    axes = AXES[: points.shape[1]]
    if not np.isfinite(points).all():
        raise InputError(f"a row lacks its {' or '.join(axes)}. Complete the row, or remove it.")
    numbers, sizes = zip(*map(_numbers, points.T, axes), strict=True)
    place, counts = numbers[::-1], [int(n.max()) + 1 for n in numbers[::-1]]
    if math.prod(counts) > max(100, 20 * len(values)):
        raise _scattered(" and ".join(axes))
    check_count(math.prod(counts))
    grid = np.full(counts, np.nan)
    grid[place] = values
    clash = ~((grid[place] == values) | (np.isnan(values) & np.isnan(grid[place])))
    if clash.any():
        raise InputError(
            f"there are several values at {position(points[clash][0])}. Keep one, or one layer; "
            "for layers in 3D, give `extent` with z."
        )
    low, high, size = points.min(axis=0), points.max(axis=0), np.array(sizes)
    if extent is not None:
        size = np.where(size > 0, size, extent[1] - extent[0])
    elif not size.all():
        raise InputError("a single row or column has no width. Add extent = [[x0, y0], [x1, y1]].")
    return Grid(grid, np.array([low - size / 2, high + size / 2]), "bottom")


def is_evenly_spaced(labels: Floats) -> bool:
    steps = np.diff(labels)
    return len(steps) > 0 and bool(
        (abs(steps - steps.mean()) < _ROUNDING * abs(steps.mean())).all()
    )


def _numbers(coordinates: Floats, axis: str) -> tuple[np.ndarray, float]:
    """Each point's pixel along an axis, and their size; 0 if there is only one."""
    distinct = np.unique(coordinates)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > max(1e-3 * gaps.max(initial=0), 1e-13 * abs(distinct).max())]
    if not len(gaps):
        return np.zeros(len(coordinates), int), 0.0
    size = float(distinct[-1] - distinct[0]) / np.round(gaps / gaps.min()).sum()
    pixels = (coordinates - distinct[0]) / size
    if abs(pixels - pixels.round()).max() > _ROUNDING:
        raise _scattered(axis)
    return pixels.round().astype(int), size


def _scattered(axes: str) -> InputError:
    return InputError(
        f"the points are not evenly spaced in {axes}. Interpolate them onto a grid, as gdal_grid "
        "does."
    )
