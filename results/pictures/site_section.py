"""A site's upright section: layers, water table, dry ground and wells, with heads or a solute."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.artist import Artist
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from brinkflow.core.arrays import Flags, Floats
from brinkflow.results.pictures import shading
from brinkflow.results.pictures.dry_ground import GRAINS, HATCH
from brinkflow.results.pictures.limit_line import draw_limit
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.pathlines import draw_pathlines
from brinkflow.results.pictures.scene import MARK_STYLES, MOST_LABELS, WELL_COLOUR, Scene
from brinkflow.results.pictures.shading import Shading
from brinkflow.results.pictures.stored import Stored, UprightSection

#: The colours of the ground's regions, in their order.
_LAYER_COLOURS = (
    *("#ecd48e", "#b4b9a4", "#e6b183", "#c5aeb4", "#c3cf94"),
    *("#c9a986", "#a9c4b8", "#e3c3b0", "#b3b3c6", "#d6d2b0"),
)
#: Dry ground is paler by this share.
_PALER = 0.6
_TABLE_COLOUR = "#0077e6"
#: The most regions in the legend.
_MOST_LAYERS = 20
#: The room above the ground, for the wells' names, as a share of the section's height.
_SKY = 0.12
#: The fewest points at which a pathline is tested for being near the section.
_LINE_POINTS = 300


class SiteSection:
    """The pictures of one section, which maps show under this `letter`."""

    def __init__(
        self, stored: Stored, section: UprightSection, letter: str, options: Options
    ) -> None:
        self._stored = stored
        self._section = section
        self._letter = letter
        self._options = options
        self._scene = Scene(section, may_widen=False)
        self._x, self._z = self._scene.centres(1)
        #: Whether each pixel shows open water, and whether unconfined ground.
        cell = self._scene.pixels.cell
        self._in_water = section.brinkman[cell]
        self._drains = np.array(stored.solution.header.unconfined)[section.region - 1][cell]
        #: The height of the mesh's top in each column of pixels; NaN in a gap.
        self._land = np.fmax.reduce(np.where(cell >= 0, self._z[:, None], np.nan), axis=0)
        is_ground = np.array([region["model"] == "darcy" for region in stored.regions])
        of_ground = np.array([to_rgb(colour) for colour in _LAYER_COLOURS])
        of_ground = of_ground[(np.cumsum(is_ground) - 1) % len(of_ground)]
        self._colours = np.where(is_ground[:, None], of_ground, to_rgb(shading.WATER_COLOUR))

    def of_flow(self, frames: Sequence[int]) -> Figure:
        """The layers, with the contours of the head in the wet ground, in these frames."""
        name = self._stored.potential
        scene = self._scene
        has_times = name is not None and len(self._stored.frames_with(name)) > 1
        figure, grid = self._panels("Section", frames, has_times)
        are_dry = [self._dry_pixels(frame) for frame in frames]
        handles: list[Artist] = [
            Patch(color=self._colours[number - 1], label=self._stored.regions[number - 1]["name"])
            for number in np.unique(self._section.region)[:_MOST_LAYERS]
        ]
        for axes, frame, is_dry in zip(grid, frames, are_dry, strict=True):
            image = scene.cell_image(255 * self._colours[self._section.region - 1])
            image[is_dry] = 255 - (1 - _PALER) * (255 - image[is_dry])
            image[self._above_lakes(frame)] = 255
            self._draw_image(axes, image)
        if name is not None:
            heads = np.array([self._values(name, frame) for frame in frames])
            heads[np.array(are_dry) | self._in_water] = np.nan
            style = Shading.of_head(self._options.label(name, name), heads)
            for axes, values in zip(grid, heads, strict=True):
                if style.draw_lines(axes, self._x, self._z, values):
                    line: dict[str, Any] = {"color": shading.CONTOUR_COLOUR, "linewidth": 0.6}
                    handles.append(Line2D([], [], label=style.label, **line))
        for axes, frame in zip(grid, frames, strict=True):
            handles += self._draw_lines(axes, frame, with_names=axes is grid[0])
            handles += draw_pathlines(axes, self._stored.pathlines, self._beside)
        shading.add_legend(figure, handles)
        return figure

    def of_solute(self, name: str, frames: Sequence[int], is_log: bool) -> Figure:
        """A solute in these frames. It shows in dry ground too, which it passes."""
        figure, grid = self._panels(f"{name} in section", frames, len(self._stored.times) > 1)
        values = np.array([self._values(name, frame) for frame in frames])
        values[np.array([self._above_lakes(frame) for frame in frames])] = np.nan
        style = Shading.of_solute(self._options.label(name, "concentration"), values, is_log)
        handles = []
        for axes, frame, shown in zip(grid, frames, values, strict=True):
            self._draw_image(axes, np.full((1, 1, 3), 255, np.uint8))
            filled = style.fill(axes, self._x, self._z, shown)
            handles += draw_limit(axes, self._x, self._z, shown, self._options.limits.get(name))
            handles += self._draw_lines(axes, frame, with_names=axes is grid[0])
        style.add_bar(figure, filled, grid)
        shading.add_legend(figure, handles)
        return figure

    def _values(self, name: str, frame: int) -> Floats:
        """A field at the pixels; NaN outside the mesh."""
        pixels = self._scene.pixels
        at_nodes = self._section.cut(self._stored.field(name, frame))
        return np.where(pixels.cell >= 0, pixels.image(at_nodes), np.nan)

    def _pressure(self, frame: int) -> Floats | None:
        """At the pixels, something with the sign of the pressure; None without a water table."""
        if not self._stored.unconfined.any():
            return None
        if self._stored.dataset("head", frame):
            return self._values("head", frame) - self._z[:, None]
        return self._values("pressure", frame) if self._stored.dataset("pressure", frame) else None

    def _dry_pixels(self, frame: int) -> Flags:
        pressure = self._pressure(frame)
        return self._drains & (False if pressure is None else pressure < 0)

    def _above_lakes(self, frame: int) -> Flags:
        """The pixels of open water that lie above its level, since the mesh does not follow it."""
        pressure = self._pressure(frame)
        return self._in_water & (False if pressure is None else pressure < 0)

    def _beside(self, points: Floats) -> Floats:
        """A pathline's points in the section; NaN for those beyond its reach."""
        # A straight stretch may pass the section with both its ends far away.
        travelled = np.cumsum(np.r_[0, np.linalg.norm(np.diff(points, axis=0), axis=1)])
        steps = np.union1d(travelled, np.linspace(0, travelled[-1], _LINE_POINTS))
        points = np.column_stack([np.interp(steps, travelled, along) for along in points.T])
        is_near = self._section.is_near(points)[:, None]
        return np.where(is_near, self._section.in_plane(points)[:, :2], np.nan)

    def _panels(
        self, words: str, frames: Sequence[int], has_times: bool
    ) -> tuple[Figure, list[Any]]:
        aspect = self._scene.aspect * (1 + _SKY)
        inches = min(9, 6 / aspect)
        size = max(inches + 1.2, 7), (inches * aspect + 0.35) * len(frames) + 1.7
        figure = Figure(size, shading.PRINT_DPI, layout="compressed")
        grid = list(figure.subplots(len(frames), sharex=True, squeeze=False)[:, 0])
        title = f"{words} {self._letter}–{self._letter}′{self._section.place}"
        times = [self._options.when(self._stored.times[frame]) * has_times for frame in frames]
        if len(frames) > 1:
            figure.suptitle(title)
        else:
            times = ["; ".join(filter(None, [title, *times]))]
        for axes, heading in zip(grid, times, strict=True):
            axes.set_title(heading, size=10 if len(frames) > 1 else 11)
        for side, text in (("left", self._letter), ("right", f"{self._letter}′")):
            grid[0].set_title(text, loc=side, weight="bold", size=11)
        return figure, grid

    def _draw_image(self, axes: Any, image: Any) -> None:
        scene = self._scene
        scene.draw_image(axes, image)
        along = self._options.label(f"distance from {self._letter}", "length")
        if abs(scene.stretch - 1) > 0.01:
            along += f"; vertical exaggeration ×{float(f'{scene.stretch:.2g}'):.10g}"
        axes.set(xlabel=along, ylabel=self._options.label("elevation", "length"))
        axes.set_ylim(scene.low[1], scene.low[1] + (1 + _SKY) * scene.size[1])
        axes.tick_params(labelsize=8.5)
        axes.label_outer()

    def _draw_lines(self, axes: Any, frame: int, with_names: bool) -> list[Artist]:
        """Draw the outlines, the water table, the grains of dry ground, wells and probes."""
        scene = self._scene
        left, right = scene.pixels.sides.T
        scene.draw_edges(
            axes, self._section.region[left] != self._section.region[right], "0.3", 0.6
        )
        is_lakes_top = self._section.brinkman[left] & self._stored.unconfined.any()
        scene.draw_edges(axes, (left == right) & ~is_lakes_top, "black", 0.9)
        handles: list[Artist] = []
        if (is_dry := self._dry_pixels(frame)).any():
            area = axes.contourf(self._x, self._z, is_dry, [0.5, 2], colors="none", hatches=[HATCH])
            area.set(**GRAINS)
            handles.append(Patch(facecolor="white", hatch=HATCH, **GRAINS, label="dry ground"))
        if (pressure := self._pressure(frame)) is not None:
            shows = self._drains | self._in_water
            pressure = np.ma.masked_invalid(np.where(shows, pressure, np.nan))
            if pressure.count() and pressure.min() < 0 < pressure.max():
                axes.contour(
                    self._x,
                    self._z,
                    pressure,
                    [0],
                    colors=_TABLE_COLOUR,
                    linewidths=1.6,
                    zorder=4.5,
                )
                handles.append(Line2D([], [], color=_TABLE_COLOUR, label="water table"))
        marks = self._section.marks
        with_names &= len(marks.get("wells", {})) + len(marks.get("probes", {})) <= MOST_LABELS
        self._draw_site_zones(axes, with_names)
        return handles + self._draw_wells(axes, with_names) + self._draw_probes(axes, with_names)

    def _draw_site_zones(self, axes: Any, with_names: bool) -> None:
        """Mark the land where the section crosses a river, or another zone of the site."""
        start, end = self._section.ends
        in_plan = start + np.outer(self._x / self._scene.size[0], end - start)
        zones = self._stored.solution.header.site_zones
        for zone in zones:
            is_within = shapely.contains_xy(shapely.from_wkt(zone["area"]), in_plan)
            if is_within.any():
                colour = shading.SHORE_COLOUR if zone["is_water"] else shading.LAND_COLOUR
                land = np.where(is_within, self._land, np.nan)
                axes.plot(self._x, land, color=colour, linewidth=3, zorder=4.6)
                middle = np.flatnonzero(is_within)[is_within.sum() // 2]
                if with_names and len(zones) <= MOST_LABELS:
                    at = self._x[middle], land[middle]
                    shading.write_name(axes, zone["name"], at, (-4, 9), colour)

    def _draw_wells(self, axes: Any, with_names: bool) -> list[Artist]:
        """Draw each well's screen, and its casing up to the ground. Its label tells its offset."""
        wells = self._section.marks.get("wells", {})
        screen: dict[str, Any] = {"color": WELL_COLOUR, "linewidth": 4, "solid_capstyle": "butt"}
        for name, points in wells.items():
            along, top = points[points[:, 1].argmax()]
            land = self._land[abs(self._x - along).argmin()]
            ground = np.fmax(land, top) + _SKY / 3 * self._scene.size[1]
            axes.plot([along, along], [top, ground], color="black", linewidth=1.3, zorder=5.8)
            axes.plot(*points.T, marker="s" if len(points) == 1 else "", zorder=6, **screen)
            away = abs(self._section.in_plane(self._stored.marks["wells"][name])[:, 2].mean())
            if away > self._section.reach / 25:
                length = f"{float(f'{away:.2g}'):g} {self._options.units.get('length', '')}"
                name = f"{name} ({length.strip()} away)"
            if with_names:
                shading.write_name(axes, name, (along, ground), (3, 4))
        return [Line2D([], [], label="well's screen", **screen)] if wells else []

    def _draw_probes(self, axes: Any, with_names: bool) -> list[Artist]:
        probes = self._section.marks.get("probes", {})
        style: dict[str, Any] = MARK_STYLES["probes"] | {"linestyle": ""}
        for name, [at] in probes.items():
            axes.plot(*at, zorder=6, **style)
            if with_names:
                shading.write_name(axes, name, at, (4, 6))
        return [Line2D([], [], label="probe", **style)] if probes else []
