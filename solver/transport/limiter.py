"""Keeps the concentration within bounds, at any step, by changing fluxes between dual cells.

Take the lower bound. The solute above it, Rφ (c - low), is conserved like c, since the water
balances. No dual cell can give away more of it than it had and receives. So a dual cell that
ends a step with a deficit holds back that much of what it gave, from all receivers in proportion.
They may then do the same. This ends, because with every flux held back each dual cell keeps at
least what it began with. The result is the least such change, whatever the order, and so the same
on any number of ranks. Where no mean leaves the bounds, nothing changes.

The upper bound is alike, for Rφ (high - c). Last, each dual cell's polynomial is scaled about its
mean, as far as the bounds need. That keeps the order of a smooth solution.
"""

import numpy as np

from brinkflow.casefile.errors import SolveError
from brinkflow.casefile.expression import Floats
from brinkflow.forms import elements
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.common.rows import Rows
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.dual_graph import DualGraph
from brinkflow.solver.transport.exchanges import Exchanges

#: A mean may pass a bound by this share of the bounds' size, which is about a solve's error.
_SLACK = 1e-12
_MOST_ROUNDS = 10_000
#: The lattices on which polynomials are bounded, by degree. They hold the nodes of the output.
_DIVISIONS = {1: 1, 2: 4, 3: 8, 4: 8}

Bounds = tuple[float, float]


class Limiter:
    """Collective."""

    def __init__(self, cells: TransportCells, exchanges: Exchanges, balanced: bool) -> None:
        """`balanced` is false if the water does not balance, and may truly pass the bounds."""
        self._balanced = balanced
        self._space = space = cells.space
        self._cells, self._exchanges, self._edges = cells, exchanges, space.edges
        self._graph = DualGraph(space.kernels, space.mesh, space.edges, exchanges.triangles)
        self._stored = Rows(space.kernels, space.edges.count)
        self._stored.add(space.edges.of_triangle, space.dofs, space.stored)
        self._capacity = self._masses(space.one)
        self._water = np.r_[cells.crossing(space.one), exchanges.water]
        self._shared = np.zeros(space.edges.count, np.uint8)
        self._shared[space.edges.shared] = 1
        self._basis = elements.scalar_basis(
            space.degree, elements.lattice(_DIVISIONS[space.degree])
        )

    def start(self, c: Floats, bounds: Bounds) -> None:
        """Bound the initial values, in place."""
        means = self._masses(c) / self._capacity
        self._rescale(c, means, np.clip(means, *bounds), bounds)

    def limit(
        self, c: Floats, exposure: Floats, leaving: Floats, step: float, bounds: Bounds
    ) -> Floats:
        """Bound a step's result c, in place, and return what then left by each exchange.

        Args:
            exposure: The scheme's integral of c over the step, from which its fluxes follow.
            leaving: What left by each exchange.
        """
        count, masses = self._space.mesh.count, self._masses(c)
        means = masses / self._capacity
        fluxes = np.r_[self._cells.crossing(exposure), self.plausible(leaving, step, bounds)]
        unpaid = np.bincount(self._graph.source[count:], leaving - fluxes[count:], len(masses))
        masses += self._summed(unpaid.astype(float, copy=False))
        slack = _SLACK * max(map(abs, bounds)) * self._capacity
        for sign, bound in zip((1, -1), bounds, strict=True):
            room = sign * (masses - bound * self._capacity)
            if reduce(self._edges.comm, (room < -slack).any()):
                held = sign * self._hold_back(
                    room, sign * (fluxes - bound * step * self._water), slack
                )
                fluxes -= held
                masses += self._summed(self._graph.balance(held)[1])
        # Where a step flushes a cell a million times, rounding errors of its fluxes are left over.
        # Dropping them shows in the budget, if it matters.
        targets, margin = masses / self._capacity, 2 * _SLACK * max(map(abs, bounds))
        if self._balanced:
            targets = np.clip(targets, bounds[0] - margin, bounds[1] + margin)
        self._rescale(c, means, targets, bounds)
        return fluxes[count:]

    def plausible(self, leaving: Floats, duration: float, bounds: Bounds) -> Floats:
        """The nearest amounts for which water that enters or leaves is itself within bounds."""
        water, carried = duration * self._exchanges.water, self._exchanges.carried
        a, b = bounds[0] * water, bounds[1] * water
        return np.where(carried, np.clip(leaving, np.minimum(a, b), np.maximum(a, b)), leaving)

    def _masses(self, c: Floats) -> Floats:
        return self._summed(self._stored(c))

    def _summed(self, values: Floats) -> Floats:
        """This rank's parts for each dual cell, made whole."""
        self._edges.combine(values)
        return values

    def _hold_back(self, room: Floats, fluxes: Floats, slack: Floats) -> Floats:
        """The part of each flux that is held back, so that no room is negative."""
        graph, nodes = self._graph, self._edges.count
        outward, _, exports = graph.balance(fluxes)
        self._edges.combine(exports)
        cut = np.zeros(nodes + 1)  # the last entry serves the target -1
        queue, queued = np.empty(nodes, np.int32), np.empty(nodes, np.uint8)
        for _ in range(_MOST_ROUNDS):
            pending = np.zeros(nodes)
            turns = self._space.kernels.hold_back(
                *(nodes, graph.start, graph.other, outward, exports, slack, self._shared),
                *(room, cut, pending, queue, queued),
            )
            if not reduce(self._edges.comm, turns):
                return fluxes * cut.take(np.where(fluxes > 0, graph.source, graph.target))
            self._edges.combine(pending)
            room += pending
        raise SolveError("the limiter did not settle. Shorten time.step.")

    def _rescale(self, c: Floats, means: Floats, targets: Floats, bounds: Bounds) -> None:
        """Move each dual cell's mean to its target, and flatten it as far as the bounds need."""
        space, kernels = self._space, self._space.kernels
        low, high = means.copy(), means.copy()
        kernels.extremes(space.mesh.count, space.dofs, len(self._basis), self._basis, c, low, high)
        self._edges.combine(low, np.minimum)
        self._edges.combine(high, np.maximum)
        factor = np.ones(len(means))
        for reach, room in (
            (means - low, targets - bounds[0]),
            (high - means, bounds[1] - targets),
        ):
            room = np.maximum(room, 0)
            np.divide(room, reach, out=factor, where=factor * reach > room)
        kernels.rescale(
            len(means), space.mesh.count, space.dofs, factor, targets - factor * means, c
        )
