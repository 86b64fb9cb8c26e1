"""A DOLFINx mesh of the subcells, in our order. All calls to `dolfinx.cpp` are here.

`dolfinx.mesh.create_mesh` would partition and reorder the cells again, at a cost like that of
the flow's assembly. The topology and geometry are known already, so they are handed over.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.meshes.parallel import Comm, Route, offset


def create_mesh(comm: Comm, vertices: Ints, x: Floats, shared: Flags, slot: Ints) -> mesh.Mesh:
    """Collective.

    Args:
        vertices, x: Global ids, shape (subcells, 3), and coordinates, shape (subcells, 3, 2).
        shared: Whether another rank holds a triangle's facet 0.
        slot: The triangles' original indices.
    """
    ids, by_id = np.unique(vertices, return_inverse=True)
    by_id = by_id.reshape(-1, 3)
    candidates = np.unique(by_id[shared, 1:])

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

    ghosts = order[owned:]
    vertex_map = cpp.common.IndexMap(comm, owned, number[ghosts], owner[ghosts], 1201)
    cells = local[by_id]
    points = np.zeros((len(ids), 2))
    points[cells] = x
    topology = cpp.mesh.Topology(
        mesh.CellType.triangle,
        vertex_map,
        cpp.common.IndexMap(comm, len(cells)),
        cpp.graph.AdjacencyList_int32(cells),
        slot.astype(np.int64),
    )
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    coordinates = fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.mesh.Geometry_float64(vertex_map, cells, coordinates, points, number[order])
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
