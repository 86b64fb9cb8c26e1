"""Simplices cut into pieces on which some expressions are smooth, for quadrature.

Interval arithmetic tells which simplices a jump, a kink or a peak may lie in. Such a simplex is
bisected until every level function is nearly linear on it, and no peak is too narrow for it. Each
of these *leaves* is then cut along the linear fits. A plane needs no bisection, and is met exactly.
Where that would take too many pieces, they are marked to be sampled.

The simplices have dimension m, from 1 to that of the space. The result for one of them does not
depend on the others. All is per rank.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.features import Features, LevelSet, is_spatial
from brinkflow.core.expressions.graph import Expression, evaluate, walk
from brinkflow.core.expressions.intervals import Interval, enclosures, magnitude
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.solver.sampling.slicing import bisected, ragged_ranges, slabs

#: Values of the symbols other than the coordinates: a number, or one for each simplex.
Known = Mapping[Hashable, Any]

#: A jump within this share of a simplex's size from its outline lies on the outline.
SLACK = 1e-6
#: The error of a coordinate, over its size.
ROUNDING = 8 * np.finfo(float).eps
#: By m: how far a level function may leave its linear fit, over its range on a leaf; and about
#: the relative error that this leaves in the volume of a disc or a ball.
_CURVED = {1: 1e-4, 2: 0.01, 3: 0.03}
ERROR = 3e-4
#: By m: the most leaves of one simplex that are bisected at once, and the most level sets of one
#: periodic function that are cut in it. What is finer is sampled.
_MOST_LEAVES = {1: 4096, 2: 512, 3: 4096}
_MOST_LEVELS = {1: 100_000, 2: 4096, 3: 256}
#: By m: the most that a wave's phase may change in a simplex, for the same.
_MOST_PHASE = {1: 1000, 2: 25, 3: 10}
#: So many halvings along each axis at most.
_DEPTH = 24
#: The leaves that are cut at once, and the most pieces that they may make. If those of one simplex
#: would make more, the rest is sampled.
_BATCH, _MOST_PIECES = 4096, 2**17


@dataclass(frozen=True)
class Pieces:
    """Some of the pieces of some simplices. Arrays have a row for each piece.

    Attributes:
        owner: The number of its simplex.
        corners: In the reference coordinates of that simplex; shape (pieces, m + 1, m).
        share: Its volume, over that of the simplex.
        sides: The side that it is on, for each level set near it; by `LevelSet.node`.
        curved: For the level sets that some piece only comes close to, which pieces those are.
        jumps: For the level sets that are jumps, the simplices that they have been found in.
        is_sampled: Whether it holds what is too fine to be followed.
    """

    owner: Ints
    corners: Floats
    share: Floats
    sides: dict[Hashable, Floats]
    curved: dict[LevelSet, Flags]
    jumps: dict[LevelSet, Ints]
    is_sampled: Flags


def rows_of(known: Known, rows: Any) -> dict[Hashable, Any]:
    """The symbols of some simplices."""
    return {name: value[rows] if np.ndim(value) else value for name, value in known.items()}


def boxes_around(x: Floats) -> tuple[Floats, Floats]:
    """The lowest and highest coordinates of simplices (n, corners, dim); (n, dim) each."""
    corners = list(x.transpose(1, 0, 2))
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


def may_be_rough(x: Floats, features: Features, known: Known) -> Flags:
    """Whether a jump, a kink or a peak may lie within each of the simplices (n, m + 1, dim)."""
    found = np.zeros(len(x), bool)
    for start in range(0, len(x) if features else 0, 8 * _BATCH):
        batch = slice(start, start + 8 * _BATCH)
        for flags in _near(features, _spans(x[batch]), rows_of(known, batch)).values():
            found[batch] |= flags
    return found


def near_features(x: Floats, features: Features, known: Known) -> dict[Expression, Flags]:
    """The same for each of those, by its node."""
    return _near(features, _spans(x), known)


def cut(x: Floats, features: Features, known: Known) -> Iterator[Pieces]:
    """The pieces of simplices (n, m + 1, dim), in batches."""
    m = x.shape[1] - 1
    whole = np.broadcast_to(simplex.lattice(m, 1), (len(x), m + 1, m))
    stack, most = [(np.arange(len(x)), whole, 0)], _BATCH
    while stack:
        owner, corners, depth = stack.pop()
        if not len(owner):
            continue
        if len(owner) > most and owner[0] != owner[-1]:
            middle = np.searchsorted(owner, (owner[0] + owner[-1]) // 2, "right")
            stack += [(owner[s], corners[s], depth) for s in (slice(middle, None), slice(middle))]
            continue
        try:
            leaves = _Leaves(x, owner, corners, depth, features, known)
        except _TooManyPieces:
            stack.append((owner, corners, depth))
            most = len(owner) // 4
            continue
        first = owner - owner[0]
        is_last = (np.bincount(first, leaves.unresolved) > _MOST_LEAVES[m])[first]
        again = leaves.unresolved & ~is_last & (depth < m * _DEPTH)
        if not again.all():
            yield leaves.pieces(~again)
        halves = bisected(corners[again], leaves.x[again], leaves.steepness[again])
        stack.append((owner[again].repeat(2), halves, depth + 1))


def onto_sides(pieces: Pieces, piece: Ints, points: Floats, x: Floats, known: Known) -> None:
    """Move those points (n, dim) that lie beyond a curved level set onto the side of their
    `piece`, in place, by Newton's method. So a thin curved layer keeps its volume."""
    for level_set, curved in 3 * list(pieces.curved.items()):
        rows = np.flatnonzero(curved[piece])
        needed = level_set.level.symbols | {level_set.node}
        for _ in range(2):
            symbols = {n: v[piece[rows]] for n, v in pieces.sides.items() if n in needed}
            symbols |= rows_of(known, pieces.owner[piece[rows]])
            symbols |= dict(zip(AXES, points[rows].T, strict=False))
            [level] = evaluate([level_set.level], symbols)
            side = symbols[level_set.node]
            wrong = np.flatnonzero((level_set.side(level) != side) & np.isfinite(level))
            if not len(wrong):
                break
            rows, level, side = rows[wrong], level[wrong], side[wrong]
            gradient = _stacked(evaluate(level_set.gradient, rows_of(symbols, wrong)), len(rows))
            corners = x[pieces.owner[piece[rows]]]
            edges = corners[:, 1:] - corners[:, :1]
            slopes = np.einsum("ned,nd->ne", edges, gradient)
            margin = ROUNDING * (abs(gradient * points[rows]).sum(axis=1) + abs(level))
            nearest = np.clip(level, side, side + 1) if level_set.is_periodic else 0
            change = nearest - level
            change = 1.01 * change + np.sign(change) * margin
            with np.errstate(all="ignore"):
                steps = slopes * (change / (slopes**2).sum(axis=1))[:, None]
            steps[~(abs(steps).max(axis=1) < 0.1)] = 0
            points[rows] += np.einsum("ne,ned->nd", steps, edges)


class _TooManyPieces(Exception):
    """The leaves of several simplices have made more than memory should hold at once."""


class _Leaves:
    """Simplices of one depth of bisection, cut along the linear fits of the level functions.

    Attributes:
        x: Their corners; shape (leaves, m + 1, dim).
        unresolved: Those for which the fits, or a rule, are not good enough.
        steepness: For those, how much a length along each axis is to blame; shape (leaves, dim).
    """

    def __init__(
        self, x: Floats, owner: Ints, corners: Floats, depth: int, features: Features, known: Known
    ) -> None:
        self._owner = owner
        self._corners = corners
        self._depth = depth
        self._known = rows_of(known, owner)
        whole = x[owner]
        self.x = whole[:, :1] + corners @ (whole[:, 1:] - whole[:, :1])
        self._spans = _spans(self.x)
        low, high = boxes_around(self.x)
        self._size = high - low
        count, m = len(owner), corners.shape[2]
        self.unresolved = np.zeros(count, bool)
        self._too_fine = np.zeros(count, bool)
        self.steepness = np.zeros(self._size.shape)

        # Each piece's leaf, its corners in barycentric coordinates of that leaf, and its share.
        self._leaf = np.arange(count)
        self._piece: Floats = np.broadcast_to(np.eye(m + 1), (count, m + 1, m + 1))
        self._share: Floats = np.full(count, 0.5**depth)
        self._sides: dict[Hashable, Floats] = {}
        self._curved: dict[LevelSet, Flags] = {}
        self._jumps: dict[LevelSet, Flags] = {}

        near = _near(features, self._spans, self._known)
        self._leave_short_waves(features, near)
        for peak in features.peaks:
            if len(rows := np.flatnonzero(near[peak.node])):
                self._blame(rows, self._slopes(peak.gradient, rows, {})[0])
        for stack in features.stacks:
            self._cut_stack(stack, near)
        stacked = {each for stack in features.stacks for each in stack}
        needed: set[Hashable] = set()
        for level_set in reversed(features.level_sets):
            is_near = level_set not in stacked and near[level_set.node].any()
            if is_near or level_set.node in needed:
                needed |= level_set.level.symbols | {level_set.node}
        for level_set in features.level_sets:
            if level_set.node in needed:
                if level_set not in stacked and is_spatial(level_set.level.symbols):
                    self._cut(level_set, near[level_set.node])
                else:
                    self._sides[level_set.node] = level_set.side(self._at_centres(level_set.level))

    def pieces(self, chosen: Flags) -> Pieces:
        """Those of some leaves."""
        rows = np.flatnonzero(chosen[self._leaf])
        leaf = self._leaf[rows]
        curved = {each: flags[rows] for each, flags in self._curved.items() if flags[rows].any()}
        return Pieces(
            self._owner[leaf],
            self._piece[rows] @ self._corners[leaf],
            self._share[rows],
            rows_of(self._sides, rows),
            curved,
            {each: self._owner[chosen & flags] for each, flags in self._jumps.items()},
            (self.unresolved | self._too_fine)[leaf],
        )

    def _leave_short_waves(self, features: Features, near: dict[Expression, Flags]) -> None:
        """Give up those waves of which the whole simplex has too many, with the peaks and kinks
        that they make; in `near`. A jump is still followed, since it may confine them."""
        m, jumps = self._corners.shape[2], {e.node for e in features.level_sets if e.is_jump}
        for wave in features.peaks:
            if wave.is_wave and near[wave.node].any():
                low, high = enclosures([wave.argument], self._known, self._spans)[wave.argument]
                is_short = (high - low) * 2 ** (self._depth / m) > _MOST_PHASE[m]
                self._too_fine |= (is_short := is_short & near[wave.node])
                for node in near.keys() - jumps:
                    if any(each is wave.node for each in walk([node])):
                        near[node] = near[node] & ~is_short

    def _cut_stack(self, stack: tuple[LevelSet, ...], near: Mapping[Expression, Flags]) -> None:
        """Cut along some parallel planes, in the leaves that each is `near`."""
        if not (stack := tuple(each for each in stack if near[each.node].any())):
            return
        slopes = np.array([[slope.value for slope in each.gradient] for each in stack])
        origin, axis = self.x[:, 0], abs(slopes[0]).argmax()
        normal = slopes[0] / slopes[0, axis]
        heights = (self.x - origin[:, None]) @ normal
        symbols = self._known | dict(zip(AXES, origin.T, strict=False))
        planes = (
            -_stacked(evaluate([e.level for e in stack], symbols), len(origin)) / slopes[:, axis]
        )
        planes[~np.column_stack([near[each.node] for each in stack])] = np.nan
        slack = SLACK * np.ptp(heights, axis=1) + ROUNDING * abs(origin) @ abs(normal)

        values = np.einsum("nvc,nc->nv", self._piece, heights[self._leaf])
        low, high = values.min(axis=1) + slack[self._leaf], values.max(axis=1) - slack[self._leaf]
        levels = planes[self._leaf]
        piece, plane = np.nonzero((low[:, None] < levels) & (levels < high[:, None]))
        for index, level_set in enumerate(stack):
            self._note_jump(level_set, self._leaf[piece[plane == index]])
        self._part(values, piece, levels[piece, plane])

    def _cut(self, level_set: LevelSet, near: Flags) -> None:
        """Cut along one level set, in the leaves that it is `near`, and give all pieces a side."""
        m, rows = self._corners.shape[2], np.flatnonzero(near[self._leaf])
        leaf, sides = self._leaf[rows], rows_of(self._sides, rows)
        with np.errstate(all="ignore"):
            fit, misfit = self._fit(level_set.level, leaf, sides)
            slope, bend = self._slopes(level_set.gradient, leaf, sides)
            spread = np.ptp(fit, axis=1)
            rounding = ROUNDING * (slope * abs(self.x[leaf, 0])).sum(axis=1)
            steep, bent = ((each * self._size[leaf]).sum(axis=1) for each in (slope, bend))
            is_linear = (misfit <= _CURVED[m] * spread + rounding) & (bent <= 0.75 * steep)
            is_linear &= np.isfinite(steep)
            is_dense = is_linear & (spread * 2 ** (self._depth / m) > _MOST_LEVELS[m])
            is_dense &= level_set.is_periodic
            is_linear &= ~is_dense
            own = np.einsum("nvc,nc->nv", self._piece[rows], fit)
            low, high = own.min(axis=1), own.max(axis=1)
            is_clear = level_set.side(low - 2 * bent) == level_set.side(high + 2 * bent)
        poor = ~is_linear & ~is_clear
        self._too_fine[leaf[is_dense]] = True
        blamed = poor & ~is_dense
        self._blame(leaf[blamed], np.where(bent[:, None] > 0, bend, slope)[blamed])
        self._note_jump(level_set, leaf[poor])  # which counts if it is bisected no further
        if (is_curved := is_linear & ~is_clear & (bent > 0)).any():
            self._curved[level_set] = np.isin(np.arange(len(self._leaf)), rows[is_curved])

        slack = (SLACK * spread + rounding)[is_linear]
        rows, low, high = rows[is_linear], low[is_linear] + slack, high[is_linear] - slack
        if level_set.is_periodic:
            first = np.floor(low).astype(int) + 1
            counts = (np.ceil(high).astype(int) - first).clip(0)
        else:
            first, counts = np.zeros(len(rows), int), 1 * ((low < 0) & (high > 0))
        self._note_jump(level_set, self._leaf[rows[counts > 0]])
        values = np.empty(self._piece.shape[:2])
        values[:] = self._at_centres(level_set.level)[:, None]
        values[rows] = own[is_linear]
        means = self._part(values, rows.repeat(counts), 1.0 * ragged_ranges(first, counts))
        self._sides[level_set.node] = level_set.side(means)

    def _part(self, values: Floats, piece: Ints, levels: Floats) -> Floats:
        """Cut the pieces, as `slabs` does. Gives the function's mean on each new piece."""
        is_too_many = len(values) + values.shape[1] ** 2 * len(levels) / 2 > _MOST_PIECES
        if is_too_many and self._owner[0] != self._owner[-1]:
            raise _TooManyPieces
        if is_too_many or not len(piece):
            self._too_fine[self._leaf[piece]] = True
            return values.mean(axis=1)
        both = np.concatenate([self._piece, values[..., None]], axis=2)
        parent, both, share = slabs(both, values, piece, levels)
        self._piece = both[..., :-1]
        self._leaf = self._leaf[parent]
        self._share = self._share[parent] * share
        self._sides = rows_of(self._sides, parent)
        self._curved = {each: flags[parent] for each, flags in self._curved.items()}
        return both[..., -1].mean(axis=1)

    def _note_jump(self, level_set: LevelSet, leaves: Ints) -> None:
        if level_set.is_jump:
            self._jumps.setdefault(level_set, np.zeros(len(self._owner), bool))[leaves] = True

    def _at_centres(self, level: Expression) -> Floats:
        """A level function at the centre of each piece."""
        centres = np.einsum("nv,nvd->dn", self._piece.mean(axis=1), self.x[self._leaf])
        symbols = rows_of(self._known, self._leaf) | self._sides
        [values] = evaluate([level], symbols | dict(zip(AXES, centres, strict=False)))
        return np.broadcast_to(values, len(self._leaf))

    def _fit(self, level: Expression, leaf: Ints, sides: Known) -> tuple[Floats, Floats]:
        """A function's linear fit at the corners of some leaves, and how far that is from it."""
        nodes, to_corners = _fitting(self._corners.shape[2])
        x = self.x[leaf]
        points = x[:, :1] + nodes[:, 1:] @ (x[:, 1:] - x[:, :1])
        symbols = rows_of(rows_of(self._known, leaf) | dict(sides), (slice(None), None))
        symbols |= dict(zip(AXES, points.transpose(2, 0, 1), strict=False))
        [values] = evaluate([level], symbols)
        values = np.broadcast_to(values, points.shape[:2])
        fit = values[:, :1] + (values - values[:, :1]) @ to_corners
        return fit, abs(values - fit @ nodes.T).max(axis=1)

    def _slopes(
        self, gradient: tuple[Expression, ...], leaf: Ints, sides: Known
    ) -> tuple[Floats, Floats]:
        """Bounds on the size of each derivative in some leaves, and on its change; (n, dim)."""
        spans = {axis: (low[leaf], high[leaf]) for axis, (low, high) in self._spans.items()}
        bounds = enclosures(gradient, rows_of(self._known, leaf) | dict(sides), spans)
        with np.errstate(all="ignore"):
            sizes = _stacked([magnitude(bounds[each])[1] for each in gradient], len(leaf))
            changes = _stacked([bounds[each][1] - bounds[each][0] for each in gradient], len(leaf))
        is_flat = self._size[leaf] == 0
        return np.where(is_flat, 0, sizes), np.where(is_flat, 0, changes)

    def _blame(self, leaf: Ints, slopes: Floats) -> None:
        """Mark leaves as unresolved, by a function with these derivatives; shape (n, dim)."""
        self.unresolved[leaf] = True
        with np.errstate(all="ignore"):
            total = (slopes * self._size[leaf]).sum(axis=1, keepdims=True)
            relative = slopes / total
            alike = (slopes != 0) / self._size[leaf].max(axis=1, keepdims=True)
        is_known = np.isfinite(relative).all(axis=1, keepdims=True)
        np.maximum.at(self.steepness, leaf, np.where(is_known, relative, alike))


def _spans(x: Floats) -> dict[Hashable, Interval]:
    """The boxes around simplices, less the slack."""
    low, high = boxes_around(x)
    inset = np.minimum(SLACK * (high - low) + ROUNDING * abs(low), (high - low) / 2)
    return dict(zip(AXES, zip((low + inset).T, (high - inset).T, strict=True), strict=False))


def _near(
    features: Features, spans: Mapping[Hashable, Interval], known: Known
) -> dict[Expression, Flags]:
    """For the node of each level set and peak, the boxes in which it may matter."""
    bounds = enclosures(features.roots, known, spans)
    shows, none = features.showing(bounds), np.zeros(len(spans["x"][0]), bool)
    with np.errstate(all="ignore"):
        found = {each.node: each.may_cross(bounds) for each in features.level_sets}
        found |= {each.node: each.is_unresolved(bounds) for each in features.peaks}
    return {node: none | (flags & shows[node]) for node, flags in found.items()}


@cache
def _fitting(m: int) -> tuple[Floats, Floats]:
    """The nodes of degree 2, in barycentric coordinates, (nodes, m + 1); and the matrix that takes
    values there to those of their L2 projection onto P^1, at the corners."""
    nodes = simplex.lattice(m, 2)
    to_legendre = np.linalg.inv(simplex.legendre(2, nodes))[:, : m + 1]
    return simplex.hats(nodes).T, to_legendre @ simplex.legendre(1, simplex.lattice(m, 1))


def _stacked(columns: list[Any], count: int) -> Floats:
    return np.stack([np.broadcast_to(column, count) for column in columns], axis=1)
