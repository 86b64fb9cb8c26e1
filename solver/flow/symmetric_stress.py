"""Brinkman's equations with the symmetric stress, σ = L + Lᵀ.

A pressure boundary keeps its condition on L, which developed flow in a duct meets. With σn in its
place the ends of the duct would bend the flow. That term alone is not symmetric, so the cells that
have it are kept apart.
"""

from dataclasses import replace

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective
from brinkflow.forms import flow
from brinkflow.forms.compiler import compile_form
from brinkflow.solver.flow.cells import CellEquations
from brinkflow.solver.sampling.sampler import Sampler, inside_face


def rotation_scales(sampler: Sampler) -> Floats:
    """Each cell's units of ω and of length; shape (cells, 2). With them the residuals of the
    symmetry are rates of strain, like those of the stress. Collective."""
    mesh = sampler.mesh
    with collective(mesh.comm):
        viscosity = sampler.at_centroids("viscosity", mesh.everywhere)[:, 0]
    integral, reach = np.bincount(mesh.cell, viscosity * mesh.volume), np.zeros(len(mesh.start) - 1)
    np.maximum.at(reach, mesh.cell, mesh.reach)
    return np.column_stack([1 / np.where(integral > 0, integral, np.inf), reach])


def opened(equations: CellEquations, sampler: Sampler, is_open: Flags) -> CellEquations:
    """For the cells of the subcells that stand on a pressure boundary. Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    points, moments = elements.face_moments(2 * elements.degree + 2)
    these = np.flatnonzero(is_open)
    viscosity = np.zeros((len(these) + 1, elements.terms))
    with collective(mesh.comm):
        values = sampler.inside("viscosity", these, inside_face(points))[..., 0]
    viscosity[:-1, : elements.modes] = values @ moments

    def coefficients(subcells: Ints) -> dict[str, Floats]:
        rows = np.where(is_open[subcells], these.searchsorted(subcells), -1)
        own = {"is_open": 1.0 * is_open[subcells], "face_viscosity": viscosity[rows]}
        return equations.coefficients(subcells) | own

    forms = tuple(compile_form(mesh.comm, f, elements) for f in (flow.opening, flow.opening_action))
    return replace(equations, coefficients=coefficients, opening=forms)
