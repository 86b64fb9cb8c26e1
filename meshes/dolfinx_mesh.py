"""A DOLFINx mesh of the subcells, in our order, made with the constructors of `dolfinx.cpp`.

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

#: The MPI tag of the index map's messages.
_TAG = 1201


def create_mesh(comm: Comm, vertices: Vertices, x: Floats, original_index: Ints) -> mesh.Mesh:
    """A mesh of simplices, without ghost cells. Collective.

    Args:
        x: The subcells' corners; shape (subcells, dim + 1, dim).
        original_index: Each subcell's global number, for the topology's `original_cell_index`.
    """
    dim = x.shape[2]
    cells = vertices.local
    owned = vertices.owned
    simplex = shape_of(dim, dim + 1).name
    ghosts = vertices.numbers[owned:], vertices.owners[owned:]
    vertex_map = cpp.common.IndexMap(comm, owned, *ghosts, _TAG)
    points = np.zeros((len(vertices.numbers), dim))
    points[cells] = x
    topology = cpp.mesh.Topology(
        mesh.CellType[simplex],
        vertex_map,
        cpp.common.IndexMap(comm, len(cells)),
        cpp.graph.AdjacencyList_int32(cells),
        original_index.astype(np.int64),
    )
    element = basix.ufl.element("Lagrange", simplex, 1, shape=(dim,))
    coordinates = fem.coordinate_element(element.basix_element)._cpp_object
    geometry = cpp.mesh.Geometry_float64(vertex_map, cells, coordinates, points, vertices.numbers)
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
