"""Bisected cells on curved geometry: their vertices, and how far their faces are from it."""

import copy
from dataclasses import replace
from itertools import combinations

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Floats
from brinkflow.meshes import topology
from brinkflow.meshes.curved import CurvedCells
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import SHAPES
from brinkflow.meshes.snapping import snapped_to_curves

#: A distance below this share of a cell's size is rounding.
_ROUNDING = 1e-9


def on_curves(mesh: PrimalMesh, curved: CurvedCells) -> PrimalMesh:
    """A whole mesh with its vertices moved onto the curved cells, which are left as they are."""
    moved = snapped_to_curves(MPI.COMM_SELF, _on_warped_faces(mesh, curved), copy.deepcopy(curved))
    return replace(moved, reference=mesh.reference)


def _on_warped_faces(mesh: PrimalMesh, curved: CurvedCells) -> PrimalMesh:
    """The mesh with its vertices where the straight cells of first order put them.

    The offsets of a curved cell count from there. But the middle of an edge across a warped
    quadrilateral lies off that face.
    """
    assert mesh.reference is not None
    if mesh.corners.shape[2] == 2:
        return mesh
    counts = np.array([shape.corners for shape in SHAPES])[mesh.shape]
    cell, corner = np.nonzero(np.arange(mesh.corners.shape[1]) < counts[:, None])
    _, first, vertex = np.unique(mesh.entities[cell, corner], True, True)
    once = cell[first], corner[first]
    shift = curved.places(mesh.root[once[0]], mesh.reference[once])[0] - mesh.corners[once]
    shift[abs(shift) < _noise(mesh)[once[0], None]] = 0
    corners = mesh.corners.copy()
    corners[cell, corner] += shift[vertex]
    return replace(mesh, corners=corners)


def _noise(mesh: PrimalMesh) -> Floats:
    """For each cell, a distance that rounding may account for."""
    size = abs(mesh.corners[:, 1] - mesh.corners[:, 0]).max(axis=1)
    return np.asarray(_ROUNDING * size + 64 * np.spacing(abs(mesh.corners).max()))


def curve_gaps(mesh: PrimalMesh, curved: CurvedCells) -> Floats:
    """`Gaps.distance` and `Gaps.volume` for a whole mesh from `on_curves`; shape (cells, 2).

    Over a straight face, the gap is taken to be quadratic, and is measured at its edges' middles.
    """
    assert mesh.reference is not None
    dim = mesh.corners.shape[2]
    across = topology.neighbours(mesh.faces())
    is_surface = (across < 0) | (mesh.region[across] != mesh.region[:, None])
    edges = np.array([*combinations(range(dim), 2)])
    noise = _noise(mesh)
    gaps = np.zeros((len(mesh.shape), 2))
    for shape, cells in topology.by_shape(mesh.shape):
        sides, face = topology.simplices(shape, mesh.entities[cells, : shape.corners])
        row, side = np.nonzero(is_surface[cells][:, face])
        cell = cells[row]
        corners = cell[:, None], sides[row, side]
        x = mesh.corners[corners]
        reference = mesh.reference[corners][:, edges].mean(axis=2).reshape(-1, dim)
        straight, offsets = curved.places(mesh.root[cell].repeat(len(edges)), reference)
        to_curve = (straight - x[:, edges].mean(axis=2).reshape(-1, dim)) + offsets
        normals = topology.normals(x)
        areas = np.linalg.norm(normals, axis=1)
        heights = abs(to_curve.reshape(len(x), len(edges), dim) @ normals[..., None])[..., 0]
        heights /= areas[:, None]
        heights[heights < noise[cell, None]] = 0
        np.maximum.at(gaps[:, 0], cell, heights.max(axis=1))
        np.add.at(gaps[:, 1], cell, areas * heights.mean(axis=1) * (2 / 3 if dim == 2 else 1))
    return gaps
