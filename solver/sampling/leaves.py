"""The leaves of `cutting.py`'s bisection, cut along linear fits of level-set functions.

A level set is where an operation of an expression jumps or has a kink. It is the zero of its
level-set function; for a periodic one, such as that of `floor`, every whole value. Per rank.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.features import Features, LevelSet, is_spatial
from brinkflow.core.expressions.graph import Expression, evaluate, walk
from brinkflow.core.expressions.intervals import enclosures, magnitude
from brinkflow.forms import simplex
from brinkflow.solver.sampling.boxes import ROUNDING, SLACK, bounding_boxes
from brinkflow.solver.sampling.detection import coordinate_intervals, may_hold_feature
from brinkflow.solver.sampling.slicing import cut_into_slabs, ragged_ranges
from brinkflow.solver.sampling.symbols import (
    AS_COLUMN,
    Constants,
    as_columns,
    coordinate_symbols,
    evaluate_columns,
    rows_of,
)

#: By the simplices' dimension m: the largest error of a linear fit, over its range on the leaf.
_FIT_TOLERANCE = {1: 1e-4, 2: 0.01, 3: 0.03}
#: By m: the most cuts along one periodic level set in a simplex. More are left to Monte Carlo.
_MOST_LEVELS = {1: 100_000, 2: 4096, 3: 256}
#: By m: the most that a wave's phase may change in a simplex. More is left to Monte Carlo.
_MOST_PHASE = {1: 1000, 2: 25, 3: 10}
#: The most pieces at once. If one simplex alone would make more, the rest is left to Monte Carlo.
_MOST_PIECES = 2**17


@dataclass(frozen=True)
class Pieces:
    """A batch of pieces of simplices. Pieces are simplices too, and arrays have a row for each.

    Attributes:
        owner: The simplex that it is a piece of.
        corners: In the reference coordinates of that simplex; shape (pieces, m + 1, m).
        fraction: Its volume, over that of the simplex.
        sides: By `LevelSet.node`, its side of each level set nearby.
        curved: By level set, whether the piece is near it and follows it only approximately.
        jumps: By level set that is a jump, the simplices (not the pieces) that it passes through.
        is_unresolved: Whether the expression is still not smooth on it, so it needs Monte Carlo.
    """

    owner: Ints
    corners: Floats
    fraction: Floats
    sides: dict[Hashable, Floats]
    curved: dict[LevelSet, Flags]
    jumps: dict[LevelSet, Ints]
    is_unresolved: Flags


class TooManyPieces(Exception):
    """The leaves of several simplices make more pieces than memory should hold at once."""


class Leaves:
    """Leaves of one depth of bisection. Making them cuts them into pieces.

    Args:
        x: The corners of all whole simplices; shape (n, m + 1, dim).
        owner: Each leaf's simplex, in rising order.
        corners: Each leaf's, in the reference coordinates of its simplex; (leaves, m + 1, m).

    Attributes:
        x: The leaves' corners; shape (leaves, m + 1, dim).
        is_unresolved: Whether each needs bisection, as a fit is poor or a peak too narrow.
        axis_weights: For those leaves, how much a unit length along each axis adds to the
            error; shape (leaves, dim).
    """

    def __init__(
        self,
        x: Floats,
        owner: Ints,
        corners: Floats,
        depth: int,
        features: Features,
        constants: Constants,
    ) -> None:
        count = len(owner)
        self._m = m = corners.shape[2]
        self._owner = owner
        self._corners = corners
        self._constants = rows_of(constants, owner)
        self._leaves_across = 2 ** (depth / m)  # a simplex's diameter over a leaf's
        whole = x[owner]
        self.x = whole[:, :1] + corners @ (whole[:, 1:] - whole[:, :1])
        self._intervals = coordinate_intervals(self.x)
        low, high = bounding_boxes(self.x)
        self._extent = high - low
        self.is_unresolved = np.zeros(count, bool)
        self.axis_weights = np.zeros(self._extent.shape)
        self._is_too_fine = np.zeros(count, bool)  # not worth bisecting: left to Monte Carlo
        self._jumps: dict[LevelSet, Flags] = {}

        # These have a row for each piece. At first each leaf is one piece.
        self._leaf = np.arange(count)
        self._barycentric: Floats = np.broadcast_to(np.eye(m + 1), (count, m + 1, m + 1))
        self._fraction: Floats = np.full(count, 0.5**depth)
        self._sides: dict[Hashable, Floats] = {}
        self._curved: dict[LevelSet, Flags] = {}

        # For each feature's node, the leaves that it may lie in.
        self._near = may_hold_feature(self._intervals, features, self._constants)
        self._give_up_short_waves(features)
        for peak in features.peaks:
            if len(leaves := np.flatnonzero(self._near[peak.node])):
                slopes, _ = self._gradient_bounds(peak.gradient, leaves, {})
                self._mark_unresolved(leaves, slopes)
        self._cut_along_level_sets(features)

    def pieces(self, chosen: Flags) -> Pieces:
        """The pieces of the chosen leaves."""
        rows = np.flatnonzero(chosen[self._leaf])
        leaf = self._leaf[rows]
        return Pieces(
            owner=self._owner[leaf],
            corners=self._barycentric[rows] @ self._corners[leaf],
            fraction=self._fraction[rows],
            sides=rows_of(self._sides, rows),
            curved={each: flags[rows] for each, flags in self._curved.items() if flags[rows].any()},
            jumps={each: self._owner[chosen & flags] for each, flags in self._jumps.items()},
            is_unresolved=(self.is_unresolved | self._is_too_fine)[leaf],
        )

    def _give_up_short_waves(self, features: Features) -> None:
        """Leave to Monte Carlo the waves with too many periods in a simplex, and the peaks and
        kinks that depend on them. Jumps are still followed, since one may confine the waves."""
        near = self._near
        jumps = {each.node for each in features.level_sets if each.is_jump}
        for wave in features.peaks:
            if not (wave.is_wave and near[wave.node].any()):
                continue
            low, high = enclosures([wave.argument], self._constants, self._intervals)[wave.argument]
            is_short = (high - low) * self._leaves_across > _MOST_PHASE[self._m]
            is_short = is_short & near[wave.node]
            self._is_too_fine |= is_short
            for node in near.keys() - jumps:
                if any(each is wave.node for each in walk([node])):
                    near[node] = near[node] & ~is_short

    def _cut_along_level_sets(self, features: Features) -> None:
        """Cut along parallel planes first, all at once, and then along the other level sets."""
        for planes in features.stacks:
            self._cut_along_parallel_planes(planes)
        already_cut = {each for planes in features.stacks for each in planes}

        # A level-set function may depend on the sides of earlier ones, which are then needed too.
        needed: set[Hashable] = set()
        for level_set in reversed(features.level_sets):
            is_near = level_set not in already_cut and self._near[level_set.node].any()
            if is_near or level_set.node in needed:
                needed |= level_set.level.symbols | {level_set.node}
        for level_set in features.level_sets:
            if level_set.node not in needed:
                continue
            if level_set not in already_cut and is_spatial(level_set.level.symbols):
                self._cut_along(level_set)
            else:
                self._sides[level_set.node] = level_set.side(self._at_centroids(level_set.level))

    def _cut_along_parallel_planes(self, planes: tuple[LevelSet, ...]) -> None:
        planes = tuple(each for each in planes if self._near[each.node].any())
        if not planes:
            return
        # Heights are measured along the planes' normal, from each leaf's first corner.
        gradients = np.array([[slope.value for slope in each.gradient] for each in planes])
        axis = abs(gradients[0]).argmax()
        normal = gradients[0] / gradients[0, axis]
        origin = self.x[:, 0]
        corner_heights = (self.x - origin[:, None]) @ normal
        symbols = self._constants | coordinate_symbols(origin)
        at_origin = evaluate_columns([each.level for each in planes], symbols, len(origin))
        plane_heights = -at_origin / gradients[:, axis]
        plane_heights[~np.column_stack([self._near[each.node] for each in planes])] = np.nan
        slack = SLACK * np.ptp(corner_heights, axis=1) + ROUNDING * abs(origin) @ abs(normal)

        heights = np.einsum("nvc,nc->nv", self._barycentric, corner_heights[self._leaf])
        low = heights.min(axis=1) + slack[self._leaf]
        high = heights.max(axis=1) - slack[self._leaf]
        levels = plane_heights[self._leaf]
        piece, plane = np.nonzero((low[:, None] < levels) & (levels < high[:, None]))
        for index, level_set in enumerate(planes):
            self._record_jump(level_set, self._leaf[piece[plane == index]])
        self._cut_pieces(heights, piece, levels[piece, plane])

    def _cut_along(self, level_set: LevelSet) -> None:
        """Cut along one level set where its linear fit is good, and give all pieces a side."""
        m = self._m
        rows = np.flatnonzero(self._near[level_set.node][self._leaf])
        leaf = self._leaf[rows]
        sides = rows_of(self._sides, rows)
        with np.errstate(all="ignore"):
            fit, fit_error = self._linear_fit(level_set.level, leaf, sides)
            slopes, slope_changes = self._gradient_bounds(level_set.gradient, leaf, sides)
            fit_range = np.ptp(fit, axis=1)
            rounding = ROUNDING * (slopes * abs(self.x[leaf, 0])).sum(axis=1)
            # Bounds on the function's change across the leaf, and on its nonlinear part.
            variation = (slopes * self._extent[leaf]).sum(axis=1)
            nonlinearity = (slope_changes * self._extent[leaf]).sum(axis=1)
            is_linear = fit_error <= _FIT_TOLERANCE[m] * fit_range + rounding
            is_linear &= (nonlinearity <= 0.75 * variation) & np.isfinite(variation)
            has_too_many_levels = is_linear & (fit_range * self._leaves_across > _MOST_LEVELS[m])
            has_too_many_levels &= level_set.is_periodic
            is_linear &= ~has_too_many_levels

            at_corners = np.einsum("nvc,nc->nv", self._barycentric[rows], fit)
            low = at_corners.min(axis=1)
            high = at_corners.max(axis=1)
            margin = 2 * nonlinearity
            may_cross = level_set.side(low - margin) != level_set.side(high + margin)

        self._is_too_fine[leaf[has_too_many_levels]] = True
        cannot_cut = ~is_linear & may_cross
        refine = cannot_cut & ~has_too_many_levels
        error_slopes = np.where(nonlinearity[:, None] > 0, slope_changes, slopes)
        self._mark_unresolved(leaf[refine], error_slopes[refine])
        self._record_jump(level_set, leaf[cannot_cut])  # counts only if it is bisected no further
        is_curved = is_linear & may_cross & (nonlinearity > 0)
        if is_curved.any():
            self._curved[level_set] = np.isin(np.arange(len(self._leaf)), rows[is_curved])

        # Each piece is cut at `counts` consecutive whole values of the fit, from `first` on.
        slack = (SLACK * fit_range + rounding)[is_linear]
        rows = rows[is_linear]
        low = low[is_linear] + slack
        high = high[is_linear] - slack
        if level_set.is_periodic:
            first = np.floor(low).astype(int) + 1
            counts = (np.ceil(high).astype(int) - first).clip(0)
        else:
            first = np.zeros(len(rows), int)
            counts = ((low < 0) & (high > 0)).astype(int)
        self._record_jump(level_set, self._leaf[rows[counts > 0]])
        values = np.empty(self._barycentric.shape[:2])
        values[:] = self._at_centroids(level_set.level)[:, None]
        values[rows] = at_corners[is_linear]
        levels = ragged_ranges(first, counts).astype(float)
        means = self._cut_pieces(values, rows.repeat(counts), levels)
        self._sides[level_set.node] = level_set.side(means)

    def _cut_pieces(self, values: Floats, piece: Ints, levels: Floats) -> Floats:
        """Cut `piece[i]` where a linear function equals `levels[i]`. `values` has that function
        at the pieces' corners. Returns its mean on each new piece."""
        expected_pieces = len(values) + values.shape[1] ** 2 * len(levels) / 2
        is_too_many = expected_pieces > _MOST_PIECES
        if is_too_many and self._owner[0] != self._owner[-1]:
            raise TooManyPieces
        if is_too_many or not len(piece):
            self._is_too_fine[self._leaf[piece]] = True
            return values.mean(axis=1)
        with_values = np.concatenate([self._barycentric, values[..., None]], axis=2)
        parent, with_values, fraction = cut_into_slabs(with_values, values, piece, levels)
        self._barycentric = with_values[..., :-1]
        self._leaf = self._leaf[parent]
        self._fraction = self._fraction[parent] * fraction
        self._sides = rows_of(self._sides, parent)
        self._curved = {each: flags[parent] for each, flags in self._curved.items()}
        return with_values[..., -1].mean(axis=1)

    def _record_jump(self, level_set: LevelSet, leaves: Ints) -> None:
        """Record that a level set passes through these leaves, unless it is only a kink."""
        if level_set.is_jump:
            self._jumps.setdefault(level_set, np.zeros(len(self._owner), bool))[leaves] = True

    def _at_centroids(self, function: Expression) -> Floats:
        """A level-set function at the centroid of each piece."""
        centroids = np.einsum("nv,nvd->dn", self._barycentric.mean(axis=1), self.x[self._leaf]).T
        symbols = rows_of(self._constants, self._leaf) | self._sides | coordinate_symbols(centroids)
        [values] = evaluate([function], symbols)
        return np.broadcast_to(values, len(self._leaf))

    def _linear_fit(
        self, function: Expression, leaf: Ints, sides: Constants
    ) -> tuple[Floats, Floats]:
        """A function's linear fit at the corners of some leaves, (n, m + 1), and the fit's largest
        error at the nodes of degree 2, (n,)."""
        nodes, projection = _projection_onto_linears(self._m)
        x = self.x[leaf]
        points = x[:, :1] + nodes[:, 1:] @ (x[:, 1:] - x[:, :1])
        symbols = rows_of(rows_of(self._constants, leaf) | dict(sides), AS_COLUMN)
        [values] = evaluate([function], symbols | coordinate_symbols(points))
        values = np.broadcast_to(values, points.shape[:2])
        fit = values[:, :1] + (values - values[:, :1]) @ projection
        return fit, abs(values - fit @ nodes.T).max(axis=1)

    def _gradient_bounds(
        self, gradient: tuple[Expression, ...], leaf: Ints, sides: Constants
    ) -> tuple[Floats, Floats]:
        """Bounds on |∂f/∂x_i| in some leaves, and on its change within each; (n, dim) each.

        Both are zero along an axis on which a leaf has no extent.
        """
        intervals = {axis: (low[leaf], high[leaf]) for axis, (low, high) in self._intervals.items()}
        bounds = enclosures(gradient, rows_of(self._constants, leaf) | dict(sides), intervals)
        with np.errstate(all="ignore"):
            sizes = as_columns([magnitude(bounds[each])[1] for each in gradient], len(leaf))
            widths = as_columns([bounds[each][1] - bounds[each][0] for each in gradient], len(leaf))
        is_flat = self._extent[leaf] == 0
        return np.where(is_flat, 0, sizes), np.where(is_flat, 0, widths)

    def _mark_unresolved(self, leaf: Ints, slopes: Floats) -> None:
        """Mark leaves for bisection. The error grows along the axes with `slopes`, (n, dim)."""
        self.is_unresolved[leaf] = True
        extent = self._extent[leaf]
        with np.errstate(all="ignore"):
            weights = slopes / (slopes * extent).sum(axis=1, keepdims=True)
            equal_weights = (slopes != 0) / extent.max(axis=1, keepdims=True)
        is_bounded = np.isfinite(weights).all(axis=1, keepdims=True)
        np.maximum.at(self.axis_weights, leaf, np.where(is_bounded, weights, equal_weights))


@cache
def _projection_onto_linears(m: int) -> tuple[Floats, Floats]:
    """The L2 projection from P^2 onto P^1 on an m-simplex.

    Returns the nodes of P^2 in barycentric coordinates, and the matrix from values at those nodes
    to values at the corners. Both have shape (nodes, m + 1).
    """
    nodes = simplex.lattice(m, 2)
    to_legendre = np.linalg.inv(simplex.legendre(2, nodes))[:, : m + 1]
    return simplex.hats(nodes).T, to_legendre @ simplex.legendre(1, simplex.lattice(m, 1))
