"""The maximum principle: the range in which the true concentration lies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from brinkflow.core.errors import SolveError
from brinkflow.solver.transport.source_terms import SourceValues

Bounds = tuple[float, float]
#: A mean may pass a bound by this fraction of the bounds' size, which is about a solve's error.
SLACK = 1e-12


@dataclass(frozen=True)
class Range:
    """The bounds of a solute's true concentration so far; the same on every rank.

    Attributes:
        least_given: The least of the initial values and of all concentrations that have entered.
    """

    low: float
    high: float
    least_given: float

    @property
    def bounds(self) -> Bounds:
        return self.low, self.high

    @property
    def size(self) -> float:
        """The greatest magnitude within the range."""
        return max(abs(self.low), abs(self.high))

    def including(self, value: float) -> "Range":
        """The least range that holds this one and the value."""
        return replace(self, low=min(self.low, value), high=max(self.high, value))

    def with_rejection(self, reached: Bounds) -> "Range":
        """The range where water leaves its solute behind. That moves c away from zero without any
        bound, so the range opens that way to the values that the scheme has `reached`."""
        least, greatest = reached
        opened = self
        if self.low < 0:
            opened = opened.including(min(least, 0))
        if self.high > 0:
            opened = opened.including(max(greatest, 0))
        return opened

    def widened(
        self, samples: Sequence[SourceValues], durations: Sequence[float], decay: bool
    ) -> "Range":
        """The range after a step. It includes the concentrations that enter, and zero if the solute
        decays; and it grows by as much as the solute's source can add or remove.

        Args:
            samples, durations: The step's source terms, and the time that each stands for.
        """
        least, greatest, falls, rises = zip(*(sample.extremes for sample in samples), strict=True)
        included = [self.low, self.high]
        if decay:
            included.append(0.0)
        low = min(*least, *included) - math.sumprod(durations, falls)
        high = max(*greatest, *included) + math.sumprod(durations, rises)
        return Range(low, high, min(*least, self.least_given))


def check_finite(value: float, time: float) -> None:
    """Raise SolveError unless this value, which was computed from c at this time, is finite."""
    if not math.isfinite(value):
        raise SolveError(
            f"the concentration is no longer finite at t = {time:g}. Check the size of the "
            "solute's data, and [solver]."
        )
