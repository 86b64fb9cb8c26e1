"""The maximum principle: the range in which the true concentration lies."""

import math
from dataclasses import dataclass, replace

from brinkflow.core.errors import SolveError
from brinkflow.solver.transport.source_terms import SourceValues

Bounds = tuple[float, float]
#: A mean may pass a bound by this share of the bounds' size, which is about a solve's error.
SLACK = 1e-12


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

    @property
    def size(self) -> float:
        return max(abs(self.low), abs(self.high))

    def reaching(self, value: float) -> "Range":
        return replace(self, low=min(self.low, value), high=max(self.high, value))

    def concentrated(self, span: Bounds) -> "Range":
        """Where water leaves its solute behind, c may move away from zero, as far as it does."""
        return self.reaching(min(span[0], 0) if self.low < 0 else self.low).reaching(
            max(span[1], 0) if self.high > 0 else self.high
        )

    def widened(self, supplied: list[SourceValues], durations: list[float], decay: bool) -> "Range":
        """The range after a step: opened to its data, to zero by decay, and by the source."""
        highs, rises, lows, falls = zip(*(data.ranges.tolist() for data in supplied), strict=True)
        least, ends = -max(lows), [self.low, self.high, *([0.0] if decay else [])]
        low = min(least, *ends) - math.sumprod(durations, falls)
        high = max(*highs, *ends) + math.sumprod(durations, rises)
        return Range(low, high, min(least, self.least_given))


def check_finite(value: float, time: float) -> None:
    if not math.isfinite(value):
        raise SolveError(
            f"the concentration is no longer finite at t = {time:g}. Check the size of the "
            "solute's data, and [solver]."
        )
