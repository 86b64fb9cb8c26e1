"""An estimate of the memory that a sparse direct solver needs for the system on the faces."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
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
    centres = mesh.x[:, 0]
    middle = reduce(mesh.comm, centres.sum(axis=0)) / mesh.counts.subcells
    planes = middle + 1.3e-4 * np.ptp(mesh.box, axis=0)  # clear of a regular mesh's centres
    side = 1 + (centres > planes)
    is_on_plane = mesh.across(side) > side  # shape (subcells, 3)
    s1, s2, s3 = np.sort(reduce(mesh.comm, (is_on_plane.T * unknowns).sum(axis=1))).clip(1)
    return float(8 * 13 * s1 * s2 * (1 + np.log2(s3 / s2)))
