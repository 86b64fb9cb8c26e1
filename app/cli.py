"""The command line."""

import argparse
import contextlib
import gc
import io
import logging
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from brinkflow import environment
from brinkflow.api import together
from brinkflow.casefile.errors import BrinkflowError, InputError, log
from brinkflow.casefile.load import read_case
from brinkflow.casefile.problem import Problem
from brinkflow.converge import converge
from brinkflow.demo import catalogue, copy_demo, time_unit
from brinkflow.describe import describe
from brinkflow.meshes.parallel import collective
from brinkflow.report import main_results
from brinkflow.results.folder import XDMF
from brinkflow.results.pictures.launch import draw_pictures
from brinkflow.results.pictures.options import SCALES, Options, read_options
from brinkflow.signals import undo_petsc_handlers
from brinkflow.simulation import default_output, problem_of, simulate

WORLD = MPI.COMM_WORLD


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 for success, 2 for bad input, 1 for any other failure."""
    undo_petsc_handlers()
    gc.freeze()  # what the imports made is here to stay
    with contextlib.ExitStack() as stack:
        if WORLD.rank > 0:  # rank 0 alone answers --help and mistakes
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        options = _parser().parse_args(arguments)
    handler, level = logging.StreamHandler(), log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if options.quiet else logging.INFO)
    try:
        environment.check_launcher()
        with together(WORLD):
            options.command(options)
    except BrinkflowError as error:
        _say(f"brinkflow: error: {error}", to_errors=True)
        WORLD.Barrier()  # a launcher may end all ranks once one has failed
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        _say("brinkflow: stopped.", to_errors=True)
        return 1
    except MemoryError:
        _say(
            "brinkflow: error: out of memory. Use a coarser mesh, or more machines.", to_errors=True
        )
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "brinkflow",
        description="Brinkman-Darcy flow and solute transport.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=environment.versions())
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    made = {}
    for command, words in (
        (_run, "solve a case"),
        (_check, "validate a case and list what it holds, without solving"),
        (_converge, "the main results on ever finer meshes, with their errors and orders"),
        (_demo, "list the demos, or copy one's files and run it"),
        (_plot, "draw the pictures of a run into its folder"),
    ):
        name = command.__name__.lstrip("_")
        made[name] = commands.add_parser(name, help=words, description=words, allow_abbrev=False)
        made[name].set_defaults(command=command)
    for name in ("run", "check", "converge"):
        made[name].add_argument("case", metavar="CASE.toml")
    made["demo"].add_argument("name", nargs="?", metavar="NAME")
    add = made["plot"].add_argument
    add("folder", type=Path, metavar="DIR")
    add("--times", nargs="+", default=[], metavar="T", help="the panels' times [by what happens]")
    add("--scale", choices=SCALES, default="auto", help="of concentrations [log if they fade]")
    add("--time-unit", metavar="UNIT", help="such as day, for a case in seconds; or year=365.25")
    add("--solute", action="append", default=[], metavar="NAME", help="one to draw [all]")
    made["converge"].add_argument("--levels", type=int, default=4, metavar="N", help="meshes [4]")
    for name in ("run", "check", "converge", "demo"):
        add = made[name].add_argument
        add("--set", action="append", default=[], metavar="KEY=VALUE", help="override a key")
        if name != "check":
            add("--output", type=Path, metavar="DIR", help="the results' folder [CASE.out]")
    for command_parser in made.values():
        command_parser.add_argument(
            "--quiet", action="store_true", help="show only warnings and errors"
        )
    made["run"].add_argument("--restart", action="store_true", help="go on from the checkpoint")
    return parser


def _say(text: str, to_errors: bool = False) -> None:
    if WORLD.rank == 0:
        print(text, file=sys.stderr if to_errors else sys.stdout, flush=True)


def _problem(path: str | Path, overrides: list[str]) -> Problem:
    with collective(WORLD):
        case = read_case(path, overrides)
    return problem_of(case, WORLD)


def _solve(case: Path, output: Path, options: argparse.Namespace, restart: bool) -> None:
    started = time.perf_counter()
    summary = simulate(
        _problem(case, options.set), WORLD, output, restart, options.quiet, started
    ).summary
    for line in main_results(summary):
        log.info("%s", line)
    log.info(
        "Done in %.1f s. The results are in %s; open %s in ParaView.",
        summary["seconds"]["total"],
        output,
        output / XDMF,
    )


def _run(options: argparse.Namespace) -> None:
    _solve(options.case, options.output or default_output(options.case), options, options.restart)


def _check(options: argparse.Namespace) -> None:
    _say(describe(_problem(options.case, options.set), WORLD))


def _converge(options: argparse.Namespace) -> None:
    output = options.output or default_output(options.case)
    _say(
        converge(_problem(options.case, options.set), WORLD, options.levels, output, options.quiet)
    )
    log.info("The table and its picture are in %s.", output)


def _demo(options: argparse.Namespace) -> None:
    if options.name is None:
        return _say("\n".join(f"{name:10}{words}" for name, words in catalogue().items()))
    output = options.output or Path(f"{options.name}.out")
    with collective(WORLD):
        if WORLD.rank == 0:
            copy_demo(options.name, output)
    _solve(output / f"{options.name}.toml", output, options, restart=False)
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
