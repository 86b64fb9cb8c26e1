"""Arrays with a row for each subcell, in HDF5 files, in an order that no partition changes.

A file is written once, under a name never used before, and then renamed into place. Rank 0 lays it
out in memory with h5py, which need not be parallel. Each rank then writes its own run of rows.

Clients of a network file system write whole pages, so two ranks must not share one. MPI-IO keeps
them apart with locks, and aborts where there are none. Here each run of rows starts on a page.
"""

import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from brinkflow.core.parallel import Route, collective
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.folder import Folder
from brinkflow.results.hdf5 import reading

#: The largest page of memory in common use, in bytes. A row has a multiple of four.
_PAGE = 2**16
_ROWS_AT_ONCE = _PAGE // 4

#: Bytes, and where in the file they belong.
_Piece = tuple[int, Any]


class Slabs:
    """This rank's slab is `count` subcells from `first` on, by their `slot`. Collective."""

    def __init__(self, mesh: SplitMesh) -> None:
        self.comm, self.total = mesh.comm, mesh.extent.subcells
        self._share = -(-self.total // (self.comm.size * _ROWS_AT_ONCE)) * _ROWS_AT_ONCE
        self.first = min(self.comm.rank * self._share, self.total)
        self._route = Route(self.comm, mesh.slot // self._share)
        self._slots = self._route.send(mesh.slot) - self.first
        self.count, self._order = len(self._slots), np.empty(len(self._slots), int)
        self._order[self._slots] = np.arange(self.count)

    def sort(self, rows: NDArray[Any]) -> NDArray[Any]:
        """The slab's rows, from rows for the subcells that each rank holds."""
        return self._route.send(rows).take(self._order, axis=0)

    def unsort(self, rows: NDArray[Any]) -> NDArray[Any]:
        return self._route.answer(rows[self._slots])

    def write(
        self,
        folder: Folder,
        name: str,
        arrays: Mapping[str, NDArray[Any]],
        attributes: Mapping[str, Any],
        durable: bool = False,
    ) -> None:
        """Make a file, from slabs of shape (count, rows for each subcell, ...).

        `durable` waits until the data are on the disk.
        """
        is_root, offsets = self.comm.rank == 0, None
        draft, path = self.comm.bcast(folder.draft(name)), folder.path / name
        try:
            with collective(self.comm):
                if is_root:
                    skeleton, offsets = self._lay_out(arrays, attributes)
                    _put(draft, path, skeleton.pieces, size=skeleton.size)
            pieces = [
                (offset + self.first * _row_bytes(array), np.ascontiguousarray(array).ravel())
                for array, offset in zip(arrays.values(), self.comm.bcast(offsets), strict=True)
            ]
            with collective(self.comm):
                if self.count:
                    _put(draft, path, pieces, durable=durable)
            with collective(self.comm):
                if is_root:
                    draft.replace(path)
        except BaseException:
            if is_root:
                draft.unlink(missing_ok=True)
            raise

    def read(self, path: Path, name: str) -> NDArray[Any]:
        """The slab's rows of a dataset. Rank 0 reads and passes on one slab at a time, since
        another node may still remember an older file of that name."""
        mine, rows = None, None
        for rank, first in enumerate(range(0, self.total, self._share)):
            with collective(self.comm):
                if self.comm.rank == 0:
                    with reading(path) as file:
                        rows = file[name][first : first + self._share]
            if rank == 0:
                none = self.comm.bcast(None if rows is None else rows[:0])
                mine = none if rows is None else rows
            elif rows is not None:
                self.comm.send(rows, rank)
            elif self.comm.rank == rank:
                mine = self.comm.recv(source=0)
        assert mine is not None
        return mine

    def _lay_out(
        self, arrays: Mapping[str, NDArray[Any]], attributes: Mapping[str, Any]
    ) -> tuple["_Skeleton", list[int]]:
        """A file without its data, and where each dataset starts."""
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        skeleton, alignment = _Skeleton(), _PAGE if self.total > self._share else 1
        # From this version on, HDF5's own records have checksums.
        with h5py.File(
            skeleton, "w", libver=("v108", "v108"), alignment_interval=alignment
        ) as file:
            file.attrs.update(attributes)
            offsets = [
                file.create_dataset(
                    name, (self.total * a.shape[1], *a.shape[2:]), a.dtype, dcpl=settings
                ).id.get_offset()
                for name, a in arrays.items()
            ]
        return skeleton, offsets


class _Skeleton(io.RawIOBase):
    """A new file in memory, which keeps only the pieces that are written."""

    def __init__(self) -> None:
        self.pieces: list[_Piece] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def write(self, data: Any) -> int:
        place = self._position, len(data)  # HDF5 writes a large attribute twice
        self.pieces = [(start, old) for start, old in self.pieces if (start, len(old)) != place]
        self.pieces.append((self._position, bytes(data)))
        self.size = max(self.size, self.seek(len(data), os.SEEK_CUR))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        first, found = self._position, bytearray(len(buffer))
        for start, data in self.pieces:
            low, high = max(start, first), min(start + len(data), first + len(found))
            if low < high:
                found[low - first : high - first] = data[low - start : high - start]
        memoryview(buffer)[:] = found
        self._position += len(found)
        return len(found)

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size


def _row_bytes(array: NDArray[Any]) -> int:
    return array.itemsize * int(np.prod(array.shape[1:]))


def _put(
    draft: Path, path: Path, pieces: Iterable[_Piece], size: int = 0, durable: bool = False
) -> None:
    """Write into the draft of `path`. With a `size`, make it first."""
    try:
        descriptor = os.open(draft, os.O_WRONLY | (os.O_CREAT if size else 0), 0o666)
        try:
            if size:
                os.ftruncate(descriptor, size)
            for offset, data in pieces:
                left = memoryview(data).cast("B")
                while left:
                    written = os.pwrite(descriptor, left, offset)
                    left, offset = left[written:], offset + written
            if durable:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
