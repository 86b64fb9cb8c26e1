"""The Reynolds number of open water."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.errors import log
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler

#: Above this Reynolds number, a flow without inertia gets a warning.
_LARGE = 10


class Reynolds:
    """Gives a flow's greatest Reynolds number, ρ0 |u| H / (viscosity + drag H²), over all Brinkman
    subcells. H is twice the pool's volume over its surface, which is the depth of a wide pool.
    Collective."""

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._mesh = mesh = sampler.mesh
        self._mean_term = sampler.elements.modes  # the place of the mean in the scalar basis
        self._subcells = subcells = np.flatnonzero(mesh.brinkman)
        pool = mesh.pool[subcells]
        on_surface = (mesh.across(mesh.brinkman) == 0)[subcells]
        volume = np.bincount(pool, mesh.volume[subcells], mesh.counts.pools)
        surface = np.bincount(pool, mesh.area[subcells] * on_surface, mesh.counts.pools)
        H = (2 * (reduce(mesh.comm, volume) / reduce(mesh.comm, surface)))[pool]
        with collective(mesh.comm):
            viscosity = sampler.at_centroids("viscosity", subcells)[:, 0]
            drag_tensor = sampler.at_centroids("drag", subcells)
        drag = tensor_arrays.diagonal(drag_tensor).min(axis=1, initial=np.inf)
        self._per_speed = (problem.fluid.density or 0) * H / (viscosity + drag * H**2)

    def __call__(self, flow: Flow) -> float:
        speed = np.linalg.norm(flow.velocity[self._subcells, :, self._mean_term], axis=1)
        return largest(self._mesh.comm, speed * self._per_speed)


def warn_if_large(reynolds: float, before: float) -> None:
    """Warn that the flow needs inertia, unless the greatest number `before` has warned already."""
    if reynolds > _LARGE >= before:
        log.warning(
            "The Reynolds number reaches %.3g, but the flow has no inertia. Leave out "
            "fluid.inertia = false; or, if the water is turbulent, give its eddy viscosity.",
            reynolds,
        )
