"""A whole mesh as its source gives it, before its cells are checked or put into regions."""

from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, position

#: gmsh's words for its entities, by their dimension.
ENTITIES = ("point", "curve", "surface", "volume")


@dataclass
class Group:
    """Cells or faces that a table can name: a physical group of gmsh, or all that have one tag.

    Attributes:
        name: Empty if the group has only its number.
        members: Cell numbers, shape (n,); or the nodes of faces, shape (n, 2^(dim - 1)).
        array: The name of the array of tags that the group comes from, if it comes from one.
    """

    number: int
    name: str
    members: Ints
    array: str = ""

    def __str__(self) -> str:
        return self.name or str(self.number)


@dataclass
class HigherOrder:
    """The cells of a mesh with all their nodes, and not just their corners.

    Attributes:
        points: The nodes, which have a numbering of their own; shape (nodes, dim).
        cells: Each cell's nodes in gmsh's order, padded with -1; shape (cells, most nodes).
        gmsh_types: Each cell's element type in gmsh; shape (cells,).
        is_given: Whether the user's mesh has these nodes. If not, we added them to a script's
            first-order mesh, so that refinement can follow the script's curves.
    """

    points: Floats
    cells: Ints
    gmsh_types: Ints
    is_given: bool


@dataclass
class SourceMesh:
    """A whole mesh, on one rank. Rows of nodes are padded with -1.

    Attributes:
        points: The cells' corners; shape (nodes, dim).
        cells: Each cell's corners in gmsh's order, or in its mirror image; shape (cells, 2^dim).
        is_periodic: Whether the mesh's file links some sides to others.
        higher_order: The same cells with all their nodes, if any has more than its corners.
        has_tags: Whether the groups come from tags, as in DOLFINx and XDMF, and not from gmsh.
        roots: For a mesh that is refined already, a number for the cell that each was cut from.
    """

    points: Floats
    cells: Ints
    cell_groups: list[Group]
    face_groups: list[Group]
    is_periodic: bool = False
    higher_order: HigherOrder | None = None
    has_tags: bool = False
    roots: Ints | None = None

    @property
    def dim(self) -> int:
        return self.points.shape[1]


def padded(rows: Ints, width: int) -> Ints:
    """The rows, filled up with -1 to this width."""
    return np.pad(rows, ((0, 0), (0, width - rows.shape[1])), constant_values=-1)


def upright_cells(roof: Ints, floor: Ints) -> Ints:
    """The corners of the cells between triangles of nodes (cells, 3), which may share some. They
    are prisms, pyramids and tetrahedra, in gmsh's order or its mirror image; shape (cells, 8)."""
    is_open = roof != floor
    count = is_open.sum(axis=1)
    # Turn a pyramid to start at the corner that is closed, and a tetrahedron at the open one.
    first = np.where(count == 2, is_open.argmin(axis=1), is_open.argmax(axis=1))
    turn = (first[:, None] + np.arange(3)) % 3
    prisms = np.c_[np.take_along_axis(floor, turn, 1), np.take_along_axis(roof, turn, 1)]
    cells = padded(prisms, 8)
    cells[count == 2] = padded(prisms[count == 2][:, [1, 2, 5, 4, 0]], 8)
    cells[count == 1] = padded(prisms[count == 1, :4], 8)
    return cells


def check_points(points: Floats, dim: int, cure_for_3d: str) -> None:
    """Refuse points, shape (n, 3), that are not finite, or in 2D do not all have the same z."""
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite. Export the mesh again.")
    spread = np.ptp(points, axis=0)
    if dim == 2 and spread[2] > 1e-9 * spread.max():
        low, high = points[points[:, 2].argmin()], points[points[:, 2].argmax()]
        raise InputError(
            f"the mesh does not lie in the x-y plane: z differs between {position(low)} and "
            f"{position(high)}. Rotate it into that plane; draw a vertical section with y upward. "
            f"For 3D, {cure_for_3d}."
        )
