"""A run, stage by stage."""

import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import (
    BrinkflowError,
    InputError,
    Interrupted,
    SolveError,
    log,
    naming,
)
from brinkflow.core.parallel import Comm, collective, reduce
from brinkflow.forms.elements import Elements, elements_of
from brinkflow.meshes.build import build_mesh
from brinkflow.meshes.split import SplitMesh
from brinkflow.progress import Progress
from brinkflow.results import summary as summaries
from brinkflow.results.balance import check_region_budgets
from brinkflow.results.checkpoint import identity
from brinkflow.results.folder import Folder
from brinkflow.results.recorder import Recorder
from brinkflow.results.rerun import Origin, Rerun
from brinkflow.results.stored_mesh import stored_mesh
from brinkflow.signals import StopRequest
from brinkflow.solver.checks import check_on_mesh
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.flow.start import first_flow
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.steady import settle
from brinkflow.solver.stepping.transient import Transient
from brinkflow.solver.stepping.water import Water
from brinkflow.version import VERSION

#: Seconds for which rows of the history may wait in memory.
_HISTORY_DELAY = 2.0


@dataclass(frozen=True)
class Outcome:
    summary: dict[str, Any]
    mesh: SplitMesh
    elements: Elements
    flow: Flow
    mixture: Mixture | None


class Stopwatch:
    """Wall time by stage. A stage within another is not counted twice."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("mesh", "flow", "transport", "output"), 0.0)

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        start, counted = time.perf_counter(), sum(self.seconds.values())
        yield
        within = sum(self.seconds.values()) - counted
        self.seconds[stage] += time.perf_counter() - start - within


@contextmanager
def locked(comm: Comm, path: Path) -> Iterator[Folder]:
    """The output folder, held by rank 0. Collective."""
    folder = Folder(path)
    try:
        with collective(comm):
            if comm.rank == 0:
                folder.lock()
        yield folder
    finally:
        folder.unlock()


def simulate(
    problem: Problem,
    comm: Comm,
    output: Path,
    restart: bool,
    quiet: bool,
    started: float,
    origin: Origin | None = None,
    replaces: bool = True,
    may_be_coarse: bool = False,
) -> Outcome:
    """Collective.

    Args:
        started: The `time.perf_counter()` at which the case was read.
        replaces: If false, earlier results stay even now, until `Rerun.finish` is called.
        may_be_coarse: As for `build_mesh`.
    """
    timed, mixture, transient, origin = Stopwatch(), None, None, origin or Origin()
    with naming(file=problem.file), ExitStack() as stack:
        with timed("mesh"):
            is_resumed = partial(_has_checkpoint_on, problem, output, origin) if restart else None
            mesh = build_mesh(problem, comm, may_be_coarse, is_resumed)
        with timed("flow"):
            elements = elements_of(problem.dim, problem.degree)
            sampler = Sampler(problem.regions, mesh, elements)
            checked = check_on_mesh(problem, sampler)
        with timed("output"):
            folder = stack.enter_context(locked(comm, output))
            stop = stack.enter_context(StopRequest(problem.schedule is not None))
            rerun = stack.enter_context(closing(Rerun(folder, origin)))
            recorder = Recorder(rerun, problem, mesh, checked.profiles, restart)
            stack.enter_context(_tidy_on_failure(recorder, output))
        log.info("Solving the flow on %d cells, with %d rank(s).", mesh.extent.cells, comm.size)
        with timed("flow"):
            solver = FlowSolver(problem, sampler, checked.data, checked.interfaces)
            stack.enter_context(closing(solver))
            water = Water(solver, checked.probes) if problem.flow_varies else None
            flow = _begin_flow(solver, water, recorder)
        if problem.transports:
            with timed("transport"):
                mixture = Mixture(problem, mesh, elements, flow, checked.probes)
                stack.enter_context(closing(mixture))
                transient = _begin(mixture, solver, water, recorder)
                flow = mixture.flow
        with timed("output"):
            recorder.begin(flow, sampler)
            if mixture and not transient:
                recorder.add_row(mixture, None)
            if not transient:
                recorder.add_frame(flow, mixture, None)
        if transient:
            with timed("transport"):
                _march(comm, transient, recorder, stop, timed, quiet)
        with timed("output"):
            flow = water.flow if water else flow
            found = checked.probes, mixture, recorder.extremes, recorder.watch
            summary = summaries.summarize(problem, mesh, elements, flow, *found)
            _check_water(solver, summary["flow"]["region_budget"])
        if water:
            summary["flow"] |= {"solves": solver.solves, "budget": water.gauges.budget()}
            timed.seconds["flow"] += water.seconds
            timed.seconds["transport"] -= water.seconds
        seconds = timed.seconds | {"total": time.perf_counter() - started}
        summary = {
            "format": summaries.FORMAT,
            "version": VERSION,
            **summary,
            "seconds": comm.bcast(seconds),
        }
        recorder.finish(summary)
        with collective(comm):
            if comm.rank == 0 and replaces:
                rerun.finish()
    return Outcome(summary, mesh, elements, flow, mixture)


def _has_checkpoint_on(problem: Problem, output: Path, origin: Origin, mesh: SplitMesh) -> bool:
    """Whether a restart would go on from a checkpoint on this mesh. Collective."""
    comm, stored = mesh.comm, None
    if comm.bcast(output.is_dir()):
        with locked(comm, output) as home, closing(Rerun(home, origin)) as rerun, collective(comm):
            if comm.rank == 0:
                rerun.recover()
                stored = stored_mesh(rerun.source())
    return bool(comm.bcast(stored) == identity(problem, mesh)["mesh"])


@contextmanager
def _tidy_on_failure(recorder: Recorder, output: Path) -> Iterator[None]:
    """The error tells where the frames are, if not in the output folder itself."""
    try:
        yield
    except BrinkflowError as error:
        recorder.tidy()
        if recorder.folder.path != output and isinstance(error, SolveError | Interrupted):
            where = f"This run is in '{recorder.folder.path}'; the earlier results are untouched."
            error.args = (f"{error} {where}",)
        raise


def _check_water(solver: FlowSolver, budgets: dict[str, Any]) -> None:
    try:
        check_region_budgets(solver.problem, solver.sampler, budgets)
    except SolveError:
        if solver.solves:
            raise
        raise InputError(
            "the checkpoint is at the end already, and its flow does not fit these data. Give a "
            "later end, or run without --restart.",
            "time.end",
        ) from None


def _begin_flow(solver: FlowSolver, water: Water | None, recorder: Recorder) -> Flow:
    """One that is solved only once gives its memory back."""
    if water is None:
        flow = first_flow(solver)
        if not solver.problem.repeats_flow:
            solver.close()
        return flow
    if saved := recorder.resumed:
        water.resume(saved.concentration, saved.record["transport"]["water"])
    else:
        water.start()
    return water.flow


def _begin(
    mixture: Mixture, solver: FlowSolver, water: Water | None, recorder: Recorder
) -> Transient | None:
    """Bring the solutes to their first frame. A steady state has no other."""
    if mixture.problem.steady:
        log.info("Solving for the steady state.")
        settle(mixture, solver)
        return None
    transient = Transient(mixture, water)
    if saved := recorder.resumed:
        transient.resume(saved.concentration, saved.record["transport"])
        log.info("Going on from the checkpoint at t = %g.", mixture.time)
    else:
        transient.start()
    return transient


def _march(
    comm: Comm,
    transient: Transient,
    recorder: Recorder,
    stop: StopRequest,
    timed: Stopwatch,
    quiet: bool,
) -> None:
    clock, mixture = transient.clock, transient.mixture
    if not recorder.resumed:
        with timed("output"):
            recorder.add_row(mixture, transient.water)
            recorder.add_frame(transient.flow, mixture, transient)
    flush_at = time.monotonic() + _HISTORY_DELAY
    with closing(Progress(clock.state.time, clock.schedule, quiet or comm.rank > 0)) as progress:
        while not clock.finished:
            asked, flush = reduce(comm, [stop.signal, time.monotonic() > flush_at], MPI.MAX)
            if asked:
                recorder.save(transient, durable=True, is_last=True)
                raise Interrupted(
                    f"stopped by {signal.Signals(int(asked)).name} at t = {clock.state.time:g}. A "
                    "checkpoint is written; add --restart to go on."
                )
            if flush:
                recorder.flush_history()
                flush_at = time.monotonic() + _HISTORY_DELAY
            try:
                frame_due = transient.advance()
            except SolveError:
                recorder.flush_history()
                raise
            recorder.add_row(mixture, transient.water)
            if frame_due:
                with timed("output"):
                    recorder.add_frame(transient.flow, mixture, transient)
            progress.show(clock.state.time)
