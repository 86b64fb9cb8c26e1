"""What each command does. Those that solve load DOLFINx once their case has passed."""

import argparse
import gc
import time
from pathlib import Path

from mpi4py import MPI

from brinkflow import environment
from brinkflow.casefile.case import Case
from brinkflow.casefile.load import read_case
from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import BrinkflowError, log
from brinkflow.core.parallel import collective
from brinkflow.demo import catalogue, copy_demo, time_unit
from brinkflow.report import main_results
from brinkflow.results.folder import XDMF
from brinkflow.results.pictures.launch import draw_pictures
from brinkflow.results.pictures.options import Options, read_options
from brinkflow.results.rerun import Origin
from brinkflow.signals import undo_petsc_handlers
from brinkflow.start import output_for, problem_of, together

WORLD = MPI.COMM_WORLD


def carry_out(options: argparse.Namespace) -> None:
    """Collective."""
    commands = {"run": _run, "check": _check, "converge": _converge, "demo": _demo, "plot": _plot}
    with together(WORLD):
        commands[options.command](options)


def _say(text: str) -> None:
    if WORLD.rank == 0:
        print(text, flush=True)


def _read(path: str | Path, overrides: list[str]) -> tuple[Case, Problem]:
    with collective(WORLD):
        case = read_case(path, overrides)
    return case, problem_of(case, WORLD)


def _check_petsc(problem: Problem) -> None:
    environment.check_petsc(problem.needs_mumps)
    undo_petsc_handlers()


def _solve(path: Path, given: Path | None, options: argparse.Namespace) -> None:
    started = time.perf_counter()
    case, problem = _read(path, options.set)
    output, origin = output_for(given, case.path, WORLD), Origin.of(case)
    reading = time.perf_counter() - started
    with environment.loading_solver():
        from brinkflow.running import simulate

        gc.freeze()  # what the imports made is here to stay
    _check_petsc(problem)
    started = time.perf_counter() - reading
    outcome, _ = simulate(problem, WORLD, output, options.restart, options.quiet, started, origin)
    summary = outcome.summary
    for line in main_results(summary):
        log.info("%s", line)
    log.info(
        "Done in %.1f s. The results are in %s; open %s in ParaView.",
        summary["seconds"]["total"],
        output,
        output / XDMF,
    )


def _run(options: argparse.Namespace) -> None:
    _solve(options.case, options.output, options)


def _check(options: argparse.Namespace) -> None:
    _, problem = _read(options.case, options.set)
    _check_petsc(problem)
    from brinkflow.describe import describe

    _say(describe(problem, WORLD))


def _converge(options: argparse.Namespace) -> None:
    case, problem = _read(options.case, options.set)
    output, origin = output_for(options.output, case.path, WORLD), Origin.of(case, whole=True)
    _check_petsc(problem)
    from brinkflow.converge import converge

    _say(converge(problem, WORLD, options.levels, output, origin, options.restart, options.quiet))
    log.info("The table and its picture are in %s.", output)


def _demo(options: argparse.Namespace) -> None:
    if options.name is None:
        return _say("\n".join(f"{name:10}{words}" for name, words in catalogue().items()))
    name = f"{options.name}.toml"
    output = output_for(options.output, Path(f"{options.name}.out", name), WORLD)
    with collective(WORLD):
        if WORLD.rank == 0:
            copy_demo(options.name, output)
    _solve(output / name, output, options)
    try:
        _draw(output, read_options([], "auto", [], time_unit(options.name)))
    except BrinkflowError as error:
        log.warning("brinkflow: %s", error)


def _plot(options: argparse.Namespace) -> None:
    _draw(
        options.folder,
        read_options(options.times, options.scale, options.solute, options.time_unit),
    )


def _draw(folder: Path, options: Options) -> None:
    log.info("Drawing the pictures.")
    with collective(WORLD):
        if WORLD.rank == 0:
            log.info(
                "The pictures are in %s: %s.", folder, ", ".join(draw_pictures(folder, options))
            )
