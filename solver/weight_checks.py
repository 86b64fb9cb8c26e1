"""Checks of a `force` that seems to be the fluid's weight, given in the wrong way."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, log, position
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex
from brinkflow.solver.flow.hydrostatic import force_density
from brinkflow.solver.sampling.sampler import Sampler

#: The weight of water in N/m³, in dyn/cm³, in lbf/ft³, and in kN/m³ or over its density.
_WATER = (9810.0, 981.0, 62.4, 9.81)


def check_weights(problem: Problem, sampler: Sampler) -> None:
    """Collective."""
    mesh, everywhere = sampler.mesh, sampler.mesh.everywhere
    if not problem.has("force"):
        return
    with collective(mesh.comm):
        force = sampler.at_centroids("force", everywhere)
        columns = np.c_[
            force,
            force_density(sampler, everywhere, simplex.centroid(mesh.dim))[:, 0],
            np.ones(mesh.count),
        ]
    sums = reduce(mesh.comm, [np.bincount(mesh.region, c, len(problem.regions)) for c in columns.T])
    forces, densities = np.split((sums[:-1] / np.maximum(sums[-1], 1)).T, 2, axis=1)
    brinkman = np.array([region.brinkman for region in problem.regions])
    own = np.array([problem.weight or np.zeros(mesh.dim)])
    weights = np.r_[forces[brinkman], own, np.outer(_WATER, -np.eye(mesh.dim)[-1])]
    # The fluid's weight may also have been given over its density, as gravity itself.
    own = np.r_[own, own / (problem.fluid.density or 1)]
    for region, force, density in zip(problem.regions, forces, densities, strict=True):
        key = region.values["force"].key
        if not key.endswith(".force"):  # implied by an exact solution
            continue
        is_mistaken = _is_like(force, weights) and not _is_like(density, weights)
        if _is_like(density, own) or (is_mistaken and _is_like(force, own)):
            raise InputError(
                "it looks like a weight, which gravity adds already. Remove it; or for a heavier "
                "fluid, raise fluid.density.",
                key,
            )
        if is_mistaken:
            message = (
                f"{position(force)} looks like a weight, but a Darcy force is a velocity: the "
                "weight times the conductivity. For gravity, give `density` and `gravity` in "
                "[fluid] instead."
            )
            if problem.physical:
                raise InputError(message, key)
            log.warning("%s = %s", key, message)  # the paper's equations hold as they are typed


def _is_like(vector: Floats, others: Floats) -> bool:
    """Whether it is within a quarter of one of some others."""
    gaps, sizes = np.linalg.norm([vector - others, others], axis=-1)
    return bool((gaps < 0.25 * sizes).any())
