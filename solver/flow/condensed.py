"""The flow's unknowns and matrices, and the linear solves that correct the unknowns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, largest
from brinkflow.solver.flow import fieldsplit
from brinkflow.solver.flow.accuracy import ResidualNorm, solve_and_check
from brinkflow.solver.flow.cells import CellGroup
from brinkflow.solver.flow.choice import SolverSettings
from brinkflow.solver.flow.face_values import (
    PRESSURE,
    FaceValues,
    face_shape,
    number_face_unknowns,
)
from brinkflow.solver.flow.fields import pressure_unknowns
from brinkflow.solver.flow.flow_operator import FlowOperator
from brinkflow.solver.flow.linear import LinearSolver
from brinkflow.solver.flow.lumped import Responses
from brinkflow.solver.flow.membrane_cells import MembraneCellGroup, group_class
from brinkflow.solver.flow.stage import StageProblem
from brinkflow.solver.flow.system import FlowSystem


@dataclass(frozen=True)
class SavedSolution:
    """A copy of all unknowns: both parts of the face values, each group's inner unknowns, and the
    jumps of the groups on membranes."""

    high: Floats
    low: Floats
    inner: list[Floats]
    jumps: list[FaceValues]

    def towards(self, other: "SavedSolution", fraction: float) -> "SavedSolution":
        """The solution at a fraction of the way to another."""
        faces = FaceValues(self.high.shape)
        faces.high, faces.low = self.high, self.low
        for part in (other.high - self.high, other.low - self.low):
            faces.add(fraction * part)
        inner: list[Floats] = [
            a + fraction * (b - a) for a, b in zip(self.inner, other.inner, strict=True)
        ]
        jumps = [a.towards(b, fraction) for a, b in zip(self.jumps, other.jumps, strict=True)]
        return SavedSolution(faces.high, faces.low, inner, jumps)


class CondensedSolver:
    """Holds the present solution, and corrects it by statically condensed solves. Collective.

    The matrix is kept from one solve to the next. It is renewed if `gamma_dt` changes, if
    `set_operator` brings other coefficients, or if Newton's method asks for a new Jacobian.

    Attributes:
        groups: This rank's cells, which hold the inner unknowns.
        faces: The face unknowns.
        responses: What is known of the present matrix's response to the lumped unknowns.
        iterations: PETSc's iterations since `begin_solve`.
        is_at_rest: Whether the latest accuracy check found water at rest, or none has been made.
    """

    def __init__(self, operator: FlowOperator, settings: SolverSettings) -> None:
        self.settings = settings
        self._operator = operator
        self._mesh = mesh = operator.sampler.mesh
        self._elements = elements = operator.sampler.elements
        self._numbering = number_face_unknowns(mesh, elements)
        self._linear = LinearSolver(settings)
        self.faces = FaceValues(face_shape(mesh, elements))

        has_many_loads = settings.is_repeated or operator.equations.is_nonlinear
        self.groups: list[CellGroup] = []
        #: For each group, its index in `FlowOperator.kinds`.
        self._kind_of_group: list[int] = []
        for sides, cells in mesh.shapes():
            for index, kind in enumerate(operator.kinds):
                chosen = cells[kind.cells[cells]]
                if len(chosen):
                    subcells = mesh.subcells(chosen, sides)
                    group = group_class(kind.forms)
                    self.groups.append(group(mesh, elements, subcells, kind.forms, has_many_loads))
                    self._kind_of_group.append(index)

        self._on_membranes = [each for each in self.groups if isinstance(each, MembraneCellGroup)]

        #: The face system, or None if it has to be assembled anew.
        self._system: FlowSystem | None = None
        #: The gamma_dt of the groups' condensed matrices, or None if all are out of date.
        self._gamma_dt: float | None = None
        #: The problem whose residual the groups hold in condensed form, if that is still valid.
        self._residual_of: StageProblem | None = None
        self.responses: Responses | None = None
        self._always_checks = False
        self.is_at_rest = True
        self.iterations = 0

    @property
    def unknowns(self) -> int:
        """The size of the latest system that PETSc solved."""
        return self._linear.unknowns

    def set_operator(self, operator: FlowOperator) -> None:
        """Take an operator of the same formulation. Only the groups whose forms are new will be
        condensed again. The solution stays."""
        before = self._operator.kinds
        self._operator = operator
        is_new = [new is not old for new, old in zip(operator.kinds, before, strict=True)]
        for group, index in zip(self.groups, self._kind_of_group, strict=True):
            if is_new[index]:
                group.set_forms(operator.kinds[index].forms)
            else:
                group.expects_many_loads = True
        if any(is_new):
            self._residual_of = None
            self._discard_system()
            if operator.equations.is_nonlinear:
                self.discard_matrix()

    def reset(self) -> None:
        """Forget all earlier solves, but for the matrix of a linear problem."""
        self.restore(None)
        self._always_checks = False
        self.is_at_rest = True
        self.iterations = 0
        if self._operator.equations.is_nonlinear:
            self.discard_matrix()

    def has_matrix_for(self, stage: StageProblem) -> bool:
        """Whether the condensed matrices that are kept were made for this `gamma_dt`."""
        return stage.gamma_dt == self._gamma_dt

    def discard_matrix(self) -> None:
        """Make the next correction linearize at its own solution, and assemble all anew."""
        self._gamma_dt = None
        self._discard_system()

    def discard_ground_matrix(self) -> None:
        """`discard_matrix` for the Darcy cells alone."""
        for group in self.groups:
            group.is_condensed &= group.is_brinkman
        self._residual_of = None
        self._discard_system()

    def close(self) -> None:
        """Free the matrices and the cells. The solver cannot be used again."""
        self._linear.close()
        self._system = None
        self.groups.clear()
        self._on_membranes.clear()

    def begin_solve(self, check: bool) -> bool:
        """Start counting iterations. Returns whether the solve must end with the accuracy check.

        It must if `check` asks for that, or if an earlier check had to correct a solution. Water at
        rest needs it too, since only the check tells rest from rounding errors.
        """
        self.iterations = 0
        return check or self._always_checks or self.is_at_rest

    def solve_linear(self, stage: StageProblem, check: bool) -> None:
        """Solve a linear problem, from zero. `check` is as for `begin_solve`."""
        check = self.begin_solve(check)
        self.restore(None)
        if not check:
            self.correct(stage, tolerance=self.settings.tolerance)
        elif self.correct_until_accurate(stage) > 1:
            self._always_checks = True

    def solve_roughly(self, stage: StageProblem) -> None:
        """Make one correction from zero, with the matrix that is kept, and without iterative
        refinement. That is enough for an estimate."""
        self.restore(None)
        self.correct(stage)

    def correct(
        self, stage: StageProblem, tolerance: float = np.inf, krylov_rtol: float = 0.0
    ) -> dict[CellGroup, Floats]:
        """Make one correction. Returns that of each group's inner unknowns.

        Args:
            tolerance: That of the iterative refinement. By default there is none.
            krylov_rtol: May loosen the tolerance of an iterative solver.
        """
        system = self._condense(stage)
        with self._ksp(system, stage) as ksp:
            usual_rtol = ksp.getTolerances()[0]
            ksp.setTolerances(rtol=max(usual_rtol, krylov_rtol))
            system.solve(ksp, self.faces, tolerance)
            ksp.setTolerances(rtol=usual_rtol)
        return {group: group.apply_correction() for group in self.groups}

    def correct_until_accurate(self, stage: StageProblem) -> int:
        """Correct the solution until it passes the accuracy check, as `solve_and_check` does."""
        system = self._condense(stage)
        self._residual_of = None
        with self._ksp(system, stage) as ksp:
            corrections = solve_and_check(system, ksp, self.faces, self.settings.tolerance)
        self.is_at_rest = corrections == 0
        return corrections

    def relax(self, stage: StageProblem) -> None:
        """Solve the unconfined cells' own equations, for the present face values."""
        self._residual_of = None
        with collective(self._mesh.comm), np.errstate(all="ignore"):
            for group in self.groups:
                group.loads = stage.loads
                group.relax(self.faces)

    def response(self, homogeneous: StageProblem) -> tuple[SavedSolution, Floats]:
        """The solution of a problem with the matrix of the latest correction, and its pressure in
        the scalar basis. The present solution stays."""
        assert self._system is not None
        present, conditions = self.save(), self._system.conditions
        loads = [group.loads for group in self.groups]
        self.solve_roughly(homogeneous)
        response = self.save(), self.pressure(homogeneous)
        self.restore(present)
        self._system.set_conditions(conditions)
        for group, own in zip(self.groups, loads, strict=True):
            group.loads = own
        return response

    def add(self, change: SavedSolution) -> None:
        """Add a `response` to the solution. Per rank."""
        self._residual_of = None
        self.faces.add(change.high)
        self.faces.add(change.low)
        for group, inner in zip(self.groups, change.inner, strict=True):
            group.inner += inner
        for holder, jump in zip(self._on_membranes, change.jumps, strict=True):
            holder.jump.add(jump.high)
            holder.jump.add(jump.low)

    def jumps(self) -> Floats:
        """The moments of the pressure's jump across a membrane, on each subcell that holds one, and
        zeros elsewhere; shape (subcells, modes). Per rank."""
        jumps = np.zeros((self._mesh.count, self._elements.modes))
        for holder in self._on_membranes:
            jumps[holder.subcells] = holder.jump.high + holder.jump.low
        return jumps

    def shift_jumps(self, change: Floats) -> Floats:
        """Take a change of the pressure on each subcell's face, with NaN where none is known, and
        let the jumps have what differs across a membrane. Returns what is left for the faces, in
        the same shape: (subcells, modes)."""
        if not self._operator.equations.formulation.membranes:
            return change
        beyond = self._mesh.across(change)
        holds_jump = self._operator.interfaces.membranes.holds_jump[:, None]
        of_jumps = np.where(holds_jump, np.nan_to_num(change - beyond), 0)
        for holder in self._on_membranes:
            holder.jump.add(of_jumps[holder.subcells])
        return change - of_jumps

    def pressure(self, stage: StageProblem) -> Floats:
        """The present solution's, as from `pressure_unknowns`. Per rank."""
        for group in self.groups:
            if group.loads.offset is not stage.loads.offset:
                group.loads = stage.loads
        return pressure_unknowns(self._mesh, self._elements, self.groups, self.faces)

    def anchor_conductances(self, pools: Ints) -> Floats:
        """As in `ClosedPools`, for the matrix of the latest correction."""
        assert self._system is not None
        return self._system.pools.anchor_conductance[pools]

    def residual_norm(self) -> ResidualNorm:
        """The norm for the solution that `correct` has just left."""
        assert self._system is not None
        return ResidualNorm(self._system, self.faces)

    def save(self) -> SavedSolution:
        """A copy of the solution. Per rank."""
        inner = [group.inner.copy() for group in self.groups]
        jumps = [holder.jump.copy() for holder in self._on_membranes]
        return SavedSolution(self.faces.high.copy(), self.faces.low.copy(), inner, jumps)

    def restore(self, saved: SavedSolution | None) -> None:
        """Go back to a saved solution, or with None to zero. Per rank."""
        self._residual_of = None
        self.faces.high[:] = saved.high if saved else 0
        self.faces.low[:] = saved.low if saved else 0
        for index, group in enumerate(self.groups):
            group.inner[:] = saved.inner[index] if saved else 0
        for index, holder in enumerate(self._on_membranes):
            holder.jump.high[:] = saved.jumps[index].high if saved else 0
            holder.jump.low[:] = saved.jumps[index].low if saved else 0

    def zero_pressure(self) -> None:
        """Set the pressure to zero, and keep the other unknowns. Per rank."""
        self._residual_of = None
        self.faces.high[:, PRESSURE] = 0
        self.faces.low[:, PRESSURE] = 0
        for group in self.groups:
            group.inner[:, group.layout.pressure_rows] = 0
        for holder in self._on_membranes:
            holder.jump.high[:] = holder.jump.low[:] = 0

    def _condense(self, stage: StageProblem) -> FlowSystem:
        """Impose the Dirichlet values and condense the residual, with any matrix that is out of
        date. Returns the face system."""
        conditions, faces = stage.conditions, self.faces
        fixed = conditions.fixed
        renews_all = not self.has_matrix_for(stage)
        if renews_all:
            self.discard_matrix()
            faces.high[fixed] = conditions.values[fixed]
        elif self._system and self._fixes_others(self._system.fixed, fixed):
            self._discard_system()
        # Unless all is renewed, new Dirichlet values enter as an increment, which costs less.
        dirichlet_increment = np.where(fixed, conditions.values - faces.high, 0)
        has_increment = dirichlet_increment.any()
        previous = self._residual_of
        is_same_in_ground = previous is not None and stage.differs_only_in_inertia(previous)
        self._residual_of = stage

        with collective(self._mesh.comm), np.errstate(all="ignore"):
            for group in self.groups:
                group.loads = stage.loads
                if is_same_in_ground and not group.is_brinkman:
                    group.keep_face_residual()
                    continue
                group.evaluate_residual(faces)
                if renews_all or not group.is_condensed:
                    group.linearize(faces)
                    group.condense()
                else:
                    group.condense_residual()
                if has_increment:
                    group.back_substitute(dirichlet_increment)
        faces.high[fixed] = conditions.values[fixed]
        self._gamma_dt = stage.gamma_dt

        if self._system is None:
            self._system = FlowSystem(
                self._mesh, self._elements, self._numbering, self.groups, conditions
            )
        else:
            self._system.set_conditions(conditions)
        return self._system

    def _fixes_others(self, before: Flags, now: Flags) -> bool:
        return bool(largest(self._mesh.comm, [before is not now and (before != now).any()]))

    def _discard_system(self) -> None:
        self._system = None
        self.responses = None
        self._linear.discard_matrix()

    @contextmanager
    def _ksp(self, system: FlowSystem, stage: StageProblem) -> Iterator[Any]:
        """The system's KSP. The iterations of a block that succeeds are counted."""
        operator = self._operator
        inertial_drag = operator.equations.inertial_density / stage.gamma_dt
        materials = fieldsplit.Materials(
            operator.sampler, operator.interfaces.on_interface, inertial_drag
        )
        with self._linear.ksp(system, materials) as ksp:
            yield ksp
        self.iterations += system.iterations
        system.iterations = 0
