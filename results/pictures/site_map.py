"""A site's map: contours of head or of a solute, with shores, wells, pathlines and zones."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredOffsetbox, AnchoredText, AuxTransformBox, HPacker, TextArea
from matplotlib.patches import Patch, PathPatch, Rectangle

from brinkflow.core.arrays import Floats
from brinkflow.results.gis.columns import Columns, whole_maps
from brinkflow.results.gis.grid import Grid, round_down
from brinkflow.results.pictures import shading
from brinkflow.results.pictures.dry_ground import GRAINS, HATCH, SAND_COLOUR
from brinkflow.results.pictures.footprints import as_path, footprint, top_faces
from brinkflow.results.pictures.lettering import plain_coordinates
from brinkflow.results.pictures.limit_line import draw_limit
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.pathlines import draw_pathlines, draw_zones
from brinkflow.results.pictures.scene import MARK_STYLES, MOST_LABELS
from brinkflow.results.pictures.shading import HALO, Shading
from brinkflow.results.pictures.stored import Stored

#: The points along a map's longer side, from which its contours are drawn.
_PIXELS = 400
#: The margin around the area that is shown, as a share of its longer side.
_MARGIN = 0.04
_ABSENT_COLOUR = "0.92"


class SiteMap:
    """The map of one region, or of all.

    Args:
        region: The region's number; None for all.
    """

    def __init__(self, stored: Stored, region: int | None, options: Options) -> None:
        self._stored = stored
        self._region = region
        self._options = options
        cell, triangles = stored.top
        self._site = self._area = footprint(triangles)
        self._lakes = {
            stored.regions[number - 1]["name"]: footprint(triangles[stored.region[cell] == number])
            for number in np.unique(stored.region[cell][stored.brinkman[cell]]).tolist()
        }
        if region is not None:
            self._area = footprint(top_faces(stored, np.flatnonzero(stored.region == region))[1])
        bounds = np.reshape(self._area.bounds, (2, 2))
        shorter, longer = sorted(np.ptp(bounds, axis=0))
        pixel = float(np.clip(shorter / 20, longer / (10 * _PIXELS), longer / _PIXELS))
        self._grid = Grid.covering(bounds + pixel * np.array([[-1], [1]]), pixel)
        margins = np.maximum(_MARGIN * longer, (longer / 4 - np.ptp(bounds, axis=0)) / 2)
        self._box = bounds + np.array([-margins, margins])
        self._box[0, 1] -= _MARGIN * longer  # for the scale bar

    def of_flow(self, frames: Sequence[int], traces: Mapping[str, Floats]) -> Figure:
        """The water table, or the head, in these frames. `traces` has the sections' ends."""
        stored = self._stored
        name = stored.potential
        assert name is not None
        is_table = self._region is None and name == "head" and bool(stored.unconfined.any())
        values = self._maps(
            lambda lines, frame: lines.water_table(frame) if is_table else lines.mean(name, frame),
            frames,
        )
        words = "water table" if is_table else name
        title = "Water table" if is_table else f"{name.capitalize()}{self._where('mean')}"
        style = Shading.of_head(self._options.label(words, name), values)
        has_times = len(stored.frames_with(name)) > 1
        return self._figure(
            title, frames, has_times, values, style, traces, is_flow=True, is_table=is_table
        )

    def of_solute(
        self, name: str, frames: Sequence[int], is_log: bool, traces: Mapping[str, Floats]
    ) -> Figure:
        """A solute in these frames. Over all regions, a mean would hide a plume in one layer."""
        is_whole = self._region is None
        measure = Columns.greatest if is_whole else Columns.mean
        values = self._maps(lambda lines, frame: measure(lines, name, frame), frames)
        title = f"{name}{self._where('highest' if is_whole else 'mean')}"
        style = Shading.of_solute(self._options.label(name, "concentration"), values, is_log)
        has_times = len(self._stored.times) > 1
        limit = self._options.limits.get(name)
        return self._figure(
            title, frames, has_times, values, style, traces, is_flow=False, limit=limit
        )

    def _where(self, measure: str) -> str:
        """The rest of a title, after the name of what is shown."""
        stored = self._stored
        words = "" if self._region is None else f" in {stored.regions[self._region - 1]['name']}"
        if stored.dim == 2:
            return words
        drains = stored.unconfined[(stored.region == self._region) | (self._region is None)].any()
        return f"{words}, {measure} over the {'wet ' * bool(drains)}thickness"

    def _maps(self, of_frame: Any, frames: Sequence[int]) -> Floats:
        """Each frame's values, carried a little past the area's edge, at which they are clipped."""

        def of_rows(lines: Columns) -> list[Floats]:
            return [1.0 * lines.is_covered(), *(of_frame(lines, frame) for frame in frames)]

        found = whole_maps(self._stored, self._grid, self._region, of_rows)
        is_outside, values = found[0] == 0, found[1:]
        for _ in range(2):
            padded = np.pad(values, [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
            around = [padded[:, 2:, 1:-1], padded[:, :-2, 1:-1]]
            around += [padded[:, 1:-1, 2:], padded[:, 1:-1, :-2]]
            with np.errstate(invalid="ignore"):
                means = np.nansum(around, axis=0) / np.isfinite(around).sum(axis=0)
            values = np.where(is_outside & np.isnan(values), means, values)
        is_dry = np.isnan(values) & ~is_outside
        self._has_dry_ground = bool(is_dry.any())
        return values

    def _figure(
        self,
        title: str,
        frames: Sequence[int],
        has_times: bool,
        values: Floats,
        style: Shading,
        traces: Mapping[str, Floats],
        is_flow: bool,
        is_table: bool = False,
        limit: float | None = None,
    ) -> Figure:
        figure, grid = self._panels(len(frames))
        for axes, frame, shown in zip(grid, frames, values, strict=True):
            handles = self._draw_ground(axes)
            filled = style.fill(axes, self._grid.x, self._grid.y, shown)
            lines = style.draw_lines(axes, self._grid.x, self._grid.y, shown) if is_flow else None
            for artist in filter(None, (filled, lines)):
                artist.set_clip_path(as_path(self._area), axes.transData)
            if limit is not None:
                handles += draw_limit(
                    axes, self._grid.x, self._grid.y, shown, limit, as_path(self._area)
                )
            self._draw_site_zones(axes, with_names=axes is grid[0], may_fill=is_flow)
            handles += self._draw_lakes(axes, shown if is_table else None)
            handles += self._draw_marks(axes, with_names=axes is grid[0])
            groups = self._stored.pathlines
            handles += draw_zones(axes, groups, self._options, opacity=0.35 * is_flow)
            handles += draw_pathlines(axes, groups) if is_flow else []
            for letter, ends in traces.items():
                self._draw_trace(axes, letter, ends)
            when = self._options.when(self._stored.times[frame]) if has_times else ""
            if len(grid) > 1:
                axes.set_title(when, size=10)
                axes.label_outer()
            else:
                axes.set_title(f"{title}; {when}" if when else title)
        if len(grid) > 1:
            figure.suptitle(title)
        self._draw_scale(grid[-1])
        if np.isfinite(values).any():
            style.add_bar(figure, filled, grid)
        shading.add_legend(figure, handles)
        return figure

    def _panels(self, count: int) -> tuple[Figure, list[Any]]:
        """A figure with so many axes, which have their limits and labels."""
        width, height = np.ptp(self._box, axis=0)
        aspect = height / width
        columns = 1 if aspect < 0.4 else min(count, 2 if count in (2, 4) else 3)
        rows = math.ceil(count / columns)
        inches = min(7.5 if columns == 1 else 9.5 / columns, 7 / aspect)
        size = max(inches * columns + 2, 7), (inches * aspect + 0.4) * rows + 1.4
        figure = Figure(size, shading.PRINT_DPI, layout="compressed")
        grid = list(figure.subplots(rows, columns, squeeze=False).flat)
        for axes in grid[count:]:
            axes.remove()
        crs = self._stored.labels.get("crs", "")
        x_label, y_label = (
            self._options.label(axis, "length")
            for axis in (("easting", "northing") if crs else "xy")
        )
        if crs:  # a code, or a WKT, whose first text is its name
            x_label += ", in " + (crs.split('"')[1] if '"' in crs else crs)
        for axes in grid[:count]:
            axes.set(xlim=self._box[:, 0], ylim=self._box[:, 1], aspect=1)
            axes.set(xlabel=x_label, ylabel=y_label)
            axes.tick_params(labelsize=8.5)
            axes.tick_params("y", labelrotation=90)
            for label in axes.get_yticklabels():
                label.set_verticalalignment("center")
            plain_coordinates(axes)
        return figure, grid[:count]

    def _draw_ground(self, axes: Any) -> list[Artist]:
        """Draw the outlines, and what shows where there is no value."""
        handles: list[Artist] = []
        if self._region is not None and self._area.area < 0.999 * self._site.area:
            _add_area(axes, self._site, facecolor=_ABSENT_COLOUR, linewidth=0, zorder=0.1)
            _add_area(axes, self._area, fill=False, edgecolor="0.4", linewidth=0.6, zorder=3)
            name = self._stored.regions[self._region - 1]["name"]
            handles.append(Patch(facecolor=_ABSENT_COLOUR, label=f"no {name}"))
        if self._has_dry_ground:
            dry = {"facecolor": SAND_COLOUR, "hatch": HATCH, **GRAINS}
            _add_area(axes, self._area, zorder=0.2, **dry)
            handles.append(Patch(label="dry", **dry))
        _add_area(axes, self._site, fill=False, edgecolor="black", linewidth=0.9, zorder=3.2)
        return handles

    def _draw_site_zones(self, axes: Any, with_names: bool, may_fill: bool) -> None:
        """Draw the rivers and drains as water, and the site's other zones by their outlines."""
        zones = self._stored.solution.header.site_zones
        lakes = shapely.union_all(list(self._lakes.values()))
        for zone in zones:
            area = shapely.from_wkt(zone["area"]).difference(lakes)
            if area.is_empty:
                continue
            colour = shading.SHORE_COLOUR if zone["is_water"] else shading.LAND_COLOUR
            style: dict[str, Any] = {"edgecolor": colour, "linewidth": 0.7}
            style["facecolor"] = shading.WATER_COLOUR if zone["is_water"] and may_fill else "none"
            _add_area(axes, area, zorder=2.1, linestyle="-" if zone["is_water"] else "--", **style)
            if with_names and len(zones) <= MOST_LABELS:
                inner = area.point_on_surface()
                shading.write_name(axes, zone["name"], (inner.x, inner.y), (3, 8), colour)

    def _draw_lakes(self, axes: Any, water_table: Floats | None) -> list[Artist]:
        """Draw the shores. On a map of the water table, lakes are filled, and get their levels."""
        is_filled = water_table is not None
        style: dict[str, Any] = {"edgecolor": shading.SHORE_COLOUR, "linewidth": 1.1}
        style["facecolor"] = shading.WATER_COLOUR if is_filled else "none"
        for name, lake in self._lakes.items():
            _add_area(axes, lake, zorder=2.2, **style)
            shore = style | {"facecolor": "none", "path_effects": [] if is_filled else HALO}
            _add_area(axes, lake, zorder=4.2, **shore)
            inner = lake.centroid if lake.contains(lake.centroid) else lake.point_on_surface()
            words = name
            if water_table is not None:
                row = abs(self._grid.y - inner.y).argmin()
                level = water_table[row, abs(self._grid.x - inner.x).argmin()]
                words += f"\n{self._rounded(level)}"
            if len(self._lakes) <= MOST_LABELS:
                axes.annotate(
                    words,
                    (inner.x, inner.y),
                    (0, -4),  # below a section's trace, and a probe in the middle
                    textcoords="offset points",
                    ha="center",
                    va="top",
                    color=shading.SHORE_COLOUR,
                    style="italic",
                    fontsize=8.5,
                    path_effects=HALO,
                    zorder=7,
                )
        label = "open water" if is_filled else "shore"
        return [Patch(label=label, **style)] if self._lakes else []

    def _rounded(self, height: float) -> str:
        """A height with its unit, to two decimals; on a small map, to more."""
        decimals = max(2, math.ceil(4 - math.log10(np.ptp(self._box[:, 0]))))
        return f"{height:z.{decimals}f} {self._options.units.get('length', '')}".strip()

    def _draw_marks(self, axes: Any, with_names: bool) -> list[Artist]:
        handles: list[Artist] = []
        marks = {kind: self._stored.marks.get(kind, {}) for kind in ("wells", "probes")}
        with_names &= sum(map(len, marks.values())) <= MOST_LABELS
        for kind, by_name in marks.items():
            style: dict[str, Any] = MARK_STYLES[kind] | {"linestyle": ""}
            style["markersize"] = min(style["markersize"], 7)
            for name, points in by_name.items():
                at = np.mean(points, axis=0)[:2]
                axes.plot(*at, zorder=6, **style)
                if with_names:
                    shading.write_name(axes, name, at, (6, -7) if kind == "wells" else (4, 6))
            if by_name:
                handles.append(Line2D([], [], label=kind.removesuffix("s"), **style))
        return handles

    def _draw_trace(self, axes: Any, letter: str, ends: Floats) -> None:
        """Draw where a section lies, with a letter beyond each end."""
        axes.plot(*ends.T, color="black", linewidth=0.8, dashes=(7, 2, 1, 2), zorder=5)
        outward = 7 * (ends[1] - ends[0]) / np.linalg.norm(ends[1] - ends[0])
        for end, offset, text in zip(
            ends, (-outward, outward), (letter, f"{letter}′"), strict=True
        ):
            words = {"ha": "center", "va": "center", "weight": "bold", "path_effects": HALO}
            axes.annotate(text, end, offset, textcoords="offset points", size=9, zorder=8, **words)

    def _draw_scale(self, axes: Any) -> None:
        """Draw a scale bar; and with a system of coordinates, an arrow to its grid's north."""
        width = np.ptp(self._box[:, 0])
        length = round_down(width / 4)
        unit = self._options.units.get("length", "")
        ruler = AuxTransformBox(axes.transData)
        for half, colour in enumerate(("black", "white")):
            sides = length / 2, width / 150
            ruler.add_artist(
                Rectangle((half * length / 2, 0), *sides, fc=colour, ec="black", lw=0.6)
            )
        words = TextArea(f"{length:g} {unit}".strip(), textprops={"size": 8})
        both = HPacker(children=[ruler, words], align="center", pad=0, sep=4)
        bar = AnchoredOffsetbox("lower left", child=both, pad=0.3, borderpad=0.3)
        bar.patch.set(alpha=0.85, linewidth=0)
        axes.add_artist(bar).set_zorder(9)
        if "crs" in self._stored.labels:
            arrow = AnchoredText("▲ N", "lower right", pad=0.3, borderpad=0.3, prop={"size": 9})
            arrow.patch.set(alpha=0.85, linewidth=0)
            axes.add_artist(arrow).set_zorder(9)


def _add_area(axes: Any, area: Any, **style: Any) -> None:
    axes.add_artist(PathPatch(as_path(area), **style)).set_in_layout(False)
