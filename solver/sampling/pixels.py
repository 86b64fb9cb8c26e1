"""The overlaps of rasters' pixels with boxes and with simplices. Per rank."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.fields import Raster
from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.algebra.library import load_library
from brinkflow.solver.sampling.boxes import ROUNDING, SLACK, bounding_boxes

#: The overlaps in one batch.
_BATCH = 2**16


@dataclass(frozen=True)
class Overlaps:
    """Intersections of simplices with pixels. Arrays have a row for each intersection.

    Attributes:
        simplex: The simplex that it is a part of.
        fraction: Its volume, over that of the simplex.
        centroid, covariance: In the simplex's reference coordinates; (n, dim) and (n, dim, dim).
        values: By raster, the pixel's value; NaN where it has no data.
    """

    simplex: Ints
    fraction: Floats
    centroid: Floats
    covariance: Floats
    values: dict[Hashable, Floats]


class PixelGrid:
    """The common refinement of some rasters' grids. Every raster is constant in each of its pixels.

    Attributes:
        edges: For each axis, the rising coordinates of the pixels' edges. The outermost pixels
            count as unbounded.
    """

    def __init__(self, rasters: Sequence[Raster], dim: int) -> None:
        self.rasters = rasters
        self.edges = []
        for axis in range(dim):
            edges = np.unique(np.concatenate([[], *(each.edges(axis) for each in rasters)]))
            self.edges.append(edges if len(edges) else np.array([0.0, 1.0]))

    def pixel_ranges(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        """The pixels that boxes meet: range(first, last) along each axis. All shapes are (n, dim).

        A box does not meet a pixel that it enters only by rounding, or by a file's few digits.
        """
        first = np.empty(low.shape, np.int32)
        last = np.empty(low.shape, np.int32)
        for axis, edges in enumerate(self.edges):
            start, end = low[:, axis], high[:, axis]
            slack = SLACK * np.maximum(end - start, np.diff(edges).max()) + ROUNDING * abs(start)
            slack = np.minimum(slack, (end - start) / 2)
            first[:, axis] = np.searchsorted(edges[1:-1], start + slack, "right")
            last[:, axis] = np.searchsorted(edges[1:-1], end - slack) + 1
        return first, np.maximum(last, first + 1)

    def overlaps_with_boxes(
        self, low: Floats, high: Floats
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The intersections of the pixels with boxes whose corners have shape (n, dim), in batches.

        Yields each one's box, its fraction of that box's volume, and its centre, (dim, overlaps).
        """
        first, last = self.pixel_ranges(low, high)
        offsets = _offsets(first, last)
        for begin in range(0, offsets[-1], _BATCH):
            overlap = np.arange(begin, min(begin + _BATCH, offsets[-1]))
            box = offsets.searchsorted(overlap, "right") - 1
            flat_index = overlap - offsets[box]  # within its box, with x fastest
            fraction = np.ones(len(box))
            centres = np.empty((low.shape[1], len(box)))
            for axis, edges in enumerate(self.edges):
                count = last[box, axis] - first[box, axis]
                flat_index, index = np.divmod(flat_index, count)
                pixel = first[box, axis] + index
                start = np.where(index == 0, low[box, axis], edges[pixel])
                end = np.where(index == count - 1, high[box, axis], edges[pixel + 1])
                fraction *= (end - start) / (high[box, axis] - low[box, axis])
                centres[axis] = (start + end) / 2
            yield box, fraction, centres

    def overlaps_with_simplices(self, x: Floats) -> Iterator[Overlaps]:
        """The intersections of the pixels with simplices (n, dim + 1, dim), in batches."""
        dim = x.shape[2]
        clip = load_library(MPI.COMM_SELF, __file__, DIM=dim).overlaps
        # The C function takes the edges of all axes in one array, and indices into that.
        edges = np.concatenate(self.edges)
        midpoints = (edges[:-1] + edges[1:]) / 2
        axis_starts = np.cumsum([0, *map(len, self.edges)], dtype=np.int32)[:-1]
        first, last = (each + axis_starts for each in self.pixel_ranges(*bounding_boxes(x)))
        offsets = _offsets(first, last)
        batch_starts = np.searchsorted(offsets, np.arange(0, offsets[-1], _BATCH))
        for start, end in pairwise(np.unique(np.r_[batch_starts, len(x)]).tolist()):
            capacity = int(offsets[end] - offsets[start])
            simplex = np.empty(capacity, np.int32)
            pixel = np.empty((capacity, dim), np.int32)
            moments = np.empty((capacity, 1 + dim + dim**2))
            corners = np.ascontiguousarray(x[start:end])
            ranges = first[start:end], last[start:end]
            count = clip(end - start, corners, edges, *ranges, simplex, pixel, moments)
            for begin in range(0, count, _BATCH):  # one simplex may overlap more than a batch
                rows = slice(begin, min(begin + _BATCH, count))
                centres = list(midpoints[pixel[rows]].T)
                yield Overlaps(
                    simplex=start + simplex[rows],
                    fraction=moments[rows, 0],
                    centroid=moments[rows, 1 : 1 + dim],
                    covariance=moments[rows, 1 + dim :].reshape(-1, dim, dim),
                    values={raster: raster.nearest(centres) for raster in self.rasters},
                )


def _offsets(first: Ints, last: Ints) -> Ints:
    """The running count of the pixels in n ranges, from 0; shape (n + 1,)."""
    return np.r_[0, np.cumsum((last - first).prod(axis=1, dtype=np.int64))]
