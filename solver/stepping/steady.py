"""The steady state, by pseudo-transient continuation: backward Euler steps of growing length.

The first is already 1e5 times the time of the fastest cell. The small storage term that remains
gives a closed pool the solute that it began with, and shorter steps bring Newton's method home
from a poor start. That is the state which a run in time would reach, unless a reaction can make a
solute grow, or nonlinear ones leave something behind for ever. Then `steady_path` follows the time.

A solute has no steady state if it still gains the same in each step when these are as long as
rounding allows. At any shorter step it might yet be filling a deep trap.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.newton import IllConditioned, StageEquations, Unsolved
from brinkflow.solver.stepping.steady_path import IN_TIME, Path
from brinkflow.solver.stepping.steady_turns import take_turns
from brinkflow.solver.stepping.zone_budget import ROUNDING
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.budget_fluxes import GAINS, SOURCES
from brinkflow.solver.transport.continued import ContinuedLaws
from brinkflow.solver.transport.modes import can_grow
from brinkflow.solver.transport.reacting_bounds import Course
from brinkflow.solver.transport.reactions import AtPoints

_MOST_STEPS = 1000
#: How often Newton's method may fail before the time is followed instead, and followed further.
_FAILURES, _FAILURES_IF_NEAR = 12, 3
#: A cell counts as sealed if it is this much slower than the fastest flow, whose rounding errors
#: could be all that enters it; or so much slower than the fastest cell.
_OF_FLOW, _OF_FASTEST = 1e-12, 1e-24
#: A step times a cell's rate, up to which its storage term has digits enough.
_RESOLVED = 1e14
#: The greatest change in a step, relative to the solute, that may be put down to rounding.
_MOST_NOISE = 1e-6


@dataclass(frozen=True)
class _Pace:
    """Rates, over all solutes and subcells.

    Attributes:
        own: For each solute, how often the transport and its own uptake renew each subcell.
        gross: For each solute, the sum of the sizes of what makes up its budget, if c is 1.
    """

    fastest: float
    slowest: float
    own: list[Floats]
    gross: Floats


@dataclass(frozen=True)
class _Step:
    """A backward Euler step. Its methods take the step before, if that was as long.

    Attributes:
        moved: For each solute, the change of each subcell's mean.
        changes: For each solute, the largest of those, relative to its size.
        gains: By how much its peak has risen; zero if it is rather a front that has moved.
        renewals: θ times its own rate, where it has changed most.
        reverses: Whether it has moved against the step before, which no slow mode does.
    """

    gamma_dt: float
    rates: AtPoints
    moved: list[Floats]
    changes: Floats
    gains: Floats
    renewals: Floats
    reverses: Flags

    def kept(self, before: "_Step | None") -> float:
        """The share of itself that the slowest mode has kept; zero if that is not known."""
        earlier = before.changes.max() if before else 0
        return min(float(self.changes.max() / earlier), 0.99) if earlier else 0.0

    def is_still(self, before: "_Step | None") -> bool:
        """Whether the changes have ended, or have stalled where rounding could drive them."""
        rounding = (1e-14 * self.renewals * (self.kept(before) > 0.3)).clip(1e-10, _MOST_NOISE)
        return bool((self.changes <= np.where(self.reverses, _MOST_NOISE, rounding)).all())

    def is_endless(self, before: "_Step | None") -> bool:
        """Whether some peak has risen by as much again."""
        return bool(before and ((self.gains > 0.9 * before.gains) & (before.gains > 0)).any())

    def resolved_length(self) -> float:
        """The step at which rounding would begin to hide the storage, where a peak rises."""
        most = float(self.renewals[self.gains > 0].max(initial=0))
        return self.gamma_dt * _RESOLVED / most if most else np.inf


class _NotFound(SolveError):
    """`is_endless` if a solute was seen to rise without end; else the search has failed."""

    def __init__(self, message: str, is_endless: bool = False) -> None:
        super().__init__(message)
        self.is_endless = is_endless


def settle(mixture: Mixture, flows: FlowSolver) -> None:
    """Give the solutes their steady state, and read it; and the flow its own, if they weigh on it.
    Collective."""
    mixture.start()
    search = _Search(mixture)
    with mixture.solutes[0].space.kernels.without_subnormals():
        search.from_initial()
        if mixture.problem.fluid.buoyancy:
            take_turns(mixture, flows, search.run)
    search.finish()


class _Search:
    def __init__(self, mixture: Mixture) -> None:
        self._mixture, self._solutes, self._comm = mixture, mixture.solutes, mixture.mesh.comm
        self._reactions, self._newton = mixture.reactions, mixture.newton
        self._gamma_dt = 0.0

    def from_initial(self) -> None:
        """Find the state that the solutes reach from their initial values."""
        initial = [solute.c for solute in self._solutes]
        self._prepare()
        pace = self._pace()
        if not self._can_grow():
            try:
                self.run(_FAILURES if self._reactions.nonlinear else _MOST_STEPS)
            except _NotFound as failure:
                if not self._reactions.nonlinear or (failure.is_endless and not self._can_grow()):
                    raise
            else:
                if not (self._can_grow() or self._remembers()):
                    return
            for solute, c in zip(self._solutes, initial, strict=True):
                solute.c = c
        Path(self._mixture, pace.fastest or 1.0, pace.slowest or 1.0).follow(self._leap)

    def run(self, most_failures: int = _MOST_STEPS) -> None:
        """In the mixture's present flow, from its present state."""
        self._prepare()
        gamma_dt, most_factor = self._gamma_dt or 1e5 / (self._pace().fastest or 1), 1e3
        longest, before = np.inf, None
        for _ in range(_MOST_STEPS):
            pace = self._pace()
            try:
                step = self._step(gamma_dt, pace, before)
            except IllConditioned:
                gamma_dt = longest = gamma_dt / 10
                continue
            except Unsolved as failure:
                gamma_dt, most_factor, most_failures = gamma_dt / 30, 5, most_failures - 1
                if gamma_dt * pace.fastest > 1e-12 and most_failures:
                    continue
                error = self._mixture.runaway(failure, "", f", {IN_TIME}")
                raise _NotFound(f"no steady state was found: {error}") from None
            equal = before if before and before.gamma_dt == gamma_dt else None
            long_enough = min(1e3 / (pace.slowest or np.inf), longest)
            if gamma_dt >= long_enough and step.is_still(equal) and self._balances(step, pace):
                self._gamma_dt, self._rates = gamma_dt, step.rates
                return
            # The longest step for a solute that is still rising.
            limit = min(longest, step.resolved_length(), 1e30 / (pace.fastest or 1))
            if (gamma_dt > limit / 2 and step.is_endless(equal)) or self._sizes.max() > 1e90:
                raise _NotFound(f"there is no steady state: {self._changing(step)}", True)
            # No longer than need be, since a closed pool loses rounding errors in proportion.
            kept = step.kept(equal)
            factor = max(1.01 * long_enough / gamma_dt, 100 * kept / (1 - kept) * (kept > 0.05))
            factor = max(factor, 10 if equal and step.is_still(equal) else 1)
            before = step
            gamma_dt = (
                gamma_dt
                if gamma_dt > limit / 2
                else min(gamma_dt * min(factor, most_factor), limit)
            )
        if longest < np.inf:
            raise _NotFound(
                "no steady state was found: rounding hides the slowest change beside the fastest "
                f"diffusion. If that is huge only to keep water mixed, lower it, {IN_TIME}"
            )
        raise _NotFound(f"no steady state was found: {self._changing(step)}")

    def _changing(self, step: _Step) -> str:
        worst = int(step.changes.argmax())
        return (
            f"{self._solutes[worst].name} does not stop changing at "
            f"{self._mixture.place_of_most(step.moved[worst])}. Where a source feeds a closed pool "
            f"or an immobile solute, add an outlet, decay or an uptake, {IN_TIME}"
        )

    def _prepare(self) -> None:
        self._data = [solute.source_terms.at(0.0) for solute in self._solutes]
        self._sizes = np.array([each.size for each in self._ranges(0.0)])
        for solute in self._solutes:
            solute.operator.stages.most = 1

    def _leap(self) -> bool:
        """Try `run`, from a state that should be near its end."""
        self._gamma_dt = 0.0
        try:
            self.run(_FAILURES_IF_NEAR)
        except _NotFound:
            return False
        return True

    def _can_grow(self) -> bool:
        """Whether a reaction makes some mode grow: now, or with all solutes at some share of their
        sizes."""
        reactions, laws = self._reactions, self._laws()
        shares = () if reactions.is_constant else (1e-6, 1e-3, 0.03, 0.3, 1)
        ones = np.ones(reactions.weights.shape)
        others = ({j: share * self._sizes[j] * ones for j in reactions.named} for share in shares)
        return bool(reactions.reacting) and any(
            can_grow(self._comm, reactions, laws.jacobian(state, 0.0))
            for state in itertools.chain([laws.first], others)
        )

    def _remembers(self) -> bool:
        """Whether nonlinear reactions have led to a state that a disturbance would change for ever.
        Then it is one of many, and which one depends on the way."""
        reactions, spaces = self._reactions, [solute.space for solute in self._solutes]
        if not reactions.nonlinear:
            return False
        laws, gamma_dt = self._laws(), self._gamma_dt
        self._newton.linearize(gamma_dt, laws.first, 0.0, laws)
        # Unequal shares, so that no conserved difference is missed.
        sizes = {i: self._sizes[i] / (1.7 + i) for i in reactions.reacting}
        loads = {
            i: reactions.load(size / gamma_dt * reactions.retardation[i], 0 * spaces[i].one)
            for i, size in sizes.items()
        }
        for _ in range(3):
            left, _ = self._newton.latest.solve(loads, 1e-12, [0.0] * len(spaces))
            loads = {i: spaces[i].weighted(c) / gamma_dt for i, c in left.items()}
        return any(largest(self._comm, spaces[i].means(left[i])) > sizes[i] / 20 for i in sizes)

    def finish(self) -> None:
        """Bound the means, and book the scheme's own rates."""
        ranges, pace, rates = self._bounded()[0], self._pace(), self._rates
        for solute, wider in zip(self._solutes, ranges, strict=True):
            solute.range = wider
        made = [self._made(i, rates) for i in range(len(self._solutes))]
        supplied = [data.supplied for data in self._data]
        self._mixture.accumulate(1.0, [solute.c for solute in self._solutes], supplied, made)
        for i, solute in enumerate(self._solutes):
            solute.read(0.0, self._data[i])
            if abs(solute.reading.budget).max() <= self._noise(i, pace):
                turnover = reduce(self._comm, solute.operator.cells.turnover.sum()) + pace.gross[i]
                solute.budget.gross = max(solute.budget.gross, self._sizes[i] * turnover)
            solute.budget.check(0.0)
            solute.check_sign(self._solutes)

    def _step(self, gamma_dt: float, pace: _Pace, before: _Step | None) -> _Step:
        starts, laws = [solute.c for solute in self._solutes], self._laws()
        self._newton.linearize(gamma_dt, laws.first, 0.0, laws)
        equations = StageEquations(gamma_dt, starts, [data.load for data in self._data], 0.0, laws)
        new, rates = self._newton.solve(equations, starts, self._sizes, 1e-9)
        (peaks, changes, own), moved = np.zeros((3, len(new))), []
        for i, (solute, c) in enumerate(zip(self._solutes, new, strict=True)):
            moved.append(solute.space.means(c - solute.c))
            peaks[i] = largest(self._comm, solute.space.means(c))
            changes[i] = largest(self._comm, moved[i])
            own[i] = pace.own[i][abs(moved[i]) >= changes[i] / 2].min(initial=np.inf)
            solute.c = c
        gains, self._sizes = peaks - self._sizes, np.maximum(self._sizes, peaks)
        gains[gains < np.maximum(changes / 2, 1e-9 * self._sizes)] = 0
        changes /= np.where(self._sizes > 0, self._sizes, 1)
        renewals, reverses = gamma_dt * reduce(self._comm, own, MPI.MIN), np.zeros(len(new), bool)
        if before and before.gamma_dt == gamma_dt:
            products = [a @ b for a, b in zip(moved, before.moved, strict=True)]
            reverses = reduce(self._comm, products) < 0
        return _Step(gamma_dt, rates, moved, changes, gains, renewals, reverses)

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
        reactions, laws, gross = self._reactions, self._laws(), []
        own: list[Floats] = []
        jacobian, unsealed = laws.jacobian(laws.first, 0.0), []
        for i, solute in enumerate(self._solutes):
            operator, capacity = solute.operator, solute.space.stored[:, solute.space.modes]
            carried, uptake = abs(operator.flow.velocity_dofs).sum(axis=1), np.zeros(len(capacity))
            if (i, i) in jacobian:
                uptake[reactions.subcells] = reactions.totals(abs(jacobian[i, i]))
            exchanged = operator.fluxes.gross + abs(operator.fluxes.at_one)
            # What its precursors would make at their largest, as a rate for each unit of itself.
            fed = sum(
                reactions.totals(abs(slope)).sum() * self._sizes[j] / self._sizes[i]
                for (k, j), slope in jacobian.items()
                if k == i != j and self._sizes[i]
            )
            gross.append(carried.sum() + uptake.sum() + exchanged.sum() + fed)
            own.append(rates := (operator.cells.turnover + uptake) / capacity)
            least = _OF_FLOW * largest(self._comm, carried / capacity)
            unsealed.append(rates[rates > max(least, _OF_FASTEST * largest(self._comm, rates))])
        fastest = max(largest(self._comm, np.concatenate(own)), reactions.fastest(jacobian))
        slowest = reduce(self._comm, np.concatenate(unsealed).min(initial=fastest), MPI.MIN)
        return _Pace(fastest, float(slowest), own, reduce(self._comm, gross))

    def _made(self, i: int, rates: AtPoints) -> Floats:
        reactions = self._reactions
        return reactions.totals(rates[i]) if i in rates else np.zeros(len(reactions.subcells))

    def _noise(self, i: int, pace: _Pace) -> float:
        """What rounding errors can leave of a solute's budget."""
        return 1e-14 * self._sizes[i] * pace.gross[i]

    def _balances(self, step: _Step, pace: _Pace) -> bool:
        """Whether the budgets close as well as longer steps could make them."""
        for i, solute in enumerate(self._solutes):
            fluxes, made = solute.operator.fluxes, self._made(i, step.rates)
            terms = fluxes.budget(fluxes.rates(solute.c)).sum(axis=0)
            given = self._data[i].supplied.sum()
            terms[SOURCES] += given + made.sum()
            fixed = ROUNDING * self._sizes[i] * reduce(self._comm, fluxes.gross.sum())
            sums = reduce(self._comm, [*terms, abs(made).sum(), abs(given)])
            misfit, most, given = abs(GAINS @ sums[:-2]), abs(sums[:-1]).max(), sums[-1]
            is_rounding = misfit <= self._noise(i, pace) and (misfit <= 1e-6 * most or not given)
            capacity = solute.space.stored[:, solute.space.modes]
            stored = reduce(self._comm, capacity @ abs(step.moved[i])) / step.gamma_dt
            if min(misfit, stored) > 1e-11 * most + fixed / 10 and not is_rounding:
                return False
        return True
