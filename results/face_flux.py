"""A solute's flux at the points of a profile on a boundary or a contact.

The scheme's flux comes from the unlimited polynomials, so ahead of a front it oscillates about zero
where the reported concentration c is zero. With the limiter, a profile has the nearest flux that c
allows:

    -G (max c_beyond - min c_here)⁺  ≤  flux - u·n c_upstream  ≤  G (max c_here - min c_beyond)⁺

The extremes are those of the two subcells on the face, and G is `Assembly.conductance_bound`. So
diffusion never runs from less solute to more, and without it the flux is u·n c_upstream.

The flux is not taken afresh from c: in a boundary layer that the mesh does not resolve, limiting
changes the slopes and the face's values greatly, while the scheme's flux is right.
"""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms import simplex
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.solute import Solute
from brinkflow.solver.sampling.profile_points import ProfilePoints
from brinkflow.solver.transport.bounds import Bounds
from brinkflow.solver.transport.face_fluxes import outward_flux, upwind_flux


class FaceFlux:
    """One solute's outward flux in one frame. Making it is collective.

    Args:
        reported: The solute's limited concentration, in the scalar basis; (subcells, terms).
    """

    def __init__(self, solute: Solute, flow: Flow, reported: Floats) -> None:
        space = solute.space
        mesh = solute.space.mesh
        self._solute = solute
        self._flow = flow
        self._limits = _limits_with_inflow(solute)
        self._normal_velocity = flow.normal_velocity(mesh, space.elements)
        self._scheme_flux = outward_flux(solute.operator, flow, solute.c)
        # The moments of c on each subcell's primal face, and on its far side.
        self._here = reported[:, : space.modes]
        self._beyond = mesh.across(self._here)
        self._beyond[mesh.outer] = solute.c[space.boundary_dofs]
        self._most_in, self._most_out = self._diffusion_bounds(reported)

    def at(self, profile_points: ProfilePoints) -> Floats:
        """The outward flux, for each pair of a point and a subcell. Per rank."""
        operator = self._solute.operator
        subcells = profile_points.subcells
        flux = at_profile_points(profile_points, self._scheme_flux)
        if not operator.limiter:
            return flux
        un = at_profile_points(profile_points, self._normal_velocity)
        here = at_profile_points(profile_points, self._here).clip(*self._solute.limits)
        beyond = at_profile_points(profile_points, self._beyond).clip(*self._limits)
        advective = upwind_flux(operator.cells, self._flow, subcells, un, here, beyond)
        return flux.clip(advective - self._most_in[subcells], advective + self._most_out[subcells])

    def _diffusion_bounds(self, reported: Floats) -> tuple[Floats, Floats]:
        """The most that can diffuse into each subcell by its primal face, and out. Collective."""
        space = self._solute.space
        assembly = self._solute.operator.assembly
        mesh = space.mesh
        degree = space.elements.degree
        outer = space.mesh.outer

        def extremes(values: Floats) -> Floats:
            return np.column_stack([values.min(axis=1), values.max(axis=1)]).clip(*self._limits)

        here = np.zeros((mesh.count, 2))
        here[mesh.on_region_boundary] = extremes(
            reported[mesh.on_region_boundary] @ space.lattice.T
        )
        beyond = mesh.across(here)
        on_face = simplex.legendre(degree, simplex.lattice(mesh.dim - 1, 2 * degree))
        beyond[outer] = extremes(self._beyond[outer] @ on_face)

        own = assembly.conductance_bound()
        conductance = np.minimum(own, mesh.across(own))
        conductance[self._flow.interfaces.membranes.covers] = 0
        conductance[outer] = own[outer] * assembly.is_dirichlet[outer]
        rise = beyond[:, 1] - here[:, 0]
        fall = here[:, 1] - beyond[:, 0]
        return conductance * rise.clip(0), conductance * fall.clip(0)


def _limits_with_inflow(solute: Solute) -> Bounds:
    """The solute's limits, opened to the concentrations that enter now. Before the first step the
    limits lack those. Collective."""
    low, high = solute.limits
    opened = solute.range.widened([solute.source_terms.at(solute.time)], [0.0], decay=False)
    return min(low, opened.low), max(high, opened.high)


def at_profile_points(profile_points: ProfilePoints, moments: Floats) -> Floats:
    """The values, for each pair of a point and a subcell, of a field (subcells, ..., terms).

    On a primal face it may also be given by that face's moments, which come first in the basis.
    """
    basis = profile_points.basis[:, : moments.shape[-1]]
    return np.einsum("n...m,nm->n...", moments[profile_points.subcells], basis)
