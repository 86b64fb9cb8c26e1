"""A measured series as a function of time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.expression import Expression, symbol, walk


@dataclass(frozen=True, eq=False)
class Series:
    """Values at rising times, both of shape (rows,). The first and the last hold beyond them.

    Attributes:
        stepwise: Whether a value holds until the next time, or a straight line leads there.
    """

    name: str
    times: Floats
    values: Floats
    stepwise: bool

    def __str__(self) -> str:
        return (
            f"{len(self.times)} values from t = {self.times[0]:.10g} to {self.times[-1]:.10g}, "
            f"{self.values.min():.10g} to {self.values.max():.10g}, "
            f"mean {self.values.mean():.10g}, {'step' if self.stepwise else 'linear'}"
        )

    @property
    def expression(self) -> Expression:
        return Expression("series", (symbol("t"),), self)

    def __call__(self, time: Any) -> Any:
        if self.stepwise:
            return self.values[np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)]
        return np.interp(time, self.times, self.values)

    @cached_property
    def slope(self) -> "Series":
        """The derivative, away from jumps."""
        slopes = np.diff(self.values) / np.diff(self.times) * (not self.stepwise)
        times = np.r_[np.nextafter(self.times[0], -np.inf), self.times]
        return Series(self.name, times, np.r_[0, slopes, 0], stepwise=True)

    def within(self, start: float, end: float) -> Floats:
        """The times of the rows strictly between these two."""
        return self.times[
            np.searchsorted(self.times, start, "right") : self.times.searchsorted(end)
        ]

    def bounds(self, start: Any, end: Any) -> tuple[Any, Any]:
        """The least and the greatest value in each span of time. Quick if the spans rise."""
        start, end = np.broadcast_arrays(start, end)
        at_start, at_end = np.asarray(self(start)), self(end)
        low, high = np.fmin(at_start, at_end), np.fmax(at_start, at_end)
        first, last = (np.searchsorted(self.times, time, "right") for time in (start, end))
        if np.any(inner := last > first):
            rows = np.column_stack([first[inner], last[inner]]).ravel()
            values, rows = np.r_[self.values[rows.min() : rows.max()], 0], rows - rows.min()
            low, high = np.array(low), np.array(high)
            low[inner] = np.minimum(low[inner], np.minimum.reduceat(values, rows)[::2])
            high[inner] = np.maximum(high[inner], np.maximum.reduceat(values, rows)[::2])
        return low, high

    def turns(self, share: float) -> Floats:
        """The times at which it jumps, or leaves a straight line, by more than a share of its size.

        That size is its value there, but no more than its range, and no less than 1e-4 of that.
        """
        values = np.r_[self.values[0], self.values, self.values[-1]]
        before, here, after = values[:-2], values[1:-1], values[2:]
        if self.stepwise or len(here) == 1:
            change = here - before
        else:
            gaps = np.pad(np.diff(self.times), 1, "edge")
            change = here - (before * gaps[1:] + after * gaps[:-1]) / (gaps[1:] + gaps[:-1])
        spread = np.ptp(here)
        size = np.clip(np.maximum(abs(before), abs(here)), 1e-4 * spread, spread)
        return self.times[(abs(change) > share * size) & (size > 0)]


def series_in(*expressions: Expression) -> list[Series]:
    return [node.value for node in walk(expressions) if node.operation == "series"]
