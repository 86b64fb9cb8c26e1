"""gmsh's element types, with their shape functions tabulated as curved cells need them."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.meshes import topology
from brinkflow.meshes.shapes import Shape, shape_of

#: A shape function below this is zero, so that a flat side stays exactly flat.
_ZERO = 1e-9


def gmsh_type(gmsh: Any, shape: str, degree: int, nodes: int) -> int:
    """gmsh's number for the element of this shape and degree that has so many nodes."""
    family = shape.title().replace("Quadrilateral", "Quadrangle")
    for is_serendipity in (False, True):
        with suppress(Exception):  # gmsh raises the bare class for a type that it lacks
            number = gmsh.model.mesh.getElementType(family, degree, is_serendipity)
            if gmsh.model.mesh.getElementProperties(number)[3] == nodes:
                return number
    raise InputError(
        f"a {shape} with {nodes} nodes cannot be followed. Give cells of first or second order."
    )


def shape_functions(gmsh: Any, number: int, points: Floats, name: str = "Lagrange") -> Floats:
    """A gmsh type's shape functions at reference points (p, dim); shape (p, nodes, components).

    The `name` "GradLagrange" gives their gradients.
    """
    in_space = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    components, values, _ = gmsh.model.mesh.getBasisFunctions(number, in_space.ravel(), name)
    return np.where(abs(values) < _ZERO, 0, values).reshape(len(points), -1, components)


@dataclass(frozen=True)
class Element:
    """One of gmsh's element types, with quadratures in the cell and on its sides.

    A side is an edge of a 2D cell, or a triangle of a 3D cell's face.

    Attributes:
        nodes: The nodes' reference coordinates, corners first; shape (nodes, dim).
        straight: The first-order shape functions at the nodes; shape (nodes, corners).
        on_face: Whether each node lies on each face; shape (faces, nodes).
        cell_weights: Those of the quadrature in the cell; their sum is 1.
        gradients: The shape functions' gradients at its points; shape (points, nodes, dim).
        sides: Each side's corners; shape (sides, dim).
        parents: The face that each side is part of.
        side_weights: Those of the quadrature on a side; their sum is 1.
        side_values: The shape functions at its points; shape (sides, points, nodes).
        side_derivatives: Their derivatives along the side's edges; (sides, points, dim - 1, nodes).
    """

    shape: Shape
    nodes: Floats
    straight: Floats
    on_face: Flags
    cell_weights: Floats
    gradients: Floats
    sides: Ints
    parents: Ints
    side_weights: Floats
    side_values: Floats
    side_derivatives: Floats


def element_of(gmsh: Any, number: int) -> Element:
    """The element type that has this number in gmsh."""
    mesh = gmsh.model.mesh
    name, dim, order, count, places, corners = mesh.getElementProperties(number)
    shape = shape_of(dim, corners)
    nodes = np.reshape(places, (count, dim))
    if abs(shape_functions(gmsh, number, nodes)[..., 0] - np.eye(count)).max() > 1e-6:
        raise InputError(
            f"gmsh has no shape functions for its cells of type '{name}'. Mesh with "
            "Mesh.ElementOrder = 2."
        )
    planes = nodes[[face[:dim] for face in shape.faces]]
    heights = np.einsum("fi,fni->fn", topology.normals(planes), nodes - planes[:, :1])

    along, side_weights = mesh.getIntegrationPoints(dim - 1, f"Gauss{2 * order + 2}")
    along = np.reshape(along, (-1, 3))[:, : dim - 1]
    along = along if dim == 3 else (along + 1) / 2  # gmsh's line runs from -1 to 1
    sides, parents = topology.simplices(shape, np.arange(corners)[None])
    first = nodes[sides[0, :, :1]]
    edges = nodes[sides[0, :, 1:]] - first
    points = (first + along @ edges).reshape(-1, dim)
    size = (len(edges), len(along), count)
    gradients = shape_functions(gmsh, number, points, "GradLagrange").reshape(*size, 3)[..., :dim]
    inside, cell_weights = mesh.getIntegrationPoints(number, f"CompositeGauss{2 * order}")
    linear = gmsh_type(gmsh, shape.name, 1, corners)
    inside = np.reshape(inside, (-1, 3))
    return Element(
        shape=shape,
        nodes=nodes,
        straight=shape_functions(gmsh, linear, nodes)[..., 0],
        on_face=abs(heights) < 1e-9,
        cell_weights=cell_weights / np.sum(cell_weights),
        gradients=shape_functions(gmsh, number, inside, "GradLagrange")[..., :dim],
        sides=sides[0],
        parents=parents,
        side_weights=side_weights / np.sum(side_weights),
        side_values=shape_functions(gmsh, number, points).reshape(size),
        side_derivatives=np.einsum("spni,sei->spen", gradients, edges),
    )
