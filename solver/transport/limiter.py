"""Brings the dual cells' means within bounds, by clipping them and putting the difference nearby.

This is done to what is reported. The next step starts from the scheme's own solution, so a linear
problem stays linear, and the limiter's changes do not add up. A limiter that acted on the solution
would move solute by a cell's length at each unresolved front. Beside a river that is far enough to
keep it in the bank, on any mesh.

A dual cell that is past a bound shares out its excess among its neighbours, by the room that they
have. All act at once, so the result depends neither on their order nor on the ranks. Nothing
crosses a contact. What a few such sweeps leave is spread over the region, in proportion to
(c - low) (high - c), which leaves clean water clean. Each region keeps its mass.
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.transport.bounds import SLACK, Bounds
from brinkflow.solver.transport.space import SoluteSpace

_SWEEPS = 8
#: A violation below this share of the largest is not worth a sweep.
_MINOR = 1e-3
#: A neighbour without room counts as if it had room for this share of the excess.
_EVEN = 1 / 8


class Limiter:
    """For one space. Collective."""

    def __init__(self, space: SoluteSpace, regions: int) -> None:
        self._space, self._comm = space, space.mesh.comm
        # A dual cell that is not cut between two regions counts to the later one.
        self._regions, self._region = regions, np.zeros(space.nodes, int)
        np.maximum.at(self._region, space.node, space.mesh.region)
        space.faces.combine(self._region, np.maximum)
        self._owned = np.ones(space.nodes)
        self._owned[space.faces.owned : space.faces.count] = 0
        # Each dual cell's neighbours on this rank. It stands in itself for those that it lacks.
        first, second = space.node[space.mesh.links.T // space.mesh.dim]
        order = np.argsort(owners := np.r_[first, second], kind="stable")
        place = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        self._neighbours = np.tile(np.arange(space.nodes)[:, None], 2 * space.mesh.dim)
        self._neighbours[owners[order], place] = np.r_[second, first][order]

    def survey(self, c: Floats, bounds: Bounds) -> tuple[Floats, Floats]:
        """For each region, the net mass by which its dual cells are past the bounds; and the most
        that those between the bounds can take up, or give."""
        masses, capacity = self._space.masses(c), self._space.capacity
        least, most = bounds[0] * capacity, bounds[1] * capacity
        clipped = _clipped(masses, least, most)
        return self._sums(masses - clipped), self._sums(_leeway(clipped, least, most))

    def __call__(self, c: Floats, bounds: Bounds, added: Floats) -> Floats:
        """c with its means within the bounds, and with the mass `added` to each region."""
        space, capacity = self._space, self._space.capacity
        before, slack = space.masses(c), SLACK * max(map(abs, bounds))
        least, most = bounds[0] * capacity, bounds[1] * capacity
        violation = largest(
            self._comm, (before - _clipped(before, least, most)) * space.per_capacity
        )
        if violation <= slack and not added.any():
            return c
        masses = self._share_out(before, least, most, max(_MINOR * violation, slack) * capacity)
        clipped = _clipped(masses, least, most)
        self._spread(self._sums(masses - clipped) + added, clipped, least, most)
        space.shift(bounded := c.copy(), (clipped - before) * space.per_capacity)
        return bounded

    def _share_out(self, masses: Floats, least: Floats, most: Floats, minor: Floats) -> Floats:
        """The masses after the sweeps. A cell without room passes on what it gets in the next."""
        masses = masses.copy()
        for _ in range(_SWEEPS):
            excess = masses - _clipped(masses, least, most)
            givers = np.flatnonzero(abs(excess) > minor)
            if not reduce(self._comm, len(givers)):
                break
            takers, given = self._neighbours[givers], excess[givers, None]
            room = np.where(given > 0, most[takers], least[takers]) - masses[takers]
            weights = (np.maximum(room / given, 0) + _EVEN) * (takers != givers[:, None])
            sums = self._at_nodes(givers, weights @ np.ones(takers.shape[1]))
            masses += self._at_nodes(takers.ravel(), (given / sums[givers, None] * weights).ravel())
            masses[givers] -= excess[givers]
        return masses

    def _spread(self, owed: Floats, masses: Floats, least: Floats, most: Floats) -> None:
        """Add to the masses what each region is owed, in place."""
        owed = self._add(owed, masses, _leeway(masses, least, most))
        room = np.where(owed[self._region] > 0, most - masses, masses - least)
        self._add(owed, masses, room)

    def _add(self, owed: Floats, masses: Floats, weights: Floats) -> Floats:
        """Add to each mass a share of its weight, or take one away. Returns the rest."""
        totals = self._sums(weights)
        given = owed.clip(-totals, totals)
        masses += (given / totals.clip(1e-300))[self._region] * weights
        return owed - given

    def _sums(self, values: Floats) -> Floats:
        """Over the dual cells of each region."""
        local = np.bincount(self._region, values * self._owned, self._regions)
        return reduce(self._comm, local)

    def _at_nodes(self, nodes: Ints, values: Floats) -> Floats:
        """The sums of all ranks' values at each dual cell."""
        sums = np.bincount(nodes, values, self._space.nodes).astype(float, copy=False)
        self._space.faces.combine(sums)
        return sums


def _clipped(masses: Floats, least: Floats, most: Floats) -> Floats:
    """Twice as quick as `numpy.clip` between arrays."""
    return np.minimum(np.maximum(masses, least), most)


def _leeway(masses: Floats, least: Floats, most: Floats) -> Floats:
    """A change that keeps each mass within its bounds, and that vanishes at both."""
    return (masses - least) * ((most - masses) / np.maximum(most - least, 1e-300))
