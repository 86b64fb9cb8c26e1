"""Snapping: the vertices that refinement has made are moved onto the curved cells they lie in."""

import dataclasses

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm, Route, collective
from brinkflow.meshes import checks, topology
from brinkflow.meshes.curved import CurvedCells
from brinkflow.meshes.gmsh_elements import shape_functions
from brinkflow.meshes.gmsh_session import session
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import SHAPES

#: A cell counts as folded if snapping leaves one of its subcells under this share of its volume.
_FOLDED_BELOW = 1e-3


def snapped_to_curves(comm: Comm, mesh: PrimalMesh, curved: CurvedCells | None) -> PrimalMesh:
    """A rank's refined cells, with their vertices on the curved cells. Collective.

    Wherever a cell would fold, `CurvedCells.unfold` changes the curves, and the vertices are placed
    again. A vertex gets the same bits in all its cells, and on any number of ranks.

    Args:
        curved: The curved cells on rank 0, and None on the others.
    """
    interpolation = _OffsetInterpolation(comm, mesh, curved)
    straight_volumes = subcell_volumes_of(mesh)
    while True:
        corners = mesh.corners + interpolation.offsets(curved)
        moved = dataclasses.replace(mesh, corners=corners, reference=None)
        is_folded = (subcell_volumes_of(moved) < _FOLDED_BELOW * straight_volumes).any(axis=1)
        folded = comm.gather(np.unique(mesh.root[is_folded]))
        has_changed = curved and folded and curved.unfold(np.unique(np.concatenate(folded)))
        if not comm.bcast(has_changed):
            return moved


def curve_offsets(mesh: PrimalMesh, curved: CurvedCells) -> Floats:
    """How far the curved cells, as they are now, move the corners of some cells on one rank."""
    return _OffsetInterpolation(MPI.COMM_SELF, mesh, curved).offsets(curved)


def subcell_volumes_of(mesh: PrimalMesh) -> Floats:
    """The subcells' signed volumes; shape (cells, sides), padded with zeros."""
    volumes = np.zeros((len(mesh.shape), max(shape.sides for shape in SHAPES)))
    for shape, cells in topology.by_shape(mesh.shape):
        corners = mesh.corners[cells, : shape.corners]
        ids = mesh.entities[cells, : shape.corners]
        volumes[cells, : shape.sides] = checks.subcell_volumes(shape, corners, ids)
    return volumes


class _OffsetInterpolation:
    """Interpolates the offsets of the curved cells' nodes at this rank's vertices.

    A vertex may lie in several curved cells, which would round differently. So the one with the
    lowest number places it, on whichever rank that is.
    """

    def __init__(self, comm: Comm, mesh: PrimalMesh, curved: CurvedCells | None) -> None:
        """Find each vertex's curved cell, and its shape functions there. Collective."""
        assert mesh.reference is not None
        corner_counts = np.array([shape.corners for shape in SHAPES])[mesh.shape]
        self._is_corner = np.arange(mesh.corners.shape[1]) < corner_counts[:, None]
        self._dim = mesh.corners.shape[2]
        cell, corner = np.nonzero(self._is_corner)
        first, self._vertex_of_corner = _lowest_roots(mesh.entities[cell, corner], mesh.root[cell])
        cell = cell[first]
        corner = corner[first]

        # The rank (id mod size) hears from all ranks that hold a vertex, and chooses among them.
        ids = mesh.entities[cell, corner]
        roots = mesh.root[cell]
        self._to_chooser = Route(comm, ids % comm.size)
        first, vertex = _lowest_roots(self._to_chooser.send(ids), self._to_chooser.send(roots))
        self._chosen = first[vertex]

        roots, self._root_of_vertex = np.unique(roots, return_inverse=True)
        self._to_first_rank = Route(comm, np.zeros(len(roots), int))
        self._asked = self._to_first_rank.send(roots)  # empty on all ranks but the first
        types = self._to_first_rank.answer(
            curved.gmsh_types[self._asked] if curved else self._asked
        )
        #: For each of gmsh's types: its vertices, the shape functions at their distinct reference
        #: points, and each vertex's point.
        self._by_type: list[tuple[Ints, Floats, Ints]] = []
        with collective(comm), session(by_physical=False) as gmsh:
            for gmsh_type in np.unique(types).tolist():
                vertices = np.flatnonzero(types[self._root_of_vertex] == gmsh_type)
                reference = mesh.reference[cell[vertices], corner[vertices]]
                points, point = np.unique(reference, axis=0, return_inverse=True)
                functions = shape_functions(gmsh, gmsh_type, points)
                self._by_type.append((vertices, functions, point.ravel()))

    def offsets(self, curved: CurvedCells | None) -> Floats:
        """How far each cell's corners move; shape (cells, corners, dim). Collective."""
        route = self._to_first_rank
        no_rows = route.comm.bcast(curved and curved.offsets(self._asked[:0]))
        at_nodes = route.answer(curved.offsets(self._asked) if curved else no_rows)
        own = np.zeros((len(self._root_of_vertex), self._dim))
        for vertices, functions, point in self._by_type:
            root = self._root_of_vertex[vertices]
            # A matrix product's rounding would depend on the matrices' sizes, and so on the ranks.
            own[vertices] = sum(
                functions[point, node] * at_nodes[root, node] for node in range(functions.shape[1])
            )
        agreed = self._to_chooser.answer(self._to_chooser.send(own)[self._chosen])
        offsets = np.zeros((*self._is_corner.shape, self._dim))
        offsets[self._is_corner] = agreed[self._vertex_of_corner]
        return offsets


def _lowest_roots(ids: Ints, roots: Ints) -> tuple[Ints, Ints]:
    """For each distinct id, its row with the lowest root; and for each row, its id's index."""
    order = np.argsort(roots, kind="stable")
    distinct, first = np.unique(ids[order], return_index=True)
    return order[first], np.searchsorted(distinct, ids)
