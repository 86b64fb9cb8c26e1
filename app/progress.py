"""The progress bar, and how long a run has left."""

import sys
import time

import numpy as np

from brinkflow.casefile.problem import Schedule

#: The share of the way that must be behind, for chosen steps and for fixed ones.
_SEEN = 0.1, 0.002
#: The most by which the pace may have changed.
_STEADY = 1.5


class Forecast:
    """Chosen steps may grow a million times, so only a pace that has held tells anything."""

    def __init__(self, start: float, schedule: Schedule) -> None:
        self._end = schedule.end
        self._enough = start + _SEEN[schedule.step is not None] * (schedule.end - start)
        self._seconds, self._times = [0.0], [start]

    def left(self, seconds: float, reached: float) -> float | None:
        """The seconds to go, if there is a fair estimate, when `seconds` have led to this time."""
        if seconds > 1.01 * self._seconds[-1]:
            self._seconds.append(seconds)
            self._times.append(reached)
        if reached < self._enough or len(self._times) < 8:
            return None
        span = self._seconds[-1]
        gains = np.diff(np.interp([span / 2, 3 * span / 4, span], self._seconds, self._times))
        if not 0 < gains.max() <= _STEADY * gains.min():
            return None
        return float((self._end - reached) / gains.sum() * span / 2)


class Progress:
    def __init__(self, now: float, schedule: Schedule, hidden: bool) -> None:
        self._bar = None
        if hidden:
            return
        from tqdm import tqdm  # it takes as long to load as a small case's flow

        tqdm.monitor_interval = 0  # no thread beside MPI
        self._bar = tqdm(
            total=schedule.end,
            initial=now,
            file=sys.stderr,
            miniters=0,
            mininterval=0.2 if sys.stderr.isatty() else 5,
            bar_format="t = {n:.4g} of {total:.4g} |{bar}| {percentage:3.0f}%{postfix}",
        )
        self._forecast, self._started = Forecast(now, schedule), time.monotonic()

    def show(self, now: float) -> None:
        if (bar := self._bar) is not None:
            left = self._forecast.left(time.monotonic() - self._started, now)
            bar.n = now
            bar.set_postfix_str(f"{bar.format_interval(left)} left" if left else "", False)
            bar.update(0)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
