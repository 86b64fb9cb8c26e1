"""A view of 3D results: surfaces of equal concentration, or of equal speed, in the outline."""

from itertools import product

import numpy as np
import pyvista as pv
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from brinkflow.core.arrays import Floats
from brinkflow.results.folder import Folder
from brinkflow.results.pictures.lettering import picture_name, save
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.scene import INTERFACE
from brinkflow.results.pictures.stored import Stored

_PIXELS = 1100
#: The share of the field's range, the colour and the opacity of each surface.
_SURFACES = ((0.5, "#f2c80f", 1.0), (0.1, "#2a788e", 0.4))
#: The screen's right and up, and the way to the eye.
_VIEW = np.array([[0.866, 0.5, 0], [-0.22, 0.381, 0.898], [0.449, -0.778, 0.44]])


def draw_isosurface(
    folder: Folder, stored: Stored, solute: str, frame: int, options: Options
) -> None:
    """`solute` is the name of its field; "" for the speed."""
    low, size = stored.nodes.min(axis=0), np.ptp(stored.nodes, axis=0)
    sizes = np.maximum(size / size.max(), 0.25)
    # VTK renders in single precision, which map coordinates and microns do not survive.
    corners = np.ascontiguousarray(stored.cells[:, :4])
    grid = pv.UnstructuredGrid({pv.CellType.TETRA: corners}, (stored.nodes - low) * sizes / size)
    if solute:
        name, values = solute, stored.field(solute, frame)
        title = solute + f" at {options.when(stored.times[frame])}" * (len(stored.times) > 1)
    else:
        name, title, values = (
            "speed",
            "Speed",
            np.linalg.norm(stored.field("velocity", frame), axis=1),
        )
    usual, spread, side = values.min(), np.ptp(values), "above"
    mean = np.average(values[stored.cells].mean(axis=1), weights=stored.volumes())
    if mean > usual + spread / 2:  # what stands out is a lack
        usual, spread, side = values.max(), -spread, "below"
    grid["share"] = (values - usual) / spread if abs(spread) > 1e-9 * abs(usual) else 0 * values
    grid.cell_data["brinkman"] = 1.0 * stored.brinkman
    # Cells that share their nodes give surfaces without cracks, and have an outside.
    joined = grid.clean(average_point_data=True)

    box = (np.array(list(product((0, 1), repeat=3))) - 0.5) * sizes @ _VIEW.T
    reach = 1.03 * box.max(axis=0)[:2]
    plotter = pv.Plotter(
        off_screen=True, window_size=(_PIXELS * reach / reach.max()).round().astype(int).tolist()
    )
    handles = []
    for share, colour, opacity in _SURFACES:
        # The solid, and not its skin alone, so that it is closed where it meets the boundary.
        if (solid := joined.clip_scalar("share", invert=False, value=share)).n_cells:
            skin = solid.extract_surface(algorithm="dataset_surface")
            plotter.add_mesh(skin, color=colour, opacity=opacity, ambient=0.3, diffuse=0.7)
            words = f"{name} {side} {usual + share * spread:.3g}"
            label = options.label(words, "concentration" if solute else "speed")
            handles.append(Patch(color=colour, label=label))
    outlined = [(joined, "black")]
    if 0 < stored.brinkman.mean() < 1:
        outlined.append((joined.threshold(0.5, scalars="brinkman"), INTERFACE))
        handles.append(Patch(color=INTERFACE, fill=False, label="Brinkman regions"))
    for cells, colour in outlined:
        skin = cells.extract_surface(algorithm="dataset_surface")
        plotter.add_mesh(skin, color=colour, opacity=0.06, lighting=False)
        if (edges := skin.extract_feature_edges(25)).n_cells:
            plotter.add_mesh(edges, color=colour, line_width=2, lighting=False)
    plotter.set_background("white")
    plotter.enable_parallel_projection()
    plotter.camera_position = [sizes / 2 + 3 * _VIEW[2], sizes / 2, _VIEW[1]]
    plotter.camera.parallel_scale, plotter.camera.clipping_range = reach[1], (1, 5)

    figure = Figure((9, 9 * min(1, reach[1] / reach[0]) + 1), layout="constrained")
    axes = figure.subplots()
    axes.imshow(
        plotter.screenshot(return_img=True), extent=(-reach[0], reach[0], -reach[1], reach[1])
    )
    stretches = sizes / size * size.max()
    for axis, place in enumerate(([0.5, -0.15, -0.1], [1.15, 0.5, -0.1], [-0.12, -0.12, 0.5])):
        note = f"\n(scale x{stretches[axis]:.2g})" if stretches[axis] > 1.001 else ""
        words = f"{stored.axes[axis]}: {low[axis]:.7g} to {low[axis] + size[axis]:.7g}{note}"
        x, y = _on_screen(np.array(place), sizes)
        axes.text(
            x,
            y,
            words,
            ha="right" if axis != 1 else "left",
            va="top",
        )
    axes.set_title(title)
    axes.axis("off")
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=3)
    save(folder, picture_name("isosurface", solute), figure)


def _on_screen(shares: Floats, sizes: Floats) -> Floats:
    """A point given by shares of the box. Beyond it, they count from its longest side."""
    inside = shares.clip(0, 1)
    return _VIEW[:2] @ ((inside - 0.5) * sizes + (shares - inside) / 5)
