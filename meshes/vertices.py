"""Global numbers for the vertices that ranks hold."""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Ints
from brinkflow.core.parallel import Comm, Route, offset


@dataclass(frozen=True)
class Vertices:
    """The vertices of one rank, in a local order: first those that it owns, then ghosts.

    Attributes:
        local: The local index of each id that was given, in the same shape.
        numbers, owners: For each local index, the global number and the rank that owns the vertex.
        owned: How many vertices this rank owns.
    """

    local: Ints
    numbers: Ints
    owners: Ints
    owned: int


def number_vertices(comm: Comm, given: Ints, shared: Ints) -> Vertices:
    """Number the vertices consecutively over all ranks. Collective.

    Args:
        given: The ids of this rank's vertices, in any shape, and with repeats.
        shared: Those ids that other ranks may hold too.
    """
    ids, by_id = np.unique(given, return_inverse=True)
    candidates = np.flatnonzero(np.isin(ids, shared))

    # The rank (id mod size) hears from all ranks that hold a vertex. The lowest of them owns it.
    route = Route(comm, ids[candidates] % comm.size)
    _, first, group = np.unique(route.send(ids[candidates]), return_index=True, return_inverse=True)

    def from_owner(values: Ints) -> Ints:
        return route.answer(route.send(values[candidates])[first][group])

    owner = np.full(len(ids), comm.rank, np.int32)
    owner[candidates] = from_owner(owner)
    order = np.argsort(owner != comm.rank, kind="stable")
    owned = int((owner == comm.rank).sum())
    local = np.empty(len(ids), np.int32)
    local[order] = np.arange(len(ids))
    number = offset(comm, owned) + local.astype(np.int64)
    number[candidates] = from_owner(number)
    return Vertices(local[by_id].reshape(given.shape), number[order], owner[order], owned)
