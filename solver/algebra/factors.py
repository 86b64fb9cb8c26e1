"""An estimate of the memory that a sparse direct solver needs for the system on the faces."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.meshes.columns import columns_of, on_floor_or_roof
from brinkflow.meshes.split import SplitMesh


def factor_bytes(mesh: SplitMesh, unknowns: Floats | int) -> float:
    """About the bytes of a Cholesky factor in a nested-dissection ordering. Collective.

    `unknowns` is their number on each subcell's primal face. In 2D, a face with n unknowns fills
    1.5 log2(faces) n² entries. In 3D, a box-shaped mesh fills 13 s1 s2 (1 + log2(s3 / s2)), where
    s1 ≤ s2 ≤ s3 count the unknowns on its three middle planes.
    """
    if mesh.dim == 2:
        faces = mesh.counts.subcells / 2
        block_entries = reduce(mesh.comm, (np.ones(mesh.count) * unknowns**2).sum()) / 2
        return float(8 * 1.5 * np.log2(faces) * block_entries)
    planes = _planes_of_layers if _is_all_columns(mesh) else _planes_of_box
    s1, s2, s3 = np.sort(planes(mesh, unknowns)).clip(1)
    return float(8 * 13 * s1 * s2 * (1 + np.log2(s3 / s2)))


def _is_all_columns(mesh: SplitMesh) -> bool:
    columns = columns_of(mesh)
    upright = reduce(mesh.comm, columns.is_upright.sum())
    return bool(columns.is_layered and upright > 0.9 * mesh.counts.cells)


def _planes_of_box(mesh: SplitMesh, unknowns: Floats | int) -> Floats:
    """The unknowns on the three planes through the mesh's middle."""
    centres = mesh.x[:, 0]
    middle = reduce(mesh.comm, centres.sum(axis=0)) / mesh.counts.subcells
    planes = middle + 1.3e-4 * np.ptp(mesh.box, axis=0)  # clear of a regular mesh's centres
    side = 1 + (centres > planes)
    is_on_plane = mesh.across(side) > side  # shape (subcells, 3)
    return reduce(mesh.comm, (is_on_plane.T * unknowns).sum(axis=1))


def _planes_of_layers(mesh: SplitMesh, unknowns: Floats | int) -> Floats:
    """The same for a square site that has the mesh's columns. A plane through the mesh itself would
    cut across sloping layers, and might miss a lake."""
    column = columns_of(mesh).of_cell[mesh.cell]
    is_level = on_floor_or_roof(mesh)
    on_walls = np.bincount(column, unknowns * ~is_level)
    first = mesh.start[:-1]
    cells = np.bincount(column[first], np.broadcast_to(unknowns, mesh.count)[first] > 0)
    on_one_floor = np.bincount(column, unknowns * is_level) / (2 * cells).clip(1)
    # A section through n by n squares has n walls. They make 2 n² columns of three walls each, or
    # n² of four.
    squares, in_plan = reduce(mesh.comm, [on_walls @ on_walls / 17, on_one_floor.sum()])
    return np.array([squares**0.5, squares**0.5, in_plan])
