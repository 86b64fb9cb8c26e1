"""One implicit stage, (M + γΔt A) c = stored mass + γΔt load, condensed to the faces."""

from collections.abc import Mapping
from contextlib import closing
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.condensation import Condensed
from brinkflow.solver.transport.face_solver import Effort, FaceSolver
from brinkflow.solver.transport.mixing import Returns
from brinkflow.solver.transport.sweeps import Extrapolation

#: How many step lengths keep their matrices: more on a small mesh, where they take little room.
_KEPT, _SUBCELLS_KEPT = (3, 12), 100_000
#: A solve's relative error is the rounding error times θ times the rate of the fastest cell. Above
#: this product it is refined.
STIFF = 1e7
#: Refinement that stalls above this relative change has failed.
REFINED = 1e-8


class Stage:
    """Set up once for each θ. Collective."""

    def __init__(
        self,
        cells: TransportCells,
        gamma_dt: float,
        options: Mapping[str, str],
        effort: Effort,
        level: int = 0,
    ) -> None:
        """`level` is as for `FaceSolver`."""
        self._cells = cells
        self.space = space = cells.space
        self.gamma_dt, self._owned, layout = gamma_dt, space.faces.owned * space.modes, space.system
        # A duplicate of another stage's would lose PETSc's product for its size of block.
        matrix = layout.matrix("baij", [group.packs.faces for group in cells.groups])
        self._groups = [Condensed(group.packs, gamma_dt) for group in cells.groups]
        for condensed, group in zip(self._groups, cells.groups, strict=True):
            for faces, blocks in condensed.schur_complements(group.operator):
                layout.add(matrix, layout.blocks[faces, 0], blocks)
        matrix.assemble()
        self.solver = FaceSolver(space, layout, matrix, options, effort, level)

    def solve(
        self,
        stored_mass: Floats,
        load: Floats,
        guess: Floats,
        tolerance: float,
        history: Extrapolation | None = None,
        least: float = 0.0,
    ) -> Floats:
        """The solution, in which c_b is left zero. The rest is as for `FaceSolver.solve`."""
        if not self._cells.mixing.count:
            return self._solve_unmixed(stored_mass, load, guess, tolerance, history, least)
        guess = guess - self._returns.within(guess[None])[0]
        c = self._solve_unmixed(stored_mass, load, guess, tolerance, history, least)
        return c + self._returns.added(c[None])[0]

    @cached_property
    def _returns(self) -> Returns:
        def solve(loads: Floats) -> Floats:
            zero = np.zeros(loads.shape[1])
            return self._solve_unmixed(zero, loads[0], zero, 1e-14, None, 0.0)[None]

        return Returns([self._cells.mixing], solve)

    def _solve_unmixed(
        self,
        stored_mass: Floats,
        load: Floats,
        guess: Floats,
        tolerance: float,
        history: Extrapolation | None,
        least: float,
    ) -> Floats:
        space = self.space
        c = self.gamma_dt * load  # the right-hand side, which becomes the solution in place
        c += stored_mass
        c[space.first_boundary :] = 0
        for cells in self._groups:
            cells.condense(c)
        on_faces = c[: space.faces.count * space.modes]
        space.faces.combine(rows := on_faces.reshape(-1, space.modes))
        self.solver.solve(c[: self._owned], guess[: self._owned], tolerance, history, [least])
        space.faces.update_ghosts(rows)
        for cells in self._groups:
            cells.recover(c)
        return c

    def refine(self, stored_mass: Floats, load: Floats, c: Floats) -> bool:
        """Iterative refinement of a solution, in place, if the stage is stiff enough to need it.
        Returns false if that fails."""
        stiffness, change, before = self.gamma_dt * self._cells.fastest, 1.0, np.inf
        comm = self.space.mesh.comm
        while stiffness * change > STIFF and change < before / 3:
            released = (stored_mass - self._cells.stored_mass(c)) / self.gamma_dt
            residual = released + load - self._cells.times_stiff(c)
            correction = self.solve(zero := np.zeros(len(c)), residual, zero, 1e-14)
            c += correction
            before, change = change, largest(comm, correction) / (largest(comm, c) or 1)
        return stiffness * change <= STIFF or change <= REFINED

    def close(self) -> None:
        self.solver.destroy()


class Stages:
    """The stages of the last few θ. Collective."""

    def __init__(self, cells: TransportCells, options: Mapping[str, str], effort: Effort) -> None:
        self._cells, self._options, self._effort = cells, options, effort
        self._kept: dict[float, Stage] = {}
        self.most = int(np.clip(_SUBCELLS_KEPT // cells.space.mesh.extent.subcells, *_KEPT))

    def __getitem__(self, gamma_dt: float) -> Stage:
        if (stage := self._kept.pop(gamma_dt, None)) is None:
            self.keep(self.most - 1)
            stage = Stage(
                self._cells, gamma_dt, self._options, self._effort, self._level_below(gamma_dt)
            )
        elif (level := self._level_below(gamma_dt)) > stage.solver.level:
            stage.solver.take_method(level)
        self._kept[gamma_dt] = stage
        return stage

    def keep(self, count: int) -> None:
        """Free all but the latest."""
        while len(self._kept) > count:
            self._kept.pop(next(iter(self._kept))).close()

    def _level_below(self, gamma_dt: float) -> int:
        """The strongest method that shorter stages have needed. A longer one is never easier."""
        return max(
            (s.solver.level for s in self._kept.values() if s.gamma_dt < gamma_dt), default=0
        )


def find_traces(cells: TransportCells, c: Floats, load: Floats, moment: float) -> None:
    """Give c the ĉ that goes with it, in place, by a stage too short to change c. Collective."""
    space = cells.space
    if reduce(space.mesh.comm, len(space.traces)):
        with closing(Stage(cells, moment, {}, Effort())) as stage:
            solved = stage.solve(cells.stored_mass(c), load, c, 1e-13)
        space.at_nodes(c)[space.traces] = space.at_nodes(solved)[space.traces]
