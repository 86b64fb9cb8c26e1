"""What is read after each step: the mass, the budget, the rates and the probes."""

from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.common.points import Site
from brinkflow.solver.transport.space import SoluteSpace


@dataclass(frozen=True)
class Reading:
    """The whole domain at one time; the same on every rank.

    Attributes:
        budget: The terms of BUDGET so far.
        leaving: The rate at which solute leaves by each boundary, then by each well.
    """

    time: float
    mass: float
    budget: Floats
    leaving: Floats
    probes: Floats


class Gauges:
    """Collective.

    Attributes:
        stored: The weights that give this rank's part of the mass.
        probed: This rank's subcells that probes read.
    """

    def __init__(self, space: SoluteSpace, probes: list[Site]) -> None:
        self._comm = space.mesh.comm
        self.stored = space.load(np.arange(space.mesh.count), space.stored)
        self.probed = np.concatenate([np.zeros(0, int), *(site.subcells for site in probes)])
        self._weights = np.vstack([space.stored[:0], *(site.weights for site in probes)]).ravel()
        sizes = [site.weights.size for site in probes]
        self._probe, self._probes = np.repeat(np.arange(len(probes)), sizes), len(probes)

    def read(self, time: float, c: Floats, shown: Floats, budget: Floats, rates: Floats) -> Reading:
        """All arrays are this rank's parts. `shown` has the moments of the `probed` subcells,
        within the bounds, and `rates` what leaves by each boundary and well."""
        probes = np.bincount(self._probe, self._weights * shown.ravel(), self._probes)
        parts = [self.stored[None] @ c, budget, rates, probes]
        total, ends = reduce(self._comm, np.concatenate(parts)), [0, *accumulate(map(len, parts))]
        mass, budget, rates, probes = (total[a:b] for a, b in pairwise(ends))
        return Reading(time, float(mass[0]), budget, rates, probes)
