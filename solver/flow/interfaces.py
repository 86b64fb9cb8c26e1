"""The faces of membranes, and those where a Brinkman cell meets ground, another viscosity, or a
pressure boundary."""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective
from brinkflow.forms import simplex
from brinkflow.solver.flow.data import Condition, FlowData
from brinkflow.solver.flow.membranes import Membranes, find_membranes
from brinkflow.solver.sampling.sampler import Sampler, inside_face

#: The viscosity jumps across a face if its two values differ by this fraction of their sum.
_JUMP = 1e-4


@dataclass(frozen=True)
class Interfaces:
    """What holds on each subcell's primal face. Per rank, with a row for each subcell.

    Attributes:
        on_interface: Whether the face lies between a Brinkman cell and a Darcy cell.
        has_own_normal_trace: Whether the subcell's own u·n takes the place of the multiplier û_n.
            The "consistent" variant does this wherever p may jump. The face's pressure unknown is
            then p - n·Ln, which is continuous. With the symmetric stress it is p - n·σn, unless
            the face `has_gradient_condition`.
        has_gradient_condition: Whether the face's condition is one on L = ε∇u, although the stress
            is symmetric. That is so on a pressure boundary of open water.
        friction: The entries of the slip law's tensor β on the Brinkman side, in the scalar basis;
            shape (subcells, entries, terms).
        membranes: Open water does not slip on them, whatever the `friction`.
    """

    on_interface: Flags
    has_own_normal_trace: Flags
    has_gradient_condition: Flags
    friction: Floats
    membranes: Membranes


def find_interfaces(problem: Problem, sampler: Sampler, data: FlowData) -> Interfaces:
    """Classify the primal faces, and evaluate the slip law on the interface. Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    entries = len(tensor_arrays.identity(mesh.dim - 1))
    friction = np.zeros((mesh.count, entries, elements.terms))
    membranes = find_membranes(problem, sampler)
    if not mesh.counts.pools:
        nowhere = np.zeros(mesh.count, bool)
        return Interfaces(nowhere, nowhere, nowhere, friction, membranes)

    with collective(mesh.comm):
        middle = inside_face(simplex.centroid(mesh.dim - 1))
        viscosity = sampler.inside("viscosity", mesh.everywhere, middle)[:, 0, 0]
    across = mesh.across(viscosity)  # zero in a Darcy cell
    is_inner = data.condition == Condition.INNER
    on_interface = is_inner & (mesh.brinkman != (across > 0))
    viscosity_jumps = is_inner & (abs(viscosity - across) > _JUMP * (viscosity + across))
    is_open = mesh.brinkman & (data.condition == Condition.PRESSURE)
    pressure_may_jump = (mesh.brinkman & (viscosity_jumps | membranes.covers)) | is_open

    if not problem.beavers_joseph.is_zero:
        points, to_moments = elements.face_moments(2 * elements.degree + 2)
        beta = slip_friction(problem.beavers_joseph, sampler, np.flatnonzero(on_interface), points)
        packed = tensor_arrays.packed(beta)
        friction[on_interface, :, : elements.modes] = packed.transpose(0, 2, 1) @ to_moments
    return Interfaces(
        on_interface,
        has_own_normal_trace=pressure_may_jump & problem.consistent,
        has_gradient_condition=is_open & problem.fluid.symmetric,
        friction=friction,
        membranes=membranes,
    )


def slip_friction(
    beavers_joseph: Coefficient, sampler: Sampler, subcells: Ints, points: Floats
) -> Floats:
    """The friction β = beavers_joseph sqrt(ε / K_t) of the slip law, at points of primal faces.

    `subcells` must be all of this rank's on the interface, from both sides. K_t is the ground's
    conductivity in the tangents of `SplitMesh.frames`, so β has shape (subcells, points, dim - 1,
    dim - 1). It is zero on the Darcy side. Collective.
    """
    mesh = sampler.mesh
    tangents = mesh.frames(subcells)[:, 1:]
    faces = mesh.faces.of_subcell[subcells]
    is_darcy = ~mesh.brinkman[subcells]
    K_t = np.zeros((mesh.faces.count, len(points), mesh.dim - 1, mesh.dim - 1))
    with collective(mesh.comm):
        viscosity = sampler.inside("viscosity", subcells, inside_face(points))
        slip = sampler.on_face(beavers_joseph, subcells, points)
        if is_darcy.any():
            K = sampler.inside("conductivity", subcells[is_darcy], inside_face(points))
            K_t[faces[is_darcy]] = tensor_arrays.in_frame(K, tangents[is_darcy])
    mesh.faces.combine(K_t)
    eigenvalues, axes = np.linalg.eigh(K_t[faces])
    along_axes = slip * np.sqrt(viscosity / eigenvalues)
    return (axes * along_axes[..., None, :]) @ axes.swapaxes(-1, -2)
