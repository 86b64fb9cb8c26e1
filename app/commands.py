"""What each command does. All functions here are collective over all ranks.

DOLFINx is slow to load. So the modules that need it are imported only once the case has been
checked, and a bad case is refused at once.
"""

import argparse
import gc
import shlex
import time
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from brinkflow import environment
from brinkflow.casefile.case import Case
from brinkflow.casefile.load import read_case
from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import BrinkflowError, log
from brinkflow.core.parallel import collective
from brinkflow.demo import catalogue, copy_demo, time_unit
from brinkflow.printed_results import result_lines
from brinkflow.results.folder import XDMF
from brinkflow.results.pictures.launch import draw_pictures
from brinkflow.results.pictures.options import Options, read_options, read_sections
from brinkflow.results.rerun import Origin
from brinkflow.signals import undo_petsc_handlers
from brinkflow.solute_tables import Summary
from brinkflow.start import output_for, problem_of, together

WORLD = MPI.COMM_WORLD


def carry_out(options: argparse.Namespace) -> None:
    """Carry out the command that the parsed command line names."""
    commands = {
        "run": _run,
        "check": _check,
        "converge": _converge,
        "demo": _demo,
        "plot": _plot,
        "export": _export,
        "report": _report,
    }
    with together(WORLD):
        commands[options.command](options)


def _run(options: argparse.Namespace) -> None:
    _solve(options.case, options.output, options)


def _check(options: argparse.Namespace) -> None:
    _, problem = _read(options.case, options.set)
    _check_petsc(problem)
    from brinkflow.describe import describe

    _print_once(describe(problem, WORLD))


def _converge(options: argparse.Namespace) -> None:
    case, problem = _read(options.case, options.set)
    output = output_for(options.output, case.path, WORLD)
    origin = Origin.of(case, whole=True)
    _check_petsc(problem)
    if problem.accuracy:
        log.info("converge refines evenly, and leaves [accuracy] aside.")
    from brinkflow.converge import converge
    from brinkflow.convergence_tables import tables

    study = converge(problem, WORLD, options.levels, output, origin, options.restart, options.quiet)
    _print_once(tables(study))
    log.info("The table and its picture are in %s.", output)


def _demo(options: argparse.Namespace) -> None:
    if options.name is None:
        _print_once("\n".join(f"{name:10}{title}" for name, title in catalogue().items()))
        return
    case_file = f"{options.name}.toml"
    output = output_for(options.output, Path(f"{options.name}.out", case_file), WORLD)
    with collective(WORLD):
        if WORLD.rank == 0:
            copy_demo(options.name, output)
    _solve(output / case_file, output, options)
    shown = read_options([], "auto", [], time_unit(options.name))
    title = catalogue()[options.name].removesuffix(".")
    try:
        _draw(output, shown)
        # The report loads the same libraries into this process, so only if they have worked.
        _write_report(output, shown, title)
    except BrinkflowError as error:  # the run itself has succeeded
        log.warning("brinkflow: %s", error)
        log.warning("For the report: brinkflow report %s", shlex.quote(str(output)))


def _plot(options: argparse.Namespace) -> None:
    picture_options = read_options(options.times, options.scale, options.solute, options.time_unit)
    views = {"regions": options.region, "sections": read_sections(options.section)}
    _draw(options.folder, replace(picture_options, **views, format=options.format))


def _export(options: argparse.Namespace) -> None:
    from brinkflow.results.gis.export import export

    with collective(WORLD):
        if WORLD.rank == 0:
            files = export(options.folder, options.pixel, options.crs)
            names = ", ".join(path.name for path in files)
            log.info("The maps are in %s: %s.", files[0].parent, names)


def _report(options: argparse.Namespace) -> None:
    _write_report(options.folder, read_options([], "auto", [], options.time_unit), options.title)


def _solve(case_file: Path, given_output: Path | None, options: argparse.Namespace) -> None:
    """Run a case, and print its main results."""
    reading_started = time.perf_counter()
    case, problem = _read(case_file, options.set)
    output = output_for(given_output, case.path, WORLD)
    origin = None if problem.accuracy else Origin.of(case)
    reading_seconds = time.perf_counter() - reading_started
    with environment.loading_solver():
        from brinkflow.running import simulate

        gc.freeze()  # the garbage collector need never scan what the imports made
    _check_petsc(problem)
    # The run's time includes reading its case, but not loading DOLFINx.
    started = time.perf_counter() - reading_seconds
    if problem.accuracy:
        _solve_to_tolerance(case, problem, output, options, started)
        return
    outcome, _ = simulate(problem, WORLD, output, options.restart, options.quiet, started, origin)
    _tell(result_lines(outcome.summary))
    _tell_done(outcome.summary, output)


def _solve_to_tolerance(
    case: Case, problem: Problem, output: Path, options: argparse.Namespace, started: float
) -> None:
    from brinkflow.accuracy.in_folder import run_in_folder
    from brinkflow.accuracy.printed import accuracy_lines
    from brinkflow.results.finished_run import FinishedRun

    answer = run_in_folder(case, problem, WORLD, output, options.restart, options.quiet, started)
    summary = answer.outcome.summary if answer else FinishedRun(output, WORLD).summary
    _tell(result_lines(summary))
    _tell(accuracy_lines(summary["accuracy"]))
    if answer and answer.shortfall:
        raise BrinkflowError(f"{answer.shortfall} The best run is in '{output}'.")
    _tell_done(summary, output)


def _tell(lines: Iterable[str]) -> None:
    for line in lines:
        log.info("%s", line)


def _tell_done(summary: Summary, output: Path) -> None:
    log.info(
        "Done in %.1f s. The results are in %s; open %s in ParaView.",
        summary["seconds"]["total"],
        output,
        output / XDMF,
    )


def _read(case_file: str | Path, overrides: list[str]) -> tuple[Case, Problem]:
    """The case as it was typed, with the overrides of `--set`, and its checked form."""
    with collective(WORLD):
        case = read_case(case_file, overrides)
    return case, problem_of(case, WORLD)


def _check_petsc(problem: Problem) -> None:
    """Load and check PETSc, and remove the signal handlers that it installs as it starts."""
    environment.check_petsc(problem.needs_mumps)
    undo_petsc_handlers()


def _draw(folder: Path, options: Options) -> None:
    log.info("Drawing the pictures.")
    with collective(WORLD):
        if WORLD.rank == 0:
            files = draw_pictures(folder, options)
            log.info("The pictures are in %s: %s.", folder, ", ".join(files))


def _write_report(folder: Path, options: Options, title: str | None) -> None:
    with collective(WORLD):
        if WORLD.rank == 0:
            with environment.importing():
                from brinkflow.results.report.write import write_report

            log.info("The report is %s.", write_report(folder, options, title))


def _print_once(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)
