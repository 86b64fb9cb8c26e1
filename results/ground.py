"""The conductivity, as the pictures show it."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import collective
from brinkflow.solver.sampling.sampler import Sampler


def conductivity_of(problem: Problem, sampler: Sampler) -> Floats:
    """Each subcell's, as the geometric mean along the axes; with gravity, the hydraulic one.

    In Brinkman cells it is 1 / drag, and NaN without a drag. Collective.
    """
    mesh = sampler.mesh
    with collective(mesh.comm):
        tensor = sum(sampler.at_centroids(n, mesh.everywhere) for n in ("conductivity", "drag"))
    size = (tensor_arrays.diagonal(np.asarray(tensor)) ** (1 / mesh.dim)).prod(axis=1)
    size[size == 0] = np.nan
    return np.where(mesh.brinkman, 1 / size, size) * np.hypot.reduce(problem.weight or (1, 0))
