"""The flow solver: from the data at one time to the fields."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from petsc4py import PETSc

from brinkflow.casefile.coefficient import Dependence
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.errors import SolveError, log
from brinkflow.core.parallel import largest
from brinkflow.forms import spaces
from brinkflow.solver.algebra.options import MumpsError
from brinkflow.solver.flow import fields
from brinkflow.solver.flow.accuracy import likely_cause
from brinkflow.solver.flow.cell_forms import FormCache
from brinkflow.solver.flow.choice import FlowCosts
from brinkflow.solver.flow.condensed import CondensedSolver
from brinkflow.solver.flow.continuation import solve_by_continuation
from brinkflow.solver.flow.damped_newton import DampedNewton
from brinkflow.solver.flow.data import FlowData
from brinkflow.solver.flow.equations import FlowEquations, flow_equations
from brinkflow.solver.flow.flow import Flow, floating_mean
from brinkflow.solver.flow.flow_operator import FlowOperator, OperatorInputs
from brinkflow.solver.flow.forcing import Forcing, Forcings, LoadAssembler
from brinkflow.solver.flow.free_boundaries import FreeBoundaries, StoredWater
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.flow.layer import per_thickness
from brinkflow.solver.flow.newton import Diverged, InertiaNewton, NewtonMethod
from brinkflow.solver.flow.open_boundaries import InflowWeights, OpenBoundaries
from brinkflow.solver.flow.stage import (
    STEADY,
    StageHistory,
    StageProblem,
    homogeneous_problem,
    stage_problem,
    with_inertia,
)
from brinkflow.solver.flow.still_water import StillWater
from brinkflow.solver.flow.well_heads import WellHeads
from brinkflow.solver.flow.wells import Wells
from brinkflow.solver.sampling.sampler import Sampler


class FlowSolver:
    """Solves flows on one mesh, and keeps its matrices for as long as they are valid. Collective.

    In its methods, `buoyancy` is the relative excess density that `Buoyancy` gives, or None.
    `check` asks for the accuracy check of `accuracy.py`; a flow that has needed it gets it anyway.

    Attributes:
        equations: What kind of equations the flow has.
        forcings: Gives the loads and boundary values of any time.
        robin_matrices: The mass matrices of storage, leakance and conductance, as last assembled.
        free_boundaries: Their laws and their state, if the problem has any.
        solves: The number of solves since the solver was made or updated.
    """

    def __init__(
        self, problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces
    ) -> None:
        """`data` and `interfaces` are those of t = 0."""
        self._mesh = sampler.mesh
        self._elements = sampler.elements
        self._forms = FormCache(self._mesh.comm, self._elements)
        self._load_assembler = LoadAssembler(self._mesh, self._elements)
        self._costs = FlowCosts(self._mesh, self._elements)
        self._piola = spaces.piola(self._mesh.x)
        self.equations: FlowEquations
        self._operator: FlowOperator | None = None
        self._condensed: CondensedSolver | None = None
        #: False during a solve or an update, so that it stays false after one that has failed.
        self._is_intact = True
        self.update(problem, sampler, data, interfaces)

    def update(
        self, problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces
    ) -> None:
        """Take another problem on the same mesh and elements, even after `close` or a failure.

        The solver then gives what a new one would, to rounding. If only loads and boundary values
        have changed, it keeps the condensed matrices and their factorisation. If a material has, it
        condenses the cells of that model again, and keeps the numberings and the symbolic
        factorisation. Cells that are kept and get a load are condensed once more, the first time,
        to store their responses to unit loads.
        """
        if sampler.mesh is not self._mesh or sampler.elements != self._elements:
            raise ValueError("a flow solver serves one mesh and one degree. Make a new one.")
        equations = flow_equations(problem)
        settings = self._costs.settings(problem)
        if self._condensed and not (
            self._is_intact
            and equations.formulation == self.equations.formulation
            and settings == self._condensed.settings
        ):
            self.close()
        self._is_intact = False
        PETSc.garbage_cleanup(self._mesh.comm)  # on several ranks, PETSc defers its destructors

        self.problem = problem
        self.sampler = sampler
        self.equations = equations
        self.forcings = Forcings(
            problem, equations, sampler, data, interfaces, self._load_assembler
        )
        self._assemble(self.forcings.first.operator)
        assert self._operator is not None
        if self._condensed:
            self._condensed.reset()
        else:
            self._condensed = CondensedSolver(self._operator, settings)
        if equations.has_inertia:
            self._open_boundaries = OpenBoundaries(
                problem.boundaries, self._mesh, self._elements, data.condition
            )
        #: The inflow weights of the latest steady flow with inertia.
        self._steady_weights: InflowWeights | None = None
        self.solves = 0
        self._is_intact = True

    def set_state(self, sampler: Sampler, changed: Dependence) -> None:
        """Evaluate the coefficients in another state, such as that of `Sampler.in_flow`.

        `changed` names the parts of the state that differ. Only the matrices and loads that depend
        on those are renewed. Forcings must then be taken from `forcings` anew.
        """
        self.sampler = sampler
        self.forcings.set_state(sampler, changed)

    def steady(
        self,
        forcing: Forcing,
        buoyancy: Floats | None = None,
        check: bool = True,
        held: StoredWater | None = None,
    ) -> Flow:
        """The steady flow. A nonlinear one is always checked, and may raise `Diverged`.

        `held` tells where water tables and lakes stay as they are given.
        """
        self._use_operator_of(forcing)
        self._begin(forcing, buoyancy, held or StoredWater.steady(self._mesh.count))

        def solve(stage: StageProblem) -> None:
            if not self.equations.is_nonlinear:
                return self._solver.solve_linear(stage, check)
            method = self._newton_method()
            if not self.equations.has_inertia:
                method.solve_without_inertia(stage)
                return method.check(stage)
            with_convection = partial(self._with_inertia, stage, forcing.data, None)
            self._steady_weights = solve_by_continuation(
                method, self._open_boundaries, stage, with_convection, self._steady_weights
            )

        def flow_under(forcing: Forcing) -> Flow:
            return self._solve(forcing, self._stage_problem(forcing, buoyancy, None), solve)

        return self._with_well_heads(forcing, STEADY, flow_under)

    def stage(
        self, forcing: Forcing, buoyancy: Floats | None, past: StageHistory, check: bool
    ) -> Flow:
        """The flow of an implicit stage. Raises `Diverged` if the stage is too long for Newton's
        method."""
        self._use_operator_of(forcing)
        stored = StoredWater.steady(self._mesh.count)
        if past.extra_water is not None:
            stored = StoredWater(past.extra_water, np.full(self._mesh.count, past.gamma_dt))
        self._begin(forcing, buoyancy, stored)

        def solve(stage: StageProblem) -> None:
            if self.equations.is_nonlinear:
                self._newton_method().solve(stage, check)
            else:
                self._solver.solve_linear(stage, check)

        def flow_under(forcing: Forcing) -> Flow:
            stage = self._stage_problem(forcing, buoyancy, past)
            if self.equations.has_inertia:
                weights = self._open_boundaries.inflow_weights(past.velocity)
                stage = self._with_inertia(stage, forcing.data, past.velocity, 1.0, weights)
            return self._solve(forcing, stage, solve)

        return self._with_well_heads(forcing, past.gamma_dt, flow_under)

    def filter_estimate(self, forcing: Forcing, past: StageHistory) -> StageHistory:
        """(M + gamma_dt A)^-1 M applied to `past`, for the mass matrix M and the linearised
        operator A. This filters the stiff modes out of an error estimate.

        The forcing's values play no part. A lake's level is not stiff, and is left as it is.
        """
        self._use_operator_of(forcing)
        table = self.free_boundaries.table if self.free_boundaries else None
        water = past.extra_water
        source = None
        if table and water is not None:
            source = water * table.is_unconfined / past.gamma_dt
        velocity, pressure = self._linear_response(forcing, past, source)
        if table and water is not None:
            assert self.free_boundaries is not None
            in_ground = self.free_boundaries.change_of_water(pressure)
            water = np.where(table.is_unconfined, in_ground, water)
        return StageHistory(past.gamma_dt, velocity, pressure[:, self.robin_matrices.inside], water)

    def response(
        self, forcing: Forcing, gamma_dt: float, source: Floats | None, raised: Flags | None = None
    ) -> tuple[Floats, Floats]:
        """What a `source` and a unit pressure on the `raised` faces add to the latest flow, within
        one stage; see `homogeneous_problem`. The result is as from `_linear_response`."""
        count, elements = self._mesh.count, self._elements
        velocity = np.zeros((count, self._mesh.dim * elements.terms))
        at_rest = StageHistory(gamma_dt, velocity, np.zeros((count, elements.interior)))
        return self._linear_response(forcing, at_rest, source, raised)

    def restored(
        self,
        forcing: Forcing,
        velocity: Floats,
        pressure: Floats,
        traction: Floats,
        crossflow: Floats,
        extra_water: Floats | None,
    ) -> Flow:
        """A flow in time, rebuilt from what a checkpoint holds of it: `Flow.velocity_dofs`,
        `Flow.pressure`, `Flow.traction`, `FlowData.crossflow` and `Flow.extra_water`. Nothing is
        solved."""
        self._use_operator_of(forcing)
        data = forcing.data
        if len(crossflow) == self._wells.count > 0:
            data = self._wells.with_crossflow(data, crossflow)
        leak = None
        leakance = self.robin_matrices.leakance
        if leakance is not None and forcing.leak_pressure is not None:
            own_pressure = pressure[:, 0] - forcing.reference_pressure
            difference = forcing.leak_pressure - own_pressure[:, self.robin_matrices.inside]
            driving = forcing.reference.unless_rounding(difference)
            leak = np.einsum("nij,nj->ni", leakance, driving) / self._mesh.volume[:, None]
        primary = fields.PrimaryFields(velocity, pressure, None, traction)
        flow = self._flow(forcing, data, primary, leak, is_steady=False)
        if not (boundaries := self.free_boundaries):
            return flow
        boundaries.guess = pressure[:, 0, : self._elements.modes]
        if extra_water is None:
            return flow
        unexplained = fields.unexplained_divergence(
            self._mesh, self._elements, velocity, data, leak
        )
        return boundaries.restored(flow, extra_water, unexplained[:, 0])

    def close(self) -> None:
        """Free the matrices and their factors. Only `update` makes the solver usable again."""
        if self._condensed:
            self._condensed.close()
        self._condensed = None
        self._operator = None

    @property
    def _solver(self) -> CondensedSolver:
        assert self._condensed is not None, "the flow solver is closed"
        return self._condensed

    def _use_operator_of(self, forcing: Forcing) -> None:
        """Renew the operator, if its coefficients have other values under this forcing."""
        assert self._operator is not None, "the flow solver is closed"
        if not forcing.operator.gives_same_operator(self._operator.inputs):
            self._assemble(forcing.operator)

    def _assemble(self, inputs: OperatorInputs) -> None:
        """Make all that depends on the materials. `FlowOperator` keeps what has not changed."""
        problem = self.problem
        self._operator = FlowOperator(problem, self.equations, inputs, self._forms, self._operator)
        self.robin_matrices = self._operator.robin_matrices
        if self._condensed:
            self._condensed.set_operator(self._operator)
        self._wells = Wells(problem, inputs.sampler)
        self._well_heads = WellHeads(self._wells)
        self.free_boundaries = None
        if problem.has_free_boundaries:
            self.free_boundaries = FreeBoundaries(problem, inputs.sampler, self._wells)
        self._still_water = None
        if self._mesh.counts.pools and (self.equations.has_buoyancy or problem.has("force")):
            self._still_water = StillWater(inputs.sampler)

    def _begin(self, forcing: Forcing, buoyancy: Floats | None, stored: StoredWater) -> None:
        """Give the wells and the free boundaries the data of a solve."""
        if self._wells.count or self.free_boundaries:
            self._wells.set_forcing(forcing, buoyancy)
        if self.free_boundaries and self.free_boundaries.begin(forcing, stored):
            self._solver.discard_ground_matrix()

    def _newton_method(self) -> NewtonMethod:
        if self.free_boundaries:
            return DampedNewton(self._solver, self.free_boundaries)
        return InertiaNewton(self._solver)

    def _stage_problem(
        self, forcing: Forcing, buoyancy: Floats | None, past: StageHistory | None
    ) -> StageProblem:
        """The problem without inertia, with the solutes' weight added to the force."""
        comm = self._mesh.comm
        force = forcing.force
        weight_pressure = 0.0
        if buoyancy is not None:
            weight = self._load_assembler.force(buoyancy[..., None] * np.array(self.problem.weight))
            force = weight if force is None else force + weight
            weight_pressure = largest(comm, weight)
        if forcing.force is not None and self._still_water:
            weight_pressure = max(
                weight_pressure, largest(comm, forcing.force[self._mesh.brinkman])
            )
        stage = stage_problem(forcing, self.robin_matrices, past, force, weight_pressure)
        if self.free_boundaries and (lakes := self.free_boundaries.lakes):
            of_lakes = lakes.conductances(stage.conditions)
            stage = replace(stage, conditions=replace(stage.conditions, lake_conductance=of_lakes))
        return stage

    def _with_inertia(
        self,
        stage: StageProblem,
        data: FlowData,
        start_velocity: Floats | None,
        convection_factor: float,
        weights: InflowWeights,
    ) -> StageProblem:
        density = self.equations.inertial_density
        return with_inertia(
            stage, self._open_boundaries, data, density, start_velocity, convection_factor, weights
        )

    def _with_well_heads(
        self, forcing: Forcing, gamma_dt: float, flow_under: Callable[[Forcing], Flow]
    ) -> Flow:
        """The flow in which each well has one head. `DampedNewton` sees to that by itself."""
        if self.free_boundaries or not self._wells.count:
            return flow_under(forcing)

        def pressure_from(source: Floats) -> Floats:
            return self.response(forcing, gamma_dt, source)[1]

        return self._well_heads.solve(forcing, gamma_dt, flow_under, pressure_from)

    def _linear_response(
        self,
        forcing: Forcing,
        past: StageHistory,
        source: Floats | None,
        raised: Flags | None = None,
    ) -> tuple[Floats, Floats]:
        """The velocity in H_h and the pressure, shape (subcells, terms), after one linear solve of
        a `homogeneous_problem`. The solver's present solution stays."""
        mesh, elements = self._mesh, self._elements
        stage = homogeneous_problem(forcing, self.robin_matrices, past, source, raised)
        if self.equations.has_inertia:
            no_weights = InflowWeights.zeros(mesh.count)
            stage = self._with_inertia(stage, forcing.data, past.velocity, 0.0, no_weights)
        present = self._solver.save()
        self._with_fallback(lambda: self._solver.solve_roughly(stage))
        solver, interfaces = self._solver, forcing.operator.interfaces
        response = fields.primary_fields(mesh, elements, solver.groups, solver.faces, interfaces)
        solver.restore(present)
        return response.velocity_dofs, response.pressure[:, 0]

    def _solve(
        self, forcing: Forcing, stage: StageProblem, solve: Callable[[StageProblem], None]
    ) -> Flow:
        """Let `solve` find the unknowns, and turn them into a flow."""

        def attempt() -> Floats | None:
            if self._still_water and stage.loads.weight_pressure:
                return self._still_water.solve(self._solver, forcing, stage, solve)
            solve(stage)
            return None

        subtracted_pressure = self._with_fallback(attempt)

        mesh, elements, solver = self._mesh, self._elements, self._solver
        interfaces = forcing.operator.interfaces
        with_stress = any(self.problem.by_region("exact_velocity"))
        primary = fields.primary_fields(
            mesh, elements, solver.groups, solver.faces, interfaces, with_stress
        )
        pressure = primary.pressure
        if subtracted_pressure is None:
            pressure[:, 0] += forcing.reference_pressure
        else:
            pressure[:, 0] += forcing.reference_pressure + subtracted_pressure
        if forcing.data.floating.any():
            mean = forcing.data.floating * floating_mean(mesh, pressure[:, 0, elements.modes])
            pressure -= mean[mesh.piece, None, None] * elements.one

        leak = None
        if self.robin_matrices.leakance is not None:
            leaking = [] if solver.is_at_rest else solver.groups
            leak = fields.leak_inflow(mesh, leaking, solver.faces, self.robin_matrices.leakance)
        if not (boundaries := self.free_boundaries):
            return self._flow(forcing, forcing.data, primary, leak, stage.is_steady)
        data = boundaries.data(forcing.data)
        unexplained = fields.unexplained_divergence(
            mesh, elements, primary.velocity_dofs, data, leak
        )
        flow = self._flow(forcing, data, primary, leak, stage.is_steady)
        return boundaries.completed(flow, unexplained[:, 0])

    def _with_fallback[T](self, attempt: Callable[[], T]) -> T:
        """Run a solve. If multigrid fails in it, change to the direct solver and run it again."""
        self.solves += 1
        was_intact = self._is_intact
        self._is_intact = False
        try:
            result = attempt()
            self._is_intact = was_intact
            return result
        except (MumpsError, Diverged):
            raise
        except SolveError as error:
            settings = self._solver.settings
            may_change = self._costs.factors_fit and not settings.petsc_options
            if not (settings.uses_multigrid and may_change):
                raise SolveError(f"{error} {likely_cause(self.problem, self.sampler)}") from None
            if settings.requested == "auto":
                log.info("Multigrid is slow on this flow. Going on with the direct solver.")
            else:
                log.warning('With "fieldsplit", %s Going on with the direct solver.', error)
        assert self._operator is not None
        self._solver.close()
        self._condensed = CondensedSolver(self._operator, settings.with_direct_solver())
        self._steady_weights = None
        return self._with_fallback(attempt)

    def _flow(
        self,
        forcing: Forcing,
        data: FlowData,
        primary: fields.PrimaryFields,
        leak: Floats | None,
        is_steady: bool,
    ) -> Flow:
        """The flow with these fields, and with those that follow from them."""
        mesh, elements = self._mesh, self._elements
        head = None
        if self.problem.weight is not None:
            head = fields.hydraulic_head(mesh, elements, primary.pressure, self.problem)
        released = None
        storage = self.robin_matrices.storage
        if storage is not None and not is_steady:
            released = fields.unexplained_divergence(
                mesh, elements, primary.velocity_dofs, data, leak
            )
            released *= storage[:, :1, 0] > 0
        return Flow(
            data=data,
            interfaces=forcing.operator.interfaces,
            velocity_dofs=primary.velocity_dofs,
            velocity=spaces.flux_components(self._piola, elements, primary.velocity_dofs),
            pressure=primary.pressure,
            head=head,
            stress=primary.stress,
            traction=primary.traction,
            leak=leak,
            released=released,
            unknowns=self._solver.unknowns,
            iterations=self._solver.iterations,
            per_thickness=partial(per_thickness, self.sampler),
        )
