"""The maximum principle: the range in which the true concentration lies."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.expression import Floats
from brinkflow.solver.transport.feed import Supplied

Bounds = tuple[float, float]


@dataclass(frozen=True)
class Range:
    """The same on every rank.

    Attributes:
        least_given: The least of the initial values and of all that has entered.
    """

    low: float
    high: float
    least_given: float

    @property
    def bounds(self) -> Bounds:
        return self.low, self.high

    def widened(self, supplied: list[Supplied], durations: Floats, decay: bool) -> "Range":
        """The range after a step: opened to its data, to zero by decay, and by the source."""
        ranges = np.array([data.ranges for data in supplied])
        most, least = (ranges[:, ::2].max(axis=0) * [1, -1]).tolist()
        ends = [self.low, self.high, *([0.0] if decay else [])]
        rise, fall = (durations @ ranges[:, 1::2]).tolist()
        low, high = min(least, *ends) - fall, max(most, *ends) + rise
        return Range(low, high, min(least, self.least_given))
