"""The rates at which a flow carries a solute out by each boundary and well.

A step's own rates are those of its mean flow. The difference of two of these takes them to its end.
"""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms import simplex
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.mixing import Mixing


def carried_out(
    cells: TransportCells, flow: Flow, wells: Mixing, c: Floats, boundaries: int
) -> Floats:
    """This rank's parts, for that many named boundaries and then for each well that pumps."""
    space = cells.space
    mesh, outer, modes = space.mesh, space.mesh.outer, space.modes
    along, weights = space.elements.face_rule(3 * space.elements.degree)
    legendre = simplex.legendre(space.elements.degree, along)
    un = np.einsum("nc,ncm->nm", mesh.normal[outer], flow.velocity[outer, :, :modes]) @ legendre
    inside, beyond = c[space.dofs[outer, :modes]] @ legendre, c[space.boundary_dofs] @ legendre
    carried = np.where(un > 0, (1 - cells.rejection[outer, None]) * inside, beyond) * un
    sums = np.bincount(mesh.boundary[outer], carried @ weights * mesh.area[outer], boundaries + 1)
    pumped = [
        rate * mesh.volume[subcells] @ c[space.dofs[subcells, modes]]
        for subcells, rate in wells.pumped
    ]
    return np.r_[sums[:-1], pumped]
