"""The primal faces of a rank: their numbers, and their exchange with neighbouring ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm, offset

#: The MPI tag of the messages between neighbours.
_TAG = 4711


class Faces:
    """The faces that this rank's subcells stand on: first those it owns, then ghosts.

    A face between two ranks is held by both and owned by the lower. Methods are collective, and
    take arrays with a row for each face held.

    Attributes:
        of_subcell: Each subcell's face; shape (subcells,).
        count, owned: The number of faces held, and of faces owned.
        shared: The faces that another rank holds too.
        numbers: Each face's global number; a rank's own are consecutive.
    """

    def __init__(self, comm: Comm, ids: Ints, rank_across: Ints, order: NDArray[Any]) -> None:
        """Number the faces. Each array has an entry for each subcell.

        Args:
            ids: The id of the subcell's face, which is the same on all ranks.
            rank_across: The other rank that holds the face, or -1.
            order: A key by which the owned faces are numbered, and then the ghosts.
        """
        self.comm = comm
        _, subcell, by_id = np.unique(ids, return_index=True, return_inverse=True)
        other = rank_across[subcell]
        ghost = (other >= 0) & (other < comm.rank)
        self.count = len(subcell)
        self.owned = int((~ghost).sum())
        number = np.empty(self.count, np.int32)
        number[np.lexsort((order[subcell], ghost))] = np.arange(self.count)
        self.of_subcell = number[by_id]
        self._neighbours = {int(r): number[other == r] for r in np.unique(other[other >= 0])}
        self.shared = number[other >= 0]
        self.numbers = offset(comm, self.owned) + np.arange(self.count)
        self.update_ghosts(self.numbers)

    def combine(self, values: NDArray[Any], operation: Callable[..., Any] = np.add) -> None:
        """Combine the two ranks' rows of each shared face, in place; both get the same bits."""
        for faces, theirs in self._swap(values):
            values[faces] = operation(values[faces], theirs)

    def update_ghosts(self, values: NDArray[Any]) -> None:
        """Give each ghost its owner's row, in place."""
        for faces, theirs in self._swap(values):
            if faces[0] >= self.owned:
                values[faces] = theirs

    def total(self, per_subcell: Floats) -> Floats:
        """Sums over the one or two subcells of each face; (subcells,) gives (count,)."""
        sums = np.bincount(self.of_subcell, per_subcell, self.count).astype(float, copy=False)
        self.combine(sums)
        return sums

    def _swap(self, values: NDArray[Any]) -> list[tuple[Ints, NDArray[Any]]]:
        """For each neighbouring rank: the faces shared with it, and its rows for them."""
        if not self._neighbours:
            return []
        received, requests = [], []
        for rank, faces in self._neighbours.items():
            mine = values[faces]
            received.append((faces, np.empty_like(mine)))
            requests.append(self.comm.Irecv(received[-1][1], rank, _TAG))
            requests.append(self.comm.Isend(mine, rank, _TAG))
        MPI.Request.Waitall(requests)
        return received
