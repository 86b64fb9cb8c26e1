"""Values given per primal cell: seeded random fields, and rasters."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.errors import InputError, position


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
    """

    name: str
    values: Floats
    extent: Floats

    def __str__(self) -> str:
        counts, gaps = " x ".join(map(str, self.values.shape[::-1])), np.isnan(self.values)
        low, high = (f.reduce(self.values, axis=None) for f in (np.fmin, np.fmax))
        return (
            f"{self.name}: {counts} pixels from {position(self.extent[0])} to "
            f"{position(self.extent[1])}, {low:.6g} to {high:.6g}, {gaps.sum()} without data"
        )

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
