"""Keeps what is reported of a solute's budget within bounds: the masses, rates and exchanges.

The scheme's undershoots can make a well pump a negative concentration, or leave a region with a
negative mass. So the reported fluxes differ from the scheme's own by a correction, on a graph
of the regions. Its edges are their borders, and the ways out of each by boundary, well and term.

1. Water that enters or leaves is within the bounds, and the region bears the difference. It passes
   that on: what it exports changes by the same share as what it holds.
2. A region with a mass beyond a bound holds back its exports, all by the same share. With all held
   back it keeps what it had, so this ends. What its reactions took counts as an export.
3. A correction is taken back as soon as the bounds allow, but no faster than one has ever grown. So
   a rate differs from the scheme's by no more than the scheme has passed a bound, and once an
   undershoot has gone by, the totals are the scheme's own again.

Only fluxes change, so the budgets close as before. All arrays here are small, and the same on every
rank.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.stepping.reaction_history import ReactionHistory
from brinkflow.solver.transport.bounds import SLACK, Bounds
from brinkflow.solver.transport.carrier import Carrier
from brinkflow.solver.transport.exchanges import BUDGET, DECAYED, GAINS, INFLOW, SOURCES

#: After this many sweeps a region holds back ever more than it seems to need, to break any cycle.
_PLAIN_SWEEPS, _MOST_SWEEPS = 20, 100
_SIGNS = (1, -1)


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
    """For one solute. Call `follow`; then in each step `begin_step`, `limit_together` and `rates`.

    Signs are 1 for the lower bound and -1 for the upper. The first edges are the borders.
    """

    def __init__(self, carrier: Carrier, regions: int, steady: bool) -> None:
        """Collective."""
        space, self._regions = carrier.space, regions
        self._mesh, self._zones = space.mesh, space.mesh.zones
        self._borders = np.flatnonzero(self._zones.region < self._zones.beyond)
        held = np.bincount(space.mesh.region, space.stored[:, space.modes], regions)
        self.capacity = reduce(space.mesh.comm, held)
        self._storage = self.capacity * (not steady)
        self._ways = np.zeros((0, 4), int)
        # For each edge, the correction so far; its rate in the last step; and the greatest rate at
        # which it has grown.
        self._correction, self._growing, self._growth = np.zeros((3, len(self._borders)))
        # For each sign and region, the sum of all its exports so far.
        self._exported = np.zeros((2, regions))
        self._made = np.zeros(regions)

    def follow(self, carrier: Carrier) -> None:
        """Go on in this carrier's flow. Collective."""
        self._exchanges, mesh = carrier.exchanges, self._mesh
        self._places = self._include(carrier.exchanges.ways)
        outward = carrier.flow.normal_velocity(mesh, carrier.space.elements)[:, 0] * mesh.area
        across = reduce(mesh.comm, self._zones.sums(slice(None), outward))[self._borders]
        #: The rate along each edge if c is 1: that of the water, or of decay.
        self._at_one = np.r_[across, self._by_way(carrier.exchanges.at_one)]
        self._water = np.where(self._term == DECAYED, 0, self._at_one)

    def state(self) -> dict[str, Any]:
        """All that `resume` needs, as JSON holds it."""
        return {
            "ways": self._ways.tolist(),
            "edges": np.array([self._correction, self._growing, self._growth]).tolist(),
            "exported": self._exported.tolist(),
            "made": self._made.tolist(),
        }

    def resume(self, state: dict[str, Any]) -> None:
        """Call `follow` after this."""
        self._ways = np.array(state["ways"], int).reshape(-1, 4)
        self._correction, self._growing, self._growth = np.array(state["edges"])
        self._exported, self._made = np.array(state["exported"]), np.array(state["made"])

    def corrections(self) -> Corrections:
        count, borders = len(self._borders), self._borders
        terms, passed = np.zeros((self._regions, len(BUDGET))), np.zeros(self._zones.count)
        source, term = self._source[count:], self._term[count:]
        np.add.at(terms, (source, term), -GAINS[term] * self._correction[count:])
        terms[:, SOURCES] += self._made
        passed[borders] = self._correction[:count]
        passed[self._zones.mirror[borders]] = -self._correction[:count]
        return Corrections(self._made - self._outgo(self._correction), terms, passed)

    def begin_step(
        self, duration: float, bounds: Bounds, masses: Floats, leaving: Floats, passed: Floats
    ) -> None:
        """Take the scheme's result of a step, and bound the concentration of each flow. Collective.

        Args:
            masses: What each region holds at the end.
            leaving: What has left by each of this rank's exchanges.
            passed: What each zone has passed across its border.
        """
        self._duration, self._bounds, self._masses = duration, bounds, masses
        across = (passed[self._borders] - passed[self._zones.mirror[self._borders]]) / 2
        self._amounts = amounts = np.r_[across, self._by_way(leaving)]
        least, most = self._limits(bounds, duration)
        taken_back = -self._correction.clip(-self._growth * duration, self._growth * duration)
        #: What this step adds to each edge's correction.
        self._change = taken_back.clip(least - amounts, most - amounts)

    def is_needed(self) -> bool:
        """Whether the step has any correction to make or to keep."""
        beyond = self._masses - self._masses.clip(*np.outer(self._bounds, self._storage))
        corrections = self._change, self._correction, self._made, abs(beyond) > self._slack()
        return any(each.any() for each in corrections)

    def pass_on(self) -> None:
        """Let what each region exports change by the same share as what it holds."""
        low, high = np.outer(self._bounds, self._storage)
        rooms = np.minimum(self._masses - low, high - self._masses).clip(0)
        amounts, water = self._amounts + self._change, self._duration * self._water
        least, most = self._limits(self._bounds, self._duration)
        weights = abs(amounts - np.outer(self._bounds, water)).min(axis=0)
        weights = np.minimum(weights, np.minimum(amounts - least, most - amounts).clip(0))
        outward = np.sign(np.where(water != 0, water, amounts))
        owner = np.where(outward > 0, self._source, self._target)
        totals = np.bincount(owner, weights, self._regions + 1)[:-1]
        share = (self.surplus(0.0) / (rooms + totals).clip(1e-300)).clip(-1, 1)
        self._change += outward * weights * np.r_[share, 0][owner]

    def surplus(self, made: Floats | float) -> Floats:
        """What each region holds beyond the scheme's mass, once that is clipped to the bounds, if
        its reaction has made so much more."""
        return self._held(made) - self._masses.clip(*np.outer(self._bounds, self._storage))

    def room(self, sign: int, made: Floats | float) -> Floats:
        """How far each region's mass is inside a bound, or zero if rounding could explain it."""
        room = sign * (self._held(made) - self._bounds[sign < 0] * self._storage)
        return np.where(abs(room) > self._slack(), room, 0)

    def exported(self, sign: int) -> Floats:
        """Each region's exports, in this step and all before."""
        return self._exported[int(sign < 0)] + self._exports(sign)[2]

    def hold_back(self, sign: int, wanted: Floats) -> Floats:
        """Hold back so much of each region's exports. Returns what they were short of that."""
        beyond, owner, totals = self._exports(sign)
        held = np.minimum(wanted, totals)
        self._change -= sign * beyond * np.r_[held / totals.clip(1e-300), 0][owner]
        return wanted - held

    def end_step(self, made: Floats | None) -> None:
        """`made` is how much more each region's reaction has made in all than the scheme's."""
        self._exported += [self._exports(sign)[2] for sign in _SIGNS]
        before, self._correction = self._correction, self._correction + self._change
        grown = (abs(self._correction) - abs(before)) / self._duration
        self._growing, self._growth = self._change / self._duration, np.maximum(self._growth, grown)
        self._made = self._made if made is None else made

    def rates(self, rates: Floats, bounds: Bounds) -> Floats:
        """The rate out by each boundary and well, from the scheme's `rates`. Collective."""
        total = np.r_[np.zeros(len(self._borders)), self._by_way(rates)] + self._growing
        bounded = np.where(self._carried, total.clip(*self._limits(bounds, 1.0)), total)
        gauge, gauges = self._ways[:, 1], self._exchanges.gauges
        return np.bincount(gauge, bounded[len(self._borders) :], gauges + 1)[:-1]

    def _include(self, ways: Ints) -> Ints:
        """Add the edges that are new in a flow. Returns the place of each of these ways."""
        known, count = self._ways, len(self._borders)
        self._ways, places = np.unique(np.vstack([known, ways]), axis=0, return_inverse=True)
        kept = np.r_[np.arange(count), count + places[: len(known)]]
        wider = np.zeros((3, count + len(self._ways)))
        wider[:, kept] = self._correction, self._growing, self._growth
        self._correction, self._growing, self._growth = wider
        region, _, term, carried = self._ways.T
        self._source = np.r_[self._zones.region[self._borders], region]
        self._target = np.r_[self._zones.beyond[self._borders], np.full(len(term), self._regions)]
        self._term = np.r_[np.full(count, -1), term]
        self._carried = np.r_[np.zeros(count, bool), (carried > 0) | (term == DECAYED)]
        return places[len(known) :]

    def _by_way(self, amounts: Floats) -> Floats:
        """From this rank's amounts for each exchange. Collective."""
        return np.bincount(self._places, self._exchanges.by_way(amounts), len(self._ways))

    def _limits(self, bounds: Bounds, duration: float) -> tuple[Floats, Floats]:
        """The least and the most that may go along each edge. Diffusion only keeps its sign."""
        ends = np.outer(bounds, duration * self._at_one)
        least = np.where(self._carried, ends.min(axis=0), -np.inf)
        most = np.where(self._carried, ends.max(axis=0), np.inf)
        diffuses = ~self._carried & (self._term >= 0)
        most[diffuses & (self._term == INFLOW)] = 0
        least[diffuses & (self._term != INFLOW)] = 0
        return least, most

    def _exports(self, sign: int) -> tuple[Floats, Ints, Floats]:
        """The flux of sign (c - bound) along each edge; the region that it leaves; their sums."""
        at_bound = self._bounds[sign < 0] * self._duration * self._water
        beyond = sign * (self._amounts + self._change - at_bound)
        owner = np.where(beyond > 0, self._source, self._target)
        return beyond, owner, np.bincount(owner, abs(beyond), self._regions + 1)[:-1]

    def _held(self, made: Floats | float) -> Floats:
        return self._masses + made - self._outgo(self._correction + self._change)

    def _outgo(self, amounts: Floats) -> Floats:
        """What each region loses, if so much goes along each edge."""
        size = self._regions + 1
        return (
            np.bincount(self._source, amounts, size) - np.bincount(self._target, amounts, size)
        )[:-1]

    def _slack(self) -> Floats:
        largest = abs(self._correction + self._change).max(initial=0)
        return SLACK * (max(map(abs, self._bounds)) * self._storage + largest)


def limit_together(limiters: Sequence[FluxLimiter], reactions: ReactionHistory) -> None:
    """End a step that all solutes have begun, with each region's masses within the bounds."""
    needed = [i for i, limiter in enumerate(limiters) if limiter.is_needed()]
    for i in needed:
        limiters[i].pass_on()
        _pass_on_by_reaction(limiters[i], i, reactions)
    for sweep in range(_MOST_SWEEPS if needed else 0):
        haste = 4.0 ** max(0, sweep - _PLAIN_SWEEPS)
        acted = [
            _meet_bound(limiter, i, sign, reactions, haste)
            for i, limiter in enumerate(limiters)
            for sign in _SIGNS
        ]
        if not any(acted):
            break
    for i, limiter in enumerate(limiters):
        limiter.end_step(reactions.more(i) if i in reactions else None)
    reactions.end_step()


def _pass_on_by_reaction(limiter: FluxLimiter, i: int, reactions: ReactionHistory) -> None:
    """Where a reaction takes the solute, it bears its share of a region's correction too."""
    for sign in _SIGNS if i in reactions else ():
        made, taken = reactions.more(i), reactions.taken(i, sign)
        whole = limiter.room(sign, made).clip(0) + limiter.exported(sign) + taken
        reactions.undo(
            i, sign, (-sign * limiter.surplus(made)).clip(0) * taken / whole.clip(1e-300)
        )


def _meet_bound(
    limiter: FluxLimiter, i: int, sign: int, reactions: ReactionHistory, haste: float
) -> bool:
    """Make up each region's deficit. Returns whether there was any."""
    deficit = haste * (-limiter.room(sign, reactions.more(i) if i in reactions else 0.0)).clip(0)
    if not deficit.any():
        return False
    if i not in reactions:
        limiter.hold_back(sign, deficit)
    elif haste > 1:
        reactions.undo_step(i, sign, limiter.hold_back(sign, deficit))
    else:
        taken = reactions.taken(i, sign)
        by_reaction = deficit * taken / (taken + limiter.exported(sign)).clip(1e-300)
        reactions.undo(i, sign, by_reaction + limiter.hold_back(sign, deficit - by_reaction))
    return True
