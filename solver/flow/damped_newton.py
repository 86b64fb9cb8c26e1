"""Newton's method for a flow with free boundaries; see `free_boundaries.py`.

Its unknowns are those on the faces, and the lumped ones. An unconfined cell's own follow from
them by a local solve. Each iteration

1. corrects the flow with the present active sets and rates;
2. solves the lumped laws for that matrix, and adds the flow that their new rates drive;
3. damps the step by Deuflhard's natural monotonicity test: the next correction, made with the same
   factors, must be smaller;
4. chooses the active sets anew.

A steady flow that has no good start is found by continuation; see `sharpening.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import log
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.flow.accuracy import Inaccurate
from brinkflow.solver.flow.condensed import CondensedSolver, SavedSolution
from brinkflow.solver.flow.face_values import PRESSURE
from brinkflow.solver.flow.free_boundaries import FreeBoundaries
from brinkflow.solver.flow.loads import Loads
from brinkflow.solver.flow.lumped import Responses, solve_lumped
from brinkflow.solver.flow.newton import Diverged
from brinkflow.solver.flow.sharpening import pass_fold, sharpen
from brinkflow.solver.flow.stage import StageProblem
from brinkflow.solver.flow.water_table import Smoothing

#: The iteration ends with a correction of this relative size; see `_Size`.
_TOLERANCE = 1e-9
#: Corrections below this size that a new Jacobian does not halve are rounding errors.
_ROUNDING = 1e-6
_MAX_ITERATIONS = 40
#: The Jacobian is kept while each correction is below this fraction of the one before.
_GOOD_CONTRACTION = 0.1
_LEAST_DAMPING = 2.0**-16
#: No head moves by more than so many chords, unless the step before was a quarter as long.
_LONGEST_STEP = 3.0
#: The part of the lumped rates' change whose response may be left unknown.
_LUMPED_REDUCTION = 1e-3
#: The weights of the upwinding that are tried in turn.
_UPWINDINGS = (1.0, 0.5, 0.0)


class _Iterate(NamedTuple):
    solution: SavedSolution
    unknowns: Floats

    def towards(self, other: "_Iterate", fraction: float) -> "_Iterate":
        if fraction == 1:
            return other
        unknowns = self.unknowns + fraction * (other.unknowns - self.unknowns)
        return _Iterate(self.solution.towards(other.solution, fraction), unknowns)


class _Snapshot(NamedTuple):
    """An iterate, with the faces' active sets and the lumped laws' cases."""

    iterate: _Iterate
    active: list[Flags]
    cases: list[Ints]


class _Size(NamedTuple):
    """A correction's size.

    Attributes:
        mean, largest: Its root mean square and its maximum on unconfined faces, as a head over the
            face's chord.
        pressure: Its maximum on any face, over the largest pressure.
        velocity: With inertia, its velocity in open water over the largest flux.
    """

    mean: float
    largest: float
    pressure: float
    velocity: float

    @property
    def worst(self) -> float:
        return max(self)


class DampedNewton:
    """A `NewtonMethod` for the solution that `solver` holds. Collective."""

    def __init__(self, solver: CondensedSolver, boundaries: FreeBoundaries) -> None:
        self.solver = solver
        self._boundaries = boundaries
        self._mesh = boundaries.mesh
        self._table = boundaries.table
        self._rounding = _ROUNDING * (self._table.rounding if self._table else 1)
        self.smoothing = Smoothing(upwinding=boundaries.upwinding)
        #: How many the latest `iterate` took.
        self.iterations = 0
        #: Where the latest correction was largest; a weight for each subcell.
        self.trouble: Floats = np.zeros(self._mesh.count)

    def solve_without_inertia(self, stage: StageProblem) -> None:
        boundaries = self._boundaries
        if boundaries.guess is not None or not self._table:
            try:
                return self.solve_nearby(stage)
            except Diverged:
                if not self._table:
                    raise
        for upwinding in _UPWINDINGS:
            if upwinding <= boundaries.upwinding and self._sharpen(stage, upwinding):
                if upwinding < boundaries.upwinding:
                    log.warning(
                        "The water table needed less upwinding, %g of the usual. Where water runs "
                        "as a film on steep ground, its depth may swing from cell to cell.",
                        upwinding,
                    )
                boundaries.upwinding = upwinding
                return self._keep_solution(stage)
        raise self._failure(stage)

    def solve(self, stage: StageProblem, check: bool) -> None:
        """The flow is always checked, since that also refines it."""
        self.solve_nearby(stage)
        self.check(stage)

    def solve_nearby(self, stage: StageProblem) -> None:
        start = self.snapshot()
        self._take_guess(stage)
        guessed = self.snapshot()
        if not self.iterate(stage):
            failure = self._failure(stage)
            self.go_back(guessed)
            # Dry ground stores nothing, so no shorter step would take its heads past a fold.
            table = None if stage.is_steady else self._table
            if not (table and pass_fold(self, stage, table, self._mesh.comm)):
                self.go_back(start)
                raise failure
        self._keep_solution(stage)

    def check(self, stage: StageProblem) -> None:
        for is_last_try in (False, True):
            start = self.snapshot()
            try:
                self.solver.correct_until_accurate(self._problem(stage, self._boundaries.unknowns))
                break
            except Inaccurate:
                if is_last_try:
                    raise
                self.go_back(start)
                self.solver.discard_matrix()
                self.solve_nearby(stage)
        if self.solver.is_at_rest:
            self._boundaries.come_to_rest()
        if self._table and largest(self._mesh.comm, self._dry_sinks(stage, depth=1)):
            raise self._failure(stage)

    def _sharpen(self, stage: StageProblem, upwinding: float) -> bool:
        """The continuation from full ground. Returns whether it has reached the equations
        themselves."""
        self.solver.restore(None)
        self._boundaries.unknowns[:] = 0
        self._boundaries.thresholds.open_all()
        self._take_guess(stage, only_dirichlet=True)
        assert self._table is not None
        return sharpen(self, stage, self._table, upwinding, self._mesh.comm)

    def iterate(
        self, stage: StageProblem, tolerance: float = _TOLERANCE, most: int = _MAX_ITERATIONS
    ) -> bool:
        """Newton's iteration from the present solution. Returns whether it has converged."""
        boundaries, solver = self._boundaries, self.solver
        is_rough = tolerance > _TOLERANCE
        is_new = bool(self._table) or not solver.has_matrix_for(stage)
        if is_new:
            self._renew_matrix(with_pools=False)
        here = self._relaxed(stage, _Iterate(solver.save(), boundaries.unknowns))
        there, size = self._corrected(stage, here)
        fraction = 1.0
        longest = _LONGEST_STEP
        for self.iterations in range(1, most + 1):
            if size.worst == np.inf:
                break
            if (size.largest if is_rough else size.worst) <= tolerance:
                boundaries.unknowns = there.unknowns
                if not self._update_active_sets(stage) or is_rough:
                    return True
                trial, next_size, fraction = there, size, 1.0
                has_new_sets = True
            else:
                fraction = min(4 * fraction, 1.0, longest / (size.largest or 1)) if is_new else 1.0
                if self.smoothing.sharpness == 0:
                    fraction = 1.0
                found = self._damped_step(stage, here, there, size, fraction, is_new)
                if found is None and is_new:
                    if size.worst < self._rounding:
                        solver.restore(there.solution)
                        boundaries.unknowns = there.unknowns
                        return True
                    break
                if found is None:
                    trial, next_size, has_new_sets = here, size, False
                else:
                    trial, after_trial, next_size, fraction = found
                    longest = max(_LONGEST_STEP, 4 * fraction * size.largest)
                    solver.restore(trial.solution)
                    has_new_sets = self._update_active_sets(stage)
                    is_slow = next_size.worst > _GOOD_CONTRACTION * size.worst
                    if is_new and size.worst < self._rounding and next_size.worst > size.worst / 2:
                        tolerance = self._rounding
                    elif fraction == 1 and not (has_new_sets or is_slow):
                        solver.restore(after_trial.solution)
                        here, there, size, is_new = trial, after_trial, next_size, False
                        continue
            # The pools need a new matrix if their velocity lags behind the ground's heads, or if it
            # is the worst of the error, which the heads then merely follow.
            of_heads = 2 * next_size.mean / (size.mean or np.inf)
            lag = max(_GOOD_CONTRACTION, of_heads * (next_size.velocity < next_size.worst))
            self._renew_matrix(with_pools=next_size.velocity > lag * size.velocity)
            here = self._relaxed(stage, trial) if trial is there else trial
            there, size = self._corrected(stage, here)
            is_new = True
        solver.discard_matrix()
        return False

    def _damped_step(
        self,
        stage: StageProblem,
        here: _Iterate,
        there: _Iterate,
        size: _Size,
        fraction: float,
        may_damp: bool,
    ) -> tuple[_Iterate, _Iterate, _Size, float] | None:
        """The first trial towards `there` that passes the monotonicity test, its own corrected
        solution, the size of that correction, and the trial's fraction of the step. None if there
        is no such trial."""
        while fraction >= _LEAST_DAMPING:
            trial = self._relaxed(stage, here.towards(there, fraction))
            after_trial, next_size = self._corrected(stage, trial)
            is_settled = next_size.largest <= _TOLERANCE
            if is_settled or next_size.mean <= (1 - fraction / 4) * size.mean:
                return trial, after_trial, next_size, fraction
            if not may_damp or size.worst < self._rounding:
                break
            fraction /= 2 if next_size.mean < 2 * size.mean else 4
        return None

    def _relaxed(self, stage: StageProblem, iterate: _Iterate) -> _Iterate:
        """The iterate with the unconfined cells' own equations solved."""
        if not self._table:
            return iterate
        self.solver.restore(iterate.solution)
        self.solver.relax(self._problem(stage, iterate.unknowns))
        return _Iterate(self.solver.save(), iterate.unknowns)

    def _corrected(self, stage: StageProblem, iterate: _Iterate) -> tuple[_Iterate, _Size]:
        """An iterate after one whole correction, which the solver then holds; and its size."""
        solver, boundaries = self.solver, self._boundaries
        solver.restore(iterate.solution)
        unknowns = iterate.unknowns
        problem = self._problem(stage, unknowns)
        before = self.whole_pressure(stage) if boundaries.lakes else None
        solver.correct(problem)
        if boundaries.laws:
            if boundaries.lakes and before is not None:
                conductances = solver.anchor_conductances(boundaries.lakes.pool)
                boundaries.lakes.set_anchors(conductances, boundaries.lakes.heads(before))
            unknowns = boundaries.without_anchors(self._correct_lumped(problem, unknowns))
        corrected = _Iterate(solver.save(), unknowns)
        return corrected, self._size(stage, iterate.solution, corrected.solution)

    def _correct_lumped(self, problem: StageProblem, unknowns: Floats) -> Floats:
        """Solve the lumped laws, add the flow that their change drives, and return the unknowns."""
        solver, boundaries = self.solver, self._boundaries
        conditions = problem.conditions
        zero_conditions = replace(
            conditions,
            values=np.zeros_like(conditions.values),
            load=np.zeros_like(conditions.load),
            source=np.zeros_like(conditions.source),
        )
        robin_terms = tuple(term.homogeneous() for term in problem.loads.robin_terms)
        homogeneous = StageProblem(
            Loads(robin_terms=robin_terms), zero_conditions, problem.gamma_dt
        )

        def respond(rates: Floats) -> Floats:
            _, pressure = solver.response(boundaries.with_rates(homogeneous, rates))
            return boundaries.head_changes(pressure)

        heads = boundaries.heads(self.whole_pressure(problem))
        if solver.responses is None:
            solver.responses = Responses(
                np.concatenate([law.resistance for law in boundaries.laws])
            )
            for rates in boundaries.rates_of_lakes():
                solver.responses.learn(rates, respond)
        responses = solver.responses
        guess = unknowns.copy()
        guess[: boundaries.wells.size] = boundaries.wells.plausible(heads, unknowns)
        solved = solve_lumped(
            boundaries.laws, heads, guess, responses, respond, reduction=_LUMPED_REDUCTION
        )
        change = (solved - unknowns) * (responses.resistance > 0)
        if change.any() and np.isfinite(change).all():
            solver.add(solver.response(boundaries.with_rates(homogeneous, change))[0])
        elif change.any():
            solver.faces.high[:] = np.nan
        return solved

    def _size(self, stage: StageProblem, before: SavedSolution, after: SavedSolution) -> _Size:
        mesh, comm = self._mesh, self._mesh.comm
        on_faces = ((after.high - before.high) + (after.low - before.low))[:, PRESSURE, 0]
        change = on_faces[mesh.faces.of_subcell]
        assert stage.loads.datum is not None
        scale = largest(comm, after.high[:, PRESSURE]) + 1e-4 * largest(comm, stage.loads.datum)
        pressure = largest(comm, change) / (scale or 1) if scale < np.inf else np.inf
        if pressure == np.inf:
            return _Size(np.inf, np.inf, np.inf, np.inf)
        self.trouble = abs(change)
        mean = most = velocity = 0.0
        if table := self._table:
            self.trouble = abs(change) * table.is_unconfined / (table.weight * table.chord)
            with np.errstate(over="ignore"):
                squares = float(self.trouble @ self.trouble)
            squares, count = reduce(comm, [squares, float(table.is_unconfined.sum())])
            mean, most = float(np.sqrt(squares / count)), largest(comm, self.trouble)
        if stage.loads.inertia:
            corrections = zip(self.solver.groups, after.inner, before.inner, strict=True)
            in_pools = {group: new - old for group, new, old in corrections if group.is_brinkman}
            with np.errstate(all="ignore"):
                norm = self.solver.residual_norm()
                velocity = 0.0 if norm.is_at_rest() else norm.velocity_change(in_pools)
        return _Size(mean, most, pressure, velocity)

    def _problem(self, stage: StageProblem, unknowns: Floats) -> StageProblem:
        pressure = self.solver.pressure(stage)
        return self._boundaries.stage(stage, unknowns, self.smoothing, pressure)

    def whole_pressure(self, stage: StageProblem) -> Floats:
        assert stage.loads.datum is not None
        return self.solver.pressure(stage) + stage.loads.datum

    def _update_active_sets(self, stage: StageProblem) -> bool:
        assert stage.loads.datum is not None
        return self._boundaries.thresholds.update(self.solver.pressure(stage), stage.loads.datum)

    def _renew_matrix(self, with_pools: bool) -> None:
        if with_pools:
            self.solver.discard_matrix()
        else:
            self.solver.discard_ground_matrix()

    def _take_guess(self, stage: StageProblem, only_dirichlet: bool = False) -> None:
        """Start from the latest flow's pressure, whose datum may have been another, and from the
        present Dirichlet values."""
        mesh, faces, guess = self._mesh, self.solver.faces, self._boundaries.guess
        shift = np.zeros(faces.high.shape)
        if guess is not None and not only_dirichlet:
            present = self.whole_pressure(stage)[:, : guess.shape[1]]
            difference = self.solver.shift_jumps(guess - present)
            on_faces = np.full(shift[:, PRESSURE].shape, -np.inf)
            np.fmax.at(on_faces, mesh.faces.of_subcell, difference)
            mesh.faces.combine(on_faces, np.maximum)
            shift[:, PRESSURE] = np.nan_to_num(on_faces, neginf=0)
        faces.add(shift)
        fixed = stage.conditions.fixed[:, PRESSURE]
        faces.high[:, PRESSURE][fixed] = stage.conditions.values[:, PRESSURE][fixed]
        faces.low[:, PRESSURE][fixed] = 0

    def _keep_solution(self, stage: StageProblem) -> None:
        modes = self._boundaries.elements.modes
        self._boundaries.guess = self.whole_pressure(stage)[:, :modes]

    def snapshot(self) -> _Snapshot:
        boundaries = self._boundaries
        return _Snapshot(
            _Iterate(self.solver.save(), boundaries.unknowns),
            [*boundaries.thresholds.active],
            [law.cases() for law in boundaries.laws],
        )

    def go_back(self, snapshot: _Snapshot) -> None:
        iterate, active, cases = snapshot
        for law, its_cases in zip(self._boundaries.laws, cases, strict=True):
            law.set_cases(its_cases)
        self.solver.restore(iterate.solution)
        self._boundaries.unknowns = iterate.unknowns
        self._boundaries.thresholds.active = [*active]
        self._renew_matrix(with_pools=False)

    def _dry_sinks(self, stage: StageProblem, depth: float) -> Flags:
        return self._boundaries.dry_sinks(self.whole_pressure(stage)[:, 0], depth)

    def _failure(self, stage: StageProblem) -> Diverged:
        """The error for the present iterate, with its place and its likely cure."""
        mesh = self._mesh
        if self._table and largest(mesh.comm, is_dry := self._dry_sinks(stage, depth=0)):
            return Diverged(
                f"the ground at {mesh.somewhere_in(is_dry)} has run dry, and yet a `source`, a "
                "velocity or a negative `recharge` withdraws water from it. Withdraw less; or use "
                "a well or a drain, which give way."
            )
        if (lakes := self._boundaries.lakes) and stage.is_steady and not self._table:
            is_sinking = self._boundaries.sinking_lakes()
            if is_sinking.any():
                return lakes.error_for_dry(is_sinking)
        is_worst = self.trouble >= 0.999 * largest(mesh.comm, self.trouble)
        what = "water table" if self._table else "head"
        return Diverged(
            f"the {what} does not settle at {mesh.somewhere_in(is_worst)}. Check that as much "
            "water can reach or leave that place as the case asks; or refine the mesh there."
        )
