"""Which rank gets which primal cell."""

import dataclasses

import numpy as np
from dolfinx import graph
from mpi4py import MPI

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm, Route
from brinkflow.meshes import topology
from brinkflow.meshes.columns import Columns, find_columns
from brinkflow.meshes.primal import PrimalMesh

#: Columns are kept whole if there are so many for each rank, which is enough to balance them.
_COLUMNS_PER_RANK = 8


def distribute(comm: Comm, whole: PrimalMesh | None) -> PrimalMesh:
    """This rank's part of the `whole` mesh that rank 0 holds. A part may be empty. Collective."""
    empty = comm.bcast(whole.map_rows(lambda rows: rows[:0]) if whole else None)
    mesh = whole or empty
    across = topology.neighbours(mesh.faces())
    rank = np.zeros(len(across), np.int32)
    if whole and comm.size > 1:
        rank[:] = _ranks(whole, across, comm.size)
    elsewhere = (across >= 0) & (rank[across] != rank[:, None])
    mesh = dataclasses.replace(mesh, rank_across=np.where(elsewhere, rank[across], np.int32(-1)))
    return mesh.map_rows(Route(comm, rank).send)


def _ranks(mesh: PrimalMesh, across: Ints, ranks: int) -> Ints:
    """A rank for each cell of a whole mesh.

    A Brinkman cell costs several Darcy cells in the flow, and the same in the transport. Equal
    shares of each kind balance both.
    """
    columns = find_columns(MPI.COMM_SELF, mesh)
    if columns.is_layered and columns.of_cell.max() + 1 >= _COLUMNS_PER_RANK * ranks:
        return _by_columns(mesh, columns, ranks)
    rank = np.zeros(len(across), np.int32)
    for kind in (mesh.pool >= 0, mesh.pool < 0):
        rank[kind] = _partition(across, np.flatnonzero(kind), ranks)
    return rank


def _by_columns(mesh: PrimalMesh, columns: Columns, ranks: int) -> Ints:
    """A rank for each cell that keeps the columns whole, as the multigrid for flat cells needs.

    Columns differ in their numbers of cells, and DOLFINx's partitioner takes no weights. So this is
    recursive coordinate bisection of their places in plan.
    """
    centres = np.empty((len(mesh.shape), mesh.corners.shape[2]))
    for shape, cells in topology.by_shape(mesh.shape):
        centres[cells] = topology.centres(mesh.corners[cells, : shape.corners])
    _, first, counts = np.unique(columns.of_cell, return_index=True, return_counts=True)
    places = centres[first] - np.outer(centres[first] @ columns.up, columns.up)
    holds_water = np.bincount(columns.of_cell, mesh.pool >= 0) > 0
    rank = np.zeros(len(counts), np.int32)
    for kind in (holds_water, ~holds_water):
        rank[kind] = _bisection(places[kind], counts[kind], ranks)
    return rank[columns.of_cell]


def _bisection(points: Floats, weights: Ints, ranks: int) -> Ints:
    """A rank for each point, with equal weights for all. Each cut is across the longest side."""
    rank = np.zeros(len(points), np.int32)
    if ranks > 1 and len(points):
        order = points[:, np.ptp(points, axis=0).argmax()].argsort(kind="stable")
        middles = weights[order].cumsum() - weights[order] / 2
        half = ranks // 2
        low, high = np.split(order, [middles.searchsorted(weights.sum() * half / ranks)])
        rank[low] = _bisection(points[low], weights[low], half)
        rank[high] = half + _bisection(points[high], weights[high], ranks - half)
    return rank


def _partition(across: Ints, cells: Ints, ranks: int) -> Ints:
    """A rank for each of these cells, from DOLFINx's graph partitioner, run on this rank alone."""
    number = np.full(len(across) + 1, -1)
    number[cells] = np.arange(len(cells))
    links = number[across[cells]]
    linked = links >= 0
    if len(cells) < 4 * ranks or not linked.any():
        return np.arange(len(cells)) * ranks // max(len(cells), 1)
    offsets = np.r_[0, np.cumsum(linked.sum(axis=1))].astype(np.int32)
    adjacency = graph.adjacencylist(links[linked], offsets)
    has_scotch = hasattr(graph, "partitioner_scotch")
    partitioner = graph.partitioner_scotch(imbalance=0.005) if has_scotch else graph.partitioner()
    return partitioner(MPI.COMM_SELF, ranks, adjacency._cpp_object, False).array.copy()
