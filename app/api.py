"""The public functions."""

import os
import time
from pathlib import Path

from brinkflow import environment
from brinkflow.accuracy.in_folder import run_in_folder
from brinkflow.accuracy.rounds import NotMet
from brinkflow.casefile.case import Case
from brinkflow.casefile.load import read_case
from brinkflow.casefile.outputs import profile_headings
from brinkflow.casefile.problem import Problem
from brinkflow.casefile.resolve import resolve
from brinkflow.core.errors import InputError, brief
from brinkflow.core.parallel import Comm, collective
from brinkflow.forms.elements import elements_of
from brinkflow.result import Result
from brinkflow.results.finished_run import FinishedRun
from brinkflow.results.frames import StoredFrames
from brinkflow.results.in_memory import TableKeeper
from brinkflow.results.rerun import Origin
from brinkflow.running import simulate
from brinkflow.start import all_ranks, output_for, problem_of, together


def load_case(path: str | Path) -> Case:
    """Read a case file, and check all that can be checked without its mesh.

    Raises:
        InputError: With the file, the key and the cure.
    """
    case = read_case(path)
    resolve(case)
    return case


def run(
    case: str | Path | Case,
    output: str | Path | None = None,
    comm: Comm | None = None,
    *,
    restart: bool = False,
    quiet: bool = False,
) -> Result:
    """Run a case, as `brinkflow run` does. Collective.

    Args:
        case: A case, or the path of its file.
        output: The folder for the results. By default CASE.out, in the working directory,
            unless that holds the results of another case file.
        comm: The ranks that run the case. By default all.
        restart: Go on from the folder's checkpoint.
        quiet: Show no progress bar.

    Raises:
        InputError: For bad input. Earlier results are then untouched.
        BrinkflowError: For a failed solve, a full disk or a signal. Finished results stay then
            too. Both reach every rank. Also if [accuracy] is not met: the folder then holds the
            best run, and the error's `result` is its `Result`.
    """
    started = time.perf_counter()
    comm = all_ranks() if comm is None else comm
    with together(comm):
        with collective(comm):
            case = case if isinstance(case, Case) else read_case(case)
        problem = problem_of(case, comm)
        environment.check_petsc(problem.needs_mumps)
        folder = output_for(output, case.path, comm)
        if problem.accuracy:
            return _run_to_tolerance(case, problem, comm, folder, restart, quiet, started)
        tables = TableKeeper(comm, profile_headings(problem))
        outcome, mesh = simulate(
            problem, comm, folder, restart, quiet, started, Origin.of(case), observers=[tables]
        )
        stored = FinishedRun(folder, comm, outcome.summary)
        elements = elements_of(problem.dim, problem.degree)
        frames = StoredFrames(stored, mesh, elements, outcome.last_frame)
        source = stored if restart else tables  # only the folder has an earlier run's rows
        return Result(
            outcome.summary, folder, frames, source.history(), source.profiles(), outcome.pathlines
        )


def _run_to_tolerance(
    case: Case,
    problem: Problem,
    comm: Comm,
    folder: Path,
    restart: bool,
    quiet: bool,
    started: float,
) -> Result:
    """`run`, for a case with [accuracy]."""
    answer = run_in_folder(case, problem, comm, folder, restart, quiet, started)
    if answer is None:
        return open_result(folder, comm)
    outcome = answer.outcome
    stored = FinishedRun(folder, comm, outcome.summary)
    elements = elements_of(problem.dim, answer.degree)
    frames = StoredFrames(stored, answer.mesh, elements, outcome.last_frame)
    result = Result(
        outcome.summary, folder, frames, stored.history(), stored.profiles(), outcome.pathlines
    )
    if answer.shortfall:
        raise NotMet(f"{answer.shortfall} The best run is in '{folder}'.", result)
    return result


def open_result(folder: str | Path, comm: Comm | None = None) -> Result:
    """The result of a finished run of any release, read from its folder. Collective.

    Nothing is solved or written. The ranks share the mesh, however many of them ran the case.

    Args:
        folder: The run's output folder.
        comm: The ranks that open it. By default all.

    Raises:
        InputError: If the folder holds no finished run, a damaged one, or one of a later release.
    """
    comm = all_ranks() if comm is None else comm
    with together(comm):
        with collective(comm):
            if not isinstance(folder, str | os.PathLike):
                raise InputError(
                    f"{brief(folder)} is not a path. Give the output folder of a run.", "folder"
                )
        stored = FinishedRun(Path(folder), comm)
        frames = StoredFrames.open(stored)
        return Result(
            stored.summary,
            Path(folder),
            frames,
            stored.history(),
            stored.profiles(),
            stored.pathlines(),
        )
