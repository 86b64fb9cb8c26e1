"""The integrals of a conductivity K over cells with layers, for `laminates.py`. Per rank.

With n the layers' normal, N = n nᵀ / (n·K n) is the resistance across the layers. Where several
surfaces cross a cell, the sum of their n nᵀ takes the place of n nᵀ. k is the scalar conductivity.
"""

from typing import NamedTuple

import numpy as np

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.solver.sampling.conductivity import FineConductivity, scalar_conductivity
from brinkflow.solver.sampling.layer_surfaces import Surface
from brinkflow.solver.sampling.mesh_part import first_rows
from brinkflow.solver.sampling.quadrature import QuadraturePoints


class FractureRemoval(NamedTuple):
    """Where k is above `threshold`, K is scaled down to k = `host`. Both have an entry per row."""

    threshold: Floats
    host: Floats


class LayerIntegrals:
    """Moments and means of K on `rows` of a conductivity, which make up whole cells.

    Arrays have an entry for each of those rows. Moments are over the row's subcell, in the Legendre
    basis of the given degree. Means are over the row's whole cell.

    Attributes:
        cell, first: Each row's cell, counted from 0, and the first row of each cell.
        volume: The cell's volume, less any gaps in a raster.
        resistance, normal_resistance: The moments of K^-1 and of N; shape (rows, terms, entries).
            For a drag, the slit drag is taken off both again.
        orientations: For each surface, the mean of its n nᵀ; shape (surfaces, rows, dim, dim).
        mean: The mean of K; shape (rows, dim, dim).
        tangential: The mean of K - K N K, the conductivity along the layers; (rows, dim, dim).
        arithmetic, geometric, harmonic: Those means of k.
        high, low: The k of the cell's conductive material, mean(k²) / mean(k); and that of its
            resistive material, mean(1/k) / mean(1/k²).
        removed: The mean of k, counted only where `removal` has scaled it down.
    """

    def __init__(
        self,
        conductivity: FineConductivity,
        rows: Ints,
        surfaces: list[Surface],
        degree: int,
        removal: FractureRemoval | None = None,
    ) -> None:
        mesh = conductivity.mesh
        dim, count = mesh.dim, len(rows)
        self._dim = dim
        self._rows = rows
        self._surfaces = surfaces
        self._degree = degree
        self._removal = removal
        self._slit_drag = conductivity.slit_drag[rows]

        # Sums over the points. They are integrals divided by the subcell's volume.
        columns = 1 + 2 * len(tensor_arrays.identity(dim))  # 1, then K^-1 and N, packed
        self._moments = np.zeros((count, simplex.terms(dim, degree), columns))
        self._dyad_sums = np.zeros((len(surfaces), count, 1, dim**2))
        self._tensor_sums = np.zeros((count, 1, 3 * dim**2))  # K, K N, K - K N K
        self._scalar_sums = np.zeros((count, 1, 7))  # 1, k, 1/k, k², 1/k², log k, removed k
        # The greatest k so far, and the integrands of the moments at its point.
        self._greatest = np.zeros(count)
        self._at_greatest = np.zeros((count, columns))
        for points, K in conductivity.in_subcells(rows, degree + 2):
            self._add(points, K)

        if conductivity.rasters:
            # The rule misses a raster's gaps, and is not exact for high moments on pixels. The
            # error in the moments of 1 is filled with the most conductive material.
            error = self._moments[..., :1] - np.eye(self._moments.shape[1], 1)
            self._moments -= error * self._at_greatest[:, None]
        self.resistance, self.normal_resistance = np.split(self._moments[..., 1:], 2, axis=2)

        self.cell = conductivity.part.cell_index(conductivity.subcells[rows])
        self.first = first_rows(self.cell)
        self._subcell_volume = mesh.volume[conductivity.subcells[rows], None]
        self.volume = self._cell_integral(self._scalar_sums[..., :1])[:, 0]
        self.orientations = np.array(
            [self._cell_mean(each).reshape(-1, dim, dim) for each in self._dyad_sums]
        )
        tensors = self._cell_mean(self._tensor_sums).reshape(count, -1, dim)
        self.mean, self._mean_KN, self.tangential = np.split(tensors, 3, axis=1)
        _, k, inverse, square, inverse_square, logarithm, removed = self._cell_mean(
            self._scalar_sums
        ).T
        self.arithmetic = k
        self.geometric = np.exp(logarithm)
        self.harmonic = 1 / inverse
        self.high = square / k
        self.low = inverse / inverse_square
        self.removed = removed

    def tangential_resistance(self, chosen: Ints, tangents: Floats) -> Floats:
        """The constant B with which mean(N) + B is the inverse of Backus's average of K.

        With the layers' tangents as the rows of T, of shape (chosen, dim - 1, dim):

            B = Sᵀ (T mean(K - K N K) Tᵀ)^-1 S,    S = T (I - mean(K N)).

        S u is the flux along the layers, less what the flux across them causes in anisotropic
        material. The result is packed, of shape (chosen, entries).
        """
        S = tangents @ (np.eye(self._dim) - self._mean_KN[chosen])
        solved = np.linalg.solve(tangents @ self.tangential[chosen] @ tangents.mT, S)
        slit_drag = self._slit_drag[chosen, None, None] * tangents.mT @ tangents
        return tensor_arrays.packed(S.mT @ solved - slit_drag)

    def _add(self, points: QuadraturePoints, packed: Floats) -> None:
        """Add a batch of points, at which K is `packed`."""
        owner = points.owner
        basis = points.legendre(self._degree)
        k = scalar_conductivity(packed)
        removed = np.zeros_like(k)
        if self._removal:
            removed = np.where(k > self._removal.threshold[owner], k, 0)
            packed = packed * np.where(removed > 0, self._removal.host[owner] / k, 1)[:, None]
        K = tensor_arrays.square(packed)
        dyad = self._add_dyads(points, basis)
        N = dyad / np.einsum("nij,nij->n", K, dyad)[:, None, None]

        slit_drag = self._slit_drag[owner, None]
        normal_slit_drag = (
            slit_drag * tensor_arrays.packed(dyad) / np.einsum("nii->n", dyad)[:, None]
        )
        resistance = tensor_arrays.inverse(packed) - slit_drag * tensor_arrays.identity(self._dim)
        one = np.ones((len(owner), 1))
        integrands = np.hstack([one, resistance, tensor_arrays.packed(N) - normal_slit_drag])
        points.add_moments(self._moments, basis, integrands)
        np.maximum.at(self._greatest, owner, k)
        is_greatest = k == self._greatest[owner]
        self._at_greatest[owner[is_greatest]] = integrands[is_greatest]

        KN = K @ N
        tensors = np.concatenate([K, KN, K - KN @ K], axis=1)
        points.add_moments(self._tensor_sums, basis[:1], tensors.reshape(len(owner), -1))
        scalars = np.column_stack([one, k, 1 / k, k**2, k**-2, np.log(k), removed])
        points.add_moments(self._scalar_sums, basis[:1], scalars)

    def _add_dyads(self, points: QuadraturePoints, basis: Floats) -> Floats:
        """Add each surface's n nᵀ to its sums. Returns their total at the points, or the identity
        where there is no normal."""
        rows = self._rows[points.owner]
        total = np.zeros((len(rows), self._dim, self._dim))
        for surface, sums in zip(self._surfaces, self._dyad_sums, strict=True):
            if (crosses := surface.crosses[rows]).any():
                dyad = surface.normal_dyad(points, rows) * crosses[:, None, None]
                points.add_moments(sums, basis[:1], dyad.reshape(-1, self._dim**2))
                total += dyad
        total[~total.any(axis=(1, 2))] = np.eye(self._dim)
        return total

    def _cell_integral(self, sums: Floats) -> Floats:
        """From sums on the subcells, (rows, 1, c), to integrals over their cells, (rows, c)."""
        return np.add.reduceat(sums[:, 0] * self._subcell_volume, self.first)[self.cell]

    def _cell_mean(self, sums: Floats) -> Floats:
        return self._cell_integral(sums) / self.volume[:, None]
