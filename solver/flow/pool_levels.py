"""The pressure levels of pools that only tight ground holds.

A pool is a connected set of Brinkman cells. A lake on clay, in SI units, conducts 1e18 times
better than its bed, so in the assembled matrix the bed is lost to rounding, and with it the
lake's level. Each such pool is pinned at one edge instead, and its level is found from the water
that the ground takes, which the Darcy cells alone give to full precision.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.expression import Floats
from brinkflow.meshes.parallel import Flags, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.cells import PRESSURE, FlowCells, assembled

#: Below this ratio of a pool's conductance to its bed's, refinement alone finds the level.
_CONTRAST = 1e10


class PoolLevels:
    """Collective. Arrays on edges have shape (edges, 3, k + 1).

    Attributes:
        count: The number of pools that need this.
        pinned: The one unknown of each that the edge system must hold fixed.
    """

    def __init__(self, mesh: SplitMesh, degree: int, groups: list[FlowCells], fixed: Flags) -> None:
        self._mesh, self._degree = mesh, degree
        self._ground = [cells for cells in groups if not cells.brinkman]
        pool = mesh.primal.pool[mesh.cell]
        self._pool = np.full(mesh.edges.count, -1)
        np.maximum.at(self._pool, mesh.edges.of_triangle, pool)
        mesh.edges.combine(self._pool, np.maximum)
        self.count = mesh.extent.pools
        water, bed = (
            self._sums(
                abs(
                    assembled(mesh, degree, [(g, g.diagonals) for g in groups if g.brinkman == wet])
                )
            )
            for wet in (True, False)
        )
        tight = (self._sums(1.0 * fixed) == 0) & (water > _CONTRAST * bed)
        number = np.append(np.where(tight, np.cumsum(tight) - 1, -1), -1)
        self.count, self._pool, pool = int(tight.sum()), number[self._pool], number[pool]

        inside = np.flatnonzero(pool >= 0)
        first = np.full(self.count, np.inf)
        np.minimum.at(first, pool[inside], mesh.slot[inside])
        anchors = inside[mesh.slot[inside] == reduce(mesh.comm, first, MPI.MIN)[pool[inside]]]
        self.pinned = np.zeros_like(fixed)
        self.pinned[mesh.edges.of_triangle[anchors], PRESSURE, 0] = True
        mesh.edges.combine(self.pinned, np.logical_or)

    def prepare(self, solve: Callable[[Floats], Floats]) -> None:
        """Find what a unit rise of each pool draws from all, by one pinned solve for each."""
        self._leakage = np.empty((self.count, self.count))
        for pool, unit in enumerate(np.eye(self.count)):
            rise = self._spread(unit)
            rise += solve(-self._ground_product(rise))
            self._leakage[:, pool] = self._sums(self._ground_product(rise))

    def correction(self, residual: Floats) -> Floats:
        """The rise that balances each pool, once the pinned system is solved."""
        return self._spread(np.linalg.solve(self._leakage, self._sums(residual)))

    def _ground_product(self, values: Floats) -> Floats:
        return assembled(self._mesh, self._degree, [(g, g.product(values)) for g in self._ground])

    def _spread(self, levels: Floats) -> Floats:
        values = np.zeros(self.pinned.shape)
        values[:, PRESSURE, 0] = np.append(levels, 0)[self._pool]
        return values

    def _sums(self, values: Floats) -> Floats:
        """For each pool, the sum over its edges of the entries for the mean pressure."""
        owned = slice(self._mesh.edges.owned)
        sums = np.bincount(self._pool[owned] + 1, values[owned, PRESSURE, 0], self.count + 1)
        return reduce(self._mesh.comm, sums[1:])
