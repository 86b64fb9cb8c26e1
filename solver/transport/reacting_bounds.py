"""The bounds of solutes that react, as an invariant rectangle.

A bound holds as long as the solute's rate, with the solute at that bound and the others within
theirs, nowhere points outward. So zero holds for every reaction that cannot make a negative
concentration. A bound that does not hold is moved out to the nearest value that does.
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
class StageStates:
    """The concentrations at the reactions' points, at a step's start and after each stage.

    If the Jacobian is constant, `states` has only the first and the latest. `times` always has all.
    """

    states: list[AtPoints]
    times: list[float]


class ReactingBounds:
    """Opens the solutes' ranges as far as the reactions need in one step. Collective.

    Args:
        spans: The least and the greatest value that each reacting solute has reached. No range
            opens further than that.

    Attributes:
        ranges: The result, for each solute.
    """

    def __init__(
        self,
        comm: Comm,
        reactions: Reactions,
        stage_states: StageStates,
        ranges: Sequence[Range],
        spans: dict[int, Bounds],
    ) -> None:
        self._comm = comm
        self._reactions = reactions
        self._stage_states = stage_states
        reactions.scale_roots([each.size for each in ranges], stage_states.times[-1])
        self.ranges = list(ranges)
        # When a range opens, the solutes whose laws depend on it are checked again. The later
        # sweeps open a range fully, to end any cycle.
        pending = set(reactions.reacting)
        for sweep in range(2 * len(pending) + 2):
            for i in reactions.reacting:
                if i in pending:
                    pending.remove(i)
                    if self._open(i, spans[i], fully=sweep > len(spans)):
                        pending |= {k for k, needs in reactions.needs.items() if i in needs} - {i}

    def _open(self, i: int, span: Bounds, fully: bool) -> bool:
        """Open the range of solute i. Returns whether it has changed by more than rounding."""
        before = self.ranges[i]
        for outward, bound, reached in zip((-1, 1), before.bounds, span, strict=True):
            if outward * (reached - bound) > 0:
                rate_at = functools.partial(self._outward_rate, i, outward)
                new_bound = _bound_that_holds(rate_at, bound, reached, fully)
                self.ranges[i] = self.ranges[i].including(new_bound)
        moved = np.subtract(self.ranges[i].bounds, before.bounds)
        return bool(abs(moved).max() > 1e-13 * self.ranges[i].size)

    def _outward_rate(self, i: int, outward: int, value: float) -> float:
        """The maximum of `outward` r_i, with c_i = value and the other solutes within their ranges.

        For a linear law it is exact. Any other is sampled at the step's states.
        """
        reactions = self._reactions
        times = self._stage_states.times
        maxima = [-np.inf]
        if i in reactions.linear:
            box = {j: self.ranges[j].bounds for j in reactions.needs[i]} | {i: (value, value)}
            if not reactions.with_time:
                times = times[:1]
            maxima += [reactions.linear_maximum(i, outward, box, time) for time in times]
        else:
            for state, time in zip(self._stage_states.states, times, strict=True):
                within = {j: state[j].clip(*self.ranges[j].bounds) for j in reactions.needs[i]}
                rate = reactions.laws(within | {i: value}, time, [i])[i]
                maxima.append(float((outward * rate).max(initial=-np.inf)))
        return float(reduce(self._comm, np.nan_to_num(np.max(maxima), nan=np.inf), MPI.MAX))


def _bound_that_holds(
    outward_rate: Callable[[float], float], bound: float, reached: float, fully: bool
) -> float:
    """A value near `bound`, on the way to `reached`, at which the outward rate is not positive.

    Failing that, it is `reached`. With `fully`, only `bound` and zero are tried before that.
    """
    inner_rate = outward_rate(bound)
    if inner_rate <= 0:
        return bound
    if bound * reached < 0 and outward_rate(0.0) <= 0:
        return 0.0
    if fully:
        return reached
    outer_rate = outward_rate(reached)
    if not -np.inf < outer_rate < 0 or inner_rate == np.inf:
        return reached

    # False position, which is exact for a linear law. The rate at the end that stays is halved.
    inner = bound
    outer = reached
    noise = 1e-12 * (inner_rate - outer_rate)
    for _ in range(6):
        middle = inner + (outer - inner) * inner_rate / (inner_rate - outer_rate)
        rate = outward_rate(middle)
        if rate > noise:
            inner = middle
            inner_rate = rate
            outer_rate /= 2
        elif rate < -noise:
            outer = middle
            outer_rate = rate
            inner_rate /= 2
        else:
            return middle
    return outer
