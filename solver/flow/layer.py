"""From the fluxes of a map's whole layer, which are solved for, to those that users see."""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.solver.sampling.sampler import Sampler


def thickness(sampler: Sampler, subcells: Ints) -> Floats:
    """A map's at the centroids, or else 1; shape (subcells, 1). Per rank."""
    if "thickness" not in sampler.regions[0].values:
        return np.ones((len(subcells), 1))
    return sampler.at_centroids("thickness", subcells)


def per_thickness(sampler: Sampler, field: Floats) -> Floats:
    """A field in the scalar basis, divided by a map's thickness and projected onto that basis
    again. In any other mesh it is the same object. Per rank."""
    if "thickness" not in sampler.regions[0].values:
        return field
    elements = sampler.elements
    points, weights = elements.material_rule
    values = elements.values(field, points) / sampler.material("thickness", sampler.mesh.everywhere)
    to_basis = (simplex.legendre(elements.degree, points) * weights).T @ elements.from_legendre
    return values.transpose(0, 2, 1) @ to_basis
