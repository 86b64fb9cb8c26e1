"""How the subcells that touch a well share its rate, in ground of one conductivity.

Shares in proportion to their volumes put the source's centre up to half a cell beside the well's
axis, and all of the flow around it shifts as much. So where the subcells surround the axis, as
around a vertex, their shares are tilted by the linear function that centres them on it.
"""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.points import Line

#: Subcells surround the axis if the tilt leaves each at least this part of its share.
_LEAST_KEPT = 0.05
#: The offsets span a direction if their second moment in it is above this fraction of the largest.
_SPANNED = 1e-12


def centred_shares(mesh: SplitMesh, line: Line, ends: Floats) -> Floats:
    """Each subcell's share of each interval of a well; shaped like `line.touches`. An interval's
    shares sum to 1 over all ranks. Collective.

    Args:
        ends: Those of the line; shape (2, dim). They are equal for a well at a point.
    """
    by_volume = line.touches * mesh.volume[line.subcells, None] / line.volumes
    span = ends[1] - ends[0]
    offsets = (mesh.x[line.subcells] - ends[0]).mean(axis=1)
    offsets -= np.outer(offsets @ span, span) / (span @ span or 1)
    first = reduce(mesh.comm, by_volume.T @ offsets)
    second = reduce(mesh.comm, np.einsum("ni,na,nb->iab", by_volume, offsets, offsets))
    slopes = np.linalg.pinv(second, _SPANNED, hermitian=True) @ first[..., None]
    # The shares times this have a first moment of zero.
    tilt = 1 - offsets @ slopes[..., 0].T
    is_surrounded = reduce(mesh.comm, (line.touches & (tilt < _LEAST_KEPT)).sum(axis=0)) == 0
    shares = by_volume * np.where(is_surrounded, tilt, 1)
    return shares / reduce(mesh.comm, shares.sum(axis=0))
