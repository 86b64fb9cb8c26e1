"""What Brinkman's equations need with the symmetric stress σ = L + Lᵀ, where L = ε∇u.

A pressure boundary keeps its condition on Ln, which developed flow in a duct meets. With σn in its
place the ends of the duct would bend the flow. The term for the difference is not symmetric, so the
cells that have it form a kind of their own.
"""

from dataclasses import replace

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective
from brinkflow.forms import flow
from brinkflow.solver.flow.cell_forms import BilinearTerm, CellForms, FormCache
from brinkflow.solver.sampling.sampler import Sampler, inside_face


def rotation_scales(sampler: Sampler) -> Floats:
    """Each cell's unit of the rotation ω, 1 / ∫ε, and its unit of length; shape (cells, 2).

    In these units the residual of the symmetry constraint is a rate of strain, as is that of the
    stress's own equation. Collective.
    """
    mesh = sampler.mesh
    with collective(mesh.comm):
        viscosity = sampler.at_centroids("viscosity", mesh.everywhere)[:, 0]
    integral = np.bincount(mesh.cell, viscosity * mesh.volume)
    radius = np.zeros(len(mesh.start) - 1)
    np.maximum.at(radius, mesh.cell, mesh.radius)
    return np.column_stack([1 / np.where(integral > 0, integral, np.inf), radius])


def with_open_boundary(
    forms: CellForms, sampler: Sampler, is_open: Flags, cache: FormCache
) -> CellForms:
    """The forms plus the term -<ε∇uᵀ n, v̂> on the primal faces of the flagged subcells.
    Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    points, to_moments = elements.face_moments(2 * elements.degree + 2)
    open_subcells = np.flatnonzero(is_open)
    with collective(mesh.comm):
        values = sampler.inside("viscosity", open_subcells, inside_face(points))[..., 0]
    # The last row stays zero, for the subcells that are not on the boundary.
    viscosity = np.zeros((len(open_subcells) + 1, elements.terms))
    viscosity[:-1, : elements.modes] = values @ to_moments

    def coefficients(subcells: Ints) -> dict[str, Floats]:
        rows = np.where(is_open[subcells], open_subcells.searchsorted(subcells), -1)
        added = {"is_open": 1.0 * is_open[subcells], "face_viscosity": viscosity[rows]}
        return forms.coefficients(subcells) | added

    term = BilinearTerm(
        cache.compiled(flow.open_boundary), cache.compiled(flow.open_boundary_action)
    )
    return replace(forms, coefficients=coefficients, open_boundary=term)
