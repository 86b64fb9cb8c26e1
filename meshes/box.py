"""The built-in rectangle and box: a grid of squares or cubes, each divided into cells."""

import numpy as np

from brinkflow.casefile.problem import Box
from brinkflow.meshes.shapes import shape_of
from brinkflow.meshes.source_mesh import Group, SourceMesh, padded

#: The corners of the unit cube, in gmsh's order. The first four are those of the unit square.
_CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])
#: The cells that one square or cube is divided into. Each digit is a row of `_CUBE`.
_DIVISIONS = {
    "quadrilateral": ("0123",),
    "triangle": ("012", "023"),
    "hexahedron": ("01234567",),
    "prism": ("012456", "023467"),
    "tetrahedron": ("0126", "0156", "0326", "0376", "0456", "0476"),
}
#: The names of the sides, by the dimension: along each axis the low side, then the high one.
_SIDES = {2: "left right bottom top", 3: "left right front back bottom top"}


def cell_count(box: Box) -> float:
    """The number of cells that `box_mesh` would make. It may be too large for an integer array."""
    return float(np.prod(box.cells, dtype=float)) * len(_DIVISIONS[box.shape])


def box_mesh(box: Box) -> SourceMesh:
    """The mesh of a rectangle or a box, with a group for each side."""
    dim = len(box.cells)
    counts = np.array(box.cells)
    ticks = [np.linspace(a, b, n + 1) for a, b, n in zip(*box.corners, counts, strict=True)]
    index = np.indices(counts[::-1] + 1).reshape(dim, -1)[::-1].T  # x runs fastest
    points = np.column_stack([along[i] for along, i in zip(ticks, index.T, strict=True)])
    strides = np.cumprod([1, *(counts[:-1] + 1)])
    division = [[int(corner) for corner in cell] for cell in _DIVISIONS[box.shape]]
    offsets = (_CUBE[:, :dim] @ strides)[division]
    cells = np.flatnonzero((index < counts).all(axis=1))[:, None, None] + offsets
    cells = cells.reshape(-1, offsets.shape[1])

    shape = shape_of(dim, cells.shape[1])
    sides = []
    for number, name in enumerate(_SIDES[dim].split()):
        axis, end = divmod(number, 2)
        on_side = (index[:, axis] == end * counts[axis])[cells]
        faces = [cells[on_side[:, face].all(axis=1)][:, face] for face in shape.faces]
        members = np.concatenate([padded(nodes, 2 ** (dim - 1)) for nodes in faces])
        sides.append(Group(number + 1, name, members))
    return SourceMesh(points, padded(cells, 2**dim), [], sides)
