"""Tensor-product quadrature in the bounding boxes of cells, for `upscaling.py`. Per rank.

Along each axis the rule is composite: its intervals end at the pixels' edges and at those jumps of
an expression that lie across the axis. Oblique jumps get evenly spaced intervals instead.
"""

from collections.abc import Iterator

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.features import Features, features_of, smooth_axes
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling import monte_carlo
from brinkflow.solver.sampling.boxes import CellBoxes
from brinkflow.solver.sampling.cutting import cut
from brinkflow.solver.sampling.pixels import PixelGrid
from brinkflow.solver.sampling.slicing import ragged_ranges
from brinkflow.solver.sampling.symbols import Constants

#: By dimension: the evenly spaced intervals along an axis to which a jump is oblique.
_OBLIQUE_INTERVALS = {2: 32, 3: 10}
#: The most points in a box whose rule follows an expression along several axes.
_MOST_POINTS = 2**18


def box_grids(
    boxes: CellBoxes, features: Features, constants: Constants, pixels: PixelGrid
) -> Iterator[tuple[Ints, list[Floats], Floats]]:
    """The rule in the boxes, in batches of boxes that have similar numbers of points.

    Yields the boxes' rows, the coordinates, and the weights, of shape (rows, nx, ny[, nz]). The
    coordinates broadcast to that shape. Points that only pad a box's grid have no weight.
    """
    dim = boxes.low.shape[1]
    rules = [_AxisRule(axis, boxes, features, constants, pixels) for axis in range(dim)]
    _randomise_where_too_fine(rules, features, constants)
    intervals = np.column_stack([rule.intervals for rule in rules])
    gauss_points = np.prod([rule.gauss_points for rule in rules])
    # Boxes are of one class if their counts along each axis are within a factor of √2.
    classes = np.ceil(2 * np.log2(intervals)).astype(int) @ 100 ** np.arange(dim)
    for each in np.unique(classes):
        alike = np.flatnonzero(classes == each)
        padded = intervals[alike].max(axis=0)
        for batch in batches(len(alike), 4 * int(padded.prod() * gauss_points)):
            rows = alike[batch]
            coordinates = []
            weights: Floats = np.ones(1)
            for axis, rule in enumerate(rules):
                shape = (len(rows), *(-1 if other == axis else 1 for other in range(dim)))
                axis_points, axis_weights = rule.points_and_weights(rows, padded[axis])
                coordinates.append(axis_points.reshape(shape))
                weights = weights * axis_weights.reshape(shape)
            yield rows, coordinates, weights


class _AxisRule:
    """A composite Gauss rule along one axis of each box. Breakpoints run from 0 to 1 in a box.

    Attributes:
        intervals: The number of intervals in each box.
        gauss_points: The number of points in an interval.
        cuts: The number of breakpoints in each box that are due to the expression.
        is_too_fine: Whether the expression could not be followed in each box.
    """

    def __init__(
        self,
        axis: int,
        boxes: CellBoxes,
        features: Features,
        constants: Constants,
        pixels: PixelGrid,
    ) -> None:
        count, dim = boxes.low.shape
        rows = np.arange(count)
        self._low = boxes.low[:, axis]
        self._length = boxes.extent[:, axis]
        is_oblique = any(AXES[axis] in node.symbols for node in features.oblique)
        varies_smoothly = AXES[axis] in smooth_axes(features.roots) and not is_oblique
        self._gauss = simplex.rule(1, 7 if varies_smoothly else 1)
        self.gauss_points = len(self._gauss[1])

        # Breakpoints, and the box of each: the evenly spaced ones, with the ends.
        even = np.linspace(0, 1, 1 + (_OBLIQUE_INTERVALS[dim] if is_oblique else 1))
        owners: list[Ints] = [rows.repeat(len(even))]
        breakpoints: list[Floats] = [np.tile(even, count)]

        # The pixels' edges.
        first, last = (each[:, axis] for each in pixels.pixel_ranges(boxes.low, boxes.high))
        owner: Ints = rows.repeat(last - first - 1)
        edges = pixels.edges[axis][ragged_ranges(first + 1, last - first - 1)]
        owners.append(owner)
        breakpoints.append((edges - self._low[owner]) / self._length[owner])

        # The expression's features, on the line through the box's centre.
        self.cuts = np.zeros(count, int)
        self.is_too_fine = np.zeros(count, bool)
        if on_axis := features_of(features.along(AXES[axis]), dim):
            lines = np.repeat((boxes.low + boxes.high)[:, None] / 2, 2, axis=1)
            lines[:, 0, axis] = boxes.low[:, axis]
            lines[:, 1, axis] = boxes.high[:, axis]
            for pieces in cut(lines, on_axis, constants):
                starts = pieces.corners.min(axis=(1, 2))
                owner = pieces.owner[starts > 0]
                owners.append(owner)
                breakpoints.append(starts[starts > 0])
                np.add.at(self.cuts, owner, 1)
                matters = pieces.is_unresolved & (pieces.fraction > 1e-6)
                self.is_too_fine[pieces.owner[matters]] = True
        self._set_breakpoints(np.concatenate(owners), np.concatenate(breakpoints))

    def add_breakpoints(self, rows: Ints, new: Floats, keeps_old: Flags) -> None:
        """Give some boxes new breakpoints, (rows, n). Unless a box `keeps_old`, they replace all
        but its ends."""
        owner = np.arange(len(self.intervals)).repeat(self.intervals + 1)
        kept = ~np.isin(owner, rows[~keeps_old]) | np.isin(self._breakpoints, (0, 1))
        owner = np.r_[owner[kept], rows.repeat(new.shape[1])]
        self._set_breakpoints(owner, np.r_[self._breakpoints[kept], new.ravel()])

    def points_and_weights(self, rows: Ints, intervals: int) -> tuple[Floats, Floats]:
        """The coordinates and the weights in some boxes, padded to so many intervals; (rows, p)."""
        gauss_points, gauss_weights = self._gauss
        index = np.minimum(np.arange(intervals + 1), self.intervals[rows, None])
        breakpoints = self._breakpoints[self._starts[rows, None] + index]
        lengths = np.diff(breakpoints)[..., None]
        points = breakpoints[:, :-1, None] + lengths * gauss_points[:, 0]
        points = np.where(lengths > 0, points, 0.5).reshape(len(rows), -1)
        weights = (lengths * gauss_weights).reshape(len(rows), -1)
        return self._low[rows, None] + self._length[rows, None] * points, weights

    def _set_breakpoints(self, owner: Ints, breakpoints: Floats) -> None:
        self._breakpoints = breakpoints[np.lexsort((breakpoints, owner))]
        counts = np.bincount(owner)
        self._starts = np.cumsum(counts) - counts
        self.intervals: Ints = counts - 1


def _randomise_where_too_fine(
    rules: list[_AxisRule], features: Features, constants: Constants
) -> None:
    """Use stratified random breakpoints where evenly spaced ones could alias with a pattern, or
    where following the expression along several axes takes too many points."""
    dim = len(rules)
    waves = [each.node for each in features.peaks if each.is_wave and each.node in features.oblique]
    has_oblique_wave = np.array([any(a in wave.symbols for wave in waves) for a in AXES[:dim]])

    # These have shape (dim, boxes).
    points = np.array([(1 + rule.cuts) * rule.gauss_points for rule in rules], float)
    may_alias = np.array([rule.is_too_fine for rule in rules]) | has_oblique_wave[:, None]
    has_many_points = points > _MOST_POINTS ** (1 / dim)
    fine_axes = (may_alias | has_many_points).sum(axis=0)
    has_too_many = has_many_points & (points.prod(axis=0) > _MOST_POINTS) & (fine_axes > 1)

    for axis, rule in enumerate(rules):
        for axes in range(1, dim + 1):  # a box's samples are shared among its fine axes
            rows = np.flatnonzero((may_alias | has_too_many)[axis] & (fine_axes == axes))
            if not len(rows):
                continue
            count = int((4 * constants[monte_carlo.SAMPLES]) ** (1 / axes) / rule.gauss_points)
            seeds = 3 * constants[monte_carlo.SEED][rows].astype(int) + axis
            stratified = (np.arange(count) + monte_carlo.uniform(seeds, count)) / count
            rule.add_breakpoints(rows, stratified, keeps_old=~has_too_many[axis, rows])
