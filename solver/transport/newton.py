"""Newton's method for an implicit stage of all solutes and their reactions.

An iterate solves the transport exactly, with the linearised rates r(c_old) + J (c - c_old). Those
conserve what the true rates do, so the stage does too, however early it stops. The residual is
therefore the difference between the true and the linearised rates.

The Jacobian J is kept for as long as the residual falls quickly. In a stiff stage the iterations
also serve as iterative refinement.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import reduce
from brinkflow.meshes.capacity import total_memory
from brinkflow.solver.transport.extended_laws import ExtendedLaws
from brinkflow.solver.transport.face_solver import SolverWork
from brinkflow.solver.transport.linearized import (
    UNREFINED,
    LinearizedStage,
    ReactionFailed,
    TooStiff,
)
from brinkflow.solver.transport.operators import TransportOperator
from brinkflow.solver.transport.reactions import AtPoints, Reactions
from brinkflow.solver.transport.stage import REFINED

#: Newton's method is given up when the least residual has not halved in this many iterations.
_PATIENCE = 15
#: A Jacobian is kept while each iteration leaves less than this fraction of the residual.
_CONTRACTION = 0.1
#: A solute that grows by this factor after the third iteration is on its way to a false root.
_DIVERGED = 1e3
_LINEAR_TOLERANCE = 1e-14
#: The greatest relative change that may be put down to the rates' rounding errors.
_MOST_ROUNDING = 1e-6
#: How many γΔt keep their matrices, if the Jacobian is constant.
_KEPT = 3


@dataclass(frozen=True)
class ReactingStage:
    """The equations (M + γΔt A) c = stored mass + γΔt (load + (φ r(c, time), q)).

    The stored masses and the loads have a row for each solute.
    """

    gamma_dt: float
    stored_masses: Floats
    loads: Sequence[Floats]
    time: float
    laws: ExtendedLaws


class Newton:
    """Solves `ReactingStage`s, and keeps their linearisations. Collective.

    Args:
        options, effort: As for `FaceSolver`.
    """

    def __init__(
        self,
        operators: Sequence[TransportOperator],
        reactions: Reactions,
        options: Mapping[str, str],
        effort: SolverWork,
    ) -> None:
        self._operators = operators
        self._reactions = reactions
        self._options = options
        self._effort = effort
        self._space = operators[0].space
        self._comm = self._space.mesh.comm
        self._kept: dict[float, LinearizedStage] = {}  # by γΔt, in the order of their last use
        self._fits_in_memory = False

    @property
    def latest(self) -> LinearizedStage:
        """The result of the latest `linearize`."""
        return next(reversed(self._kept.values()))

    def set_operators(self, operators: Sequence[TransportOperator]) -> None:
        """Go on with the operators of another flow."""
        self.close()
        self._operators = operators

    def linearize(self, gamma_dt: float, state: AtPoints, time: float, laws: ExtendedLaws) -> None:
        """Make `latest` the linearisation about this state."""
        is_constant = self._reactions.is_constant
        if is_constant and gamma_dt in self._kept:
            self._kept[gamma_dt] = self._kept.pop(gamma_dt)
            return
        self._check_memory()
        self.close(keep=_KEPT - 1 if is_constant else 0)
        jacobian = laws.jacobian(state, time)
        self._kept[gamma_dt] = LinearizedStage(
            self._operators, self._reactions, gamma_dt, jacobian, self._options, self._effort
        )

    def solve(
        self, stage: ReactingStage, guesses: Sequence[Floats], sizes: Floats, tolerance: float
    ) -> tuple[list[Floats], AtPoints]:
        """The concentrations, and the linearised rates that they balance. Call `linearize` first.

        Raises ReactionFailed if the iterations do not converge.

        Args:
            guesses: The first iterate. Its c_b is kept.
            sizes: Each solute's typical size, as far as it is known.
            tolerance: For the relative residual; see `_relative_residuals`.
        """
        reactions = self._reactions
        c = list(guesses)
        unknown = list(range(len(c)))
        state = reactions.at_points(c)
        rates = stage.laws.rates(state, stage.time)
        keep_jacobian_below = _CONTRACTION**3
        previous_change = np.inf
        least_residual = np.inf
        iterations = 0
        iterations_left = _PATIENCE
        renewals_left = 0 if reactions.is_constant else 2
        while iterations_left:
            corrections, linear_rates = self._iterate(stage, c, unknown, rates)
            sizes, changes = self._sizes_and_changes(c, corrections, sizes)
            iterations += 1
            if iterations <= 3:
                early_sizes = sizes
            else:
                self._check_divergence(sizes, early_sizes, linear_rates)
            previous_state = state
            state = reactions.at_points(c)
            rates = stage.laws.rates(state, stage.time)
            has_stalled = changes[reactions.named].max(initial=0) <= 1e-12
            residuals = self._relative_residuals(
                stage.gamma_dt, c, state, rates, linear_rates, sizes if has_stalled else None
            )
            residual = float(residuals.max())

            if not residual and self._refinement_has_stalled(changes, previous_change):
                # The residual cannot show an old Jacobian beside so stiff a reaction.
                if not renewals_left:
                    if changes.max() <= self._rounding_of_rates():
                        return c, linear_rates
                    raise TooStiff(int(changes.argmax()), np.zeros(len(reactions.subcells)))
                renewals_left -= 1
                self.linearize(stage.gamma_dt, state, stage.time, stage.laws)
            elif residual <= tolerance:
                if self._is_refined(changes, previous_change):
                    return c, linear_rates
            elif (stopped := self._stopped_at_zero(previous_state, state, stage.laws)) is not None:
                rates = self._linearize_beside(stage, state, stopped)
                keep_jacobian_below = 0
            elif residual < keep_jacobian_below:
                keep_jacobian_below = _CONTRACTION * residual
            else:
                self.linearize(stage.gamma_dt, state, stage.time, stage.laws)
                keep_jacobian_below = 0  # from here on, every iteration gets a new Jacobian

            if not self.latest.is_stiff:  # then one solve was enough for the others
                unknown = reactions.reacting
            previous_change = float(changes.max())
            iterations_left -= 1
            if residual < least_residual / 2:
                least_residual = residual
                iterations_left = _PATIENCE

        if not reactions.reacting:
            raise TooStiff(int(changes.argmax()), np.zeros(0))
        worst = int(residuals.argmax()) if residuals.max() > 0 else reactions.reacting[0]
        raise ReactionFailed(worst, reactions.totals(abs(rates[worst] - linear_rates[worst])))

    def check_finite(self, rates: AtPoints) -> None:
        """Raise ReactionFailed unless all rates are below 1e100, so their squares are finite."""
        sizes = [max(rate.max(initial=0), -rate.min(initial=0)) for rate in rates.values()]
        failures = reduce(self._comm, [not size < 1e100 for size in sizes])
        for i, has_failed in zip(rates, failures, strict=True):
            if has_failed:
                raise ReactionFailed(i, abs(rates[i]).max(axis=1))

    def close(self, keep: int = 0) -> None:
        """Free all linearisations but the `keep` that were used last."""
        while len(self._kept) > keep:
            oldest = next(iter(self._kept))
            self._kept.pop(oldest).close()

    def _iterate(
        self, stage: ReactingStage, c: list[Floats], unknown: list[int], rates: AtPoints
    ) -> tuple[dict[int, Floats], AtPoints]:
        """One iteration, which replaces the `unknown` solutes in the list c.

        Returns their corrections, and the linearised rates at the new c.
        """
        self.check_finite(rates)
        residuals = {i: self._residual_vector(stage, i, c[i], rates) for i in unknown}
        # The solve is relative to the present c, which may be far less than the data could bring.
        present = [abs(each[: self._space.first_boundary]).max(initial=0) for each in c]
        least = reduce(self._comm, present, MPI.MAX) / (1 + self.latest.stiffness)
        corrections, rate_changes = self.latest.solve(residuals, _LINEAR_TOLERANCE, least.tolist())
        for i, correction in corrections.items():
            c[i] = c[i] + correction
        return corrections, {i: rates[i] + rate_changes[i] for i in rates}

    def _residual_vector(self, stage: ReactingStage, i: int, c: Floats, rates: AtPoints) -> Floats:
        """(stored mass - M c) / γΔt + load - A c + (φ r, q), for solute i."""
        cells = self._operators[i].cells
        residual = (stage.stored_masses[i] - cells.stored_mass(c)) / stage.gamma_dt
        Ac = cells.apply_stiff(c) if self.latest.is_stiff else cells.apply(c)
        residual += stage.loads[i] - Ac
        return self._reactions.load(rates[i], residual) if i in rates else residual

    def _sizes_and_changes(
        self, c: list[Floats], corrections: dict[int, Floats], sizes: Floats
    ) -> tuple[Floats, Floats]:
        """Each solute's size, raised to max |c|; and max |correction| relative to that."""
        local = np.zeros((2, len(c)))
        for i, correction in corrections.items():
            local[:, i] = abs(c[i]).max(initial=0), abs(correction).max(initial=0)
        greatest_values, greatest_corrections = reduce(self._comm, local, MPI.MAX)
        sizes = np.maximum(sizes, greatest_values)
        return sizes, greatest_corrections / np.where(sizes > 0, sizes, 1)

    def _check_divergence(self, sizes: Floats, early_sizes: Floats, rates: AtPoints) -> None:
        """Raise ReactionFailed if a solute has grown far beyond its size in the first iterates."""
        has_diverged = (sizes > _DIVERGED * early_sizes) & (early_sizes > 0)
        if has_diverged.any():
            culprit = min((i for i in rates if has_diverged[i]), default=min(rates))
            raise ReactionFailed(culprit, self._reactions.totals(abs(rates[culprit])))

    def _relative_residuals(
        self,
        gamma_dt: float,
        c: list[Floats],
        state: AtPoints,
        rates: AtPoints,
        linear_rates: AtPoints,
        stalled_sizes: Floats | None,
    ) -> Floats:
        """For each solute, ∫ φ |r - r_linear| / (∫ φ |r_linear| + ∫ Rφ |c| / γΔt).

        The rates' rounding errors are taken off the numerator.

        Args:
            stalled_sizes: The solutes' sizes, if the iterates have stopped changing. What is left
                is then put down to rounding, unless it is large even with |c| raised to its size.
        """
        weights = self._reactions.weights.ravel()
        local = np.zeros((3, len(c)))
        difference, scale, term_sizes = local
        for i in rates:
            space = self._operators[i].space
            floor = 0.0 if stalled_sizes is None else stalled_sizes[i]
            mass = space.subcell_capacity @ abs(space.means(c[i])).clip(floor)
            difference[i] = weights @ abs(rates[i] - linear_rates[i]).ravel()
            scale[i] = weights @ abs(linear_rates[i]).ravel() + mass / gamma_dt
        for (i, j), entry in self.latest.jacobian.items():
            term_sizes[i] += weights @ abs(entry * state[j]).ravel()
        difference, scale, term_sizes = reduce(self._comm, local)
        with np.errstate(all="ignore"):
            residuals = (difference - 1e-14 * term_sizes).clip(0) / scale.clip(1e-300)
            residuals = np.nan_to_num(residuals, nan=np.inf)
        if stalled_sizes is not None:
            not_of_itself = [i for i, needs in self._reactions.needs.items() if i not in needs]
            residuals[not_of_itself] = 0
            residuals[residuals < 1e-5] = 0
        return residuals

    def _refinement_has_stalled(self, changes: Floats, previous_change: float) -> bool:
        """Whether the iterative refinement of a stiff stage no longer gains, and is not done."""
        return bool(self.latest.is_stiff and changes.max() > max(REFINED, previous_change / 3))

    def _rounding_of_rates(self) -> float:
        """The relative change that the rates' rounding errors can cause, which no refinement
        removes. What one solute loses then differs from what others gain, in the last digit."""
        stiffness = self.latest.gamma_dt * self._reactions.fastest(self.latest.jacobian)
        return min(float(np.finfo(float).eps) * stiffness, _MOST_ROUNDING)

    def _is_refined(self, changes: Floats, previous_change: float) -> bool:
        """Whether an iterate with a small residual is also free of the linear solves' errors, as
        far as refinement can make it.

        A solve's error grows with the stiffness, so the latest change must be that much smaller.
        """
        change = changes.max()
        is_improving = 1e-13 < change < previous_change / 3
        return bool(change * self.latest.stiffness <= UNREFINED or not is_improving)

    def _stopped_at_zero(
        self, previous: AtPoints, state: AtPoints, laws: ExtendedLaws
    ) -> AtPoints | None:
        """The state with zero wherever a solute has just changed sign; None if none has.

        An uptake that saturates is steep only near zero, and the iterates would jump across that
        for ever. So the next linearisation is about this state.
        """
        stopped = {}
        for j in sorted(self._reactions.curved.intersection(laws.sizes)):
            crossed = (previous[j] * state[j] < 0) & (abs(state[j]) > 1e-13 * laws.sizes[j])
            if reduce(self._comm, crossed.any()):
                stopped[j] = np.where(crossed, 0, state[j])
        return state | stopped if stopped else None

    def _linearize_beside(self, stage: ReactingStage, state: AtPoints, about: AtPoints) -> AtPoints:
        """Linearise about another state than the iterate. Returns r(about) + J (state - about)."""
        self.linearize(stage.gamma_dt, about, stage.time, stage.laws)
        rates = stage.laws.rates(about, stage.time)
        for (i, j), entry in self.latest.jacobian.items():
            rates[i] += entry * (state[j] - about[j])
        return rates

    def _check_memory(self) -> None:
        """Raise SolveError if the coupled matrices cannot fit. They grow as a group's square."""
        if self._fits_in_memory:
            return
        groups = self._reactions.groups
        squares = sum(len(group) ** 2 for group in groups if group[0] in self._reactions.needs)
        entries = sum(group.operator.size for group in self._operators[0].cells.groups)
        need = 8 * squares * float(reduce(self._comm, entries))
        memory = total_memory(self._comm)
        self._fits_in_memory = need < memory
        if not self._fits_in_memory:
            raise SolveError(
                f"the reactions tie {max(map(len, groups))} solutes together, whose matrices "
                f"need more than {need / 2**30:.3g} GiB, past the limit of {memory / 2**30:.3g} "
                "GiB of memory here. Use fewer cells, or more machines."
            )
