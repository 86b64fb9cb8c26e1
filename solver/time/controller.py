"""The step size controller: how long the next step is, and where it must end.

Adaptive steps are the time between two breakpoints over a power of two. So few lengths occur, and
their matrices are reused.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

from brinkflow.casefile.problem import Schedule
from brinkflow.core import limits
from brinkflow.core.errors import SolveError
from brinkflow.solver.time.step import TIME_TOLERANCE, Step
from brinkflow.solver.time.tableaux import Tableau
from brinkflow.solver.time.timeline import Timeline

#: A step grows by the first factor whose predicted error, over that allowed, is below the second.
_GROWTH = ((4, 0.1), (2, 0.8))
#: Stiff components may err at a lower order than the method's. After so many equal steps, the
#: error of a longer step is predicted as if they did.
_EQUAL_STEPS_BEFORE_ORDER_REDUCTION = 32
#: After a rejection, the step does not grow for so many steps: if it was halved once, and if more.
_HOLD_AFTER_HALVING = 8
_HOLD_AFTER_MORE = 4
#: A transient that is too quick for the shortest step is over within so many of those.
_STEPS_OF_TRANSIENT = 64


@dataclass
class ControllerState:
    """Where a run stands. The time is `anchor + count * step`, so rounding errors do not add up.

    Attributes:
        step: The present step size.
        steps: The steps accepted since t = 0.
        anchor, count: When the step size last changed, and the steps since.
        held_until: The step size does not grow until `steps` has reached this.
        follows_jump: True at the start of a run and at its end, since a restart may have other
            data.
    """

    step: float
    time: float = 0.0
    steps: int = 0
    anchor: float = 0.0
    count: int = 0
    held_until: int = 0
    follows_jump: bool = True


class StepController:
    """Proposes fixed or adaptive steps. It is the same on every rank, and does not communicate.

    Args:
        first_step: For a run whose end tells nothing of its time scales. Otherwise the first
            attempt is the longest step allowed.
    """

    def __init__(
        self,
        schedule: Schedule,
        timeline: Timeline,
        tableau: Tableau,
        first_step: float | None = None,
    ) -> None:
        self._schedule = schedule
        self._timeline = timeline
        self._power = tableau.power
        fewest = tableau.fewest_steps * (1e-3 / schedule.tolerance) ** (1 / max(3, tableau.power))
        self._longest = schedule.end / fewest * math.sqrt(2)  # steps come in powers of two
        self._shortest = 1e-30 * schedule.end if first_step is None else 1e-10 * first_step
        self.state = ControllerState(schedule.step or first_step or self._longest)
        frames = sorted({*(schedule.frames or ()), schedule.end})
        of_data = (t for t in (*timeline.jumps, *timeline.kinks) if not is_among(t, frames))
        self._breakpoints = sorted({*frames, *of_data})

    @property
    def is_adaptive(self) -> bool:
        return self._schedule.step is None

    @property
    def is_finished(self) -> bool:
        return self.state.time >= self._schedule.end * (1 - TIME_TOLERANCE)

    @property
    def is_at_longest(self) -> bool:
        """Whether the step cannot grow, however small its error."""
        return 2 * self.state.step > self._longest

    def resume(self, state: ControllerState) -> None:
        """Go on from an earlier run's state. A fixed step is this run's own."""
        self.state = state
        if self._schedule.step is not None and self._schedule.step != state.step:
            self._set_step(self._schedule.step)

    def propose(self) -> Step:
        """The next step to attempt."""
        state = self.state
        breakpoint_ = self._next_breakpoint()
        if self.is_adaptive:
            self._fit_step(breakpoint_ - state.time)
        length = state.step
        end = state.anchor + (state.count + 1) * length
        reaches_breakpoint = end >= breakpoint_ - self._slack(length)
        if end > breakpoint_ + self._slack(length):
            length = float(f"{breakpoint_ - state.time:.12g}")
        return Step(
            start=state.time,
            end=breakpoint_ if reaches_breakpoint else float(f"{end:.15g}"),
            length=length,
            ends_at_breakpoint=reaches_breakpoint,
            follows_jump=state.follows_jump or is_among(state.time, self._timeline.jumps),
            precedes_jump=reaches_breakpoint and is_among(breakpoint_, self._timeline.jumps),
        )

    def accept(self, step: Step, error: float | None) -> None:
        """Go to the step's end. `error` is over the error allowed; a fixed step has none."""
        state = self.state
        state.time = step.end
        state.steps += 1
        state.count += 1
        state.follows_jump = self.is_finished
        if step.ends_at_breakpoint:
            self._set_step(state.step)
        may_grow = step.length == state.step and state.steps >= state.held_until
        if error is not None and may_grow and not self.is_finished:
            self._grow_step(error)
        if state.steps > 2 * limits.STEPS:
            raise SolveError(f"the run has taken {state.steps} steps. Raise time.tolerance.")

    def reject(self, step: Step, error: float) -> None:
        """Shorten a step for which `can_halve` holds, by 2 to 16 times."""
        # After a jump, the error of a step that is far too long does not tell by how much.
        power = 1 if step.follows_jump else self._power
        factor = max(0.9 * error ** (-1 / power), 1 / 16)
        most_halvings = math.floor(math.log2(step.length / self._shortest_from(step.start)))
        halvings = min(math.ceil(-math.log2(factor)), most_halvings)
        self._set_step(step.length / 2**halvings)
        self.state.held_until = self.state.steps
        if not step.follows_jump:
            self.state.held_until += _HOLD_AFTER_MORE if halvings > 1 else _HOLD_AFTER_HALVING

    def can_halve(self, step: Step) -> bool:
        """Whether half of this step is long enough to be told from rounding."""
        return step.length >= 2 * self._shortest_from(step.start)

    def is_just_after_jump(self, step: Step) -> bool:
        """Whether a step starts within a few of the shortest steps after a jump in the data."""
        if step.start == 0:
            return False
        jumps = self._timeline.jumps
        passed = bisect.bisect_right(jumps, step.start)
        since = step.start - jumps[passed - 1] if passed else math.inf
        return step.follows_jump or since <= _STEPS_OF_TRANSIENT * self._shortest_from(step.start)

    def _shortest_from(self, time: float) -> float:
        return max(100 * TIME_TOLERANCE * time, self._shortest)

    def _next_breakpoint(self) -> float:
        after = self.state.time * (1 + TIME_TOLERANCE)
        return self._breakpoints[bisect.bisect_right(self._breakpoints, after)]

    def _fit_step(self, remaining: float) -> None:
        """Shorten the step until it sees what the data do; and, at a breakpoint, until it divides
        the time that remains to the next."""
        step = self.state.step
        time = self.state.time
        is_at_breakpoint = time == 0 or is_among(time, self._breakpoints)
        if is_at_breakpoint and remaining > step and not self._divides(step, remaining):
            step = float(f"{remaining / 2 ** math.ceil(math.log2(remaining / step)):.14g}")
        while min(step, remaining) > self._timeline.longest_step(time):
            step = min(step, remaining) / 2
        if step != self.state.step:
            self._set_step(step)

    def _grow_step(self, error: float) -> None:
        """A step that divides the time to the next breakpoint waits until a longer one does too."""
        state = self.state
        remaining = self._next_breakpoint() - state.time
        longest = min(self._longest, self._timeline.longest_step(state.time))
        must_divide = state.count > 0 and self._divides(state.step, remaining)
        power = self._power
        if state.count >= _EQUAL_STEPS_BEFORE_ORDER_REDUCTION:
            power = min(power, 2)
        for factor, most_error in _GROWTH:
            step = factor * state.step
            fits = step <= longest and (not must_divide or self._divides(step, remaining))
            if fits and error * factor**power < most_error:
                return self._set_step(step)

    def _divides(self, step: float, duration: float) -> bool:
        return abs(math.remainder(duration, step)) <= self._slack(step)

    def _slack(self, length: float) -> float:
        """By how much a step may miss the next breakpoint, and still count as ending there."""
        return max(1e-7 * length, min(1e-13 * self._next_breakpoint(), 1e-3 * length))

    def _set_step(self, step: float) -> None:
        self.state.step = step
        self.state.anchor = self.state.time
        self.state.count = 0


def is_among(time: float, times: Sequence[float]) -> bool:
    """Whether a time is one of some rising times, but for rounding."""
    index = bisect.bisect_left(times, time * (1 - TIME_TOLERANCE))
    return index < len(times) and times[index] <= time * (1 + TIME_TOLERANCE)
