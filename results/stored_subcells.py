"""The mesh of stored results, shared out among the ranks that open them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm, Route, reduce
from brinkflow.forms import simplex
from brinkflow.meshes.dolfinx_mesh import create_mesh
from brinkflow.meshes.vertices import number_vertices
from brinkflow.results.finished_run import FinishedRun
from brinkflow.results.folder import MESH
from brinkflow.results.slabs import Slabs
from brinkflow.results.solution import output_nodes


class StoredSubcells:
    """An even share of a stored run's subcells, with what it takes to sample and to make functions.

    The attributes mean what they do in `SplitMesh`. The primal cells are not known.
    """

    def __init__(self, run: FinishedRun) -> None:
        """Collective."""
        self.comm = comm = run.comm
        geometry = f"{MESH}/geometry"
        node_count, self.dim = run.share(lambda: run.solution.shape(geometry))
        nodes = output_nodes(self.dim, run.solution.header.degree)
        total = node_count // len(nodes)
        self.file_row = np.arange(
            total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size
        )

        slabs = Slabs(self)
        corners = simplex.hats(nodes).argmax(axis=1)
        self.x: Floats = read_by_subcell(run, slabs, geometry, lambda x: x[:, corners])
        self.region: Ints = read_by_subcell(run, slabs, f"{MESH}/region", lambda r: r[:, 0] - 1)
        points = self.x.reshape(-1, self.dim)
        lowest = reduce(comm, points.min(axis=0, initial=np.inf), MPI.MIN)
        highest = reduce(comm, points.max(axis=0, initial=-np.inf), MPI.MAX)
        self.box = np.array([lowest, highest])

    @property
    def radius(self) -> Floats:
        """How far each subcell extends from its first corner, along any axis."""
        return abs(self.x - self.x[:, :1]).max(axis=(1, 2))

    @cached_property
    def dolfinx(self) -> Any:
        """The same subcells, in the same order, as a DOLFINx mesh. Collective on first use."""
        ids = _point_ids(self.comm, self.x.reshape(-1, self.dim)).reshape(self.x.shape[:2])
        return create_mesh(self.comm, number_vertices(self.comm, ids, ids), self.x, self.file_row)


def read_by_subcell(
    run: FinishedRun, slabs: Slabs, dataset: str, convert: Callable[[NDArray[Any]], NDArray[Any]]
) -> NDArray[Any]:
    """A dataset's rows for this rank's subcells. Collective.

    Args:
        convert: Makes what is wanted of an array of shape (subcells, rows of one subcell, ...).
    """

    def read_slab(first: int, end: int) -> NDArray[Any]:
        length, *row_shape = run.solution.shape(dataset)
        per_subcell = length // slabs.total
        rows = run.solution.read(dataset, slice(first * per_subcell, end * per_subcell))
        return convert(rows.reshape(end - first, per_subcell, *row_shape))

    return slabs.unsort(slabs.scatter(lambda first, end: run.read(lambda: read_slab(first, end))))


def _point_ids(comm: Comm, points: Floats) -> Ints:
    """An id for each point (n, dim), which all copies of it share, on any rank. Collective.

    The copies of a vertex have the same bits, and no mesh has two vertices in one place.
    """
    points = points + 0.0  # which turns -0.0 into 0.0
    mixed = np.zeros(len(points), np.uint64)
    for bits in points.view(np.uint64).T:
        mixed = (mixed + bits) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    route = Route(comm, (mixed % np.uint64(comm.size)).astype(np.int64))
    received = route.send(points)
    order = np.lexsort(received.T)
    is_new = np.diff(received[order], axis=0, prepend=np.nan).any(axis=1)
    numbers = np.empty(len(received), np.int64)
    numbers[order] = np.cumsum(is_new)
    return route.answer(numbers * comm.size + comm.rank)
