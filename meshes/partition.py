"""Which rank gets which primal cell."""

import dataclasses

import numpy as np
from dolfinx import graph
from mpi4py import MPI

from brinkflow.core.arrays import Ints
from brinkflow.core.parallel import Comm, Route
from brinkflow.meshes import topology
from brinkflow.meshes.primal import PrimalMesh


def distribute(comm: Comm, whole: PrimalMesh | None) -> PrimalMesh:
    """This rank's part of the `whole` mesh that rank 0 holds. A part may be empty. Collective."""
    empty = comm.bcast(whole.map_rows(lambda rows: rows[:0]) if whole else None)
    mesh = whole or empty
    across = topology.neighbours(mesh.faces())
    rank = np.zeros(len(across), np.int32)
    # A Brinkman cell costs several Darcy cells in the flow, and the same in the transport. Equal
    # shares of each kind balance both.
    for kind in (mesh.pool >= 0, mesh.pool < 0):
        rank[kind] = _partition(across, np.flatnonzero(kind), comm.size)
    elsewhere = (across >= 0) & (rank[across] != rank[:, None])
    mesh = dataclasses.replace(mesh, rank_across=np.where(elsewhere, rank[across], np.int32(-1)))
    return mesh.map_rows(Route(comm, rank).send)


def _partition(across: Ints, cells: Ints, ranks: int) -> Ints:
    """A rank for each of these cells, from DOLFINx's graph partitioner, run on this rank alone."""
    number = np.full(len(across) + 1, -1)
    number[cells] = np.arange(len(cells))
    links = number[across[cells]]
    linked = links >= 0
    if ranks == 1 or len(cells) < 4 * ranks or not linked.any():
        return np.arange(len(cells)) * ranks // max(len(cells), 1)
    offsets = np.r_[0, np.cumsum(linked.sum(axis=1))].astype(np.int32)
    adjacency = graph.adjacencylist(links[linked], offsets)
    has_scotch = hasattr(graph, "partitioner_scotch")
    partitioner = graph.partitioner_scotch(imbalance=0.005) if has_scotch else graph.partitioner()
    return partitioner(MPI.COMM_SELF, ranks, adjacency._cpp_object, False).array.copy()
