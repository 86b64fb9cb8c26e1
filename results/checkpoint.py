"""`checkpoint.h5`: all that a run needs to go on, on any number of ranks.

It has the attributes `format`, `record` (JSON) and `checksum`, and the dataset `concentration`:
for each subcell, in the order of `solution.h5`, the degrees of freedom of `Elements.scalar`, for
one solute after another. They are what the next step starts from, so between its means c may pass
the limiter's bounds. Format 1 has no checksum.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from brinkflow.casefile.answers import profile_headings
from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.errors import BrinkflowError, InputError
from brinkflow.casefile.problem import Problem
from brinkflow.meshes.parallel import Comm, collective
from brinkflow.meshes.split import SplitMesh
from brinkflow.results import parts
from brinkflow.results.folder import CHECKPOINT, HISTORY, PROFILES, Folder
from brinkflow.results.history import headings
from brinkflow.results.slabs import Slabs
from brinkflow.results.solution import MESH
from brinkflow.solver.common.blocks import batches

FORMAT = 2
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
    fingerprint = _fingerprint(mesh.comm, mesh.slot, words)
    return {"mesh": fingerprint, "degree": problem.degree, "columns": headings(problem)}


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
        "format": FORMAT,
        "record": np.bytes_(record),
        "checksum": np.bytes_(_checksum(slabs, rows, record)),
    }
    slabs.write(folder, CHECKPOINT, {"concentration": rows[:, None]}, attributes, durable)


def read_checkpoint(
    folder: Folder, slabs: Slabs, problem: Problem, expected: dict[str, Any]
) -> Checkpoint | None:
    """The folder's checkpoint, if it has one. Refuses one that does not fit. Collective."""
    comm, path, found = slabs.comm, folder.path / CHECKPOINT, None
    with collective(comm):
        if comm.rank == 0 and path.exists():
            with _or_damaged(path):
                found = _read_record(path)
                _check_fit(folder, problem, expected, json.loads(found[0]))
    if (found := comm.bcast(found)) is None:
        return None
    text, checksum = found
    with _or_damaged(path):
        rows = slabs.read(path, "concentration")
        if checksum is not None and checksum != _checksum(slabs, rows, text):
            raise ValueError("its checksum is wrong")
    return Checkpoint(slabs.unsort(rows), json.loads(text))


def _read_record(path: Path) -> tuple[bytes, bytes | None]:
    """The record's text, and the checksum."""
    with h5py.File(path, "r", locking=False) as file:
        if (version := int(file.attrs["format"])) not in (1, FORMAT):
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
    except (BrinkflowError, OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"the checkpoint is damaged, or its results are gone ({error}). Restore the folder, "
            f"or {_AFRESH}",
            "--restart",
            str(path),
        ) from None


def _check_fit(
    folder: Folder, problem: Problem, expected: dict[str, Any], record: dict[str, Any]
) -> None:
    for name, key, what in (
        ("mesh", "mesh", "the mesh, or the regions on it, are not those"),
        ("degree", "discretization.degree", f"the degree is not {record['degree']}, that"),
        (
            "columns",
            "--restart",
            "the solutes, boundaries, wells and probes, or whether the flow varies, are not those",
        ),
    ):
        if record[name] != expected[name]:
            raise InputError(
                f"{what} of the checkpoint in '{folder.path}'. Change it back, or {_AFRESH}", key
            )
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
    for name, size in ((HISTORY, record["history_bytes"]), (PROFILES, record.get("profile_bytes"))):
        if size and (folder.path / name).stat().st_size < size:
            raise ValueError(f"{name} has been cut short")
    groups = [frame[kind] for frame in record["frames"] for kind in ("flow", "solute")]
    if lost := parts.missing(folder, dict.fromkeys([MESH, *filter(None, groups)])):
        raise ValueError(f"{parts.part_name(lost[0])} is missing")
