"""A solute's values at the probes."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.transport.space import SoluteSpace


class Probes:
    """The concentration at each probe, as a linear functional of the moments.

    Attributes:
        count: The number of probes in the case.
        subcells: This rank's subcells that the functionals read.
    """

    def __init__(self, space: SoluteSpace, probes: list[PointEvaluator]) -> None:
        self._comm = space.mesh.comm
        self.count = len(probes)
        self.subcells = np.concatenate([np.zeros(0, int), *(probe.subcells for probe in probes)])
        no_weights = np.zeros((0, space.elements.terms))
        self._weights = np.vstack([no_weights, *(probe.weights for probe in probes)]).ravel()
        self._probe = np.repeat(np.arange(self.count), [probe.weights.size for probe in probes])

    def __call__(self, moments: Floats) -> Floats:
        """Each probe's value, from the moments on `subcells`, (subcells, terms). Collective."""
        local = np.bincount(self._probe, self._weights * moments.ravel(), self.count)
        return reduce(self._comm, local)
