"""`brinkflow converge`: runs a case on ever finer meshes, and writes the study of its errors.

Each level halves the cell size, and is an ordinary run in a subfolder of its own. The levels of an
earlier study are replaced only when all new levels have finished, so a study that is stopped loses
nothing.
"""

import json
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from brinkflow.casefile.problem import Problem, Schedule
from brinkflow.convergence_study import Study, errors_in_time, study_of
from brinkflow.core import limits
from brinkflow.core.errors import InputError, naming
from brinkflow.core.parallel import Comm, collective
from brinkflow.meshes import capacity
from brinkflow.meshes.build import build_mesh
from brinkflow.results.case_record import write_record
from brinkflow.results.folder import CASE, CHECKPOINT, SUMMARY, XDMF, Folder
from brinkflow.results.rerun import Origin, Rerun
from brinkflow.running import locked, simulate
from brinkflow.solute_tables import Summary

_STUDY_FILE = "converge.json"
_PICTURE_FILE = "converge.png"
#: The subfolder of the run that measures the error in time.
_SHORTER_STEPS = "shorter-steps"
#: That run has half the fixed step, or the tolerance of adaptive steps divided by this.
_TOLERANCE_DIVISOR = 30
_LEAST_TOLERANCE = 1e-10


def converge(
    problem: Problem,
    comm: Comm,
    levels: int,
    output: Path,
    origin: Origin,
    restart: bool,
    quiet: bool,
) -> Study:
    """Run the levels, write `converge.json` and `converge.png`, and return the study. Collective.

    Args:
        problem: The problem on the coarsest level.
        levels: The number of meshes.
        origin: The case's file, and the hash of the whole case.
        restart: Keep the finished levels, and go on from checkpoints, where they have that hash.
        quiet: Show no progress bar.
    """
    _check_levels(problem, comm, levels)
    runs = _Runs(comm, output, origin, problem.refine + levels - 1, restart, quiet)
    with locked(comm, output) as folder:
        with collective(comm):
            if comm.rank == 0:
                folder.check_free([_STUDY_FILE, _PICTURE_FILE, CASE])
                if not folder.holds_results():
                    folder.note(case=origin.seen_from(output))
        study = _run_study(problem, levels, runs)
        with collective(comm):
            if comm.rank == 0:
                _write_study(folder, study, origin)
        runs.replace_earlier_results()
        with collective(comm):
            if comm.rank == 0:
                from brinkflow.convergence_picture import draw_study  # it loads Matplotlib

                draw_study(folder, _PICTURE_FILE, study, problem.degree)
    return study


def _check_levels(problem: Problem, comm: Comm, levels: int) -> None:
    """Refuse too many levels, or a finest mesh that is too large, before any is run. Collective."""
    with naming(file=problem.file):
        most = limits.REFINEMENTS + 1 - problem.refine
        if not 1 <= levels <= most:
            raise InputError(f"{levels} is not allowed. Give 1 to the limit of {most}.", "--levels")
        coarsest_cells = build_mesh(problem, comm, may_be_coarse=True).counts.cells
        finest_cells = coarsest_cells * 2 ** (problem.dim * (levels - 1))
        capacity.check_size(finest_cells, problem, capacity.total_memory(comm))


def _run_study(problem: Problem, levels: int, runs: "_Runs") -> Study:
    """Run each level, and once more with shorter steps if errors in time are needed. Collective."""
    problems = [replace(problem, refine=problem.refine + level) for level in range(levels)]
    problems[:-1] = [replace(coarser, checks_resolution=False) for coarser in problems[:-1]]
    summaries = [runs.run(f"level-{level}", refined) for level, refined in enumerate(problems)]
    has_exact_solution = any(summary.get("errors") for summary in summaries)
    time_errors = {}
    if problem.schedule and not has_exact_solution:
        # The error in time is about the same on each mesh, so a coarse one shows it cheaply.
        level = max(levels - 3, 0)
        schedule = _with_shorter_steps(problem.schedule)
        shorter = runs.run(
            _SHORTER_STEPS, replace(problems[level], schedule=schedule, checks_resolution=False)
        )
        time_errors = errors_in_time(summaries[level], shorter, schedule.scheme)
    return study_of(summaries, time_errors, problem.degree)


def _with_shorter_steps(schedule: Schedule) -> Schedule:
    step = None if schedule.step is None else schedule.step / 2
    tolerance = max(schedule.tolerance / _TOLERANCE_DIVISOR, _LEAST_TOLERANCE)
    return replace(schedule, step=step, tolerance=tolerance)


def _write_study(folder: Folder, study: Study, origin: Origin) -> None:
    """Write `converge.json`, and remove the picture of an earlier study. For rank 0."""
    folder.note_study()
    folder.claim([_STUDY_FILE])
    folder.remove([_PICTURE_FILE])
    folder.write(_STUDY_FILE, study.as_json())
    if not folder.has(XDMF):  # a folder that also holds a plain run stays that run's
        folder.note(case=origin.seen_from(folder.path))
        if origin.record:
            write_record(folder, origin.record.content())


@dataclass(frozen=True)
class _StoredRun:
    """What a subfolder holds of the run that is wanted there. Only a finished run has a summary."""

    has_checkpoint: bool = False
    summary: Summary | None = None


class _Runs:
    """The runs of one study, each in a subfolder of `output`. Its methods are collective.

    Args:
        finest_refine: The finest level's `refine`. Coarser meshes may follow curves poorly.
    """

    def __init__(
        self,
        comm: Comm,
        output: Path,
        origin: Origin,
        finest_refine: int,
        restart: bool,
        quiet: bool,
    ) -> None:
        self._comm = comm
        self._output = output
        self._origin = origin
        self._finest_refine = finest_refine
        self._restart = restart
        self._quiet = quiet
        self._origin_by_folder: dict[Path, Origin] = {}

    def run(self, subfolder: str, problem: Problem) -> Summary:
        """The problem's summary. Earlier results in the subfolder stay, for now."""
        path = self._output / subfolder
        origin = replace(self._origin, data=f"{self._origin.data}-{problem.refine}")
        if origin.record:
            settings: dict[str, object] = {"mesh.refine": problem.refine} if problem.refine else {}
            if problem.schedule and subfolder == _SHORTER_STEPS:
                key = "tolerance" if problem.schedule.step is None else "step"
                settings[f"time.{key}"] = getattr(problem.schedule, key)
            origin = replace(origin, record=origin.record.with_settings(settings))
        self._origin_by_folder[path] = origin
        stored = self._stored_run(path, origin) if self._restart else _StoredRun()
        if stored.summary is not None:
            return stored.summary
        outcome, _ = simulate(
            problem,
            self._comm,
            path,
            restart=stored.has_checkpoint,
            quiet=self._quiet,
            started=time.perf_counter(),
            origin=origin,
            replaces=False,
            may_be_coarse=problem.refine < self._finest_refine,
        )
        return outcome.summary

    def replace_earlier_results(self) -> None:
        """In each subfolder, put the new results in place of an earlier study's."""
        for path, origin in self._origin_by_folder.items():
            with self._opened(path, origin) as rerun:
                if self._comm.rank == 0:
                    rerun.finish()

    def _stored_run(self, path: Path, origin: Origin) -> _StoredRun:
        """What a restart can use. Results of another case, or of another level, do not count."""
        stored = _StoredRun()
        with self._opened(path, origin) as rerun:
            if self._comm.rank == 0:
                rerun.recover()
                folder = rerun.source()
                if rerun.is_of_this_case(folder):
                    stored = _StoredRun(folder.has(CHECKPOINT), _stored_summary(folder))
        stored = self._comm.bcast(stored)
        return stored

    @contextmanager
    def _opened(self, path: Path, origin: Origin) -> Iterator[Rerun]:
        """A subfolder, locked for rank 0 to use. An error there is raised on every rank."""
        with (
            locked(self._comm, path) as folder,
            closing(Rerun(folder, origin)) as rerun,
            collective(self._comm),
        ):
            yield rerun


def _stored_summary(folder: Folder) -> Summary | None:
    return json.loads((folder.path / SUMMARY).read_bytes()) if folder.has(SUMMARY) else None
