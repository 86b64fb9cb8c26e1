"""A distributed mesh that is refined where its cells are marked, round after round."""

import copy
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.casefile.site_data import SiteData
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import BrinkflowError, InputError, naming, position
from brinkflow.core.parallel import Comm, Route, collective
from brinkflow.meshes import build, checks, topology
from brinkflow.meshes.adaptive.directions import IN_DEPTH, IN_PLAN, SMALLER
from brinkflow.meshes.adaptive.given import GivenMesh
from brinkflow.meshes.adaptive.history import Round, marks_of, round_of
from brinkflow.meshes.curved import with_curves
from brinkflow.meshes.partition import distribute
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.refinement import refined
from brinkflow.meshes.split import SplitMesh

#: That of the cells which stand for a script's curves. Those of second order would keep a circle of
#: eight edges 0.08 % too small. In 3D they take long to unfold, so with `refine`, which may need
#: that, it is one less.
_CURVE_ORDER = 4
#: A subcell must be so many times higher over its face than its coordinates' rounding error.
_ABOVE_ROUNDING = 1e3


class CannotRefine(BrinkflowError):
    """A round that would give no valid mesh. The mesh before it is as good as it was."""


@dataclass(frozen=True)
class Gaps:
    """How far the faces of each of this rank's primal cells are from the curves or the surfaces
    that they stand for. Outer faces count, and those between regions. Both fall as h².

    Attributes:
        distance: The greatest distance; 0 for a cell whose faces are exact.
        volume: That between the faces and the curves, on whichever side. A gap between two regions
            counts for the cells on both sides.
    """

    distance: Floats
    volume: Floats


class WholeMesh(Protocol):
    """All cells after some rounds, on rank 0, in the order of output files. It never changes."""

    @property
    def count(self) -> int:
        """The number of cells."""

    @property
    def up(self) -> Floats | None:
        """The direction of the columns, if it is refined in layers."""

    def refined(self, marks: Ints) -> Self:
        """The next round, for a mark of `directions.py` on each cell."""

    def primal(self) -> PrimalMesh:
        """The cells, with their tags."""

    def gaps(self) -> Floats:
        """`Gaps.distance` and `Gaps.volume`; shape (cells, 2)."""


class AdaptiveMesh:
    """A problem's mesh after some rounds of local refinement. All methods are collective.

    It never changes, and does not depend on the problem's degree or on the number of ranks.

    Attributes:
        mesh: The present mesh, spread evenly over the ranks.
        history: A record of each round so far, in JSON's types. It is the same on all ranks.
        up: The unit vector along the columns, if the mesh is refined in layers; else None.
    """

    def __init__(self, problem: Problem, comm: Comm) -> None:
        """Round 0: the case's own mesh, with its `refine`. It may be coarse along its curves."""
        self._start(problem, comm)
        with naming(key="mesh.refine"):
            self._distribute()

    @classmethod
    def replayed(cls, problem: Problem, comm: Comm, history: list[Round]) -> Self:
        """The mesh that had this `history`, with the same ids and the same bits."""
        self = cls.__new__(cls)
        self._start(problem, comm)
        with collective(comm):
            for record in history:
                if self._whole:
                    self._whole = self._whole.refined(marks_of(record, self._whole.count))
        self.history = list(history)
        self._distribute()
        return self

    def refined(self, marked: Flags, axes: Flags | None = None) -> Self:
        """The next round. It raises `CannotRefine` if cells would fold, or be lost in rounding.

        Every edge of a marked cell is halved; in a layered mesh, perhaps only those in plan or only
        those in depth. If no rank marks any cell, the result is this mesh.

        Args:
            marked: A flag for each of this rank's primal cells.
            axes: Along which axes each marked cell needs to be halved; shape (cells, dim). Only a
                layered mesh heeds that. For a cell with none, it is chosen.
        """
        marks = self._gathered(marked, axes)
        record = self._comm.bcast(round_of(marks) if marks.any() else None)
        if record is None:
            return self
        new = copy.copy(self)
        new.history = [*self.history, record]
        try:
            with collective(self._comm):
                new._whole = self._whole and self._whole.refined(marks)
            new._distribute()
        except InputError as error:
            raise CannotRefine(f"the mesh cannot be refined further: {error}") from None
        return new

    def cells_after(self, marked: Flags, axes: Flags | None = None) -> int:
        """The number of cells that `refined` would give, at a part of its time and memory."""
        marks, count = self._gathered(marked, axes), self.mesh.counts.cells
        try:
            with collective(self._comm):
                if self._whole and marks.any():
                    count = self._whole.refined(marks).count
        except InputError as error:
            raise CannotRefine(f"the mesh cannot be refined further: {error}") from None
        return int(self._comm.bcast(count))

    def gaps(self) -> Gaps:
        """What is left of the error in the geometry, which no solution on this mesh can show."""
        route, cells = self._to_first_rank()
        with collective(self._comm):
            rows = self._whole.gaps()[cells] if self._whole else np.zeros((0, 2))
        return Gaps(*route.answer(rows).T)

    def _start(self, problem: Problem, comm: Comm) -> None:
        self._comm = comm
        self._whole = _first_round(problem, comm)
        self.history: list[Round] = []
        self.up: Floats | None = comm.bcast(self._whole and self._whole.up)

    def _distribute(self) -> None:
        """Make `mesh` from the whole mesh."""
        primal = None
        self._file_rows: Ints = np.zeros(0, int)
        with collective(self._comm):
            if self._whole:
                primal = self._whole.primal()
                self._file_rows = primal.file_row
                if self.history:
                    _check_subcells(primal)
                else:
                    checks.check_cells(primal.shape, primal.corners, primal.entities)
        self.mesh = SplitMesh(self._comm, distribute(self._comm, primal))

    def _to_first_rank(self) -> tuple[Route, Ints]:
        """The way of all cells to rank 0, and there the number of each that arrives."""
        file_row = self.mesh.primal.file_row
        route = Route(self._comm, np.zeros(len(file_row), int))
        return route, self._file_rows.searchsorted(route.send(file_row))

    def _gathered(self, marked: Flags, axes: Flags | None) -> Ints:
        """The marks of all cells on rank 0, and none on the others."""
        own = np.full(len(self.mesh.primal.shape), SMALLER, np.uint8)
        if axes is not None and self.up is not None:
            is_up = np.arange(len(self.up)) == abs(self.up).argmax()
            given = IN_PLAN * axes[:, ~is_up].any(axis=1) + IN_DEPTH * axes[:, is_up].any(axis=1)
            own[given > 0] = given[given > 0]
        route, cells = self._to_first_rank()
        marks = np.zeros(len(cells), np.uint8)
        marks[cells] = route.send(own * np.asarray(marked, bool))
        return marks


def _first_round(problem: Problem, comm: Comm) -> WholeMesh | None:
    """The case's own mesh on rank 0, and None on the others. Collective."""
    inputs, check_size = build.mesh_inputs(problem), build.size_check(problem, comm)
    with naming(key=inputs.key):
        if isinstance(inputs.source, SiteData):
            from brinkflow.meshes.adaptive.site import SiteMesh  # it loads Shapely

            with collective(comm):
                return None if comm.rank else SiteMesh.of(inputs.source, inputs, check_size)
        order = _CURVE_ORDER - (problem.dim == 3 and problem.refine > 0)
        source = build.source_mesh(inputs, comm, check_size, order)
        with collective(comm):
            if source is None:
                return None
            check_size(len(source.cells))
            first, curved = with_curves(source, build.tagged(source, inputs))
            while first.counts.refinements_left:
                first = refined(first)
            return GivenMesh.of(problem, first, curved)


def _check_subcells(mesh: PrimalMesh) -> None:
    """Refuse a cell that has folded, or that is too small for its coordinates."""
    for shape, cells in topology.by_shape(mesh.shape):
        corners = mesh.corners[cells, : shape.corners]
        sides = topology.simplices(shape, mesh.entities[cells, : shape.corners])[0]
        faces = topology.at(corners - topology.centres(corners)[:, None], sides)
        normals = topology.normals(faces)
        moments = (normals * faces[:, :, 0]).sum(axis=2)
        rounding = (abs(normals) * np.spacing(abs(corners).max(axis=1))[:, None]).sum(axis=2)
        if (is_bad := (moments <= _ABOVE_ROUNDING * rounding).any(axis=1)).any():
            cell = is_bad.argmax()
            fault = "be too small for their coordinates. Move the origin nearer"
            if moments[cell].min() < -rounding[cell].max():
                fault = "fold. Start from smaller or more regular cells there"
            raise InputError(f"its cells at {position(corners[cell, 0])} would {fault}.")
