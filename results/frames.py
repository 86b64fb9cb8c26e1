"""A solution's fields at its output times: in memory, or stored in a folder."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms.elements import Elements, elements_of
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.finished_run import FinishedRun
from brinkflow.results.slabs import Slabs
from brinkflow.results.solution import output_nodes
from brinkflow.results.stored_subcells import StoredSubcells, read_by_subcell
from brinkflow.results.xdmf import is_of_flow

#: The mesh on which frames lie: that of a solve, or one read from a folder.
Subcells = SplitMesh | StoredSubcells
#: The lowest and the highest value that a concentration may take, by its field's name.
BoundsByName = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class FrameFields:
    """The fields of one frame, on this rank's subcells.

    Attributes:
        fields: Coefficients in the basis of `Elements.scalar`, by the fields' names; shape
            (subcells, components, terms).
        bounds: The limiter's bounds. Between its points a polynomial may pass them a little, so
            values at other points are clipped.
    """

    fields: Mapping[str, Floats]
    bounds: BoundsByName


class Frames(ABC):
    """The frames of one solution. Only the last is sure to be in memory.

    Attributes:
        times: The time of each frame, rising.
    """

    def __init__(self, mesh: Subcells, elements: Elements, times: list[float]) -> None:
        self.mesh = mesh
        self.elements = elements
        self.times = times

    @property
    @abstractmethod
    def last(self) -> FrameFields:
        """The last frame. Not collective."""

    @abstractmethod
    def read(self, index: int) -> FrameFields:
        """The frame at `times[index]`. Collective."""


class MemoryFrames(Frames):
    """The frames of a solve that writes nothing."""

    def __init__(self, mesh: SplitMesh, elements: Elements) -> None:
        super().__init__(mesh, elements, [])
        self._frames: list[FrameFields] = []

    def add(self, time: float, fields: Mapping[str, Floats], bounds: BoundsByName) -> None:
        """Keep a copy of a frame, given as in `FrameFields`. Not collective.

        A field that has not changed since the last frame, such as a steady flow's, is kept once.
        """
        before = self._frames[-1].fields if self._frames else {}
        kept = {}
        for name, field in fields.items():
            is_unchanged = name in before and np.array_equal(field, before[name])
            kept[name] = before[name] if is_unchanged else field.copy()
        self.times.append(time)
        self._frames.append(FrameFields(kept, dict(bounds)))

    @property
    def last(self) -> FrameFields:
        return self._frames[-1]

    def read(self, index: int) -> FrameFields:
        return self._frames[index]


class StoredFrames(Frames):
    """The frames in a finished run's folder. The last, and the one read last, stay in memory."""

    def __init__(
        self, run: FinishedRun, mesh: Subcells, elements: Elements, last: FrameFields | None = None
    ) -> None:
        """Collective.

        Args:
            last: The last frame, if it is at hand. It may have fields that were not stored.
        """
        super().__init__(mesh, elements, run.solution.times)
        self._run = run
        self._last = self._load(len(self.times) - 1) if last is None else last
        self._recent_index = len(self.times) - 1
        self._recent = self._last

    @classmethod
    def open(cls, run: FinishedRun) -> "StoredFrames":
        """The frames on the mesh that is stored with them. Collective."""
        mesh = StoredSubcells(run)
        return cls(run, mesh, elements_of(mesh.dim, run.solution.header.degree))

    @property
    def last(self) -> FrameFields:
        return self._last

    def read(self, index: int) -> FrameFields:
        if index == len(self.times) - 1:
            return self._last
        if index != self._recent_index:
            self._recent = self._load(index)
            self._recent_index = index
        return self._recent

    @cached_property
    def _slabs(self) -> Slabs:
        return Slabs(self.mesh)

    def _load(self, index: int) -> FrameFields:
        """Fit the polynomials to the stored values. There are enough nodes for an exact fit."""
        run = self._run
        dim = self.mesh.dim
        fit = np.linalg.pinv(self.elements.basis(output_nodes(dim, self.elements.degree)))

        def coefficients(values: Floats) -> Floats:
            by_component = np.atleast_3d(values)[:, :, :dim]  # stored vectors have three
            return np.einsum("tp,npc->nct", fit, by_component, order="C")

        datasets = run.solution.datasets[index]
        fields = {
            name: read_by_subcell(run, self._slabs, dataset, coefficients)
            for name, dataset in datasets.items()
        }
        # The order of a run's own last frame: the flow, the concentrations, then their fluxes.
        order = sorted(
            fields,
            key=lambda name: 0 if is_of_flow(name, datasets[name]) else fields[name].shape[1],
        )
        bounds = run.share(lambda: {name: run.solution.bounds(datasets[name]) for name in order})
        return FrameFields(
            {name: fields[name] for name in order},
            {name: pair for name, pair in bounds.items() if pair is not None},
        )
