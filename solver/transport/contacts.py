"""Contacts: the primal faces between unlike materials, across which c may jump.

Elsewhere c is continuous across a primal face, so a dual cell lies on both sides of it. On a
contact the slow side would then store solute that never reached it.
"""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import collective
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.sampler import Sampler

#: A material that changes by more than this factor across a face makes it a contact.
_JUMP = 5.0
_TENSORS = ("conductivity", "drag", "diffusion")
_MATERIALS = (*_TENSORS, "viscosity", "porosity", "retardation", "dispersivity", "decay")


def find_contacts(problem: Problem, sampler: Sampler) -> Flags:
    """Whether each subcell stands on a contact, as a solute sees it. Collective."""
    mesh = sampler.mesh
    if not problem.consistent:
        return np.zeros(mesh.count, bool)
    found = mesh.across(mesh.region) != mesh.region
    for name in _MATERIALS:
        if any(coefficient and coefficient.symbols for coefficient in problem.by_region(name)):
            with collective(mesh.comm):
                here = sampler.at_centroids(name, mesh.everywhere)
            here = tensor_arrays.diagonal(here) if name in _TENSORS else here
            there = mesh.across(here)
            jumps = np.maximum(here, there) > _JUMP * (1 + 1e-9) * np.minimum(here, there)
            found |= jumps.any(axis=1)
    return found & (mesh.boundary < 0)


def least_penalty(mesh: SplitMesh, normal: Floats, duration: float) -> Floats:
    """A speed for each subcell that keeps the trace ĉ defined where nothing moves. Collective.

    It covers the rounding errors of u·n, whose moments are `normal`, and else carries solute
    through 1e-14 of a cell in a run.
    """
    rounding = abs(normal + mesh.across(normal)).sum(axis=1)
    return rounding + 1e-14 * (abs(normal).sum(axis=1) + mesh.volume / mesh.area / duration)
