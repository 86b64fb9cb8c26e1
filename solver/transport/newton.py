"""An implicit stage of all solutes and their reactions, by Newton's method.

An iterate solves the transport with rates that are linearised. Those conserve what the true rates
do, so the stage does too, however early it stops. It stops when the two differ by little.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import reduce
from brinkflow.meshes.capacity import total_memory
from brinkflow.solver.algebra.options import MumpsError
from brinkflow.solver.time.model import IllConditioned, StepFailed
from brinkflow.solver.transport.continued import ContinuedLaws
from brinkflow.solver.transport.coupled import CoupledStage
from brinkflow.solver.transport.face_solver import Effort
from brinkflow.solver.transport.operators import TransportOperator
from brinkflow.solver.transport.reactions import AtPoints, Jacobian, Reactions
from brinkflow.solver.transport.stage import REFINED, STIFF

#: The iteration is given up when the least defect has not halved in this many turns.
_PATIENCE = 15
#: A Jacobian is kept until an iteration leaves more than this share of the defect.
_QUICK = 0.1
#: A solute that grows so many times after the third iteration is on its way to a false root.
_DIVERGED = 1e3
_ACCURACY = 1e-14
#: The stiffness up to which one solve is accurate enough.
_UNREFINED = 10
#: How many θ keep their matrices, if the Jacobian is constant.
_KEPT = 3


class ReactionFailed(StepFailed):
    """A step too long for a solute's reaction.

    Attributes:
        severity: A value for each of `Reactions.subcells`, which is largest where the trouble is.
    """

    def __init__(self, solute: int, severity: Floats) -> None:
        self.solute = solute
        self.severity = severity


class TooStiff(ReactionFailed, IllConditioned):
    """A step so long that rounding hides a solute's storage term, and refinement does not
    converge."""


@dataclass(frozen=True)
class ReactingStage:
    """(M + γΔt A) c = stored mass + γΔt (load + the reactions' load), with a row for each
    solute."""

    gamma_dt: float
    stored_masses: Floats
    loads: Sequence[Floats]
    time: float
    laws: ContinuedLaws


class Linearized:
    """Solves (M + θA - θJ) c = θ load, for one group of solutes after another. Collective.

    Attributes:
        stiffness: θ times the rate of the fastest reaction; or more, if the transport is stiff.
        is_stiff: Whether it is, so that a solve needs refining.
    """

    def __init__(self, newton: "Newton", gamma_dt: float, jacobian: Jacobian) -> None:
        self._newton, self.gamma_dt, self.jacobian = newton, gamma_dt, jacobian
        reactions, self._stages = newton.reactions, {}
        transport = gamma_dt * max(operator.cells.fastest for operator in newton.operators) / STIFF
        self.stiffness = max(gamma_dt * reactions.fastest(jacobian), _UNREFINED * transport)
        self.is_stiff = transport > 1
        for group in reactions.groups:
            couplings = {
                (a, b): reactions.coupling(jacobian[i, j])
                for a, i in enumerate(group)
                for b, j in enumerate(group)
                if (i, j) in jacobian
            }
            if couplings:
                cells = [newton.operators[i].cells for i in group]
                self._stages[group] = CoupledStage(
                    cells, couplings, gamma_dt, newton.options, newton.effort
                )

    def solve(
        self, loads: Mapping[int, Floats], tolerance: float, least: Sequence[float]
    ) -> tuple[dict[int, Floats], AtPoints]:
        """Each solute's c, and J c. A solute without a load has none."""
        reactions, found = self._newton.reactions, {}
        rates = {i: np.zeros(reactions.weights.shape) for i in reactions.reacting}
        for group in reactions.groups:
            if group[0] not in loads:
                continue
            right = [reactions.load(rates[i], loads[i]) if i in rates else loads[i] for i in group]
            if group in self._stages:
                solved = self._solve_group(group, np.array(right), tolerance, least)
            else:
                stage, zero = self._newton.operators[group[0]].stages[self.gamma_dt], 0 * right[0]
                solved = stage.solve(zero, right[0], zero, tolerance, None, least[group[0]])[None]
            for j, c in zip(group, solved, strict=True):
                found[j] = c
                if j in reactions.named:
                    values = reactions.values(c)
                    for i in rates:
                        if (i, j) in self.jacobian:
                            rates[i] += self.jacobian[i, j] * values
        return found, rates

    def _solve_group(
        self, group: tuple[int, ...], loads: Floats, tolerance: float, least: Sequence[float]
    ) -> Floats:
        try:
            return self._stages[group].solve(loads, tolerance, [least[i] for i in group])
        except MumpsError:
            raise
        except SolveError:  # a reaction has made the matrix singular, which a shorter step cures
            reactions = self._newton.reactions
            raise ReactionFailed(*reactions.most_of(reactions.speeds(self.jacobian))) from None

    def close(self) -> None:
        for stage in self._stages.values():
            stage.close()


class Newton:
    """Collective."""

    def __init__(
        self,
        operators: Sequence[TransportOperator],
        reactions: Reactions,
        options: Mapping[str, str],
        effort: Effort,
    ) -> None:
        self.operators, self.reactions = operators, reactions
        self.options, self.effort = options, effort
        self._space, self._comm = operators[0].space, operators[0].space.mesh.comm
        self._kept: dict[float, Linearized] = {}
        self._fits = False

    @property
    def latest(self) -> Linearized:
        return next(reversed(self._kept.values()))

    def linearize(self, gamma_dt: float, state: AtPoints, time: float, laws: ContinuedLaws) -> None:
        """Make `latest` that of this state."""
        if self.reactions.is_constant and gamma_dt in self._kept:
            self._kept[gamma_dt] = self._kept.pop(gamma_dt)
            return
        self._check_memory()
        self.close(keep=(_KEPT - 1) * self.reactions.is_constant)
        self._kept[gamma_dt] = Linearized(self, gamma_dt, laws.jacobian(state, time))

    def solve(
        self, equations: ReactingStage, guesses: Sequence[Floats], sizes: Floats, tolerance: float
    ) -> tuple[list[Floats], AtPoints]:
        """The concentrations, and the rates that they balance. Call `linearize` first.

        `sizes` has the size of each solute, as far as it is known. The guesses hold c_b.
        """
        reactions, time, laws = self.reactions, equations.time, equations.laws
        c, unknown = list(guesses), list(range(len(guesses)))
        state = reactions.at_points(c)
        rates = laws.rates(state, time)
        wanted, moved_before, best, turns_left = _QUICK**3, np.inf, np.inf, _PATIENCE
        first_sizes: list[Floats] = []
        while turns_left:
            changes, used = self._iterate(equations, c, unknown, rates)
            sizes, moved = self._progress(c, changes, sizes)
            first_sizes += [sizes] * (len(first_sizes) < 3)
            if (flown := (sizes > _DIVERGED * first_sizes[-1]) & (first_sizes[-1] > 0)).any():
                worst = min({*np.flatnonzero(flown).tolist()} & rates.keys() or rates)
                raise ReactionFailed(worst, reactions.totals(abs(used[worst])))
            earlier, state = state, reactions.at_points(c)
            rates = laws.rates(state, time)
            is_still = moved[reactions.named].max(initial=0) <= 1e-12
            defects = self._defects(equations.gamma_dt, c, state, rates, used, sizes * is_still)
            if is_still:  # what is left is rounding's doing, unless it is large
                defects[[i for i, needs in reactions.needs.items() if i not in needs]] = 0
                defects[defects < 1e-5] = 0
            if (defect := float(defects.max())) <= tolerance:
                # A solve's error grows with the stiffness, so the last change must be that small.
                most = moved.max()
                if self.latest.is_stiff and most > max(REFINED, moved_before / 3) and not defect:
                    raise TooStiff(int(moved.argmax()), np.zeros(len(reactions.subcells)))
                if (
                    most * self.latest.stiffness <= _UNREFINED
                    or not 1e-13 < most < moved_before / 3
                ):
                    return c, used
            else:
                around = self._stopped_at_zero(earlier, state, laws)
                wanted = _QUICK * defect if defect < wanted and around is state else 0
                if not wanted:
                    self.linearize(equations.gamma_dt, around, time, laws)
                if around is not state:
                    rates = laws.rates(around, time)
                    for (i, j), slope in self.latest.jacobian.items():
                        rates[i] += slope * (state[j] - around[j])
            unknown = unknown if self.latest.is_stiff else reactions.reacting
            moved_before = float(moved.max())
            best, turns_left = (defect, _PATIENCE) if defect < best / 2 else (best, turns_left - 1)
        if not reactions.reacting:
            raise TooStiff(int(moved.argmax()), np.zeros(0))
        worst = int(defects.argmax()) if defects.max() > 0 else reactions.reacting[0]
        raise ReactionFailed(worst, reactions.totals(abs(rates[worst] - used[worst])))

    def check_finite(self, rates: AtPoints) -> None:
        """Rates beyond 1e100 count as infinite, so that their squares do not overflow."""
        sizes = [max(r.max(initial=0), -r.min(initial=0)) for r in rates.values()]
        failed = reduce(self._comm, [not size < 1e100 for size in sizes])
        for i, bad in zip(rates, failed, strict=True):
            if bad:
                raise ReactionFailed(i, abs(rates[i]).max(axis=1))

    def close(self, keep: int = 0) -> None:
        while len(self._kept) > keep:
            self._kept.pop(next(iter(self._kept))).close()

    def _iterate(
        self,
        equations: ReactingStage,
        c: list[Floats],
        unknown: list[int],
        rates: AtPoints,
    ) -> tuple[dict[int, Floats], AtPoints]:
        """Correct some solutes in the list c. Returns their changes, and the rates then used."""
        self.check_finite(rates)
        residuals = {i: self._residual(equations, i, c, rates) for i in unknown}
        # Relative to what there is now, which may be far less than the data could bring.
        now = [abs(each[: self._space.first_boundary]).max(initial=0) for each in c]
        least = reduce(self._comm, now, MPI.MAX) / (1 + self.latest.stiffness)
        changes, answers = self.latest.solve(residuals, _ACCURACY, least.tolist())
        for i, change in changes.items():
            c[i] = c[i] + change
        return changes, {i: rates[i] + answers[i] for i in rates}

    def _residual(
        self, equations: ReactingStage, i: int, c: list[Floats], rates: AtPoints
    ) -> Floats:
        operator = self.operators[i]
        load = (equations.stored_masses[i] - operator.cells.stored_mass(c[i])) / equations.gamma_dt
        times = operator.cells.times_stiff if self.latest.is_stiff else operator.cells.times
        load += equations.loads[i] - times(c[i])
        return self.reactions.load(rates[i], load) if i in rates else load

    def _progress(
        self, c: list[Floats], changes: dict[int, Floats], sizes: Floats
    ) -> tuple[Floats, Floats]:
        """Each solute's size, and its change relative to that."""
        local = np.zeros((2, len(c)))
        for i, change in changes.items():
            local[:, i] = [abs(each).max(initial=0) for each in (c[i], change)]
        reached, moved = reduce(self._comm, local, MPI.MAX)
        sizes = np.maximum(sizes, reached)
        return sizes, moved / np.where(sizes > 0, sizes, 1)

    def _defects(
        self,
        gamma_dt: float,
        c: list[Floats],
        state: AtPoints,
        rates: AtPoints,
        used: AtPoints,
        least: Floats,
    ) -> Floats:
        """For each solute, what the true rates would make beyond those used. It is relative to
        what the solute turns over and holds, counted as `least` or more; and it is less the
        rates' rounding errors."""
        weights, sums = self.reactions.weights.ravel(), np.zeros((3, len(c)))
        for i in rates:
            space = self.operators[i].space
            stored = space.stored[:, space.modes] @ abs(space.means(c[i])).clip(least[i])
            sums[0, i] = weights @ abs(rates[i] - used[i]).ravel()
            sums[1, i] = weights @ abs(used[i]).ravel() + stored / gamma_dt
        for (i, j), slope in self.latest.jacobian.items():
            sums[2, i] += weights @ abs(slope * state[j]).ravel()
        defect, size, gross = reduce(self._comm, sums)
        with np.errstate(all="ignore"):
            return np.nan_to_num((defect - 1e-14 * gross).clip(0) / size.clip(1e-300), nan=np.inf)

    def _stopped_at_zero(self, earlier: AtPoints, state: AtPoints, laws: ContinuedLaws) -> AtPoints:
        """Where to linearise next. An uptake that saturates is steep only near zero, and the
        iterates would leap across that for ever. So those that have crossed it stop there."""
        stopped = {}
        for j in sorted(self.reactions.curved.intersection(laws.sizes)):
            crossed = (earlier[j] * state[j] < 0) & (abs(state[j]) > 1e-13 * laws.sizes[j])
            if reduce(self._comm, crossed.any()):
                stopped[j] = np.where(crossed, 0, state[j])
        return state | stopped if stopped else state

    def _check_memory(self) -> None:
        if self._fits:
            return
        groups = self.reactions.groups
        squares = sum(len(group) ** 2 for group in groups if group[0] in self.reactions.needs)
        blocks = sum(group.operator.size for group in self.operators[0].cells.groups)
        need, memory = 8 * squares * float(reduce(self._comm, blocks)), total_memory(self._comm)
        self._fits = need < memory
        if not self._fits:
            raise SolveError(
                f"the reactions tie {max(map(len, groups))} solutes together, whose matrices "
                f"need more than {need / 2**30:.3g} GiB, past the limit of {memory / 2**30:.3g} "
                "GiB of memory here. Use fewer cells, or more machines."
            )
