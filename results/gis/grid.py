"""The pixels of a map, and which results have one."""

import math
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.results.stored_cells import StoredCells


@dataclass(frozen=True)
class Grid:
    """Square pixels. The rows run from north to south, and the columns from west to east."""

    west: float
    north: float
    pixel: float
    rows: int
    columns: int

    @classmethod
    def covering(cls, points: Floats, pixel: float) -> "Grid":
        """The least grid over these points whose lines are at multiples of the pixel's size. So
        the maps of different runs fit each other."""
        # Rounding errors must not add a row or a column.
        first = np.floor(points[:, :2].min(axis=0) / pixel + 1e-6)
        end = np.maximum(np.ceil(points[:, :2].max(axis=0) / pixel - 1e-6), first + 1)
        columns, rows = map(int, end - first)
        return cls(float(first[0] * pixel), float(end[1] * pixel), pixel, rows, columns)

    @property
    def x(self) -> Floats:
        """The centre of each column."""
        return self.west + self.pixel * (np.arange(self.columns) + 0.5)

    @property
    def y(self) -> Floats:
        """The centre of each row."""
        return self.north - self.pixel * (np.arange(self.rows) + 0.5)


def round_down(size: float) -> float:
    """The greatest of 1, 2 and 5 times a power of ten that does not pass this size."""
    size *= 1 + 1e-9
    power = math.floor(math.log10(size))
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= size)


def why_no_plan(stored: StoredCells) -> str | None:
    """Why these results cannot be seen from above, with the cure; None if they can.

    A 2D mesh in which gravity acts along an axis is an upright section. But a system of coordinates
    tells that it is meant as a plan, where confined ground has the same heads.
    """
    if stored.dim == 3:
        if abs(stored.up[:2]).max() < 1e-9 and stored.up[2] > 0:
            return None
        return (
            "maps look down the z axis, and this case's gravity has another direction. Turn the "
            "mesh so that z points up; or cut it in ParaView."
        )
    is_section = stored.has_gravity and stored.up.any()
    if is_section and (stored.unconfined.any() or "crs" not in stored.labels):
        return (
            "these results are an upright section, as gravity acts within their plane, and so they "
            "have no map. If the mesh is a layer seen from above, give each region its `thickness` "
            "and run it again. For a section's values, give the case a [profile.NAME]."
        )
    return None
