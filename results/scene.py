"""A map of a plane. pyvista renders the cells, and Matplotlib adds axes, labels and lines."""

from typing import Any

import numpy as np
import pyvista as pv
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from brinkflow.casefile.arrays import Floats
from brinkflow.results.stored import Section, Stored

PIXELS = 1100
INTERFACE = "#ff5a1f"
_KINDS = {
    3: pv.CellType.TRIANGLE,
    6: pv.CellType.QUADRATIC_TRIANGLE,
    4: pv.CellType.TETRA,
    10: pv.CellType.QUADRATIC_TETRA,
}


def grid_of(stored: Stored | Section, sizes: Floats, nodes: int | None = None) -> Any:
    """The cells, by their first so many nodes, stretched into a box of these sizes at the origin.

    VTK renders in single precision, which map coordinates and microns do not survive.
    """
    points = (stored.nodes - stored.nodes.min(axis=0)) * sizes / np.ptp(stored.nodes, axis=0)
    points = np.pad(points, ((0, 0), (0, 3 - sizes.size)))
    cells = np.ascontiguousarray(stored.cells[:, :nodes])
    return pv.UnstructuredGrid({_KINDS[cells.shape[1]]: cells}, points)


class Scene:
    """Results in 2D, or a section, stretched to a shape that can be read."""

    def __init__(self, plane: Stored | Section) -> None:
        self.plane = plane
        self.low, self.size = plane.nodes.min(axis=0), np.ptp(plane.nodes, axis=0)
        true_shape = self.size[1] / self.size[0]
        self.shape = float(np.clip(true_shape, 0.25, 2.0))
        self._stretch = self.shape / true_shape
        self.grid = grid_of(plane, np.array([1, self.shape]))
        self._outline, self._interface = self._lines()
        width = PIXELS / max(1, self.shape)
        self._plotter = pv.Plotter(
            off_screen=True, window_size=[round(width), round(width * self.shape)]
        )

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
            LineCollection(list(self._interface), colors=INTERFACE, linewidths=1.6, zorder=3)
        )
        note = "" if abs(self._stretch - 1) < 1e-6 else f" (scale x{self._stretch:.2g})"
        across, up = tuple(self.plane.axes)
        axes.set(title=title, xlabel=across, ylabel=up + note, xlim=(x0, x1), ylim=(y0, y1))
        return shown

    def streamlines(self, axes: Any, frame: int) -> None:
        counts = (round(500 / max(1, self.shape)), round(500 * min(1, self.shape)), 1)
        spacing = (1 / counts[0], self.shape / counts[1], 1)
        raster = pv.ImageData(
            dimensions=counts, spacing=spacing, origin=(spacing[0] / 2, spacing[1] / 2, 0)
        )
        self.grid["velocity"] = self.plane.field("velocity", frame)
        sampled = raster.sample(self.grid, locator="static_cell")
        u = np.array(sampled["velocity"]).reshape(counts[1], counts[0], 3)[..., :2]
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

    def _lines(self) -> tuple[Floats, Floats]:
        """The outer edges and the interface, as segments of shape (n, 2, 2)."""
        corners = self.plane.cells[:, :3]
        ends = self.plane.nodes[np.stack([corners, np.roll(corners, 1, axis=1)], axis=2)]
        ends = ends.reshape(-1, 2, 2)
        middles = np.ascontiguousarray(ends.sum(axis=1)).view(complex)[:, 0]
        _, first, edge, cells = np.unique(
            middles, return_index=True, return_inverse=True, return_counts=True
        )
        wet = np.bincount(edge, self.plane.brinkman.repeat(3))
        segments = ends[first]
        return segments[cells == 1], segments[(cells == 2) & (wet == 1)]
