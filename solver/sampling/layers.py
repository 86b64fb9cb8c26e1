"""The term (K^-1 u, v) in cells that hold thin layers, as a dense matrix for each cell.

It serves Darcy's law, Brinkman's drag and Fick's law, whose fluxes all lie in H_h. `laminates.py`
gives the resistance K^-1 within the cells, and `fractures.py` what conducts in parallel with it.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, largest
from brinkflow.forms import flow, simplex, spaces
from brinkflow.forms.compiler import compile_form
from brinkflow.forms.elements import Elements
from brinkflow.forms.symbols import NamedForm
from brinkflow.solver.algebra.blocks import Blocks, batches
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.sampling.conductivity import FineConductivity
from brinkflow.solver.sampling.laminates import Laminates
from brinkflow.solver.sampling.sampler import Sampler


@dataclass(frozen=True)
class _ExactTo4k(Elements):
    """Elements of degree k whose material rule is exact for (K^-1 u, v) with K^-1 in P^2k."""

    @property
    def material_degree(self) -> int:
        return max(4 * self.degree, super().material_degree)


def layered_darcy(e: Elements) -> NamedForm:
    """Darcy's form, integrated exactly for a resistance in P^2k."""
    return flow.darcy(_ExactTo4k(e.dim, e.degree))


class Layers:
    """The matrices of the layered cells for one coefficient. Making it is collective.

    They are in the numbering of `spaces.fluxes`. For "conductivity" and "drag" they are those of
    (K^-1 u, v). For "diffusion" they are those of (K g, χ), which the transport's form needs.

    Attributes:
        cells: Whether each of this rank's cells has a matrix. The forms must leave the coefficient
            out in those cells; see `without`.
    """

    def __init__(self, sampler: Sampler, name: str) -> None:
        self._mesh = mesh = sampler.mesh
        self._elements = elements = sampler.elements
        self.cells = np.zeros(len(mesh.start) - 1, bool)
        self._matrices: dict[int, Floats] = {}  # by the cells' number of sides
        self._row_of_cell = np.zeros(len(self.cells), np.int32)  # in those arrays
        with collective(mesh.comm):
            by_region = list(_laminates(sampler, name))
        resistances = [each for region in by_region for each in region.resistances]
        self._fractures = [each for region in by_region for each in region.fractures]
        if not largest(mesh.comm, [len(resistances)]):
            return
        is_exact = elements.material_degree >= 4 * elements.degree
        self._form = compile_form(mesh.comm, flow.darcy if is_exact else layered_darcy, elements)
        self._kernels = Kernels(mesh.comm)
        if resistances:
            subcells, coefficients = map(np.concatenate, zip(*resistances, strict=True))
            self._assemble(subcells, coefficients, is_diffusion=name == "diffusion")

    def without(self, values: Floats, subcells: Ints) -> Floats:
        """Zero a coefficient's values on those of `subcells` whose cell has a matrix, in place."""
        values[self.cells[self._mesh.cell[subcells]]] = 0
        return values

    def matrices(self, subcells: Ints) -> tuple[Ints, Floats] | None:
        """The matrices of cells whose subcells are given in shape (cells, sides).

        Returns the positions of the cells that have one, and their matrices; None if none has.
        """
        cells = self._mesh.cell[subcells[:, 0]]
        positions = np.flatnonzero(self.cells[cells])
        if not len(positions):
            return None
        return positions, self._matrices[subcells.shape[1]][self._row_of_cell[cells[positions]]]

    def _assemble(self, subcells: Ints, coefficients: Floats, is_diffusion: bool) -> None:
        """Make the matrices, from the Legendre coefficients of K^-1 on some subcells."""
        mesh = self._mesh
        self.cells[mesh.cell[subcells]] = True
        row_of_subcell = np.zeros(mesh.count, int)
        row_of_subcell[subcells] = np.arange(len(subcells))
        build = self._conductance_matrices if is_diffusion else self._resistance_matrices
        sides_of_cell = np.diff(mesh.start)
        for sides in np.unique(sides_of_cell[self.cells]).tolist():
            cells = np.flatnonzero(self.cells & (sides_of_cell == sides))
            self._row_of_cell[cells] = np.arange(len(cells))
            size = spaces.fluxes(sides, self._elements).size
            matrices = np.empty((len(cells), size, size))
            for batch in batches(len(cells), 4 * size**2):
                in_batch = mesh.subcells(cells[batch], sides)
                matrices[batch] = build(in_batch, coefficients[row_of_subcell[in_batch.ravel()]])
            self._matrices[sides] = matrices

    def _resistance_matrices(self, subcells: Ints, coefficients: Floats) -> Floats:
        """R = (A^-1 + Φ Φᵀ)^-1: the host's A in parallel with the fractures, by Woodbury."""
        A, B = self._darcy_matrices(subcells, coefficients)
        for rows, phi in self._fracture_velocities(subcells, B):
            A_phi = A[rows] @ phi
            capacitance = np.eye(phi.shape[2]) + phi.mT @ A_phi
            A[rows] -= A_phi @ np.linalg.solve(capacitance, A_phi.mT)
        return (A + A.mT) / 2

    def _conductance_matrices(self, subcells: Ints, coefficients: Floats) -> Floats:
        """M R^-1 M = M (A^-1 + Φ Φᵀ) M, where M is the mass matrix."""
        A, B = self._darcy_matrices(subcells, coefficients)
        M = self._mass_matrices(subcells)
        C = M @ np.linalg.solve(A, M)
        for rows, phi in self._fracture_velocities(subcells, B):
            C[rows] += (M[rows] @ phi) @ (M[rows] @ phi).mT
        return (C + C.mT) / 2

    def _darcy_matrices(self, subcells: Ints, coefficients: Floats) -> tuple[Floats, Floats]:
        """A of (K^-1 u, v) and B of b(p, v), for a K^-1 with these Legendre coefficients."""
        e = self._elements
        sides = subcells.shape[1]
        fluxes = spaces.fluxes(sides, e)
        mixed = spaces.stacked(fluxes, spaces.scalars(sides, e))
        points, _ = _ExactTo4k(e.dim, e.degree).material_rule
        basis = simplex.legendre(2 * e.degree, points).T
        blocks = Blocks(self._kernels, self._mesh, subcells, mixed, mixed)
        blocks.add(self._form, {"resistance": basis[:, : coefficients.shape[1]] @ coefficients})
        flux_rows = blocks.values[:, : fluxes.size]
        return flux_rows[..., : fluxes.size], flux_rows[..., fluxes.size :]

    def _mass_matrices(self, subcells: Ints) -> Floats:
        """M of (u, v)."""
        identity = np.tile(tensor_arrays.identity(self._mesh.dim), (subcells.size, 1, 1))
        M, _ = self._darcy_matrices(subcells, identity)
        return M

    def _fracture_velocities(self, subcells: Ints, B: Floats) -> Iterator[tuple[Ints, Floats]]:
        """The positions of the cells that have fractures, and their matrices Φ.

        A column of Φ is the divergence-free velocity of least L2 norm whose fluxes through the
        faces are that column of `Fractures.dissipation_root`.
        """
        for fractures in self._fractures:
            rows = np.flatnonzero(np.isin(subcells[:, 0], fractures.subcells))
            if not len(rows):
                continue
            Q = fractures.dissipation_root(self._mesh, self._elements.degree, subcells[rows])
            constraints = B[rows, :, 1:]  # the others imply the balance of the first subcell
            targets = np.zeros((len(rows), constraints.shape[2], Q.shape[2]))
            targets[:, -Q.shape[1] :] = Q  # the faces' moments come last
            lifted = np.linalg.solve(self._mass_matrices(subcells[rows]), constraints)
            yield rows, lifted @ np.linalg.solve(constraints.mT @ lifted, targets)


def _laminates(sampler: Sampler, name: str) -> Iterator[Laminates]:
    """The laminates of each region in which the coefficient is steady, and is not resolved."""
    mesh = sampler.mesh
    for coefficient, subcells in sampler.by_region(name, mesh.everywhere):
        if coefficient.averaging and "t" not in coefficient.symbols:
            averager = sampler.averager(int(mesh.region[subcells[0]]))
            if averages := averager.averages(coefficient, 0.0):
                yield Laminates(FineConductivity(averager.part, coefficient, averages))
