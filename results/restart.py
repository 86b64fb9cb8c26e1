"""Going on from a checkpoint: reading it, and refusing one that does not fit the case."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from brinkflow.casefile.outputs import profile_headings
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import BrinkflowError, InputError, position
from brinkflow.core.parallel import collective, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.results import migrate_checkpoint, parts, xdmf
from brinkflow.results.checkpoint import (
    FORMAT,
    Checkpoint,
    Header,
    fingerprint,
    read_fields,
    read_header,
)
from brinkflow.results.columns import DATE, later_headings
from brinkflow.results.flow_archive import batch_name
from brinkflow.results.folder import CHECKPOINT, HISTORY, MESH, PROFILES, XDMF, Folder, part_name
from brinkflow.results.history import History
from brinkflow.results.slabs import Slabs
from brinkflow.results.tables import GrowingTable
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.state import State

_AFRESH = "run without --restart to start afresh."
#: What reading a damaged file may raise.
_DAMAGE = BrinkflowError, OSError, LookupError, TypeError, ValueError, RuntimeError, SyntaxError


def identity(problem: Problem, mesh: SplitMesh) -> dict[str, Any]:
    """What a restart must not change, as a checkpoint's record holds it. Collective."""
    boundaries = mesh.boundary[mesh.outer, None].astype(np.uint64)
    time_unit = problem.units.time or (problem.epoch.unit if problem.epoch else None)
    return {
        "mesh": mesh_fingerprint(mesh),
        "degree": problem.degree,
        "columns": History(problem).headings,
        "boundaries": fingerprint(mesh.comm, mesh.file_row[mesh.outer], boundaries),
        "marks": parts.marks_of(problem),
        "start": problem.epoch.date(0) if problem.epoch else None,
        "units": {"length": problem.units.length, "time": time_unit},
    }


def mesh_fingerprint(mesh: SplitMesh) -> str:
    """A hash of the subcells' vertices and regions. Collective."""
    vertices = mesh.x.reshape(-1, (mesh.dim + 1) * mesh.dim).view(np.uint64)
    words = np.column_stack([vertices, mesh.region.astype(np.uint64)])
    return fingerprint(mesh.comm, mesh.file_row, words)


def stored_mesh_fingerprint(folder: Folder) -> str | None:
    """That of the folder's checkpoint. None without one, or with a damaged one, which `read` will
    explain. For rank 0."""
    try:
        return str(json.loads(read_header(folder.path / CHECKPOINT).record)["mesh"])
    except _DAMAGE:
        return None


def flow_sums(mesh: SplitMesh, flow: Flow) -> Floats:
    """Weighted sums that tell one flow from another, to rounding: those of |u| and |p|, and then
    those of u and p. Collective."""
    weights = 1 + mesh.file_row / mesh.counts.subcells
    fields = abs(flow.velocity), abs(flow.pressure), flow.velocity, flow.pressure
    return reduce(mesh.comm, [np.tensordot(weights, field, 1).sum() for field in fields])


def is_other_flow(sums: Floats, earlier: Floats) -> bool:
    """Whether two `flow_sums` differ by more than a solve's error."""
    return bool((abs(sums - earlier) > 1e-8 * np.tile(sums[:2], 2)).any())


def read(
    folder: Folder, slabs: Slabs, problem: Problem, sampler: Sampler, expected: dict[str, Any]
) -> Checkpoint | None:
    """The folder's checkpoint, in today's format, if it has one. Collective.

    Raises InputError if it is damaged, or if it does not have the `expected` identity.
    """
    comm = slabs.comm
    path = folder.path / CHECKPOINT
    found = None
    with collective(comm):
        if comm.rank == 0 and path.exists():
            with _explaining_damage(path):
                found = _read_record(folder, problem)
                _check_fit(folder, problem, expected, found[1])
    if (found := comm.bcast(found)) is None:
        return None
    header, record = found
    with _explaining_damage(path):
        state = State(read_fields(path, slabs, header), record["state"])
    return Checkpoint(migrate_checkpoint.state(header.format, state, problem, sampler), record)


def time_of(record: dict[str, Any]) -> float:
    return float(record["state"]["controller"]["time"])


def resume_tables(
    folder: Folder, record: dict[str, Any], history: GrowingTable, profiles: GrowingTable
) -> None:
    """Refuses tables that lack some of the checkpoint's rows. For rank 0."""
    history_state, profiles_state = record["tables"]
    for name, table, state, columns in (
        (HISTORY, history, history_state, record["columns"]),
        (PROFILES, profiles, profiles_state, record["profile_columns"]),
    ):
        try:
            table.resume(folder.path / name, state, columns, time_of(record))
        except (OSError, ValueError) as error:
            raise InputError(
                f"it is not as the run left it: {getattr(error, 'strerror', error)}. Restore it, "
                f"or {_AFRESH}",
                "--restart",
                str(folder.path / name),
            ) from None


def check_time_is_left(problem: Problem, record: dict[str, Any]) -> None:
    """For a case that has changed since the checkpoint, whose results are not yet its own."""
    assert problem.schedule is not None
    if problem.schedule.end <= time_of(record) * (1 + 1e-12):
        raise InputError(
            "the checkpoint is at the end already, and is of other data than these. Give a later "
            f"end, or {_AFRESH}",
            "time.end",
        )


def _read_record(folder: Folder, problem: Problem) -> tuple[Header, dict[str, Any]]:
    """The header, and the record in today's format, with all its frames."""
    path = folder.path / CHECKPOINT
    header = read_header(path)
    if header.format not in range(1, FORMAT + 1):
        raise InputError(
            f"it has format {header.format}, and this Brinkflow reads up to format {FORMAT}. "
            f"Upgrade Brinkflow, or {_AFRESH}",
            "--restart",
            str(path),
        )
    record = migrate_checkpoint.record(header, folder, problem)
    if count := record["listed_frames"]:
        listed = xdmf.frames_in(folder.path / XDMF)[:count]
        if len(listed) < count:
            raise ValueError(f"{XDMF} lacks some frames")
        record["frames"] = [*map(vars, listed), *record["frames"]]
    return header, record


@contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(
            "you may not read it. Ask its owner for that right.", "--restart", str(error.filename)
        ) from None
    except _DAMAGE as error:
        raise InputError(
            f"the checkpoint is damaged, or its results are gone ({error}). Restore the folder, "
            f"or {_AFRESH}",
            "--restart",
            str(path),
        ) from None


def _check_fit(
    folder: Folder, problem: Problem, expected: dict[str, Any], record: dict[str, Any]
) -> None:
    _check_identity(folder, expected, record)
    _check_places(record["marks"], expected["marks"])
    if problem.schedule is None or problem.schedule.end < time_of(record) * (1 - 1e-12):
        raise InputError(
            f"the checkpoint is at t = {time_of(record):g} already. Give a later end, or {_AFRESH}",
            "time.end",
        )
    columns = record["profile_columns"]
    if columns and problem.profiles and columns != profile_headings(problem):
        raise InputError(
            f"{PROFILES} in '{folder.path}' has other columns than these profiles need. Change "
            f"them back, or {_AFRESH}",
            "profile",
        )
    groups = [frame[kind] for frame in record["frames"] for kind in ("flow", "solute")]
    if lost := parts.missing(folder, dict.fromkeys([MESH, *filter(None, groups)])):
        raise ValueError(f"{part_name(lost[0])} is missing")
    _check_units(record["units"], expected["units"])
    if problem.pathlines and problem.flow_varies:
        _check_steps_are_kept(folder, record["state"].get("pathlines"))


def _check_steps_are_kept(folder: Folder, history: dict[str, Any] | None) -> None:
    """Pathlines in a changing flow need all its steps since t = 0."""
    if history is None:
        raise InputError(
            "the run up to the checkpoint had none, and so has not kept the flow of each step. "
            f"Remove them, or {_AFRESH}",
            "pathlines",
        )
    for name in map(batch_name, range(len(history["durations"]))):
        if not (folder.path / name).exists():
            raise ValueError(f"{name} is missing")


def _check_identity(folder: Folder, expected: dict[str, Any], record: dict[str, Any]) -> None:
    """What the record does not know, and has as None, may be anything."""
    new = {DATE, *later_headings(expected["columns"])} - set(
        record["columns"]
    )  # these may begin now
    expected = expected | {"columns": [each for each in expected["columns"] if each not in new]}
    for name, key, what in (
        ("mesh", "mesh", "the mesh, or the regions on it, are not those"),
        ("degree", "discretization.degree", f"the degree is not {record['degree']}, that"),
        (
            "columns",
            "--restart",
            "the solutes, boundaries, wells and probes, or whether the flow varies, are not those",
        ),
        ("boundaries", "boundary", "the boundaries' faces are not those"),
    ):
        if record[name] not in (None, expected[name]):
            raise InputError(
                f"{what} of the checkpoint in '{folder.path}'. Change it back, or {_AFRESH}", key
            )
    if (start := record["start"]) and expected["start"] not in (None, start):
        raise InputError(
            f"the checkpoint has t = 0 at {start}. Give that, or {_AFRESH}", "time.start"
        )


def _check_places(before: dict[str, Any], now: dict[str, Any]) -> None:
    """A column of the history must not join the curves of two places."""
    for kind, key in (("probes", "probes.{}"), ("wells", "well.{}")):
        for name, points in before.get(kind, {}).items():
            if now[kind].get(name, points) != points:
                raise InputError(
                    f"it was at {' to '.join(map(position, points))} up to the checkpoint. Put it "
                    f"back, or {_AFRESH}",
                    key.format(name),
                )


def _check_units(before: dict[str, str | None], now: dict[str, str | None]) -> None:
    """The checkpoint's numbers must keep their meaning. A unit may be named for the first time."""
    for name, unit in before.items():
        if unit and now[name] not in (None, unit):
            raise InputError(
                f'the checkpoint counts in "{unit}". Give that, or {_AFRESH}', f"units.{name}"
            )
