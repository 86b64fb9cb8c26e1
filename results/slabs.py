"""Arrays with a row for each subcell, in HDF5 files, in an order that no partition changes.

A file is written once, under a name never used before, and then renamed into place. Rank 0 lays it
out in memory with h5py, which need not be parallel. Each rank then writes its slab: one
range of consecutive rows.

Clients of a network file system write whole pages, so two ranks must not share one. MPI-IO keeps
them apart with locks, and aborts where there are none. Here each slab starts on a page.
"""

import io
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
from numpy.typing import NDArray

from brinkflow.core.arrays import Ints
from brinkflow.core.parallel import Comm, Route, collective
from brinkflow.results.folder import Folder
from brinkflow.results.hdf5 import reading

#: The largest page of memory in common use, in bytes.
_PAGE = 2**16
#: A row has a multiple of four bytes, so this many rows fill whole pages.
_PAGE_ROWS = _PAGE // 4

#: Bytes, and where in the file they belong.
_Piece = tuple[int, Any]


class NumberedSubcells(Protocol):
    """A mesh, as far as files need it: `file_row` is the row of each of this rank's subcells."""

    @property
    def comm(self) -> Comm: ...

    @property
    def file_row(self) -> Ints: ...


class Slabs:
    """Moves rows between the mesh's partition and the files' slabs. All of it is collective.

    Attributes:
        total: The number of subcells on all ranks.
        first, count: The first row of this rank's slab, and the number of its rows.
    """

    def __init__(self, mesh: NumberedSubcells) -> None:
        self.comm = comm = mesh.comm
        self.total: int = comm.allreduce(len(mesh.file_row))
        self._slab_size = math.ceil(self.total / (comm.size * _PAGE_ROWS)) * _PAGE_ROWS
        self.first = min(comm.rank * self._slab_size, self.total)
        self._route = Route(comm, mesh.file_row // self._slab_size)
        self._received_rows = self._route.send(mesh.file_row) - self.first
        self.count = len(self._received_rows)
        self._order = np.empty(self.count, int)
        self._order[self._received_rows] = np.arange(self.count)

    def sort(self, rows: NDArray[Any]) -> NDArray[Any]:
        """This rank's slab, from the rows of the subcells that each rank holds."""
        return self._route.send(rows).take(self._order, axis=0)

    def unsort(self, slab: NDArray[Any]) -> NDArray[Any]:
        """The rows of this rank's subcells, from each rank's slab."""
        return self._route.answer(slab[self._received_rows])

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
        is_root = self.comm.rank == 0
        draft = self.comm.bcast(folder.draft(name))
        path = folder.path / name
        offsets = None
        try:
            with collective(self.comm):
                if is_root:
                    skeleton, offsets = self._lay_out(arrays, attributes)
                    _write_pieces(draft, path, skeleton.pieces, size=skeleton.size)
            pieces = [
                (offset + self.first * _row_bytes(array), np.ascontiguousarray(array).ravel())
                for array, offset in zip(arrays.values(), self.comm.bcast(offsets), strict=True)
            ]
            with collective(self.comm):
                if self.count:
                    _write_pieces(draft, path, pieces, durable=durable)
            with collective(self.comm):
                if is_root:
                    draft.replace(path)
        except BaseException:
            if is_root:
                draft.unlink(missing_ok=True)
            raise

    def read(self, path: Path, name: str) -> NDArray[Any]:
        """This rank's slab of a dataset that has one row for each subcell."""

        def read_slab(first: int, end: int) -> NDArray[Any]:
            with reading(path) as file:
                return file[name][first:end]

        return self.scatter(read_slab)

    def scatter(self, read_slab: Callable[[int, int], NDArray[Any]]) -> NDArray[Any]:
        """This rank's slab, as rank 0 gets it from `read_slab(first, end)`.

        Rank 0 alone reads, since another node may still remember an older file of the same name.
        It passes on one slab at a time.
        """
        comm = self.comm
        own = slab = None
        for rank, first in enumerate(range(0, self.total, self._slab_size)):
            with collective(comm):
                if comm.rank == 0:
                    slab = read_slab(first, min(first + self._slab_size, self.total))
            if rank == 0:
                empty = comm.bcast(None if slab is None else slab[:0])  # for ranks without a slab
                own = empty if slab is None else slab
            elif comm.rank == 0:
                comm.send(slab, rank)
            elif comm.rank == rank:
                own = comm.recv(source=0)
        assert own is not None
        return own

    def _lay_out(
        self, arrays: Mapping[str, NDArray[Any]], attributes: Mapping[str, Any]
    ) -> tuple["_Skeleton", list[int]]:
        """A file without its data, and where each dataset starts."""
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        settings.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
        skeleton = _Skeleton()
        alignment = _PAGE if self.total > self._slab_size else 1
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
        first = self._position
        found = bytearray(len(buffer))
        for start, data in self.pieces:
            low = max(start, first)
            high = min(start + len(data), first + len(found))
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


def _write_pieces(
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
                    left = left[written:]
                    offset += written
            if durable:
                os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
