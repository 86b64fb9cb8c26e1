"""Keeps what is reported of a solute's budget within bounds: the masses, totals and exchanges.

The scheme's undershoots can make a well pump a negative amount, or leave a region with a negative
mass. So the totals since t = 0 are corrected, on a graph of the regions. Its edges are their
borders, and the ways out of each by boundary, well and term of the budget.

1. The mean concentration of all water that has left by one way is clipped to the bounds. The
   difference is shared between what the region holds and what it has exported in other ways.
2. What a region's dual cells cannot take up without soiling clean water goes to its exports too.
3. A region whose mass is still beyond a bound holds back its exports, all by the same share. With
   all held back it keeps what it began with, so this ends.

What a reaction has taken counts as an export. Only fluxes change, so the budgets close as before.
The corrections are found afresh after each step: once an undershoot has gone by, the totals are
the scheme's own again. All arrays here are small, and the same on every rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.solver.budgets.reaction_history import ReactionHistory
from brinkflow.solver.transport.bounds import SLACK, Bounds
from brinkflow.solver.transport.budget_fluxes import BUDGET, DECAYED, GAINS, INFLOW, SOURCES
from brinkflow.solver.transport.operators import TransportOperator

#: Sweeps over the regions: those that only share, between two that hold back; those that do either;
#: and all. The last ones hold back ever more than seems needed, to break any cycle.
_SHARING_SWEEPS, _PLAIN_SWEEPS, _MOST_SWEEPS = 4, 80, 150
#: A share too small to matter: of the cells' leeway, or of what passes a border.
_UNSEEN = 1e-6
_BORDER = -1


@dataclass(frozen=True)
class Corrections:
    """What is reported, less the scheme's own values.

    Attributes:
        masses: Those of the regions.
        terms: Each region's terms of BUDGET; shape (regions, terms).
        passed: What each of `Zones` has passed across its border.
    """

    masses: Floats
    terms: Floats
    passed: Floats


class FluxLimiter:
    """For one solute. Call `follow`; then for each step `add_step`, `begin` and `limit_together`.

    Signs are 1 for the lower bound and -1 for the upper. The first edges are the borders. `made`
    is how much more than the scheme's each region's reaction is reported to have made.
    """

    def __init__(self, operator: TransportOperator, regions: int, steady: bool) -> None:
        """In a `steady` state the totals are rates, and nothing is stored. Collective."""
        space, self._regions, self._steady = operator.space, regions, steady
        self._mesh, self._zones = space.mesh, space.mesh.zones
        self._borders = np.flatnonzero(self._zones.region < self._zones.beyond)
        held = np.bincount(space.mesh.region, space.stored[:, space.modes], regions)
        self._capacity = reduce(space.mesh.comm, held) * (not steady)
        self._ways = np.zeros((0, 4), int)
        # For each edge: the scheme's total; that total if c had been 1; and the correction.
        self._totals, self._totals_of_one, self._correction = np.zeros((3, len(self._borders)))

    def follow(self, operator: TransportOperator) -> None:
        """Go on in this carrier's flow. Collective."""
        self._exchanges, mesh = operator.fluxes, self._mesh
        self._places = self._include(operator.fluxes.ways)
        outward = operator.flow.normal_velocity(mesh, operator.space.elements)[:, 0] * mesh.area
        across = reduce(mesh.comm, self._zones.sums(slice(None), outward))[self._borders]
        self._rates_of_one = np.r_[across, self._by_way(operator.fluxes.at_one)]

    def state(self) -> dict[str, Any]:
        """All that `resume` needs, as JSON holds it."""
        totals = np.array([self._totals, self._totals_of_one])
        return {"ways": self._ways.tolist(), "totals": totals.tolist()}

    def resume(self, state: dict[str, Any]) -> None:
        """Call `follow` after this."""
        self._ways = np.array(state["ways"], int).reshape(-1, 4)
        self._totals, self._totals_of_one = np.array(state["totals"])

    def add_step(self, duration: float, leaving: Floats, passed: Floats) -> None:
        """Add what has left by each of this rank's exchanges, and what each zone has passed across
        its border. Collective."""
        across = (passed[self._borders] - passed[self._zones.mirror[self._borders]]) / 2
        self._totals += np.concatenate([across, self._by_way(leaving)])
        self._totals_of_one += duration * self._rates_of_one

    def begin(self, bounds: Bounds, masses: Floats, excess: Floats, leeway: Floats) -> bool:
        """Clip the totals. Returns whether there is anything to correct.

        The arrays have an entry for each region; the last two are as from `Limiter.survey`.
        """
        self._bounds, self._masses = bounds, masses
        self._excess, self._leeway, self._shared = excess, leeway, np.zeros(self._regions)
        # A border that has been held back is not shared along, or the correction would come back.
        self._is_free = np.ones(len(self._totals), bool)
        self._least, self._most = self._limits(bounds, self._totals_of_one)
        self._correction = self._totals.clip(self._least, self._most) - self._totals
        beyond = masses - masses.clip(bounds[0] * self._capacity, bounds[1] * self._capacity)
        overflow = np.maximum(abs(beyond), abs(excess) - leeway)
        return bool(self._correction.any() or (overflow > self._slack()).any())

    def share(self, made: Floats, taken: Floats, given: Floats) -> Floats | None:
        """Pass on each region's new corrections, and what its cells cannot take up.

        An edge's weight is its total's distance from the nearer bound. A reaction only goes back,
        so that no two solutes pull it both ways: its weight is what it has `taken` where solute is
        lacking, and what it has `given` where there is too much. Returns how much more it is to
        make; None if there is nothing to do.
        """
        totals, water = self._totals + self._correction, self._water()
        weights = abs(totals - np.outer(self._bounds, water)).min(axis=0)
        weights = np.minimum(weights, np.minimum(totals - self._least, self._most - totals).clip(0))
        weights *= self._is_free
        # The net flow into a closed region is a rounding error, whose sign must decide nothing.
        is_carried = abs(water) * max(map(abs, self._bounds)) > _UNSEEN * abs(totals)
        outward = np.sign(np.where(is_carried, water, totals))
        owner = np.where(outward > 0, self._source, self._target)
        exports = self._by_region(owner, weights)
        gained = made - self._outgo()
        reacted = np.where(gained - self._shared + self._overflow(gained) < 0, taken, given)
        # A slow reaction may be the only export. Its yield must not pay for an undershoot.
        whole = exports + reacted
        reacted = reacted * (whole / (whole + abs(self._masses)).clip(1e-300))
        exports += reacted

        passed = (gained - self._shared) * exports / (exports + self._leeway).clip(1e-300)
        passed += self._overflow(gained - passed)
        passed = passed.clip(-exports, exports)
        passed[abs(passed) <= self._slack() + _UNSEEN * self._leeway] = 0
        self._shared = gained - passed
        if not passed.any():
            return None
        share = passed / exports.clip(1e-300)
        self._correction += outward * weights * np.append(share, 0)[owner]
        return -share * reacted

    def deficit(self, sign: int, made: Floats, haste: float) -> Floats:
        """How far each region's mass is beyond a bound, if rounding cannot explain that. `haste`
        multiplies it, but not so far that making it up would pass the other bound."""
        held = self._masses + made - self._outgo()
        beyond = sign * (self._bounds[sign < 0] * self._capacity - held)
        most = beyond + (self._bounds[1] - self._bounds[0]) * self._capacity / 2
        return np.where(beyond > self._slack(), np.minimum(haste * beyond, most), 0)

    def exports(self, sign: int) -> Floats:
        """The most that each region can hold back."""
        beyond, owner = self._beyond(sign)
        return self._by_region(owner, abs(beyond))

    def hold_back(self, sign: int, wanted: Floats) -> Floats:
        """Hold back so much of each region's exports. Returns what they were short of that."""
        (beyond, owner), exports = self._beyond(sign), self.exports(sign)
        held = np.minimum(wanted, exports)
        change = sign * beyond * np.append(held / exports.clip(1e-300), 0)[owner]
        self._correction -= change
        self._is_free &= (change == 0) | (self._term != _BORDER)
        return wanted - held

    def corrections(self, made: Floats) -> Corrections:
        count, borders = len(self._borders), self._borders
        terms, passed = np.zeros((self._regions, len(BUDGET))), np.zeros(self._zones.count)
        source, term = self._source[count:], self._term[count:]
        np.add.at(terms, (source, term), -GAINS[term] * self._correction[count:])
        terms[:, SOURCES] += made
        passed[borders] = self._correction[:count]
        passed[self._zones.mirror[borders]] = -self._correction[:count]
        return Corrections(made - self._outgo(), terms, passed)

    def rates(self, rates: Floats) -> Floats:
        """The rate out by each boundary and well, from the scheme's `rates`. The water of each way
        is within the bounds. Collective."""
        count, gauges = len(self._borders), self._exchanges.gauges
        own = np.concatenate([np.zeros(count), self._by_way(rates)])
        own += self._correction * self._steady
        bounded = own.clip(*self._limits(self._bounds, self._rates_of_one))
        return np.bincount(self._ways[:, 1], bounded[count:], gauges + 1)[:-1]

    def _include(self, ways: Ints) -> Ints:
        """Add the edges that are new in a flow. Returns the place of each of these ways."""
        known, count = self._ways, len(self._borders)
        self._ways, places = np.unique(np.vstack([known, ways]), axis=0, return_inverse=True)
        wider = np.zeros((3, count + len(self._ways)))
        kept = np.r_[np.arange(count), count + places[: len(known)]]
        wider[:2, kept] = self._totals, self._totals_of_one
        self._totals, self._totals_of_one, self._correction = wider
        region, _, term, carried = self._ways.T
        self._source: Ints = np.r_[self._zones.region[self._borders], region]
        self._target: Ints = np.r_[
            self._zones.beyond[self._borders], np.full(len(term), self._regions)
        ]
        self._term = np.r_[np.full(count, _BORDER), term]
        self._is_carried = np.r_[np.zeros(count, bool), (carried > 0) | (term == DECAYED)]
        # Diffusion through a boundary only keeps its sign, and a border's total is free.
        is_inward, is_border = self._term == INFLOW, self._term == _BORDER
        self._floor = np.where(is_inward | is_border, -np.inf, 0)
        self._ceiling = np.where(is_inward, 0, np.inf)
        return places[len(known) :]

    def _by_way(self, amounts: Floats) -> Floats:
        """From this rank's amounts for each exchange. Collective."""
        return np.bincount(self._places, self._exchanges.by_way(amounts), len(self._ways))

    def _limits(self, bounds: Bounds, of_one: Floats) -> tuple[Floats, Floats]:
        """The least and the most that may go along each edge, given what would if c were 1."""
        at_low, at_high = bounds[0] * of_one, bounds[1] * of_one
        return (
            np.where(self._is_carried, np.minimum(at_low, at_high), self._floor),
            np.where(self._is_carried, np.maximum(at_low, at_high), self._ceiling),
        )

    def _water(self) -> Floats:
        """What has gone along each edge."""
        return np.where(self._term == DECAYED, 0, self._totals_of_one)

    def _beyond(self, sign: int) -> tuple[Floats, Ints]:
        """Each edge's total of sign (c - bound), and the region that this leaves."""
        beyond = sign * (self._totals + self._correction - self._bounds[sign < 0] * self._water())
        return beyond, np.where(beyond > 0, self._source, self._target)

    def _overflow(self, gained: Floats) -> Floats:
        """What each region's cells cannot take up, of this and of their own excess."""
        whole = gained + self._excess
        return whole - whole.clip(-self._leeway, self._leeway)

    def _outgo(self) -> Floats:
        """What each region loses by the corrections."""
        lost = self._by_region(self._source, self._correction)
        return lost - self._by_region(self._target, self._correction)

    def _by_region(self, ends: Ints, amounts: Floats) -> Floats:
        return np.bincount(ends, amounts, self._regions + 1)[:-1].astype(float, copy=False)

    def _slack(self) -> Floats:
        largest = abs(self._totals if self._steady else self._correction).max(initial=0)
        return SLACK * (max(map(abs, self._bounds)) * self._capacity + largest)


def limit_together(limiters: Sequence[FluxLimiter], reactions: ReactionHistory) -> None:
    """Find the corrections of all solutes, once each has begun."""
    for sweep in range(_MOST_SWEEPS):
        haste, acted = 4.0 ** max(0, sweep - _PLAIN_SWEEPS), False
        for i, limiter in enumerate(limiters if haste == 1 else ()):
            taken, given = reactions.taken(i, 1), reactions.taken(i, -1)
            if (more := limiter.share(reactions.more(i), taken, given)) is not None:
                reactions.undo(i, 1, more.clip(0))
                reactions.undo(i, -1, (-more).clip(0))
                acted = True
        if acted and sweep % _SHARING_SWEEPS < _SHARING_SWEEPS - 1:
            continue
        for i, limiter in enumerate(limiters):
            for sign in (1, -1):
                acted |= _meet_bound(limiter, i, sign, reactions, haste)
        if not acted:
            break


def _meet_bound(
    limiter: FluxLimiter, i: int, sign: int, reactions: ReactionHistory, haste: float
) -> bool:
    """Make up each region's deficit of solute i, as far as can be. Returns whether any was."""
    if not (deficit := limiter.deficit(sign, reactions.more(i), haste)).any():
        return False
    taken, exports = reactions.taken(i, sign), limiter.exports(sign)
    if haste > 1:
        reactions.undo_all(i, sign, limiter.hold_back(sign, deficit))
    else:
        by_reaction = deficit * taken / (taken + exports).clip(1e-300)
        reactions.undo(i, sign, by_reaction + limiter.hold_back(sign, deficit - by_reaction))
    return bool((taken + exports)[deficit > 0].any())
