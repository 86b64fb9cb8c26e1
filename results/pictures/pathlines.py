"""Pathlines and their zones, on any map or section."""

from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.patheffects import withStroke

from brinkflow.core.arrays import Floats
from brinkflow.results.pathline_files import StoredPathlines
from brinkflow.results.pictures.footprints import as_path
from brinkflow.results.pictures.options import Options

_COLOURS = ("#4a148c", "#c2185b", "#263238", "#00695c", "#8d4b00", "#1a49c4", "#827717")
#: About the most lines that are drawn of one `[pathlines.NAME]`.
_MOST_LINES = 40
#: The most entries in a legend: of pathlines, and of zones.
_MOST_ENTRIES = 9
_GOLDEN = (5**0.5 - 1) / 2


def draw_pathlines(
    axes: Any,
    groups: Sequence[StoredPathlines],
    placed: Callable[[Floats], Floats] = lambda points: points[:, :2],
    on_dark: bool = False,
) -> list[Artist]:
    """Draw some of the lines, in a colour for each place where they end. Returns the legend's
    entries, which tell the shares of all lines.

    Args:
        placed: Gives a line's points in the axes; NaN for those that are not to be seen.
        on_dark: Whether they need a light rim.
    """
    handles: list[Artist] = []
    colours = cycle(_COLOURS)
    rim = [withStroke(linewidth=1.3, foreground="white", alpha=0.45)] * on_dark
    for group in groups:
        ends = np.array(group.ends)
        # An even stride could fall in step with the pattern of their starts.
        rank = (np.arange(len(ends)) * _GOLDEN) % 1
        shares = {end: group.weights[ends == end].sum() for end in dict.fromkeys(group.ends)}
        for end in sorted(shares, key=lambda end: -shares[end]):
            own = np.flatnonzero(ends == end)
            shown = own[rank[own].argsort()[: 1 + len(own) * _MOST_LINES // len(ends)]]
            gap = np.full((1, 2), np.nan)
            points = np.concatenate([part for i in shown for part in (placed(group.lines[i]), gap)])
            colour = next(colours)
            if np.isfinite(points).any():
                style = {"color": colour, "linewidth": 0.6, "path_effects": rim}
                axes.plot(*points.T, zorder=4, scalex=False, scaley=False, **style)
                label = _words(group, end, shares[end])
                handles.append(Line2D([], [], color=colour, linewidth=1.2, label=label))
    return handles[:_MOST_ENTRIES]


def draw_zones(
    axes: Any, groups: Sequence[StoredPathlines], options: Options, opacity: float
) -> list[Artist]:
    """Draw the zones, with the youngest darkest and on top. Returns the legend's entries."""
    ages = sorted({age for group in groups for age in group.zones})
    colours = colormaps["YlOrRd"](np.linspace(0.85, 0.35, len(ages)))
    handles: list[Artist] = []
    for age, colour in zip(ages[::-1], colours[::-1], strict=True):
        style: dict[str, Any] = {"facecolor": to_rgba(colour, opacity), "linewidth": 1}
        style["edgecolor"] = 0.8 * colour[:3]
        for group in groups:
            if age in group.zones and not group.zones[age].is_empty:
                # On a map, lakes and rivers lie between a zone's colour and its outline.
                outline = as_path(group.zones[age])
                axes.add_artist(PathPatch(outline, zorder=2, **style))
                axes.add_artist(PathPatch(outline, zorder=3.5, **(style | {"facecolor": "none"})))
        handles.insert(0, Patch(label=f"zone of {options.duration(age)}", **style))
    return handles[:_MOST_ENTRIES]


def _words(group: StoredPathlines, end: str, share: float) -> str:
    where = f"{'from' if group.is_backward else 'to'} {end}"
    percent = "< 1" if share < 0.005 else f"{100 * share:.0f}"
    return f"pathlines {group.name}, {'under way' if end == 'time' else where} ({percent} %)"
