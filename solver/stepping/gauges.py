"""What is read after each step: the mass, the budget, the rates and the probes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.expression import Floats
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.common.points import Site
from brinkflow.solver.common.rows import Rows
from brinkflow.solver.transport.exchanges import BUDGET, Exchanges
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
    """

    def __init__(self, space: SoluteSpace, exchanges: Exchanges, probes: list[Site]) -> None:
        self._comm, self._exchanges = space.mesh.comm, exchanges
        self.stored = space.load(np.arange(space.mesh.count), space.stored)
        self._probes = Rows(space.kernels, len(probes))
        for index, site in enumerate(probes):
            self._probes.add(index, space.dofs[site.triangles], site.weights)

    def begin(self, c: Floats, state: dict[str, Any]) -> Floats:
        """The rates of c, with no step behind it. `state` is what `state()` gave, if anything."""
        rates = self._totals(self._exchanges.rates(c))[0]
        self._before, self._moved = np.array(state.get("rates", [rates, 0 * rates]))
        return rates

    def state(self) -> dict[str, Any]:
        return {"rates": [self._before.tolist(), self._moved.tolist()]}

    def rates(self, c: Floats) -> Floats:
        """The rates at the end of a step without a limiter."""
        return self._totals(self._exchanges.rates(c))[0]

    def limited_rates(self, c: Floats, mean: Floats, last: Floats) -> Floats:
        """The rates at the end of a limited step, from each exchange's mean and last rate in it.

        Where a front stands still, the scheme moves c in each step, and the limiter moves it back.
        Then the last rate is not the one that lasts. So a rate may differ from its mean, which is
        the budget's, only by as much as it has changed in this step or the one before.
        """
        now, mean, last = self._totals(self._exchanges.rates(c), mean, last)
        moved = abs(now - self._before)
        reach, self._before, self._moved = np.maximum(moved, self._moved), now, moved
        return np.clip(last, mean - reach, mean + reach)

    def read(self, time: float, c: Floats, budget: Floats, leaving: Floats) -> Reading:
        """`budget` is this rank's part."""
        total = reduce(self._comm, np.r_[self.stored @ c, budget, self._probes(c)])
        mass, terms, probes = np.split(total, [1, 1 + len(BUDGET)])
        return Reading(time, float(mass[0]), terms, leaving, probes)

    def _totals(self, *rates: Floats) -> Floats:
        return reduce(self._comm, [self._exchanges.gauged(each) for each in rates])
