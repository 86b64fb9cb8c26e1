"""The primal faces where a Brinkman cell meets something else."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.forms import elements
from brinkflow.meshes.parallel import collective
from brinkflow.solver.common.sampling import Sampler, inside_face, times
from brinkflow.solver.flow.data import Condition, FlowData


@dataclass(frozen=True)
class Interfaces:
    """Per rank, with a row for each subcell.

    Attributes:
        on_interface: Whether its primal face lies between the two models.
        tied: Whether u·n stands for û_n on its primal face, so that p's moments there are those
            of p - n·Ln. That is the "consistent" variant's cure wherever p itself may jump.
        friction: β of the slip law on the Brinkman side, in the scalar basis.
    """

    on_interface: Flags
    tied: Flags
    friction: Floats


def find_interfaces(sampler: Sampler, data: FlowData) -> Interfaces:
    """Collective."""
    mesh, brinkman = sampler.mesh, sampler.brinkman
    with collective(mesh.comm):
        middle = inside_face(np.array([0.5]))
        viscosity = sampler.inside("viscosity", sampler.everywhere, middle)[:, 0, 0]
    beyond = mesh.across(viscosity)
    inner = data.condition == Condition.INNER
    on_interface = inner & (brinkman != (beyond > 0))
    jumps = inner & (abs(viscosity - beyond) > 1e-4 * (viscosity + beyond))
    tied = brinkman & (jumps | (data.condition == Condition.PRESSURE)) & sampler.problem.consistent

    friction = np.zeros((mesh.count, elements.terms(sampler.degree)))
    if not sampler.problem.beavers_joseph.is_zero:
        along, weights = elements.face_rule(2 * sampler.degree + 2)
        beta = slip_friction(sampler, np.flatnonzero(on_interface), along)
        moments = elements.face_legendre(sampler.degree, along) * weights
        friction[on_interface, : len(moments)] = beta @ moments.T
    return Interfaces(on_interface, tied, friction)


def slip_friction(sampler: Sampler, subcells: Ints, along: Floats) -> Floats:
    """β = beavers_joseph sqrt(ε / t·Kt), for all of this rank's subcells on the interface.

    Shape (subcells, p), with zeros on the Darcy side. Collective.
    """
    mesh, problem = sampler.mesh, sampler.problem
    tangent = mesh.normal[subcells, None, ::-1] * [-1, 1]
    conductivity = np.zeros((mesh.count, len(along)))
    with collective(mesh.comm):
        viscosity = sampler.inside("viscosity", subcells, inside_face(along))[..., 0]
        slip = sampler.on_face((problem.beavers_joseph,) * len(problem.regions), subcells, along)
        if len(subcells):
            tensor = sampler.inside("conductivity", subcells, inside_face(along))
            conductivity[subcells] = (times(tensor, tangent) * tangent).sum(axis=-1)
    both = conductivity[subcells] + mesh.across(conductivity)[subcells]
    return slip[..., 0] * np.sqrt(viscosity / both)
