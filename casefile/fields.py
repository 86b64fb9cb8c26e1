"""Values given per primal cell: seeded random fields, and rasters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, position
from brinkflow.core.expressions.graph import Expression, walk


@dataclass(frozen=True)
class RandomField:
    """Independent values for the cells of the mesh before refinement."""

    logarithmic: bool
    low: float
    high: float
    seed: int

    def sample(self, cells: Ints) -> Floats:
        """Values for these cell numbers. Each depends on its own number and the seed alone."""
        # NumPy keeps a bit generator's raw stream the same from release to release.
        bits = np.random.PCG64(self.seed).random_raw(int(cells.max(initial=0)) + 1)[cells]
        uniform = (bits >> np.uint64(11)) * 2.0**-53
        if self.logarithmic:
            return self.low * (self.high / self.low) ** uniform
        return self.low + (self.high - self.low) * uniform


@dataclass(frozen=True, eq=False)
class Raster:
    """A grid of values, constant in each pixel.

    Attributes:
        values: Shape ([nz,] ny, nx), each coordinate rising; NaN where there is no data.
        extent: The lowest and the highest corner of the pixels.
        is_averaged: Whether a cell takes the average of its pixels, or the one at its centre.
        crs: The system of coordinates that its file names, as rasterio holds it; or None.
    """

    name: str
    values: Floats
    extent: Floats
    is_averaged: bool = True
    crs: Any = None

    def __str__(self) -> str:
        counts, gaps = " x ".join(map(str, self.values.shape[::-1])), np.isnan(self.values)
        low, high = (f.reduce(self.values, axis=None) for f in (np.fmin, np.fmax))
        return (
            f"{self.name}: {counts} pixels from {position(self.extent[0])} to "
            f"{position(self.extent[1])}, {low:.6g} to {high:.6g}, {gaps.sum()} without data"
        )

    @property
    def pixel(self) -> Floats:
        """The size of a pixel, along each of the raster's axes."""
        return (self.extent[1] - self.extent[0]) / self.values.shape[::-1]

    def edges(self, axis: int) -> Floats:
        """The coordinates that bound the pixels along an axis; none along z in a map."""
        if axis >= self.values.ndim:
            return np.zeros(0)
        low, high = self.extent[:, axis]
        return np.linspace(low, high, self.values.shape[-1 - axis] + 1)

    def nearest(self, coordinates: Sequence[Floats]) -> Floats:
        """The values of the pixels nearest to points whose coordinates broadcast; NaN in a gap."""
        indices = [
            np.clip((x - low) / (high - low) * count, 0, count - 1).astype(int)
            for x, low, high, count in zip(
                coordinates, *self.extent, self.values.shape[::-1], strict=False
            )
        ]
        return self.values[tuple(indices[::-1])]

    def sample(self, centres: Floats) -> Floats:
        """Values at points of shape (n, dim). A 2D raster in three dimensions is a map."""
        counts = np.array(self.values.shape[::-1])
        pixels = (
            (centres[:, : len(counts)] - self.extent[0])
            / (self.extent[1] - self.extent[0])
            * counts
        )
        slack = 1e-6  # of a pixel: a centre on a line between pixels falls alike in any units
        outside = ((pixels < -slack) | (pixels > counts + slack)).any(axis=1)
        if outside.any():
            raise InputError(
                f"the cell at {position(centres[outside][0])} lies outside '{self.name}', which "
                f"reaches from {position(self.extent[0])} to {position(self.extent[1])}. "
                "Correct `extent`, or use a raster that covers the region."
            )
        values = self.values[tuple(np.clip((pixels + slack).astype(int), 0, counts - 1).T[::-1])]
        if (missing := np.isnan(values)).any():
            raise InputError(
                f"'{self.name}' has no data for the cell at {position(centres[missing][0])}. "
                "Fill the gap, or leave that cell out of the region."
            )
        return values


def averaged_rasters(expressions: Sequence[Expression]) -> list[Raster]:
    """The rasters in some expressions of which a cell takes the average."""
    names = (node.value for node in walk(expressions))
    return [name for name in names if isinstance(name, Raster) and name.is_averaged]
