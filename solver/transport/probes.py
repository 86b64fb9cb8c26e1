"""A solute's values at the probes."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.transport.space import SoluteSpace


class Probes:
    """Linear functionals of a concentration.

    Attributes:
        count: The probes of the case.
        subcells: Those of this rank that they read.
    """

    def __init__(self, space: SoluteSpace, probes: list[PointEvaluator]) -> None:
        self._comm, self.count = space.mesh.comm, len(probes)
        self.subcells = np.concatenate([np.zeros(0, int), *(probe.subcells for probe in probes)])
        self._weights = np.vstack([space.stored[:0], *(probe.weights for probe in probes)]).ravel()
        self._probe = np.repeat(np.arange(self.count), [probe.weights.size for probe in probes])

    def __call__(self, moments: Floats) -> Floats:
        """From the moments on `subcells`, of shape (subcells, terms). Collective."""
        local = np.bincount(self._probe, self._weights * moments.ravel(), self.count)
        return reduce(self._comm, local)
