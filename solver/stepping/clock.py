"""Which step comes next, and when a frame is due."""

import bisect
import math
from dataclasses import dataclass

from brinkflow.casefile.problem import Schedule
from brinkflow.core import limits
from brinkflow.core.errors import SolveError
from brinkflow.solver.stepping.tableaux import Tableau
from brinkflow.solver.stepping.timeline import Timeline

#: Times that agree to this share are one time.
_SAME = 1e-12
_DEFAULT_FRAMES = 50
#: After so many equal steps, a longer one is tried on weaker grounds.
_LONG_ROW = 32


@dataclass(frozen=True)
class Step:
    """One step in time.

    Attributes:
        length: Exactly the clock's step, unless the step is shortened to meet a stop.
        fresh: Whether it is the first of the run, or the first after a jump in the data.
        before_jump: Whether the data jump at its end.
    """

    start: float
    end: float
    length: float
    at_stop: bool
    fresh: bool
    before_jump: bool

    def data_time(self, fraction: float) -> float:
        """The time at a fraction of the step, but a moment inside it where the data jump."""
        moment = min(10 * _SAME * self.end, self.length / 4)
        if fraction == 1:
            return self.end - moment * self.before_jump
        return self.start + max(fraction * self.length, moment * self.fresh)

    def halves(self) -> tuple["Step", "Step"]:
        middle, half = self.start + self.length / 2, self.length / 2
        return (
            Step(self.start, middle, half, False, self.fresh, False),
            Step(middle, self.end, half, self.at_stop, False, self.before_jump),
        )


@dataclass
class ClockState:
    """Time is `anchor` + `count` * `step`, so that rounding errors do not add up.

    After a step has failed, it is not lengthened again until `steps` has reached `held_until`.
    `fresh` is true at the start and the end of a run.
    """

    step: float
    time: float = 0.0
    steps: int = 0
    anchor: float = 0.0
    count: int = 0
    held_until: int = 0
    fresh: bool = True


class Clock:
    """The same on every rank.

    A stop is a frame that the case asks for, or a jump or a kink in the data. Chosen steps are the
    time between two stops over a power of two, so that matrices are reused.
    """

    def __init__(self, schedule: Schedule, timeline: Timeline, tableau: Tableau) -> None:
        self.schedule, self._timeline, self._power = schedule, timeline, tableau.power
        fewest = tableau.fewest_steps * (1e-3 / schedule.tolerance) ** (1 / max(3, tableau.power))
        self._longest = schedule.end / fewest * math.sqrt(2)  # steps come in powers of two
        self.state = ClockState(schedule.step or self._longest)
        self._frames = sorted({*(schedule.frames or ()), schedule.end})
        own = [
            time for time in (*timeline.switches, *timeline.kinks) if not _among(time, self._frames)
        ]
        self._stops = sorted({*self._frames, *own})

    @property
    def finished(self) -> bool:
        return self.state.time >= self.schedule.end * (1 - _SAME)

    @property
    def is_at_longest(self) -> bool:
        return 2 * self.state.step > self._longest

    def resume(self, state: ClockState) -> None:
        self.state = state
        if self.schedule.step not in (None, state.step):
            self._use(self.schedule.step or state.step)

    def propose(self) -> Step:
        state, stop, switches = self.state, self._next_stop(), self._timeline.switches
        if self.schedule.step is None:
            self._fit(stop - state.time)
        end, length = state.anchor + (state.count + 1) * state.step, state.step
        fresh = state.fresh or _among(state.time, switches)
        if end < stop - self._rounding(length):
            return Step(state.time, float(f"{end:.15g}"), length, False, fresh, False)
        if end > stop + self._rounding(length):
            length = float(f"{stop - state.time:.12g}")
        return Step(state.time, stop, length, True, fresh, _among(stop, switches))

    def accept(self, step: Step, error: float | None) -> bool:
        """Take a step, whose error over the tolerance may be known. Returns if a frame is due."""
        state = self.state
        state.time, state.steps, state.count = step.end, state.steps + 1, state.count + 1
        state.fresh = self.finished  # a restart from here may have other data
        if step.at_stop:
            self._use(state.step)
        may_grow = step.length == state.step and state.steps >= state.held_until
        if error is not None and may_grow and not self.finished:
            self._lengthen(error)
        if state.steps > 2 * limits.STEPS:
            raise SolveError(f"the run has taken {state.steps} steps. Raise time.tolerance.")
        if self.schedule.frames is not None or self.finished:
            return _among(step.end, self._frames)
        return self.frames_to_come(step.end) < self.frames_to_come(step.start)

    def frames_to_come(self, time: float) -> int:
        """The evenly spaced ones of a case that asks for none, but for that at the end."""
        passed = math.floor(time / self.schedule.end * (_DEFAULT_FRAMES - 1) + 1e-9)
        return max(_DEFAULT_FRAMES - 2 - passed, 0)

    def reject(self, step: Step, error: float) -> bool:
        """Shorten the step. Returns false if it cannot be any shorter."""
        # The error of a fresh step that is far too long does not tell by how much.
        shorter = 0.9 * error ** (-1 / (1 if step.fresh else self._power))
        halvings = math.ceil(-math.log2(max(shorter, 1 / 16)))
        self._use(step.length / 2**halvings)
        self.state.held_until = self.state.steps + (0 if step.fresh else 4 if halvings > 1 else 8)
        return self.allows(self.state.step, step.start)

    def allows(self, length: float, time: float) -> bool:
        return length >= max(100 * _SAME * time, 1e-30 * self.schedule.end)

    def _next_stop(self) -> float:
        return self._stops[bisect.bisect_right(self._stops, self.state.time * (1 + _SAME))]

    def _fit(self, way: float) -> None:
        """Shorten the step until the data allow it; at a stop, until it divides the way ahead."""
        step, time = self.state.step, self.state.time
        if (time == 0 or _among(time, self._stops)) and way > step and not self._divides(step, way):
            step = float(f"{way / 2 ** math.ceil(math.log2(way / step)):.14g}")
        while min(step, way) > self._timeline.longest_step(time):
            step = min(step, way) / 2
        if step != self.state.step:
            self._use(step)

    def _lengthen(self, error: float) -> None:
        """Where the step divides the way to the next stop, wait until the longer one does."""
        state, way = self.state, self._next_stop() - self.state.time
        longest = min(self._longest, self._timeline.longest_step(state.time))
        free = state.count == 0 or not self._divides(state.step, way)
        # What is stiff may err at a lower order, which only a longer step can show.
        power = self._power if state.count < _LONG_ROW else min(self._power, 2)
        for factor, room in ((4, 0.1), (2, 0.8)):
            step = factor * state.step
            fits = step <= longest and (free or self._divides(step, way))
            if fits and error * factor**power < room:
                return self._use(step)

    def _divides(self, step: float, way: float) -> bool:
        return abs(math.remainder(way, step)) <= self._rounding(step)

    def _rounding(self, length: float) -> float:
        """By how much a step may miss the next stop, and still count as ending there."""
        return max(1e-7 * length, min(1e-13 * self._next_stop(), 1e-3 * length))

    def _use(self, step: float) -> None:
        self.state.step, self.state.anchor, self.state.count = step, self.state.time, 0


def _among(time: float, times: list[float]) -> bool:
    index = bisect.bisect_left(times, time * (1 - _SAME))
    return index < len(times) and times[index] <= time * (1 + _SAME)
