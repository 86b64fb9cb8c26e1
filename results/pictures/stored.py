"""A run's stored results, read for drawing; and plane views of those in 3D."""

import math
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from brinkflow.casefile.outputs import SATURATION
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.tensors import AXES
from brinkflow.results import xdmf
from brinkflow.results.folder import GROUND, Folder
from brinkflow.results.pathline_files import read_pathlines
from brinkflow.results.pictures.choices import Plume
from brinkflow.results.pictures.footprints import point_keys, top_faces
from brinkflow.results.shape_functions import shape_functions
from brinkflow.results.stored_cells import StoredCells

#: The triangles in which a plane cuts a tetrahedron, by the number of corners below the plane.
#: With the corners sorted by height, each vertex of a triangle is given by the edge that it is on.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}

#: The number of nodes at which frames are compared.
_SAMPLES = 4000


class Stored(StoredCells):
    """A folder's results, as the pictures need them.

    Attributes:
        conductivity: Each cell's conductivity; NaN where it has none, or none is stored.
        has_water_table: Whether ground is unconfined, and its saturation and pressure are stored.
        pathlines: The run's, as `read_pathlines` gives them.
        box: The lowest and the highest coordinates that are shown; shape (2, dim).
        axes: The names of the coordinates.
        place: Words for a title that say where a section lies; here "".
    """

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder.path)
        self.conductivity = np.full(len(self.cells), np.nan)
        if self.solution.header.has_ground:
            self.conductivity = self.solution.read(f"{GROUND}/conductivity")
        self.has_water_table = SATURATION not in self.solutes and all(
            SATURATION in frame and "pressure" in frame for frame in self.solution.datasets
        )
        self.pathlines = read_pathlines(folder.path)
        self.box = _box_of(self.nodes)
        self.axes = list(AXES[: self.dim])
        self.place = ""
        #: For each node, its place among those that are joined, and its weight there.
        self._joints: tuple[Ints, Floats] | None = None

    def with_joined_heads(self) -> "Stored":
        """These results, with a head and a pressure that are continuous within each region.

        Where cells meet, they are the mean of those cells' values, by volume. The small jumps of
        the computed fields would put kinks and loops in their contours.
        """
        joined = copy(self)
        keys = point_keys(np.column_stack([self.nodes, at_nodes(self, self.region)]))
        joint = np.unique(keys, return_inverse=True)[1]
        volumes = at_nodes(self, self.volumes())
        joined._joints = joint, volumes / np.bincount(joint, volumes)[joint]
        return joined

    def field(self, name: str, frame: int = -1) -> Floats:
        values = super().field(name, frame)
        if self._joints is None or name not in ("head", "pressure"):
            return values
        joint, weights = self._joints
        return np.bincount(joint, weights * values)[joint]

    @cached_property
    def top(self) -> tuple[Ints, Floats]:
        """The `top_faces` of the whole mesh."""
        return top_faces(self, np.arange(len(self.cells)))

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
        """The cells' volumes."""
        edges = np.diff(self.nodes[self.cells[:, : self.dim + 1]], axis=1)
        return abs(np.linalg.det(edges)) / math.factorial(self.dim)


class _Cut:
    """The triangles in which a plane cuts 3D results. Its attributes mean what they do in `Stored`.

    Args:
        origin: A point of the plane, from which its coordinates count.
        directions: The plane's two axes and its normal, as the rows of an orthogonal matrix.
        length: If it is given, only what reaches between 0 and this along the first axis is kept.
    """

    axes: list[str]
    place: str
    marks: dict[str, Any]

    def __init__(
        self, whole: Stored, origin: Floats, directions: Floats, length: float | None = None
    ) -> None:
        self._whole = whole
        self._origin = origin
        self._directions = directions
        self.labels: dict[str, Any] = whole.labels
        self.has_water_table: bool = whole.has_water_table

        # The plane passes just beside a face, so as to cut the cells on one side of it.
        height = self.in_plane(whole.nodes, [2])[whole.cells[:, :4], 0]
        beside = 1e-6 * np.ptp(height)
        height -= beside if height.max() > beside else -beside
        cell, ends = _cut_edges(height)
        below, above = np.moveaxis(height[cell[:, None, None], ends], -1, 0)
        share = (below / (below - above))[..., None]

        def at_triangle_nodes(at_ends: Floats) -> Floats:
            """A linear function at the triangles' nodes, from its values at the cut edges' ends."""
            corners = at_ends[:, :, 0] + share * (at_ends[:, :, 1] - at_ends[:, :, 0])
            if whole.cells.shape[1] == 4:
                return corners
            return np.concatenate([corners, corners[:, xdmf.EDGES[:3]].mean(axis=2)], axis=1)

        edge_ends = whole.nodes[whole.cells[cell[:, None, None], ends]]
        nodes = at_triangle_nodes(self.in_plane(edge_ends, [0, 1]))
        barycentric = at_triangle_nodes(np.eye(4)[ends])
        if length is not None:
            is_kept = (nodes[..., 0] > 0).any(axis=1) & (nodes[..., 0] < length).any(axis=1)
            cell, nodes, barycentric = cell[is_kept], nodes[is_kept], barycentric[is_kept]
        self._basis = shape_functions(np.moveaxis(barycentric, -1, 0), whole.cells.shape[1])
        self._whole_nodes = whole.cells[cell]
        self.nodes = nodes.reshape(-1, 2)
        self.cells = np.arange(len(self.nodes)).reshape(nodes.shape[:2])
        self.box = _box_of(self.nodes)
        if length is not None:
            self.box[:, 0] = self.box[:, 0].clip(0, length)
        self.region = whole.region[cell]
        self.brinkman = whole.brinkman[cell]
        self.conductivity: Floats = whole.conductivity[cell]

    def in_plane(self, points: ArrayLike, axes: ArrayLike = (0, 1, 2)) -> Floats:
        """Points (..., 3) along the plane's two axes and its normal; or along some of the three."""
        offsets = np.asarray(points) - self._origin
        directions = self._directions[np.asarray(axes)]
        # Unlike a matrix product, this gives all copies of a point the same bits.
        return np.asarray(sum(offsets[..., i, None] * directions[:, i] for i in range(3)))

    def field(self, name: str, frame: int = -1) -> Floats:
        """As `Stored.field`, at the section's nodes."""
        return self.cut(self._whole.field(name, frame))

    def cut(self, values: Floats) -> Floats:
        """The whole's nodal values, at the section's nodes. A vector's normal part comes last."""
        found = np.einsum("ncp,cn...->cp...", self._basis, values[self._whole_nodes])
        found = found.reshape(-1, *values.shape[1:])
        return found if values.ndim == 1 else found @ self._directions.T


class Section(_Cut):
    """A section across one axis. It has the marks that are near it, and a level one all wells."""

    def __init__(self, whole: Stored, axis: int, at: float) -> None:
        others = [other for other in range(3) if other != axis]
        super().__init__(whole, at * np.eye(3)[axis], np.eye(3)[[*others, axis]])
        self.axes = [AXES[other] for other in others]
        self.place = f" at {AXES[axis]} = {at:.10g}"
        reach = np.ptp(whole.box[:, axis]) / 20
        self.marks = {
            kind: {
                name: np.array(points)[:, others]
                for name, points in by_name.items()
                if abs(np.array(points)[:, axis] - at).max() < reach or (kind, axis) == ("wells", 2)
            }
            for kind, by_name in whole.marks.items()
        }


class UprightSection(_Cut):
    """The section under a line in plan. Its coordinates are the distance from the start, and z.

    Attributes:
        ends: Those of the line, cut back to the mesh; shape (2, 2).
        cuts_mesh: Whether it has more of the mesh than a corner that it grazes.
        reach: How far from the section a mark or a pathline may be, and still be shown.
    """

    def __init__(self, whole: Stored, ends: Floats) -> None:
        given_length = float(np.linalg.norm(ends[1] - ends[0]))
        dx, dy = along = (ends[1] - ends[0]) / given_length
        directions = np.array([[dx, dy, 0], [0, 0, 1], [-dy, dx, 0]])
        super().__init__(whole, np.append(ends[0], 0), directions, given_length)
        self.ends = ends = ends[0] + np.outer(self.box[:, 0], along)
        self._origin = np.append(ends[0], 0)
        self.nodes[:, 0] -= self.box[0, 0]
        self.box[:, 0] -= self.box[0, 0]
        length = float(self.box[1, 0])
        self.cuts_mesh = bool(length > 1e-4 * np.ptp(whole.box[:, :2], axis=0).min())
        self.axes = ["distance", "z"]
        decimals = int(np.ceil(3 - np.log10(length or 1)).clip(0))
        start, end = (", ".join(f"{x + 0.0:.12g}" for x in xy.round(decimals)) for xy in ends)
        self.place = f", from ({start}) to ({end})"
        self.reach = length / 20
        self.marks = {
            kind: {
                name: self.in_plane(points)[:, :2]
                for name, points in by_name.items()
                if self.is_near(points).all()
            }
            for kind, by_name in whole.marks.items()
        }

    def is_near(self, points: ArrayLike) -> NDArray[np.bool_]:
        """Whether each of some points (n, 3) is beside the section, and within its reach."""
        along, _, across = self.in_plane(points).T
        start, end = self.box[:, 0] + 1e-6 * self.reach * np.array([-1, 1])
        return (start <= along) & (along <= end) & (abs(across) <= self.reach)


class TopView:
    """The top of 3D results, seen from above. It has their cells' materials, but no fields."""

    has_water_table = False
    place = ", from above"

    def __init__(self, whole: Stored) -> None:
        cell, corners = whole.top
        self.nodes = corners.reshape(-1, 2)
        self.cells = np.arange(len(self.nodes)).reshape(-1, 3)
        self.box = _box_of(self.nodes)
        self.region = whole.region[cell]
        self.brinkman = whole.brinkman[cell]
        self.conductivity: Floats = whole.conductivity[cell]
        self.labels: dict[str, Any] = whole.labels
        self.axes = whole.axes[:2]
        self.marks = {
            kind: {name: np.array(points)[:, :2] for name, points in by_name.items()}
            for kind, by_name in whole.marks.items()
        }

    def field(self, name: str, frame: int = -1) -> Floats:
        raise KeyError(name)


#: What a map shows: results in 2D, or a view of those in 3D.
Plane = Stored | Section | UprightSection | TopView


def _box_of(points: Floats) -> Floats:
    if not len(points):
        return np.zeros((2, points.shape[1]))
    return np.array([points.min(axis=0), points.max(axis=0)])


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
