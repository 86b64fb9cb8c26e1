"""The Reynolds number of open water."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.errors import log
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler

_LARGE = 10


class Reynolds:
    """The greatest ρ0 |u| H / (viscosity + drag H²) in any Brinkman subcell. H is twice its pool's
    volume over its surface, which is the depth of a wide one. Collective."""

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._mesh, self._mean = mesh, _ = sampler.mesh, sampler.elements.modes
        self._wet = brinkman = np.flatnonzero(mesh.brinkman)
        pool, shore = mesh.pool[brinkman], (mesh.across(mesh.brinkman) == 0)[brinkman]
        sums = [
            np.bincount(pool, each, mesh.extent.pools)
            for each in (mesh.volume[brinkman], mesh.area[brinkman] * shore)
        ]
        depth = (2 * np.divide(*reduce(mesh.comm, sums)))[pool]
        with collective(mesh.comm):
            viscosity = sampler.at_centroids("viscosity", brinkman)[:, 0]
            drag = tensor_arrays.diagonal(sampler.at_centroids("drag", brinkman)).min(
                axis=1, initial=np.inf
            )
        self._per_speed = (problem.fluid.density or 0) * depth / (viscosity + drag * depth**2)

    def __call__(self, flow: Flow) -> float:
        speed = np.linalg.norm(flow.velocity[self._wet, :, self._mean], axis=1)
        return largest(self._mesh.comm, speed * self._per_speed)


def warn_if_large(reynolds: float, before: float) -> None:
    if reynolds > _LARGE >= before:
        log.warning(
            "The Reynolds number reaches %.3g, but the flow has no inertia. Leave out "
            "fluid.inertia = false; or, if the water is turbulent, give its eddy viscosity.",
            reynolds,
        )
