"""The error of the normal velocity on the boundary, for the "paper" variant's boundary terms.

The paper's boundary terms use the true u·n, and not that of the computed velocity u_h. See
`forms.transport.boundary`.
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import spaces, transport
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.flow import Flow


def boundary_velocity_error(
    mesh: SplitMesh, elements: Elements, flow: Flow, normal_velocity: Floats
) -> Floats:
    """(u - u_h)·n on the outer faces; shape (outer subcells, terms of `transport.finer`). Per rank.

    u·n is the prescribed value, or at a given pressure the one that balances the water.

    Args:
        normal_velocity: The moments of u_h·n on the primal faces; shape (subcells, modes).
    """
    prescribed = flow.data.normal
    error = np.zeros((len(mesh.outer), transport.finer(elements).terms))
    error[:, : prescribed.shape[1]] = prescribed
    error[:, : elements.modes] -= normal_velocity[mesh.outer]
    has_pressure = ~flow.data.has_given_velocity[mesh.outer]
    error[has_pressure] = 0
    rows = np.flatnonzero(has_pressure & mesh.brinkman[mesh.outer])
    error[rows, : elements.modes] = _mass_residual(mesh, elements, flow, mesh.outer[rows])
    return error


def _mass_residual(mesh: SplitMesh, elements: Elements, flow: Flow, subcells: Ints) -> Floats:
    """(f - div u_h, q) / face area, for the face basis functions q of some Brinkman subcells.

    That is the water which u_h·n fails to take out through the face. Shape (subcells, modes).
    """
    points, weights = elements.material_rule
    f = flow.regional_source(mesh, elements, subcells)
    f += flow.data.well_density()[subcells, None]
    div_u = spaces.divergence(mesh.x[subcells], elements, flow.velocity_dofs[subcells], points)
    means = (f - div_u) * weights @ elements.basis(points)[:, : elements.modes]
    return means * (mesh.volume / mesh.area)[subcells, None]
