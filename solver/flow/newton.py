"""Newton's method for a flow with inertia.

A Jacobian is kept, even from an earlier solve, for as long as the iteration contracts quickly. The
size of a correction is that of its velocity, relative to the flow. All functions are collective.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from brinkflow.core.errors import SolveError
from brinkflow.solver.flow.accuracy import Inaccurate
from brinkflow.solver.flow.condensed import CondensedSolver
from brinkflow.solver.flow.stage import StageProblem

#: The iteration stops when the next correction is expected to be smaller than this.
_TOLERANCE = 2e-10
_MAX_ITERATIONS = 30
#: The Jacobian is kept while each correction is below this fraction of the one before.
_GOOD_CONTRACTION = 0.15
#: A steady flow also gets a new Jacobian after a correction larger than this.
_LARGE_CORRECTION = 0.3
#: Corrections below this size that a new Jacobian does not halve are rounding errors.
_ROUNDING_CORRECTION = 1e-7
#: If a change of the inertia causes a correction below this size, the old Jacobian will do.
_KEEPS_JACOBIAN = 1e-4
#: Below this size, the correction by the old Jacobian is at least a good initial guess.
_KEEPS_CORRECTION = 0.01
#: The relative tolerance of multigrid in that trial correction.
_TRIAL_RTOL = 1e-3


class Diverged(SolveError):
    """Newton's method has found no flow. It is raised on all ranks."""


class NewtonMethod(Protocol):
    """Finds flows, and leaves them in its `solver`. Its methods raise `Diverged`."""

    solver: CondensedSolver

    def solve_without_inertia(self, stage: StageProblem) -> None:
        """Find a steady flow from any start, well enough to go on from."""

    def solve(self, stage: StageProblem, check: bool) -> None:
        """As `solve_nonlinear`."""

    def solve_nearby(self, stage: StageProblem) -> None:
        """As `solve_nearby`."""

    def check(self, stage: StageProblem) -> None:
        """As `check_solution`."""


@dataclass
class InertiaNewton:
    """The `NewtonMethod` of a flow whose only nonlinear term is its inertia."""

    solver: CondensedSolver

    def solve_without_inertia(self, stage: StageProblem) -> None:
        self.solver.solve_roughly(stage)

    def solve(self, stage: StageProblem, check: bool) -> None:
        solve_nonlinear(self.solver, stage, check)

    def solve_nearby(self, stage: StageProblem) -> None:
        solve_nearby(self.solver, stage)

    def check(self, stage: StageProblem) -> None:
        check_solution(self.solver, stage)


def solve_nonlinear(solver: CondensedSolver, stage: StageProblem, check: bool) -> None:
    """Solve by Newton's method, from the present solution. `check` is as for
    `CondensedSolver.begin_solve`. If it raises `Diverged`, the solution is as before."""
    _solve_with_retry(solver, stage, solver.begin_solve(check))


def solve_nearby(solver: CondensedSolver, stage: StageProblem) -> None:
    """`solve_nonlinear` for a steady problem that differs from the last one only in its inertia.

    One trial correction with the old Jacobian tells whether that may stay.
    """
    start = solver.save()
    size = np.inf
    if solver.has_matrix_for(stage):
        correction = solver.correct(stage, krylov_rtol=_TRIAL_RTOL)
        with np.errstate(all="ignore"):
            norm = solver.residual_norm()
            size = norm.velocity_change(correction)
            if size <= _TOLERANCE or norm.is_at_rest():
                return
    if size > _KEEPS_JACOBIAN:
        solver.discard_matrix()
    if size > _KEEPS_CORRECTION:
        solver.restore(start)
    try:
        solve_nonlinear(solver, stage, check=False)
    except Diverged:
        solver.restore(start)
        raise


def check_solution(solver: CondensedSolver, stage: StageProblem) -> None:
    """Put a solution that Newton's method has just found through the accuracy check. If it fails,
    solve again with a new Jacobian."""
    start = solver.save()
    try:
        solver.correct_until_accurate(stage)
    except Inaccurate:
        solver.restore(start)
        solver.discard_matrix()
        _solve_with_retry(solver, stage, check=True)


def _solve_with_retry(solver: CondensedSolver, stage: StageProblem, check: bool) -> None:
    """The iteration watches u alone, so with an old Jacobian the trace û may stray unseen. If the
    accuracy check finds that, the solve is repeated once with a new Jacobian."""
    start = solver.save()
    for is_last_try in (False, True):
        try:
            _iterate(solver, stage)
            if check:
                solver.correct_until_accurate(stage)
            return
        except Diverged:
            solver.restore(start)
            raise
        except Inaccurate:
            if is_last_try:
                raise
            solver.restore(start)
            solver.discard_matrix()


def _iterate(solver: CondensedSolver, stage: StageProblem) -> None:
    """Newton's iteration itself. Raises `Diverged`."""
    earlier_sizes: list[float] = []
    for _ in range(_MAX_ITERATIONS):
        has_new_jacobian = not solver.has_matrix_for(stage)
        correction = solver.correct(stage)
        with np.errstate(all="ignore"):
            norm = solver.residual_norm()
            size = norm.velocity_change(correction)
        contraction = size / (earlier_sizes[-1] if earlier_sizes else np.inf)
        is_slow = contraction > _GOOD_CONTRACTION

        # The first contraction, from an arbitrary start, does not predict the next.
        expected_size = size * min(contraction, 1) if len(earlier_sizes) >= 2 else size
        is_rounding = has_new_jacobian and contraction > 0.5 and size < _ROUNDING_CORRECTION
        if expected_size <= _TOLERANCE or is_rounding or (is_slow and norm.is_at_rest()):
            return
        has_stalled = (
            has_new_jacobian and len(earlier_sizes) >= 4 and size > 0.8 * earlier_sizes[-3]
        )
        if size == np.inf or has_stalled:
            break
        if is_slow or (stage.is_steady and size > _LARGE_CORRECTION):
            solver.discard_matrix()
        earlier_sizes.append(size)
    solver.discard_matrix()
    raise Diverged(
        "Newton's method has not converged. Check the size of the data, or raise the viscosity."
    )
