"""Cut-cell quadrature on simplices: it follows the jumps of expressions and the pixels of rasters.

`cutting.py` cuts a simplex into pieces on which an expression is smooth. A piece then gets a Gauss
rule; or one point for each pixel that it overlaps; or, if it is still unresolved, random points.
Simplices have dimension m. Per rank.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.features import Features, LevelSet
from brinkflow.forms import simplex
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling import monte_carlo
from brinkflow.solver.sampling.cutting import cut, move_to_own_side
from brinkflow.solver.sampling.leaves import Pieces
from brinkflow.solver.sampling.pixels import PixelGrid
from brinkflow.solver.sampling.symbols import Constants, coordinate_symbols, rows_of

#: A variance in reference coordinates below this is rounding.
_NO_VARIANCE = 1e-14
#: The fewest random points in an unresolved piece, however small it is.
_FEWEST_SAMPLES = 16


@dataclass(frozen=True)
class QuadraturePoints:
    """A batch of a rule's points. Arrays have a row for each point.

    Attributes:
        owner: The simplex that it lies in.
        reference: Its reference coordinates there; shape (n, m).
        weights: Over all batches, those of a simplex sum to 1, less any gaps in a raster.
        symbols: The coordinates, the rasters' values and the constants at the points.
        covariance: For points that each stand for the overlap with a pixel, the covariance of that
            overlap in reference coordinates; shape (n, m, m).
        group_size: The points come in groups of this many that have the same owner.
    """

    owner: Ints
    reference: Floats
    weights: Floats
    symbols: dict[Hashable, Any]
    covariance: Floats | None = None
    group_size: int = 1

    def legendre(self, degree: int) -> Floats:
        """The Legendre polynomials up to a degree, at the points; shape (terms, n).

        The overlap with a pixel gets their mean over the 2m sigma points, centroid ± the columns
        of the Cholesky factor of m · covariance. That is its true mean up to degree 2.
        """
        if degree == 0:
            return np.ones((1, len(self.owner)))
        if self.covariance is None:
            return simplex.legendre(degree, self.reference)
        m = self.reference.shape[1]
        remainder = m * self.covariance
        total = np.zeros((simplex.terms(m, degree), len(self.owner)))
        for k in range(m):
            pivot = remainder[:, k, k, None]
            column = remainder[:, k] / np.sqrt(np.where(pivot > _NO_VARIANCE, pivot, np.inf))
            remainder -= column[:, None] * column[..., None]
            total += simplex.legendre(degree, self.reference + column)
            total += simplex.legendre(degree, self.reference - column)
        return total / (2 * m)

    def add_moments(self, sums: Floats, basis: Floats, values: Floats) -> None:
        """sums[owner, i, j] += weight · basis[i] · values[j], over the points.

        `basis` has shape (terms, n), `values` (n, c), and `sums` (simplices, terms or more, c).
        """
        if not len(self.owner):
            return
        owner = self.owner[:: self.group_size]
        weighted = basis * self.weights
        if self.group_size == 1:
            products = weighted.T[..., None] * values[:, None]
        else:
            weighted = weighted.reshape(len(basis), len(owner), self.group_size).transpose(1, 0, 2)
            products = weighted @ values.reshape(len(owner), self.group_size, -1)
        first = owner.min()
        entries = products[0].size
        bins = entries * (owner - first)[:, None] + np.arange(entries)
        totals = np.bincount(bins.ravel(), products.ravel()).reshape(-1, *products.shape[1:])
        sums[first : first + len(totals), : len(basis)] += totals


class CutCellRule:
    """A quadrature rule for simplices `x`, (n, m + 1, dim). Iterating makes its points, in batches.

    Args:
        degree: The polynomial degree to which it is exact between the jumps.
        pixels: The grid of the rasters' pixels.
        spans_pixels: Which simplices must be clipped to that grid. The others take the rasters'
            values from `constants`.

    Attributes:
        random_fraction: After iterating, the fraction of each simplex that got random points.
    """

    def __init__(
        self,
        x: Floats,
        features: Features,
        constants: Constants,
        degree: int,
        pixels: PixelGrid,
        spans_pixels: Flags,
    ) -> None:
        self._x = x
        self._features = features
        self._constants = constants
        self._gauss = simplex.rule(x.shape[1] - 1, degree)
        self._pixels = pixels
        self._spans_pixels = spans_pixels
        self._jumps = {each: np.zeros(len(x), bool) for each in features.level_sets if each.is_jump}
        self.random_fraction = np.zeros(len(x))

    def __iter__(self) -> Iterator[QuadraturePoints]:
        for pieces in self._pieces():
            by_pixels = self._spans_pixels[pieces.owner]
            is_random = ~by_pixels & pieces.is_unresolved
            yield from self._gauss_points(pieces, np.flatnonzero(~by_pixels & ~is_random))
            yield from self._random_points(pieces, np.flatnonzero(is_random))
            if by_pixels.any():
                yield from self._pixel_points(pieces, np.flatnonzero(by_pixels))

    def find_jumps(self) -> dict[LevelSet, Flags]:
        """For each jump, the simplices that it passes through. It cuts, but makes no points."""
        for _ in self._pieces():
            pass
        return self._jumps

    def has_jump(self, level_sets: tuple[LevelSet, ...]) -> Flags:
        """Whether a jump among these level sets passes through each simplex.

        It is known only after iterating, or after `find_jumps`.
        """
        found = np.zeros(len(self._x), bool)
        for level_set in level_sets:
            if level_set.is_jump:
                found |= self._jumps[level_set]
        return found

    def _pieces(self) -> Iterator[Pieces]:
        for pieces in cut(self._x, self._features, self._constants):
            for level_set, owners in pieces.jumps.items():
                self._jumps[level_set][owners] = True
            yield pieces

    def _gauss_points(self, pieces: Pieces, chosen: Ints) -> Iterator[QuadraturePoints]:
        points, weights = self._gauss
        for batch in batches(len(chosen), 8 * len(weights)):
            rows = chosen[batch]
            reference = simplex.hats(points).T @ pieces.corners[rows]
            yield self._points(pieces, rows, reference, np.outer(pieces.fraction[rows], weights))

    def _random_points(self, pieces: Pieces, chosen: Ints) -> Iterator[QuadraturePoints]:
        """Each piece gets points in proportion to its volume, rounded to a power of two."""
        m = pieces.corners.shape[2]
        fractions = pieces.fraction[chosen]
        np.add.at(self.random_fraction, pieces.owner[chosen], fractions)
        wanted = np.maximum(self._constants[monte_carlo.SAMPLES] * fractions, _FEWEST_SAMPLES)
        counts = 2 ** np.log2(wanted).round().astype(int)
        for count in np.unique(counts).tolist():
            alike = chosen[counts == count]
            for batch in batches(len(alike), 8 * count):
                rows = alike[batch]
                corners = pieces.corners[rows]
                # A piece's seed joins that of its simplex with three digits of each coordinate of
                # its centroid. The odd factor and offset keep simple fractions clear of rounding.
                digits = (corners.mean(axis=1) * 997 + 0.371).astype(int) @ 1000 ** np.arange(m)
                owner_seeds = self._constants[monte_carlo.SEED][pieces.owner[rows]].astype(int)
                seeds = owner_seeds * 10**9 + digits
                reference = monte_carlo.barycentric_points(seeds, count, m) @ corners
                weights = np.outer(pieces.fraction[rows], np.full(count, 1 / count))
                yield self._points(pieces, rows, reference, weights)

    def _pixel_points(self, pieces: Pieces, chosen: Ints) -> Iterator[QuadraturePoints]:
        """One point at the centroid of each overlap of a piece with a pixel that has data."""
        whole = self._x[pieces.owner[chosen]]
        x = whole[:, :1] + pieces.corners[chosen] @ (whole[:, 1:] - whole[:, :1])
        for overlaps in self._pixels.overlaps_with_simplices(x):
            has_data = np.all([np.isfinite(each) for each in overlaps.values.values()], axis=0)
            kept = slice(None) if has_data.all() else np.flatnonzero(has_data)
            rows = chosen[overlaps.simplex[kept]]
            reference = overlaps.centroid[kept]
            covariance = overlaps.covariance[kept]
            if self._features:  # from the piece's reference coordinates to the simplex's
                origin = pieces.corners[rows, 0]
                edges = pieces.corners[rows, 1:] - origin[:, None]
                reference = origin + np.einsum("ne,ner->nr", reference, edges)
                covariance = edges.transpose(0, 2, 1) @ covariance @ edges
            weights = pieces.fraction[rows] * overlaps.fraction[kept]
            points = self._points(pieces, rows, reference[:, None], weights[:, None])
            symbols = points.symbols | rows_of(overlaps.values, kept)
            yield replace(points, symbols=symbols, covariance=covariance)

    def _points(
        self, pieces: Pieces, rows: Ints, reference: Floats, weights: Floats
    ) -> QuadraturePoints:
        """A batch with p points in each of some pieces, from shapes (rows, p, m) and (rows, p)."""
        _, group_size, m = reference.shape
        whole = self._x[pieces.owner[rows]]
        x = whole[:, :1] + reference @ (whole[:, 1:] - whole[:, :1])
        x = x.reshape(-1, whole.shape[2])
        piece = rows.repeat(group_size)
        move_to_own_side(x, piece, pieces, self._x, self._constants)
        owner = pieces.owner[piece]
        symbols = rows_of(self._constants, owner) | coordinate_symbols(x)
        return QuadraturePoints(
            owner, reference.reshape(-1, m), weights.ravel(), symbols, group_size=group_size
        )
