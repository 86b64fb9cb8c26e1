"""The contours of maps, and their levels."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from contourpy import contour_generator

from brinkflow.core.arrays import Floats
from brinkflow.results.gis.grid import Grid, round_down

#: The fewest intervals over the bulk of a map, and the most levels beyond it on either side.
_INTERVALS = 8
_MOST_BEYOND = 50
#: A value this near to a level, as a share of their spacing, is taken to be on it.
_ON_LEVEL = 1e-4


def spread(values: Floats) -> Floats:
    """The least of a map's values, the ends of their bulk, and the greatest; NaN if it has none.

    The bulk leaves out the tip of a well's cone, which would take most of the levels.
    """
    values = values[np.isfinite(values)]
    return np.percentile(values, (0, 0.5, 99.5, 100)) if len(values) else np.full(4, np.nan)


def even_levels(spreads: Sequence[Floats]) -> Floats:
    """Round, evenly spaced levels around the values of maps with these `spread`s. There are none
    if only rounding errors part the values."""
    if np.isnan(spreads).all():
        return np.zeros(0)
    least, low = np.nanmin(spreads, axis=0)[:2]
    high, greatest = np.nanmax(spreads, axis=0)[2:]
    noise = 1e-9 * max(abs(least), abs(greatest))
    if high - low <= noise:
        low, high = least, greatest
    if high - low <= noise:
        return np.zeros(0)
    step = round_down((high - low) / _INTERVALS)
    first = math.floor(max(least / step + _ON_LEVEL, low / step - _MOST_BEYOND))
    last = math.ceil(min(greatest / step - _ON_LEVEL, high / step + _MOST_BEYOND))
    return np.array([float(f"{number * step:.14g}") for number in range(first, last + 1)])


def plume_levels(spreads: Sequence[Floats]) -> Floats:
    """The levels for a concentration: 1, 2 and 5 times the powers of ten, down to a thousandth of
    its peak. If it has a background, or is signed, they are even over its range."""
    if np.isnan(spreads).all():
        return np.zeros(0)
    least, peak = np.nanmin(spreads), np.nanmax(spreads)
    if not (peak > 0 and -0.3 * peak <= least <= 0.01 * peak):
        return even_levels([np.repeat([least, peak], 2)])
    levels = [round_down(0.99 * peak)]
    while (lower := round_down(0.9 * levels[-1])) >= 0.99e-3 * peak:
        levels.append(lower)
    return np.array(levels[::-1])


def settled(values: Floats, levels: Floats) -> Floats:
    """The values, with those that are all but on a level put on it. Otherwise the rounding errors
    in a lake that stands at that level would get contours."""
    if len(levels) < 2:
        return values
    nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
    return np.where(abs(values - nearest) < _ON_LEVEL * np.diff(levels).min(), nearest, values)


def contour_lines(grid: Grid, values: Floats, levels: Floats) -> Iterator[tuple[float, Floats]]:
    """Each contour's level, and its points (n, 2). `values` has the grid's shape, and NaN gaps."""
    if min(values.shape) < 2:
        return
    generator = contour_generator(grid.x, grid.y, settled(values, levels), line_type="Separate")
    for level in levels.tolist():
        for line in generator.lines(level):
            points = np.asarray(line)
            if np.ptp(points, axis=0).any():
                yield level, points
