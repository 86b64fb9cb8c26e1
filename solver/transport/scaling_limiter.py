"""Zhang and Shu's scaling limiter, which gives the concentration that is reported.

Once the `MeanLimiter` has bounded the means, each dual cell's polynomial is scaled about its mean,
as far as the bounds need. That keeps the order of accuracy for a smooth solution.
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.transport.bounds import Bounds
from brinkflow.solver.transport.space import SoluteSpace


class ScalingLimiter:
    """The scaling limiter on some subcells of each rank, or by default on all. Collective.

    Attributes:
        dofs: Those subcells' indices in a concentration; shape (subcells, terms).
    """

    def __init__(self, space: SoluteSpace, subcells: Ints | None = None) -> None:
        self._space = space
        self.dofs = space.dofs
        # The work covers whole dual cells. `_wanted` picks the given subcells out of theirs.
        self._work_dofs = space.dofs
        self._needed: Ints | slice = slice(None)
        self._wanted: Ints | None = None
        if subcells is not None:
            self.dofs = space.dofs[subcells]
            is_needed = np.zeros(space.dual_cell_count, bool)
            is_needed[space.dual_cell[subcells]] = True
            space.faces.combine(is_needed, np.logical_or)
            needed = np.flatnonzero(is_needed[space.dual_cell])
            self._work_dofs = space.dofs[needed]
            self._needed = needed
            self._wanted = np.searchsorted(needed, subcells)

    def __call__(self, c: Floats, bounds: Bounds) -> Floats:
        """The limited c in the scalar basis; shape (subcells, terms). A mean that is still past a
        bound, by up to `SLACK`, is clipped."""
        space = self._space
        dofs = self._work_dofs
        statistics = np.empty((space.dual_cell_count, 3))  # mass, max(-c) and max(c)
        statistics[space.faces.shared] = 0
        mass_weights = space.mass_weights[self._needed]
        space.cell_kernels.masses_and_ranges(dofs, mass_weights, space.lattice, c, statistics)
        space.faces.combine(statistics, _combine_statistics)
        moments = np.empty(dofs.shape)
        space.cell_kernels.scale_to_bounds(
            dofs, statistics, space.per_capacity, *bounds, c, moments
        )
        return moments if self._wanted is None else moments[self._wanted]


def _combine_statistics(one: Floats, other: Floats) -> Floats:
    """Join two ranks' halves of dual cells: add their masses, and take the greater maxima."""
    return np.hstack([one[:, :1] + other[:, :1], np.maximum(one[:, 1:], other[:, 1:])])
