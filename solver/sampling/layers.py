"""The term (K^-1 u, v) in cells that hold layers, as a matrix for each cell.

It serves Darcy's law, Brinkman's drag and Fick's law, whose fluxes all lie in H_h. `laminates.py`
gives the resistance within the cells, and `seams.py` what conducts beside it.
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
from brinkflow.solver.sampling.laminates import Laminates
from brinkflow.solver.sampling.medium import Medium
from brinkflow.solver.sampling.sampler import Sampler


@dataclass(frozen=True)
class _ExactTo4k(Elements):
    """With a rule for materials that is exact for a resistance in P^2k."""

    @property
    def material_degree(self) -> int:
        return max(4 * self.degree, super().material_degree)


def layered_darcy(e: Elements) -> NamedForm:
    return flow.darcy(_ExactTo4k(e.dim, e.degree))


class Layers:
    """Those of "conductivity", "drag" or "diffusion". Making it is collective.

    The matrices are in the numbering of `spaces.fluxes`. Those of a diffusion are not for
    (K^-1 z, χ) but for (K g, χ), as its form needs.

    Attributes:
        cells: Whether each of this rank's cells has a matrix. Its forms must then leave the
            quantity out.
    """

    def __init__(self, sampler: Sampler, name: str) -> None:
        self._mesh, self._elements = mesh, e = sampler.mesh, sampler.elements
        self.cells = np.zeros(len(mesh.start) - 1, bool)
        self._rows = np.zeros(len(self.cells), np.int32)
        self._matrices: dict[int, Floats] = {}
        with collective(mesh.comm):
            found = list(_laminates(sampler, name))
        parts = [part for each in found for part in each.parts if len(part[0])]
        if not largest(mesh.comm, [len(parts)]):
            return
        is_exact = e.material_degree >= 4 * e.degree
        self._form = compile_form(mesh.comm, flow.darcy if is_exact else layered_darcy, e)
        self._kernels = Kernels(mesh.comm)
        if not parts:
            return
        self._seams = [seams for each in found for seams in each.seams]
        subcells, coefficients = map(np.concatenate, zip(*parts, strict=True))
        self.cells[mesh.cell[subcells]] = True
        row = np.zeros(mesh.count, int)
        row[subcells] = np.arange(len(subcells))
        sides = np.diff(mesh.start)
        build = self._conductances if name == "diffusion" else self._resistances
        for count in np.unique(sides[self.cells]).tolist():
            cells = np.flatnonzero(self.cells & (sides == count))
            self._rows[cells], size = np.arange(len(cells)), spaces.fluxes(count, e).size
            matrices = self._matrices[count] = np.empty((len(cells), size, size))
            for batch in batches(len(cells), 4 * size**2):
                these = mesh.subcells(cells[batch], count)
                matrices[batch] = build(these, coefficients[row[these.ravel()]])

    def without(self, values: Floats, subcells: Ints) -> Floats:
        """The quantity's values on some subcells, with zeros in these cells; in place."""
        values[self.cells[self._mesh.cell[subcells]]] = 0
        return values

    def matrices(self, subcells: Ints) -> tuple[Ints, Floats] | None:
        """For cells of one shape, (cells, sides): the places of those that have matrices, and
        these. None if there are none."""
        cells = self._mesh.cell[subcells[:, 0]]
        if not len(places := np.flatnonzero(self.cells[cells])):
            return None
        return places, self._matrices[subcells.shape[1]][self._rows[cells[places]]]

    def _darcy(self, subcells: Ints, coefficients: Floats) -> tuple[Floats, Floats]:
        """(K^-1 u, v) and b(p, v), for a resistance with these Legendre coefficients."""
        e, sides = self._elements, subcells.shape[1]
        fluxes = spaces.fluxes(sides, e)
        both = spaces.stacked(fluxes, spaces.scalars(sides, e))
        basis = simplex.legendre(2 * e.degree, _ExactTo4k(e.dim, e.degree).material_rule[0]).T
        blocks = Blocks(self._kernels, self._mesh, subcells, both, both)
        blocks.add(self._form, {"resistance": basis[:, : coefficients.shape[1]] @ coefficients})
        rows = blocks.values[:, : fluxes.size]
        return rows[..., : fluxes.size], rows[..., fluxes.size :]

    def _masses(self, subcells: Ints) -> Floats:
        """(u, v)."""
        identity = np.tile(tensor_arrays.identity(self._mesh.dim), (subcells.size, 1, 1))
        return self._darcy(subcells, identity)[0]

    def _resistances(self, subcells: Ints, coefficients: Floats) -> Floats:
        """The host's matrices M, with the seams in parallel: (M^-1 + Φ Φᵀ)^-1."""
        M, B = self._darcy(subcells, coefficients)
        for rows, phi in self._in_seams(subcells, B):
            driven = M[rows] @ phi
            M[rows] -= driven @ np.linalg.solve(np.eye(phi.shape[2]) + phi.mT @ driven, driven.mT)
        return (M + M.mT) / 2

    def _conductances(self, subcells: Ints, coefficients: Floats) -> Floats:
        """The inverses of those, between two mass matrices."""
        (M, B), masses = self._darcy(subcells, coefficients), self._masses(subcells)
        found = masses @ np.linalg.solve(M, masses)
        for rows, phi in self._in_seams(subcells, B):
            found[rows] += (masses[rows] @ phi) @ (masses[rows] @ phi).mT
        return (found + found.mT) / 2

    def _in_seams(self, subcells: Ints, B: Floats) -> Iterator[tuple[Ints, Floats]]:
        """The places of cells with seams, and Φ. Its columns are the least velocities without
        divergence whose fluxes through the faces are those of `Seams.factors`."""
        for seams in self._seams:
            if len(rows := np.flatnonzero(np.isin(subcells[:, 0], seams.subcells))):
                Q = seams.factors(self._mesh, self._elements.degree, subcells[rows])
                b = B[rows, :, 1:]  # the others imply the balance of the first subcell
                fluxes = np.zeros((len(rows), b.shape[2], Q.shape[2]))
                fluxes[:, -Q.shape[1] :] = Q
                lifted = np.linalg.solve(self._masses(subcells[rows]), b)
                yield rows, lifted @ np.linalg.solve(b.mT @ lifted, fluxes)


def _laminates(sampler: Sampler, name: str) -> Iterator[Laminates]:
    mesh = sampler.mesh
    for coefficient, subcells in sampler.by_region(name, mesh.everywhere):
        if coefficient.averaging and "t" not in coefficient.symbols:
            averager = sampler.averager(int(mesh.region[subcells[0]]))
            if averages := averager.averages(coefficient, 0.0):
                yield Laminates(Medium(averager.simplices, coefficient, averages))
