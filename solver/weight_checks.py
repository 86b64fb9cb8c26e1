"""Warnings about a `force` that seems to be the fluid's weight, given in the wrong way."""

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.errors import log, position
from brinkflow.casefile.problem import Problem
from brinkflow.forms import simplex
from brinkflow.meshes.parallel import collective, reduce
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.bodies import force_density

#: The weight of water in N/m³, in dyn/cm³, in lbf/ft³, and in kN/m³ or over its density.
_WATER = (9810.0, 981.0, 62.4, 9.81)


def warn_of_weights(problem: Problem, sampler: Sampler) -> None:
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
    weights = [force for force, r in zip(forces, problem.regions, strict=True) if r.brinkman]
    weights += [np.array(problem.weight or 0.0), *np.outer(_WATER, -np.eye(mesh.dim)[-1])]

    def is_weight(vector: Floats) -> bool:
        return any(_alike(vector, weight) for weight in weights)

    for region, force, density in zip(problem.regions, forces, densities, strict=True):
        key = region.values["force"].key
        if not key.endswith(".force"):  # implied by an exact solution
            continue
        if is_weight(force) and not is_weight(density):
            log.warning(
                "%s = %s looks like a weight, but a Darcy force is a velocity: the weight times "
                "the conductivity. For gravity, give `density` and `gravity` in [fluid] instead.",
                key,
                position(force),
            )
        elif problem.weight and _alike(density, np.array(problem.weight)):
            log.warning(
                "%s looks like a weight, which fluid.gravity adds already. Remove one of them.", key
            )


def _alike(vector: Floats, other: Floats) -> bool:
    return bool(np.linalg.norm(vector - other) < 0.25 * np.linalg.norm(other))
