"""Contacts: the primal faces between unlike materials, across which c may jump.

Elsewhere c is continuous across a primal face, so a dual cell lies on both sides of it. On a
contact the slow side would then store solute that never reached it. So each side has its own c,
and the two are coupled through an unknown trace ĉ, as in a hybridised DG method.
"""

from collections.abc import Sequence

import numpy as np

from brinkflow.casefile import keys
from brinkflow.casefile.problem import RegionData
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import collective
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.sampler import Sampler

#: A material that changes by more than this factor across a face makes it a contact.
_JUMP = 5.0


def find_contacts(regions: Sequence[RegionData], sampler: Sampler) -> Flags:
    """Whether each subcell's primal face is a contact, by one solute's materials. Collective.

    A face is one if it lies between two regions, or if a material jumps across it.
    """
    mesh = sampler.mesh
    is_contact = mesh.across(mesh.region) != mesh.region
    for name in keys.CONTACT_MATERIALS:
        given = [region.values[name] for region in regions if name in region.values]
        if not any(coefficient.depends_on for coefficient in given):
            continue
        with collective(mesh.comm):
            here = sampler.at_centroids(name, mesh.everywhere)
        if name in keys.TENSORS:
            here = tensor_arrays.diagonal(here)
        there = mesh.across(here)
        jumps = np.maximum(here, there) > _JUMP * (1 + 1e-9) * np.minimum(here, there)
        is_contact |= jumps.any(axis=1)
    return is_contact & (mesh.boundary < 0)


def least_penalty(mesh: SplitMesh, normal_velocity: Floats, duration: float) -> Floats:
    """For each subcell, a floor under the sum of both sides' penalties on c - ĉ. It is a speed.
    Collective.

    Without flow or diffusion across a contact, the equation for ĉ would be singular. The floor
    covers the rounding errors of u·n, and beyond that carries solute through only 1e-14 of a cell
    in a run of this duration. Either side may meet it: the errors of a river's velocity can be as
    large as its bed's own penalty, to which they must not add.

    Args:
        normal_velocity: The moments of u·n on the primal faces; shape (subcells, modes).
    """
    rounding = abs(normal_velocity + mesh.across(normal_velocity)).sum(axis=1)
    speed = abs(normal_velocity).sum(axis=1)
    return rounding + 1e-14 * (speed + mesh.volume / mesh.area / duration)
