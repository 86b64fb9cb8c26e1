"""The scheme's own flux of solute through the regions' boundaries, as a function on each face."""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.operators import TransportOperator


def upwind_flux(
    cells: TransportCells, flow: Flow, subcells: Ints, un: Floats, inside: Floats, outside: Floats
) -> Floats:
    """The advective flux out through some subcells' primal faces: (1 - rejection) (u·n)⁺ c -
    (u·n)⁻ c_outside, or on a free surface that of its overflow and its rain.

    This is `outflow + inflow` of `forms.transport.boundary`, without the "paper" variant's
    correction, for values at points. Those arrays have a row for each of the subcells.
    """
    mesh = cells.space.mesh
    of_faces = np.zeros((3, mesh.count))
    of_faces[0] = cells.rejection
    of_faces[1:, mesh.outer] = flow.data.rain, flow.data.evaporation
    rejection, rain, evaporation = of_faces[:, subcells].reshape(3, -1, *[1] * (un.ndim - 1))
    entering = np.where(rain + evaporation > 0, rain, (-un).clip(0))
    return (1 - rejection) * (un + entering - evaporation) * inside - entering * outside


def outward_flux(operator: TransportOperator, flow: Flow, c: Floats) -> Floats:
    """The moments of the whole flux out through each subcell's primal face, if that lies on a
    region's boundary; shape (subcells, modes). Collective.

    It is the numerical flux of `forms.transport.boundary` and `contact`: the upwind flux, plus
    z·n + penalty (c - trace) on Dirichlet boundaries and contacts.
    """
    space = operator.space
    assembly = operator.assembly
    mesh = space.mesh
    elements = space.elements
    subcells = np.flatnonzero(mesh.on_region_boundary)
    is_outer = mesh.boundary[subcells] >= 0
    inside = c[space.dofs[subcells, : space.modes]]
    trace = space.face_moments(c)[space.faces.of_subcell[subcells]]
    trace[is_outer] = c[space.boundary_dofs]

    points, to_moments = elements.face_moments(3 * elements.degree)
    to_values = simplex.legendre(elements.degree, points)
    un = flow.normal_velocity(mesh, elements)[subcells] @ to_values
    at_points = un, inside @ to_values, trace @ to_values
    advective = upwind_flux(operator.cells, flow, subcells, *at_points) @ to_moments
    z = operator.cells.diffusive_flux(c)[..., : space.modes]
    zn = np.einsum("nc,ncm->nm", mesh.normal, z)[subcells]
    diffusive = zn + assembly.penalty[subcells, None] * (inside - trace)
    has_diffusion = assembly.is_dirichlet[subcells] | ~is_outer
    has_diffusion &= ~flow.interfaces.membranes.covers[subcells]
    flux = np.zeros((mesh.count, space.modes))
    flux[subcells] = advective + has_diffusion[:, None] * diffusive

    # A contact's two sides agree but for rounding, which grows with the penalty. So each side's
    # flux is weighted by the other's penalty.
    penalty_sum = assembly.penalty + mesh.across(assembly.penalty)
    other_weight = np.full(mesh.count, 0.5)
    np.divide(assembly.penalty, penalty_sum, out=other_weight, where=penalty_sum > 0)
    other_weight[mesh.outer] = 0
    return (1 - other_weight[:, None]) * flux - other_weight[:, None] * mesh.across(flux)
