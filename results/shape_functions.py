"""The Lagrange basis of the stored cells, which are linear or quadratic simplices."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.results.xdmf import EDGES


def shape_functions(barycentric: Floats, nodes_per_cell: int) -> Floats:
    """The basis at some points; shape (nodes_per_cell, ...).

    `barycentric` holds the points' coordinates λ, with shape (corners, ...). They are the linear
    basis. The quadratic one is λi (2 λi - 1) at the corners, and then 4 λi λj on the `EDGES`.
    """
    corners = len(barycentric)
    if nodes_per_cell == corners:
        return barycentric
    i, j = EDGES[: nodes_per_cell - corners].T
    at_corners = barycentric * (2 * barycentric - 1)
    on_edges = 4 * barycentric[i] * barycentric[j]
    return np.concatenate([at_corners, on_edges])
