"""The conductivity, as the pictures show it."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import collective
from brinkflow.solver.flow.layer import thickness
from brinkflow.solver.sampling.sampler import Sampler


def conductivity_of(problem: Problem, sampler: Sampler) -> Floats:
    """A scalar conductivity for each subcell: the geometric mean of the tensor's diagonal. With
    gravity it is the hydraulic conductivity.

    In Brinkman cells the tensor is 1 / drag, and the value is NaN without a drag. Collective.
    """
    mesh = sampler.mesh
    with collective(mesh.comm):
        conductivity = sampler.at_centroids("conductivity", mesh.everywhere)
        conductivity /= thickness(sampler, mesh.everywhere)
        drag = sampler.at_centroids("drag", mesh.everywhere)
    # In each cell one of the two is zero.
    mean = (tensor_arrays.diagonal(conductivity + drag) ** (1 / mesh.dim)).prod(axis=1)
    mean[mean == 0] = np.nan
    specific_weight = problem.specific_weight or 1.0
    return np.where(mesh.brinkman, 1 / mean, mean) * specific_weight
