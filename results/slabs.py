"""Arrays with a row for each subtriangle, in HDF5 files, in an order that no partition changes.

Rank 0 makes room for a contiguous dataset with h5py, which need not be parallel. Each rank then
writes its own run of rows straight into the file. No rank holds more than its share.
"""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from brinkflow.meshes.parallel import Route, collective
from brinkflow.meshes.split import SplitMesh

_METADATA_ROOM = 2**16


class Slabs:
    """This rank's slab is the subtriangles from `first` on, by their `slot`. Collective."""

    def __init__(self, mesh: SplitMesh) -> None:
        self.comm, self.total = mesh.comm, mesh.extent.triangles
        share = -(-self.total // self.comm.size)
        self.first = min(self.comm.rank * share, self.total)
        self._route = Route(self.comm, mesh.slot // share)
        self._slots = self._route.send(mesh.slot) - self.first
        self._order = np.argsort(self._slots)
        self.count = len(self._order)

    def sort(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The slab's rows, from rows for the subtriangles that each rank holds."""
        return self._route.send(rows).take(self._order, axis=0)

    def unsort(self, rows: NDArray[Any]) -> NDArray[Any]:
        return self._route.answer(rows[self._slots])

    def write(
        self,
        path: Path,
        arrays: Mapping[str, NDArray[Any]],
        attributes: Mapping[str, Any] | None = None,
        durable: bool = False,
    ) -> None:
        """Add datasets to a file, from slabs of shape (count, rows for each subtriangle, ...).

        `durable` waits until the data are on the disk.
        """
        offsets = None
        with collective(self.comm):
            if self.comm.rank == 0:
                offsets = self._allocate(path, arrays, attributes or {})
        offsets = self.comm.bcast(offsets)
        with collective(self.comm):
            try:
                with open(path, "r+b") as file:
                    for array, offset in zip(arrays.values(), offsets, strict=True):
                        file.seek(offset + self.first * _row_bytes(array))
                        file.write(np.ascontiguousarray(array).ravel().data)
                    file.flush()
                    if durable:
                        os.fsync(file.fileno())
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(path)) from None

    def _allocate(
        self, path: Path, arrays: Mapping[str, NDArray[Any]], attributes: Mapping[str, Any]
    ) -> list[int]:
        is_new = not path.exists()
        text = sum(len(str(value)) for value in attributes.values())
        _reserve(path, self.total * sum(map(_row_bytes, arrays.values())) + text + _METADATA_ROOM)
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        # A lock would crash ParaView's readers during a run.
        with h5py.File(path, "w" if is_new else "r+", locking=False) as file:
            file.attrs.update(attributes)
            return [
                file.create_dataset(
                    name,
                    (self.total * array.shape[1], *array.shape[2:]),
                    array.dtype,
                    dcpl=settings,
                ).id.get_offset()
                for name, array in arrays.items()
            ]


def _row_bytes(array: NDArray[Any]) -> int:
    return array.itemsize * int(np.prod(array.shape[1:]))


def _reserve(path: Path, size: int) -> None:
    """Meet a full disk here, and not inside HDF5, where it would spoil the earlier frames."""
    with open(path, "ab") as file:
        end = file.tell()
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), end, size)
        except OSError as error:
            with contextlib.suppress(OSError):
                file.truncate(end)
            raise OSError(error.errno, error.strerror, str(path)) from None
