"""One solute's implicit stage, (M + γΔt A) c = stored mass + γΔt load, by static condensation."""

from collections.abc import Mapping
from contextlib import closing
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.condensation import StaticCondensation
from brinkflow.solver.transport.face_solver import FaceSolver, SolverWork
from brinkflow.solver.transport.sweeps import Extrapolation
from brinkflow.solver.transport.well_mixing import WoodburyCorrection

#: The solvers of several step lengths are kept: as many as hold so many subcells in all, but within
#: these limits.
_SUBCELLS_KEPT = 100_000
_FEWEST_KEPT = 3
_MOST_KEPT = 12
#: A solve's relative error is about the rounding error times the stiffness, γΔt |M⁻¹A|. Above this
#: stiffness it needs iterative refinement.
STIFF = 1e7
#: Without multigrid a refinement is cheap, so it begins at a lesser stiffness.
_STIFF_WITHOUT_MULTIGRID = 1e6
#: Refinement that stalls above this relative change has failed.
REFINED = 1e-8


class StageSolver:
    """Solves stages with one γΔt. Collective.

    Args:
        options, effort, level: As for `FaceSolver`.
    """

    def __init__(
        self,
        cells: TransportCells,
        gamma_dt: float,
        options: Mapping[str, str],
        effort: SolverWork,
        level: int = 0,
    ) -> None:
        self._cells = cells
        self.space = space = cells.space
        self.gamma_dt = gamma_dt
        self._owned = space.faces.owned * space.modes
        system = space.system
        # A duplicate of another stage's matrix would lose PETSc's product for its block size.
        matrix = system.matrix("baij", [group.packed.faces for group in cells.groups])
        self._condensations = [StaticCondensation(group.packed, gamma_dt) for group in cells.groups]
        for condensation, group in zip(self._condensations, cells.groups, strict=True):
            for faces, blocks in condensation.schur_complements(group.operator):
                system.add(matrix, system.blocks[faces, 0], blocks)
        matrix.assemble()
        self.solver = FaceSolver(space, system, matrix, options, effort, level)

    def solve(
        self,
        stored_mass: Floats,
        load: Floats,
        guess: Floats,
        tolerance: float,
        history: Extrapolation | None = None,
        least: float = 0.0,
    ) -> Floats:
        """The stage's solution, in which c_b is left zero.

        Args:
            guess, tolerance, history, least: As for `FaceSolver.solve`.
        """
        if not self._cells.mixing.count:
            return self._solve_unmixed(stored_mass, load, guess, tolerance, history, least)
        guess = guess - self._woodbury.correction_within(guess[None])[0]
        c = self._solve_unmixed(stored_mass, load, guess, tolerance, history, least)
        return c + self._woodbury.correction(c[None])[0]

    @cached_property
    def _woodbury(self) -> WoodburyCorrection:
        def solve(loads: Floats) -> Floats:
            zero = np.zeros(loads.shape[1])
            return self._solve_unmixed(zero, loads[0], zero, 1e-14, None, 0.0)[None]

        return WoodburyCorrection([self._cells.mixing], solve)

    def _solve_unmixed(
        self,
        stored_mass: Floats,
        load: Floats,
        guess: Floats,
        tolerance: float,
        history: Extrapolation | None,
        least: float,
    ) -> Floats:
        """`solve`, without what the wells' screens return to the ground."""
        space = self.space
        c = self.gamma_dt * load  # the right-hand side, which becomes the solution in place
        c += stored_mass
        c[space.first_boundary :] = 0
        for condensation in self._condensations:
            condensation.condense(c)
        on_faces = c[: space.faces.count * space.modes].reshape(-1, space.modes)
        space.faces.combine(on_faces)
        self.solver.solve(c[: self._owned], guess[: self._owned], tolerance, history, [least])
        space.faces.update_ghosts(on_faces)
        for condensation in self._condensations:
            condensation.recover(c)
        return c

    def refine(self, stored_mass: Floats, load: Floats, c: Floats) -> bool:
        """Iterative refinement of a solution, in place, if the stage is stiff enough to need it.
        Returns whether c is now accurate."""
        comm = self.space.mesh.comm
        stiffness = self.gamma_dt * self._cells.fastest_rate
        change = 1.0  # of c in the latest iteration, relative to c
        previous_change = np.inf
        enough = STIFF if self.solver.uses_multigrid else _STIFF_WITHOUT_MULTIGRID
        while stiffness * change > enough and change < previous_change / 3:
            storage = (stored_mass - self._cells.stored_mass(c)) / self.gamma_dt
            residual = storage + load - self._cells.apply_stiff(c)
            zero = np.zeros(len(c))
            correction = self.solve(zero, residual, zero, 1e-14)
            c += correction
            previous_change = change
            change = largest(comm, correction) / (largest(comm, c) or 1)
        return stiffness * change <= STIFF or change <= REFINED

    def close(self) -> None:
        self.solver.destroy()


class StageSolvers:
    """A cache of the `StageSolver`s that were used last, indexed by γΔt. Collective."""

    def __init__(
        self, cells: TransportCells, options: Mapping[str, str], effort: SolverWork
    ) -> None:
        self._cells = cells
        self._options = options
        self._effort = effort
        self._kept: dict[float, StageSolver] = {}  # in the order of their last use
        affordable = _SUBCELLS_KEPT // cells.space.mesh.counts.subcells
        self.most_kept = int(np.clip(affordable, _FEWEST_KEPT, _MOST_KEPT))

    def __getitem__(self, gamma_dt: float) -> StageSolver:
        stage = self._kept.pop(gamma_dt, None)
        if stage is None:
            self.keep(self.most_kept - 1)
            level = self._level_of_shorter(gamma_dt)
            stage = StageSolver(self._cells, gamma_dt, self._options, self._effort, level)
        elif (level := self._level_of_shorter(gamma_dt)) > stage.solver.level:
            stage.solver.take_method(level)
        self._kept[gamma_dt] = stage
        return stage

    def keep(self, count: int) -> None:
        """Free all solvers but the `count` that were used last."""
        while len(self._kept) > count:
            oldest = next(iter(self._kept))
            self._kept.pop(oldest).close()

    def _level_of_shorter(self, gamma_dt: float) -> int:
        """The strongest linear solver that shorter stages have needed, as a `FaceSolver.level`. A
        longer stage is never easier."""
        shorter = (stage for stage in self._kept.values() if stage.gamma_dt < gamma_dt)
        return max((stage.solver.level for stage in shorter), default=0)


def find_traces(cells: TransportCells, c: Floats, load: Floats, gamma_dt: float) -> None:
    """Set the traces ĉ on the contacts to those that belong to c, in place. Collective.

    ĉ has no time derivative, so a stage whose `gamma_dt` is too short to change c solves for it.
    """
    space = cells.space
    if reduce(space.mesh.comm, len(space.traces)):
        with closing(StageSolver(cells, gamma_dt, {}, SolverWork())) as stage:
            solved = stage.solve(cells.stored_mass(c), load, c, 1e-13)
        space.face_moments(c)[space.traces] = space.face_moments(solved)[space.traces]
