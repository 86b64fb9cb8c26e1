"""What complete factors of a face system would cost."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.meshes.split import SplitMesh


def factor_bytes(mesh: SplitMesh, unknowns: Floats | int) -> float:
    """About the size of a Cholesky factor, with so many unknowns on each subcell's face.

    Nested dissection of a block fills 13 s1 s2 (1 + log2(s3 / s2)) entries, where s1 ≤ s2 ≤ s3
    count the unknowns on its three middle planes. In 2D it fills 1.5 log2(faces) blocks for each
    face. Collective.
    """
    if mesh.dim == 2:
        blocks = reduce(mesh.comm, (np.ones(mesh.count) * unknowns**2).sum()) / 2
        return float(8 * 1.5 * np.log2(mesh.extent.subcells / 2) * blocks)
    centres = mesh.x[:, 0]
    middle = reduce(mesh.comm, centres.sum(axis=0)) / mesh.extent.subcells
    beyond = 1 + (centres > middle + 1.3e-4 * np.ptp(mesh.box, axis=0))
    on_plane = mesh.across(beyond) > beyond
    s1, s2, s3 = np.sort(reduce(mesh.comm, (on_plane.T * unknowns).sum(axis=1))).clip(1)
    return float(8 * 13 * s1 * s2 * (1 + np.log2(s3 / s2)))
