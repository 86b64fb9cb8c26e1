"""`checkpoint.h5`: all that a run needs to go on, on any number of ranks.

The file has a dataset for each field of the run's `State`, under its name, such as "flow/velocity".
A dataset has a row for each subcell, in the order of `solution.h5`. Concentrations are those that
the next step starts from, so they may pass the limiter's bounds.

Its attributes are `format`; `record`, a JSON text; and `checksum`, of the record and all datasets.
The record has the state's other values under "state", and beside them what `Recorder` knows of the
case and its files. To list all frames at every frame would cost the square of their number. So the
record leaves out the first "listed_frames", which `solution.xdmf` has.
"""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm
from brinkflow.results.folder import CHECKPOINT, Folder
from brinkflow.results.hdf5 import reading
from brinkflow.results.slabs import Slabs
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.time.state import State

FORMAT = 4


@dataclass(frozen=True)
class Checkpoint:
    """A run's state, and the rest of the file's record."""

    state: State
    record: dict[str, Any]


@dataclass(frozen=True)
class Header:
    """A file's attributes, and the names of its datasets in alphabetical order."""

    format: int
    record: bytes
    checksum: bytes | None
    datasets: list[str]


def write_checkpoint(folder: Folder, slabs: Slabs, checkpoint: Checkpoint, durable: bool) -> None:
    """The old checkpoint stays until the new one is whole. Collective."""
    state = checkpoint.state
    fields = {name: slabs.sort(state.fields[name]) for name in sorted(state.fields)}
    record = json.dumps(checkpoint.record | {"state": state.values}).encode()
    attributes = {
        "format": FORMAT,
        "record": np.bytes_(record),
        "checksum": np.bytes_(_checksum(slabs, list(fields.values()), record)),
    }
    datasets = {name: rows[:, None] for name, rows in fields.items()}
    slabs.write(folder, CHECKPOINT, datasets, attributes, durable)


def read_header(path: Path) -> Header:
    """For rank 0. Any damage to the datasets' descriptions shows here."""
    datasets = []

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            item[:1]
            datasets.append(name)

    with reading(path) as file:
        file.visititems(note)
        attributes = file.attrs
        return Header(
            int(attributes["format"]),
            attributes.get("record", b""),
            attributes.get("checksum"),
            sorted(datasets),
        )


def read_fields(path: Path, slabs: Slabs, header: Header) -> dict[str, Floats]:
    """The datasets' rows for this rank's subcells. Raises ValueError if damaged. Collective."""
    fields = {name: slabs.read(path, name) for name in header.datasets}
    if header.checksum and header.checksum != _checksum(slabs, [*fields.values()], header.record):
        raise ValueError("its checksum is wrong")
    return {name: slabs.unsort(rows) for name, rows in fields.items()}


def fingerprint(comm: Comm, numbers: Ints, words: NDArray[np.uint64]) -> str:
    """A hash of all ranks' numbered rows of words, however they are shared out. Collective."""
    hashes = numbers.astype(np.uint64)
    for batch in batches(len(words), 16 * max(words.shape[1], 1)):
        part = hashes[batch]
        for word in words[batch].T:
            part += word
            part *= np.uint64(0x9E3779B97F4A7C15)
            part ^= part >> np.uint64(29)
    return f"{comm.allreduce(int(hashes.sum())) % 2**64:016x}"


def _checksum(slabs: Slabs, fields: list[Floats], record: bytes) -> bytes:
    """That of this rank's slabs of some fields, of the other ranks', and of a record.
    Collective."""
    words = np.hstack([np.zeros((slabs.count, 0)), *fields]).view(np.uint64)
    of_fields = fingerprint(slabs.comm, slabs.first + np.arange(slabs.count), words)
    return hashlib.sha256(of_fields.encode() + record).hexdigest().encode()
