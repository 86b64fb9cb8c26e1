"""`checkpoint.h5`: all that a run needs to go on, on any number of ranks.

It has the attributes `format`, `record` (JSON) and `checksum`, and the dataset `concentration`:
for each subcell, in the order of `solution.h5`, the degrees of freedom of `Elements.scalar`, for
one solute after another. They are what the next step starts from, so between its means c may pass
the limiter's bounds. Format 1 has no checksum.

The record lists the frames. To list them all at every frame would cost the square of their number,
so on the way it leaves out the first `listed_frames`, which `solution.xdmf` has. That is format 3.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brinkflow.casefile.answers import profile_headings
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import BrinkflowError, InputError, position
from brinkflow.core.parallel import Comm, collective
from brinkflow.meshes.split import SplitMesh
from brinkflow.results import parts, xdmf
from brinkflow.results.folder import CHECKPOINT, HISTORY, PROFILES, XDMF, Folder
from brinkflow.results.hdf5 import reading
from brinkflow.results.history import headings
from brinkflow.results.slabs import Slabs
from brinkflow.results.solution import MESH
from brinkflow.results.tables import TEXT, GrowingTable
from brinkflow.solver.algebra.blocks import batches

FORMAT, _WITH_ALL_FRAMES = 3, 2
_AFRESH = "run without --restart to start afresh."


@dataclass(frozen=True)
class Checkpoint:
    """`concentration` has a row for each of this rank's subcells."""

    concentration: Floats
    record: dict[str, Any]


def identity(problem: Problem, mesh: SplitMesh) -> dict[str, Any]:
    """What a restart must not change. Collective."""
    words = np.column_stack(
        [
            mesh.x.reshape(-1, (mesh.dim + 1) * mesh.dim).view(np.uint64),
            mesh.region.astype(np.uint64),
        ]
    )
    boundaries = mesh.boundary[mesh.outer, None].astype(np.uint64)
    return {
        "mesh": _fingerprint(mesh.comm, mesh.slot, words),
        "degree": problem.degree,
        "columns": headings(problem),
        "boundaries": _fingerprint(mesh.comm, mesh.slot[mesh.outer], boundaries),
        "marks": parts.marks_of(problem),
        "start": problem.epoch and problem.epoch.date(0),
    }


def _fingerprint(comm: Comm, slots: Ints, words: NDArray[np.uint64]) -> str:
    """A hash of all ranks' numbered rows, however they are shared out. Collective."""
    mixed = slots.astype(np.uint64)
    for batch in batches(len(words), 16 * words.shape[1]):
        part = mixed[batch]
        for word in words[batch].T:
            part += word
            part *= np.uint64(0x9E3779B97F4A7C15)
            part ^= part >> np.uint64(29)
    return f"{comm.allreduce(int(mixed.sum())) % 2**64:016x}"


def _checksum(slabs: Slabs, rows: Floats, record: bytes) -> bytes:
    """Collective."""
    data = _fingerprint(slabs.comm, slabs.first + np.arange(slabs.count), rows.view(np.uint64))
    return hashlib.sha256(data.encode() + record).hexdigest().encode()


def write_checkpoint(folder: Folder, slabs: Slabs, checkpoint: Checkpoint, durable: bool) -> None:
    """Collective. The old checkpoint stays until the new one is whole."""
    rows, record = slabs.sort(checkpoint.concentration), json.dumps(checkpoint.record).encode()
    attributes = {
        "format": FORMAT if "listed_frames" in checkpoint.record else _WITH_ALL_FRAMES,
        "record": np.bytes_(record),
        "checksum": np.bytes_(_checksum(slabs, rows, record)),
    }
    slabs.write(folder, CHECKPOINT, {"concentration": rows[:, None]}, attributes, durable)


def read_checkpoint(
    folder: Folder, slabs: Slabs, problem: Problem, expected: dict[str, Any]
) -> Checkpoint | None:
    """The folder's checkpoint, if it has one. Refuses one that does not fit. Collective."""
    comm, path, found = slabs.comm, folder.path / CHECKPOINT, None
    record: dict[str, Any] = {}
    with collective(comm):
        if comm.rank == 0 and path.exists():
            with _or_damaged(path):
                found = _read_record(path)
                record = _with_all_frames(folder, json.loads(found[0]))
                _check_fit(folder, problem, expected, record)
    if (found := comm.bcast(found)) is None:
        return None
    text, checksum = found
    with _or_damaged(path):
        rows = slabs.read(path, "concentration")
        if checksum is not None and checksum != _checksum(slabs, rows, text):
            raise ValueError("its checksum is wrong")
    return Checkpoint(slabs.unsort(rows), comm.bcast(record))


def resume_tables(
    folder: Folder, record: dict[str, Any], history: GrowingTable, profiles: GrowingTable
) -> None:
    """Refuses tables that lack some of the checkpoint's rows. For rank 0."""
    clock = record["transport"]["clock"]
    states = record.get("tables") or [
        {"bytes": record["history_bytes"], "rows": clock["steps"] + 1},
        {"bytes": record.get("profile_bytes", 0)},
    ]
    columns = record["columns"], record.get("profile_columns", [])
    for name, table, state, own in zip(
        (HISTORY, PROFILES), (history, profiles), states, columns, strict=True
    ):
        try:
            table.resume(folder.path / name, state, own, clock["time"])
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
    if problem.schedule.end <= record["transport"]["clock"]["time"] * (1 + 1e-12):
        raise InputError(
            "the checkpoint is at the end already, and is of other data than these. Give a later "
            f"end, or {_AFRESH}",
            "time.end",
        )


def _with_all_frames(folder: Folder, record: dict[str, Any]) -> dict[str, Any]:
    if count := record.pop("listed_frames", 0):
        listed = xdmf.frames_in(folder.path / XDMF)[:count]
        if len(listed) < count:
            raise ValueError(f"{XDMF} lacks some frames")
        record["frames"] = [*map(vars, listed), *record["frames"]]
    return record


def _read_record(path: Path) -> tuple[bytes, bytes | None]:
    """The record's text, and the checksum."""
    with reading(path) as file:
        if (version := int(file.attrs["format"])) not in range(1, FORMAT + 1):
            raise InputError(
                f"it has format {version}, and this Brinkflow reads up to format {FORMAT}. "
                f"Upgrade Brinkflow, or {_AFRESH}",
                "--restart",
                str(path),
            )
        file["concentration"][:1]  # any damage to its description shows here, on rank 0
        return file.attrs["record"], file.attrs["checksum"] if version > 1 else None


@contextmanager
def _or_damaged(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(
            "you may not read it. Ask its owner for that right.", "--restart", str(error.filename)
        ) from None
    except (
        BrinkflowError,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
        SyntaxError,
    ) as error:
        raise InputError(
            f"the checkpoint is damaged, or its results are gone ({error}). Restore the folder, "
            f"or {_AFRESH}",
            "--restart",
            str(path),
        ) from None


def _check_fit(
    folder: Folder, problem: Problem, expected: dict[str, Any], record: dict[str, Any]
) -> None:
    if TEXT[HISTORY] not in record["columns"]:  # an earlier release wrote no dates
        expected = expected | {"columns": [c for c in expected["columns"] if c != TEXT[HISTORY]]}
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
        if record.get(name, expected[name]) != expected[name]:
            raise InputError(
                f"{what} of the checkpoint in '{folder.path}'. Change it back, or {_AFRESH}", key
            )
    if (start := record.get("start")) and expected["start"] not in (None, start):
        raise InputError(
            f"the checkpoint has t = 0 at {start}. Give that, or {_AFRESH}", "time.start"
        )
    _check_places(record.get("marks") or parts.marks_in(folder), expected["marks"])
    time = record["transport"]["clock"]["time"]
    if problem.schedule is None or problem.schedule.end < time * (1 - 1e-12):
        raise InputError(
            f"the checkpoint is at t = {time:g} already. Give a later end, or {_AFRESH}", "time.end"
        )
    columns, wanted = record.get("profile_columns"), profile_headings(problem)
    if columns and wanted and columns != wanted:
        raise InputError(
            f"{PROFILES} in '{folder.path}' has other columns than these profiles need. Change "
            f"them back, or {_AFRESH}",
            "profile",
        )
    groups = [frame[kind] for frame in record["frames"] for kind in ("flow", "solute")]
    if lost := parts.missing(folder, dict.fromkeys([MESH, *filter(None, groups)])):
        raise ValueError(f"{parts.part_name(lost[0])} is missing")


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
