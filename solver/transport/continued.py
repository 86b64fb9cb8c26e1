"""The reactions' laws, continued below zero.

A polynomial may dip below zero where the solute cannot, and there a law means nothing: it may have
a pole, or multiply two negatives. A law that is linear in the solute is used as it is. Any other
sees zero. But a stiff uptake that just ends at zero would let the stages overshoot, by more in each
step. So below zero an uptake runs backward, as an odd function of its solute, with the others as
they were when the step began. Thus no uptake falls as a concentration rises.

Where several solutes are below zero, they are mirrored in turn, each on top of those before. The
changes then add up to that of mirroring all at once, so a law of their sum is odd in that sum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Flags
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.reactions import AtPoints, Jacobian, Reactions

#: Slopes are taken this share of a solute's size away from zero, where a law may have a kink.
_NEAR_ZERO = 1e-14


@dataclass(frozen=True)
class _Mirror:
    """One solute's turn at being mirrored.

    Attributes:
        backward: The points at which its uptake runs backward.
        others: The state that it is mirrored in.
        shared: For each solute before it, the points at which both run backward, if there are any.
    """

    solute: int
    backward: Flags
    others: AtPoints
    shared: dict[int, Flags]


class ContinuedLaws:
    """For one step. Per rank.

    Attributes:
        first: The state at the start.
        sizes: That of each solute for which the laws are continued.
    """

    def __init__(
        self,
        reactions: Reactions,
        ranges: Sequence[Range],
        first: AtPoints,
        time: float,
        sizes: Sequence[float] | None = None,
    ) -> None:
        """`sizes` has one for each solute; by default that of its range."""
        self._reactions, self.first, self._time = reactions, first, time
        sizes = [each.size for each in ranges] if sizes is None else sizes
        reactions.scale_roots(sizes, time)
        self.sizes = {
            j: sizes[j] for j in reactions.nonlinear if ranges[j].low >= -1e-13 * ranges[j].size
        }
        self._start = self._clipped(first)
        self._at_zero: dict[int, tuple[Flags, AtPoints]] = {}

    def rates(self, state: AtPoints, time: float) -> AtPoints:
        """Those of the reacting solutes."""
        laws = self._reactions.laws
        rates = laws(self._clipped(state), time, self._reactions.reacting)
        for mirror in self._mirrors(state):
            j, others = mirror.solute, mirror.others
            at_zero = self._at_zero[j][1]
            if mirror.shared:
                at_zero = laws(others | {j: 0.0}, self._time, [*at_zero])
            mirrored = laws(others | {j: abs(state[j])}, self._time, [*at_zero])
            with np.errstate(all="ignore"):
                for i, rate in mirrored.items():
                    rates[i] += np.where(mirror.backward, at_zero[i] - rate, 0)
        return rates

    def jacobian(self, state: AtPoints, time: float) -> Jacobian:
        """That of `rates`."""
        slopes = self._reactions.slopes
        inside = self._off_zero(state)
        jacobian = slopes(state | inside, time)
        for (_, j), slope in jacobian.items():
            if j in inside:
                slope[state[j] < 0] = 0
        for mirror in self._mirrors(state):
            j, others = mirror.solute, mirror.others
            mirrored = others | {j: np.maximum(-state[j], _NEAR_ZERO * self.sizes[j])}
            for key, slope in slopes(mirrored, self._time, j).items():
                np.copyto(jacobian[key], slope, where=mirror.backward)
            for earlier, both in mirror.shared.items():
                at_zero = slopes(others | {j: 0.0}, self._time, earlier)
                for key, slope in slopes(mirrored, self._time, earlier).items():
                    jacobian[key] += np.where(both, slope - at_zero[key], 0)
        return jacobian

    def _mirrors(self, state: AtPoints) -> Iterator[_Mirror]:
        others, before = self._start, dict[int, Flags]()
        for j in self.sizes:
            if (backward := self._backward(j, state)) is not None:
                shared = {i: both for i, own in before.items() if (both := own & backward).any()}
                yield _Mirror(j, backward, others, shared)
                others, before[j] = others | {j: others[j] - backward * state[j]}, backward

    def _off_zero(self, state: AtPoints) -> AtPoints:
        return {j: np.maximum(state[j], _NEAR_ZERO * size) for j, size in self.sizes.items()}

    def _clipped(self, state: AtPoints) -> AtPoints:
        return state | {j: np.maximum(state[j], 0) for j in self.sizes}

    def _backward(self, j: int, state: AtPoints) -> Flags | None:
        """Where the uptake of solute j runs backward, if anywhere."""
        reactions, below = self._reactions, state[j] < 0
        if j not in reactions.needs.get(j, ()) or not below.any():
            return None
        if j not in self._at_zero:
            # With a trace of each other solute, since one that is lacking may be mirrored too.
            near = self._start | self._off_zero(self._start)
            near[j] = np.full(below.shape, _NEAR_ZERO * self.sizes[j])
            is_taken = reactions.slopes(near, self._time, j).get((j, j), np.zeros(1)) < 0
            changed = [i for i, needs in reactions.needs.items() if j in needs]
            self._at_zero[j] = is_taken, reactions.laws(self._start | {j: 0.0}, self._time, changed)
        return below & self._at_zero[j][0]
