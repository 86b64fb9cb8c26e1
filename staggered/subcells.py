"""The DOLFINx mesh of the subcells: one on each facet of each primal cell, up to its centre."""

from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import graph, la
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh

from brinkflow.core.arrays import Ints
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import Comm, offset
from brinkflow.forms import simplex

_PRIMAL_CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


@dataclass(frozen=True)
class Subcells:
    """The mesh of the subcells, and where each one that this rank owns came from.

    Attributes:
        primal_cell, primal_facet: Local indices in the primal mesh; shape (owned subcells,).
    """

    mesh: Mesh
    primal_cell: Ints
    primal_facet: Ints


def create_subcells(primal: Mesh) -> Subcells:
    """Split each cell at the mean of its corners. Collective.

    A subcell's vertices are the centre, and then those of its primal facet by rising input index.
    So its facet 0 is primal, and every facet has its vertices in one order in both its subcells:
    no degree of freedom needs a transformation. A subcell stays on its primal cell's rank, and is
    a ghost on the rank across its primal facet.
    """
    _check(primal)
    comm, topology, geometry = primal.comm, primal.topology, primal.geometry
    dim = topology.dim
    cell_count = topology.index_map(dim).size_local
    node_count = geometry.index_map().size_local
    corners = geometry.dofmaps[0][:cell_count]

    # Each rank gives the new mesh its own nodes, and then its cells' centres.
    points = np.vstack([geometry.x[:node_count], geometry.x[corners].mean(axis=1)])[:, :dim]
    point_ids = offset(comm, len(points)) + np.arange(len(points))
    node_ids = with_ghosts(geometry.index_map(), point_ids[:node_count])

    facets = np.array(basix.topology(primal.basix_cell())[dim - 1])
    bases, local_facet = _simplicial_facets(corners[:, facets], geometry.input_global_indices)
    centre_ids = np.repeat(point_ids[node_count:], len(local_facet))
    cells = np.column_stack([centre_ids, node_ids[bases].reshape(-1, dim)])

    element = basix.ufl.element("Lagrange", simplex.NAMES[dim], 1, shape=(dim,))
    partitioner = create_cell_partitioner(_keep_in_place, GhostMode.shared_facet, 2)
    mesh = create_mesh(comm, cells, element, points, partitioner)

    given_as = mesh.topology.original_cell_index[: len(cells)] - offset(comm, len(cells))
    primal_cell, side = np.divmod(given_as, len(local_facet))
    return Subcells(mesh, primal_cell, facets_of_cells(primal)[primal_cell, local_facet[side]])


def facets_of_cells(mesh: Mesh) -> Ints:
    """Each cell's facets, ghost cells too; shape (cells, facets of a cell). Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim - 1)
    per_cell = len(basix.topology(mesh.basix_cell())[dim - 1])
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, per_cell)


def with_ghosts(index_map: Any, owned: Any) -> Ints:
    """Integers for the owned indices, followed by their owners' for the ghosts. Collective."""
    vector = la.vector(index_map, dtype=np.int64)
    vector.array[: index_map.size_local] = owned
    vector.scatter_forward()
    return vector.array.copy()


def _check(primal: Mesh) -> None:
    cell = primal.topology.cell_name()
    if cell not in _PRIMAL_CELLS:
        raise InputError(f"cannot split a {cell}. Use one of: {', '.join(_PRIMAL_CELLS)}.", "mesh")
    if primal.geometry.dim != primal.topology.dim:
        raise InputError(
            f"its cells are {primal.topology.dim}D, and its points {primal.geometry.dim}D. "
            f"Create or read it with gdim={primal.topology.dim}.",
            "mesh",
        )
    if primal.geometry.cmaps[0].degree != 1:
        raise InputError("its cells are curved. Give a mesh of order 1.", "mesh")
    if primal.geometry.x.dtype != np.float64:
        raise InputError("its points are in single precision. Use dtype=np.float64.", "mesh")


def _simplicial_facets(facets: Ints, keys: Ints) -> tuple[Ints, Ints]:
    """The primal facets as simplices, whose nodes are sorted by their keys.

    A quadrilateral is cut along the diagonal through its lowest key, so neighbours agree on it.

    Args:
        facets: Nodes in Basix's order; shape (cells, facets, nodes).
        keys: One for each node, the same on all ranks.

    Returns:
        The nodes, shape (cells, sides, dim); and the local facet that each side is part of.
    """
    cell_count, facet_count, node_count = facets.shape
    local_facet = np.arange(facet_count)
    if node_count == 4:
        # In Basix's order corner i ^ 3 is opposite corner i, and i ^ 1 and i ^ 2 are beside it.
        halves = keys[facets].argmin(axis=2, keepdims=True) ^ np.array([0, 3, 1, 0, 3, 2])
        facets = np.take_along_axis(facets, halves, axis=2).reshape(cell_count, 2 * facet_count, 3)
        local_facet = np.repeat(local_facet, 2)
    return np.take_along_axis(facets, keys[facets].argsort(axis=2), axis=2), local_facet


def _keep_in_place(comm: Comm, parts: int, neighbours: Any, ghosting: bool) -> Any:
    """A graph partitioner that moves no subcell, and makes it a ghost where it has a neighbour.

    Only the neighbour across its primal facet can be on another rank.
    """
    count = neighbours.num_nodes
    rank_there = np.searchsorted(np.cumsum(comm.allgather(count)), neighbours.array, side="right")
    subcell = np.repeat(np.arange(count), np.diff(neighbours.offsets))
    is_remote = rank_there != comm.rank

    offsets = np.r_[0, np.cumsum(1 + np.bincount(subcell[is_remote], minlength=count))]
    ranks = np.full(offsets[-1], comm.rank, np.int32)
    ranks[offsets[subcell[is_remote]] + 1] = rank_there[is_remote]
    return graph.adjacencylist(ranks, offsets.astype(np.int32))._cpp_object
