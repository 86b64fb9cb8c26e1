"""Keeps the concentration within bounds, at any step, by changing fluxes between dual cells.

Take the lower bound. The solute above it, Rφ (c - low), is conserved like c, since the water
balances. No dual cell can give away more of it than it had and receives. So a dual cell that
ends a step with a deficit holds back that much of what it gave, from all receivers in proportion.
They do the same with what they cannot bear. One that the step flushes n times bears only 1/n of
its loss, as it would in short steps. This ends, because with every flux held back each dual cell
keeps at least what it began with. The result is the least such change, whatever the order, and so
the same on any number of ranks. Where no mean leaves the bounds, nothing changes.

The upper bound is alike, for Rφ (high - c). Each side of a contact counts as a dual cell, and the
contact itself as one that stores nothing. What a reaction takes is one more flux out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.errors import SolveError
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.transport.bounds import Bounds
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.dual_graph import DualGraph
from brinkflow.solver.transport.exchanges import Exchanges

#: A mean may pass a bound by this share of the bounds' size, which is about a solve's error.
_SLACK = 1e-12
_MOST_ROUNDS = 10_000
#: The order in which dual cells act changes only the work, so one serves a few steps.
_USES_OF_ORDER = 4


@dataclass
class Account:
    """One solute's step, while it is being limited.

    Attributes:
        means: Each dual cell's, before limiting.
        masses: What each dual cell holds at the end.
        fluxes: What went along each link of the graph.
        leaving, reacted: Views of those that left by each exchange, and by each subcell's reaction.
    """

    step: float
    bounds: Bounds
    means: Floats
    masses: Floats
    fluxes: Floats
    leaving: Floats
    reacted: Floats


class Limiter:
    """Collective."""

    def __init__(
        self, cells: TransportCells, exchanges: Exchanges, reacting: Ints, balanced: bool
    ) -> None:
        """`reacting` lists the subcells with a reaction. `balanced` is false if the water does not
        balance, and may truly pass the bounds."""
        self.balanced = balanced
        self._space = space = cells.space
        self._cells, self._exchanges, self._faces = cells, exchanges, space.faces
        node, ways_out = space.node, np.r_[exchanges.subcells, reacting]
        first, second = node[space.mesh.links.T // space.mesh.dim]
        source = np.r_[first, node[space.cut], node[ways_out]]
        target = np.r_[second, space.faces.of_subcell[space.cut]]
        target = np.r_[target, np.full(len(ways_out), space.nodes)]
        self._graph = DualGraph(space.mesh.comm, space.nodes, source, target)
        self._water = np.r_[cells.crossing(space.one), exchanges.water, np.zeros(len(reacting))]
        self._reacting = node[reacting]
        self._shared = np.zeros(space.nodes, np.uint8)
        self._shared[space.faces.shared] = 1
        self._orders: dict[int, tuple[Callable[..., int], int]] = {}

    def clip(self, c: Floats, bounds: Bounds) -> None:
        """Bound the means of values that no step has led to, in place."""
        means = self._space.masses(c) * self._space.per_capacity
        self._space.shift(c, np.clip(means, *bounds) - means)

    def open(
        self,
        c: Floats,
        exposure: Floats,
        leaving: Floats,
        made: Floats,
        step: float,
        bounds: Bounds,
    ) -> Account:
        """Begin to limit a step's result c.

        Args:
            exposure: The scheme's integral of c over the step, from which its fluxes follow.
            leaving: What left by each exchange.
            made: What the reaction made in each reacting subcell.
        """
        count, masses = self._cells.crossing.count, self._space.masses(c)
        means, end = masses * self._space.per_capacity, count + len(leaving)
        fluxes = np.r_[self._cells.crossing(exposure), self.plausible(leaving, step, bounds), -made]
        masses += self._gathered(self._graph.source[count:end], leaving - fluxes[count:end])
        return Account(step, bounds, means, masses, fluxes, fluxes[count:end], fluxes[end:])

    def settle(self, account: Account, sign: int) -> Floats | None:
        """Meet the lower bound, or with a sign of -1 the upper. If that takes any change, returns
        how much more each subcell's reaction has then made."""
        bound = account.bounds[sign < 0]
        slack = _SLACK * max(map(abs, account.bounds)) * self._space.capacity
        room = sign * (account.masses - bound * self._space.capacity)
        if not reduce(self._faces.comm, (room < -slack).any()):
            return None
        held, exports = self._graph.exports(self._water, account.fluxes, bound * account.step, sign)
        cut = self._cuts(sign, held, self._summed(exports), room, slack)
        account.masses += self._summed(self._graph.withhold(cut, sign, held, account.fluxes))
        account.masses[self._space.traces] = 0
        return held[len(held) - len(self._reacting) :]

    def span(self, account: Account) -> Bounds:
        """The least and the greatest of its means."""
        means = np.delete(account.masses * self._space.per_capacity, self._space.traces)
        local = [-means.min(initial=np.inf), means.max(initial=-np.inf)]
        least, most = reduce(self._faces.comm, local, MPI.MAX).tolist()
        return -least, most

    def credit(self, account: Account, rows: Ints, made: Floats) -> None:
        """Let the reactions of some of the reacting subcells have made this much more."""
        account.reacted[rows] -= made
        account.masses += self._gathered(self._reacting[rows], made)

    def close(self, account: Account, c: Floats) -> None:
        """Give c the account's means, in place."""
        # Where a step flushes a cell a million times, rounding errors of its fluxes are left over.
        # Dropping them shows in the budget, if it matters.
        (low, high), targets = account.bounds, account.masses * self._space.per_capacity
        if self.balanced:
            margin = 2 * _SLACK * max(abs(low), abs(high))
            targets = np.clip(targets, low - margin, high + margin)
        self._space.shift(c, targets - account.means)

    def plausible(self, leaving: Floats, duration: float, bounds: Bounds) -> Floats:
        """The nearest amounts for which water that enters or leaves is itself within bounds."""
        water, carried = duration * self._exchanges.water, self._exchanges.carried
        a, b = bounds[0] * water, bounds[1] * water
        return np.where(carried, np.clip(leaving, np.minimum(a, b), np.maximum(a, b)), leaving)

    def _gathered(self, nodes: Ints, amounts: Floats) -> Floats:
        return self._summed(
            np.bincount(nodes, amounts, self._space.nodes).astype(float, copy=False)
        )

    def _summed(self, values: Floats) -> Floats:
        """This rank's parts for each dual cell, made whole."""
        self._faces.combine(values)
        return values

    def _cuts(
        self, sign: int, beyond: Floats, exports: Floats, room: Floats, slack: Floats
    ) -> Floats:
        """The share of its exports that each node holds back, so that no room is negative."""
        (loss, cut, pending), waiting = np.zeros((3, len(exports))), np.zeros(len(room), np.uint8)
        hold_back, uses = self._orders.get(sign, (None, 0))
        if hold_back is None or uses == _USES_OF_ORDER:
            hold_back, uses = self._graph.holding_back(self._shared, beyond), 0
        self._orders[sign] = hold_back, uses + 1
        for _ in range(_MOST_ROUNDS):
            again = hold_back(beyond, exports, room, slack, loss, cut, pending, waiting)
            if not reduce(self._faces.comm, again):
                return cut
            self._faces.combine(pending)
        raise SolveError("the limiter did not settle. Shorten time.step.")
