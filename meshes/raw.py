"""A mesh as it comes from its source, before any check; and the built-in rectangle."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.problem import Rectangle


@dataclass
class Group:
    """A physical group. Its members are cell numbers, shape (n,), or node pairs, shape (n, 2)."""

    number: int
    name: str
    members: Ints

    def __str__(self) -> str:
        return self.name or str(self.number)


@dataclass
class RawMesh:
    """A whole mesh, on one rank.

    Attributes:
        points: Shape (nodes, 2).
        cells: Shape (cells, 4), in either orientation; a triangle's last entry is -1.
    """

    points: Floats
    cells: Ints
    surfaces: list[Group]
    curves: list[Group]


def rectangle(shape: Rectangle) -> RawMesh:
    (x0, y0), (x1, y1) = shape.corners
    nx, ny = shape.cells
    x, y = np.meshgrid(np.linspace(x0, x1, nx + 1), np.linspace(y0, y1, ny + 1))
    node = np.arange(x.size).reshape(x.shape)
    cells = np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]], axis=-1)
    cells = cells.reshape(-1, 4)
    if shape.triangles:
        cells = cells[:, [0, 1, 2, 0, 0, 2, 3, 0]].reshape(-1, 4)
        cells[:, 3] = -1
    sides = {"left": node[:, 0], "right": node[:, -1], "bottom": node[0], "top": node[-1]}
    curves = [
        Group(number, name, np.column_stack([chain[:-1], chain[1:]]))
        for number, (name, chain) in enumerate(sides.items(), 1)
    ]
    return RawMesh(np.column_stack([x.ravel(), y.ravel()]), cells, [], curves)
