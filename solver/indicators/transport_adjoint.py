"""The adjoint of a solute's transport: how much a source at any place adds to one result.

It is solved with the transposes of the scheme's own matrices. Reactions, and the mixing in the
wells' screens, are left out.
"""

import copy
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.solver.time.tableaux import SDIRK2
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.face_solver import SolverWork
from brinkflow.solver.transport.stage import StageSolver

#: An indicator needs few digits.
_TOLERANCE = 1e-9
#: The steady adjoint is one implicit step, so many times as long as it takes to renew a typical
#: cell. Ground that is sealed off then leaves the matrix regular.
_LONG_STEP = 1e8
#: The steps of an adjoint in time, which are all of one length and so share a matrix.
_STEPS = 24


class TransportAdjoint:
    """Solves with the transpose of a transport operator. Collective.

    A result is given as its `functional`: a load vector, whose product with a concentration is the
    result. Adjoints are fields in the scalar basis, of shape (subcells, 1, terms).
    """

    def __init__(self, cells: TransportCells) -> None:
        self._space = cells.space
        self._row_sums = cells.absolute_row_sums
        self._cells = copy.copy(cells)
        self._cells.groups = [
            replace(group, operator=np.ascontiguousarray(group.operator.transpose(0, 2, 1)))
            for group in cells.groups
        ]
        self._cells.mixing = copy.copy(cells.mixing)
        self._cells.mixing.count = 0

    def steady(self, functional: Floats) -> Floats:
        """The adjoint of a result of the steady state."""
        space = self._space
        capacity, rate = reduce(
            space.mesh.comm, [space.subcell_capacity.sum(), self._row_sums.sum()]
        )
        zero = np.zeros(space.size)
        with closing(self._solver(_LONG_STEP * capacity / rate if rate else 1.0)) as solver:
            return self._field(solver.solve(zero, functional, zero, _TOLERANCE))

    def backward_from(
        self, time: float, functional: Floats
    ) -> Iterator[tuple[float, float, Floats]]:
        """The adjoint of a result at this time. For each step back to t = 0, it yields the step's
        earlier and later end, and the adjoint's mean between them."""
        times = np.linspace(time, 0, _STEPS + 1)
        gamma = SDIRK2.gamma
        zero = np.zeros(self._space.size)
        mass = functional
        end: Floats = zero
        with closing(self._solver(gamma * time / _STEPS)) as solver:
            for later, earlier in pairwise(times):
                first = solver.solve(mass, zero, end, _TOLERANCE)
                gain = self._cells.stored_mass(first) - mass
                end = solver.solve(mass + (1 - gamma) / gamma * gain, zero, first, _TOLERANCE)
                mass = self._cells.stored_mass(end)
                yield earlier, later, self._field((1 - gamma) * first + gamma * end)

    def _solver(self, gamma_dt: float) -> StageSolver:
        return StageSolver(self._cells, gamma_dt, {}, SolverWork())

    def _field(self, adjoint: Floats) -> Floats:
        return adjoint.take(self._space.dofs)[:, None]
