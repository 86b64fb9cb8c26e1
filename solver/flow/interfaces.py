"""The primal faces where a Brinkman cell meets something else."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective
from brinkflow.forms import simplex
from brinkflow.solver.flow.data import Condition, FlowData
from brinkflow.solver.sampling.sampler import Sampler, inside_face


@dataclass(frozen=True)
class Interfaces:
    """Per rank, with a row for each subcell.

    Attributes:
        on_interface: Whether its primal face lies between the two models.
        tied: Whether u·n stands for û_n on its primal face, so that p's moments there are those
            of p - n·Ln. That is the "consistent" variant's cure wherever p itself may jump.
            With the symmetric stress it is p - n·σn, unless the face `keeps_gradient`.
        keeps_gradient: Whether the stress is symmetric, and the condition on its primal face is
            still one on L: that of a pressure on open water.
        friction: The entries of the slip law's β on the Brinkman side, in the scalar basis.
    """

    on_interface: Flags
    tied: Flags
    keeps_gradient: Flags
    friction: Floats


def find_interfaces(problem: Problem, sampler: Sampler, data: FlowData) -> Interfaces:
    """Collective."""
    mesh, elements, brinkman = sampler.mesh, sampler.elements, sampler.mesh.brinkman
    with collective(mesh.comm):
        middle = inside_face(simplex.centroid(mesh.dim - 1))
        viscosity = sampler.inside("viscosity", mesh.everywhere, middle)[:, 0, 0]
    beyond = mesh.across(viscosity)
    inner = data.condition == Condition.INNER
    on_interface = inner & (brinkman != (beyond > 0))
    jumps = inner & (abs(viscosity - beyond) > 1e-4 * (viscosity + beyond))
    is_open = brinkman & (data.condition == Condition.PRESSURE)
    tied = ((brinkman & jumps) | is_open) & problem.consistent

    friction = np.zeros((mesh.count, len(tensor_arrays.identity(mesh.dim - 1)), elements.terms))
    if not problem.beavers_joseph.is_zero:
        points, moments = elements.face_moments(2 * elements.degree + 2)
        beta = tensor_arrays.packed(
            slip_friction(problem, sampler, np.flatnonzero(on_interface), points)
        )
        friction[on_interface, :, : elements.modes] = beta.transpose(0, 2, 1) @ moments
    return Interfaces(on_interface, tied, is_open & problem.fluid.symmetric, friction)


def slip_friction(problem: Problem, sampler: Sampler, subcells: Ints, points: Floats) -> Floats:
    """β = beavers_joseph sqrt(ε / K_t), for all of this rank's subcells on the interface.

    K_t is the conductivity between the tangents of `SplitMesh.frames`, and β likewise has shape
    (subcells, p, dim - 1, dim - 1). It is zero on the Darcy side. Collective.
    """
    mesh, tangents = sampler.mesh, sampler.mesh.frames(subcells)[:, 1:]
    conductivity = np.zeros((mesh.faces.count, len(points), mesh.dim - 1, mesh.dim - 1))
    faces, dry = mesh.faces.of_subcell[subcells], ~mesh.brinkman[subcells]
    with collective(mesh.comm):
        viscosity = sampler.inside("viscosity", subcells, inside_face(points))
        slip = sampler.on_face((problem.beavers_joseph,) * len(problem.regions), subcells, points)
        if dry.any():
            tensor = sampler.inside("conductivity", subcells[dry], inside_face(points))
            conductivity[faces[dry]] = tensor_arrays.in_frame(tensor, tangents[dry])
    mesh.faces.combine(conductivity)
    sizes, axes = np.linalg.eigh(conductivity[faces])
    return (axes * (slip * np.sqrt(viscosity / sizes))[..., None, :]) @ axes.swapaxes(-1, -2)
