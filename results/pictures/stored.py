"""A run's stored results, read for drawing; and plane sections through those in 3D."""

from typing import Any

import numpy as np

from brinkflow.casefile.answers import FLOW_FIELDS
from brinkflow.core.arrays import Floats
from brinkflow.core.tensors import AXES
from brinkflow.results import xdmf
from brinkflow.results.folder import GROUND, MESH, Folder
from brinkflow.results.pictures.choices import Plume
from brinkflow.results.stored_solution import StoredSolution

#: The triangles that a plane cuts out of a tetrahedron with 1, 2 or 3 corners below it, these
#: being first. Each of their corners lies on an edge, from a corner below to one above.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}

_SAMPLES = 4000


class Stored:
    """
    Attributes:
        nodes, cells: Shapes (nodes, dim) and (cells, nodes of one).
        region, brinkman: For each cell.
        solutes: The names of the concentrations' fields.
        marks: The points of "wells", "probes" and "profiles", by their names.
        labels: The case's units and date, as `labels_of` gives them.
        conductivity: For each cell; NaN where there is none, or the results do not tell.
        axes: The names of the coordinates.
        place: Words for where this lies in the whole, if it is a section.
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
            if name not in FLOW_FIELDS and len(solution.shape(dataset)) == 1
        ]
        self.axes = "".join(AXES[: self.nodes.shape[1]])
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
        frames, found = self.frames_with(name), []
        some = np.random.default_rng(0).integers(len(self.nodes), size=_SAMPLES)
        for frame in frames:
            c = self.field(name, frame)
            found.append((c.min(), c.max(), c[some]))
        lows, highs, samples = map(np.array, zip(*found, strict=True))
        return Plume(name, np.array(frames), np.array(self.times)[frames], lows, highs, samples)

    def volumes(self) -> Floats:
        """Those of the cells, in 3D."""
        return abs(np.linalg.det(np.diff(self.nodes[self.cells[:, :4]], axis=1))) / 6


class Section:
    """The triangles in a plane across one axis, with the attributes of `Stored`. It has the marks
    that are near it; a level one has all wells."""

    def __init__(self, whole: Stored, axis: int, at: float) -> None:
        self._whole, self._kept = whole, [i for i in range(3) if i != axis]
        self.labels: dict[str, Any] = whole.labels
        self.axes, self.place = whole.axes.replace(AXES[axis], ""), f" at {AXES[axis]} = {at:.10g}"
        # Just beside a face, so as to cut cells on one side of it.
        at += 1e-6 * np.ptp(whole.nodes[:, axis])
        height = whole.nodes[whole.cells[:, :4], axis] - at
        order, below = height.argsort(axis=1), (height < 0).sum(axis=1)
        found = [
            (these, order[these][:, np.array(triangle)])
            for count, triangles in _CUTS.items()
            for these in [np.flatnonzero(below == count)]
            for triangle in triangles
        ]
        cell, ends = (np.concatenate(parts) for parts in zip(*found, strict=True))
        low, high = np.moveaxis(height[cell[:, None, None], ends], -1, 0)
        share = (low / (low - high))[..., None]
        self._sources = whole.cells[cell]

        def between(values: Floats) -> Floats:
            return values[:, :, 0] + share * (values[:, :, 1] - values[:, :, 0])

        nodes = between(whole.nodes[whole.cells[cell[:, None, None], ends]])[..., self._kept]
        self._basis = between(np.eye(4)[ends])
        if whole.cells.shape[1] > 4:
            nodes, hats = (
                np.concatenate([a, a[:, xdmf.EDGES[:3]].mean(axis=2)], axis=1)
                for a in (nodes, self._basis)
            )
            on_edges = 4 * hats[..., xdmf.EDGES].prod(axis=-1)
            self._basis = np.concatenate([hats * (2 * hats - 1), on_edges], axis=-1)
        self.nodes, self.cells = (
            nodes.reshape(-1, 2),
            np.arange(nodes[..., 0].size).reshape(nodes.shape[:2]),
        )
        self.region, self.brinkman = whole.region[cell], whole.brinkman[cell]
        self.conductivity: Floats = whole.conductivity[cell]
        reach = np.ptp(whole.nodes[:, axis]) / 20
        self.marks: dict[str, Any] = {
            kind: {
                name: np.array(points)[:, self._kept]
                for name, points in each.items()
                if all(abs(p[axis] - at) < reach for p in points) or (kind, axis) == ("wells", 2)
            }
            for kind, each in whole.marks.items()
        }

    def field(self, name: str, frame: int = -1) -> Any:
        return self.cut(self._whole.field(name, frame))

    def cut(self, values: Floats) -> Floats:
        """From values at the nodes of the whole. A vector's part across the plane goes last."""
        found = np.einsum("cpn,cn...->cp...", self._basis, values[self._sources])
        found = found.reshape(-1, *values.shape[1:])
        return found if values.ndim == 1 else found[:, [*self._kept, 3 - sum(self._kept)]]
