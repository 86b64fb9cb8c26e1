"""Global numbers for the vertices that ranks hold."""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Ints
from brinkflow.core.parallel import Comm, Route, offset


@dataclass(frozen=True)
class Vertices:
    """Those of one rank: first those it owns, then ghosts.

    Attributes:
        local: The place of each id that was given.
        numbers, owners: For each place, the global number and the rank that owns it.
    """

    local: Ints
    numbers: Ints
    owners: Ints
    owned: int


def number_vertices(comm: Comm, given: Ints, shared: Ints) -> Vertices:
    """For an array of ids, of which other ranks may hold the `shared`. Collective."""
    ids, by_id = np.unique(given, return_inverse=True)
    candidates = np.flatnonzero(np.isin(ids, shared))

    # The rank (id mod size) hears from all that hold a vertex, and names the lowest its owner.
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
