"""A run's stored cells and fields, whole, in one process. It loads neither MPI nor DOLFINx."""

from pathlib import Path

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.results import xdmf
from brinkflow.results.folder import MESH
from brinkflow.results.stored_solution import StoredSolution


class StoredCells:
    """The linear or quadratic simplices of a folder's results. They share no nodes.

    Attributes:
        solution: The reader of the frames.
        nodes: The coordinates; shape (nodes, dim).
        cells: Each cell's nodes, with its corners first; shape (cells, nodes of one).
        region: Each cell's region, from 1 on.
        brinkman, unconfined: Whether each cell is open water, and whether it is unconfined ground.
        solutes: The names of the concentrations' fields.
        regions, marks, labels, has_gravity, up: As in `migrate.Header`.
    """

    def __init__(self, folder: Path) -> None:
        # VTK's own reader crashes on a missing file, and on a path with a colon or a backslash.
        self.solution = solution = StoredSolution(folder)
        header = solution.header
        self.times = solution.times
        self.regions = header.regions
        self.marks = header.marks
        self.labels = header.labels
        self.has_gravity = header.has_gravity
        self.up = np.array(header.up)
        self.nodes = solution.read(f"{MESH}/geometry")
        self.cells = solution.read(f"{MESH}/topology")
        self.region = solution.read(f"{MESH}/region")
        self.dim = self.nodes.shape[1]
        is_brinkman = np.array([region["model"] == "brinkman" for region in self.regions])
        self.brinkman = is_brinkman[self.region - 1]
        self.unconfined = np.array(header.unconfined)[self.region - 1]
        datasets = {name: path for frame in solution.datasets for name, path in frame.items()}
        self.solutes = [
            name
            for name, dataset in datasets.items()
            if not xdmf.is_of_flow(name, dataset) and len(solution.shape(dataset)) == 1
        ]

    @property
    def potential(self) -> str | None:
        """The field that maps show of the flow: the head, or else the pressure, if it is stored."""
        return next((name for name in ("head", "pressure") if self.frames_with(name)), None)

    def dataset(self, name: str, frame: int) -> str | None:
        """Where a frame's field is stored. Frames that share a flow have the same dataset."""
        return self.solution.datasets[frame].get(name)

    def field(self, name: str, frame: int = -1) -> Floats:
        """A field's values at the nodes; shape (nodes,), or (nodes, 3) for a vector."""
        return self.solution.read(self.solution.datasets[frame][name])

    def frames_with(self, name: str) -> list[int]:
        """The frames that hold a field. Of several that share one flow, only the last is listed."""
        frames = enumerate(self.solution.datasets)
        last_with = {datasets[name]: frame for frame, datasets in frames if name in datasets}
        return list(last_with.values())
