"""A map of a plane: its colours, outlines, marks, water table and streamlines."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from brinkflow.core.arrays import Flags, Floats
from brinkflow.results.gis.grid import round_down
from brinkflow.results.pictures.choices import Colours, Scale
from brinkflow.results.pictures.dry_ground import GRAINS, HATCH, WATER_TABLE_COLOUR, WaterTable
from brinkflow.results.pictures.lettering import plain_coordinates
from brinkflow.results.pictures.pixels import Pixels
from brinkflow.results.pictures.stored import Plane, UprightSection

INTERFACE_COLOUR = "#ff5a1f"
WELL_COLOUR = "#e6194b"
_WHITE = (255, 255, 255)
_RIM = {"markeredgecolor": "black", "markeredgewidth": 0.7}
MARK_STYLES: dict[str, dict[str, Any]] = {
    "wells": {"marker": "v", "markersize": 10, "color": WELL_COLOUR, **_RIM},
    "probes": {"marker": "o", "markersize": 4, "markerfacecolor": "white", **_RIM},
    "profiles": {"linestyle": "--", "linewidth": 1, "color": "0.45"},
}
#: With more marks than this, none gets its name.
MOST_LABELS = 24
#: The heights of an upright section are exaggerated by a round factor, up to this aspect.
_UPRIGHT_ASPECT = 0.45


class Scene:
    """A plane as its maps show it. A long, thin one is stretched until it can be read.

    Attributes:
        low, size: The corner and the sides of the plane's bounding box.
        aspect: A map's height over its width.
        stretch: The length of a unit along the second axis, over that along the first.
    """

    def __init__(self, plane: Plane, may_widen: bool = True) -> None:
        """`may_widen` lets a very thin region be shown wider than it is."""
        self.plane = plane
        self.low = plane.box[0]
        self.size = np.ptp(plane.box, axis=0)
        true_aspect = float(self.size[1] / self.size[0])
        self.aspect = float(np.clip(true_aspect, 0.25, 2.0))
        if isinstance(plane, UprightSection) and true_aspect < _UPRIGHT_ASPECT:
            self.aspect = true_aspect * round_down(_UPRIGHT_ASPECT / true_aspect)
        self.stretch = self.aspect / true_aspect
        self.pixels = Pixels(plane, self.aspect, may_widen)

    def figure(self, panels: int = 1) -> tuple[Figure, list[Any]]:
        """A figure with axes for so many maps of this scene. Flatter maps get fewer columns."""
        if self.aspect < 0.3:
            columns = 1
        elif self.aspect < 0.7 or panels == 4:
            columns = min(panels, 2)
        else:
            columns = min(panels, 3)
        rows = math.ceil(panels / columns)
        width = min(8.5 if columns == 1 else 11 / columns, 5.5 / self.aspect)
        inches = width * columns + 2, (width * self.aspect + 0.5) * rows + 0.6
        figure = Figure(inches, layout="compressed")
        grid = list(figure.subplots(rows, columns, squeeze=False).flat)
        for axes in grid[panels:]:
            axes.remove()
        return figure, grid[:panels]

    def nodal_image(
        self, values: Floats, layers: Sequence[tuple[Scale, Flags | None]], stride: int
    ) -> Colours:
        """An image of values at the nodes, with every `stride`-th pixel.

        Each layer is a colour scale, and the cells that it colours; None for all. It covers the
        layers before it.
        """
        at_pixels = self.pixels.image(values, stride)
        cell = self.pixels.cell[::stride, ::stride]
        image = np.empty((*cell.shape, 3), np.uint8)
        for scale, cells in layers:
            covered = True if cells is None else cells[cell][..., None]
            np.copyto(image, scale.colours(at_pixels), where=covered)
        image[cell < 0] = _WHITE
        return image

    def cell_image(self, colours: Any) -> Colours:
        """An image of one colour for each cell. `colours` has shape (cells, 3), from 0 to 255."""
        with_outside = np.vstack([colours, _WHITE]).astype(np.uint8)  # outside is cell -1
        return with_outside.take(self.pixels.cell, axis=0)

    def show(self, axes: Any, image: Colours, title: str, with_names: bool = True) -> None:
        """Draw a map. `with_names` writes the names of the wells, probes and profiles."""
        self.draw_image(axes, image)
        self.draw_outlines(axes)
        self._draw_marks(axes, with_names)
        axes.set_title(title + self.plane.place, y=1, size=10 if self.plane.place else "large")

    def draw_image(self, axes: Any, image: Colours) -> None:
        """Fill the axes with an image, and label them."""
        (x0, y0), (x1, y1) = self.plane.box
        opaque = np.full(image.shape[:2], 255, np.uint8)  # Matplotlib is slower to add it itself
        axes.imshow(
            np.dstack([image, opaque]),
            extent=(x0, x1, y0, y1),
            origin="lower",
            aspect=self.stretch,
            interpolation="nearest",
        )
        unit = self.plane.labels.get("units", {}).get("length")
        x_label, y_label = (f"{axis} ({unit})" if unit else axis for axis in self.plane.axes)
        if abs(self.stretch - 1) >= 0.05:
            y_label += f" (scale x{float(f'{self.stretch:.2g}'):g})"
        axes.set(xlabel=x_label, ylabel=y_label, xlim=(x0, x1), ylim=(y0, y1))
        plain_coordinates(axes)

    def draw_edges(self, axes: Any, chosen: Flags, colour: Any, width: float) -> None:
        """Draw some of `Pixels.edges`, as one line that NaN breaks between them."""
        ends = np.pad(self.pixels.edges[chosen], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        if len(ends):
            axes.plot(*ends.reshape(-1, 2).T, color=colour, linewidth=width, snap=False)

    def dry_pixels(self, table: WaterTable, stride: int = 1) -> Flags:
        """Whether every `stride`-th pixel shows dry ground."""
        cell = self.pixels.cell[::stride, ::stride]
        return (cell >= 0) & table.drains[cell] & (self.pixels.image(table.pressure, stride) < 0)

    def draw_water_table(self, axes: Any, table: WaterTable) -> None:
        """Draw the line on which the pressure is zero, and the grains of the ground above it."""
        if (is_dry := self.dry_pixels(table, 2)).any():
            area = axes.contourf(*self.centres(2), is_dry, [0.5, 2], colors="none", hatches=[HATCH])
            area.set(**GRAINS)
        cell = self.pixels.cell
        pressure = np.ma.array(
            self.pixels.image(table.pressure), mask=(cell < 0) | ~table.shows[cell]
        )
        if pressure.count() and pressure.min() < 0 < pressure.max():
            axes.contour(*self.centres(1), pressure, [0], colors=WATER_TABLE_COLOUR, zorder=3)

    def draw_streamlines(self, axes: Any, frame: int, table: WaterTable | None) -> None:
        """Draw a frame's streamlines, from the velocity at every second pixel. They end at the
        water table, since a line in dry ground would look like one that carries water."""
        velocity = self.plane.field("velocity", frame)[:, :2]
        fastest = abs(velocity).max()
        if not fastest:
            return
        x, y = self.centres(2)
        outside = self.pixels.cell[::2, ::2] < 0
        if table:
            outside |= self.dry_pixels(table, 2)
        ux, uy = (np.ma.array(self.pixels.image(u / fastest, 2), mask=outside) for u in velocity.T)
        density = 1.2 / self.aspect**0.5, 1.2 * self.aspect**0.5
        lines = axes.streamplot(
            x, y, ux, uy, color="white", linewidth=0.6, arrowsize=0.7, density=density
        )
        for artist in (lines.lines, *axes.patches):
            artist.set_in_layout(False)

    def centres(self, stride: int) -> list[Floats]:
        """The coordinates of every `stride`-th column of pixels, and those of the rows."""
        counts = self.pixels.cell.shape[::-1]
        return [
            low + size * (np.arange(0, count, stride) + 0.5) / count
            for low, size, count in zip(self.low, self.size, counts, strict=True)
        ]

    def draw_outlines(self, axes: Any) -> None:
        """Draw the mesh's boundary, the regions' boundaries and the interface.

        A thin region gets no outline, which would hide it.
        """
        left, right = self.pixels.sides.T
        region = self.plane.region
        is_clear = ~self.pixels.is_thin[region[self.pixels.sides]].any(axis=1)
        on_interface = self.plane.brinkman[left] != self.plane.brinkman[right]
        between_regions = (region[left] != region[right]) & ~on_interface
        self.draw_edges(axes, is_clear & (left == right), "black", 0.8)
        self.draw_edges(axes, is_clear & between_regions, "0.55", 0.9)
        self.draw_edges(axes, is_clear & on_interface, INTERFACE_COLOUR, 1.3)

    def _draw_marks(self, axes: Any, with_names: bool) -> None:
        marks = [
            (kind, name, np.array(points))
            for kind, by_name in self.plane.marks.items()
            for name, points in by_name.items()
        ]
        for kind, name, points in marks:
            axes.plot(*points.T, zorder=5, clip_on=kind == "profiles", **MARK_STYLES[kind])
            if with_names and len(marks) <= MOST_LABELS:
                middle = points.mean(axis=0)
                near_right, near_top = (middle - self.low) / self.size > 0.85
                goes_below = near_top or kind == "wells"
                axes.annotate(
                    name,
                    middle,
                    (-5 if near_right else 5, -5 if goes_below else 5),
                    textcoords="offset points",
                    ha="right" if near_right else "left",
                    va="top" if goes_below else "bottom",
                    fontsize=7.5,
                    bbox={"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1},
                    zorder=6,
                )


def stacked_scenes(scenes: list[Scene]) -> tuple[Figure, list[Any]]:
    """A figure with axes for each scene, one under the other."""
    if len(scenes) == 1:
        return scenes[0].figure()
    heights = [min(7.5 * scene.aspect, 3.5) for scene in scenes]
    width = max(height / scene.aspect for height, scene in zip(heights, scenes, strict=True))
    figure = Figure((width + 2.5, sum(heights) + 0.9 * len(scenes) + 0.3), layout="constrained")
    return figure, list(figure.subplots(len(scenes), height_ratios=heights))
