"""Brings the dual cells' means within bounds, by clipping them and moving the excess nearby.

This is done only to what is reported. The next step starts from the scheme's own solution, so a
linear problem stays linear, and the limiter's changes do not add up. A limiter that acted on the
solution would move solute by a cell's length at each unresolved front. Beside a river that is far
enough to keep it in the bank, on any mesh.

A dual cell that is past a bound divides its excess among its neighbours, in proportion to their
distance from that bound. All act at once, as in a Jacobi sweep, so the result depends neither on
their order nor on the ranks. Nothing crosses a contact. What a few sweeps leave is spread over the
region, in proportion to each dual cell's *headroom*,

    capacity (c - low) (high - c) / (high - low).

A change of up to that size keeps a mean within the bounds. It vanishes at both, so clean water
stays clean. Each region keeps its mass.
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.transport.bounds import SLACK, Bounds
from brinkflow.solver.transport.space import SoluteSpace

_SWEEPS = 8
#: A violation below this fraction of the largest is not worth a sweep.
_MINOR = 1e-3
#: Each neighbour counts as having more room than it has, by this fraction of the excess. So an
#: excess moves on also where no neighbour has room.
_EXTRA_ROOM = 1 / 8


class MeanLimiter:
    """The limiter of the means, for one space on a mesh with so many regions. Collective.

    The private methods work on masses, with an entry for each dual cell. `least` and `most` are the
    masses at the two bounds.
    """

    def __init__(self, space: SoluteSpace, regions: int) -> None:
        mesh = space.mesh
        count = space.dual_cell_count
        self._space = space
        self._comm = mesh.comm
        self._region_count = regions
        # A dual cell that lies in two regions, as in the "paper" variant, counts to the later one.
        self._region = np.zeros(count, int)
        np.maximum.at(self._region, space.dual_cell, mesh.region)
        space.faces.combine(self._region, np.maximum)
        self._is_owned = np.ones(count)
        self._is_owned[space.faces.owned : space.faces.count] = 0

        # Each dual cell's neighbours on this rank. Its own number fills the rest of its row.
        first, second = space.dual_cell[mesh.links.T // mesh.dim]
        order = np.argsort(np.r_[first, second], kind="stable")
        rows = np.r_[first, second][order]
        columns = np.arange(len(rows)) - np.searchsorted(rows, rows)
        self._neighbours = np.tile(np.arange(count)[:, None], 2 * mesh.dim)
        self._neighbours[rows, columns] = np.r_[second, first][order]

    def excess_and_headroom(self, c: Floats, bounds: Bounds) -> tuple[Floats, Floats]:
        """For each region: the net mass by which its dual cells are past the bounds, and the sum of
        their headroom."""
        masses = self._space.masses(c)
        least, most = (bound * self._space.capacity for bound in bounds)
        clipped = _clipped(masses, least, most)
        return self._by_region(masses - clipped), self._by_region(_headroom(clipped, least, most))

    def __call__(self, c: Floats, bounds: Bounds, added: Floats) -> Floats:
        """c with its means within the bounds, and with the mass `added` to each region."""
        space = self._space
        before = space.masses(c)
        least, most = (bound * space.capacity for bound in bounds)
        slack = SLACK * max(map(abs, bounds))
        excess = before - _clipped(before, least, most)
        violation = largest(self._comm, excess * space.per_capacity)
        if violation <= slack and not added.any():
            return c
        negligible = max(_MINOR * violation, slack) * space.capacity
        masses = self._sweep(before, least, most, negligible)
        clipped = _clipped(masses, least, most)
        self._spread(self._by_region(masses - clipped) + added, clipped, least, most)
        bounded = c.copy()
        space.shift(bounded, (clipped - before) * space.per_capacity)
        return bounded

    def _sweep(self, masses: Floats, least: Floats, most: Floats, negligible: Floats) -> Floats:
        """The masses after the sweeps. A dual cell that gets too much passes it on in the next."""
        masses = masses.copy()
        for _ in range(_SWEEPS):
            excess = masses - _clipped(masses, least, most)
            donors = np.flatnonzero(abs(excess) > negligible)
            if not reduce(self._comm, len(donors)):
                break
            receivers = self._neighbours[donors]
            given = excess[donors, None]
            room = np.where(given > 0, most[receivers], least[receivers]) - masses[receivers]
            is_neighbour = receivers != donors[:, None]
            weights = (np.maximum(room / given, 0) + _EXTRA_ROOM) * is_neighbour
            weight_sums = self._by_dual_cell(donors, weights @ np.ones(receivers.shape[1]))
            received = given / weight_sums[donors, None] * weights
            masses += self._by_dual_cell(receivers.ravel(), received.ravel())
            masses[donors] -= excess[donors]
        return masses

    def _spread(self, amounts: Floats, masses: Floats, least: Floats, most: Floats) -> None:
        """Spread an amount over each region, in place: by headroom as far as that goes, and the
        rest by the distance from the bound."""
        rest = self._add(amounts, masses, _headroom(masses, least, most))
        room = np.where(rest[self._region] > 0, most - masses, masses - least)
        self._add(rest, masses, room)

    def _add(self, amounts: Floats, masses: Floats, weights: Floats) -> Floats:
        """Spread an amount over each region in proportion to the weights, in place. No mass changes
        by more than its weight. Returns what is left of each amount."""
        totals = self._by_region(weights)
        added = amounts.clip(-totals, totals)
        masses += (added / totals.clip(1e-300))[self._region] * weights
        return amounts - added

    def _by_region(self, values: Floats) -> Floats:
        """Sum a value for each dual cell by region, over all ranks."""
        local = np.bincount(self._region, values * self._is_owned, self._region_count)
        return reduce(self._comm, local)

    def _by_dual_cell(self, dual_cells: Ints, values: Floats) -> Floats:
        """Sum values by the dual cells that they belong to, over all ranks."""
        sums = np.bincount(dual_cells, values, self._space.dual_cell_count)
        sums = sums.astype(float, copy=False)
        self._space.faces.combine(sums)
        return sums


def _clipped(masses: Floats, least: Floats, most: Floats) -> Floats:
    """`numpy.clip`, but twice as quick where the limits are arrays."""
    return np.minimum(np.maximum(masses, least), most)


def _headroom(masses: Floats, least: Floats, most: Floats) -> Floats:
    """The headroom of masses that lie within their bounds."""
    return (masses - least) * ((most - masses) / np.maximum(most - least, 1e-300))
