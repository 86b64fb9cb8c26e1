"""A view of 3D results: surfaces of equal concentration, or of equal speed, in the outline,
with the water table."""

from itertools import product
from typing import Any

import numpy as np
import pyvista as pv
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from brinkflow.core.arrays import Floats
from brinkflow.results.folder import Folder
from brinkflow.results.pictures.dry_ground import (
    SAND_COLOUR,
    WATER_TABLE_COLOUR,
    WaterTable,
    water_table_in,
)
from brinkflow.results.pictures.lettering import picture_name, save
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.scene import INTERFACE_COLOUR
from brinkflow.results.pictures.stored import Stored

_PIXELS = 1100
#: The share of the field's range, the colour and the opacity of each surface.
_SURFACES = ((0.5, "#f2c80f", 1.0), (0.1, "#2a788e", 0.4))
#: The rows are the screen's right, its up, and the direction toward the eye.
_VIEW = np.array([[0.866, 0.5, 0], [-0.22, 0.381, 0.898], [0.449, -0.778, 0.44]])
#: Where the range of each axis is written, for `_on_screen`.
_AXIS_LABELS = ([0.5, -0.15, -0.1], [1.15, 0.5, -0.1], [-0.12, -0.12, 0.5])


def draw_isosurface(
    folder: Folder, stored: Stored, solute: str | None, frame: int, options: Options
) -> None:
    """Draw the isosurfaces of a solute's field, or without one those of the speed."""
    table = water_table_in(stored, frame)
    if solute is None:
        values = np.linalg.norm(stored.field("velocity", frame), axis=1)
        if table:
            values[table.dry_nodes(stored)] = 0
        title = "Speed"
    else:
        values = stored.field(solute, frame)
        title = solute
        if len(stored.times) > 1:
            title += f" at {options.when(stored.times[frame])}"

    # The surfaces enclose what stands out from the background: an excess, or a lack.
    mean = np.average(values[stored.cells].mean(axis=1), weights=stored.volumes())
    is_lack = mean > values.min() + np.ptp(values) / 2
    background = values.max() if is_lack else values.min()
    excess = -np.ptp(values) if is_lack else np.ptp(values)
    is_uniform = abs(excess) <= 1e-9 * abs(background)

    # VTK renders in single precision, which map coordinates and microns do not survive. So the mesh
    # is moved into a box at the origin, with sides between 1/4 and 1.
    low = stored.nodes.min(axis=0)
    size = np.ptp(stored.nodes, axis=0)
    box = np.maximum(size / size.max(), 0.25)
    corners = np.ascontiguousarray(stored.cells[:, :4])
    grid = pv.UnstructuredGrid({pv.CellType.TETRA: corners}, (stored.nodes - low) * box / size)
    grid["share"] = np.zeros_like(values) if is_uniform else (values - background) / excess
    grid.cell_data["brinkman"] = stored.brinkman.astype(float)
    if table:
        grid["pressure"] = table.pressure
    # Cells that share their nodes give surfaces without cracks, and have an outside.
    joined = grid.clean(average_point_data=True)

    box_on_screen = (np.array(list(product((0, 1), repeat=3))) - 0.5) * box @ _VIEW.T
    half_width, half_height = half_screen = 1.03 * box_on_screen.max(axis=0)[:2]
    window = (_PIXELS * half_screen / half_screen.max()).round().astype(int).tolist()
    plotter = pv.Plotter(off_screen=True, window_size=window)
    handles = []
    for share, colour, opacity in _SURFACES:
        # The solid, and not its skin alone, so that it is closed where it meets the boundary.
        solid = joined.clip_scalar(scalars="share", invert=False, value=share)
        if solid.n_cells:
            skin = solid.extract_surface(algorithm="dataset_surface")
            plotter.add_mesh(skin, color=colour, opacity=opacity, ambient=0.3, diffuse=0.7)
            side = "below" if is_lack else "above"
            words = f"{solute or 'speed'} {side} {background + share * excess:.3g}"
            label = options.label(words, "concentration" if solute else "speed")
            handles.append(Patch(color=colour, label=label))
    if table:
        handles += _add_water_table(plotter, joined, table)
    _add_outline(plotter, joined, "black")
    if stored.brinkman.any() and not stored.brinkman.all():
        _add_outline(plotter, joined.threshold(0.5, scalars="brinkman"), INTERFACE_COLOUR)
        handles.append(Patch(color=INTERFACE_COLOUR, fill=False, label="Brinkman regions"))
    plotter.set_background("white")
    plotter.enable_parallel_projection()
    plotter.camera_position = [box / 2 + 3 * _VIEW[2], box / 2, _VIEW[1]]
    plotter.camera.parallel_scale = half_height
    plotter.camera.clipping_range = (1, 5)

    figure = Figure((9, 9 * min(1, half_height / half_width) + 1), layout="constrained")
    axes = figure.subplots()
    extent = (-half_width, half_width, -half_height, half_height)
    axes.imshow(plotter.screenshot(return_img=True), extent=extent)
    stretches = box / size * size.max()
    for axis, place in enumerate(_AXIS_LABELS):
        words = f"{stored.axes[axis]}: {low[axis]:.7g} to {low[axis] + size[axis]:.7g}"
        if stretches[axis] > 1.001:
            words += f"\n(scale x{stretches[axis]:.2g})"
        x, y = _on_screen(np.array(place), box)
        axes.text(x, y, words, ha="left" if axis == 1 else "right", va="top")
    axes.set_title(title)
    axes.axis("off")
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=3)
    save(folder, picture_name("isosurface", solute, options.format), figure)


def _add_water_table(plotter: Any, cells: Any, table: WaterTable) -> list[Patch]:
    """Show the water table, and the dry ground above it. Returns their entries for the legend."""
    surface = cells.extract_cells(table.shows).contour([0.0], "pressure")
    dry = cells.extract_cells(table.drains).clip_scalar(scalars="pressure", value=0.0)
    handles = []
    if surface.n_cells:
        plotter.add_mesh(surface, color=WATER_TABLE_COLOUR, opacity=0.15, lighting=False)
        rim = surface.extract_feature_edges(feature_edges=False, manifold_edges=False)
        if rim.n_cells:
            plotter.add_mesh(rim, color=WATER_TABLE_COLOUR, line_width=3, lighting=False)
        handles.append(Patch(color=WATER_TABLE_COLOUR, alpha=0.6, label="water table"))
    if dry.n_cells:
        skin = dry.extract_surface(algorithm="dataset_surface")
        plotter.add_mesh(skin, color=SAND_COLOUR, opacity=0.25, lighting=False)
        handles.append(Patch(color=SAND_COLOUR, label="dry ground"))
    return handles


def _add_outline(plotter: Any, cells: Any, colour: str) -> None:
    """Show the faint surface of some cells, and its sharp edges."""
    skin = cells.extract_surface(algorithm="dataset_surface")
    plotter.add_mesh(skin, color=colour, opacity=0.06, lighting=False)
    edges = skin.extract_feature_edges(25)
    if edges.n_cells:
        plotter.add_mesh(edges, color=colour, line_width=2, lighting=False)


def _on_screen(shares: Floats, box: Floats) -> Floats:
    """The screen's coordinates of a point that is given by shares of the box's sides.

    Beyond the box, a share counts as a fifth of the longest side.
    """
    inside = shares.clip(0, 1)
    return _VIEW[:2] @ ((inside - 0.5) * box + (shares - inside) / 5)
