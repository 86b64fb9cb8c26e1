"""The steady state, as the end of a few backward Euler steps of great and growing length.

The first is already 1e5 times the time of the fastest cell. The small storage term that remains
gives a closed pool the solute that it began with, and shorter steps bring Newton's method home
from a poor start. A solute that only grows with the steps has no steady state.
"""

from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.errors import SolveError
from brinkflow.meshes.parallel import largest, reduce
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.newton import StageEquations, Unsolved
from brinkflow.solver.stepping.solute import Solute
from brinkflow.solver.stepping.steady_turns import take_turns
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.continued import ContinuedLaws
from brinkflow.solver.transport.exchanges import GAINS, SOURCES
from brinkflow.solver.transport.reacting_bounds import Course
from brinkflow.solver.transport.reactions import AtPoints

_MOST_STEPS = 1000
#: A cell that is this much slower than the fastest counts as sealed.
_SEALED = 1e-13
_IN_TIME = "or give [time] in place of transport.steady."


@dataclass(frozen=True)
class _Pace:
    """Rates, over all solutes and subcells.

    Attributes:
        gross: For each solute, the sum of the sizes of all its equations' terms, if c is 1.
    """

    fastest: float
    slowest: float
    growth: float
    gross: Floats


def settle(mixture: Mixture, flows: FlowSolver) -> None:
    """Give the solutes their steady state, and read it; and the flow its own, if they weigh on it.
    Collective."""
    mixture.start()
    search = _Search(mixture)
    with mixture.solutes[0].space.kernels.without_subnormals():
        search.run()
        if mixture.problem.fluid.buoyancy:
            take_turns(mixture, flows, search.run)
    search.finish()


class _Search:
    def __init__(self, mixture: Mixture) -> None:
        self._mixture, self._solutes, self._comm = mixture, mixture.solutes, mixture.mesh.comm
        self._reactions, self._newton = mixture.reactions, mixture.newton
        self._theta = 0.0

    def run(self) -> None:
        """In the mixture's present flow, from its present state."""
        self._data = [solute.feed.at(0.0) for solute in self._solutes]
        self._turnovers = [solute.carrier.cells.turnover() for solute in self._solutes]
        self._sizes = np.array([each.size for each in self._ranges(0.0)])
        for solute in self._solutes:
            solute.carrier.stages.most = 1
        theta, most_factor = self._theta or 1e5 / (self._pace().fastest or 1), 1e3
        before, theta_before = np.inf, 0.0
        for _ in range(_MOST_STEPS):
            pace = self._pace()
            if pace.growth and before > 1e-3:  # a longer step would find an unstable state
                theta = min(theta, 0.5 / pace.growth)
            try:
                changes, moved, rates = self._step(theta)
            except Unsolved as failure:
                theta, most_factor = theta / 30, 5
                if theta * pace.fastest > 1e-12:
                    continue
                error = self._mixture.runaway(failure, "", f", {_IN_TIME}")
                raise SolveError(f"no steady state was found: {error}") from None
            change, long_enough = float(changes.max()), 1e3 / (pace.slowest or np.inf)
            # The slowest mode has kept this share of itself, if both steps were equal.
            kept = min(change / before, 0.99) if theta == theta_before and before else 0.0
            is_still = change <= 1e-10 or (change <= 1e-6 and kept > 0.3)
            if theta >= long_enough and is_still and self._balances(rates, pace):
                self._theta, self._rates = theta, rates
                return
            is_runaway = theta > 1e5 * max(long_enough, 1 / (pace.fastest or 1)) and change > 0.9
            if is_runaway or theta * pace.fastest > 1e30 or self._sizes.max() > 1e90:
                break
            # No longer than need be, since a closed pool loses rounding errors in proportion.
            factor = max(1.01 * long_enough / theta, 100 * kept / (1 - kept) * (kept > 0.05))
            factor = max(factor, 10 * (is_still and theta == theta_before), 1)
            before, theta_before, theta = change, theta, theta * min(factor, most_factor)
        worst = int(changes.argmax())
        raise SolveError(
            f"there is no steady state: {self._solutes[worst].name} does not stop changing at "
            f"{self._mixture.place_of_most(moved[worst])}. Where a source feeds a closed pool or "
            f"an immobile solute, add an outlet, decay or an uptake, {_IN_TIME}"
        )

    def finish(self) -> None:
        """Bound the means, and book the scheme's own rates."""
        ranges, pace, rates = self._bounded()[0], self._pace(), self._rates
        for solute, wider in zip(self._solutes, ranges, strict=True):
            solute.range = wider
            self._check_bounded(solute)
        made = [self._made(i, rates) for i in range(len(self._solutes))]
        supplied = [data.supplied for data in self._data]
        self._mixture.book(1.0, [solute.c for solute in self._solutes], supplied, made)
        for i, solute in enumerate(self._solutes):
            solute.read(0.0, self._data[i])
            if abs(solute.reading.budget).max() <= self._noise(i, pace):
                solute.unseen = max(solute.unseen, self._sizes[i] * pace.gross[i])
            solute.check_sign()

    def _check_bounded(self, solute: Solute) -> None:
        """Equations can have a steady solution that no course in time comes near."""
        volume, unbounded = self._mixture.mesh.volume, solute.space.means(solute.c)
        lost = unbounded.clip(*solute.limits) - unbounded
        moved, whole = reduce(self._comm, [volume @ abs(lost), volume @ abs(unbounded)])
        if moved > whole / 2 and largest(self._comm, lost) > 0.5 * solute.range.size:
            raise SolveError(
                f"there is no steady state within the bounds of {solute.name}: it leaves them at "
                f"{self._mixture.place_of_most(lost)}. Check its reaction, {_IN_TIME}"
            )

    def _step(self, theta: float) -> tuple[Floats, list[Floats], AtPoints]:
        """Each solute's change relative to its size; that of its subcells' means; the rates."""
        starts, laws = [solute.c for solute in self._solutes], self._laws()
        self._newton.linearize(theta, laws.first, 0.0, laws)
        equations = StageEquations(theta, starts, [data.load for data in self._data], 0.0, laws)
        new, rates = self._newton.solve(equations, starts, self._sizes, 1e-9)
        changes, moved = np.zeros(len(new)), []
        for i, (solute, c) in enumerate(zip(self._solutes, new, strict=True)):
            size = largest(self._comm, solute.space.means(c))
            self._sizes[i] = max(self._sizes[i], size)
            moved.append(solute.space.means(c - solute.c))
            changes[i] = largest(self._comm, moved[i]) / (self._sizes[i] or 1)
            solute.c = c
        return changes, moved, rates

    def _ranges(self, duration: float = np.inf) -> list[Range]:
        """Those of the data. A source opens them as far as c has gone, unless no time passes."""
        ranges = []
        for solute, data in zip(self._solutes, self._data, strict=True):
            wider = solute.range.widened([data], [0.0], solute.decays)
            for rate, reached in zip(data.ranges[::-2], solute.space.span(solute.c), strict=True):
                wider = wider.reaching(reached) if rate > 0 and duration else wider
            ranges.append(wider)
        return ranges

    def _bounded(self) -> tuple[list[Range], AtPoints]:
        """The ranges, opened as far as the present state needs; and that state."""
        c = [solute.c for solute in self._solutes]
        state = self._reactions.at_points(c)
        reached, course = [(each,) for each in c], Course([state], [0.0])
        return self._mixture.bounds(self._ranges(), reached, course).ranges, state

    def _laws(self) -> ContinuedLaws:
        return ContinuedLaws(self._reactions, *self._bounded(), 0.0, self._sizes.tolist())

    def _pace(self) -> _Pace:
        reactions, rates, gross = self._reactions, [], []
        laws = self._laws()
        jacobian = laws.jacobian(laws.first, 0.0)
        speeds = reactions.speeds(jacobian)
        for i, (solute, turnover) in enumerate(zip(self._solutes, self._turnovers, strict=True)):
            turnover = turnover.copy()
            if i in speeds:
                turnover[reactions.subcells] += reactions.totals(
                    speeds[i] * reactions.retardation[i]
                )
            gross.append(turnover.sum())
            rates.append(turnover / solute.space.stored[:, solute.space.modes])
        every = np.concatenate(rates)
        fastest = largest(self._comm, every)
        open_cells = every[every > _SEALED * fastest]
        slowest = float(reduce(self._comm, open_cells.min(initial=fastest), MPI.MIN))
        return _Pace(fastest, slowest, reactions.fastest(jacobian)[1], reduce(self._comm, gross))

    def _made(self, i: int, rates: AtPoints) -> Floats:
        reactions = self._reactions
        return reactions.totals(rates[i]) if i in rates else np.zeros(len(reactions.subcells))

    def _noise(self, i: int, pace: _Pace) -> float:
        """What rounding errors can leave of a solute's budget."""
        return 1e-14 * self._sizes[i] * pace.gross[i]

    def _balances(self, rates: AtPoints, pace: _Pace) -> bool:
        for i, solute in enumerate(self._solutes):
            exchanges, made = solute.carrier.exchanges, self._made(i, rates)
            terms = exchanges.budget(exchanges.rates(solute.c)).sum(axis=0)
            given = self._data[i].supplied.sum()
            terms[SOURCES] += given + made.sum()
            sums = reduce(self._comm, [*terms, abs(made).sum(), abs(given)])
            misfit, most, given = abs(GAINS @ sums[:-2]), abs(sums[:-1]).max(), sums[-1]
            is_rounding = misfit <= self._noise(i, pace) and (misfit <= 1e-6 * most or not given)
            if misfit > 1e-11 * most and not is_rounding:
                return False
        return True
