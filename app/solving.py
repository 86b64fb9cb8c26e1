"""One solve of a case on its mesh, from the models to the observers. It opens no file."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import InputError, SolveError
from brinkflow.meshes.build import build_mesh
from brinkflow.resolution import check_resolution, is_checked
from brinkflow.results.balance import check_region_budgets
from brinkflow.results.frames import FrameFields
from brinkflow.results.migrate import SUMMARY_FORMAT
from brinkflow.results.observers import Observation, Observer
from brinkflow.results.pathline_files import StoredPathlines
from brinkflow.results.pathlines import pathlines_table, stored_pathlines
from brinkflow.results.reporter import Reporter
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.flow.start import first_flow
from brinkflow.solver.inputs import Checked, check_on_mesh
from brinkflow.solver.models.constant_flow import ConstantFlow
from brinkflow.solver.models.flow import FlowModel
from brinkflow.solver.models.head_range import HeadRange
from brinkflow.solver.models.snapshot import Snapshot
from brinkflow.solver.models.steady import solve_steady
from brinkflow.solver.models.transient import TransientRun
from brinkflow.solver.pathlines.field import WaterFields
from brinkflow.solver.pathlines.groups import Group, trace_groups
from brinkflow.solver.pathlines.history import Archive, FlowHistory, SteadyFlow
from brinkflow.solver.resolution.reading import Readings
from brinkflow.solver.resolution.screen import Screen
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.state import State
from brinkflow.stopwatch import Stopwatch
from brinkflow.version import VERSION


@dataclass(frozen=True)
class Outcome:
    """What is left of a solve.

    Attributes:
        summary: The content of `summary.json`.
        time, last_frame: The end, and all fields then, also those that `output.fields` leaves out.
        pathlines: By the names of their tables; the same on every rank.
    """

    summary: dict[str, Any]
    time: float
    last_frame: FrameFields
    pathlines: dict[str, StoredPathlines]


class Solve:
    """Solves the problem of a flow solver, and tells the observers. Collective.

    Args:
        saved: The state to go on from, if any.
        frees_flow_solver: Whether a flow that is solved only once gives its memory back before the
            solutes take theirs.
        archive: Where to keep the steps of a changing flow for its pathlines; by default in memory.
    """

    def __init__(
        self,
        solver: FlowSolver,
        checked: Checked,
        observers: Sequence[Observer],
        timed: Stopwatch,
        saved: State | None = None,
        frees_flow_solver: bool = True,
        archive: Archive | None = None,
    ) -> None:
        self._solver = solver
        self._problem = solver.problem
        self._checked = checked
        self._observers = observers
        self._timed = timed
        self._saved = saved
        self._frees_flow_solver = frees_flow_solver
        self._screen: Screen | None = None
        self._history: FlowHistory | None = None
        if self._problem.pathlines and self._problem.flow_varies:
            self._history = FlowHistory(
                solver.sampler.mesh.comm,
                self._water_fields(),
                {} if archive is None else archive,
                saved.values["pathlines"] if saved else {},
            )

    def run(self) -> Outcome:
        reporter, last, tables, readings = self._solve()
        if any(each.doubt for each in readings.values()):
            with self._timed("resolution"):
                mesh, is_restart = self._solver.sampler.mesh, self._saved is not None
                check_resolution(self._problem, mesh, readings, self._readings_of, is_restart)
        pathlines = {}
        if self._problem.pathlines:
            with self._timed("pathlines"):
                groups = self._trace_pathlines(last.flow)
                tables["pathlines"] = {group.name: pathlines_table(group) for group in groups}
                pathlines = {group.name: stored_pathlines(group) for group in groups}
        seconds = self._solver.sampler.mesh.comm.bcast(self._timed.table())
        summary = {"format": SUMMARY_FORMAT, "version": VERSION, **tables, "seconds": seconds}
        fields = last.flow.fields()
        fields |= {each.names.concentration: each.concentration() for each in reporter.solutes}
        fields |= {each.names.diffusive_flux: each.diffusive_flux() for each in reporter.solutes}
        bounds = {each.names.concentration: each.bounds() for each in reporter.solutes}
        bounds |= last.flow.field_bounds()
        return Outcome(summary, last.time, FrameFields(fields, bounds), pathlines)

    def _solve(self) -> tuple[Reporter, Snapshot, dict[str, Any], Readings]:
        """Also gives the summary's tables, and what the screen of resolution has read."""
        reporter, last = self._steady() if self._problem.schedule is None else self._in_time()
        with self._timed("output"):
            tables = reporter.summary(last, self._checked.probes, self._solver.solves)
            self._check_water(tables["flow"]["region_budget"])
            readings = self._screen.readings(last, tables) if self._screen else {}
        return reporter, last, tables, readings

    def _readings_of(self, problem: Problem) -> Readings:
        """Mesh and solve another problem, of which the observers see nothing."""
        ours = self._solver.sampler
        mesh = build_mesh(problem, ours.mesh.comm, may_be_coarse=True)
        sampler = Sampler(problem.regions, mesh, ours.elements)
        checked = check_on_mesh(problem, sampler)
        with closing(FlowSolver(problem, sampler, checked.data, checked.interfaces)) as solver:
            return Solve(solver, checked, [_Waiting(self._observers)], Stopwatch())._solve()[-1]

    def _steady(self) -> tuple[Reporter, Snapshot]:
        with self._timed("flow"):
            flow = self._steady_flow()
        with self._timed("transport" if self._problem.steady else "flow"):
            snapshot = solve_steady(self._solver, flow, self._checked.probes)
        with self._timed("output"):
            snapshot = replace(snapshot, flow=self._with_limiter(snapshot.flow))
        return self._start_reporting(snapshot), snapshot

    def _in_time(self) -> tuple[Reporter, Snapshot]:
        schedule = self._problem.schedule
        assert schedule is not None
        probes = self._checked.probes
        saved = self._saved
        timed = self._timed
        flow: FlowModel | ConstantFlow
        with timed("flow"):
            if self._problem.flow_varies:
                flow = FlowModel(self._solver, schedule, probes, saved["flow"] if saved else None)
            else:
                flow = ConstantFlow(self._steady_flow())
        with timed("transport"):
            transient = TransientRun(self._solver, flow, schedule, probes, saved)
        first = flow.reported if isinstance(flow, FlowModel) else self._with_limiter(flow.flow)

        def as_reported(snapshot: Snapshot) -> Snapshot:
            return replace(snapshot, flow=flow.reported if isinstance(flow, FlowModel) else first)

        with closing(transient):
            snapshot = as_reported(transient.snapshot())
            reporter = self._start_reporting(snapshot)
            with timed("transport" if snapshot.solutes else "flow"):
                while not snapshot.is_last:
                    start = snapshot.time
                    snapshot = as_reported(transient.advance())
                    if self._history and isinstance(flow, FlowModel):
                        with timed("pathlines"):
                            self._history.add(flow.mean, snapshot.time - start)
                    with timed("output"):
                        self._report(reporter, snapshot)
                timed.add("flow", flow.seconds)
        return reporter, snapshot

    def _steady_flow(self) -> Flow:
        flow = first_flow(self._solver)
        if self._frees_flow_solver and not self._problem.repeats_flow:
            self._solver.close()
        return flow

    def _with_limiter(self, steady: Flow) -> Flow:
        return HeadRange(self._solver, steady, 0.0, {}).limiting(steady)

    def _report(self, reporter: Reporter, snapshot: Snapshot) -> None:
        if self._screen:
            self._screen.observe(snapshot)
        reporter.report(self._with_own_state(snapshot))

    def _with_own_state(self, snapshot: Snapshot) -> Snapshot:
        """A snapshot whose state also has those of the flow's history and of the screen."""
        of_models = snapshot.state
        if of_models is None:
            return snapshot

        def state() -> State:
            models = of_models()
            parts = {"pathlines": self._history, "resolution": self._screen}
            own = {name: part.state() for name, part in parts.items() if part}
            return State(models.fields, models.values | own)

        return replace(snapshot, state=state)

    def _trace_pathlines(self, last: Flow) -> list[Group]:
        flows = self._history or SteadyFlow(self._water_fields().of(last))
        return trace_groups(self._problem, self._solver.sampler, flows)

    def _water_fields(self) -> WaterFields:
        return WaterFields(self._problem, self._solver.sampler, self._checked.data)

    def _start_reporting(self, first: Snapshot) -> Reporter:
        with self._timed("output"):
            reporter = Reporter(
                self._problem,
                self._solver.sampler,
                self._checked.profiles,
                self._observers,
                first,
                self._saved,
            )
            if is_checked(self._problem):
                saved = self._saved.values.get("resolution", {}) if self._saved else {}
                self._screen = Screen(self._checked, self._solver.sampler, first, saved)
            if self._saved is None:
                self._report(reporter, first)
            elif self._screen and first.is_last:  # the checkpoint may be of a run without one
                self._screen.observe(first)
        return reporter

    def _check_water(self, budgets: dict[str, Any]) -> None:
        try:
            check_region_budgets(self._problem, self._solver.sampler, budgets)
        except SolveError:
            if self._solver.solves:
                raise
            raise InputError(
                "the checkpoint is at the end already, and its flow does not fit these data. Give "
                "a later end, or run without --restart.",
                "time.end",
            ) from None


class _Waiting(Observer):
    """Lets the observers of a run act while another solve goes on."""

    def __init__(self, observers: Sequence[Observer]) -> None:
        self._observers = observers

    def observe(self, observation: Observation) -> None:
        if observation.state:
            for observer in self._observers:
                observer.wait()
