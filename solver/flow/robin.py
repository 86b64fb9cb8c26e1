"""The Robin terms of Darcy flow, by which water leaves in proportion to a pressure difference.

    storage, in an implicit stage    (S (Πp - Πp_start), Πq) / gamma_dt
    leakage                          (leakance (Πp - Πp_leak), Πq)
    a boundary's conductance         <C (p - p_boundary), q>

Πp is the projection of p onto P^(k-1), whose coefficients are the interior moments of p. With the
whole of p in the first two terms, u·n would jump across faces.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import ByRegion, Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective
from brinkflow.forms import flow, spaces
from brinkflow.forms.compiler import CompiledForm
from brinkflow.solver.algebra.blocks import Blocks
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.flow.cell_forms import FormCache
from brinkflow.solver.flow.data import unconfined_subcells
from brinkflow.solver.sampling.sampler import Sampler


@dataclass(frozen=True)
class RobinTerm:
    """Water leaves each subcell at the rate `matrices` @ (p - `outside_pressure`) + `outflow`.

    Attributes:
        moments: The n moments of p that the term acts on: `RobinMatrices.on_face` or
            `RobinMatrices.inside`.
        matrices: Shape (subcells, n, n).
        outside_pressure: Relative to the hydrostatic reference; shape (subcells, n).
        outflow: In the same shape, or None for zeros.
    """

    moments: slice
    matrices: Floats
    outside_pressure: Floats
    outflow: Floats | None = None

    def homogeneous(self) -> "RobinTerm":
        """The term with all its data at zero."""
        return RobinTerm(self.moments, self.matrices, np.zeros_like(self.outside_pressure))

    @property
    def is_on_face(self) -> bool:
        return self.moments.start == 0


@dataclass(frozen=True)
class RobinMatrices:
    """The mass matrices of the Robin terms, or None for a term that the case lacks. Per rank.

    Attributes:
        storage, leakance: (S Πp, Πq) and (leakance Πp, Πq); shape (subcells, interior, interior).
        conductance: <C p, q>; shape (subcells, modes, modes).
        on_face, inside: The moments of the scalar basis on the primal face, and the interior ones.
    """

    storage: Floats | None
    leakance: Floats | None
    conductance: Floats | None
    on_face: slice
    inside: slice


def assemble_robin_matrices(problem: Problem, sampler: Sampler, cache: FormCache) -> RobinMatrices:
    """The matrices of the terms that a problem has. Collective."""
    modes = sampler.elements.modes
    mesh = sampler.mesh
    # A conductance with a bottom is in `seepage.py`, and unconfined storage in `water_table.py`.
    boundaries = [
        (boundary.values["conductance"], np.flatnonzero(mesh.boundary == index))
        for index, boundary in enumerate(problem.boundaries)
        if "conductance" in boundary.values and "bottom" not in boundary.values
    ]
    storage = None
    if problem.has("storage"):
        storage = _cell_mass(sampler, "storage", cache)
        storage[unconfined_subcells(problem, mesh)] = 0
    return RobinMatrices(
        storage=storage,
        leakance=_cell_mass(sampler, "leakance", cache) if problem.has("leakance") else None,
        conductance=_boundary_mass(sampler, boundaries, cache) if boundaries else None,
        on_face=slice(0, modes),
        inside=slice(modes, None),
    )


def _cell_mass(sampler: Sampler, key: str, cache: FormCache) -> Floats:
    """(m Πp, Πq) on each subcell, for the regions' material m of this key. Collective."""
    mesh = sampler.mesh
    form = cache.compiled(flow.storage_mass)
    with collective(mesh.comm):
        material = sampler.material(key, mesh.everywhere)
    size = sampler.elements.interior
    return _integrate(sampler, cache.kernels, form, mesh.everywhere, size, material)


def _boundary_mass(
    sampler: Sampler, boundaries: Sequence[tuple[ByRegion, Ints]], cache: FormCache
) -> Floats:
    """<C p, q> on each subcell, for each boundary's conductance C and subcells. Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    modes, terms = elements.modes, elements.terms
    form = cache.compiled(flow.robin_boundary)
    kernels = cache.kernels
    points, to_moments = elements.face_moments(2 * elements.degree + 2)
    matrices = np.zeros((mesh.count, modes, modes))
    with collective(mesh.comm):
        for conductance, subcells in boundaries:
            C = np.zeros((len(subcells), terms))
            C[:, :modes] = sampler.on_face(conductance, subcells, points)[..., 0] @ to_moments
            whole = _integrate(sampler, kernels, form, subcells, terms, C)
            matrices[subcells] = whole[:, :modes, :modes]
    return matrices


def _integrate(
    sampler: Sampler,
    kernels: Kernels,
    form: CompiledForm,
    subcells: Ints,
    size: int,
    material: Floats,
) -> Floats:
    """A form's matrix on each of some subcells; shape (subcells, size, size)."""
    numbering = spaces.private(1, size)
    blocks = Blocks(kernels, sampler.mesh, subcells[:, None], numbering, numbering)
    if len(subcells):
        blocks.add(form, {"material": material})
    return blocks.values
