"""Checks of a `force` that seems to be the fluid's weight, given in the wrong way."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, log, position
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex
from brinkflow.solver.flow.hydrostatic import force_density
from brinkflow.solver.sampling.sampler import Sampler

#: The specific weight of water in N/m³, in dyn/cm³, in lbf/ft³ and in kN/m³. The last is also g.
_WATER_WEIGHTS = (9810.0, 981.0, 62.4, 9.81)


def check_weights(problem: Problem, sampler: Sampler) -> None:
    """Refuse a `force` that repeats gravity, and a Darcy `force` that is a weight. The latter
    should be a velocity, K times the weight. Collective."""
    if not problem.has("force"):
        return
    mesh = sampler.mesh
    with collective(mesh.comm):
        as_given = sampler.at_centroids("force", mesh.everywhere)
        as_gradient = force_density(sampler, mesh.everywhere, simplex.centroid(mesh.dim))[:, 0]
    columns = np.c_[as_given, as_gradient, np.ones(mesh.count)]
    sums = reduce(mesh.comm, [np.bincount(mesh.region, c, len(problem.regions)) for c in columns.T])
    region_means = (sums[:-1] / np.maximum(sums[-1], 1)).T
    forces, gradients = np.hsplit(region_means, 2)

    is_brinkman = np.array([region.brinkman for region in problem.regions])
    fluid_weight = np.array([problem.weight or np.zeros(mesh.dim)])
    downward = -np.eye(mesh.dim)[-1]
    any_weight = np.r_[forces[is_brinkman], fluid_weight, np.outer(_WATER_WEIGHTS, downward)]
    weight_or_gravity = np.r_[fluid_weight, fluid_weight / (problem.fluid.density or 1)]
    for region, force, gradient in zip(problem.regions, forces, gradients, strict=True):
        key = region.values["force"].key
        if not key.endswith(".force"):  # implied by an exact solution
            continue
        lacks_conductivity = _is_like(force, any_weight) and not _is_like(gradient, any_weight)
        if _is_like(gradient, weight_or_gravity) or (
            lacks_conductivity and _is_like(force, weight_or_gravity)
        ):
            raise InputError(
                "it looks like a weight, which gravity adds already. Remove it; or for a heavier "
                "fluid, raise fluid.density.",
                key,
            )
        if lacks_conductivity:
            message = (
                f"{position(force)} looks like a weight, but a Darcy force is a velocity: the "
                "weight times the conductivity. For gravity, give `density` and `gravity` in "
                "[fluid] instead."
            )
            if problem.physical:
                raise InputError(message, key)
            log.warning("%s = %s", key, message)  # the paper's equations hold as they are typed


def _is_like(vector: Floats, others: Floats) -> bool:
    """Whether a vector differs from one of some others by less than a quarter of that one."""
    distances = np.linalg.norm(vector - others, axis=-1)
    return bool((distances < 0.25 * np.linalg.norm(others, axis=-1)).any())
