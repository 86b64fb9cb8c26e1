"""Integrals of the solution: its errors against an exact one, and the plume's moments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.forms import elements
from brinkflow.meshes.parallel import collective, reduce
from brinkflow.solver.common.blocks import batches
from brinkflow.solver.common.sampling import Sampler, values_at
from brinkflow.solver.flow.measures import region_sums
from brinkflow.solver.flow.solve import Flow, floating_mean
from brinkflow.solver.transport.space import capacity


def _means(sampler: Sampler, function: Callable[[Ints, Floats], Floats]) -> Floats:
    """Each subcell's mean of a function that gives values (subcells, p). Collective."""
    points, weights = elements.cell_rule(2 * sampler.degree + 6)
    means = np.empty(sampler.mesh.count)
    with collective(sampler.mesh.comm):
        for batch in batches(len(means), 32 * len(points)):
            means[batch] = function(sampler.everywhere[batch], points) @ weights
    return means


def _square_errors(
    sampler: Sampler, field: Floats, exact: str, time: float = 0.0
) -> dict[str, float]:
    def square(subcells: Ints, points: Floats) -> Floats:
        computed = values_at(field[subcells], sampler.degree, points)
        return ((computed - sampler.inside(exact, subcells, points, time)) ** 2).sum(axis=-1)

    return region_sums(sampler, _means(sampler, square) * sampler.mesh.volume)


def flow_errors(sampler: Sampler, flow: Flow) -> dict[str, dict[str, float]]:
    """L2 errors in each region that has an exact solution. Collective."""
    problem, mesh, degree, stress = sampler.problem, sampler.mesh, sampler.degree, flow.stress
    if stress is None:
        return {}
    pressure = flow.pressure.copy()
    if not problem.consistent:  # the paper's Darcy pressure: the interior moments alone
        lower = elements.legendre_to_scalar(degree)[: elements.terms(degree - 1)]
        pressure[~sampler.brinkman] = pressure[~sampler.brinkman, :, degree + 1 :] @ lower
    # A pressure without a boundary has no level of its own, so it takes the exact one's.
    exact_means = _means(
        sampler, lambda t, points: sampler.inside("exact_pressure", t, points)[..., 0]
    )
    level = floating_mean(sampler, exact_means) * flow.data.floating
    pressure += level[mesh.primal.piece[mesh.cell], None, None] * elements.scalar_one(degree)

    def scaled_stress(subcells: Ints, points: Floats) -> Floats:
        viscosity = sampler.inside("viscosity", subcells, points)
        error = values_at(stress[subcells], degree, points)
        error = error - viscosity * sampler.inside("exact_gradient", subcells, points)
        return (error**2 / np.where(viscosity > 0, viscosity, 1)).sum(axis=-1)

    squares = {
        "stress": region_sums(sampler, _means(sampler, scaled_stress) * mesh.volume),
        "velocity": _square_errors(sampler, flow.velocity, "exact_velocity"),
        "pressure": _square_errors(sampler, pressure, "exact_pressure"),
    }
    return {
        region.name: {
            name: sums[region.name] ** 0.5
            for name, sums in squares.items()
            if region.brinkman or name != "stress"
        }
        for region in problem.regions
        if "exact_velocity" in region.values
    }


def transport_errors(sampler: Sampler, c: Floats, z: Floats, time: float) -> dict[str, float]:
    """L2 errors of two fields in the scalar basis. Collective."""
    fields = {"concentration": (c, "exact_concentration"), "diffusive_flux": (z, "exact_flux")}
    return {
        name: sum(_square_errors(sampler, *pair, time).values()) ** 0.5
        for name, pair in fields.items()
    }


def plume_moments(sampler: Sampler, c: Floats) -> dict[str, Any]:
    """The centroid and covariance of Rφ c; None without solute. Collective."""
    mesh, (points, weights) = sampler.mesh, elements.material_rule(sampler.degree)
    origin = mesh.box.mean(axis=0)  # map coordinates, squared, would lose the plume's size
    moments, size = np.zeros((3, 3)), 0.0
    for batch in batches(mesh.count, 16 * len(points)):
        subcells = sampler.everywhere[batch]
        mass = capacity(sampler, subcells) * values_at(c[batch], sampler.degree, points)[..., 0]
        mass = (mass * weights * mesh.volume[batch, None]).ravel()
        x, y = mesh.points(subcells, points)
        powers = np.array([np.ones(mass.size), x.ravel() - origin[0], y.ravel() - origin[1]])
        moments += (powers * mass) @ powers.T
        size += abs(mass).sum()
    moments = reduce(mesh.comm, moments)
    if abs(moments[0, 0]) <= 1e-10 * reduce(mesh.comm, size):
        return {"centroid": None, "covariance": None}
    mean = moments[0, 1:] / moments[0, 0]
    covariance = moments[1:, 1:] / moments[0, 0] - np.outer(mean, mean)
    return {
        "centroid": (origin + mean).tolist(),
        "covariance": ((covariance + covariance.T) / 2).tolist(),
    }
