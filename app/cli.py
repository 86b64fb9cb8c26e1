"""The command line: its arguments, and the exit status."""

import argparse
import contextlib
import gc
import io
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from brinkflow import environment
from brinkflow.core.errors import BrinkflowError, InputError, log
from brinkflow.results.pictures.options import FORMATS, SCALES
from brinkflow.signals import undo_petsc_handlers

WORLD = MPI.COMM_WORLD


def main(arguments: Sequence[str] | None = None) -> int:
    """The `brinkflow` command. Collective over all ranks.

    Returns:
        The exit status: 0 for success, 2 for bad input, 1 for any other failure.
    """
    undo_petsc_handlers()
    environment.keep_freed_memory()
    _let_stdout_print_any_name()
    options = _parse(arguments)
    handler = logging.StreamHandler()
    earlier_level = log.level
    log.addHandler(handler)
    log.setLevel(logging.WARNING if options.quiet else logging.INFO)
    try:
        environment.check_launcher()
        with environment.importing():
            from brinkflow.commands import carry_out  # only now, so that --help loads no NumPy

            gc.freeze()  # the garbage collector need never scan what the imports made
        carry_out(options)
    except BrinkflowError as error:
        _complain(f"error: {error}")
        WORLD.Barrier()  # let rank 0 print: a launcher may end all ranks once one has exited
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        _complain("stopped.")
        return 1
    except MemoryError:
        _complain("error: out of memory. Use a coarser mesh, or more machines.")
        return 1
    finally:
        log.removeHandler(handler)
        log.setLevel(earlier_level)
    return 0


def _let_stdout_print_any_name() -> None:
    """The locale's encoding may lack the letters of a name in the case."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = "utf-8" if sys.stdout.encoding == "ascii" else sys.stdout.encoding
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options. Every rank parses them, but only rank 0 prints help or a mistake."""
    with contextlib.ExitStack() as stack:
        if WORLD.rank > 0:
            stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
            stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        words = sys.argv[1:] if arguments is None else arguments
        return _parser().parse_args(_with_negative_values(words))


def _with_negative_values(words: Sequence[str]) -> list[str]:
    """Join `--section -50,0:50,0` by "=", since argparse would take that value for an option."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in ("--section", "--pixel") and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


class _Version(argparse.Action):
    """`--version`. Unlike argparse's own action, it loads DOLFINx only if the option is given."""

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

    def add_command(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.set_defaults(command=name)
        return command

    run = add_command("run", "solve a case")
    run.add_argument("case", metavar="CASE.toml")
    _add_overrides(run)
    _add_output_options(run)

    check = add_command("check", "validate a case and list what it holds, without solving")
    check.add_argument("case", metavar="CASE.toml")
    _add_overrides(check)

    converge = add_command(
        "converge", "the main results on ever finer meshes, with their errors and orders"
    )
    converge.add_argument("case", metavar="CASE.toml")
    converge.add_argument("--levels", type=int, default=4, metavar="N", help="meshes [4]")
    _add_overrides(converge)
    _add_output_options(converge)

    demo = add_command("demo", "list the demos, or copy one's files and run it")
    demo.add_argument("name", nargs="?", metavar="NAME")
    _add_overrides(demo)
    _add_output_options(demo)

    plot = add_command("plot", "draw the pictures of a run into its folder")
    plot.add_argument("folder", type=Path, metavar="DIR")
    _add_picture_options(plot)

    export = add_command("export", "write a run's maps for a GIS, as GeoTIFF and GeoPackage")
    export.add_argument("folder", type=Path, metavar="DIR")
    _add_export_options(export)

    report = add_command("report", "write the report of a run or a study, as one HTML file")
    report.add_argument("folder", type=Path, metavar="DIR")
    report.add_argument("--title", metavar="TEXT", help="its heading [the case file's name]")
    _add_time_unit(report)

    for command in (run, check, converge, demo, plot, export, report):
        command.add_argument("--quiet", action="store_true", help="show only warnings and errors")
    return parser


def _add_overrides(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="override a key"
    )


def _add_output_options(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--output", type=Path, metavar="DIR", help="the results' folder [CASE.out]"
    )
    command.add_argument("--restart", action="store_true", help="go on from the checkpoint")


def _add_picture_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--times", nargs="+", default=[], metavar="T", help="the panels' times [by what happens]")
    add("--scale", choices=SCALES, default="auto", help="of concentrations [log if they fade]")
    _add_time_unit(command)
    add("--solute", action="append", default=[], metavar="NAME", help="one to draw [all]")
    add("--region", action="append", default=[], metavar="NAME", help="draw this region's map")
    add(
        "--section",
        action="append",
        default=[],
        metavar="X0,Y0:X1,Y1",
        help="draw the upright section between these points",
    )
    add("--format", choices=FORMATS, type=str.lower, default="png", help="of the files [png]")


def _add_time_unit(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--time-unit", metavar="UNIT", help="such as day, for a case in seconds; or year=365.25"
    )


def _add_export_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--pixel", type=float, metavar="SIZE", help="a pixel's side [400 to 1000 across the mesh]")
    add("--crs", metavar="CODE", help="such as EPSG:32632, if the case has named no system")


def _complain(text: str) -> None:
    if WORLD.rank == 0:
        print(f"brinkflow: {text}", file=sys.stderr, flush=True)
