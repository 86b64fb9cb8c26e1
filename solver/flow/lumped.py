"""Lumped unknowns: the few rates and heads of wells and lakes, which act on the flow as a whole.

Each has a law in terms of some heads, which are functionals of the pressure. For one matrix of the
flow those heads are affine in the rates,

    heads = present heads + H (rates - present rates),

so the laws are a small dense system, which Newton's method solves here. A column of H costs a solve
of the flow. So H is known only on a subspace, which grows until it holds the change of the rates,
as in a Krylov method. Elsewhere a diagonal stands in for it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from brinkflow.core.arrays import Floats, Ints

_MAX_ITERATIONS = 60
#: The laws are solved when no unknown changes by this fraction of its size.
_TOLERANCE = 1e-11


class Linearized(NamedTuple):
    """Some laws' residuals, and their square Jacobians by the heads and by the unknowns."""

    residual: Floats
    by_heads: Floats
    by_unknowns: Floats


class LumpedLaws(Protocol):
    """One law for each of `size` unknowns. Each unknown has a place among the heads too.

    A law may have cases, such as a well that pumps or has stopped. The object keeps those that it
    has found last. All arrays are the same on all ranks.

    Attributes:
        resistance: For each rate, an estimate of its own entry of H; zero for other unknowns.
    """

    size: int
    resistance: Floats

    def cases(self) -> Ints:
        """A copy of the present cases."""

    def set_cases(self, cases: Ints) -> None:
        """Go back to what `cases` gave."""

    def linearize(self, heads: Floats, unknowns: Floats) -> Linearized:
        """The laws in their present cases."""

    def restrain(self, before: Floats, unknowns: Floats) -> None:
        """Keep a step of Newton's method within the present cases, in place, or change those."""

    def change_cases(self, heads: Floats, unknowns: Floats) -> bool:
        """Take the cases that a solution in the present ones calls for. Returns whether any has
        changed."""

    def scales(self, heads: Floats, unknowns: Floats) -> Floats:
        """For each unknown, the size against which its changes are measured."""


class Responses:
    """H, as far as it is known for one matrix of the flow.

    Args:
        resistance: As in `LumpedLaws`, for all unknowns.
    """

    def __init__(self, resistance: Floats) -> None:
        self.resistance = resistance
        #: Orthonormal changes of the rates, and those of the heads that they cause; by columns.
        self._directions = np.zeros((len(resistance), 0))
        self._heads = np.zeros((len(resistance), 0))

    def matrix(self) -> Floats:
        diagonal = np.diag(self.resistance)
        return diagonal + (self._heads - diagonal @ self._directions) @ self._directions.T

    def unknown_part(self, rates: Floats) -> Floats:
        """The part of a change of the rates whose response is not known."""
        for _ in range(2):  # Gram-Schmidt, repeated against rounding
            rates = rates - self._directions @ (rates @ self._directions)
        return rates

    def learn(self, rates: Floats, respond: Callable[[Floats], Floats]) -> None:
        """Add a change of the rates that is its own `unknown_part`."""
        direction = rates / np.linalg.norm(rates)
        self._directions = np.column_stack([self._directions, direction])
        self._heads = np.column_stack([self._heads, respond(direction)])


def solve_lumped(
    laws: Sequence[LumpedLaws],
    heads: Floats,
    unknowns: Floats,
    responses: Responses,
    respond: Callable[[Floats], Floats],
    tolerance: float = 0.0,
    reduction: float = 1e-12,
) -> Floats:
    """The unknowns that meet the laws, from the present ones and their heads. Collective.

    Args:
        respond: Gives the heads that some rates cause by themselves.
        tolerance, reduction: The heads that the unknown part of the change would cause may be the
            first, plus the second as a fraction of those of the whole change.
    """
    resistance = responses.resistance
    solution = unknowns
    for _ in range(len(unknowns) + 1):
        solution = _solve_dense(laws, heads, unknowns, responses.matrix(), solution)
        change = (solution - unknowns) * (resistance > 0)
        unknown = responses.unknown_part(change)
        allowed = tolerance + reduction * abs(resistance * change).max()
        if not abs(resistance * unknown).max() > allowed:
            break
        responses.learn(unknown, respond)
    return solution


def _solve_dense(
    laws: Sequence[LumpedLaws], heads: Floats, unknowns: Floats, H: Floats, guess: Floats
) -> Floats:
    """Newton's method for the laws, with the heads as H predicts them. Should it not converge, the
    flow's own iteration goes on from its last iterate."""
    ends = np.cumsum([each.size for each in laws])
    parts = [(each, slice(end - each.size, end)) for each, end in zip(laws, ends, strict=True)]
    x = guess.copy()
    for _ in range(_MAX_ITERATIONS):
        predicted = heads + H @ (x - unknowns)
        residual = np.empty(len(x))
        jacobian = np.empty(H.shape)
        scales = np.empty(len(x))
        for each, own in parts:
            residual[own], by_heads, by_unknowns = each.linearize(predicted[own], x[own])
            jacobian[own] = by_heads @ H[own]
            jacobian[own, own] += by_unknowns
            scales[own] = each.scales(predicted[own], x[own])
        before = x.copy()
        x -= _solve_scaled(jacobian, residual, scales)
        for each, own in parts:
            each.restrain(before[own], x[own])
        if (abs(x - before) <= _TOLERANCE * scales).all():
            predicted = heads + H @ (x - unknowns)
            has_changed = [each.change_cases(predicted[own], x[own]) for each, own in parts]
            if not any(has_changed):
                break
    return x


def _solve_scaled(matrix: Floats, right: Floats, scales: Floats) -> Floats:
    """matrix⁻¹ right, with rows and columns of any units; NaN if the matrix is singular."""
    columns = np.where(scales > 0, scales, 1.0)
    rows = abs(matrix * columns).max(axis=1).clip(1e-300)
    try:
        return columns * np.linalg.solve(matrix * columns / rows[:, None], right / rows)
    except np.linalg.LinAlgError:
        return np.full(len(right), np.nan)
