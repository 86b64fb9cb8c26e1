"""One implicit stage, (M + θA) c = M start + θ load, condensed to the faces."""

from collections.abc import Mapping
from contextlib import closing

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.common.blocks import batches
from brinkflow.solver.common.face_system import FaceSystem
from brinkflow.solver.transport.cells import CellGroup, TransportCells
from brinkflow.solver.transport.face_solver import Effort, Extrapolation, FaceSolver

#: How many step lengths keep their matrices: more on a small mesh, where they take little room.
_KEPT, _SUBCELLS_KEPT = (3, 12), 100_000


class Stage:
    """Set up once for each θ. Collective."""

    def __init__(
        self, cells: TransportCells, theta: float, options: Mapping[str, str], effort: Effort
    ) -> None:
        self.space = space = cells.space
        self.theta, self._owned = theta, space.faces.owned * space.modes
        layout = FaceSystem(space.faces, np.ones((space.faces.count, 1), bool), space.modes)
        faces = [space.faces.of_subcell[group.subcells] for group in cells.groups]
        matrix = layout.matrix("baij", faces)
        self._groups = []
        for group, own in zip(cells.groups, faces, strict=True):
            (count, sides), size = group.subcells.shape, group.columns.shape[1]
            inner = size - sides * space.modes
            forward, backward = (
                np.empty((count, inner, size)),
                np.empty((count, size - inner, inner)),
            )
            for batch in batches(count, 4 * size**2):
                result = self._condensed(group, batch, inner)
                layout.add(matrix, layout.blocks[own[batch], 0], result[:, inner:, :-inner])
                forward[batch] = result[:, :, -inner:].transpose(0, 2, 1)
                backward[batch] = result[:, :inner, :-inner].transpose(0, 2, 1)
            self._groups.append((group.cells(slice(None), inner), forward, backward))
        matrix.assemble()
        self.solver = FaceSolver(space, layout, matrix, options, effort)

    def solve(
        self,
        start: Floats,
        load: Floats,
        guess: Floats,
        tolerance: float,
        history: Extrapolation | None = None,
        least: float = 0.0,
    ) -> Floats:
        """The solution, in which c_b is left zero. The rest is as for `FaceSolver.solve`."""
        space, c = self.space, self.theta * load
        for cells, forward, _ in self._groups:
            space.loops.condense(cells, forward, start, c)
        space.faces.combine(space.at_nodes(c))
        self.solver.solve(c[: self._owned], guess[: self._owned], tolerance, history, [least])
        space.faces.update_ghosts(space.at_nodes(c))
        for cells, _, backward in self._groups:
            space.loops.recover(cells, backward, c)
        return c

    def damp(self, start: Floats, load: Floats | None = None) -> Floats:
        """The stage, by default without data, solved only as well as an error estimate needs."""
        load = np.zeros(len(start)) if load is None else load
        return self.solve(start, load, np.zeros(self._owned), 1e-3)

    def close(self) -> None:
        self.solver.destroy()

    def _condensed(self, group: CellGroup, batch: slice, inner: int) -> Floats:
        """[[A^-1 B, A^-1], [D - C A^-1 B, -C A^-1]] for M + θA = [[A, B], [C, D]]."""
        space, subcells, size = self.space, group.subcells[batch], group.columns.shape[1]
        blocks = np.zeros((len(subcells), size, size + inner))
        np.multiply(group.operator[batch], self.theta, out=blocks[:, :, :size])
        space.loops.add_mass(group.cells(batch, inner), space.mass, blocks)
        blocks[:, :inner, size:] = np.eye(inner)
        return space.kernels.eliminate(blocks, inner)


class Stages:
    """The stages of the last few θ. Collective."""

    def __init__(self, cells: TransportCells, options: Mapping[str, str], effort: Effort) -> None:
        self._cells, self._options, self._effort = cells, options, effort
        self._kept: dict[float, Stage] = {}
        self.most = int(np.clip(_SUBCELLS_KEPT // cells.space.mesh.extent.subcells, *_KEPT))

    def __getitem__(self, theta: float) -> Stage:
        if (stage := self._kept.pop(theta, None)) is None:
            self.keep(self.most - 1)
            stage = Stage(self._cells, theta, self._options, self._effort)
        self._kept[theta] = stage
        return stage

    def keep(self, count: int) -> None:
        """Free all but the latest."""
        while len(self._kept) > count:
            self._kept.pop(next(iter(self._kept))).close()


def find_traces(cells: TransportCells, c: Floats, load: Floats, moment: float) -> None:
    """Give c the ĉ that goes with it, in place, by a stage too short to change c. Collective."""
    space = cells.space
    if reduce(space.mesh.comm, len(space.traces)):
        with closing(Stage(cells, moment, {}, Effort())) as stage:
            solved = stage.solve(c, load, c, 1e-13)
        space.at_nodes(c)[space.traces] = space.at_nodes(solved)[space.traces]
