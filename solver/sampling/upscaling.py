"""A cell's conductivity, from one that varies within it.

Along an axis, taking the material in series first and then in parallel gives a lower bound, and
the other order an upper one (Cardwell and Parsons). The cell gets their geometric mean. For layers
across an axis the two agree, and are exact.

The bounds are those of the box around the cell, so that all cells which a layer cuts see it alike.
Per rank.
"""

from collections.abc import Iterator

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.features import Features, features_of, smooth_axes
from brinkflow.core.expressions.graph import ZERO, evaluate
from brinkflow.core.tensors import AXES, pairs
from brinkflow.forms import simplex
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling import scatter
from brinkflow.solver.sampling.cutting import SLACK, Known, boxes_around, cut, rows_of
from brinkflow.solver.sampling.pixels import PixelGrid
from brinkflow.solver.sampling.slicing import ragged_ranges

#: By dimension: the points along each axis of a cell in which a jump does not follow the axes.
_SAMPLES = {2: 32, 3: 10}
#: The most points in a box that follow an expression along several axes.
_MOST_POINTS = 2**18


class CellBoxes:
    """The boxes around some cells.

    Attributes:
        low, high: Their corners; shape (cells, dim).
        is_filled: Whether each cell is its box.
    """

    def __init__(self, mesh: SplitMesh, cells: Ints) -> None:
        self._mesh = mesh
        self.cells = cells
        sides = mesh.start[cells + 1] - mesh.start[cells]
        starts = np.cumsum(sides) - sides
        subcells = ragged_ranges(mesh.start[cells], sides)
        low, high = boxes_around(mesh.x[subcells, 1:])
        self.low = np.minimum.reduceat(low, starts)
        self.high = np.maximum.reduceat(high, starts)
        volume = np.add.reduceat(mesh.volume[subcells], starts)
        self.is_filled = volume >= (1 - SLACK) * (self.high - self.low).prod(axis=1)

    def inside(self, rows: Ints, coordinates: list[Floats]) -> Flags:
        """Whether points lie within the cells of these rows, which are taken to be convex. The
        coordinates broadcast to shape (rows, ...)."""
        mesh, cells = self._mesh, self.cells[rows]
        spread = (slice(None), *[None] * mesh.dim)
        found = np.ones(np.broadcast_shapes(*(x.shape for x in coordinates)), bool)
        for side in range(np.diff(mesh.start)[cells].max()):
            face = np.minimum(mesh.start[cells] + side, mesh.start[cells + 1] - 1)
            terms = zip(coordinates, mesh.x[face, 1].T, mesh.normal[face].T, strict=True)
            height = sum((x - on[spread]) * normal[spread] for x, on, normal in terms)
            found &= height <= SLACK * (mesh.volume[face] / mesh.area[face])[spread]
        return found


def upscaled(
    coefficient: Coefficient,
    boxes: CellBoxes,
    known: Known,
    pixels: PixelGrid,
    slit: Floats | None = None,
) -> tuple[Floats, Floats]:
    """A conductivity in some cells, (cells, entries); and the arithmetic and harmonic means of its
    diagonal, (cells, 2, dim).

    `known` has a row for each cell. Given the viscous drag of a `slit` as wide as each, the
    quantity is a drag. A raster's gaps are left out, and so are values outside a cell that break
    the quantity's rule.
    """
    count, dim = boxes.low.shape
    found = np.empty((count, len(coefficient.components) + 2 * dim))
    features = features_of(coefficient.components, dim)
    oblique = {axis for node in features.oblique for axis in AXES if axis in node.symbols}
    rules = [
        _AxisRule(axis, boxes, features, known, pixels, AXES[axis] in oblique)
        for axis in range(dim)
    ]
    _sample_where_too_fine(rules, features, known)
    for rows, coordinates, weights in _grids(rules):
        spread = (rows, *[None] * dim)
        symbols = rows_of(known, spread) | dict(zip(AXES, coordinates, strict=False))
        symbols |= {raster: raster.nearest(coordinates) for raster in pixels.rasters}
        entries = evaluate(coefficient.components, symbols)
        values = np.stack([np.broadcast_to(each, weights.shape) for each in entries], axis=-1)
        with np.errstate(all="ignore"):
            is_valid = np.isfinite(values).all(axis=-1) & coefficient.rule.holds(values)
        if not is_valid.all():
            has_data = [np.isfinite(symbols[raster]) for raster in pixels.rasters]
            must = boxes.is_filled[spread] & np.all(np.broadcast_arrays(True, *has_data), axis=0)
            must = np.broadcast_to(must, weights.shape)
            coefficient.evaluate(
                {n: np.broadcast_to(v, must.shape)[must] for n, v in symbols.items()}
            )
            values[~is_valid] = tensor_arrays.identity(dim)
            weights = weights * is_valid
        if oblique and not boxes.is_filled[rows].all():
            within = weights * boxes.inside(rows, coordinates)
            is_met = within.any(axis=tuple(range(1, dim + 1)), keepdims=True)
            weights = np.where(is_met, within, weights)
        is_diagonal = all(
            entry is ZERO
            for entry, (i, j) in zip(coefficient.components, pairs(dim), strict=True)
            if i != j
        )
        if slit is None:
            found[rows] = _bounded(values, weights, is_diagonal)
            continue
        # Open water conducts too, as through a slit as wide as the cell. So a drag that is weak
        # beside that keeps its integral, and one that rules is the inverse of a conductivity.
        viscous = np.outer(slit[rows], tensor_arrays.identity(dim))
        conductivity = tensor_arrays.inverse(values + viscous[(slice(None), *[None] * dim)])
        found[rows] = _bounded(conductivity, weights, is_diagonal)
        drag = tensor_arrays.inverse(found[rows, : -2 * dim]) - viscous
        found[rows, : -2 * dim] = np.where(tensor_arrays.identity(dim), drag.clip(0), drag)
    return found[:, : -2 * dim], found[:, -2 * dim :].reshape(count, 2, dim)


class _AxisRule:
    """A composite rule along one axis of each box, between the jumps and the pixels' edges.

    Attributes:
        counts: The number of intervals in each box.
        cuts: How many of those an expression makes.
        is_too_fine: Whether that could not be followed.
    """

    def __init__(
        self,
        axis: int,
        boxes: CellBoxes,
        features: Features,
        known: Known,
        pixels: PixelGrid,
        is_oblique: bool,
    ) -> None:
        count, dim = boxes.low.shape
        rows, low, high = np.arange(count), boxes.low[:, axis], boxes.high[:, axis]
        even = np.linspace(0, 1, 1 + (_SAMPLES[dim] if is_oblique else 1))
        owners: list[Ints] = [rows.repeat(len(even))]
        places: list[Floats] = [np.tile(even, count)]

        first, last = (each[:, axis] for each in pixels.covering(boxes.low, boxes.high))
        owners.append(owner := rows.repeat(last - first - 1))
        edges = pixels.edges[axis][ragged_ranges(first + 1, last - first - 1)]
        places.append((edges - low[owner]) / (high - low)[owner])

        lines = np.repeat((boxes.low + boxes.high)[:, None] / 2, 2, axis=1)
        lines[:, 0, axis], lines[:, 1, axis] = low, high
        self.cuts, self.is_too_fine = np.zeros(count, int), np.zeros(count, bool)
        if along := features_of(features.along(AXES[axis]), dim):
            for pieces in cut(lines, along, known):
                starts = pieces.corners.min(axis=(1, 2))
                owners.append(pieces.owner[starts > 0])
                places.append(starts[starts > 0])
                np.add.at(self.cuts, owners[-1], 1)
                self.is_too_fine[pieces.owner[pieces.is_sampled & (pieces.share > 1e-6)]] = True

        self._arrange(np.concatenate(owners), np.concatenate(places))
        self._low = low
        self._length = high - low
        is_smooth = AXES[axis] in smooth_axes(features.roots) and not is_oblique
        self.gauss = simplex.rule(1, 7 if is_smooth else 1)

    def scatter(self, rows: Ints, inner: Floats, keeps_cuts: Flags) -> None:
        """Part some boxes at these places, (rows, places); some of them at these alone."""
        owner = np.arange(len(self.counts)).repeat(self.counts + 1)
        kept = ~np.isin(owner, rows[~keeps_cuts]) | np.isin(self._places, (0, 1))
        owner = np.r_[owner[kept], rows.repeat(inner.shape[1])]
        self._arrange(owner, np.r_[self._places[kept], inner.ravel()])

    def _arrange(self, owner: Ints, place: Floats) -> None:
        self._places = place[np.lexsort((place, owner))]
        self.counts: Ints = np.bincount(owner) - 1
        self._starts = np.cumsum(self.counts + 1) - self.counts - 1

    def of(self, rows: Ints, count: int) -> tuple[Floats, Floats]:
        """The coordinates and weights in some boxes, padded to `count` intervals; (rows, p)."""
        steps = np.minimum(np.arange(count + 1), self.counts[rows, None])
        places = self._places[self._starts[rows, None] + steps]
        lengths = np.diff(places)[..., None]
        points = places[:, :-1, None] + lengths * self.gauss[0][:, 0]
        points = np.where(lengths > 0, points, 0.5).reshape(len(rows), -1)
        weights = (lengths * self.gauss[1]).reshape(len(rows), -1)
        return self._low[rows, None] + self._length[rows, None] * points, weights


def _sample_where_too_fine(rules: list[_AxisRule], features: Features, known: Known) -> None:
    """Give the rules random intervals where even ones could keep in step with a pattern, or where
    those that follow it are too many."""
    sizes = np.array([(1 + rule.cuts) * len(rule.gauss[1]) for rule in rules], float)
    waves = [each.node for each in features.peaks if each.is_wave and each.node in features.oblique]
    is_waved = [any(axis in node.symbols for node in waves) for axis in AXES[: len(rules)]]
    is_busy = np.array([rule.is_too_fine for rule in rules]) | np.array(is_waved)[:, None]
    is_many = sizes > _MOST_POINTS ** (1 / len(rules))
    busy = (is_busy | is_many).sum(axis=0)
    is_over = is_many & (sizes.prod(axis=0) > _MOST_POINTS) & (busy > 1)
    for axis, rule in enumerate(rules):
        for axes in range(1, len(rules) + 1):
            if len(rows := np.flatnonzero((is_busy | is_over)[axis] & (busy == axes))):
                count = int((4 * known[scatter.SAMPLES]) ** (1 / axes) / len(rule.gauss[1]))
                jitter = scatter.uniform(3 * known[scatter.SEED][rows].astype(int) + axis, count)
                rule.scatter(rows, (np.arange(count) + jitter) / count, ~is_over[axis, rows])


def _grids(rules: list[_AxisRule]) -> Iterator[tuple[Ints, list[Floats], Floats]]:
    """Batches of boxes with like numbers of points: their rows, the coordinates, which broadcast,
    and the weights, of shape (rows, nx, ny[, nz])."""
    counts = np.column_stack([rule.counts for rule in rules])
    classes = np.ceil(2 * np.log2(counts)).astype(int) @ 100 ** np.arange(len(rules))
    for kind in np.unique(classes):
        alike = np.flatnonzero(classes == kind)
        shape = counts[alike].max(axis=0)
        size = int(shape.prod() * np.prod([len(rule.gauss[1]) for rule in rules]))
        for batch in batches(len(alike), 4 * size):
            rows, coordinates = alike[batch], []
            weights: Floats = np.ones(1)
            for axis, rule in enumerate(rules):
                along = (len(rows), *(-1 if i == axis else 1 for i in range(len(rules))))
                points, own = rule.of(rows, shape[axis])
                coordinates.append(points.reshape(along))
                weights = weights * own.reshape(along)
            yield rows, coordinates, weights


def _bounded(values: Floats, weights: Floats, is_diagonal: bool) -> Floats:
    """The results of `upscaled`, side by side, from tensors (cells, nx, ny[, nz], entries)."""
    count, dim = len(values), weights.ndim - 1
    axes, diagonal = tuple(range(1, dim + 1)), tensor_arrays.diagonal(values)
    sizes, arithmetic, harmonic = np.empty((3, count, dim))
    correlation: Floats = np.zeros((count, dim, dim))
    with np.errstate(all="ignore"):
        for i, axis in enumerate(axes):
            others, entry = tuple(each for each in axes if each != axis), diagonal[..., i]
            inverses, across = _mean(1 / entry, weights, (axis,))
            means, along = _mean(entry, weights, others)
            arithmetic[:, i] = _mean(means, along, axes)[0].ravel()
            harmonic[:, i] = 1 / _mean(inverses, across, axes)[0].ravel()
            if is_diagonal:
                lower: Floats = _mean(1 / inverses, across, axes)[0].ravel()
                upper: Floats = 1 / _mean(1 / means, along, axes)[0].ravel()
            else:
                orders = (axis, *others), (*others, axis)
                both = [
                    _laminated(tensor_arrays.square(values), weights, order) for order in orders
                ]
                lower, upper = (each[:, i, i] for each in both)
                for each in both:
                    roots = np.sqrt(np.einsum("nii->ni", each))
                    correlation += _finite(each / roots[:, None] / roots[..., None]) / (2 * dim)
            sizes[:, i] = np.sqrt(lower) * np.sqrt(upper)
    square = correlation * np.sqrt(sizes)[:, None] * np.sqrt(sizes)[..., None]
    square[:, range(dim), range(dim)] = sizes
    return np.hstack([tensor_arrays.packed(square), arithmetic, harmonic])


def _mean(values: Floats, weights: Floats, axes: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The weighted mean along some axes, which are kept, and its weight."""
    total = weights.sum(axis=axes, keepdims=True)
    return np.where(weights > 0, values * weights, 0).sum(axis=axes, keepdims=True) / total, total


def _laminated(square: Floats, weights: Floats, order: tuple[int, ...]) -> Floats:
    """Tensors (cells, nx, ny[, nz], dim, dim) taken as layers across one axis of the array after
    another; shape (cells, dim, dim). Across layers the normal flux and the tangential gradient are
    continuous, so the tensor that is inverted in the normal direction alone has a plain mean."""
    weights = weights[..., None, None]
    for axis in order:
        mean, weights = _mean(_exchanged(square, axis - 1), weights, (axis,))
        square = _exchanged(mean, axis - 1)
    return square.reshape(len(square), *square.shape[-2:])


def _exchanged(square: Floats, k: int) -> Floats:
    """Matrices (..., dim, dim) with the k-th unknown and the k-th result exchanged."""
    pivot = square[..., k, k, None]
    column, row = _finite(square[..., k] / pivot), _finite(square[..., k, :] / pivot)
    result = square - column[..., None] * square[..., k, None, :]
    result[..., k], result[..., k, :] = column, -row
    result[..., k, k] = 1 / pivot[..., 0]
    return result


def _finite(ratios: Floats) -> Floats:
    """Zero for 0 / 0, as where nothing diffuses."""
    return np.where(np.isfinite(ratios), ratios, 0)
