"""What every reader of rasters takes and returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.core import limits
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError


@dataclass(frozen=True)
class Grid:
    """Values of shape ([nz,] ny, nx), or a flat list; and what the file says of their place.

    Attributes:
        movable: Whether the case's `extent` may take the place of the file's.
        scale, offset: The file's own, which turn these stored values into what they stand for.
        crs: The system of coordinates that it names, as rasterio holds it; or None.
    """

    values: Floats
    extent: Floats | None = None
    first_row: str | None = None
    movable: bool = False
    scale: float = 1.0
    offset: float = 0.0
    crs: Any = None


@dataclass(frozen=True)
class RasterKeys:
    """What the case says about a raster; None where it says nothing."""

    extent: Floats | None = None
    first_row: str | None = None
    first_layer: str | None = None
    scale: float = 1.0
    shape: tuple[int, ...] | None = None
    column: str | None = None
    band: int | None = None
    decimal: str | None = None
    no_data: float | None = None
    average: str = "cell"

    @property
    def dim(self) -> int:
        """3 if `extent` or `shape` has a third axis."""
        return max(len(self.shape or ()), 2 if self.extent is None else self.extent.shape[1])

    def agrees(self, grid: Grid) -> bool:
        """Whether `extent` is the file's own, or runs through the centres of its outer pixels."""
        assert self.extent is not None and grid.extent is not None
        pixel = (grid.extent[1] - grid.extent[0]) / grid.values.shape[::-1]
        inward = (self.extent - grid.extent) / pixel * [[1], [-1]]
        return bool((abs(inward) < 0.1).all() or (abs(inward - 0.5) < 0.1).all())


def check_count(count: int) -> None:
    if count > limits.RASTER_VALUES:
        raise InputError(
            f"there are {count} values, and the limit is {limits.RASTER_VALUES}. Coarsen it."
        )


def with_gaps(values: Floats, mark: float | None) -> Floats:
    """The values with NaN for the mark of no data.

    Either may have been through single precision, and a huge mark is often printed with six digits.
    """
    if mark is None:
        return values
    digits = 1e-5 if abs(mark) > 1e19 else 2**-23
    with np.errstate(over="ignore"):
        return np.where(np.isclose(values, mark, rtol=digits, atol=0), np.nan, values)
