"""`brinkflow converge`: errors and orders on ever finer meshes."""

import dataclasses
import json
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import limits
from brinkflow.core.errors import InputError, log, naming
from brinkflow.core.parallel import Comm, collective
from brinkflow.estimates import answers, estimate, sizes
from brinkflow.meshes import capacity
from brinkflow.meshes.build import build_mesh
from brinkflow.results.folder import CHECKPOINT, SUMMARY, XDMF, Folder
from brinkflow.results.rerun import Origin, Rerun
from brinkflow.running import locked, simulate

_TABLE, _PICTURE, _SHORTER = "converge.json", "converge.png", "shorter-steps"
#: Those that can be counted on: in a flow that varies, SDIRK4 too is of order 2.
_ORDERS_IN_TIME = {"euler": 1, "sdirk2": 2, "sdirk4": 2}
_MOST_CURVES = 10


def converge(
    problem: Problem,
    comm: Comm,
    levels: int,
    output: Path,
    origin: Origin,
    restart: bool,
    quiet: bool,
) -> str:
    """Run each level into a folder of its own, and return the tables. Collective.

    An earlier study stays whole until all levels have finished. A restart goes on only from those
    levels that are of the very same case.
    """
    _check(problem, comm, levels)
    ran: dict[Path, Origin] = {}

    def run(name: str, **changes: Any) -> dict[str, Any]:
        changed, path = dataclasses.replace(problem, **changes), output / name
        ran[path] = dataclasses.replace(origin, data=f"{origin.data}-{changed.refine}")
        goes_on, summary = _progress(comm, path, ran[path]) if restart else (False, None)
        if summary is not None:
            return summary
        now, is_coarse = time.perf_counter(), changed.refine < problem.refine + levels - 1
        outcome, _ = simulate(changed, comm, path, goes_on, quiet, now, ran[path], False, is_coarse)
        return outcome.summary

    with locked(comm, output) as folder:
        with collective(comm):
            if comm.rank == 0:
                folder.check_free([_TABLE, _PICTURE])
                if not folder.holds_results():
                    folder.note(case=origin.seen_from(output))
        cells, errors, results = _study(problem, levels, run)
        with collective(comm):
            if comm.rank == 0:
                folder.claim([_TABLE])
                record = {"format": 1, "cells": cells, "errors": errors, "results": results}
                folder.remove([_PICTURE])
                folder.write(_TABLE, json.dumps(record, indent=2) + "\n")
                if not folder.has(XDMF):
                    folder.note(case=origin.seen_from(output))
        for path, each in ran.items():
            with _rerun(comm, path, each) as rerun:
                if comm.rank == 0:
                    rerun.finish()
        with collective(comm):
            if comm.rank == 0:
                _draw(folder, levels, errors, results, problem.degree)
    tables = [_table(part, cells, table) for part, table in errors.items()]
    return "\n\n".join(tables) or _listing(cells, results)


@contextmanager
def _rerun(comm: Comm, path: Path, origin: Origin) -> Iterator[Rerun]:
    """A level's folder, for rank 0 to use. Collective."""
    with locked(comm, path) as folder, closing(Rerun(folder, origin)) as rerun, collective(comm):
        yield rerun


def _progress(comm: Comm, path: Path, origin: Origin) -> tuple[bool, dict[str, Any] | None]:
    """Whether a level has a checkpoint of this case, and its summary if it has finished."""
    found: tuple[bool, dict[str, Any] | None] = False, None
    with _rerun(comm, path, origin) as rerun:
        if comm.rank == 0:
            rerun.recover()
            if rerun.is_of_this_case(folder := rerun.source()):
                text = (folder.path / SUMMARY).read_bytes() if folder.has(SUMMARY) else b"null"
                found = folder.has(CHECKPOINT), json.loads(text)
    found = comm.bcast(found)
    return found


def _study(
    problem: Problem, levels: int, run: Callable[..., dict[str, Any]]
) -> tuple[list[int], dict[str, dict[str, list[float]]], dict[str, dict[str, Any]]]:
    """The cells, errors and results of `converge.json`. `run` gives a level's summary."""
    summaries = [run(f"level-{n}", refine=problem.refine + n) for n in range(levels)]
    cells = [summary["mesh"]["cells"] for summary in summaries]
    errors: dict[str, dict[str, list[float]]] = {}
    for summary in summaries:
        for part, values in summary.get("errors", {}).items():
            for name, value in values.items():
                errors.setdefault(part, {}).setdefault(name, []).append(value)
    in_time: dict[str, float] = {}
    if (schedule := problem.schedule) and not errors:
        # The steps' error is about the same on each mesh, so a coarse one shows it.
        level = max(levels - 3, 0)
        step, tolerance = schedule.step and schedule.step / 2, max(schedule.tolerance / 30, 1e-10)
        shorter = dataclasses.replace(schedule, step=step, tolerance=tolerance)
        finer = answers(run(_SHORTER, refine=problem.refine + level, schedule=shorter))
        factor = 1 / (1 - 0.5 ** _ORDERS_IN_TIME[schedule.scheme])
        pairs = zip(finer, answers(summaries[level]), strict=True)
        in_time = {key: factor * abs(a - b) for (key, _, a), (_, _, b) in pairs}
    return cells, errors, _results(summaries, in_time, problem.degree)


def _check(problem: Problem, comm: Comm, levels: int) -> None:
    with naming(file=problem.file):
        most = limits.REFINEMENTS + 1 - problem.refine
        if not 1 <= levels <= most:
            raise InputError(f"{levels} is not allowed. Give 1 to the limit of {most}.", "--levels")
        cells = build_mesh(problem, comm, may_be_coarse=True).extent.cells
        finest = cells * 2 ** (problem.dim * (levels - 1))
        capacity.check_size(finest, problem, capacity.total_memory(comm))


def _results(
    summaries: list[dict[str, Any]], in_time: dict[str, float], degree: int
) -> dict[str, dict[str, Any]]:
    """By key, but for those that are zero on every mesh. `in_time` has the steps' errors."""
    results, largest = {}, sizes(summaries)
    for row in zip(*map(answers, summaries), strict=True):
        (key, kind, _), values = row[0], [value for _, _, value in row]
        if max(map(abs, values)) > 1e-12 * largest[kind]:
            found, of_steps = estimate(values, largest[kind], degree), in_time.get(key, 0.0)
            if found.error is not None and of_steps > max(found.error, 1e-10 * largest[kind]):
                remark = "; ".join(filter(None, [found.remark, "most is from the time steps"]))
                found = dataclasses.replace(found, remark=remark)
            error = None if found.error is None else found.error + of_steps
            results[key] = {"values": values, **vars(found), "error": error}
    return results


def _listing(cells: list[int], results: dict[str, dict[str, Any]]) -> str:
    if not results:
        return "All fluxes, forces and masses are zero. Add [probes], to follow other values."
    width = max(map(len, results))
    lines = [f"{'cells':{width}}{''.join(f'{n:>15}' for n in cells)}{'error left':>12}  order"]
    for key, row in results.items():
        error = "-" if row["error"] is None else f"{row['error']:.1e}"
        words = filter(None, [row["order"] and f"{row['order']:.2f}", row["remark"]])
        values = "".join(f"{value:>15.7g}" for value in row["values"])
        lines.append(f"{key:{width}}{values}{error:>12}  {'; '.join(words)}")
    if any(row["remark"].startswith("no order") for row in results.values()):
        lines.append("\nWhere there is no order, the error left is a guess. Add a level.")
    return "\n".join(lines)


def _draw(
    folder: Folder,
    levels: int,
    errors: dict[str, dict[str, list[float]]],
    results: dict[str, dict[str, Any]],
    degree: int,
) -> None:
    from brinkflow.results.pictures.charts import draw_orders
    from brinkflow.results.pictures.lettering import lacking_font, set_style

    widths = 0.5 ** np.arange(levels)
    curves = {f"{part} {name}": v for part, table in errors.items() for name, v in table.items()}
    if not errors and levels > 1:
        moving = {k: np.array(r["values"]) for k, r in results.items() if r["remark"] != "settled"}
        changes = {key: (abs(np.diff(v)) / abs(v).max()).tolist() for key, v in moving.items()}
        curves = dict(sorted(changes.items(), key=lambda item: -item[1][-1])[:_MOST_CURVES])
        widths = widths[1:]
    if lacking := set_style(curves):
        log.warning("%s", lacking_font(lacking))
    with warnings.catch_warnings(action="ignore"):  # Matplotlib's own, of those characters
        label = "L2 error" if errors else "relative change from the mesh before"
        draw_orders(folder, _PICTURE, widths, curves, degree, label)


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
