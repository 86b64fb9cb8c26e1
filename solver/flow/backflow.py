"""Where water that comes in by an open boundary must bring no kinetic energy.

That is where other water goes out beside it, as when an eddy passes the outlet. A side that only
takes water in keeps its plain condition, so that a pressure drives a developed flow as it should.
"""

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.problem import Problem
from brinkflow.forms import spaces
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.common.sampling import Sampler

#: The share rises from 0 to 1 while a side's outflow is between these parts of its inflow.
_FROM, _TO = 1e-3, 0.05


class Backflow:
    """A side is the part of a pool's pressure boundary that faces one way along one axis."""

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._mesh, self._elements = mesh, _ = sampler.mesh, sampler.elements
        given = ["pressure" in b.values and not b.is_exact for b in problem.boundaries]
        is_open = np.array([*given, False])[mesh.boundary[mesh.outer]] & mesh.brinkman[mesh.outer]
        self._subcells = these = mesh.outer[is_open]
        way = np.c_[mesh.normal[these], -mesh.normal[these]] * np.linspace(1, 1.001, 2 * mesh.dim)
        self._count = 2 * mesh.dim * len(given)
        self._side = 2 * mesh.dim * mesh.boundary[these] + way.argmax(axis=1)

    def __call__(self, velocity: Floats) -> Floats:
        """The share for each subcell, given the velocity in H_h. Collective."""
        mesh, these, shares = self._mesh, self._subcells, np.zeros(self._mesh.count)
        u = spaces.flux_components(spaces.piola(mesh.x[these]), self._elements, velocity[these])
        flux = (u[:, :, 0] * mesh.normal[these]).sum(axis=1) * mesh.area[these]
        sums = [np.bincount(self._side, (sign * flux).clip(0), self._count) for sign in (1, -1)]
        leaving, entering = reduce(mesh.comm, sums)
        ratio = leaving / np.maximum(entering, leaving).clip(1e-300)
        shares[these] = np.interp(ratio, [_FROM, _TO], [0, 1])[self._side]
        return shares
