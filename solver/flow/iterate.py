"""The fields of one flow after another, each found by correcting those before it."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import collective
from brinkflow.solver.flow.accuracy import Inaccurate, ResidualNorm, solve_and_check
from brinkflow.solver.flow.cells import PRESSURE, FaceValues, Loads, face_shape, group_cells
from brinkflow.solver.flow.conditions import FaceConditions, cell_equations
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.flow.linear import LinearSolver
from brinkflow.solver.flow.system import FlowSystem
from brinkflow.solver.sampling.sampler import Sampler

#: Multigrid that the case did not ask for must balance about as well as factors do.
_TOLERANCES = {"direct": 2e-15, "auto": 1e-13, "fieldsplit": 4e-9}
#: For a flow that is solved again and again.
_IN_TIME = {"direct": 1e-13, "auto": 1e-13, "fieldsplit": 1e-12}
#: Newton's method stops when the next correction should be below this share of the flow.
_NEWTON = 2e-10
_MOST_TURNS = 30
#: A slope is kept while each correction is below this share of the one before.
_QUICK = 0.15
#: Inertia that changes a flow by less than this share needs no slope of its own. Up to the
#: second, the old slope's correction is a good start.
_SLIGHT, _NEAR = 1e-4, 0.01
#: What multigrid may leave of a residual, where the slope is an old one anyway.
_ROUGH = 1e-3


class Diverged(SolveError):
    """Newton's method has found no flow; raised on all ranks."""


@dataclass(frozen=True)
class Equation:
    """`gamma_dt` is that of a stage in time, and infinite for a steady flow."""

    loads: Loads
    conditions: FaceConditions
    gamma_dt: float

    def differs_by_inertia(self, other: "Equation") -> bool:
        """Whether both are steady, and share all their other data."""
        names = "force", "source", "offset", "robin_terms"
        same = all(getattr(self.loads, name) is getattr(other.loads, name) for name in names)
        return (
            same
            and self.conditions is other.conditions
            and self.gamma_dt == other.gamma_dt == np.inf
        )


class Iterate:
    """Collective.

    Attributes:
        iterations: PETSc's, in the latest solve.
        is_at_rest: Whether the latest check found that, or none has been made.
    """

    def __init__(
        self, problem: Problem, sampler: Sampler, interfaces: Interfaces, patience: float
    ) -> None:
        """`patience` is from `FlowCosts`."""
        self._problem, self._sampler, self._interfaces = problem, sampler, interfaces
        self.patience, mesh, elements = patience, sampler.mesh, sampler.elements
        is_repeated = problem.repeats_flow
        equations = cell_equations(
            problem, sampler, interfaces, is_repeated or problem.fluid.inertia
        )
        self.groups = list(group_cells(mesh, elements, equations))
        self.values = FaceValues(np.zeros(face_shape(mesh, elements)))
        tolerances = _IN_TIME if is_repeated else _TOLERANCES
        self._tolerance = tolerances[problem.flow_solver if patience else "direct"]
        self._linear: LinearSolver | None = None
        self._gamma_dt, self._needs_checks = np.nan, False
        self._begun: Equation | None = None  # what the cells' condensed residuals belong to
        self.iterations = self.unknowns = 0
        self.is_at_rest = True

    def solve(self, equation: Equation, check: bool) -> None:
        """With inertia, from the present fields. It may raise Diverged, and then leaves them.

        Without `check` the uncondensed equations are not asked, unless a flow has needed that.
        Water at rest does, since only the check tells it from rounding errors.
        """
        self.iterations, check = 0, check or self._needs_checks or self.is_at_rest
        if self._problem.fluid.inertia:
            return self._solve_with_inertia(equation, check)
        self.restore(None)
        if check:
            self._needs_checks |= self._checked(equation) > 1
        else:
            self._correct(
                self._begin(equation, equation.gamma_dt != self._gamma_dt), self._tolerance
            )

    def follow(self, equation: Equation) -> None:
        """`solve` without the check, for a steady flow whose inertia has changed. One correction
        with the latest matrix tells whether that may stay."""
        saved, size = self.saved(), np.inf
        if equation.gamma_dt == self._gamma_dt:
            moved = self._correct(linear := self._begin(equation, False), np.inf, _ROUGH)
            with np.errstate(all="ignore"):
                residual_norm = ResidualNorm(linear.system, self.values)
                if (
                    size := residual_norm.share_of_flow(moved)
                ) <= _NEWTON or residual_norm.is_at_rest():
                    return
        if not size <= _SLIGHT:
            self.close()
        if not size <= _NEAR:
            self.restore(saved)
        try:
            self.solve(equation, False)
        except Diverged:
            self.restore(saved)
            raise

    def confirm(self, equation: Equation) -> None:
        """Check the fields that Newton's method has just found."""
        saved = self.saved()
        try:
            self._checked(equation)
        except Inaccurate:
            self.restore(saved)
            self.close()
            self._solve_with_inertia(equation, True)

    def respond(self, equation: Equation) -> None:
        """One correction of fields of zero, with the latest matrix, as an estimate needs it."""
        self.restore(None)
        self._correct(self._begin(equation, renew=equation.gamma_dt != self._gamma_dt), np.inf)

    def saved(self) -> list[Floats]:
        return [
            a.copy() for a in (self.values.high, self.values.low, *(g.fields for g in self.groups))
        ]

    def restore(self, saved: list[Floats] | None) -> None:
        """None stands for zeros."""
        self._begun = None
        arrays = self.values.high, self.values.low, *(cells.fields for cells in self.groups)
        for index, array in enumerate(arrays):
            array[:] = 0 if saved is None else saved[index]

    def forget_pressure(self) -> None:
        self._begun = None
        self.values.high[:, PRESSURE] = self.values.low[:, PRESSURE] = 0
        for cells in self.groups:
            cells.fields[:, cells.pressure_rows] = 0

    def close(self) -> None:
        if self._linear:
            self._linear.close()
        self._linear, self._gamma_dt = None, np.nan

    def _solve_with_inertia(self, equation: Equation, check: bool) -> None:
        """Newton's method watches u alone, so with an old slope û may stray unseen. If the check
        finds that, all is done again with a new slope."""
        saved = self.saved()
        for is_last in (False, True):
            try:
                self._newton(equation)
                if check:
                    self._checked(equation)
                return
            except Diverged:
                self.restore(saved)
                raise
            except Inaccurate:
                if is_last:
                    raise
                self.restore(saved)
                self.close()

    def _checked(self, equation: Equation) -> int:
        """Correct the fields until they pass the check; returns how often."""
        linear = self._begin(equation, renew=equation.gamma_dt != self._gamma_dt)
        self._begun = None
        with linear() as solver:
            corrections = solve_and_check(linear.system, solver, self.values, self._tolerance)
        self._count(linear)
        self.is_at_rest = not corrections
        return corrections

    def _newton(self, equation: Equation) -> None:
        sizes, renew = [np.inf], equation.gamma_dt != self._gamma_dt
        for _ in range(_MOST_TURNS):
            moved = self._correct(linear := self._begin(equation, renew), np.inf)
            with np.errstate(all="ignore"):
                residual_norm = ResidualNorm(linear.system, self.values)
                size = residual_norm.share_of_flow(moved)
            kept, was_new = size / sizes[-1], renew
            if size * (min(kept, 1) if len(sizes) > 2 else 1) <= _NEWTON:
                return
            renew = kept > _QUICK or (size > 0.3 and equation.gamma_dt == np.inf)
            is_rounding = was_new and kept > 0.5 and size < 1e-7
            if is_rounding or (kept > _QUICK and residual_norm.is_at_rest()):
                return
            if size == np.inf or (len(sizes) > 4 and was_new and size > 0.8 * sizes[-3]):
                break
            sizes.append(size)
        self.close()
        raise Diverged("Newton's method has not converged.")

    def _begin(self, equation: Equation, renew: bool) -> LinearSolver:
        """Condense the residual, with the fixed values in their places."""
        mesh, conditions, values = self._sampler.mesh, equation.conditions, self.values
        moved = np.where(conditions.fixed, conditions.values - values.high, 0)
        goes_on, self._begun = self._begun and equation.differs_by_inertia(self._begun), equation
        if renew:
            self.close()
            values.high[conditions.fixed] = conditions.values[conditions.fixed]
        with collective(mesh.comm), np.errstate(all="ignore"):
            for cells in self.groups:
                cells.loads = equation.loads
                if goes_on and not cells.brinkman:
                    cells.go_on()
                    continue
                cells.evaluate(values)
                if renew:
                    cells.linearize(values)
                    cells.condense()
                else:
                    cells.reload()
                    if moved.any():
                        cells.advance(moved)
        if self._linear is None:
            system = FlowSystem(mesh, self._sampler.elements, self.groups, conditions)
            fluid, self._gamma_dt = self._problem.fluid, equation.gamma_dt
            pace = fluid.inertia * (fluid.density or 0) / equation.gamma_dt
            parts = self._problem, self._sampler, self._interfaces.on_interface, system
            self._linear = LinearSolver(*parts, self.patience, pace)
        values.high[conditions.fixed] = conditions.values[conditions.fixed]
        self._linear.system.load(conditions)
        return self._linear

    def _correct(self, linear: LinearSolver, tolerance: float, rtol: float = 0.0) -> list[Floats]:
        """Returns the change of each group's velocity. `rtol` may loosen an iterative solver's."""
        with linear() as solver:
            usual = solver.getTolerances()[0]
            solver.setTolerances(rtol=max(usual, rtol))
            linear.system.solve(solver, self.values, tolerance)
            solver.setTolerances(rtol=usual)
        self._count(linear)
        return [cells.accept()[:, cells.velocity_rows] for cells in self.groups]

    def _count(self, linear: LinearSolver) -> None:
        self.iterations += linear.system.iterations
        linear.system.iterations, self.unknowns = 0, linear.unknowns
