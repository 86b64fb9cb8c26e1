"""The primal edges of a rank: their numbers, and their exchange with neighbouring ranks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from brinkflow.casefile.expression import Floats
from brinkflow.meshes.parallel import Comm, Ints, offset

_TAG = 4711


class Edges:
    """The edges that this rank's subtriangles stand on: first those it owns, then ghosts.

    An edge between two ranks is held by both and owned by the lower. Methods are collective, and
    take arrays with a row for each edge held.

    Attributes:
        of_triangle: Each subtriangle's edge; shape (triangles,).
        count, owned: The number of edges held, and of edges owned.
        shared: The edges that another rank holds too.
        numbers: Each edge's global number; a rank's own are consecutive.
    """

    def __init__(self, comm: Comm, ids: Ints, rank_across: Ints, order: NDArray[Any]) -> None:
        """The arguments have an entry for each subtriangle. Edges are numbered by `order`."""
        self.comm = comm
        _, triangle, by_id = np.unique(ids, return_index=True, return_inverse=True)
        other = rank_across[triangle]
        ghost = (other >= 0) & (other < comm.rank)
        self.count, self.owned = len(triangle), int((~ghost).sum())
        number = np.empty(self.count, np.int32)
        number[np.lexsort((order[triangle], ghost))] = np.arange(self.count)
        self.of_triangle = number[by_id]
        self._neighbours = {int(r): number[other == r] for r in np.unique(other[other >= 0])}
        self.shared = number[other >= 0]
        self.numbers = offset(comm, self.owned) + np.arange(self.count)
        self.update_ghosts(self.numbers)

    def combine(self, values: NDArray[Any], operation: Callable[..., Any] = np.add) -> None:
        """Combine the two ranks' rows of each shared edge, in place; both get the same bits."""
        for edges, theirs in self._swap(values):
            values[edges] = operation(values[edges], theirs)

    def update_ghosts(self, values: NDArray[Any]) -> None:
        """Give each ghost its owner's row, in place."""
        for edges, theirs in self._swap(values):
            if edges[0] >= self.owned:
                values[edges] = theirs

    def total(self, per_triangle: Floats) -> Floats:
        """Sums over the one or two subtriangles of each edge; (triangles,) gives (count,)."""
        sums = np.bincount(self.of_triangle, per_triangle, self.count).astype(float, copy=False)
        self.combine(sums)
        return sums

    def _swap(self, values: NDArray[Any]) -> list[tuple[Ints, NDArray[Any]]]:
        received, requests = [], []
        for rank, edges in self._neighbours.items():
            mine = values[edges]
            received.append((edges, np.empty_like(mine)))
            requests.append(self.comm.Irecv(received[-1][1], rank, _TAG))
            requests.append(self.comm.Isend(mine, rank, _TAG))
        MPI.Request.Waitall(requests)
        return received
