"""Tells a sink that has taken more solute than there was from an undershoot of the scheme."""

from collections.abc import Sequence

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, max_by_group
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.ranges import bounds_on

#: Less than this fraction of the greatest concentration is within the error of a step.
NEGLIGIBLE = 1e-3
#: An undershoot is no deeper than this fraction of the greatest mean within so many cells of it.
_UNDERSHOOT = 0.25
_REACH = 3


def key_of_excessive_sink(
    sources: Sequence[Coefficient],
    mesh: SplitMesh,
    means: Floats,
    greatest: float,
    period: tuple[float, float],
) -> str | None:
    """The key of a source that has taken a solute below zero, if there is one. Collective.

    The true concentration can fall below zero only where a source is negative. So c must be
    negative beside such a place, and somewhere be more so than an undershoot would be.

    Args:
        sources: Each region's reaction, or else its `solute_source`.
        means: The mean of c in each subcell.
        greatest: The greatest value of c.
        period: The times between which the source must have acted.
    """
    deficit = -means - NEGLIGIBLE * max(greatest, 0)
    if not largest(mesh.comm, deficit > _UNDERSHOOT * _most_nearby(mesh, means, _REACH)):
        return None
    deficit_nearby = _most_nearby(mesh, deficit, 1)
    deficit_at_sinks = np.zeros(mesh.count)
    for region in np.unique(mesh.region[deficit_nearby > 0]).tolist():
        subcells = np.flatnonzero((mesh.region == region) & (deficit_nearby > 0))
        least_rate = bounds_on(sources[region].components[0], mesh, subcells, False, period)[0]
        may_be_sink = ~(least_rate >= 0)  # also where no bound is known
        deficit_at_sinks[subcells] = deficit_nearby[subcells] * may_be_sink
    by_region = max_by_group(mesh.comm, mesh.region, deficit_at_sinks, len(sources))
    return sources[int(by_region.argmax())].key if by_region.max() > 0 else None


def _most_nearby(mesh: SplitMesh, values: Floats, cells: int) -> Floats:
    """The greatest value within so many cells of each subcell's own, or zero. Collective."""

    def in_cell(values: Floats) -> Floats:
        return np.maximum.reduceat(values, mesh.start[:-1])[mesh.cell]

    values = in_cell(values.clip(0))
    for _ in range(cells):
        values = in_cell(np.maximum(values, mesh.across(values)))
    return values
