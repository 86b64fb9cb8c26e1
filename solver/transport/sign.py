"""Whether a source has taken more of a solute than there was, or the scheme merely undershoots."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, most_in_each
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.ranges import bounds_on

#: Less than this share of the greatest concentration is within the error of a step.
NEGLIGIBLE = 1e-3
#: An undershoot is no deeper than this share of the front that makes it, within so many cells.
_UNDERSHOOT, _REACH = 0.25, 3


def overdrawn_by(
    view: Problem, mesh: SplitMesh, means: Floats, most: float, span: tuple[float, float]
) -> str | None:
    """The key of a source that has taken a solute below zero, if there is one. Collective.

    The true concentration can pass zero only where a source takes some away. So it must be negative
    beside such a place, and somewhere be more so than an undershoot would be.

    Args:
        means: The concentration's, in each subcell.
        most: Its greatest value.
        span: The time in which the source must have acted.
    """
    deficit = -means - NEGLIGIBLE * max(most, 0)
    if not largest(mesh.comm, deficit > _UNDERSHOOT * _most_nearby(mesh, means, _REACH)):
        return None
    depth, taken = _most_nearby(mesh, deficit, 1), np.zeros(mesh.count)
    sources = [r.values.get("reaction") or r.values["solute_source"] for r in view.regions]
    for region in np.unique(mesh.region[depth > 0]):
        subcells = np.flatnonzero((mesh.region == region) & (depth > 0))
        least = bounds_on(sources[region].components[0], mesh, subcells, False, span)[0]
        taken[subcells] = depth[subcells] * ~(least >= 0)
    by_region = most_in_each(mesh.comm, mesh.region, taken, len(sources))
    return sources[by_region.argmax()].key if by_region.max() > 0 else None


def _most_nearby(mesh: SplitMesh, values: Floats, cells: int) -> Floats:
    """The greatest value within so many cells of each subcell's own, or zero. Collective."""

    def in_cell(values: Floats) -> Floats:
        return np.maximum.reduceat(values, mesh.start[:-1])[mesh.cell]

    values = in_cell(values.clip(0))
    for _ in range(cells):
        values = in_cell(np.maximum(values, mesh.across(values)))
    return values
