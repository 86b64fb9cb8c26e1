"""A run's stored results, read for drawing; and plane sections through those in 3D."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.errors import InputError
from brinkflow.casefile.tensors import AXES
from brinkflow.results import xdmf
from brinkflow.results.folder import HDF5, PARTS, XDMF, Folder
from brinkflow.results.names import concentrations_among

#: The triangles that a plane cuts out of a tetrahedron with 1, 2 or 3 corners below it, these
#: being first. Each of their corners lies on an edge, from a corner below to one above.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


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


class Stored:
    """
    Attributes:
        nodes, cells: Shapes (nodes, dim) and (cells, nodes of one).
        region, brinkman: For each cell.
        solutes: The names of the concentrations' fields.
        flows: The last frame of each flow.
        axes: The names of the coordinates.
        place: Words for where this lies in the whole, if it is a section.
    """

    def __init__(self, folder: Folder) -> None:
        # VTK's own reader crashes on a missing file, and on a path with a colon or a backslash.
        self._path = folder.path / HDF5
        with _readable(folder.path / XDMF):
            listed = xdmf.listing(folder.path / XDMF)
            self.times, self._frames = list(listed), list(listed.values())
            with h5py.File(self._path, "r", locking=False) as file:
                self.regions = json.loads(file.attrs["regions"])
            self.solutes = concentrations_among(self._frames[-1])
            self.has_head = "head" in self._frames[-1]
            last = {
                f["velocity"]: i
                for i, f in enumerate(self._frames)
                if f.keys() >= self._frames[-1].keys()
            }
            self.flows = list(last.values())
        self.nodes, self.cells, self.region = map(self.field, ("Geometry", "Topology", "region"))
        self.brinkman = np.array([r["model"] == "brinkman" for r in self.regions])[self.region - 1]
        self.axes, self.place = "".join(AXES[: self.nodes.shape[1]]), ""

    def field(self, name: str, frame: int = -1) -> Any:
        with _readable(self._path), h5py.File(self._path, "r", locking=False) as file:
            return file[self._frames[frame][name]][...]

    def volumes(self) -> Floats:
        """Those of the cells, in 3D."""
        return abs(np.linalg.det(np.diff(self.nodes[self.cells[:, :4]], axis=1))) / 6


class Section:
    """The triangles in a plane across one axis, with the attributes of `Stored`."""

    def __init__(self, whole: Stored, axis: int, at: float) -> None:
        self._whole, self._kept = whole, [i for i in range(3) if i != axis]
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

    def field(self, name: str, frame: int = -1) -> Any:
        return self.cut(self._whole.field(name, frame))

    def cut(self, values: Floats) -> Floats:
        """From values at the nodes of the whole. A vector's part across the plane goes last."""
        found = np.einsum("cpn,cn...->cp...", self._basis, values[self._sources])
        found = found.reshape(-1, *values.shape[1:])
        return found if values.ndim == 1 else found[:, [*self._kept, 3 - sum(self._kept)]]
