"""What is read after each step: the mass, the budget, the rates and the probes."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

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

    def begin(self, state: dict[str, Any]) -> None:
        """Go on from what `state()` gave, if anything."""
        self._course = np.array(state["rates"]) if "rates" in state else None

    def state(self) -> dict[str, Any]:
        return {} if self._course is None else {"rates": self._course.tolist()}

    def read(
        self,
        time: float,
        c: Floats,
        shown: Floats,
        budget: Floats,
        more: Floats,
        rates: list[Floats],
    ) -> Reading:
        """All arrays are this rank's parts.

        Args:
            shown: The moments of the `probed` subcells, within the bounds.
            more: What leaves by each boundary and well beside its exchanges.
            rates: The rate of the exchanges of each, now. After a limited step, also their mean
                and their last rate in that step.
        """
        probes = np.bincount(self._probe, self._weights * shown.ravel(), self._probes)
        parts = [self.stored[None] @ c, budget, probes, more, *rates]
        total, ends = reduce(self._comm, np.concatenate(parts)), [0, *accumulate(map(len, parts))]
        mass, budget, probes, more, *gauged = (total[a:b] for a, b in pairwise(ends))
        leaving = self._lasting(*gauged) if len(gauged) > 1 else gauged[0]
        if self._course is None:
            self._course = np.array([gauged[0], 0 * leaving])
        return Reading(time, float(mass[0]), budget, leaving + more, probes)

    def _lasting(self, now: Floats, mean: Floats, last: Floats) -> Floats:
        """The rates at the end of a limited step.

        Where a front stands still, the scheme moves c in each step, and the limiter moves it back.
        Then the last rate is not the one that lasts. So a rate may differ from its mean, which is
        the budget's, only by as much as it has changed in this step or the one before.
        """
        assert self._course is not None
        before, moved_before = self._course
        self._course = np.array([now, abs(now - before)])
        reach = np.maximum(self._course[1], moved_before)
        return np.clip(last, mean - reach, mean + reach)
