"""Maps of the fields. pyvista renders the cells, and Matplotlib adds axes, labels and lines."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyvista as pv
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.errors import InputError
from brinkflow.results import xdmf
from brinkflow.results.charts import STYLE, save
from brinkflow.results.folder import HDF5, PARTS, XDMF, Folder

_PIXELS = 1100
_MOST_PANELS, _MOST_FILM_FRAMES = 6, 50
_INTERFACE = "#ff5a1f"


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, LookupError, ValueError, SyntaxError) as error:
        raise InputError(
            f"the results are damaged or incomplete ({error}). Restore the whole folder, with its "
            f"{PARTS}, or run the case again.",
            file=str(path.parent),
        ) from None


class Scene:
    """A run's results, stretched to a shape that can be read."""

    def __init__(self, folder: Folder) -> None:
        # VTK's own reader crashes on a missing file, and on a path with a colon or a backslash.
        self._path = folder.path / HDF5
        with _readable(folder.path / XDMF):
            listed = xdmf.listing(folder.path / XDMF)
            self.times, self._frames = list(listed), list(listed.values())
            with h5py.File(self._path, "r", locking=False) as file:
                self.regions = json.loads(file.attrs["regions"])
            last = {name: self.field(name, -1) for name in self._frames[-1]}
        cells, nodes = last.pop("Topology"), np.pad(last.pop("Geometry"), ((0, 0), (0, 1)))
        kind = pv.CellType.TRIANGLE if cells.shape[1] == 3 else pv.CellType.QUADRATIC_TRIANGLE
        self.grid = pv.UnstructuredGrid({kind: cells}, nodes)
        for name, values in last.items():
            (self.grid.cell_data if name == "region" else self.grid.point_data)[name] = values
        points = np.array(self.grid.points)
        self.low, self.size = points.min(axis=0)[:2], np.ptp(points, axis=0)[:2]
        true_shape = self.size[1] / self.size[0]
        self.shape = float(np.clip(true_shape, 0.25, 2.0))
        self._stretch = self.shape / true_shape
        # VTK renders in single precision, which map coordinates and microns do not survive.
        self._scale = np.array([1, self.shape]) / self.size
        points[:, :2] = (points[:, :2] - self.low) * self._scale
        self.grid.points = points
        brinkman = np.array([False] + [r["model"] == "brinkman" for r in self.regions])
        self._outline, self._interface = self._lines(brinkman[self.grid["region"]])
        width = _PIXELS / max(1, self.shape)
        self._plotter = pv.Plotter(
            off_screen=True, window_size=[round(width), round(width * self.shape)]
        )

    def field(self, name: str, frame: int) -> Any:
        with _readable(self._path), h5py.File(self._path, "r", locking=False) as file:
            return file[self._frames[frame][name]][...]

    def figure(self, panels: int = 1) -> tuple[Figure, list[Any]]:
        columns = min(
            panels, 1 if self.shape < 0.3 else 2 if self.shape < 0.7 or panels == 4 else 3
        )
        rows = -(-panels // columns)
        width = min(8.5 / columns if columns == 1 else 11 / columns, 5.5 / self.shape)
        figure = Figure(
            (width * columns + 2, (width * self.shape + 0.5) * rows + 0.6), layout="compressed"
        )
        grid = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).flat)
        for axes in grid[panels:]:
            axes.remove()
        return figure, grid[:panels]

    def render(
        self, values: Floats, colours: Any, limits: tuple[float, float], edges: bool = False
    ) -> Any:
        """An RGB image of values at the nodes, or in the cells."""
        plotter = self._plotter
        surface = self.grid.copy(deep=False)
        surface.clear_data()
        surface["shown"] = (np.asarray(values, float) - limits[0]) / (limits[1] - limits[0])
        surface = surface.extract_surface(
            nonlinear_subdivision=1 + (values.size == self.grid.n_points),
            algorithm="dataset_surface",
        )
        plotter.clear_actors()
        plotter.add_mesh(
            surface,
            scalars="shown",
            cmap=colours,
            clim=(0, 1),
            lighting=False,
            show_scalar_bar=False,
        )
        if edges:
            opacity = min(0.5, 60 / np.sqrt(self.grid.n_cells))
            plotter.add_mesh(
                surface, style="wireframe", color="black", opacity=opacity, lighting=False
            )
        plotter.set_background("white")
        plotter.enable_parallel_projection()
        plotter.camera_position = [(0.5, self.shape / 2, 2), (0.5, self.shape / 2, 0), (0, 1, 0)]
        plotter.camera.parallel_scale = self.shape / 2
        plotter.camera.clipping_range = (1, 3)
        plotter.render()
        return plotter.screenshot(return_img=True)

    def show(self, axes: Any, image: Any, title: str) -> Any:
        (x0, y0), (x1, y1) = self.low, self.low + self.size
        shown = axes.imshow(image, extent=(x0, x1, y0, y1), aspect=self._stretch)
        axes.add_collection(LineCollection(list(self._outline), colors="black", linewidths=0.8))
        axes.add_collection(
            LineCollection(list(self._interface), colors=_INTERFACE, linewidths=1.6, zorder=3)
        )
        note = "" if abs(self._stretch - 1) < 1e-6 else f" (scale x{self._stretch:.2g})"
        axes.set(title=title, xlabel="x", ylabel="y" + note, xlim=(x0, x1), ylim=(y0, y1))
        axes.label_outer()
        return shown

    def streamlines(self, axes: Any) -> None:
        counts = (round(500 / max(1, self.shape)), round(500 * min(1, self.shape)), 1)
        spacing = (1 / counts[0], self.shape / counts[1], 1)
        raster = pv.ImageData(
            dimensions=counts, spacing=spacing, origin=(spacing[0] / 2, spacing[1] / 2, 0)
        )
        sampled = raster.sample(self.grid, locator="static_cell")
        u = np.array(sampled["velocity"]).reshape(counts[1], counts[0], 3)
        outside = sampled["vtkValidPointMask"].reshape(u.shape[:2]) == 0
        if abs(u).max() > 0:
            x, y = (
                low + size * (np.arange(n) + 0.5) / n
                for low, size, n in zip(self.low, self.size, counts, strict=False)
            )
            ux, uy = (np.ma.array(u[..., i] / abs(u).max(), mask=outside) for i in (0, 1))
            density = (
                1.2 / min(1, self.shape) ** 0.5 / max(1, self.shape) ** 0.5,
                1.2 * self.shape**0.5,
            )
            axes.streamplot(
                x, y, ux, uy, color="white", linewidth=0.6, arrowsize=0.7, density=density
            )

    def _lines(self, brinkman: Any) -> tuple[Floats, Floats]:
        """The outer edges and the interface, as segments of shape (n, 2, 2)."""
        corners = self.grid.cell_connectivity.reshape(self.grid.n_cells, -1)[:, :3]
        ends = np.array(self.grid.points)[
            np.stack([corners, np.roll(corners, 1, axis=1)], axis=2), :2
        ]
        ends = ends.reshape(-1, 2, 2)
        middles = np.ascontiguousarray(ends.sum(axis=1)).view(complex)[:, 0]
        _, first, edge, cells = np.unique(
            middles, return_index=True, return_inverse=True, return_counts=True
        )
        wet = np.bincount(edge, brinkman.repeat(3))
        segments = ends[first] / self._scale + self.low
        return segments[cells == 1], segments[(cells == 2) & (wet == 1)]


def _limits(values: Any) -> tuple[float, float]:
    low, high = float(np.min(values)), float(np.max(values))
    spread = max(abs(low), abs(high)) or 1.0
    return (low, high) if high - low > 1e-9 * spread else (low - spread / 10, high + spread / 10)


@STYLE
def draw_maps(folder: Folder) -> None:
    scene = Scene(folder)
    _draw_mesh(folder, scene)
    speed = np.linalg.norm(scene.grid["velocity"], axis=1)
    label = "speed"
    if 0 < 30 * np.percentile(speed, 25) < speed.max():  # open water beside ground
        floor = max(np.percentile(speed, 2), 1e-8 * speed.max())
        speed, label = np.log10(np.maximum(speed, floor)), "log10 of speed"
    for name, values, colours, title, words in (
        ("speed.png", speed, "viridis", "Speed and streamlines", label),
        ("pressure.png", scene.grid["pressure"], "cividis", "Pressure", "pressure"),
    ):
        limits = _limits(np.percentile(values, (0.2, 99.8)))  # a corner's spike would take all
        figure, [axes] = scene.figure()
        scene.show(axes, scene.render(values, colours, limits), title)
        if name == "speed.png":
            scene.streamlines(axes)
        figure.colorbar(
            ScalarMappable(Normalize(*limits), colours), ax=axes, label=words, extend="both"
        )
        save(folder, name, figure)
    if "concentration" in scene.grid.point_data:
        _draw_concentration(folder, scene)


def _draw_mesh(folder: Folder, scene: Scene) -> None:
    palette = np.concatenate(
        [colormaps[name](np.arange(n)) for name, n in (("Pastel1", 9), ("Set3", 12))]
    )
    palette = palette[(np.arange(len(scene.regions)) + 1) % len(palette)]
    image = scene.render(
        scene.grid["region"], ListedColormap(palette), (0.5, len(palette) + 0.5), edges=True
    )
    figure, [axes] = scene.figure()
    scene.show(axes, image, "Subtriangles and regions")
    handles = [
        Patch(color=colour, label=f" {region['name']}\n ({region['model'].capitalize()})")
        for region, colour in zip(scene.regions[:12], palette, strict=False)
    ]
    figure.legend(handles=handles, loc="outside right center")
    save(folder, "mesh.png", figure)


def _nearest_frames(times: list[float], count: int) -> list[int]:
    if len(times) <= count:
        return list(range(len(times)))
    wanted = np.linspace(times[0], times[-1], count)
    return sorted({int(abs(np.array(times) - time).argmin()) for time in wanted})


def _draw_concentration(folder: Folder, scene: Scene) -> None:
    panels = _nearest_frames(scene.times, _MOST_PANELS if scene.shape >= 0.3 else 4)
    film = sorted({*_nearest_frames(scene.times, _MOST_FILM_FRAMES), *panels})
    limits = _limits(
        [np.percentile(scene.field("concentration", index), (0, 100)) for index in film]
    )
    images = {
        index: scene.render(scene.field("concentration", index), "viridis", limits)
        for index in film
    }

    scale = ScalarMappable(Normalize(*limits), "viridis")
    figure, grid = scene.figure(len(panels))
    for axes, index in zip(grid, panels, strict=True):
        scene.show(axes, images[index], f"t = {scene.times[index]:.4g}")
    figure.colorbar(scale, ax=grid, label="concentration")
    save(folder, "concentration.png", figure)

    figure, [axes] = scene.figure()
    figure.set_dpi(80)
    canvas, shown = FigureCanvasAgg(figure), scene.show(axes, images[0], "t = 0")
    figure.colorbar(scale, ax=axes, label="concentration")
    stills = []
    for index in film:
        shown.set_data(images[index])
        axes.set_title(f"t = {scene.times[index]:.4g}")
        canvas.draw()
        figure.set_layout_engine("none")
        stills.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB").quantize())
    waits = np.diff([scene.times[index] for index in film]) / (scene.times[-1] or 1) * 5000
    folder.claim(["concentration.gif"])
    with folder.replacing("concentration.gif") as draft:
        durations = [*np.maximum(waits, 20).round().tolist(), 1000]
        stills[0].save(
            draft, "GIF", save_all=True, append_images=stills[1:], duration=durations, loop=0
        )
