"""The line on a map or a section along which a solute is at its limit."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from brinkflow.core.arrays import Floats

#: A white rim shows it on dark colours too.
_RIM = [withStroke(linewidth=2.4, foreground="white")]


def draw_limit(
    axes: Any, x: Floats, y: Floats, values: Floats, limit: float | None, clip: Any = None
) -> list[Artist]:
    """Draw it, if there is a limit. Returns what a legend needs for it.

    Args:
        values: On the grid of x and y, with NaN where there are none.
        clip: A path in the data's coordinates, outside which nothing is drawn.
    """
    if limit is None:
        return []
    shown = np.ma.masked_invalid(values)
    if shown.count() and shown.min() < limit < shown.max():
        line = axes.contour(x, y, shown, [limit], colors="black", linestyles="--", linewidths=1)
        line.set(path_effects=_RIM, zorder=3.5)
        if clip is not None:
            line.set_clip_path(clip, axes.transData)
    return [Line2D([], [], color="black", linestyle="--", linewidth=1, label=f"limit {limit:g}")]
