"""The command line: its arguments, and the exit status."""

import argparse
import contextlib
import gc
import io
import logging
import sys
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from brinkflow import environment
from brinkflow.core.errors import BrinkflowError, InputError, log
from brinkflow.results.pictures.options import SCALES
from brinkflow.signals import undo_petsc_handlers

WORLD = MPI.COMM_WORLD


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 for success, 2 for bad input, 1 for any other failure."""
    undo_petsc_handlers()
    environment.keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):  # the locale may lack a name's letters
        encoding = "utf-8" if sys.stdout.encoding == "ascii" else sys.stdout.encoding
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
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
        with environment.importing():
            from brinkflow.commands import carry_out  # --help has had no need of NumPy

            gc.freeze()
        carry_out(options)
    except BrinkflowError as error:
        _complain(f"error: {error}")
        WORLD.Barrier()  # a launcher may end all ranks once one has failed
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        _complain("stopped.")
        return 1
    except MemoryError:
        _complain("error: out of memory. Use a coarser mesh, or more machines.")
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
    return 0


class _Version(argparse.Action):
    """Unlike argparse's own, it looks the versions up only when they are asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object) -> None:
        print(environment.versions())
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "brinkflow",
        description="Brinkman-Darcy flow and solute transport.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the versions and exit")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    made = {}
    for name, words in (
        ("run", "solve a case"),
        ("check", "validate a case and list what it holds, without solving"),
        ("converge", "the main results on ever finer meshes, with their errors and orders"),
        ("demo", "list the demos, or copy one's files and run it"),
        ("plot", "draw the pictures of a run into its folder"),
    ):
        made[name] = commands.add_parser(name, help=words, description=words, allow_abbrev=False)
        made[name].set_defaults(command=name)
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
            add("--restart", action="store_true", help="go on from the checkpoint")
    for command_parser in made.values():
        command_parser.add_argument(
            "--quiet", action="store_true", help="show only warnings and errors"
        )
    return parser


def _complain(text: str) -> None:
    if WORLD.rank == 0:
        print(f"brinkflow: {text}", file=sys.stderr, flush=True)
