"""The bounds of solutes that react.

A bound holds as long as the solute's reaction, with the solute at that bound and the others within
theirs, nowhere points outward. So zero holds for every reaction that cannot make a negative
concentration. Where a bound does not hold, it gives way to the nearest that does.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.core.parallel import Comm, reduce
from brinkflow.solver.transport.bounds import Bounds, Range
from brinkflow.solver.transport.reactions import AtPoints, Reactions


@dataclass(frozen=True)
class Course:
    """The states through which a step has passed, and their times. Linear laws need no states
    but the first and the last."""

    states: list[AtPoints]
    times: list[float]


class ReactingBounds:
    """For one step. Collective.

    Attributes:
        ranges: Each solute's, opened as far as the reactions need.
    """

    def __init__(
        self,
        comm: Comm,
        reactions: Reactions,
        course: Course,
        ranges: Sequence[Range],
        spans: dict[int, Bounds],
    ) -> None:
        """`spans` has the values that each reacting solute reached."""
        self._comm, self._reactions, self._course = comm, reactions, course
        reactions.scale_roots([each.size for each in ranges], course.times[-1])
        self.ranges, waiting = list(ranges), set(reactions.reacting)
        for turn in range(2 * len(waiting) + 2):
            for i in reactions.reacting:
                if i in waiting:
                    waiting.remove(i)
                    if self._open(i, spans[i], fully=turn > len(spans)):
                        waiting |= {k for k, needs in reactions.needs.items() if i in needs} - {i}

    def _open(self, i: int, span: Bounds, fully: bool) -> bool:
        """Returns whether the solute's range has changed by more than rounding."""
        before = self.ranges[i]
        for sign, bound, reached in zip((-1, 1), before.bounds, span, strict=True):
            if sign * (reached - bound) > 0:
                push = functools.partial(self._push, i, sign)
                self.ranges[i] = self.ranges[i].reaching(_holding(push, bound, reached, fully))
        moved = np.subtract(self.ranges[i].bounds, before.bounds)
        return bool(abs(moved).max() > 1e-13 * self.ranges[i].size)

    def _push(self, i: int, sign: int, value: float) -> float:
        """The most that a solute's rate points that way, with the solute at this value."""
        reactions, times, most = self._reactions, self._course.times, [-np.inf]
        if i in reactions.linear:
            box = {j: self.ranges[j].bounds for j in reactions.needs[i]} | {i: (value, value)}
            times = times if reactions.with_time else times[:1]
            most += [reactions.utmost(i, sign, box, t) for t in times]
        else:
            for state, time in zip(self._course.states, times, strict=True):
                within = {j: state[j].clip(*self.ranges[j].bounds) for j in reactions.needs[i]}
                rate = reactions.laws(within | {i: value}, time, [i])[i]
                most.append(float((sign * rate).max(initial=-np.inf)))
        return float(reduce(self._comm, np.nan_to_num(np.max(most), nan=np.inf), MPI.MAX))


def _holding(push: Callable[[float], float], bound: float, reached: float, fully: bool) -> float:
    """A value from `bound` to `reached` at which `push` is not positive, as near as is cheap."""
    if (inner := push(bound)) <= 0:
        return bound
    if bound * reached < 0 and push(0.0) <= 0:
        return 0.0
    if fully or not -np.inf < (outer := push(reached)) < 0 or inner == np.inf:
        return reached
    noise = 1e-12 * (inner - outer)
    for _ in range(6):  # false position, which is exact for a linear law
        middle = bound + (reached - bound) * inner / (inner - outer)
        if (found := push(middle)) > noise:
            bound, inner, outer = middle, found, outer / 2
        elif found < -noise:
            reached, outer, inner = middle, found, inner / 2
        else:
            return middle
    return reached
