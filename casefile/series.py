"""A measured series as a function of time."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from brinkflow.casefile.epoch import Epoch
from brinkflow.core import limits
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.graph import Expression, symbol, walk


@dataclass(frozen=True, eq=False)
class Series:
    """A function of time, from values at rising times; both have shape (rows,).

    The first and the last value hold beyond the rows.

    Attributes:
        stepwise: Whether a value holds until the next time, or a straight line leads there. Such a
            line jumps where two times are neighbouring floats.
        epoch: The date of t = 0, if its times were dates.
        is_bounded: Whether it says nothing of the times beyond its `reach`.
        outages: The long spans of time that its file has rows for, but no values; shape (n, 2).
        origin: The series that this one continues beyond its rows, and how.
    """

    name: str
    times: Floats
    values: Floats
    stepwise: bool
    epoch: Epoch | None = None
    is_bounded: bool = False
    outages: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    origin: tuple["Series", str] | None = None

    def __str__(self) -> str:
        if self.origin:
            return ", ".join(map(str, self.origin))
        return (
            f"{len(self.times)} values from t = {self.times[0]:.10g} to {self.times[-1]:.10g}, "
            f"{self.values.min():.10g} to {self.values.max():.10g}, "
            f"mean {self.values.mean():.10g}, {'step' if self.stepwise else 'linear'}{self._dates}"
        )

    @property
    def span(self) -> str:
        """The series' first and last time, as messages give them."""
        return f"from t = {self.times[0]:.10g} to {self.times[-1]:.10g}{self._dates}"

    @property
    def _dates(self) -> str:
        if self.epoch is None:
            return ""
        return f" ({self.epoch.date(self.times[0])} to {self.epoch.date(self.times[-1])})"

    @property
    def reach(self) -> tuple[float, float]:
        """The times between which the series is known.

        A bounded series is known up to one row's spacing beyond its ends. That is the spacing
        there, or the median if that is longer, as months differ.
        """
        if not self.is_bounded:
            return -np.inf, np.inf
        gaps = np.diff(self.times) if len(self.times) > 1 else np.zeros(1)
        before, after = np.maximum(gaps[[0, -1]], np.median(gaps))
        return self.times[0] - before, self.times[-1] + after

    def continued(self, outside: str, end: float) -> "Series":
        """The series with rows from 0 to `end`, by the rule "hold", "zero" or "repeat"."""
        if outside == "hold":
            return self
        times, values = self.times, self.values
        first, last = times[[0, -1]]
        if outside == "zero":
            times = np.r_[_before(first), times[:-1], _before(last), last]
            values = np.r_[0, values[:-1], self(_before(last)) * (last > first), 0]
            words = "zero outside"
        else:
            times, values = self._cycles(end)
            words = f"repeated every {last - first:.10g}"
        # A row just before a jump is of no use to steps, and must not be repeated.
        kept = np.r_[times[:-1] < times[1:], True]
        if self.stepwise:
            kept[1:] &= ~np.r_[_jumps(times), False][1:]
        return replace(self, times=times[kept], values=values[kept], origin=(self, words))

    def _cycles(self, end: float) -> tuple[Floats, Floats]:
        """The rows of the cycles that meet the run. The last row ends one, and starts the next."""
        times, values = self.times, self.values
        if len(times) < 2 or (self.stepwise and values[-1] not in values[[0, -2]]):
            raise InputError(
                "the last row ends the cycle, so its value would never hold. Add a row at the "
                "cycle's end, with the value of the first."
            )
        period = times[-1] - times[0]
        first, last = np.floor(-times[0] / period), np.ceil((end - times[0]) / period)
        if (last - first) * len(times) > 10 * limits.SERIES_ROWS:
            raise InputError(
                f"repeated over the run, it has more rows than the limit of "
                f"{10 * limits.SERIES_ROWS}. Take means over longer times."
            )
        cycles = times + period * np.arange(first, last + 1)[:, None]
        cycles[:-1, -1] = cycles[1:, 0] if values[0] == values[-1] else _before(cycles[1:, 0])
        return cycles[:-1].ravel(), np.tile(values, len(cycles) - 1)

    @cached_property
    def jumps(self) -> Floats:
        """The times at which a linearly interpolated series jumps."""
        return self.times[1:][_jumps(self.times) & (np.diff(self.values) != 0)]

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
        gaps = np.where(_jumps(self.times), np.inf, np.diff(self.times))
        slopes = np.diff(self.values) / gaps * (not self.stepwise)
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

    def breakpoints(self, share: float) -> Floats:
        """The times at which the series jumps or bends by more than a share of its size.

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
        is_before_jump = np.r_[_jumps(self.times), False]
        breakpoints = self.times[(abs(change) > share * size) & (size > 0) & ~is_before_jump]
        return np.union1d(breakpoints, self.jumps)


def _before(time: Any) -> Any:
    """The float before a time; but before 0 one that leaves a slope finite."""
    return np.minimum(np.nextafter(time, -np.inf), time - 1e-100)


def _jumps(times: Floats) -> Any:
    """Whether each time but the first follows the one before it at once."""
    return times[:-1] >= _before(times[1:])


def series_in(*expressions: Expression) -> list[Series]:
    """The series that some expressions use."""
    return [node.value for node in walk(expressions) if node.operation == "series"]
