"""A run's stored results, read for drawing; and plane sections through those in 3D."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from brinkflow.casefile.outputs import SATURATION
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.tensors import AXES
from brinkflow.results import xdmf
from brinkflow.results.folder import GROUND, MESH, Folder
from brinkflow.results.pictures.choices import Plume
from brinkflow.results.pictures.shape_functions import shape_functions
from brinkflow.results.stored_solution import StoredSolution

#: The triangles in which a plane cuts a tetrahedron, by the number of corners below the plane.
#: With the corners sorted by height, each vertex of a triangle is given by the edge that it is on.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}

#: The number of nodes at which frames are compared.
_SAMPLES = 4000


class Stored:
    """A folder's results, as the pictures need them. The whole mesh is read, in one process.

    Attributes:
        nodes: The coordinates; shape (nodes, dim).
        cells: Each cell's nodes, with its corners first; shape (cells, nodes of one).
        region, brinkman: Each cell's region, from 1 on, and whether that is a Brinkman region.
        conductivity: Each cell's conductivity; NaN where it has none, or none is stored.
        solutes: The names of the concentrations' fields.
        has_water_table: Whether ground is unconfined, and its saturation and pressure are stored.
        regions, marks, labels, has_gravity: As in `migrate.Header`.
        axes: The names of the coordinates, such as "xy".
        place: Words for a title that say where a section lies; here "".
    """

    def __init__(self, folder: Folder) -> None:
        # VTK's own reader crashes on a missing file, and on a path with a colon or a backslash.
        self._solution = solution = StoredSolution(folder.path)
        self.times = solution.times
        self.regions = solution.header.regions
        self.marks = solution.header.marks
        self.labels = solution.header.labels
        self.has_gravity = solution.header.has_gravity
        self.nodes = solution.read(f"{MESH}/geometry")
        self.cells = solution.read(f"{MESH}/topology")
        self.region = solution.read(f"{MESH}/region")
        is_brinkman = np.array([region["model"] == "brinkman" for region in self.regions])
        self.brinkman = is_brinkman[self.region - 1]
        self.conductivity = np.full(len(self.cells), np.nan)
        if solution.header.has_ground:
            self.conductivity = solution.read(f"{GROUND}/conductivity")
        datasets = {name: path for frame in solution.datasets for name, path in frame.items()}
        self.solutes = [
            name
            for name, dataset in datasets.items()
            if not xdmf.is_of_flow(name, dataset) and len(solution.shape(dataset)) == 1
        ]
        self.has_water_table = SATURATION not in self.solutes and all(
            SATURATION in frame and "pressure" in frame for frame in solution.datasets
        )
        self.dim = self.nodes.shape[1]
        self.axes = "".join(AXES[: self.dim])
        self.place = ""

    def field(self, name: str, frame: int = -1) -> Floats:
        """A field's values at the nodes; shape (nodes,), or (nodes, 3) for a vector."""
        return self._solution.read(self._solution.datasets[frame][name])

    def frames_with(self, name: str) -> list[int]:
        """The frames that hold a field. Of several that share one flow, only the last is listed."""
        frames = enumerate(self._solution.datasets)
        last_with = {datasets[name]: frame for frame, datasets in frames if name in datasets}
        return list(last_with.values())

    def plume(self, name: str) -> Plume:
        """The course of the concentration with this field."""
        frames = self.frames_with(name)
        found = []
        some = np.random.default_rng(0).integers(len(self.nodes), size=_SAMPLES)
        for frame in frames:
            c = self.field(name, frame)
            found.append((c.min(), c.max(), c[some]))
        lows, highs, samples = map(np.array, zip(*found, strict=True))
        return Plume(name, np.array(frames), np.array(self.times)[frames], lows, highs, samples)

    def volumes(self) -> Floats:
        """The cells' volumes, in 3D."""
        return abs(np.linalg.det(np.diff(self.nodes[self.cells[:, :4]], axis=1))) / 6


class Section:
    """The triangles in which a plane across one axis cuts 3D results.

    Its attributes mean what they do in `Stored`. It has the marks that are near the plane, and a
    level section has all wells.
    """

    def __init__(self, whole: Stored, axis: int, at: float) -> None:
        self._whole = whole
        self._normal_axis = axis
        self._plane_axes = [other for other in range(3) if other != axis]
        self.labels: dict[str, Any] = whole.labels
        self.has_water_table: bool = whole.has_water_table
        self.axes = whole.axes.replace(AXES[axis], "")
        self.place = f" at {AXES[axis]} = {at:.10g}"
        depth = np.ptp(whole.nodes[:, axis])
        at += 1e-6 * depth  # just beside a face, so as to cut the cells on one side of it

        height = whole.nodes[whole.cells[:, :4], axis] - at
        cell, ends = _cut_edges(height)
        below, above = np.moveaxis(height[cell[:, None, None], ends], -1, 0)
        share = (below / (below - above))[..., None]

        def at_triangle_nodes(at_ends: Floats) -> Floats:
            """A linear function at the triangles' nodes, from its values at the cut edges' ends."""
            corners = at_ends[:, :, 0] + share * (at_ends[:, :, 1] - at_ends[:, :, 0])
            if whole.cells.shape[1] == 4:
                return corners
            return np.concatenate([corners, corners[:, xdmf.EDGES[:3]].mean(axis=2)], axis=1)

        nodes = at_triangle_nodes(whole.nodes[whole.cells[cell[:, None, None], ends]])
        barycentric = np.moveaxis(at_triangle_nodes(np.eye(4)[ends]), -1, 0)
        self._basis = shape_functions(barycentric, whole.cells.shape[1])
        self._whole_nodes = whole.cells[cell]
        self.nodes = nodes[..., self._plane_axes].reshape(-1, 2)
        self.cells = np.arange(len(self.nodes)).reshape(nodes.shape[:2])
        self.region = whole.region[cell]
        self.brinkman = whole.brinkman[cell]
        self.conductivity: Floats = whole.conductivity[cell]

        def is_shown(kind: str, points: list[list[float]]) -> bool:
            is_near = all(abs(point[axis] - at) < depth / 20 for point in points)
            return is_near or (kind == "wells" and axis == 2)

        self.marks: dict[str, Any] = {
            kind: {
                name: np.array(points)[:, self._plane_axes]
                for name, points in by_name.items()
                if is_shown(kind, points)
            }
            for kind, by_name in whole.marks.items()
        }

    def field(self, name: str, frame: int = -1) -> Floats:
        """As `Stored.field`, at the section's nodes."""
        return self.cut(self._whole.field(name, frame))

    def cut(self, values: Floats) -> Floats:
        """The whole's nodal values, at the section's nodes. A vector's normal part comes last."""
        found = np.einsum("ncp,cn...->cp...", self._basis, values[self._whole_nodes])
        found = found.reshape(-1, *values.shape[1:])
        return found if values.ndim == 1 else found[:, [*self._plane_axes, self._normal_axis]]


#: What a map shows: results in 2D, or a section through those in 3D.
Plane = Stored | Section


def at_nodes(plane: Plane, of_cells: NDArray[Any]) -> NDArray[Any]:
    """Each cell's value at its nodes, which no other cell shares."""
    values = np.zeros(len(plane.nodes), of_cells.dtype)
    values[plane.cells] = of_cells[:, None]
    return values


def _cut_edges(height: Floats) -> tuple[Ints, Ints]:
    """The triangles of a section, from the heights of the corners above it; shape (cells, 4).

    Returns:
        The cell of each triangle. And for each of its vertices, the cell's corners below and above
        it; shape (triangles, 3, 2).
    """
    by_height = height.argsort(axis=1)
    corners_below = (height < 0).sum(axis=1)
    cells = []
    ends = []
    for count, triangles in _CUTS.items():
        these = np.flatnonzero(corners_below == count)
        for triangle in triangles:
            cells.append(these)
            ends.append(by_height[these][:, np.array(triangle)])
    return np.concatenate(cells), np.concatenate(ends)
