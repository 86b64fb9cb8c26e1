"""How far a field is from being resolved: the part of it that no one polynomial on its cell holds.

The scheme has a polynomial of degree k on each subcell. Those of one cell differ by O(h^(k+1)) in
a smooth field, and by the field's own size beside a layer that is thinner than the cell.
"""

from itertools import product

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.problem import Point
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.points import PointEvaluator


class Cells:
    """Some primal cells of this rank, given in rising order. Per rank.

    Attributes:
        subcells: Theirs, cell after cell.
        owner: For each of those, the position of its cell.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements, cells: Ints) -> None:
        self.cells = cells
        sides = mesh.start[cells + 1] - mesh.start[cells]
        self._first = sides.cumsum() - sides
        self.owner = np.repeat(np.arange(len(cells)), sides)
        self.subcells = (mesh.start[cells] - self._first)[self.owner] + np.arange(sides.sum())
        volume = mesh.volume[self.subcells]
        self._shares = volume / self.sums(volume)[self.owner]

        points, weights = elements.cell_rule(2 * elements.degree)
        self._basis = elements.basis(points).T
        self._weights = self._shares[:, None] * weights
        x = mesh.x[self.subcells]
        offsets = points @ (x[:, 1:] - x[:, :1])
        moments = self.sums(np.einsum("np,npi,npj->nij", self._weights, offsets, offsets))
        variances, directions = np.linalg.eigh(moments)
        #: Maps a cube of side 1 to a body with the cell's second moments; shape (cells, dim, dim).
        self.shapes = directions * np.sqrt(12 * variances)[:, None] @ directions.swapaxes(1, 2)
        # In the cube's coordinates, the monomials are well conditioned in a cell of any shape.
        local = offsets @ np.linalg.inv(self.shapes)[self.owner]
        powers = product(range(elements.degree + 1), repeat=mesh.dim)
        self._monomials = np.stack(
            [_monomial(local, each) for each in powers if sum(each) <= elements.degree], axis=2
        )
        self._weighted = self._monomials * self._weights[..., None]
        self._inverse_gram = np.linalg.inv(
            self.sums(self._weighted.swapaxes(1, 2) @ self._monomials)
        )

    def sums(self, values: Floats) -> Floats:
        """Each cell's sum of the rows of its subcells."""
        return np.add.reduceat(values, self._first) if len(values) else values

    def means(self, values: Floats) -> Floats:
        """Each cell's mean, by volume, of the rows of its subcells."""
        return self.sums((values.T * self._shares).T)

    def roughness(self, field: Floats) -> Floats:
        """In each cell, the root mean square of a field less its projection onto P^k of that cell.
        `field` has the coefficients on `subcells`, with shape (subcells, terms)."""
        values = field @ self._basis
        moments = self.sums(np.einsum("npm,np->nm", self._weighted, values))
        fit = np.einsum("nij,nj->ni", self._inverse_gram, moments)
        rest = values - np.einsum("npm,nm->np", self._monomials, fit[self.owner])
        return np.sqrt(self.sums(np.einsum("np,np->n", self._weights, rest**2)))


class ProbedCells(Cells):
    """The cells that touch some probe."""

    def __init__(self, mesh: SplitMesh, elements: Elements, probes: list[PointEvaluator]) -> None:
        touching = np.concatenate([np.zeros(0, int), *(each.subcells for each in probes)])
        cells, self._position = np.unique(mesh.cell[touching], return_inverse=True)
        super().__init__(mesh, elements, cells)
        self._comm = mesh.comm
        self._count = len(probes)
        self._probe = np.repeat(np.arange(len(probes)), [len(each.subcells) for each in probes])

    def greatest(self, values: Floats) -> Floats:
        """For each probe, the greatest of its cells' values, none of them negative. Collective."""
        most = np.zeros(self._count)
        np.maximum.at(most, self._probe, values[self._position])
        return reduce(self._comm, most, MPI.MAX)

    def mean(self, values: Floats) -> Floats:
        """For each probe, the mean of its cells' rows. Collective."""
        sums = np.zeros((self._count, *values.shape[1:]))
        np.add.at(sums, self._probe, values[self._position])
        counts = reduce(self._comm, np.bincount(self._probe, minlength=self._count))
        return (reduce(self._comm, sums).T / counts).T


def place_of_greatest(mesh: SplitMesh, subcells: Ints, values: Floats) -> Point:
    """The centre of the cell of a subcell whose value is about the greatest. Collective."""
    greatest = float(reduce(mesh.comm, values.max(initial=0), MPI.MAX))
    is_chosen = np.zeros(mesh.count, bool)
    is_chosen[subcells] = values >= 0.99 * greatest  # so that rounding does not choose among equals
    first = mesh.first_by_group(np.zeros(mesh.count, int), is_chosen, 1)
    return tuple(reduce(mesh.comm, mesh.x[first, 0].sum(axis=0)).tolist())


def _monomial(x: Floats, powers: tuple[int, ...]) -> Floats:
    value = np.ones(x.shape[:2])
    for axis in np.repeat(np.arange(len(powers)), powers):
        value = value * x[..., axis]
    return value
