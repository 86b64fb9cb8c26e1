"""Where ground lies above the water table, and how the pictures show that."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from brinkflow.casefile.outputs import SATURATION
from brinkflow.core.arrays import Flags, Floats
from brinkflow.results.pictures.choices import Colours
from brinkflow.results.pictures.stored import Plane, at_nodes

WATER_TABLE_COLOUR = "#00b4ff"
SAND_COLOUR = "#ead7a8"
SAND = np.frombuffer(bytes.fromhex(SAND_COLOUR[1:]), np.uint8)
_GRAIN_COLOUR = "#a8905a"
#: Dry ground is dotted, since some colour scales come close to the colour of sand.
GRAINS: dict[str, Any] = {"edgecolor": _GRAIN_COLOUR, "linewidth": 0}
HATCH = "..."
#: A solute tints dry ground by this share of its own colour, from this place on its scale upward.
_TINT = 0.45
_FULLY_TINTED = 0.2


class WaterTable(NamedTuple):
    """A frame's water table: the place where the pressure is zero.

    Attributes:
        pressure: At the nodes.
        drains: Whether each cell is dry where its pressure is negative. Confined ground is not.
        shows: Whether the table is drawn in each cell. In a lake it is the level.
    """

    pressure: Floats
    drains: Flags
    shows: Flags

    def dry_nodes(self, plane: Plane) -> Flags:
        return at_nodes(plane, self.drains) & (self.pressure < 0)


def water_table_in(plane: Plane, frame: int) -> WaterTable | None:
    """A frame's water table; None if the results tell of none, or all their ground is wet."""
    if not plane.has_water_table:
        return None
    # The table may cut a corner off a cell that counts as full, so whole regions are taken.
    is_partly_dry = plane.field(SATURATION, frame)[plane.cells[:, 0]] < 1 - 1e-6
    drains = np.isin(plane.region, plane.region[is_partly_dry])
    if not drains.any():
        return None
    return WaterTable(plane.field("pressure", frame), drains, drains | plane.brinkman)


def dried(colours: Colours, shares: Floats) -> Colours:
    """The colours of these places on a solute's scale, as they look in dry ground. At the scale's
    foot that is plain sand."""
    tint = _TINT * (shares[:, None] / _FULLY_TINTED).clip(max=1)
    return ((1 - tint) * SAND + tint * colours).astype(np.uint8)


def legend_handles() -> list[Artist]:
    return [
        Line2D([], [], color=WATER_TABLE_COLOUR, label="water table"),
        Patch(facecolor=SAND_COLOUR, hatch=HATCH, **GRAINS, label="dry ground"),
    ]
