"""Which step comes next, and when a frame is due."""

import bisect
import math
from dataclasses import dataclass

from brinkflow.casefile import limits
from brinkflow.casefile.errors import SolveError
from brinkflow.casefile.problem import Schedule

#: Times that agree to this share are one time.
_SAME = 1e-12
_DEFAULT_FRAMES = 50


@dataclass(frozen=True)
class Step:
    """Attributes:
    length: Exactly the clock's step, unless the step is shortened to meet a stop.
    data_time: `end`, or a moment before it if the data jump there.
    """

    start: float
    end: float
    length: float
    data_time: float
    at_stop: bool


@dataclass
class ClockState:
    """Time is `anchor` + `count` * `step`, so that rounding errors do not add up."""

    step: float
    time: float = 0.0
    steps: int = 0
    anchor: float = 0.0
    count: int = 0


class Clock:
    """The same on every rank. Chosen steps only halve and double, so that matrices are reused."""

    def __init__(self, schedule: Schedule, switches: list[float], order: int) -> None:
        self.schedule, self._power = schedule, order + 1
        # The errors of a few long steps add up to several tolerances, and they draw a poor
        # breakthrough curve. So there are 32 steps or more at the default tolerance.
        self._longest = schedule.end / 2 ** round(math.log2(3.2 / schedule.tolerance ** (1 / 3)))
        self.state = ClockState(schedule.step or self._longest / 2)
        self._frames = sorted({*(schedule.frames or ()), schedule.end})
        self._switches = switches
        own = [time for time in switches if not _among(time, self._frames)]
        self._stops = sorted({*self._frames, *own})

    @property
    def finished(self) -> bool:
        return self.state.time >= self.schedule.end * (1 - _SAME)

    def resume(self, state: ClockState) -> None:
        self.state = state
        if self.schedule.step not in (None, state.step):
            self._use(self.schedule.step or state.step)

    def propose(self) -> Step:
        state = self.state
        stop = self._stops[bisect.bisect_right(self._stops, state.time * (1 + _SAME))]
        end, length = state.anchor + (state.count + 1) * state.step, state.step
        if end < stop - 1e-7 * length:
            return Step(state.time, float(f"{end:.15g}"), length, end, False)
        if end > stop + 1e-7 * length:
            length = float(f"{stop - state.time:.12g}")
        early = min(10 * _SAME * stop, length / 2) if _among(stop, self._switches) else 0.0
        return Step(state.time, stop, length, stop - early, True)

    def accept(self, step: Step, error: float | None) -> bool:
        """Take a step, whose error over the tolerance may be known. Returns if a frame is due."""
        state = self.state
        state.time, state.steps, state.count = step.end, state.steps + 1, state.count + 1
        if step.at_stop:
            self._use(state.step)
        if error is not None and step.length == state.step and error * 2**self._power < 0.8:
            longer = state.step * (4 if error * 4**self._power < 0.1 else 2)
            self._use(max(state.step, min(longer, self._longest)))
        if state.steps > 2 * limits.STEPS:
            raise SolveError(f"the run has taken {state.steps} steps. Raise time.tolerance.")
        if self.schedule.frames is not None or self.finished:
            return _among(step.end, self._frames)
        before, after = (
            math.floor(t / self.schedule.end * (_DEFAULT_FRAMES - 1) + 1e-9)
            for t in (step.start, step.end)
        )
        return after > before and after < _DEFAULT_FRAMES - 1

    def reject(self, step: Step, error: float) -> None:
        wanted = step.length * max(0.9 * error ** (-1 / self._power), 1 / 16)
        self._use(self.state.step * 2.0 ** math.floor(math.log2(wanted / self.state.step)))
        if self.state.step < max(100 * _SAME * step.start, 1e-30 * self.schedule.end):
            raise SolveError(
                f"no step meets time.tolerance at t = {step.start:g}. Raise it, or give time.step."
            )

    def _use(self, step: float) -> None:
        self.state.step, self.state.anchor, self.state.count = step, self.state.time, 0


def _among(time: float, times: list[float]) -> bool:
    index = bisect.bisect_left(times, time * (1 - _SAME))
    return index < len(times) and times[index] <= time * (1 + _SAME)
