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
from brinkflow.solver.transport.space import capacity


def _means(sampler: Sampler, function: Callable[[Ints, Floats], Floats]) -> Floats:
    """Each subcell's mean of a function that gives values (subcells, p). Collective."""
    points, weights = sampler.elements.cell_rule(2 * sampler.elements.degree + 6)
    means = np.empty(sampler.mesh.count)
    with collective(sampler.mesh.comm):
        for batch in batches(len(means), 32 * len(points)):
            means[batch] = function(sampler.mesh.everywhere[batch], points) @ weights
    return means


def _square_errors(
    problem: Problem, sampler: Sampler, field: Floats, exact: str
) -> dict[str, float]:
    def square(subcells: Ints, points: Floats) -> Floats:
        computed = sampler.elements.values(field[subcells], points)
        return ((computed - sampler.inside(exact, subcells, points)) ** 2).sum(axis=-1)

    return region_sums(problem, sampler.mesh, _means(sampler, square) * sampler.mesh.volume)


def flow_errors(problem: Problem, sampler: Sampler, flow: Flow) -> dict[str, dict[str, float]]:
    """L2 errors in each region that has an exact solution. Collective."""
    mesh, elements, stress = sampler.mesh, sampler.elements, flow.stress
    if stress is None:
        return {}
    pressure = flow.pressure.copy()
    if not problem.consistent:  # the paper's Darcy pressure: the interior moments alone
        lower = elements.from_legendre[: elements.interior]
        pressure[~mesh.brinkman] = pressure[~mesh.brinkman, :, elements.modes :] @ lower
    # A pressure without a boundary has no level of its own, so it takes the exact one's.
    exact_means = _means(
        sampler, lambda t, points: sampler.inside("exact_pressure", t, points)[..., 0]
    )
    level = floating_mean(mesh, exact_means) * flow.data.floating
    pressure += level[mesh.piece, None, None] * elements.one

    def scaled_stress(subcells: Ints, points: Floats) -> Floats:
        viscosity = sampler.inside("viscosity", subcells, points)
        exact = viscosity * sampler.inside("exact_gradient", subcells, points)
        if problem.fluid.symmetric:
            exact = exact + exact[..., np.arange(mesh.dim**2).reshape(mesh.dim, -1).T.ravel()]
        error = elements.values(stress[subcells], points) - exact
        return (error**2 / np.where(viscosity > 0, viscosity, 1)).sum(axis=-1)

    squares = {
        "stress": region_sums(problem, sampler.mesh, _means(sampler, scaled_stress) * mesh.volume),
        "velocity": _square_errors(problem, sampler, flow.velocity, "exact_velocity"),
        "pressure": _square_errors(problem, sampler, pressure, "exact_pressure"),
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


def transport_errors(
    problem: Problem, sampler: Sampler, c: Floats, z: Floats, time: float
) -> dict[str, float]:
    """L2 errors of two fields in the scalar basis. Collective."""
    fields = {"concentration": (c, "exact_concentration"), "diffusive_flux": (z, "exact_flux")}
    return {
        name: sum(_square_errors(problem, sampler.at([time]), *pair).values()) ** 0.5
        for name, pair in fields.items()
    }


def plume_moments(sampler: Sampler, own: Floats, limited: Floats) -> dict[str, Any]:
    """The centroid and covariance of Rφ c; None without solute. Collective.

    They are those of the scheme's `own` solution, which the limiter would shift. But where little
    is left beside its undershoots, they are those of the `limited` one.
    """
    found = _moments(sampler, own, 0.5)
    return found if found["centroid"] else _moments(sampler, limited, 1e-10)


def _moments(sampler: Sampler, c: Floats, least_share: float) -> dict[str, Any]:
    """None, unless the mass exceeds this share of the integral of Rφ |c|."""
    mesh, elements = sampler.mesh, sampler.elements
    points, weights = elements.material_rule
    origin = mesh.box.mean(axis=0)  # map coordinates, squared, would lose the plume's size
    moments, size = np.zeros((mesh.dim + 1, mesh.dim + 1)), 0.0
    for batch in batches(mesh.count, 16 * len(points)):
        subcells = mesh.everywhere[batch]
        mass = capacity(sampler, subcells) * elements.values(c[batch], points)[..., 0]
        mass = (mass * weights * mesh.volume[batch, None]).ravel()
        x = np.reshape(mesh.points(subcells, points), (mesh.dim, -1))
        powers = np.vstack([np.ones(mass.size), x - origin[:, None]])
        moments += (powers * mass) @ powers.T
        size += abs(mass).sum()
    moments = reduce(mesh.comm, moments)
    if abs(moments[0, 0]) <= least_share * reduce(mesh.comm, size):
        return {"centroid": None, "covariance": None}
    mean = moments[0, 1:] / moments[0, 0]
    covariance = moments[1:, 1:] / moments[0, 0] - np.outer(mean, mean)
    return {
        "centroid": (origin + mean).tolist(),
        "covariance": ((covariance + covariance.T) / 2).tolist(),
    }
