"""Composite quadrature on simplices, which follows the jumps of expressions and rasters' pixels.

Per rank.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.features import Features, LevelSet
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling import scatter
from brinkflow.solver.sampling.cutting import Known, Pieces, cut, onto_sides, rows_of
from brinkflow.solver.sampling.pixels import PixelGrid

#: A variance in reference coordinates below this is rounding.
_NO_VARIANCE = 1e-14
#: The random points in a piece that is sampled, however small.
_FEWEST = 16


@dataclass(frozen=True)
class Points:
    """A batch of a composite rule's points. Arrays have a row for each.

    Attributes:
        owner: The number of its simplex.
        reference: Its reference coordinates there; shape (n, m).
        weights: Those of one simplex sum to 1, over all batches, less the gaps of rasters.
        symbols: The coordinates, the rasters' values and the known symbols.
        covariance: If a point stands for the part of a pixel, that of this part, in reference
            coordinates; shape (n, m, m).
        run: So many points in a row have one owner.
    """

    owner: Ints
    reference: Floats
    weights: Floats
    symbols: dict[Hashable, Any]
    covariance: Floats | None = None
    run: int = 1

    def legendre(self, degree: int) -> Floats:
        """The Legendre polynomials, for moments; shape (terms, n). For the part of a pixel they
        are means over 2 m points that have its covariance, and so exact to degree 2."""
        if degree == 0:
            return np.ones((1, len(self.owner)))
        if self.covariance is None:
            return simplex.legendre(degree, self.reference)
        m = self.reference.shape[1]
        rest, total = m * self.covariance, np.zeros((simplex.terms(m, degree), len(self.owner)))
        for k in range(m):  # the columns of Cholesky's factor
            pivot = rest[:, k, k, None]
            arm = rest[:, k] / np.sqrt(np.where(pivot > _NO_VARIANCE, pivot, np.inf))
            rest -= arm[:, None] * arm[..., None]
            total += simplex.legendre(degree, self.reference + arm)
            total += simplex.legendre(degree, self.reference - arm)
        return total / (2 * m)


class CompositeRule:
    """The rule for some simplices, (n, m + 1, dim). Iterating makes its points, in batches.

    Args:
        degree: That to which it is exact on each piece between the jumps.
        pixels, pixelated: The rasters' grid, and the simplices that must be clipped to it. The
            others take the rasters' values from `known`.

    Attributes:
        jumps: After iterating, the simplices in which each jump has been found.
        sampled: After iterating, the share of each simplex whose points are random.
    """

    def __init__(
        self,
        x: Floats,
        features: Features,
        known: Known,
        degree: int,
        pixels: PixelGrid,
        pixelated: Flags,
    ) -> None:
        self._x = x
        self._features = features
        self._known = known
        self._gauss = simplex.rule(x.shape[1] - 1, degree)
        self._pixels = pixels
        self._pixelated = pixelated
        self.jumps = {each: np.zeros(len(x), bool) for each in features.level_sets if each.is_jump}
        self.sampled = np.zeros(len(x))

    def __iter__(self) -> Iterator[Points]:
        for pieces in self._pieces():
            is_clipped = self._pixelated[pieces.owner]
            yield from self._on_pieces(pieces, np.flatnonzero(~is_clipped & ~pieces.is_sampled))
            yield from self._at_random(pieces, np.flatnonzero(~is_clipped & pieces.is_sampled))
            if is_clipped.any():
                yield from self._on_pixels(pieces, np.flatnonzero(is_clipped))

    def found_jumps(self) -> dict[LevelSet, Flags]:
        """`jumps`, without making any points."""
        for _ in self._pieces():
            pass
        return self.jumps

    def has_jump(self, level_sets: tuple[LevelSet, ...]) -> Flags:
        """After iterating, the simplices in which one of these has been found."""
        found = [self.jumps[each] for each in level_sets if each.is_jump]
        return np.any([np.zeros(len(self._x), bool), *found], axis=0)

    def _pieces(self) -> Iterator[Pieces]:
        for pieces in cut(self._x, self._features, self._known):
            for level_set, owners in pieces.jumps.items():
                self.jumps[level_set][owners] = True
            yield pieces

    def _on_pieces(self, pieces: Pieces, chosen: Ints) -> Iterator[Points]:
        points, weights = self._gauss
        for batch in batches(len(chosen), 8 * len(weights)):
            rows = chosen[batch]
            reference = simplex.hats(points).T @ pieces.corners[rows]
            yield self._placed(pieces, rows, reference, np.outer(pieces.share[rows], weights))

    def _at_random(self, pieces: Pieces, chosen: Ints) -> Iterator[Points]:
        np.add.at(self.sampled, pieces.owner[chosen], pieces.share[chosen])
        wanted = np.maximum(self._known[scatter.SAMPLES] * pieces.share[chosen], _FEWEST)
        counts, m = 2 ** np.log2(wanted).round().astype(int), pieces.corners.shape[2]
        for count in np.unique(counts).tolist():
            alike = chosen[counts == count]
            for batch in batches(len(alike), 8 * count):
                corners, owner = pieces.corners[rows := alike[batch]], pieces.owner[rows]
                place = (corners.mean(axis=1) * 997 + 0.371).astype(int) @ 1000 ** np.arange(m)
                seeds = self._known[scatter.SEED][owner].astype(int) * 10**9 + place
                weights = np.outer(pieces.share[rows], np.full(count, 1 / count))
                reference = scatter.in_simplices(seeds, count, m) @ corners
                yield self._placed(pieces, rows, reference, weights)

    def _on_pixels(self, pieces: Pieces, chosen: Ints) -> Iterator[Points]:
        whole, corners = self._x[pieces.owner[chosen]], pieces.corners[chosen]
        x = whole[:, :1] + corners @ (whole[:, 1:] - whole[:, :1])
        for parts in self._pixels.overlaps(x):
            has_data = np.all([np.isfinite(each) for each in parts.values.values()], axis=0)
            kept = slice(None) if has_data.all() else np.flatnonzero(has_data)
            rows = chosen[parts.simplex[kept]]
            reference, covariance = parts.centroid[kept], parts.covariance[kept]
            if self._features:  # or else a piece is its whole simplex
                origin = pieces.corners[rows, 0]
                edges = pieces.corners[rows, 1:] - origin[:, None]
                reference = origin + np.einsum("ne,ner->nr", reference, edges)
                covariance = edges.transpose(0, 2, 1) @ covariance @ edges
            weights = pieces.share[rows] * parts.share[kept]
            points = self._placed(pieces, rows, reference[:, None], weights[:, None])
            symbols = points.symbols | rows_of(dict(parts.values.items()), kept)
            yield replace(points, symbols=symbols, covariance=covariance)

    def _placed(self, pieces: Pieces, piece: Ints, reference: Floats, weights: Floats) -> Points:
        """The points of some pieces, from shapes (pieces, p, m) and (pieces, p)."""
        whole, (_, run, m) = self._x[pieces.owner[piece]], reference.shape
        places = whole[:, :1] + reference @ (whole[:, 1:] - whole[:, :1])
        places, piece = places.reshape(-1, whole.shape[2]), piece.repeat(run)
        onto_sides(pieces, piece, places, self._x, self._known)
        owner = pieces.owner[piece]
        symbols = rows_of(self._known, owner) | dict(zip(AXES, places.T, strict=False))
        return Points(owner, reference.reshape(-1, m), weights.ravel(), symbols, run=run)


def add_moments(sums: Floats, points: Points, basis: Floats, values: Floats) -> None:
    """Add the integrals of `basis` (terms, n) times `values` (n, c) to the first terms of `sums`,
    which has shape (simplices, terms, c)."""
    if not len(points.owner):
        return
    owner, weighted = points.owner[:: points.run], basis * points.weights
    if points.run == 1:
        products = weighted.T[..., None] * values[:, None]
    else:
        weighted = weighted.reshape(len(basis), len(owner), points.run).transpose(1, 0, 2)
        products = weighted @ values.reshape(len(owner), points.run, -1)
    first, size = owner.min(), products[0].size
    places = size * (owner - first)[:, None] + np.arange(size)
    found = np.bincount(places.ravel(), products.ravel()).reshape(-1, *products.shape[1:])
    sums[first : first + len(found), : len(basis)] += found
