"""A DOLFINx mesh of the subcells, in our order. All calls to `dolfinx.cpp` are here.

`dolfinx.mesh.create_mesh` would partition and reorder the cells again, at a cost like that of
the flow's assembly. The topology and geometry are known already, so they are handed over.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, fem, mesh

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import Comm
from brinkflow.meshes.shapes import shape_of
from brinkflow.meshes.vertices import Vertices


def create_mesh(comm: Comm, vertices: Vertices, x: Floats, slot: Ints) -> mesh.Mesh:
    """For corners x, (subcells, dim + 1, dim). `slot` gives the original indices. Collective."""
    dim, cells, owned = x.shape[2], vertices.local, vertices.owned
    simplex = shape_of(dim, dim + 1).name
    ghosts = vertices.numbers[owned:], vertices.owners[owned:]
    vertex_map = cpp.common.IndexMap(comm, owned, *ghosts, 1201)
    points = np.zeros((len(vertices.numbers), dim))
    points[cells] = x
    topology = cpp.mesh.Topology(
        mesh.CellType[simplex],
        vertex_map,
        cpp.common.IndexMap(comm, len(cells)),
        cpp.graph.AdjacencyList_int32(cells),
        slot.astype(np.int64),
    )
    element = basix.ufl.element("Lagrange", simplex, 1, shape=(dim,))
    coordinates = fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.mesh.Geometry_float64(vertex_map, cells, coordinates, points, vertices.numbers)
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
