"""A map of a plane: its colours, outlines, marks and streamlines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from PIL import Image

from brinkflow.core.arrays import Flags, Floats
from brinkflow.results.pictures.choices import Scale
from brinkflow.results.pictures.pixels import Pixels
from brinkflow.results.pictures.stored import Section, Stored

INTERFACE, WELL = "#ff5a1f", "#e6194b"
_MARKS = {
    "wells": {"marker": "v", "markersize": 10, "color": WELL},
    "probes": {"marker": "o", "markersize": 4, "markerfacecolor": "white"},
    "profiles": {"linestyle": "--", "linewidth": 1, "color": "0.45"},
}
_MOST_LABELS = 24


class _Backdrop(Artist):
    """An image that fills its axes. `imshow` takes ten times as long to scale it."""

    def __init__(self, image: Any) -> None:
        super().__init__()
        self._image = Image.fromarray(image)
        self.set(zorder=0, in_layout=False)

    def draw(self, renderer: Any) -> None:
        assert self.axes is not None
        x0, y0, x1, y1 = (round(float(edge)) for edge in self.axes.bbox.extents)
        scaled = self._image.resize((x1 - x0, y1 - y0), Image.Resampling.NEAREST).convert("RGBA")
        renderer.draw_image(renderer.new_gc(), x0, y0, np.array(scaled))


class Scene:
    """Results in 2D, or a section, stretched to a shape that can be read."""

    def __init__(self, plane: Stored | Section) -> None:
        self.plane = plane
        self.low, self.size = plane.nodes.min(axis=0), np.ptp(plane.nodes, axis=0)
        true_shape = self.size[1] / self.size[0]
        self.shape = float(np.clip(true_shape, 0.25, 2.0))
        self._stretch = self.shape / true_shape
        self.pixels = Pixels(plane, self.shape)

    def figure(self, panels: int = 1) -> tuple[Figure, list[Any]]:
        columns = min(
            panels, 1 if self.shape < 0.3 else 2 if self.shape < 0.7 or panels == 4 else 3
        )
        rows = -(-panels // columns)
        width = min(8.5 / columns if columns == 1 else 11 / columns, 5.5 / self.shape)
        figure = Figure(
            (width * columns + 2, (width * self.shape + 0.5) * rows + 0.6), layout="compressed"
        )
        grid = list(figure.subplots(rows, columns, squeeze=False).flat)
        for axes in grid[panels:]:
            axes.remove()
        return figure, grid[:panels]

    def painted(
        self, values: Floats, layers: Sequence[tuple[Scale, Flags | None]], stride: int
    ) -> Any:
        """An image of values at the nodes. A scale may serve some cells only, over those before."""
        image, cell = self.pixels.image(values, stride), self.pixels.cell[::stride, ::stride]
        colours = np.empty((*cell.shape, 3), np.uint8)
        for scale, cells in layers:
            own = scale.palette().take((255.99 * scale.shares(image)).astype(np.uint8), axis=0)
            np.copyto(colours, own, where=True if cells is None else cells[cell][..., None])
        colours[cell < 0] = 255
        return colours

    def filled(self, colours: Any) -> Any:
        """An image of a colour for each cell; shape (cells, 3), in bytes."""
        return np.vstack([colours, [255] * 3]).astype(np.uint8).take(self.pixels.cell, axis=0)

    def show(self, axes: Any, image: Any, title: str, labels: bool = True) -> None:
        """`labels` gives the wells, probes and profiles their names."""
        (x0, y0), (x1, y1) = self.low, self.low + self.size
        axes.add_artist(_Backdrop(image))
        axes.set_aspect(self._stretch)
        sides = self.pixels.sides
        region, brinkman = self.plane.region[sides].T, self.plane.brinkman[sides].T
        is_free = ~self.pixels.is_thin[region].any(axis=0)
        self.trace(axes, is_free & (sides[:, 0] == sides[:, 1]), "black", 0.8)
        self.trace(
            axes, is_free & (region[0] != region[1]) & (brinkman[0] == brinkman[1]), "0.55", 0.9
        )
        self.trace(axes, is_free & (brinkman[0] != brinkman[1]), INTERFACE, 1.3)
        self._mark(axes, labels)
        note = "" if abs(self._stretch - 1) < 0.05 else f" (scale x{self._stretch:.2g})"
        unit = self.plane.labels.get("units", {}).get("length")
        across, up = (f"{axis} ({unit})" if unit else axis for axis in self.plane.axes)
        axes.set(xlabel=across, ylabel=up + note, xlim=(x0, x1), ylim=(y0, y1))
        axes.set_title(title + self.plane.place, y=1)

    def trace(self, axes: Any, edges: Flags | slice, colour: Any, width: float) -> None:
        ends = np.pad(self.pixels.edges[edges], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        if len(ends):
            axes.plot(*ends.reshape(-1, 2).T, color=colour, linewidth=width, snap=False)

    def streamlines(self, axes: Any, frame: int) -> None:
        velocity, outside = self.plane.field("velocity", frame), self.pixels.cell[::2, ::2] < 0
        if most := abs(velocity[:, :2]).max():
            counts = self.pixels.cell.shape[::-1]
            x, y = (
                low + size * (np.arange(0, n, 2) + 0.5) / n
                for low, size, n in zip(self.low, self.size, counts, strict=True)
            )
            ux, uy = (
                np.ma.array(self.pixels.image(u / most, 2), mask=outside) for u in velocity.T[:2]
            )
            density = (
                1.2 / min(1, self.shape) ** 0.5 / max(1, self.shape) ** 0.5,
                1.2 * self.shape**0.5,
            )
            lines = axes.streamplot(
                x, y, ux, uy, color="white", linewidth=0.6, arrowsize=0.7, density=density
            )
            for artist in (lines.lines, *axes.patches):
                artist.set_in_layout(False)

    def _mark(self, axes: Any, labels: bool) -> None:
        marks = [
            (k, n, np.array(at)) for k, each in self.plane.marks.items() for n, at in each.items()
        ]
        box = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        for kind, name, points in marks:
            style = {"markeredgecolor": "black", "markeredgewidth": 0.7} | _MARKS[kind]
            axes.plot(*points.T, zorder=5, clip_on=kind == "profiles", **style)
            if labels and len(marks) <= _MOST_LABELS:
                at = points.mean(axis=0)
                right, high = (at - self.low) / self.size > 0.85
                below = high or kind == "wells"
                axes.annotate(
                    name,
                    at,
                    (-5 if right else 5, -5 if below else 5),
                    textcoords="offset points",
                    ha="right" if right else "left",
                    va="top" if below else "bottom",
                    fontsize=7.5,
                    bbox=box,
                    zorder=6,
                )


def stacked(scenes: list[Scene]) -> tuple[Figure, list[Any]]:
    """With a panel for each scene, one under the other."""
    if len(scenes) == 1:
        return scenes[0].figure()
    heights = [min(7.5 * scene.shape, 3.5) for scene in scenes]
    width = max(height / scene.shape for height, scene in zip(heights, scenes, strict=True))
    figure = Figure((width + 2.5, sum(heights) + 0.8 * len(scenes)), layout="constrained")
    return figure, list(figure.subplots(len(scenes), height_ratios=heights))
