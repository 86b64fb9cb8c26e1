"""The reactions' rate laws, extended to negative concentrations.

A polynomial may dip below zero where the solute cannot, and there a law means nothing: it may have
a pole, or multiply two negatives. A law that is linear in the solute is used as it is. Any other is
evaluated at max(c, 0). But a stiff uptake that just ends at zero would let the stages overshoot, by
more in each step. So where c_j < 0, an uptake of solute j is reflected to an odd function:

    r(c) = r(max(c, 0)) + r(c_j = 0) - r(c_j = |c_j|).

In the last two terms, the time and the other solutes are frozen for the step. Thus no uptake falls
as a concentration rises. Solutes that are in each other's laws are frozen at their means in each
subcell. Point by point, their dips would feed each other, and grow from step to step.

Where several solutes are below zero, they are reflected in turn, each on top of those before. The
changes then add up to that of reflecting all at once, so a law of their sum is odd in that sum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Flags
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.reactions import AtPoints, Jacobian, Reactions

#: Derivatives are taken this fraction of a solute's size away from zero, where a law may have a
#: kink.
_NEAR_ZERO = 1e-14


@dataclass(frozen=True)
class _Reflection:
    """The reflection of one solute's uptake.

    Attributes:
        where: The points at which it applies.
        others: The frozen state in which the laws are evaluated for it.
        overlaps: For each solute reflected before it, the points at which both are, if any.
    """

    solute: int
    where: Flags
    others: AtPoints
    overlaps: dict[int, Flags]


class _AtZero(NamedTuple):
    """The frozen laws with one solute at zero.

    Attributes:
        is_uptake: The points at which its own rate falls as it rises.
        rates: Those of the solutes whose laws depend on it.
    """

    is_uptake: Flags
    rates: AtPoints


class ExtendedLaws:
    """The extended rate laws for one step. Per rank.

    Args:
        ranges: Each solute's bounds. The laws are not extended for one that may truly be negative.
        initial_state: The concentrations at the step's start, which the reflections freeze.
        time: The time that the reflections freeze.
        sizes: Each solute's typical size; by default that of its range.

    Attributes:
        sizes: The typical size of each solute for which the laws are extended.
    """

    def __init__(
        self,
        reactions: Reactions,
        ranges: Sequence[Range],
        initial_state: AtPoints,
        time: float,
        sizes: Sequence[float] | None = None,
    ) -> None:
        self._reactions = reactions
        self.initial_state = initial_state
        self._frozen_time = time
        if sizes is None:
            sizes = [each.size for each in ranges]
        reactions.scale_roots(sizes, time)
        self.sizes = {
            j: sizes[j] for j in reactions.nonlinear if ranges[j].low >= -1e-13 * ranges[j].size
        }
        self._frozen = self._clipped(initial_state)
        needs = reactions.needs
        for j in self.sizes:
            if any(i != j and i in self.sizes and j in needs.get(i, ()) for i in needs.get(j, ())):
                means = self._frozen[j].mean(axis=1, keepdims=True)
                self._frozen[j] = np.broadcast_to(means, self._frozen[j].shape)
        self._at_zero: dict[int, _AtZero] = {}

    def rates(self, state: AtPoints, time: float) -> AtPoints:
        """The rate of each reacting solute."""
        laws = self._reactions.laws
        rates = laws(self._clipped(state), time, self._reactions.reacting)
        for reflection in self._reflections(state):
            j = reflection.solute
            at_zero = self._at_zero[j].rates
            affected = list(at_zero)
            if reflection.overlaps:
                at_zero = laws(reflection.others | {j: 0.0}, self._frozen_time, affected)
            reflected = laws(reflection.others | {j: abs(state[j])}, self._frozen_time, affected)
            with np.errstate(all="ignore"):
                for i, rate in reflected.items():
                    rates[i] += np.where(reflection.where, at_zero[i] - rate, 0)
        return rates

    def jacobian(self, state: AtPoints, time: float) -> Jacobian:
        """The Jacobian of `rates`."""
        derivatives = self._reactions.derivatives
        positive = self._above_zero(state)
        jacobian = derivatives(state | positive, time)
        for (_, j), entry in jacobian.items():
            if j in positive:
                entry[state[j] < 0] = 0
        for reflection in self._reflections(state):
            j = reflection.solute
            reflected = reflection.others | {j: np.maximum(-state[j], _NEAR_ZERO * self.sizes[j])}
            for key, entry in derivatives(reflected, self._frozen_time, j).items():
                np.copyto(jacobian[key], entry, where=reflection.where)
            for earlier, both in reflection.overlaps.items():
                at_zero = derivatives(reflection.others | {j: 0.0}, self._frozen_time, earlier)
                for key, entry in derivatives(reflected, self._frozen_time, earlier).items():
                    jacobian[key] += np.where(both, entry - at_zero[key], 0)
        return jacobian

    def _reflections(self, state: AtPoints) -> Iterator[_Reflection]:
        others = self._frozen
        earlier: dict[int, Flags] = {}
        for j in self.sizes:
            where = self._where_reflected(j, state)
            if where is None:
                continue
            overlaps = {i: both for i, its in earlier.items() if (both := its & where).any()}
            yield _Reflection(j, where, others, overlaps)
            others = others | {j: others[j] - where * state[j]}
            earlier[j] = where

    def _above_zero(self, state: AtPoints) -> AtPoints:
        """The solutes for which the laws are extended, raised to just above zero."""
        return {j: np.maximum(state[j], _NEAR_ZERO * size) for j, size in self.sizes.items()}

    def _clipped(self, state: AtPoints) -> AtPoints:
        return state | {j: np.maximum(state[j], 0) for j in self.sizes}

    def _where_reflected(self, j: int, state: AtPoints) -> Flags | None:
        """The points at which solute j is negative and has an uptake; None if there can be none."""
        reactions = self._reactions
        is_negative = state[j] < 0
        if j not in reactions.needs.get(j, ()) or not is_negative.any():
            return None
        if j not in self._at_zero:
            # With a little of each other solute, since one that is lacking may be reflected too.
            near_zero = self._frozen | self._above_zero(self._frozen)
            near_zero[j] = np.full(is_negative.shape, _NEAR_ZERO * self.sizes[j])
            derivatives = reactions.derivatives(near_zero, self._frozen_time, j)
            affected = [i for i, needs in reactions.needs.items() if j in needs]
            self._at_zero[j] = _AtZero(
                is_uptake=derivatives.get((j, j), np.zeros(1)) < 0,
                rates=reactions.laws(self._frozen | {j: 0.0}, self._frozen_time, affected),
            )
        return is_negative & self._at_zero[j].is_uptake
