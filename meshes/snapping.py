"""The vertices that refinement has made, moved onto the curved cells that they were made in."""

import dataclasses

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm, Route, collective
from brinkflow.meshes import checks, topology
from brinkflow.meshes.curved import CurvedCells
from brinkflow.meshes.gmsh_elements import shape_functions
from brinkflow.meshes.gmsh_session import session
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import SHAPES

#: A cell is folded if bending leaves one of its subcells less than this share of its volume.
_LEAST = 1e-3


def snapped_to_curves(comm: Comm, mesh: PrimalMesh, curved: CurvedCells | None) -> PrimalMesh:
    """Rank 0 has the curved cells. The result has the same bits on any number of ranks, and a
    vertex has the same in all its cells. Collective."""
    vertices, straight = _Vertices(comm, mesh, curved), _subcell_volumes(mesh)
    while True:
        corners = mesh.corners + vertices.offsets(curved)
        moved = dataclasses.replace(mesh, corners=corners, reference=None)
        is_folded = (_subcell_volumes(moved) < _LEAST * straight).any(axis=1)
        found = comm.gather(np.unique(mesh.root[is_folded]))
        goes_on = curved and found and curved.unfold(np.unique(np.concatenate(found)))
        if not comm.bcast(goes_on):
            return moved


def _subcell_volumes(mesh: PrimalMesh) -> Floats:
    """Signed; shape (cells, sides), padded with zeros."""
    volumes = np.zeros((len(mesh.shape), max(shape.sides for shape in SHAPES)))
    for shape, cells in topology.by_shape(mesh.shape):
        corners, ids = mesh.corners[cells, : shape.corners], mesh.entities[cells, : shape.corners]
        volumes[cells, : shape.sides] = checks.subcell_volumes(shape, corners, ids)
    return volumes


class _Vertices:
    """Those of this rank. Of the curved cells that a vertex lies in, the first places it."""

    def __init__(self, comm: Comm, mesh: PrimalMesh, curved: CurvedCells | None) -> None:
        """Collective."""
        assert mesh.reference is not None
        counts = np.array([shape.corners for shape in SHAPES])[mesh.shape]
        self._is_corner = np.arange(mesh.corners.shape[1]) < counts[:, None]
        self._dim = mesh.corners.shape[2]
        cell, corner = np.nonzero(self._is_corner)
        first, self._of_corner = _first_of_each(mesh.entities[cell, corner], mesh.root[cell])
        cell, corner = cell[first], corner[first]

        # The rank (id mod size) hears from all that hold a vertex, and chooses among them.
        ids, roots = mesh.entities[cell, corner], mesh.root[cell]
        self._to_judge = Route(comm, ids % comm.size)
        first, group = _first_of_each(self._to_judge.send(ids), self._to_judge.send(roots))
        self._chosen = first[group]

        roots, self._root = np.unique(roots, return_inverse=True)
        self._to_first_rank = Route(comm, np.zeros(len(roots), int))
        self._asked = self._to_first_rank.send(roots)
        gmsh_types = self._to_first_rank.answer(
            curved.gmsh_types[self._asked] if curved else self._asked
        )
        #: For each type: its vertices, the shape functions at some points, and each vertex's point.
        self._groups: list[tuple[Ints, Floats, Ints]] = []
        with collective(comm), session(by_physical=False) as gmsh:
            for kind in np.unique(gmsh_types).tolist():
                these = np.flatnonzero(gmsh_types[self._root] == kind)
                places = mesh.reference[cell[these], corner[these]]
                points, point = np.unique(places, axis=0, return_inverse=True)
                self._groups.append((these, shape_functions(gmsh, kind, points), point.ravel()))

    def offsets(self, curved: CurvedCells | None) -> Floats:
        """How far each cell's corners move; shape (cells, corners, dim). Collective."""
        route = self._to_first_rank
        none = route.comm.bcast(curved and curved.offsets(self._asked[:0]))
        of_nodes = route.answer(curved.offsets(self._asked) if curved else none)
        own = np.zeros((len(self._root), self._dim))
        for these, functions, point in self._groups:
            root = self._root[these]
            # A product of matrices would round as their sizes make it.
            own[these] = sum(
                functions[point, node] * of_nodes[root, node] for node in range(functions.shape[1])
            )
        agreed = self._to_judge.answer(self._to_judge.send(own)[self._chosen])
        offsets = np.zeros((*self._is_corner.shape, self._dim))
        offsets[self._is_corner] = agreed[self._of_corner]
        return offsets


def _first_of_each(ids: Ints, roots: Ints) -> tuple[Ints, Ints]:
    """For each distinct id, its row with the lowest root; and each row's distinct id."""
    order = np.argsort(roots, kind="stable")
    distinct, first = np.unique(ids[order], return_index=True)
    return order[first], np.searchsorted(distinct, ids)
