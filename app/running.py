"""A run into a folder: a solve, with the observers that write its results and let it be stopped."""

import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path

from mpi4py import MPI

from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import BrinkflowError, Interrupted, SolveError, log, naming
from brinkflow.core.parallel import Comm, collective, reduce
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.build import build_mesh
from brinkflow.meshes.split import SplitMesh
from brinkflow.progress import Progress
from brinkflow.results.folder import Folder
from brinkflow.results.observers import Observation, Observer
from brinkflow.results.recorder import Recorder
from brinkflow.results.rerun import Origin, Rerun
from brinkflow.results.restart import mesh_fingerprint, stored_mesh_fingerprint
from brinkflow.signals import StopRequest
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.inputs import check_on_mesh
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solving import Outcome, Solve
from brinkflow.stopwatch import Stopwatch

#: Seconds for which rows of the history may wait in memory.
_HISTORY_DELAY = 2.0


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
    observers: Sequence[Observer] = (),
    mesh: SplitMesh | None = None,
    stop: StopRequest | None = None,
) -> tuple[Outcome, SplitMesh]:
    """Mesh, check and solve a problem, and write its results. Collective.

    Args:
        started: The `time.perf_counter()` at which the case was read.
        replaces: If false, earlier results stay even now, until `Rerun.finish` is called.
        may_be_coarse: As for `build_mesh`.
        observers: Any beside those that write.
        mesh: One to solve on, in place of the problem's own.
        stop: The request that notes signals, if the caller has one open.
    """
    timed = Stopwatch(started)
    origin = origin or Origin()
    with naming(file=problem.file), ExitStack() as stack:
        with timed("mesh"):
            keeps_straight = partial(_has_checkpoint_on, output, origin) if restart else None
            mesh = mesh or build_mesh(problem, comm, may_be_coarse, keeps_straight)
        with timed("flow"):
            sampler = Sampler(problem.regions, mesh, elements_of(problem.dim, problem.degree))
            checked = check_on_mesh(problem, sampler)
        with timed("output"):
            folder = stack.enter_context(locked(comm, output))
            stop = stop or stack.enter_context(StopRequest(problem.schedule is not None))
            rerun = stack.enter_context(closing(Rerun(folder, origin)))
            recorder = Recorder(rerun, problem, sampler, restart)
            stack.enter_context(_tidy_on_failure(recorder, output))
        observers = [*observers, recorder, _Interruptions(comm, stop, recorder)]
        if problem.schedule and not quiet and comm.rank == 0:
            observers.append(stack.enter_context(closing(Progress(problem.schedule))))

        log.info("Solving the flow on %d cells, with %d rank(s).", mesh.counts.cells, comm.size)
        with timed("flow"):
            solver = FlowSolver(problem, sampler, checked.data, checked.interfaces)
            stack.enter_context(closing(solver))
        saved = recorder.resumed.state if recorder.resumed else None
        outcome = Solve(solver, checked, observers, timed, saved, archive=recorder.archive).run()
        recorder.finish(outcome.summary, list(outcome.pathlines.values()))
        with collective(comm):
            if comm.rank == 0 and replaces:
                rerun.finish()
    return outcome, mesh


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


class _Interruptions(Observer):
    """Between steps, it answers a signal with a checkpoint, and has the history written in time."""

    def __init__(self, comm: Comm, stop: StopRequest, recorder: Recorder) -> None:
        self._comm = comm
        self._stop = stop
        self._recorder = recorder
        self._flush_at = time.monotonic() + _HISTORY_DELAY

    def observe(self, observation: Observation) -> None:
        if observation.is_last or observation.state is None:
            return
        own = self._stop.signal, time.monotonic() > self._flush_at
        signal_number, is_flush_due = reduce(self._comm, own, MPI.MAX)
        if signal_number:
            self._recorder.save(observation.state(), durable=True, is_last=True)
            raise Interrupted(
                f"stopped by {signal.Signals(int(signal_number)).name} at t = "
                f"{observation.time:g}. A checkpoint is written; add --restart to go on."
            )
        if is_flush_due:
            self._recorder.flush_history()
            self._flush_at = time.monotonic() + _HISTORY_DELAY

    def wait(self) -> None:
        if signal_number := reduce(self._comm, self._stop.signal, MPI.MAX):
            raise Interrupted(
                f"stopped by {signal.Signals(int(signal_number)).name} while the results were "
                "being checked. A checkpoint is written; add --restart to go on."
            )


def _has_checkpoint_on(output: Path, origin: Origin, mesh: SplitMesh) -> bool:
    """Whether a restart would go on from a checkpoint on this mesh. Collective."""
    comm = mesh.comm
    stored = None
    if comm.bcast(output.is_dir()):
        with locked(comm, output) as home, closing(Rerun(home, origin)) as rerun, collective(comm):
            if comm.rank == 0:
                rerun.recover()
                stored = stored_mesh_fingerprint(rerun.source())
    return bool(comm.bcast(stored) == mesh_fingerprint(mesh))


@contextmanager
def _tidy_on_failure(recorder: Recorder, output: Path) -> Iterator[None]:
    """Leave the results usable. The error tells where they are, if not in the output folder
    itself."""
    try:
        yield
    except BrinkflowError as error:
        if isinstance(error, SolveError):
            recorder.flush_history()
        recorder.tidy()
        if recorder.folder.path != output and isinstance(error, SolveError | Interrupted):
            where = f"This run is in '{recorder.folder.path}'; the earlier results are untouched."
            error.args = (f"{error} {where}",)
        raise
