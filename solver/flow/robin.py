"""What ties a Darcy pressure to another: storage, leakance, and a boundary's conductance.

The first two act on Πp, the projection of p onto P^(k-1), whose coefficients are the interior
moments of p. With the whole of p, u·n would jump.
"""

from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective
from brinkflow.forms import flow, spaces
from brinkflow.forms.compiler import CompiledForm, compile_form
from brinkflow.solver.algebra.blocks import Blocks
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.flow.data import boundary_values
from brinkflow.solver.sampling.sampler import Sampler


@dataclass(frozen=True)
class RobinTerm:
    """Water leaves each subcell at the rate `matrices` (p - `reference`).

    Attributes:
        moments: Those of the scalar basis that it concerns, n in number.
        matrices, reference: Shapes (subcells, n, n) and (subcells, n). Pressures are less the base.
    """

    moments: slice
    matrices: Floats
    reference: Floats


class RobinMatrices:
    """Making it is collective. A matrix is None where the case has no such term.

    Attributes:
        storage, leakance: (S Πp, Πq) and its like; shape (subcells, interior, interior).
        conductance: <C p, q>; shape (subcells, modes, modes).
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._sampler, mesh, e = sampler, sampler.mesh, sampler.elements
        self._kernels = Kernels(mesh.comm)
        self.inside, self.on_face = slice(e.modes, None), slice(e.modes)
        self.storage, self.leakance = (
            self._within(name) if problem.has(name) else None for name in ("storage", "leakance")
        )
        self.conductance = None
        if bounds := list(boundary_values(problem, mesh, "conductance")):
            form, moments = (
                compile_form(mesh.comm, flow.robin_boundary, e),
                e.face_moments(2 * e.degree + 2),
            )
            self.conductance = np.zeros((mesh.count, e.modes, e.modes))
            with collective(mesh.comm):
                for given, subcells in bounds:
                    C = np.zeros((len(subcells), e.terms))
                    C[:, : e.modes] = (
                        sampler.on_face(given, subcells, moments[0])[..., 0] @ moments[1]
                    )
                    blocks = self._matrices(form, subcells, e.terms, C)
                    self.conductance[subcells] = blocks[:, : e.modes, : e.modes]

    def gain(self, matrices: Floats, difference: Floats) -> Floats:
        """The Legendre coefficients of a material times a difference of Πp."""
        return np.einsum("nij,nj->ni", matrices, difference) / self._sampler.mesh.volume[:, None]

    def _within(self, name: str) -> Floats:
        mesh, elements = self._sampler.mesh, self._sampler.elements
        form = compile_form(mesh.comm, flow.storage_mass, elements)
        with collective(mesh.comm):
            material = self._sampler.material(name, mesh.everywhere)
        return self._matrices(form, mesh.everywhere, elements.interior, material)

    def _matrices(self, form: CompiledForm, subcells: Ints, size: int, material: Floats) -> Floats:
        own = spaces.private(1, size)
        blocks = Blocks(self._kernels, self._sampler.mesh, subcells[:, None], own, own)
        if len(subcells):
            blocks.add(form, {"material": material})
        return blocks.values
