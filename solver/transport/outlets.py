"""The water that leaves by each named boundary, and its concentration."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.transport.space import SoluteSpace

#: Less water than this fraction of the most that passes any face is a rounding error.
_ROUNDING = 1e-9


class Outlets:
    """Where water leaves by the named boundaries, in one flow. Collective.

    Water that evaporates does not count, since it takes no solute along.

    Attributes:
        water: The rate at which water leaves by each boundary, whatever enters by other parts of
            it. If none leaves, it is minus the rate at which water enters.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements, flow: Flow, boundaries: int) -> None:
        self.flow = flow
        self._comm = mesh.comm
        self._count = boundaries
        moments = flow.normal_velocity(mesh, elements)
        points, weights = elements.face_rule(3 * elements.degree)
        to_values = simplex.legendre(elements.degree, points)
        un = moments[mesh.outer] @ to_values
        rain, evaporation = flow.data.rain[:, None], flow.data.evaporation[:, None]
        entering = np.where(rain + evaporation > 0, rain, (-un).clip(0))
        areas = mesh.area[mesh.outer, None] * weights
        leaving = (un + entering - evaporation).clip(0) * areas

        self._subcells = mesh.outer
        self._boundary = mesh.boundary[mesh.outer]
        #: Times a face's moments, they give the rate at which water carries solute to it.
        self._weights = leaving @ to_values.T
        out, into = self._by_boundary(leaving.sum(axis=1), (entering * areas).sum(axis=1))
        rounding = _ROUNDING * largest(mesh.comm, moments[:, 0] * mesh.area)
        self.water = np.where(out > rounding, out, np.where(into > rounding, -into, 0.0))

    def concentrations(self, space: SoluteSpace, c: Floats, rejection: Floats) -> Floats:
        """The mean concentration of the water that leaves by each boundary; zero if none does.

        `rejection` is the share of the solute that each subcell's primal face holds back.
        """
        subcells = self._subcells
        carried = np.einsum("nm,nm->n", self._weights, c[space.dofs[subcells, : space.modes]])
        [solute] = self._by_boundary((1 - rejection[subcells]) * carried)
        return np.divide(solute, self.water, out=np.zeros(self._count), where=self.water > 0)

    def _by_boundary(self, *by_face: Floats) -> Floats:
        """Sum some values for each outer face by named boundary; shape (values, boundaries)."""
        count = self._count
        local = [np.bincount(self._boundary, each, count + 1)[:count] for each in by_face]
        return reduce(self._comm, np.array(local, float))
