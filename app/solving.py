"""One solve of a case on its mesh, from the models to the observers. It opens no file."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from brinkflow.core.errors import InputError, SolveError
from brinkflow.results.balance import check_region_budgets
from brinkflow.results.frames import FrameFields
from brinkflow.results.migrate import SUMMARY_FORMAT
from brinkflow.results.observers import Observer
from brinkflow.results.pathline_files import StoredPathlines
from brinkflow.results.pathlines import pathlines_table, stored_pathlines
from brinkflow.results.reporter import Reporter
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.flow.start import first_flow
from brinkflow.solver.inputs import Checked
from brinkflow.solver.models.constant_flow import ConstantFlow
from brinkflow.solver.models.flow import FlowModel
from brinkflow.solver.models.snapshot import Snapshot
from brinkflow.solver.models.steady import solve_steady
from brinkflow.solver.models.transient import TransientRun
from brinkflow.solver.pathlines.field import WaterFields
from brinkflow.solver.pathlines.groups import Group, trace_groups
from brinkflow.solver.pathlines.history import Archive, FlowHistory, SteadyFlow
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
        self._history: FlowHistory | None = None
        if self._problem.pathlines and self._problem.flow_varies:
            self._history = FlowHistory(
                solver.sampler.mesh.comm,
                self._water_fields(),
                {} if archive is None else archive,
                saved.values["pathlines"] if saved else {},
            )

    def run(self) -> Outcome:
        reporter, last = self._steady() if self._problem.schedule is None else self._in_time()
        with self._timed("output"):
            tables = reporter.summary(last, self._checked.probes, self._solver.solves)
            self._check_water(tables["flow"]["region_budget"])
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
        return Outcome(summary, last.time, FrameFields(fields, bounds), pathlines)

    def _steady(self) -> tuple[Reporter, Snapshot]:
        with self._timed("flow"):
            flow = self._steady_flow()
        with self._timed("transport" if self._problem.steady else "flow"):
            snapshot = solve_steady(self._solver, flow, self._checked.probes)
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
        with closing(transient):
            snapshot = transient.snapshot()
            reporter = self._start_reporting(self._with_history(snapshot))
            with timed("transport" if snapshot.solutes else "flow"):
                while not snapshot.is_last:
                    start = snapshot.time
                    snapshot = transient.advance()
                    if self._history and isinstance(flow, FlowModel):
                        with timed("pathlines"):
                            self._history.add(flow.mean, snapshot.time - start)
                    with timed("output"):
                        reporter.report(self._with_history(snapshot))
                timed.add("flow", flow.seconds)
        return reporter, snapshot

    def _steady_flow(self) -> Flow:
        flow = first_flow(self._solver)
        if self._frees_flow_solver and not self._problem.repeats_flow:
            self._solver.close()
        return flow

    def _with_history(self, snapshot: Snapshot) -> Snapshot:
        """A snapshot whose state also has that of the flow's history, if one is kept."""
        history, of_models = self._history, snapshot.state
        if history is None or of_models is None:
            return snapshot

        def state() -> State:
            models = of_models()
            return State(models.fields, models.values | {"pathlines": history.state()})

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
            if self._saved is None:
                reporter.report(first)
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
