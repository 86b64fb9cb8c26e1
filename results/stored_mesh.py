"""Which mesh a checkpoint is on, before the run has chosen its own."""

import json

import h5py

from brinkflow.results.folder import CHECKPOINT, Folder


def stored_mesh(folder: Folder) -> str | None:
    """Its fingerprint, as in `checkpoint.identity`. None without a checkpoint, or with a damaged
    one, which `read_checkpoint` explains. For rank 0."""
    try:
        with h5py.File(folder.path / CHECKPOINT, "r", locking=False) as file:
            return str(json.loads(file.attrs["record"])["mesh"])
    except (OSError, LookupError, TypeError, ValueError, RuntimeError):
        return None
