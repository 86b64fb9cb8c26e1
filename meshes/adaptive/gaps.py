"""How far the straight faces of a refined mesh are from the curves that they stand for."""

from itertools import combinations

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.meshes import topology
from brinkflow.meshes.adaptive.curves import is_surface, noise
from brinkflow.meshes.curved import CurvedCells
from brinkflow.meshes.primal import PrimalMesh

#: Each edge is compared with its curve at these shares of its length. An edge that follows an S has
#: no gap at its middle.
_SHARES = np.array([0.25, 0.75])


def curve_gaps(mesh: PrimalMesh, curved: CurvedCells) -> Floats:
    """`Gaps.distance` and `Gaps.volume` of a whole mesh that is on its curves; shape (cells, 2).

    The gap over a straight face is taken to be quadratic, and is measured along the face's edges.
    """
    assert mesh.reference is not None
    dim = mesh.corners.shape[2]
    ends = np.eye(dim)[[*combinations(range(dim), 2)]]
    weights = (np.c_[1 - _SHARES, _SHARES] @ ends).reshape(-1, dim)
    to_middle = 1 / (4 * _SHARES[0] * _SHARES[1])
    on_surface, least = is_surface(mesh), noise(mesh)
    gaps = np.zeros((len(mesh.shape), 2))
    for shape, cells in topology.by_shape(mesh.shape):
        sides, face = topology.simplices(shape, mesh.entities[cells, : shape.corners])
        row, side = np.nonzero(on_surface[cells][:, face])
        cell = cells[row]
        corners = cell[:, None], sides[row, side]
        x = mesh.corners[corners]
        reference = (weights @ mesh.reference[corners]).reshape(-1, dim)
        straight, offsets = curved.places(mesh.root[cell].repeat(len(weights)), reference)
        to_curve = (straight - (weights @ x).reshape(-1, dim)) + offsets
        normals = topology.normals(x)
        areas = np.linalg.norm(normals, axis=1)
        heights = abs(to_curve.reshape(len(x), len(weights), dim) @ normals[..., None])[..., 0]
        heights *= to_middle / areas[:, None]
        heights[heights < least[cell, None]] = 0
        np.maximum.at(gaps[:, 0], cell, heights.max(axis=1))
        np.add.at(gaps[:, 1], cell, areas * heights.mean(axis=1) * (2 / 3 if dim == 2 else 1))
    return gaps
