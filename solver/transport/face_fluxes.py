"""The scheme's own flux of solute through the regions' outlines, point by point."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms import simplex
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.transport.operators import TransportOperator


def outward_flux(operator: TransportOperator, flow: Flow, c: Floats) -> Floats:
    """Its moments out of each subcell on such an outline; shape (subcells, modes). Collective.

    These are the terms of `forms.transport.boundary` and `contact`. Of a contact's two sides, that
    with the lesser penalty has the more digits.
    """
    space, assembly = operator.space, operator.assembly
    mesh, elements, modes = space.mesh, space.elements, space.modes
    outline = np.flatnonzero(mesh.on_region_boundary)
    outer = mesh.boundary[outline] >= 0
    inside, beyond = (
        c[space.dofs[outline, :modes]],
        space.at_nodes(c)[space.faces.of_subcell[outline]],
    )
    beyond[outer] = c[space.boundary_dofs]

    along, moments = elements.face_moments(3 * elements.degree)
    legendre = simplex.legendre(elements.degree, along)
    un = flow.normal_velocity(mesh, elements)[outline] @ legendre
    passing = (1 - assembly.rejection[outline, None]) * inside
    carried = un * np.where(un > 0, passing @ legendre, beyond @ legendre) @ moments
    zn = np.einsum("nc,ncm->nm", mesh.normal, operator.cells.diffusive_flux(c)[..., :modes])[
        outline
    ]
    diffusing = zn + assembly.penalty[outline, None] * (inside - beyond)

    flux = np.zeros((mesh.count, modes))
    flux[outline] = carried + (assembly.fixed[outline] | ~outer)[:, None] * diffusing
    other, penalty = mesh.across(flux), mesh.across(assembly.penalty)
    both = assembly.penalty + penalty
    share = np.divide(assembly.penalty, both, out=np.full(mesh.count, 0.5), where=both > 0)
    share[mesh.outer] = 0
    return (1 - share[:, None]) * flux - share[:, None] * other
