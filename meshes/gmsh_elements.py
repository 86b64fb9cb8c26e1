"""gmsh's types of cell, with their shape functions at the points that curved cells need."""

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


def shape_functions(gmsh: Any, kind: int, points: Floats, name: str = "Lagrange") -> Floats:
    """Those of a gmsh type at reference points (p, dim); shape (p, nodes, components)."""
    in_space = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    components, values, _ = gmsh.model.mesh.getBasisFunctions(kind, in_space.ravel(), name)
    return np.where(abs(values) < _ZERO, 0, values).reshape(len(points), -1, components)


@dataclass(frozen=True)
class Element:
    """One of gmsh's types of cell.

    Attributes:
        nodes: Their reference coordinates, corners first; shape (nodes, dim).
        straight: The corners' shares in each node of a straight cell; shape (nodes, corners).
        on_face: Shape (faces, nodes).
        shares: The weights of a quadrature in the cell; their sum is 1.
        gradients: The shape functions' at its points; shape (points, nodes, dim).
        sides, parents: The corners of the faces' triangles, or of the edges, shape (sides, dim);
            and the face that each is part of.
        weights: Of a quadrature on a side; their sum is 1.
        values: The shape functions at its points; shape (sides, points, nodes).
        slopes: Their derivatives along the side's edges; shape (sides, points, dim - 1, nodes).
    """

    shape: Shape
    nodes: Floats
    straight: Floats
    on_face: Flags
    shares: Floats
    gradients: Floats
    sides: Ints
    parents: Ints
    weights: Floats
    values: Floats
    slopes: Floats


def element_of(gmsh: Any, kind: int) -> Element:
    mesh = gmsh.model.mesh
    name, dim, order, count, places, corners = mesh.getElementProperties(kind)
    shape, nodes = shape_of(dim, corners), np.reshape(places, (count, dim))
    if abs(shape_functions(gmsh, kind, nodes)[..., 0] - np.eye(count)).max() > 1e-6:
        raise InputError(
            f"gmsh has no shape functions for its cells of type '{name}'. Mesh with "
            "Mesh.ElementOrder = 2."
        )
    planes = nodes[[face[:dim] for face in shape.faces]]
    heights = np.einsum("fi,fni->fn", topology.normals(planes), nodes - planes[:, :1])

    along, weights = mesh.getIntegrationPoints(dim - 1, f"Gauss{2 * order + 2}")
    along = np.reshape(along, (-1, 3))[:, : dim - 1]
    along = along if dim == 3 else (along + 1) / 2  # gmsh's line runs from -1 to 1
    sides, parents = topology.simplices(shape, np.arange(corners)[None])
    first, edges = nodes[sides[0, :, :1]], nodes[sides[0, :, 1:]] - nodes[sides[0, :, :1]]
    points, size = (first + along @ edges).reshape(-1, dim), (len(edges), len(along), count)
    gradients = shape_functions(gmsh, kind, points, "GradLagrange").reshape(*size, 3)[..., :dim]
    inside, shares = mesh.getIntegrationPoints(kind, f"CompositeGauss{2 * order}")
    linear = gmsh_type(gmsh, shape.name, 1, corners)
    return Element(
        shape,
        nodes,
        shape_functions(gmsh, linear, nodes)[..., 0],
        abs(heights) < 1e-9,
        shares / np.sum(shares),
        shape_functions(gmsh, kind, np.reshape(inside, (-1, 3)), "GradLagrange")[..., :dim],
        sides[0],
        parents,
        weights / np.sum(weights),
        shape_functions(gmsh, kind, points).reshape(size),
        np.einsum("spni,sei->spen", gradients, edges),
    )
