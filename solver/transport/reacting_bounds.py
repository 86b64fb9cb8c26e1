"""The bounds of solutes that react, and limiting them together.

A bound holds as long as the solute's reaction, with the solute at that bound and the others within
theirs, nowhere points outward. So zero holds for every reaction that cannot make a negative
concentration. Where a bound does not hold, it gives way to the nearest that does.

A solute that ends a step past a bound may hold back some of its reaction, as it holds back fluxes.
The others then get their shares of that change. Those follow from a difference of two sets of
rates, so they conserve whatever the reactions do, however these are spelled. Sweeps pass a deficit
down a chain and up it in turn, until some solute can bear it. Failing that, all the reactions of a
subcell are scaled down alike, and by ever more than seems needed, to break any cycle.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.meshes.parallel import Comm, largest, reduce
from brinkflow.solver.transport.bounds import Bounds, Range
from brinkflow.solver.transport.limiter import Account, Limiter
from brinkflow.solver.transport.reactions import AtPoints, Reactions

_SWEEPS_ALONG_CHAINS, _MOST_SWEEPS = 8, 100
#: A solute may stand in for another if it need move no more than this many times as far as it has.
_LEVER = 30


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
        self.ranges, waiting = list(ranges), set(reactions.reacting)
        for turn in range(2 * len(waiting) + 2):
            for i in reactions.reacting:
                if i in waiting:
                    waiting.remove(i)
                    if self._open(i, spans[i], fully=turn > len(spans)):
                        waiting |= {k for k, needs in reactions.needs.items() if i in needs} - {i}

    def settle(self, limiters: Sequence[Limiter], accounts: Sequence[Account]) -> int | None:
        """Bring all accounts within their bounds. Returns a solute for which that fails."""
        waiting, credited = set(range(len(accounts))), set()
        order = [i for group in self._reactions.groups for i in group]
        for sweep in range(_MOST_SWEEPS):
            for i in order[:: (-1) ** sweep]:
                if i not in waiting:
                    continue
                waiting.remove(i)
                account = accounts[i]
                if i in credited:  # which may have taken it past a bound that does not hold
                    self._open(i, limiters[i].span(account), fully=True)
                    account.bounds = self.ranges[i].bounds
                for sign in (1, -1):
                    more = limiters[i].settle(account, sign)
                    if more is None or not (
                        i in self._reactions.needs and largest(self._comm, more)
                    ):
                        continue
                    rows = np.flatnonzero(more)
                    for k, made in self._credits(
                        i, sign, accounts, rows, more[rows], sweep
                    ).items():
                        if largest(self._comm, made):
                            limiters[k].credit(accounts[k], rows, made)
                            waiting.add(k)
                            credited.add(k)
            if not waiting:
                return None
        return min(waiting)

    def _open(self, i: int, span: Bounds, fully: bool) -> bool:
        """Returns whether the solute's range has changed by more than rounding."""
        before = self.ranges[i]
        for sign, bound, reached in zip((-1, 1), before.bounds, span, strict=True):
            if sign * (reached - bound) > 2e-12 * before.size:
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

    def _credits(
        self, i: int, sign: int, accounts: Sequence[Account], rows: Ints, more: Floats, sweep: int
    ) -> AtPoints:
        """What else some subcells' reactions make, if they make that much more of solute i.

        The shares are as the rates change when one solute leaves its bound: solute i, or, in odd
        sweeps and where its own rate does not answer, one that it names.
        """
        reactions, time = self._reactions.within(rows), self._course.times[1]
        needs, left = reactions.needs, np.ones(len(rows), bool)
        credits: AtPoints = {k: np.zeros(len(rows)) for k in needs}
        levers = sorted(needs[i], key=lambda j: (j == i) == sweep % 2)
        for j in levers if sweep < _SWEEPS_ALONG_CHAINS else ():
            side, of = sign if j == i else 1, [k for k in needs if j in needs[k]]
            ends = self.ranges[j].bounds[side < 0], self._inside(j, side, rows)
            others = set().union(*(needs[k] for k in of)) - {j}
            inside = {k: self._inside(k, 1, rows) for k in others}
            at_bound, within = (reactions.laws(inside | {j: c}, time, of) for c in ends)
            change = {k: reactions.totals(within[k] - at_bound[k]) for k in of}
            needed = abs(more) / (_LEVER * accounts[i].step)
            answer = -side * change[i] if j == i else abs(change[i]) - needed
            chosen = left & (answer > 1e-6 * abs(reactions.totals(at_bound[i])))
            for k in change.keys() - {i}:
                credits[k][chosen] = change[k][chosen] / change[i][chosen] * more[chosen]
            left &= ~chosen
            if not reduce(self._comm, left.any()):
                return credits
        haste = 4.0 ** max(0, sweep - _SWEEPS_ALONG_CHAINS)
        rows, more = rows[left], more[left]
        part = more / (accounts[i].reacted[rows] + more)
        undone = np.minimum(haste * part, 1)
        for k, credit in credits.items():
            whole = accounts[k].reacted[rows] + more * (k == i)
            credit[left] = (undone - part * (k == i)) * whole
        return credits

    def _inside(self, j: int, sign: int, rows: Ints) -> Floats:
        """Values as far inside a bound as the solute has been from it, but not at it."""
        bound = self.ranges[j].bounds[sign < 0]
        depths = (abs(state[j].take(rows, axis=0) - bound) for state in self._course.states)
        depth = functools.reduce(np.maximum, depths)
        size = self.ranges[j].size or max(each.size for each in self.ranges)
        return bound + sign * np.maximum(depth, 1e-6 * size)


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
