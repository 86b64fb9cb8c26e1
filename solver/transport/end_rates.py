"""The advective rates of solute through each boundary and well, in any flow.

A step's operator, and so its flux functionals, are those of the step's mean flow. The history
reports the rates at the step's end. It adds the difference between the advective rates in the two
flows, which needs no second operator.
"""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms import simplex
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.face_fluxes import upwind_flux
from brinkflow.solver.transport.well_mixing import WellMixing


def advective_rates(
    cells: TransportCells, flow: Flow, wells: WellMixing, c: Floats, boundaries: int
) -> Floats:
    """The rate at which a flow carries solute out through each named boundary, and then into each
    well's pump. Per rank.

    Args:
        cells: The solute's operator in any flow; it gives the space and the rejection.
        wells: The mixing in `flow`.
        boundaries: The number of named boundaries.
    """
    space = cells.space
    mesh = space.mesh
    outer = mesh.outer
    modes = space.modes
    points, weights = space.elements.face_rule(3 * space.elements.degree)
    to_values = simplex.legendre(space.elements.degree, points)
    un = np.einsum("nc,ncm->nm", mesh.normal[outer], flow.velocity[outer, :, :modes]) @ to_values
    inside = c[space.dofs[outer, :modes]] @ to_values
    outside = c[space.boundary_dofs] @ to_values
    flux = upwind_flux(cells, flow, outer, un, inside, outside)
    by_face = flux @ weights * mesh.area[outer]
    by_boundary = np.bincount(mesh.boundary[outer], by_face, boundaries + 1)[:boundaries]
    by_well = [
        rate * mesh.volume[subcells] @ c[space.dofs[subcells, modes]]
        for subcells, rate in wells.pumped
    ]
    return np.r_[by_boundary, by_well]
