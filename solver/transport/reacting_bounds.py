"""The bounds of solutes that react, and limiting them together.

A bound holds as long as the solute's reaction, with the solute at that bound and the others within
theirs, nowhere points outward. So zero holds for every reaction that cannot make a negative
concentration. Where a bound does not hold, it gives way to the nearest that does.

A solute that ends a step past a bound may hold back some of its reaction, as it holds back fluxes.
The others then get their shares of that change. Those follow from a difference of two sets of
rates, so they conserve whatever the reactions do, however these are spelled.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.arrays import Floats
from brinkflow.meshes.parallel import Comm, largest, reduce
from brinkflow.solver.transport.bounds import Bounds, Range
from brinkflow.solver.transport.limiter import Account, Limiter
from brinkflow.solver.transport.reactions import AtPoints, Reactions

_MOST_ROUNDS = 100


@dataclass(frozen=True)
class Course:
    """The states through which a step has passed, and their times."""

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
        self.ranges, waiting = list(ranges), set(reactions.reacting)
        for turn in range(2 * len(waiting) + 2):
            for i in reactions.reacting:
                if i in waiting:
                    waiting.remove(i)
                    if self._open(i, spans[i], fully=turn > len(spans)):
                        waiting |= {k for k, needs in reactions.needs.items() if i in needs} - {i}

    def settle(self, limiters: Sequence[Limiter], accounts: Sequence[Account]) -> int | None:
        """Bring all accounts within their bounds. Returns a solute for which that fails."""
        waiting = set(range(len(accounts)))
        for _ in range(_MOST_ROUNDS):
            for i, account in enumerate(accounts):
                if i not in waiting:
                    continue
                waiting.remove(i)
                for sign in (1, -1):
                    more = limiters[i].settle(account, sign)
                    if more is None or not (
                        i in self._reactions.needs and largest(self._comm, more)
                    ):
                        continue
                    for k, share in self._shares(i, sign, accounts, more).items():
                        if largest(self._comm, made := share * more):
                            limiters[k].credit(accounts[k], made)
                            waiting.add(k)
            if not waiting:
                return None
        return min(waiting)

    def _open(self, i: int, span: Bounds, fully: bool) -> bool:
        """Returns whether the solute's range has changed by more than rounding."""
        before = self.ranges[i]
        for sign, bound, reached in zip((-1, 1), before.bounds, span, strict=True):
            if sign * (reached - bound) > 2e-12 * before.size:
                push = partial(self._push, i, sign)
                self.ranges[i] = self.ranges[i].reaching(_holding(push, bound, reached, fully))
        moved = np.subtract(self.ranges[i].bounds, before.bounds)
        return bool(abs(moved).max() > 1e-13 * self.ranges[i].size)

    def _push(self, i: int, sign: int, value: float) -> float:
        """The most that a solute's rate points that way, with the solute at this value."""
        most = [-np.inf]
        for state, time in zip(self._course.states, self._course.times, strict=True):
            others = self._reactions.needs[i] - {i}
            within = {j: state[j].clip(*self.ranges[j].bounds) for j in others}
            rate = self._reactions.laws(within | {i: value}, time, [i])[i]
            most.append(rate.max(initial=-np.inf) if sign > 0 else -rate.min(initial=np.inf))
        return float(reduce(self._comm, np.nan_to_num(np.max(most), nan=np.inf), MPI.MAX))

    def _shares(self, i: int, sign: int, accounts: Sequence[Account], more: Floats) -> AtPoints:
        """For each subcell, what the others get for each unit more of solute i.

        That is how their rates change as solute i leaves its bound. If its own does not answer,
        they change as the whole step's reactions did.
        """
        reactions, states, time = self._reactions, self._course.states, self._course.times[1]
        of = [k for k, needs in reactions.needs.items() if i in needs or k == i]
        others = set().union(*(reactions.needs[k] for k in of)) - {i}
        state = {
            j: np.max([s[j] for s in states], axis=0).clip(*self.ranges[j].bounds) for j in others
        }
        bound = self.ranges[i].bounds[sign < 0]
        depth = np.max(
            [abs(s.get(i, bound) - bound + 0 * reactions.weights) for s in states], axis=0
        )
        inside = bound + sign * np.maximum(depth, 1e-6 * self.ranges[i].size)
        at_bound, within = (reactions.laws(state | {i: c}, time, of) for c in (bound, inside))
        change = {k: reactions.totals(within[k] - at_bound[k]) for k in of}
        answers = sign * change[i] < 0
        whole = {k: accounts[k].reacted for k in reactions.reacting}
        own = np.where(answers, change[i], whole[i] + more)
        shares = {k: np.where(answers, change.get(k, 0), whole[k]) for k in whole if k != i}
        return {k: share / np.where(own != 0, own, np.inf) for k, share in shares.items()}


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
