"""The flow as a model in time.

The solutes get one flow for a whole step: its mean, which balances exactly over the step. A flow
with storage or inertia goes through the SDIRK stages for that. Any other flow is quasi-steady, and
its mean is the steady flow under the mean of its data. That is exact if it is linear in them.

Solutes may need many steps after the flow has settled. Then one backward Euler stage shows that it
still has, and serves as the step.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.casefile.series import series_in
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, SolveError
from brinkflow.solver.budgets.water import WaterBudget
from brinkflow.solver.flow.flow import Flow, mean_flow
from brinkflow.solver.flow.forcing import Forcing
from brinkflow.solver.flow.newton import Diverged
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.flow.stage import StageHistory
from brinkflow.solver.flow.start import first_flow
from brinkflow.solver.flow.superposition import Superposition
from brinkflow.solver.models.flow_error import FlowErrorNorm
from brinkflow.solver.models.flow_stages import BuoyancyInStep, FlowStages, StoredFields
from brinkflow.solver.models.head_range import HeadRange
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.time.model import ErrorEstimate, StepFailed, ToleranceUnmet, unmet_tolerance
from brinkflow.solver.time.sdirk import sdirk_stages
from brinkflow.solver.time.series_means import Rule, mean_rule
from brinkflow.solver.time.state import State
from brinkflow.solver.time.step import Step
from brinkflow.solver.time.tableaux import EULER, SDIRK2, SDIRK4, TABLEAUX, Tableau


class FlowFailed(StepFailed):
    """A step too long for the flow's nonlinear iteration. Its text says which."""


@dataclass(frozen=True)
class FlowStep:
    """A step's result for the flow.

    Attributes:
        mean: The flow that carries the solutes during the step.
        end: The flow at its end. A quasi-steady one is left equal to `mean` until
            `FlowModel.complete`.
        stages: Each stage's flow; none if the flow is quasi-steady.
        is_settled: Whether it is the single stage of a flow that has settled.
    """

    step: Step
    mean: Flow
    end: Flow
    stages: tuple[Flow, ...] = ()
    is_settled: bool = False


class FlowModel:
    """A flow that varies in time; see `Model`. Collective.

    Args:
        saved: The state to go on from. Without one, it solves for the flow at t = 0.

    Attributes:
        flow: The present one.
        mean: That of the latest step; before the first, the present one.
        seconds: The wall time that its steps have taken.
    """

    def __init__(
        self,
        solver: FlowSolver,
        schedule: Schedule,
        probes: list[PointEvaluator],
        saved: State | None,
    ) -> None:
        problem = solver.problem
        self._solver = solver
        self._tableau = TABLEAUX[schedule.scheme]
        if self._tableau is SDIRK4 and problem.has_free_boundaries:
            # Its negative weights would let water in by a seepage face or a drain, in the mean.
            self._tableau = SDIRK2
        self._stored = StoredFields(solver.sampler.mesh, solver.sampler.elements)
        self.has_time_derivative = solver.equations.has_time_derivative
        self.seconds = 0.0
        # An adaptive step ends at each row of a measured series. A fixed one takes their mean.
        data = (each for datum in problem.time_dependent_flow_data() for each in datum.components)
        self._averaged_series = series_in(*data) if schedule.step else []
        self._latest: tuple[Forcing, Flow] | None = None
        self._superposition = Superposition(
            solver.sampler.mesh.comm, len(solver.forcings.first.factors)
        )
        self.flow: Flow
        self._initial_pressure: Floats
        self._initial_water: Floats | None
        if saved is None:
            self._start()
        else:
            self._resume(saved)
        self.mean = self.flow
        values = saved.values if saved else {}
        self._is_adaptive = schedule.step is None
        #: Whether the latest step has left the flow as good as unchanged.
        self._has_settled = values.get("has_settled", False)
        self._error_norm = FlowErrorNorm(
            solver, schedule, self._tableau, self._initial_pressure, values
        )
        self._head_range = HeadRange(solver, self.flow, self._data_time, values)
        initial = self._initial_pressure, self._initial_water
        self.budget = WaterBudget(solver, probes, self.reported, *initial, values)
        if saved and self.budget.differs_in_storage(values):
            raise InputError(
                "storage has changed since the checkpoint, so the water budget could not close. "
                "Put it back, or run without --restart.",
                "region",
            )

    @property
    def reported(self) -> Flow:
        """The present flow, with the limiter of its heads."""
        return self._head_range.limiting(self.flow)

    def state(self) -> State:
        flow = self.flow
        elements = self._solver.sampler.elements
        fields = {
            "velocity": flow.velocity_dofs,
            "pressure": flow.pressure[:, 0],
            "traction": flow.traction.reshape(-1, elements.dim * elements.modes),
            "initial_pressure": self._initial_pressure,
        }
        values: dict[str, Any] = {
            "data_time": self._data_time,
            "screens": flow.data.crossflow.tolist(),
            "unknowns": flow.unknowns,
            "iterations": flow.iterations,
            "has_settled": self._has_settled,
        }
        if flow.extra_water is not None and self._initial_water is not None:
            fields["extra_water"] = np.column_stack([flow.extra_water, self._initial_water])
        if flow.well_pressures is not None:
            values["well_pressures"] = [
                None if np.isnan(p) else p for p in flow.well_pressures.tolist()
            ]
        if boundaries := self._solver.free_boundaries:
            values["upwinding"] = boundaries.upwinding
            values["drainable"] = self._drainable_volumes()
        values |= self._head_range.state()
        return State(fields, values | self.budget.state() | self._error_norm.state())

    def attempt(self, step: Step) -> FlowStep:
        return self.complete(self.solve_mean(step, None), None)

    def solve_mean(self, step: Step, buoyancy: BuoyancyInStep | None) -> FlowStep:
        """As much of `attempt` as the solutes need, under their weight."""
        solver = self._solver
        if solver.free_boundaries:  # and not from an attempt that was too long
            solver.free_boundaries.start_from(self.flow)
        with self._solving():
            if self.has_time_derivative:
                return self._if_settled(step, buoyancy) or self._by_stages(
                    self._tableau, step, buoyancy
                )
            forcing = solver.forcings.at(*self._rule_for_mean(step))
            mean = self._quasi_steady(forcing, buoyancy.mean if buoyancy else None, check=False)
            return FlowStep(step, mean, mean)

    def complete(self, result: FlowStep, buoyancy: Floats | None) -> FlowStep:
        """The rest of `attempt`: the flow at the step's end, under the buoyancy of that time."""
        if result.stages:
            return result
        with self._solving():
            forcing = self._solver.forcings.at([result.step.data_time(1)])
            return replace(result, end=self._quasi_steady(forcing, buoyancy, check=True))

    def velocity_change(self, result: FlowStep) -> Floats:
        """About how much the velocity changes within the latest attempt; in H_h."""
        if self._tableau is EULER and result.stages:  # whose mean is its end
            change = result.end.velocity_dofs - self.flow.velocity_dofs
            return np.zeros_like(change) if result.step.follows_jump else change
        return 2 * (result.end.velocity_dofs - result.mean.velocity_dofs)

    def estimate_error(self, result: FlowStep, bound_suffices: bool = False) -> ErrorEstimate:
        change = self.velocity_change(result)
        ratio = self._error_norm.of_velocity_change(
            result.mean, result.end, change, result.step.length
        )
        if result.stages and not result.is_settled:
            ratio = max(ratio, self._local_error(result))
        return ErrorEstimate(ratio, ToleranceUnmet())

    def accept(self, result: FlowStep) -> None:
        if self._is_adaptive and result.stages:
            self._has_settled = result.is_settled or self._is_unchanged(result.end)
        self.flow = result.end
        self.mean = result.mean
        self._data_time = result.step.data_time(1)
        self._error_norm.accept(result.step.length)
        self.budget.accumulate(result.mean, result.step.length)
        # A pulse in the data may lie between the ends of a fixed step.
        within = [] if self._is_adaptive else [self._rule_for_mean(result.step)]
        self._head_range.widen(result.mean, result.end, [*within, ([self._data_time], [1.0])])
        self.budget.observe(self.reported)
        self.budget.check(result.step.end)

    def explain(self, failure: StepFailed, step: Step) -> SolveError:
        if not isinstance(failure, FlowFailed):
            return unmet_tolerance(step)
        cause = str(failure)
        pressures = sum("pressure" in each.values for each in self._solver.problem.boundaries)
        if self._solver.equations.has_inertia and pressures > 1:
            cause += (
                " Between two pressures, water speeds up without bound if its walls suck strongly; "
                "then give the inlet a `velocity`."
            )
        return SolveError(
            f"no step can follow the flow at t = {step.start:.7g}: {cause} The frames so far are "
            "kept."
        )

    def _start(self) -> None:
        solver = self._solver
        self.flow = first_flow(solver)
        self._initial_pressure = self._stored.pressure_of(self.flow)
        self._initial_water = self.flow.extra_water
        self._data_time = 0.0
        if not (self.has_time_derivative or solver.equations.depends_on_solutes):
            self._latest = solver.forcings.first, self.flow
            if not solver.equations.is_nonlinear:
                self._superposition.add(*self._latest)

    def _resume(self, saved: State) -> None:
        elements = self._solver.sampler.elements
        self._initial_pressure = saved.fields["initial_pressure"]
        self._data_time = saved.values["data_time"]
        water = saved.fields.get("extra_water")
        drainable = self._drainable_volumes()
        is_same = np.allclose(saved.values.get("drainable", 0), drainable, rtol=1e-9, atol=0)
        if not is_same or (water is not None) != self._solver.problem.has_water_content:
            raise InputError(
                "`unconfined`, `specific_yield` or `free_surface` has changed since the "
                "checkpoint, so the water budget could not close. Put it back, or run without "
                "--restart.",
                "region",
            )
        self._initial_water = None if water is None else water[:, 1]
        if boundaries := self._solver.free_boundaries:
            boundaries.upwinding = saved.values.get("upwinding", 1.0)
        flow = self._solver.restored(
            self._solver.forcings.at([self._data_time]),
            saved.fields["velocity"],
            saved.fields["pressure"][:, None],
            saved.fields["traction"].reshape(-1, elements.dim, elements.modes),
            np.array(saved.values["screens"]),
            None if water is None else water[:, 0],
        )
        if "well_pressures" in saved.values:
            flow = replace(flow, well_pressures=np.array(saved.values["well_pressures"], float))
        self.flow = replace(
            flow, unknowns=saved.values["unknowns"], iterations=saved.values["iterations"]
        )

    def _rule_for_mean(self, step: Step) -> Rule:
        """The times and the weights that give the data's mean over a step."""
        times = [step.data_time(fraction) for fraction in SDIRK4.samples.tolist()]
        return mean_rule(step, self._averaged_series) or (times, SDIRK4.sample_weights.tolist())

    def _drainable_volumes(self) -> list[float]:
        regions, boundaries = len(self._solver.problem.regions), self._solver.free_boundaries
        storage = boundaries.storage if boundaries else None
        return storage.drainable_volumes(regions) if storage else [0.0] * regions

    def _by_stages(self, tableau: Tableau, step: Step, buoyancy: BuoyancyInStep | None) -> FlowStep:
        equations = FlowStages(self._solver, tableau, step, self._averaged_series, buoyancy)
        stages = sdirk_stages(equations, tableau, self.flow, step.length)
        mean = mean_flow(stages, tableau.weights.tolist())
        start, end = self.flow.extra_water, stages[-1].extra_water
        if start is not None and end is not None:
            mean = replace(mean, extra_water=(start + end) / 2, water_change=end - start)
        return FlowStep(step, mean, stages[-1], tuple(stages))

    def _if_settled(self, step: Step, buoyancy: BuoyancyInStep | None) -> FlowStep | None:
        """The step by a single stage, if its data are constant and it leaves the flow as good as
        unchanged. Otherwise that is not tried again before the next step."""
        if not (self._has_settled and self._is_adaptive):
            return None
        self._has_settled = False
        forcings = self._solver.forcings
        last = forcings.at([step.data_time(1)])
        if any(forcings.at([step.data_time(f)]) is not last for f in SDIRK4.samples.tolist()):
            return None
        result = self._by_stages(EULER, step, buoyancy)
        self._has_settled = self._is_unchanged(result.end)
        return replace(result, is_settled=True) if self._has_settled else None

    def _is_unchanged(self, end: Flow) -> bool:
        """Whether a step's end is so near the present flow that no method could err by much."""
        stored = self._stored
        change = stored.history(0, stored.of(end) - stored.of(self.flow))
        return self._error_norm.is_negligible(change, stored.history(0, self._since_start(end)))

    def _since_start(self, flow: Flow) -> Floats:
        """A flow's stored fields, less the pressure and the water of t = 0."""
        at_rest = np.zeros_like(flow.velocity_dofs)
        initial = StageHistory(0, at_rest, self._initial_pressure, self._initial_water)
        return self._stored.of(flow) - self._stored.joined(initial)

    def _quasi_steady(self, forcing: Forcing, buoyancy: Floats | None, check: bool) -> Flow:
        """The steady flow under these data. It is the same object for as long as they are."""
        if buoyancy is not None:
            return self._solver.steady(forcing, buoyancy, check)
        if self._latest is None or self._latest[0] is not forcing:
            flow = self._superposition.find(forcing)
            if flow is None:
                flow = self._solver.steady(forcing, None, check)
                if not self._solver.equations.is_nonlinear:
                    self._superposition.add(forcing, flow)
            self._latest = forcing, flow
        return self._latest[1]

    def _local_error(self, result: FlowStep) -> float:
        """The method's own estimate, over the error allowed. It is filtered by the stage's matrix,
        so that stiff components do not count."""
        stored = self._stored
        start = stored.of(self.flow)
        changes = np.array([stored.of(flow) - start for flow in result.stages])
        if self._tableau is EULER:
            estimate = (changes[0] - self._filtered(result.step, changes[0])) / 2
        else:
            embedded_error = np.tensordot(self._tableau.error_weights, changes, 1)
            estimate = self._filtered(result.step, embedded_error)
        sizes = estimate, changes[-1], self._since_start(result.end)
        return self._error_norm.of_local_error(*(stored.history(0, each) for each in sizes))

    def _filtered(self, step: Step, fields: Floats) -> Floats:
        """What a stage without any data leaves of some stored fields."""
        with self._solving():
            forcing = self._solver.forcings.at([step.data_time(1)])
            history = self._stored.history(self._tableau.gamma * step.length, fields)
            return self._stored.joined(self._solver.filter_estimate(forcing, history))

    @contextmanager
    def _solving(self) -> Iterator[None]:
        """Count the time, and have a shorter step tried if Newton's method diverges."""
        start = time.perf_counter()
        try:
            yield
        except Diverged as failure:
            raise FlowFailed(str(failure)) from None
        finally:
            self.seconds += time.perf_counter() - start
