"""A mesh as it comes from its source, before any check; and the built-in rectangle and box."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import Box
from brinkflow.core.arrays import Floats, Ints
from brinkflow.meshes.shapes import shape_of

#: gmsh's words for its entities, by their dimension.
ENTITIES = ("point", "curve", "surface", "volume")
#: The cells in one division of a box, by the corners of that square or cube.
_DIVISIONS = {
    "quadrilateral": ("0123",),
    "triangle": ("012", "023"),
    "hexahedron": ("01234567",),
    "prism": ("012456", "023467"),
    "tetrahedron": ("0126", "0156", "0326", "0376", "0456", "0476"),
}
_CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]] * 2) + np.repeat(
    [[0, 0, 0], [0, 0, 1]], 4, 0
)
_SIDES = {2: "left right bottom top", 3: "left right front back bottom top"}


@dataclass
class Group:
    """A physical group. Its members are cell numbers, shape (n,), or faces' nodes, shape (n, m)."""

    number: int
    name: str
    members: Ints

    def __str__(self) -> str:
        return self.name or str(self.number)


@dataclass
class HigherOrder:
    """Cells with all their nodes, which are numbered apart from the corners.

    Attributes:
        points: Shape (nodes, dim).
        cells: Shape (cells, most nodes), padded with -1.
        kinds: Their types in gmsh; shape (cells,).
        is_given: Whether the file asks for them. Else they only tell refinement a script's curves.
    """

    points: Floats
    cells: Ints
    kinds: Ints
    is_given: bool


@dataclass
class RawMesh:
    """A whole mesh, on one rank. Rows of nodes are padded with -1.

    Attributes:
        points: Shape (nodes, dim).
        cells: Shape (cells, 2^dim), in either orientation.
        cell_groups, face_groups: The latter's members have shape (n, 2^(dim - 1)).
        is_periodic: Whether its file links some sides to others.
        higher_order: The same cells, if any has nodes besides its corners.
    """

    points: Floats
    cells: Ints
    cell_groups: list[Group]
    face_groups: list[Group]
    is_periodic: bool = False
    higher_order: HigherOrder | None = None

    @property
    def dim(self) -> int:
        return self.points.shape[1]


def cells_in(box: Box) -> float:
    return float(np.prod(box.cells, dtype=float)) * len(_DIVISIONS[box.shape])


def box_mesh(box: Box) -> RawMesh:
    dim, counts = len(box.cells), np.array(box.cells)
    ticks = [np.linspace(a, b, n + 1) for a, b, n in zip(*box.corners, counts, strict=True)]
    index = np.indices(counts[::-1] + 1).reshape(dim, -1)[::-1].T  # x runs fastest
    points = np.column_stack([along[i] for along, i in zip(ticks, index.T, strict=True)])
    strides = np.cumprod([1, *(counts[:-1] + 1)])
    division = [[int(corner) for corner in cell] for cell in _DIVISIONS[box.shape]]
    offsets = (_CUBE[:, :dim] @ strides)[division]
    cells = np.flatnonzero((index < counts).all(axis=1))[:, None, None] + offsets
    cells = cells.reshape(-1, offsets.shape[1])

    shape, sides = shape_of(dim, cells.shape[1]), []
    for number, name in enumerate(_SIDES[dim].split()):
        axis, end = divmod(number, 2)
        on_side = (index[:, axis] == end * counts[axis])[cells]
        faces = [cells[on_side[:, face].all(axis=1)][:, face] for face in shape.faces]
        members = np.concatenate([padded(nodes, 2 ** (dim - 1)) for nodes in faces])
        sides.append(Group(number + 1, name, members))
    return RawMesh(points, padded(cells, 2**dim), [], sides)


def padded(rows: Ints, width: int) -> Ints:
    return np.pad(rows, ((0, 0), (0, width - rows.shape[1])), constant_values=-1)
