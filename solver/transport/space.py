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

#: The lattices on which extremes are sought, by degree. They hold the nodes of the output.
_DIVISIONS = {1: 1, 2: 4, 3: 8, 4: 8}


class SoluteSpace:
    """A concentration is one flat array: the moments at each node, those inside each subcell,
    and those of the boundary's concentration c_b on each outer face.

    The nodes are the faces held, and then the sides of contacts. Such a side has the moments of
    its own c, and the contact's face those of the trace ĉ. So every node but a contact's face is a
    dual cell, or half of one.

    A load has the same layout, and holds on a shared face only this rank's part.

    Attributes:
        cut: Whether each subcell stands on a contact.
        node: Each subcell's node, of `nodes`.
        traces: The nodes that hold ĉ.
        dofs: Each subcell's places, in the order of its element; shape (subcells, terms).
        boundary_dofs: Those of c_b; shape (outer subcells, modes).
        one: The function 1.
        system: The numbering of one solute's face system.
        orderings: Those for complete factors, once known, by the solutes in a face system.
        loops: The C functions that work on such arrays.
        mass: (Rφ c, q) on each subcell; shape (subcells, terms, terms).
        stored: The weights that give a subcell's ∫ Rφ c; shape (subcells, terms).
        capacity, per_capacity: Each node's ∫ Rφ; and its inverse, or zero for a contact's face.
        lattice: The basis at the points where extremes are sought.
    """

    def __init__(self, sampler: Sampler, downwind: Downwind, cut: Flags) -> None:
        """Collective."""
        self.mesh, self.elements = mesh, elements = sampler.mesh, sampler.elements
        self.kernels = Kernels(mesh.comm)
        self.downwind, self.faces, self.cut = downwind, downwind.faces, cut
        self.modes, interior = elements.modes, elements.interior
        self.system = FaceSystem(self.faces, np.ones((self.faces.count, 1), bool), self.modes)
        self.orderings: dict[int, Any] = {}
        self.nodes = self.faces.count + int(cut.sum())
        self.node = self.faces.of_subcell.copy()
        self.node[cut] = np.arange(self.faces.count, self.nodes)
        self.traces = np.unique(self.faces.of_subcell[cut])
        first_interior = self.nodes * self.modes
        self.first_boundary = first_interior + mesh.count * interior
        self.size = self.first_boundary + len(mesh.outer) * self.modes
        places = np.arange(self.size, dtype=np.int32)
        inside = places[first_interior : self.first_boundary].reshape(-1, interior)
        self.dofs = np.hstack([self.at_nodes(places)[self.node], inside])
        self.boundary_dofs = places[self.first_boundary :].reshape(-1, self.modes)
        self.one = np.zeros(self.size)
        self.at_nodes(self.one)[:, 0] = 1
        self.one[inside[:, 0]] = self.one[self.boundary_dofs[:, 0]] = 1

        points, weights = elements.cell_rule(2 * elements.degree)
        basis = elements.basis(points)
        self._gram = basis.T * weights @ basis
        self.lattice = elements.basis(simplex.lattice(mesh.dim, _DIVISIONS[elements.degree]))
        self.mass = self._mass(sampler)
        self.loops = CellKernels(mesh.comm, self.modes, self.dofs)
        self.stored = self.mass[:, 0] + self.mass[:, self.modes]
        self.capacity, self.per_capacity = self.masses(self.one), np.zeros(self.nodes)
        np.divide(1, self.capacity, out=self.per_capacity, where=self.capacity > 0)

    def at_nodes(self, c: np.ndarray) -> np.ndarray:
        """A view of the nodes' moments; shape (nodes, modes)."""
        return c[: self.nodes * self.modes].reshape(-1, self.modes)

    def load(self, subcells: Ints, moments: Floats) -> Floats:
        """The load with these vectors, shape (n, terms), on these subcells."""
        return np.bincount(self.dofs[subcells].ravel(), moments.ravel(), self.size).astype(
            float, copy=False
        )

    def means(self, c: Floats) -> Floats:
        """Each subcell's."""
        return c.take(self.dofs[:, self.modes])

    def masses(self, c: Floats) -> Floats:
        """Each node's ∫ Rφ c. Collective."""
        masses = np.zeros(self.nodes)
        self.loops.add_masses(self.stored, c, masses)
        self.faces.combine(masses)
        return masses

    def shift(self, c: Floats, amounts: Floats) -> None:
        """Add a constant on each dual cell, in place."""
        amounts[self.traces] = 0
        self.loops.shift(amounts, c)

    def span(self, *fields: Floats) -> tuple[float, float]:
        """The least and the greatest value of some concentrations. Collective."""
        reach = np.full(2, -np.inf)
        for c in fields:
            self.loops.extremes(self.lattice, c, reach)
        least, most = reduce(self.mesh.comm, reach, MPI.MAX).tolist()
        return -least, most

    def norm(self, c: Floats, level: float = 0.0) -> float:
        """The L2 norm of c less a constant. Collective."""
        local = self.loops.square_integral(self.mesh.volume, self._gram, c, level)
        return float(np.sqrt(reduce(self.mesh.comm, local)))

    def project(self, field: Floats) -> Floats:
        """The nearest c, with weight Rφ, to a discontinuous field (subcells, terms).

        The mass matrix couples only the two subcells of a face. ĉ is left zero. Collective.
        """
        modes, interior = self.modes, self.dofs.shape[1] - self.modes
        order = np.roll(np.arange(modes + interior), interior)
        system = np.concatenate([self.mass, self.mass @ field[..., None]], axis=2)
        system = np.ascontiguousarray(system[:, order][:, :, [*order, -1]])
        reduced = self.kernels.eliminate(system, interior)
        summed = np.zeros((self.nodes, modes, modes + 1))
        for side in (0, 1):
            on_side = self.mesh.flipped == side
            summed[self.node[on_side]] += reduced[on_side, interior:]
        self.faces.combine(summed)
        summed[self.traces] = np.eye(modes, modes + 1)
        c = np.zeros(self.size)
        self.at_nodes(c)[:] = self.kernels.eliminate(summed, modes)[..., 0]
        from_face = np.einsum("nij,nj->ni", reduced[:, :interior, :modes], c[self.dofs[:, :modes]])
        c[self.dofs[:, modes:]] = reduced[:, :interior, modes] - from_face
        return c

    def _mass(self, sampler: Sampler) -> Floats:
        mesh, terms = self.mesh, self.dofs.shape[1]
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


def capacity(sampler: Sampler, subcells: Ints) -> Floats:
    """Rφ at the points of the material rule; shape (subcells, p)."""
    return (sampler.material("retardation", subcells) * sampler.material("porosity", subcells))[
        ..., 0
    ]
