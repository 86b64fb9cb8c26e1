"""Keeps what is reported of a solute's budget within bounds: the masses, terms and exchanges.

The scheme's undershoots can make a well pump a negative amount, or leave a region with a negative
mass. So the totals since t = 0 are corrected, on a graph whose vertices are the regions and the
outside. There is an edge for each border between two regions, and one from a region to the outside
for each of `BudgetFluxes.categories`. A region's *exports* are the totals on the edges that carry
solute out of it, and what its reactions have consumed.

1. The mean concentration of all water that has left along an edge is clipped to the bounds. The
   difference is shared between what the region holds and its other exports.
2. What exceeds the headroom of a region's dual cells (see `mean_limiter.py`) goes to its exports.
3. A region whose mass is still beyond a bound holds back its exports, all by the same fraction.
   With all held back it keeps what it began with, so this ends.

Only fluxes change, so the budgets close as before. The corrections are found afresh after each
step: once an undershoot has gone by, the totals are the scheme's own again. All arrays here are
small, and the same on every rank.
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
from brinkflow.solver.transport.space import SoluteSpace

#: While there is something to share, only one sweep in so many also holds back exports.
_SHARING_SWEEPS = 4
#: After so many sweeps, regions only hold back, and by ever more than seems needed, to end a cycle.
_PLAIN_SWEEPS = 80
_MOST_SWEEPS = 150
#: A fraction too small to matter: of the dual cells' headroom, or of what passes a border.
_NEGLIGIBLE = 1e-6
#: What stands for the term of BUDGET on an edge between two regions.
_BORDER = -1


@dataclass(frozen=True)
class Corrections:
    """What is reported, less the scheme's own values.

    Attributes:
        masses: For each region's mass.
        terms: For each region's terms of BUDGET; shape (regions, terms).
        passed: For what each of `Zones` has passed across its border.
    """

    masses: Floats
    terms: Floats
    passed: Floats


class FluxLimiter:
    """The limiter of one solute's budget. In a steady state its totals are rates.

    Call `set_operator`; then for each step `add_step`, `begin` and `limit_together`.

    The edges between regions come first, and then one for each category. In the methods, `sign` is
    1 for the lower bound and -1 for the upper. `made` is, for each region, the correction to what
    its reactions have made.
    """

    def __init__(self, operator: TransportOperator, regions: int, is_steady: bool) -> None:
        space = operator.space
        self._mesh = mesh = space.mesh
        self._zones = mesh.zones
        self._regions = regions
        self._is_steady = is_steady
        #: For each border, the zone on the side of the region with the lower number.
        self._borders = np.flatnonzero(self._zones.region < self._zones.beyond)
        self._capacity = np.zeros(regions)
        if not is_steady:
            self.set_capacity(space)
        self._categories = np.zeros((0, 4), int)
        # For each edge: the scheme's total; that total if c had been 1; and the correction.
        self._totals = np.zeros(len(self._borders))
        self._totals_of_one = np.zeros(len(self._borders))
        self._correction = np.zeros(len(self._borders))

    def set_capacity(self, space: SoluteSpace) -> None:
        """Take each region's present capacity. Collective."""
        local = np.bincount(self._mesh.region, space.subcell_capacity, self._regions)
        self._capacity = reduce(self._mesh.comm, local)

    def set_operator(self, operator: TransportOperator) -> None:
        """Go on in this operator's flow. Collective."""
        mesh = self._mesh
        self._fluxes = operator.fluxes
        self._present_categories = self._include(operator.fluxes.categories)
        outflow = operator.flow.normal_velocity(mesh, operator.space.elements)[:, 0] * mesh.area
        across = reduce(mesh.comm, self._zones.sums(slice(None), outflow))[self._borders]
        self._rates_of_one = np.r_[across, self._by_category(operator.fluxes.at_one)]

    def state(self) -> dict[str, Any]:
        """All that `resume` needs, in types that JSON can hold."""
        totals = np.array([self._totals, self._totals_of_one])
        return {"ways": self._categories.tolist(), "totals": totals.tolist()}

    def resume(self, state: dict[str, Any]) -> None:
        """Go on from what `state` gave. Call `set_operator` after this."""
        self._categories = np.array(state["ways"], int).reshape(-1, 4)
        self._totals, self._totals_of_one = np.array(state["totals"])

    def add_step(self, duration: float, leaving: Floats, passed: Floats) -> None:
        """Add a step to the totals. Collective.

        Args:
            leaving: What has left by each of this rank's flux functionals.
            passed: What each zone has passed across its border, over all ranks.
        """
        across = (passed[self._borders] - passed[self._zones.mirror[self._borders]]) / 2
        self._totals += np.concatenate([across, self._by_category(leaving)])
        self._totals_of_one += duration * self._rates_of_one

    def begin(self, bounds: Bounds, masses: Floats, excess: Floats, headroom: Floats) -> bool:
        """Clip the totals. Returns whether there is anything to correct.

        Args:
            masses: Each region's, by the scheme.
            excess, headroom: As from `MeanLimiter.excess_and_headroom`.
        """
        self._bounds = bounds
        self._masses = masses
        self._excess = excess
        self._headroom = headroom
        #: The part of each region's corrections that `share` has left in its mass.
        self._kept = np.zeros(self._regions)
        # Nothing is shared along a border that has been held back, or the correction would return.
        self._may_share = np.ones(len(self._totals), bool)
        self._least, self._most = self._limits(bounds, self._totals_of_one)
        self._correction = self._totals.clip(self._least, self._most) - self._totals
        beyond = masses - masses.clip(bounds[0] * self._capacity, bounds[1] * self._capacity)
        overflow = np.maximum(abs(beyond), abs(excess) - headroom)
        return bool(self._correction.any() or (overflow > self._slack()).any())

    def share(self, made: Floats, consumed: Floats, produced: Floats) -> Floats | None:
        """Pass a part of each region's new corrections on to its exports, and all that its dual
        cells cannot take up.

        An edge's weight is its total's distance from the nearer bound. A reaction is only ever
        undone, so that no two solutes pull it both ways: its weight is what it has `consumed` where
        solute is lacking, and what it has `produced` where there is too much.

        Returns how much more each region's reaction is to make; None if there is nothing to do.
        """
        totals = self._totals + self._correction
        water = self._water()
        weights = abs(totals - np.outer(self._bounds, water)).min(axis=0)
        weights = np.minimum(weights, np.minimum(totals - self._least, self._most - totals).clip(0))
        weights *= self._may_share
        # The net flow into a closed region is a rounding error, whose sign must decide nothing.
        has_flow = abs(water) * max(map(abs, self._bounds)) > _NEGLIGIBLE * abs(totals)
        direction = np.sign(np.where(has_flow, water, totals))
        exporter = np.where(direction > 0, self._source, self._target)
        exports = self._by_region(exporter, weights)

        gained = made - self._net_outflow()
        is_lacking = gained - self._kept + self._overflow(gained) < 0
        reacted = np.where(is_lacking, consumed, produced)
        # A slow reaction may be the only export. Its yield must not pay for an undershoot.
        all_exports = exports + reacted
        reacted = reacted * (all_exports / (all_exports + abs(self._masses)).clip(1e-300))
        exports += reacted

        passed = (gained - self._kept) * exports / (exports + self._headroom).clip(1e-300)
        passed += self._overflow(gained - passed)
        passed = passed.clip(-exports, exports)
        passed[abs(passed) <= self._slack() + _NEGLIGIBLE * self._headroom] = 0
        self._kept = gained - passed
        if not passed.any():
            return None
        fraction = passed / exports.clip(1e-300)
        self._correction += direction * weights * _with_outside(fraction)[exporter]
        return -fraction * reacted

    def deficit(self, sign: int, made: Floats, over_relaxation: float) -> Floats:
        """How far each region's mass is beyond a bound, if rounding cannot explain that.

        It is multiplied by `over_relaxation`, but only up to the middle of the range.
        """
        masses = self._masses + made - self._net_outflow()
        beyond = sign * (self._bound(sign) * self._capacity - masses)
        to_middle = beyond + (self._bounds[1] - self._bounds[0]) * self._capacity / 2
        return np.where(beyond > self._slack(), np.minimum(over_relaxation * beyond, to_middle), 0)

    def exports(self, sign: int) -> Floats:
        """The most that each region can hold back on its edges."""
        amounts, exporter = self._within_bound(sign)
        return self._by_region(exporter, abs(amounts))

    def hold_back(self, sign: int, wanted: Floats) -> Floats:
        """Hold back so much of each region's exports. Returns what could not be held back."""
        amounts, exporter = self._within_bound(sign)
        exports = self.exports(sign)
        held = np.minimum(wanted, exports)
        change = sign * amounts * _with_outside(held / exports.clip(1e-300))[exporter]
        self._correction -= change
        self._may_share &= (change == 0) | (self._term != _BORDER)
        return wanted - held

    def corrections(self, made: Floats) -> Corrections:
        """The edges' corrections, as those of the budget's tables."""
        count = len(self._borders)
        region = self._source[count:]
        term = self._term[count:]
        terms = np.zeros((self._regions, len(BUDGET)))
        np.add.at(terms, (region, term), -GAINS[term] * self._correction[count:])
        terms[:, SOURCES] += made
        passed = np.zeros(self._zones.count)
        passed[self._borders] = self._correction[:count]
        passed[self._zones.mirror[self._borders]] = -self._correction[:count]
        return Corrections(made - self._net_outflow(), terms, passed)

    def rates(self, scheme_rates: Floats, bounds: Bounds) -> Floats:
        """The limited rate out by each boundary and well, given each flux functional's value.

        The mean concentration of each category's water is within the bounds. Collective.
        """
        count = len(self._borders)
        rates = np.concatenate([np.zeros(count), self._by_category(scheme_rates)])
        if self._is_steady:
            rates += self._correction
        bounded = rates.clip(*self._limits(bounds, self._rates_of_one))
        _, feature, _, _ = self._categories.T
        return np.bincount(feature, bounded[count:], self._fluxes.feature_count + 1)[:-1]

    def _include(self, categories: Ints) -> Ints:
        """Add an edge for each of a flow's categories that is new. Returns the row of each of these
        categories among all."""
        count = len(self._borders)
        known = len(self._categories)
        stacked = np.vstack([self._categories, categories])
        self._categories, rows = np.unique(stacked, axis=0, return_inverse=True)
        old_edges = np.r_[np.arange(count), count + rows[:known]]
        edges = count + len(self._categories)
        totals = np.zeros((2, edges))
        totals[:, old_edges] = self._totals, self._totals_of_one
        self._totals, self._totals_of_one = totals
        self._correction = np.zeros(edges)

        region, _, term, is_advective = self._categories.T
        outside = np.full(len(term), self._regions)
        self._source: Ints = np.r_[self._zones.region[self._borders], region]
        self._target: Ints = np.r_[self._zones.beyond[self._borders], outside]
        self._term = np.r_[np.full(count, _BORDER), term]
        # The totals of advection and decay are proportional to a mean of c, so the bounds limit
        # them. Diffusion through a boundary only keeps its sign, and a border's total is free.
        self._is_proportional = np.r_[np.zeros(count, bool), (is_advective > 0) | (term == DECAYED)]
        is_inward = self._term == INFLOW
        self._floor = np.where(is_inward | (self._term == _BORDER), -np.inf, 0)
        self._ceiling = np.where(is_inward, 0, np.inf)
        return rows[known:]

    def _by_category(self, amounts: Floats) -> Floats:
        """Sum an amount for each flux functional by all categories so far. Collective."""
        sums = self._fluxes.by_category(amounts)
        return np.bincount(self._present_categories, sums, len(self._categories))

    def _limits(self, bounds: Bounds, of_one: Floats) -> tuple[Floats, Floats]:
        """The least and the most that may go along each edge, given what would if c were 1."""
        at_low = bounds[0] * of_one
        at_high = bounds[1] * of_one
        return (
            np.where(self._is_proportional, np.minimum(at_low, at_high), self._floor),
            np.where(self._is_proportional, np.maximum(at_low, at_high), self._ceiling),
        )

    def _bound(self, sign: int) -> float:
        low, high = self._bounds
        return low if sign > 0 else high

    def _water(self) -> Floats:
        """The volume of water that has gone along each edge."""
        return np.where(self._term == DECAYED, 0, self._totals_of_one)

    def _within_bound(self, sign: int) -> tuple[Floats, Ints]:
        """Each edge's total of sign (c - bound), and the region that exports this."""
        amounts = sign * (self._totals + self._correction - self._bound(sign) * self._water())
        return amounts, np.where(amounts > 0, self._source, self._target)

    def _overflow(self, gained: Floats) -> Floats:
        """What each region's dual cells cannot take up, of this mass and of their own excess."""
        whole = gained + self._excess
        return whole - whole.clip(-self._headroom, self._headroom)

    def _net_outflow(self) -> Floats:
        """What each region loses by the edges' corrections."""
        lost = self._by_region(self._source, self._correction)
        return lost - self._by_region(self._target, self._correction)

    def _by_region(self, vertices: Ints, amounts: Floats) -> Floats:
        """Sum an amount for each edge by one of its vertices. The outside's sum is dropped."""
        return np.bincount(vertices, amounts, self._regions + 1)[:-1].astype(float, copy=False)

    def _slack(self) -> Floats:
        """The mass by which rounding may take each region past a bound."""
        largest = abs(self._totals if self._is_steady else self._correction).max(initial=0)
        return SLACK * (max(map(abs, self._bounds)) * self._capacity + largest)


def _with_outside(by_region: Floats) -> Floats:
    """A value for each vertex of the graph, with zero for the outside."""
    return np.append(by_region, 0)


def limit_together(limiters: Sequence[FluxLimiter], reactions: ReactionHistory) -> None:
    """Find the corrections of all solutes, by sweeps over them. Each limiter must have begun."""
    for sweep in range(_MOST_SWEEPS):
        over_relaxation = 4.0 ** max(0, sweep - _PLAIN_SWEEPS)
        has_changed = False
        if sweep <= _PLAIN_SWEEPS:
            for i, limiter in enumerate(limiters):
                has_changed |= _share(limiter, i, reactions)
        if has_changed and sweep % _SHARING_SWEEPS < _SHARING_SWEEPS - 1:
            continue
        for i, limiter in enumerate(limiters):
            for sign in (1, -1):
                has_changed |= _meet_bound(limiter, i, sign, reactions, over_relaxation)
        if not has_changed:
            break


def _share(limiter: FluxLimiter, i: int, reactions: ReactionHistory) -> bool:
    """Share out the corrections of solute i. Returns whether anything was passed on."""
    consumed = reactions.reversible(i, 1)
    produced = reactions.reversible(i, -1)
    more = limiter.share(reactions.correction(i), consumed, produced)
    if more is None:
        return False
    reactions.undo(i, 1, more.clip(0))
    reactions.undo(i, -1, (-more).clip(0))
    return True


def _meet_bound(
    limiter: FluxLimiter, i: int, sign: int, reactions: ReactionHistory, over_relaxation: float
) -> bool:
    """Make up each region's deficit of solute i, from its exports and by undoing its reactions.
    Returns whether any could be made up."""
    deficit = limiter.deficit(sign, reactions.correction(i), over_relaxation)
    if not deficit.any():
        return False
    reversible = reactions.reversible(i, sign)
    exports = limiter.exports(sign)
    if over_relaxation > 1:
        reactions.undo_all(i, sign, limiter.hold_back(sign, deficit))
    else:
        by_reaction = deficit * reversible / (reversible + exports).clip(1e-300)
        reactions.undo(i, sign, by_reaction + limiter.hold_back(sign, deficit - by_reaction))
    return bool((reversible + exports)[deficit > 0].any())
