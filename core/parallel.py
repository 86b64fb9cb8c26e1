"""What ranks do together: agree on errors, reduce, and route rows. All of it is collective."""

import errno
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import BrinkflowError

Comm = MPI.Intracomm

#: A copy of the run's communicator, on which ranks can meet while others wait on the original.
_aside: ContextVar[Comm] = ContextVar("aside", default=MPI.COMM_SELF)
#: Ranks that meet the same error do so within this many seconds of each other.
_MEETING_SECONDS = 5.0


@contextmanager
def collective(comm: Comm) -> Iterator[None]:
    """Raise on every rank the error that the block raises on any.

    The block itself must not communicate, since a rank may leave it early.
    """
    failure = None
    try:
        yield
    except BrinkflowError as error:
        failure = error
    except OSError as error:
        where = f" '{error.filename}'" if error.filename else " a file"
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = " Make room, then add --restart to go on." if is_full else ""
        failure = BrinkflowError(f"cannot use{where}: {error.strerror or error}.{cure}")
    first = int(reduce(comm, comm.size if failure is None else comm.rank, MPI.MIN))
    if first < comm.size:
        received = comm.bcast(failure, root=first)
        raise failure if failure is not None and comm.rank == first else received


@contextmanager
def sharing_failures(comm: Comm) -> Iterator[None]:
    """Within the block, `shared_failure` works among the ranks of this communicator."""
    aside = comm.Dup()
    token = _aside.set(aside)
    try:
        yield
    finally:
        _aside.reset(token)
        aside.Free()


def shared_failure(message: str) -> str:
    """The message to raise after a library's collective call has failed on this rank.

    If all ranks have left the call, they all get rank 0's message. Otherwise the rest wait in the
    library, where nothing can reach them: the message is printed, and all ranks end with status 1.
    """
    comm, deadline = _aside.get(), time.monotonic() + _MEETING_SECONDS
    meeting = comm.Ibarrier()
    while not meeting.Test():
        if time.monotonic() > deadline:
            print(f"brinkflow: error: on rank {comm.rank}, {message}", file=sys.stderr, flush=True)
            time.sleep(0.2)  # a launcher drops the output that it has not passed on by then
            comm.Abort(1)
        time.sleep(0.001)
    return str(comm.bcast(message))


def reduce(comm: Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> NDArray[np.float64]:
    """Numbers reduced over the ranks, entry by entry."""
    result = np.array(values, dtype=float)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def largest(comm: Comm, values: ArrayLike) -> float:
    """The largest absolute value on any rank; NaN counts as infinite."""
    local = float(np.abs(values).max(initial=0.0))
    return float(reduce(comm, np.inf if np.isnan(local) else local, MPI.MAX))


def max_by_group(comm: Comm, group: Ints, values: Floats, count: int) -> Floats:
    """The greatest value on any rank in each of `count` groups; -inf in an empty group."""
    most = np.full(count, -np.inf)
    np.maximum.at(most, group, values)
    return reduce(comm, most, MPI.MAX)


def offset(comm: Comm, count: int) -> int:
    """The sum of the counts of the ranks before this one."""
    return comm.exscan(count) or 0


class Route:
    """An all-to-all exchange: row i of an array goes to rank `destination[i]`, and back."""

    def __init__(self, comm: Comm, destination: Ints) -> None:
        self.comm = comm
        self._order = np.argsort(destination, kind="stable")
        self._sent = np.bincount(destination, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Send rows, and return those meant for this rank, by sender. The result may be no copy."""
        if self.comm.size == 1:
            return rows
        return self._exchange(rows.take(self._order, axis=0), self._sent, self._received)

    def answer(self, rows: NDArray[Any]) -> NDArray[Any]:
        """Send back a row for each that was received. The result is in the order first sent."""
        back = self._exchange(np.ascontiguousarray(rows), self._received, self._sent)
        result = np.empty_like(back)
        result[self._order] = back
        return result

    def _exchange(self, rows: NDArray[Any], sent: Ints, received: Ints) -> NDArray[Any]:
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        row = MPI.BYTE.Create_contiguous(rows.itemsize * int(np.prod(rows.shape[1:]))).Commit()
        self.comm.Alltoallv([rows, sent.tolist(), row], [result, received.tolist(), row])
        row.Free()
        return result
