"""What a site's maps and sections share: contours, their colours, names and legends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter

from brinkflow.core.arrays import Floats
from brinkflow.results.gis import contours

#: The resolution of these pictures, which are meant for print.
PRINT_DPI = 200
WATER_COLOUR = "#a9d3f5"
SHORE_COLOUR = "#1565a8"
LAND_COLOUR = "#6d4c21"
CONTOUR_COLOUR = "#1d4f5c"
#: A white rim, which keeps text legible on any ground.
HALO = [withStroke(linewidth=2.2, foreground="white", alpha=0.85)]
#: Both are light, since lines and names are drawn on them.
_HEAD_COLOURS = ("#6fb8ad", "#a5d4b4", "#d7ebc6", "#fbfbe6")
_SOLUTE_COLOURS = ("#fffdf5", "#ffe9a3", "#fdb45c", "#f27e4b", "#d9506b", "#a8509b")
#: With more levels than this, only every second gets its number.
_MOST_NUMBERS = 12


@dataclass(frozen=True)
class Shading:
    """The contours of one quantity, at levels that all panels of a picture share.

    Attributes:
        levels: Rising. A quantity that is the same everywhere has two, around its value.
        is_open: Whether there are values below the first level, and above the last.
    """

    label: str
    levels: Floats
    is_open: tuple[bool, bool]
    colours: Sequence[str]

    @classmethod
    def of_head(cls, label: str, values: Floats) -> "Shading":
        """Even levels over the bulk of these values, of which NaN are left out."""
        bulk = contours.spread(values)
        levels = contours.even_levels([bulk[[1, 1, 2, 2]]])
        if not len(levels):
            levels = contours.even_levels([bulk])
        return cls._around(label, levels, values, _HEAD_COLOURS)

    @classmethod
    def of_solute(cls, label: str, values: Floats, is_log: bool) -> "Shading":
        whole = contours.spread(values)[[0, 0, 3, 3]]
        levels = (contours.plume_levels if is_log else contours.even_levels)([whole])
        return cls._around(label, levels, values, _SOLUTE_COLOURS)

    @classmethod
    def _around(
        cls, label: str, levels: Floats, values: Floats, colours: Sequence[str]
    ) -> "Shading":
        values = values[np.isfinite(values)]
        if len(levels) < 2:
            middle = float(f"{values.mean():.6g}") if len(values) else 0.0
            levels = middle + (abs(middle) or 1) * np.array([-0.01, 0.01])
        values = contours.settled(values, levels)
        is_open = bool((values < levels[0]).any()), bool((values > levels[-1]).any())
        return cls(label, levels, is_open, colours)

    def fill(self, axes: Any, x: Floats, y: Floats, values: Floats) -> Any:
        """Colour the bands between the levels. `values` has the shape (y, x), and NaN gaps."""
        extend: Any = ("neither", "min", "max", "both")[self.is_open[0] + 2 * self.is_open[1]]
        count = len(self.levels) - 1 + sum(self.is_open)
        smooth = LinearSegmentedColormap.from_list("", list(self.colours))
        colormap = ListedColormap(smooth(np.linspace(0, 1, count)))
        norm = BoundaryNorm(self.levels, count, extend=extend)
        values = np.ma.masked_invalid(contours.settled(values, self.levels))
        return axes.contourf(x, y, values, self.levels, cmap=colormap, norm=norm, extend=extend)

    def draw_lines(self, axes: Any, x: Floats, y: Floats, values: Floats) -> Any:
        """Draw the contours, with their numbers. Returns them; None if there are none."""
        values = np.ma.masked_invalid(contours.settled(values, self.levels))
        if not values.count():
            return None
        # A level at the end of the range, as of a boundary's head, would only give specks.
        margin = np.diff(self.levels).min() / 20
        is_within = (values.min() + margin < self.levels) & (self.levels < values.max() - margin)
        levels = self.levels[is_within]
        if not len(levels):
            return None
        style = {"colors": CONTOUR_COLOUR, "linewidths": 0.6, "linestyles": "solid"}
        lines = axes.contour(x, y, values, levels, zorder=3, **style)
        numbered = np.intersect1d(levels, self._numbered)
        for text in axes.clabel(lines, numbered, fmt=_number, fontsize=7, inline_spacing=4):
            text.set(path_effects=HALO, zorder=5.5, clip_on=True, in_layout=False)
        return lines

    def add_bar(self, figure: Figure, filled: Any, grid: list[Any]) -> None:
        """Put the colour bar of what `fill` has returned beside these axes."""
        figure.colorbar(
            filled,
            ax=grid,
            label=self.label,
            ticks=self._numbered,
            format=FuncFormatter(lambda value, _: _number(value)),
            pad=0.02,
            aspect=28,
        )

    @property
    def _numbered(self) -> Floats:
        """The levels that get their numbers: all, or the rounder half."""
        if len(self.levels) <= _MOST_NUMBERS:
            return self.levels
        is_odd = round(self.levels[0] / (self.levels[1] - self.levels[0])) % 2
        return self.levels[is_odd::2]


def write_name(
    axes: Any, name: str, at: Any, offset: Sequence[float], colour: str = "black"
) -> None:
    """Write a name, so many points from its place. It leans away from the axes' right side."""
    low, high = axes.get_xlim()
    side = -1 if at[0] > low + 0.85 * (high - low) else 1
    axes.annotate(
        name,
        at,
        (side * offset[0], offset[1]),
        textcoords="offset points",
        ha="left" if side > 0 else "right",
        va="center",
        fontsize=8,
        color=colour,
        path_effects=HALO,
        zorder=8,
    )


def add_legend(figure: Figure, handles: Sequence[Artist]) -> None:
    """Put a legend under a figure, with each label once."""
    # Without the space, Matplotlib would leave out a name that starts with "_".
    by_label = {f" {handle.get_label()}": handle for handle in handles}
    if by_label:
        longest = max(map(len, by_label))
        columns = int(np.clip(15 * figure.get_figwidth() // (longest + 7), 1, 5))
        figure.legend(
            by_label.values(),
            by_label.keys(),
            loc="outside lower center",
            ncols=columns,
            fontsize=8.5,
            frameon=False,
        )


def _number(value: float) -> str:
    return f"{value:.10g}"
