"""The water in which a solute is, and the solute's capacity: its mass for a concentration of 1.

Where the pores are full these are φ and Rφ. Unconfined ground and lakes add `Flow.extra_water` to
both, since what is sorbed does not drain. That is constant in a subcell. So in unconfined ground φ
and Rφ are taken as their means over each subcell too, and no point is left with less than nothing.

All functions are per rank, and give arrays of shape (subcells, points).
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.sampling.sampler import Sampler


def water_content(
    sampler: Sampler, subcells: Ints, extra_water: Floats | None, points: Floats | None = None
) -> Floats:
    """θ at some points of the subcells; by default those of the material rule."""
    porosity = sampler.material("porosity", subcells)[..., 0]
    at_points = porosity if points is None else sampler.inside("porosity", subcells, points)[..., 0]
    return _with_extra_water(sampler, subcells, at_points, porosity, extra_water)


def capacity(sampler: Sampler, subcells: Ints, extra_water: Floats | None = None) -> Floats:
    """θ + (R - 1) φ at the points of the material rule."""
    retardation = sampler.material("retardation", subcells)[..., 0]
    full = retardation * sampler.material("porosity", subcells)[..., 0]
    return _with_extra_water(sampler, subcells, full, full, extra_water)


def wet_fraction(sampler: Sampler, subcells: Ints, extra_water: Floats) -> Floats:
    """θ / φ in unconfined ground, up to 1; and 1 elsewhere. Shape (subcells,)."""
    full = water_content(sampler, subcells, None)[:, 0]
    is_unconfined = _is_unconfined(sampler, subcells)
    return np.where(is_unconfined, 1 + extra_water[subcells].clip(max=0) / full, 1.0)


def _with_extra_water(
    sampler: Sampler, subcells: Ints, values: Floats, at_material: Floats, extra: Floats | None
) -> Floats:
    if (is_unconfined := _is_unconfined(sampler, subcells)).any():
        means = at_material @ sampler.elements.material_rule[1]
        values = np.where(is_unconfined[:, None], means[:, None], values)
    return values if extra is None else values + extra[subcells, None]


def _is_unconfined(sampler: Sampler, subcells: Ints) -> Floats:
    of_regions = np.array([bool(region.unconfined) for region in sampler.regions])
    return of_regions[sampler.mesh.region[subcells]]
