"""Integrals of the solution: its errors against an exact one, and the plume's moments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, reduce
from brinkflow.results.balance import region_sums
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.flow.flow import Flow, floating_mean
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.pore_water import capacity


def _subcell_means(sampler: Sampler, function: Callable[[Ints, Floats], Floats]) -> Floats:
    """Each subcell's mean of a function, which takes subcells and reference points, and gives
    values of shape (subcells, points). Collective."""
    points, weights = sampler.elements.cell_rule(2 * sampler.elements.degree + 6)
    means = np.empty(sampler.mesh.count)
    with collective(sampler.mesh.comm):
        for batch in batches(len(means), 32 * len(points)):
            means[batch] = function(sampler.mesh.everywhere[batch], points) @ weights
    return means


def _region_integrals(
    problem: Problem, sampler: Sampler, function: Callable[[Ints, Floats], Floats]
) -> dict[str, float]:
    """Each region's integral of such a function, by the region's name. Collective."""
    mesh = sampler.mesh
    return region_sums(problem, mesh, _subcell_means(sampler, function) * mesh.volume)


def _squared_errors(
    problem: Problem, sampler: Sampler, field: Floats, exact_key: str
) -> dict[str, float]:
    """Each region's squared L2 error of a field in the scalar basis. Collective."""

    def squared_error(subcells: Ints, points: Floats) -> Floats:
        computed = sampler.elements.values(field[subcells], points)
        return ((computed - sampler.inside(exact_key, subcells, points)) ** 2).sum(axis=-1)

    return _region_integrals(problem, sampler, squared_error)


def flow_errors(problem: Problem, sampler: Sampler, flow: Flow) -> dict[str, dict[str, float]]:
    """The L2 errors of the velocity, the pressure and, in Brinkman regions, the stress over
    sqrt(viscosity); for each region that has an exact solution. Collective."""
    mesh, elements, stress = sampler.mesh, sampler.elements, flow.stress
    if stress is None:
        return {}
    pressure = flow.pressure.copy()
    if not problem.consistent:  # the paper's Darcy pressure has the interior moments alone
        from_interior = elements.from_legendre[: elements.interior]
        pressure[~mesh.brinkman] = pressure[~mesh.brinkman, :, elements.modes :] @ from_interior

    def exact_pressure(subcells: Ints, points: Floats) -> Floats:
        return sampler.inside("exact_pressure", subcells, points)[..., 0]

    # A floating pressure has been given a mean of zero, so it takes the exact one's mean.
    mean = floating_mean(mesh, _subcell_means(sampler, exact_pressure)) * flow.data.floating
    pressure += mean[mesh.piece, None, None] * elements.one

    def squared_stress_error(subcells: Ints, points: Floats) -> Floats:
        viscosity = sampler.inside("viscosity", subcells, points)
        exact = viscosity * sampler.inside("exact_gradient", subcells, points)
        if problem.fluid.symmetric:
            transposed = np.arange(mesh.dim**2).reshape(mesh.dim, mesh.dim).T.ravel()
            exact = exact + exact[..., transposed]
        error = elements.values(stress[subcells], points) - exact
        return (error**2 / np.where(viscosity > 0, viscosity, 1)).sum(axis=-1)

    squares = {
        "stress": _region_integrals(problem, sampler, squared_stress_error),
        "velocity": _squared_errors(problem, sampler, flow.velocity, "exact_velocity"),
        "pressure": _squared_errors(problem, sampler, pressure, "exact_pressure"),
    }
    return {
        region.name: {
            name: by_region[region.name] ** 0.5
            for name, by_region in squares.items()
            if region.brinkman or name != "stress"
        }
        for region in problem.regions
        if "exact_velocity" in region.values
    }


def transport_errors(
    problem: Problem, sampler: Sampler, c: Floats, z: Floats, time: float
) -> dict[str, float]:
    """The L2 errors, over the whole mesh, of the concentration c and the diffusive flux z. Both are
    in the scalar basis. Collective."""

    def error(field: Floats, exact_key: str) -> float:
        by_region = _squared_errors(problem, sampler.at([time]), field, exact_key)
        return float(sum(by_region.values()) ** 0.5)

    return {
        "concentration": error(c, "exact_concentration"),
        "diffusive_flux": error(z, "exact_flux"),
    }


def plume_moments(
    sampler: Sampler, extra_water: Floats | None, unlimited: Floats, limited: Floats
) -> dict[str, Any]:
    """The "centroid" and the "covariance" of the solute's mass, Rφ c; None without any. Collective.

    They are those of the scheme's `unlimited` concentration, since the limiter would shift them.
    But if undershoots cancel half of that one's mass, they are those of the `limited`
    concentration.
    """
    moments = _spatial_moments(sampler, extra_water, unlimited, least_net_fraction=0.5)
    if moments["centroid"] is None:
        return _spatial_moments(sampler, extra_water, limited, least_net_fraction=1e-10)
    return moments


def _spatial_moments(
    sampler: Sampler, extra_water: Floats | None, c: Floats, least_net_fraction: float
) -> dict[str, Any]:
    """The moments of one concentration. They are None unless |∫ Rφ c| exceeds this fraction of
    ∫ Rφ |c|."""
    mesh, elements = sampler.mesh, sampler.elements
    points, weights = elements.material_rule
    origin = mesh.box.mean(axis=0)  # map coordinates, squared, would lose the plume's size
    moments = np.zeros((mesh.dim + 1, mesh.dim + 1))  # ∫ Rφ c m mᵀ, where m = (1, x - origin)
    gross_mass = 0.0
    for batch in batches(mesh.count, 16 * len(points)):
        subcells = mesh.everywhere[batch]
        density = (
            capacity(sampler, subcells, extra_water) * elements.values(c[batch], points)[..., 0]
        )
        masses = (density * weights * mesh.volume[batch, None]).ravel()
        x = np.reshape(mesh.points(subcells, points), (mesh.dim, -1))
        m = np.vstack([np.ones(masses.size), x - origin[:, None]])
        moments += (m * masses) @ m.T
        gross_mass += abs(masses).sum()
    moments = reduce(mesh.comm, moments)
    mass = moments[0, 0]
    if abs(mass) <= least_net_fraction * reduce(mesh.comm, gross_mass):
        return {"centroid": None, "covariance": None}
    mean = moments[0, 1:] / mass
    covariance = moments[1:, 1:] / mass - np.outer(mean, mean)
    return {
        "centroid": (origin + mean).tolist(),
        "covariance": ((covariance + covariance.T) / 2).tolist(),
    }
