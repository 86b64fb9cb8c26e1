"""The upright lines through the pixels' centres, and what the fields hold along them.

The cells cut each line into segments. Along a segment a field is a polynomial in s, which runs from
0 at its bottom to 1 at its top, so means and the water table are found exactly. In 2D a pixel has
one segment, of length 1, along which nothing varies.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, pairwise

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.meshes.topology import barycentric
from brinkflow.results.gis.grid import Grid
from brinkflow.results.shape_functions import shape_functions
from brinkflow.results.stored_cells import StoredCells

#: The lines pass so far beside the centres, in pixels, that none lies in a face between two cells.
_BESIDE = np.array([1e-8, 0.618e-8])
#: About the most pairs of a cell and a pixel in its bounding box that are treated at a time.
_BATCH = 1_000_000


class Columns:
    """The lines of some rows of a grid, within some cells. Its maps have the shape (rows, columns),
    and are NaN where there is no value.

    Attributes:
        rows: Which of the grid's rows these are.
    """

    def __init__(self, stored: StoredCells, grid: Grid, rows: range, cells: Ints) -> None:
        self.rows = rows
        self._stored = stored
        self._shape = len(rows), grid.columns
        corners = _in_pixels(stored.nodes[stored.cells[cells, : stored.dim + 1]], grid)
        which, row, column = _covered_centres(corners[..., :2], rows, grid.columns)
        heights, ends = _segments(corners, which, np.column_stack([column, row]))
        has_length = heights[1] > heights[0]
        self._cell = cells[which[has_length]]
        self._pixel = ((row - rows.start) * grid.columns + column)[has_length]
        self._bottom, self._top = heights.compress(has_length, axis=1)

        # The basis at each segment's ends; for quadratic cells also at its middle.
        self._nodes = np.ascontiguousarray(stored.cells[self._cell].T)
        places = list(ends.compress(has_length, axis=2))
        if len(self._nodes) > stored.dim + 1:
            places.append((places[0] + places[1]) / 2)
        self._basis = [shape_functions(place, len(self._nodes)) for place in places]
        self._wet_in: tuple[str | None, Floats, Floats] | None = None

    def is_covered(self) -> Flags:
        """Whether each line meets one of the cells."""
        return self._sum(np.ones(len(self._pixel))) > 0

    def mean(self, name: str, frame: int) -> Floats:
        """A field's mean over the wet part of each line."""
        start, end = self._wet(frame)
        a, b, c = self._polynomial(self._stored.field(name, frame))
        means = a + b * (start + end) / 2 + c * (start**2 + start * end + end**2) / 3
        lengths = (end - start) * (self._top - self._bottom)
        with np.errstate(invalid="ignore"):
            return self._bounded(self._sum(lengths * means) / self._sum(lengths), name, frame)

    def greatest(self, name: str, frame: int) -> Floats:
        """A field's greatest value at the ends and middles of each line's wet segments."""
        start, end = self._wet(frame)
        a, b, c = self._polynomial(self._stored.field(name, frame))
        values = np.max([a + s * (b + s * c) for s in (start, (start + end) / 2, end)], axis=0)
        return self._bounded(self._greatest(np.where(end > start, values, -np.inf)), name, frame)

    def water_table(self, frame: int) -> Floats:
        """The height of the highest water table, as the summary has it for a probe. Where a line
        is wet to its top, it is the head there."""
        pressure_head = self._polynomial(self._pressure_head(frame))
        start, end = _not_negative(*pressure_head)
        heights = self._bottom + end * (self._top - self._bottom)
        heights += np.where(self._is_highest() & (end == 1), np.sum(pressure_head, axis=0), 0)
        return self._greatest(np.where(end > start, heights, -np.inf))

    def _wet(self, frame: int) -> tuple[Floats, Floats]:
        """The s at which each segment's wet part starts, and that at which it ends."""
        stored = self._stored
        drains = stored.unconfined[self._cell]
        if not drains.any():
            return np.zeros(len(drains)), np.ones(len(drains))
        dataset = stored.dataset("head", frame) or stored.dataset("pressure", frame)
        if dataset is None:
            raise InputError(
                "it takes the head to tell where the ground is wet, and the results do not hold "
                'it. Add "head" to the list, and run the case again.',
                "output.fields",
            )
        if self._wet_in is None or self._wet_in[0] != dataset:
            has_head = stored.dataset("head", frame)
            pressure = self._pressure_head(frame) if has_head else stored.field("pressure", frame)
            start, end = _not_negative(*self._polynomial(pressure))
            self._wet_in = dataset, np.where(drains, start, 0), np.where(drains, end, 1)
        return self._wet_in[1:]

    def _pressure_head(self, frame: int) -> Floats:
        return self._stored.field("head", frame) - self._stored.nodes[:, -1]

    def _polynomial(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The coefficients of 1, s and s² on each segment, for these values at the nodes."""
        at_nodes = values.take(self._nodes)
        bottom, top, *middle = (np.einsum("ns,ns->s", at_nodes, basis) for basis in self._basis)
        bend = 2 * (bottom + top) - 4 * middle[0] if middle else np.zeros_like(top)
        return bottom, top - bottom - bend, bend

    def _bounded(self, values: Floats, name: str, frame: int) -> Floats:
        """Between its nodes a quadratic may pass the limiter's bounds a little."""
        solution = self._stored.solution
        bounds = solution.bounds(solution.datasets[frame][name])
        return values if bounds is None else values.clip(*bounds)

    def _is_highest(self) -> Flags:
        """Whether each segment is the top one of its line."""
        return self._top == self._greatest(self._top).ravel()[self._pixel]

    def _sum(self, of_segments: Floats) -> Floats:
        return np.bincount(self._pixel, of_segments, np.prod(self._shape)).reshape(self._shape)

    def _greatest(self, of_segments: Floats) -> Floats:
        found = np.full(np.prod(self._shape), -np.inf)
        np.maximum.at(found, self._pixel, of_segments.astype(float, copy=False))
        return np.where(found > -np.inf, found, np.nan).reshape(self._shape)


def columns_of(stored: StoredCells, grid: Grid, region: int | None = None) -> Iterator[Columns]:
    """The lines of all a grid's rows, a few rows at a time, within one region or within all."""
    cells = np.arange(len(stored.cells))
    if region is not None:
        cells = cells[stored.region == region]
    corners = _in_pixels(stored.nodes[stored.cells[cells, : stored.dim + 1], :2], grid)
    # The first column and row of centres in each cell's bounding box, and those after its last.
    first, end = (
        np.ceil(bound).clip(0, [grid.columns, grid.rows]).astype(int).T
        for bound in (corners.min(axis=1), corners.max(axis=1))
    )
    widths = end[0] - first[0]
    starting, ending = (np.bincount(row, widths, grid.rows + 1) for row in (first[1], end[1]))
    pairs_by_row = np.cumsum(starting - ending)[:-1] + grid.columns
    breaks = np.flatnonzero(np.diff(np.cumsum(pairs_by_row) // _BATCH)) + 1
    for top, bottom in pairwise([0, *breaks.tolist(), grid.rows]):
        is_met = (widths > 0) & (first[1].clip(top) < end[1].clip(max=bottom))
        yield Columns(stored, grid, range(top, bottom), cells[is_met])


def whole_maps(
    stored: StoredCells, grid: Grid, region: int | None, maps: Callable[[Columns], list[Floats]]
) -> Floats:
    """Some `maps` of `Columns`, over all rows of a grid; shape (maps, rows, columns)."""
    return np.concatenate([maps(each) for each in columns_of(stored, grid, region)], axis=1)


def _in_pixels(points: Floats, grid: Grid) -> Floats:
    """Points with x and y as a column and a row, which are whole numbers on the lines."""
    moved = points.copy()
    moved[..., :2] -= [grid.west, grid.north]
    moved[..., :2] /= [grid.pixel, -grid.pixel]
    moved[..., :2] -= 0.5 + _BESIDE
    return moved


def _whole_numbers(low: Floats, high: Floats, limits: range) -> tuple[Ints, Ints]:
    """Every pair (i, n) with low[i] <= n < high[i] and n within the limits, as two arrays."""
    first, end = (np.ceil(each).clip(limits.start, limits.stop).astype(int) for each in (low, high))
    counts = end - first
    numbers = np.repeat(end - np.cumsum(counts), counts) + np.arange(counts.sum())
    return np.repeat(np.arange(len(counts)), counts), numbers


def _covered_centres(corners: Floats, rows: range, columns: int) -> tuple[Ints, Ints, Ints]:
    """Each pair of a simplex and a line through it: the simplex, the row and the column.

    A row enters and leaves a simplex's shadow where it crosses the shadows of two edges. The
    `corners` are in pixels, and in plan; shape (simplices, corners, 2).
    """
    # In this order, the simplices on both sides of an edge find the same crossings, to the bit.
    corners = np.take_along_axis(corners, corners[..., 1:].argsort(axis=1), axis=1)
    simplex, row = _whole_numbers(corners[:, 0, 1], corners[:, -1, 1], rows)
    u, v = corners[simplex].T
    entry = np.full(len(row), np.inf)
    exit_ = np.full(len(row), -np.inf)
    for a, b in combinations(range(len(u)), 2):
        crosses = (v[a] <= row) & (row < v[b])
        at = u[a] + (u[b] - u[a]) * (row - v[a]) / np.where(crosses, v[b] - v[a], 1)
        np.minimum(entry, at, out=entry, where=crosses)
        np.maximum(exit_, at, out=exit_, where=crosses)
    span, column = _whole_numbers(entry, exit_, range(columns))
    return simplex[span], row[span], column


def _segments(corners: Floats, simplex: Ints, centres: Floats) -> tuple[Floats, Floats]:
    """Where the lines at these centres (n, 2) enter and leave their simplices.

    Returns:
        The heights of the bottoms and tops, shape (2, n); and their barycentric coordinates, shape
        (2, corners, n).
    """
    gradients = barycentric(corners, corners[:, 0])[1].T.take(simplex, axis=2)
    origins = corners[:, 0].T.take(simplex, axis=1)
    # The coordinates on each line, at the height of the simplex's first corner.
    level = sum(gradients[axis] * (centres[:, axis] - origins[axis]) for axis in (0, 1))
    level = np.asarray(level)
    level[0] += 1
    if len(origins) == 2:
        return np.outer([0.0, 1.0], np.ones(len(simplex))), np.array([level, level])
    slopes = gradients[2]
    with np.errstate(divide="ignore", invalid="ignore"):
        to_faces = -level / slopes
    to_bottom = np.where(slopes > 0, to_faces, -np.inf).max(axis=0)
    to_top = np.where(slopes < 0, to_faces, np.inf).min(axis=0)
    rises = np.array([to_bottom, to_top])
    return origins[2] + rises, level + slopes * rises[:, None]


def _not_negative(a: Floats, b: Floats, c: Floats) -> tuple[Floats, Floats]:
    """The start and the end of the part of [0, 1] where a + b s + c s² is not negative.

    The signs at 0 and 1 decide. If both are negative, the start is the end.
    """
    is_wet_below = a >= 0
    is_wet_above = a + b + c >= 0
    root = np.zeros(len(a))
    crosses = is_wet_below != is_wet_above
    a, b, c = a[crosses], b[crosses], c[crosses]
    q = -(b + np.copysign(np.sqrt((b**2 - 4 * a * c).clip(0)), b)) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second = a / q, q / c
        nearer = np.where(abs(second - 0.5) < abs(first - 0.5), second, first)
    root[crosses] = np.nan_to_num(nearer).clip(0, 1)
    return np.where(is_wet_below, 0.0, root), np.where(is_wet_above, 1.0, root)
