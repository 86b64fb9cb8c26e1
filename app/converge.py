"""`brinkflow converge`: errors and orders on ever finer meshes."""

import dataclasses
import json
import math
import time
from pathlib import Path

from brinkflow.casefile import limits
from brinkflow.casefile.errors import InputError, naming
from brinkflow.casefile.problem import Problem
from brinkflow.meshes import capacity
from brinkflow.meshes.build import build_mesh
from brinkflow.meshes.parallel import Comm, collective
from brinkflow.simulation import locked, simulate

_TABLE, _PICTURE = "converge.json", "converge.png"


def converge(problem: Problem, comm: Comm, levels: int, output: Path, quiet: bool) -> str:
    """Run each level into a folder of its own, and return the tables. Collective."""
    _check(problem, comm, levels)
    cells: list[int] = []
    errors: dict[str, dict[str, list[float]]] = {}
    for level in range(levels):
        finer = dataclasses.replace(problem, refine=problem.refine + level)
        summary = simulate(
            finer, comm, output / f"level-{level}", False, quiet, time.perf_counter()
        ).summary
        cells.append(summary["mesh"]["cells"])
        for part, values in summary["errors"].items():
            for name, value in values.items():
                errors.setdefault(part, {}).setdefault(name, []).append(value)
    with locked(comm, output) as folder, collective(comm):
        if comm.rank == 0:
            from brinkflow.results.charts import draw_orders

            folder.claim([_TABLE, _PICTURE])
            folder.write(
                _TABLE, json.dumps({"format": 1, "cells": cells, "errors": errors}, indent=2) + "\n"
            )
            flat = {
                f"{part} {name}": v for part, table in errors.items() for name, v in table.items()
            }
            draw_orders(folder, cells, flat, problem.degree, problem.dim)
    return "\n\n".join(_table(part, cells, table) for part, table in errors.items())


def _check(problem: Problem, comm: Comm, levels: int) -> None:
    with naming(file=problem.file):
        known = (view.by_region("exact_concentration")[0] for view in problem.views())
        solute = problem.transports and any(known)
        if not (solute or any(problem.by_region("exact_velocity"))):
            raise InputError(
                "there is no exact solution to measure errors against. Add [region.NAME.exact], "
                "or transport.exact with [time].",
                "exact",
            )
        most = limits.REFINEMENTS + 1 - problem.refine
        if not 1 <= levels <= most:
            raise InputError(f"{levels} is not allowed. Give 1 to the limit of {most}.", "--levels")
        finest = build_mesh(problem, comm).extent.cells * 2 ** (problem.dim * (levels - 1))
        capacity.check_size(finest, problem, capacity.total_memory(comm))


def _table(title: str, cells: list[int], errors: dict[str, list[float]]) -> str:
    lines = [title, f"{'cells':>9}" + "".join(f"{name:>16} order" for name in errors)]
    for level, count in enumerate(cells):
        row = f"{count:>9}"
        for values in errors.values():
            known = level > 0 and values[level] > 0 and values[level - 1] > 0
            order = f"{math.log2(values[level - 1] / values[level]):.2f}" if known else "-"
            row += f"{values[level]:>16.3e}{order:>6}"
        lines.append(row)
    return "\n".join(lines)
