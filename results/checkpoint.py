"""`checkpoint.h5`: all that a run needs to go on, on any number of ranks.

Format 1 has the attributes `format` and `record` (JSON), and the dataset `concentration`: for
each subtriangle, in the order of `solution.h5`, the degrees of freedom of `scalar_element`.
They are what the next step starts from, so between its means c may pass the limiter's bounds.
"""

import json
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from brinkflow.casefile.errors import InputError
from brinkflow.casefile.expression import Floats
from brinkflow.casefile.problem import Problem
from brinkflow.meshes.parallel import collective
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.folder import CHECKPOINT, HDF5, HISTORY, Folder
from brinkflow.results.history import headings
from brinkflow.results.slabs import Slabs

FORMAT = 1
_AFRESH = "run without --restart to start afresh."


@dataclass(frozen=True)
class Checkpoint:
    """`concentration` has a row for each of this rank's subtriangles."""

    concentration: Floats
    record: dict[str, Any]


def identity(problem: Problem, mesh: SplitMesh) -> dict[str, Any]:
    """What a restart must not change. Collective."""
    words = np.column_stack([mesh.x.reshape(-1, 6).view(np.uint64), mesh.region.astype(np.uint64)])
    mixed = mesh.slot.astype(np.uint64)
    for word in words.T:
        mixed = (mixed + word) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    fingerprint = mesh.comm.allreduce(int(mixed.sum())) % 2**64
    return {"mesh": f"{fingerprint:016x}", "degree": problem.degree, "columns": headings(problem)}


def write_checkpoint(folder: Folder, slabs: Slabs, checkpoint: Checkpoint, durable: bool) -> None:
    """Collective. The old checkpoint stays until the new one is whole."""
    draft, is_root = folder.draft(CHECKPOINT), slabs.comm.rank == 0
    arrays = {"concentration": slabs.sort(checkpoint.concentration)[:, None]}
    try:
        slabs.write(
            draft, arrays, {"format": FORMAT, "record": json.dumps(checkpoint.record)}, durable
        )
        with collective(slabs.comm):
            if is_root:
                draft.replace(folder.path / CHECKPOINT)
    finally:
        if is_root:
            draft.unlink(missing_ok=True)


def read_checkpoint(
    folder: Folder, slabs: Slabs, problem: Problem, expected: dict[str, Any]
) -> Checkpoint | None:
    """The folder's checkpoint, if it has one. Refuses one that does not fit. Collective."""
    path = folder.path / CHECKPOINT
    if not slabs.comm.bcast(path.exists()):
        return None
    with collective(slabs.comm):
        try:
            with h5py.File(path, "r", locking=False) as file:
                if (version := int(file.attrs["format"])) != FORMAT:
                    raise InputError(
                        f"it has format {version}, and this Brinkflow reads format {FORMAT}. "
                        f"Upgrade Brinkflow, or {_AFRESH}",
                        "--restart",
                        str(path),
                    )
                record = json.loads(file.attrs["record"])
                _check_fit(folder, problem, expected, record)
                rows = file["concentration"][slabs.first : slabs.first + slabs.count]
        except (OSError, KeyError, ValueError, RuntimeError) as error:
            raise InputError(
                f"the checkpoint is damaged, or its results are gone ({error}). Restore the "
                f"folder, or {_AFRESH}",
                "--restart",
                str(path),
            ) from None
    return Checkpoint(slabs.unsort(rows), record)


def _check_fit(
    folder: Folder, problem: Problem, expected: dict[str, Any], record: dict[str, Any]
) -> None:
    for name, key, what in (
        ("mesh", "mesh", "the mesh, or the regions on it, are not those"),
        ("degree", "discretization.degree", f"the degree is not {record['degree']}, that"),
        ("columns", "--restart", "the boundaries, wells and probes are not those"),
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
    if (folder.path / HISTORY).stat().st_size < record["history_bytes"]:
        raise ValueError(f"{HISTORY} has been cut short")
    with h5py.File(folder.path / HDF5, "r", locking=False) as file:
        if record["frames"][-1]["solute"] not in file:
            raise ValueError(f"{HDF5} lacks the last frame")
