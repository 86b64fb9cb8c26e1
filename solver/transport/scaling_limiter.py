"""The concentration as users see it.

Once the `Limiter` has bounded the means, each dual cell's polynomial is scaled about its mean, as
far as the bounds need (Zhang and Shu's scaling limiter). That keeps the order of a smooth solution.
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.transport.bounds import Bounds
from brinkflow.solver.transport.space import SoluteSpace


class ScalingLimiter:
    """For some subcells of each rank, or by default for all. Collective.

    Attributes:
        dofs: Those subcells' places in a concentration.
    """

    def __init__(self, space: SoluteSpace, subcells: Ints | None = None) -> None:
        self._space, self._subcells = space, subcells
        self.dofs, self._dofs, self._stored = space.dofs, space.dofs, space.stored
        if subcells is not None:
            self.dofs = space.dofs[subcells]
            wanted = np.zeros(space.nodes, bool)
            wanted[space.node[subcells]] = True
            space.faces.combine(wanted, np.logical_or)
            needed = np.flatnonzero(wanted[space.node])
            self._dofs, self._stored = space.dofs[needed], space.stored[needed]
            self._subcells = np.searchsorted(needed, subcells)

    def __call__(self, c: Floats, bounds: Bounds) -> Floats:
        """In the scalar basis; shape (subcells, terms). Means lose the slack that the limiter
        has left them."""
        space, faces = self._space, self._space.faces
        survey, moments = np.empty((space.nodes, 3)), np.empty(self._dofs.shape)
        survey[faces.shared] = 0
        space.loops.survey(self._dofs, self._stored, space.lattice, c, survey)
        faces.combine(survey, _joined)
        given = survey, space.per_capacity, *bounds
        space.loops.flatten(self._dofs, *given, c, moments)
        return moments if self._subcells is None else moments[self._subcells]


def _joined(one: Floats, other: Floats) -> Floats:
    return np.hstack([one[:, :1] + other[:, :1], np.maximum(one[:, 1:], other[:, 1:])])
