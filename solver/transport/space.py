"""The space U_h on one rank: its numbering, its mass matrix, and projection onto it."""

from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, reduce
from brinkflow.forms import simplex, spaces, transport
from brinkflow.forms.compiler import compile_form
from brinkflow.solver.algebra.blocks import Blocks, batches
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.cell_kernels import CellKernels
from brinkflow.solver.transport.downwind import Downwind
from brinkflow.solver.transport.pore_water import capacity

#: By degree, the divisions of an edge in the lattice on which extremes are sought. The lattice
#: includes the points at which the frames hold c.
_DIVISIONS = {1: 1, 2: 4, 3: 8, 4: 8}


class SoluteSpace:
    """The staggered space U_h, with the mass matrix of one retardation. Making it is collective.

    A function of U_h is continuous across a primal face, so the two subcells on a face form a *dual
    cell* and share the face's moments. On a contact (see `contacts.py`) each of the two subcells is
    a dual cell by itself, and the face holds the trace ĉ, as a dual cell without volume. The dual
    cells are numbered as this rank's faces are, and the sides of contacts come after those.

    A concentration is one flat array, with

    1. the face moments of each dual cell;
    2. the interior moments of each subcell;
    3. the moments of the boundary's concentration c_b on each outer face.

    A load vector has the same layout. On a face that ranks share, it holds only this rank's part.

    Attributes:
        modes: The number of moments on a face. They come first in the scalar element, so a
            subcell's mean is its moment number `modes`.
        on_contact: Whether each subcell's primal face is a contact.
        dual_cell: That of each subcell, out of `dual_cell_count`.
        traces: The dual cells that hold ĉ.
        dofs: Each subcell's indices in a concentration; shape (subcells, terms).
        first_boundary, size: The index at which c_b starts, and the length of a concentration.
        boundary_dofs: The indices of c_b; shape (outer subcells, modes).
        one: The concentration that is 1 everywhere.
        system: The numbering of one solute's condensed system on the faces.
        orderings: A cache of the fill-reducing orderings for LU factors, by the number of solutes
            in the face system.
        cell_kernels: The C functions that work on concentrations.
        extra_water: As in `Flow`. Here Rφ stands for the capacity with that; see `pore_water.py`.
        full_mass_weights: `mass_weights` without it.
        mass: (Rφ c, q) on each subcell; shape (subcells, terms, terms).
        mass_weights: Times a subcell's moments, they give its ∫ Rφ c; shape (subcells, terms).
        subcell_capacity: Each subcell's ∫ Rφ.
        capacity, per_capacity: Each dual cell's ∫ Rφ; and its inverse, or zero for a trace.
        lattice: The basis at the points where extremes are sought; shape (points, terms).
    """

    def __init__(self, sampler: Sampler, downwind: Downwind, on_contact: Flags) -> None:
        self.mesh = mesh = sampler.mesh
        self.elements = elements = sampler.elements
        self.kernels = Kernels(mesh.comm)
        self.downwind = downwind
        self.faces = downwind.faces
        self.on_contact = on_contact
        self.modes = elements.modes
        self.system = FaceSystem(self.faces, np.ones((self.faces.count, 1), bool), self.modes)
        self.orderings: dict[int, Any] = {}

        self.dual_cell_count = self.faces.count + int(on_contact.sum())
        self.dual_cell = self.faces.of_subcell.copy()
        self.dual_cell[on_contact] = np.arange(self.faces.count, self.dual_cell_count)
        self.traces = np.unique(self.faces.of_subcell[on_contact])

        first_interior = self.dual_cell_count * self.modes
        self.first_boundary = first_interior + mesh.count * elements.interior
        self.size = self.first_boundary + len(mesh.outer) * self.modes
        indices = np.arange(self.size, dtype=np.int32)
        interior_dofs = indices[first_interior : self.first_boundary].reshape(-1, elements.interior)
        self.dofs = np.hstack([self.face_moments(indices)[self.dual_cell], interior_dofs])
        self.boundary_dofs = indices[self.first_boundary :].reshape(-1, self.modes)

        self.one = np.zeros(self.size)
        self.face_moments(self.one)[:, 0] = 1
        self.one[interior_dofs[:, 0]] = 1
        self.one[self.boundary_dofs[:, 0]] = 1

        points, weights = elements.cell_rule(2 * elements.degree)
        basis = elements.basis(points)
        self._gram = basis.T * weights @ basis
        self.lattice = elements.basis(simplex.lattice(mesh.dim, _DIVISIONS[elements.degree]))
        self.cell_kernels = CellKernels(mesh.comm, self.modes, self.dofs)
        self.extra_water: Floats | None = None
        self._full_mass = self._assemble_mass(sampler)
        self._set_mass(self._full_mass)
        self.full_mass_weights = self.mass_weights

    def set_extra_water(self, extra_water: Floats) -> None:
        """Renew the mass matrix, and all that follows from it. Collective."""
        self.extra_water = extra_water
        self._set_mass(
            self._full_mass + (extra_water * self.mesh.volume)[:, None, None] * self._gram
        )

    def _set_mass(self, mass: Floats) -> None:
        self.mass = mass
        # The function 1 is the sum of the first face basis function and the first interior one.
        self.mass_weights = self.mass[:, 0] + self.mass[:, self.modes]
        self.subcell_capacity = self.mass_weights[:, self.modes]
        self.capacity = self.masses(self.one)
        self.per_capacity = np.zeros(self.dual_cell_count)
        np.divide(1, self.capacity, out=self.per_capacity, where=self.capacity > 0)

    def face_moments(self, c: np.ndarray) -> np.ndarray:
        """The face moments of c, which share its memory; shape (dual cells, modes)."""
        return c[: self.dual_cell_count * self.modes].reshape(-1, self.modes)

    def load(self, subcells: Ints, moments: Floats) -> Floats:
        """The load vector assembled from these subcells' element vectors, (subcells, terms)."""
        load = np.bincount(self.dofs[subcells].ravel(), moments.ravel(), self.size)
        return load.astype(float, copy=False)  # without subcells, bincount gives integers

    def means(self, c: Floats) -> Floats:
        """The mean of c over each subcell."""
        return c.take(self.dofs[:, self.modes])

    def masses(self, c: Floats) -> Floats:
        """Each dual cell's ∫ Rφ c. Collective."""
        masses = np.zeros(self.dual_cell_count)
        self.cell_kernels.add_masses(self.mass_weights, c, masses)
        self.faces.combine(masses)
        return masses

    def shift(self, c: Floats, amounts: Floats) -> None:
        """Add a constant to c on each dual cell, in place. The amounts of the traces are zeroed."""
        amounts[self.traces] = 0
        self.cell_kernels.shift(amounts, c)

    def span(self, *fields: Floats) -> tuple[float, float]:
        """The least and the greatest value of some concentrations on the lattice. Collective."""
        maxima = np.full(2, -np.inf)  # of -c and of c, so that one reduction finds both
        for c in fields:
            self.cell_kernels.extremes(self.lattice, c, maxima)
        minus_least, greatest = reduce(self.mesh.comm, maxima, MPI.MAX).tolist()
        return -minus_least, greatest

    def norm(self, c: Floats, level: float = 0.0) -> float:
        """The L2 norm of c less a constant. Collective."""
        local = self.cell_kernels.square_integral(self.mesh.volume, self._gram, c, level)
        return float(np.sqrt(reduce(self.mesh.comm, local)))

    def project(self, field: Floats) -> Floats:
        """The L2 projection, with weight Rφ, of a discontinuous field (subcells, terms).

        The mass matrix couples only the subcells of one dual cell. So static condensation of the
        interior moments leaves a small system for each face. ĉ is left zero. Collective.
        """
        modes = self.modes
        interior = self.elements.interior
        # Each subcell's augmented matrix [M | M field], with the interior moments first.
        order = np.roll(np.arange(modes + interior), interior)
        augmented = np.concatenate([self.mass, self.mass @ field[..., None]], axis=2)
        augmented = np.ascontiguousarray(augmented[:, order][:, :, [*order, -1]])
        condensed = self.kernels.eliminate(augmented, interior)

        on_faces = np.zeros((self.dual_cell_count, modes, modes + 1))
        for side in (0, 1):
            on_side = self.mesh.flipped == side
            on_faces[self.dual_cell[on_side]] += condensed[on_side, interior:]
        self.faces.combine(on_faces)
        on_faces[self.traces] = np.eye(modes, modes + 1)
        c = np.zeros(self.size)
        self.face_moments(c)[:] = self.kernels.eliminate(on_faces, modes)[..., 0]

        of_face = c[self.dofs[:, :modes]]
        from_face = np.einsum("nij,nj->ni", condensed[:, :interior, :modes], of_face)
        c[self.dofs[:, modes:]] = condensed[:, :interior, modes] - from_face
        return c

    def _assemble_mass(self, sampler: Sampler) -> Floats:
        mesh = self.mesh
        terms = self.dofs.shape[1]
        form = compile_form(mesh.comm, transport.storage, self.elements)
        numbering = spaces.private(1, terms)
        mass = np.empty((mesh.count, terms, terms))
        with collective(mesh.comm):
            for batch in batches(mesh.count, 8 * terms**2):
                subcells = mesh.everywhere[batch]
                blocks = Blocks(self.kernels, mesh, subcells[:, None], numbering, numbering)
                blocks.add(form, {"capacity": capacity(sampler, subcells)})
                mass[batch] = blocks.values
        return mass
