"""The progress bar, and how long a run has left."""

import sys
import time
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.results.observers import Observation, Observer
from brinkflow.solver.flow.flow import Flow

#: The fraction of the run that must be done before a forecast: with adaptive steps, and fixed ones.
_DONE_IF_ADAPTIVE = 0.1
_DONE_IF_FIXED = 0.002
#: The most by which the speed may have changed between the last two quarters of the wall time.
_STEADY_SPEED = 1.5


class Forecast:
    """The wall time that a run has left. Adaptive steps may grow a million times, so only a speed
    that has held for a while tells anything."""

    def __init__(self, start: float, schedule: Schedule) -> None:
        self._end = schedule.end
        fraction = _DONE_IF_ADAPTIVE if schedule.step is None else _DONE_IF_FIXED
        self._earliest = start + fraction * (schedule.end - start)
        # Some wall times, and the times that the run had reached by then.
        self._seconds = [0.0]
        self._times = [start]

    def left(self, seconds: float, reached: float) -> float | None:
        """The seconds to go, if there is a fair estimate, when `seconds` have led to this time."""
        if seconds > 1.01 * self._seconds[-1]:
            self._seconds.append(seconds)
            self._times.append(reached)
        if reached < self._earliest or len(self._times) < 8:
            return None
        span = self._seconds[-1]
        gains = np.diff(np.interp([span / 2, 3 * span / 4, span], self._seconds, self._times))
        if not 0 < gains.max() <= _STEADY_SPEED * gains.min():
            return None
        return float((self._end - reached) / gains.sum() * span / 2)


class Progress(Observer):
    """Shows a bar on standard error. It does not communicate, and is for one rank to have."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._bar: Any = None

    def start(self, now: float, flow: Flow) -> None:
        from tqdm import tqdm  # it takes as long to load as a small case's flow

        tqdm.monitor_interval = 0  # no thread beside MPI
        self._bar = tqdm(
            total=self._schedule.end,
            initial=now,
            file=sys.stderr,
            miniters=0,
            mininterval=0.2 if sys.stderr.isatty() else 5,
            bar_format="t = {n:.4g} of {total:.4g} |{bar}| {percentage:3.0f}%{postfix}",
        )
        self._forecast = Forecast(now, self._schedule)
        self._started = time.monotonic()

    def observe(self, observation: Observation) -> None:
        bar = self._bar
        left = self._forecast.left(time.monotonic() - self._started, observation.time)
        bar.n = observation.time
        bar.set_postfix_str(f"{bar.format_interval(left)} left" if left else "", False)
        bar.update(0)
        if observation.is_last:
            self.close()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
