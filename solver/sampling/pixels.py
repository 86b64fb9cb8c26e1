"""The pixels of some rasters, and their overlaps with simplices. Per rank."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.fields import Raster
from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.algebra.library import load_library
from brinkflow.solver.sampling.cutting import ROUNDING, SLACK, boxes_around

_BATCH = 2**16


@dataclass(frozen=True)
class Overlaps:
    """Parts of simplices, each within one pixel of every raster. Arrays have a row for each part.

    Attributes:
        simplex, share: The number of its simplex, and its share of that one's volume.
        centroid, covariance: In that one's reference coordinates; (n, dim) and (n, dim, dim).
        values: Each raster's; NaN in a gap.
    """

    simplex: Ints
    share: Floats
    centroid: Floats
    covariance: Floats
    values: dict[Raster, Floats]


class PixelGrid:
    """The rectilinear grid that has the pixels' edges of all of some rasters.

    Attributes:
        edges: The rising coordinates along each axis. The outer boxes reach without end.
    """

    def __init__(self, rasters: Sequence[Raster], dim: int) -> None:
        self.rasters = rasters
        self.edges = []
        for axis in range(dim):
            edges = np.unique(np.concatenate([[], *(each.edges(axis) for each in rasters)]))
            self.edges.append(edges if len(edges) else np.array([0.0, 1.0]))

    def covering(self, low: Floats, high: Floats) -> tuple[Ints, Ints]:
        """The places in `edges` between which boxes (n, dim) lie; each of shape (n, dim).

        An edge that lies on a box's side but for rounding, or the digits of a file, is on it.
        """
        first, last = np.empty((2, *low.shape), np.int32)
        for axis, edges in enumerate(self.edges):
            start, end = low[:, axis], high[:, axis]
            slack = SLACK * np.maximum(end - start, np.diff(edges).max()) + ROUNDING * abs(start)
            slack = np.minimum(slack, (end - start) / 2)
            first[:, axis] = np.searchsorted(edges[1:-1], start + slack, "right")
            last[:, axis] = np.searchsorted(edges[1:-1], end - slack) + 1
        return first, np.maximum(last, first + 1)

    def within_boxes(self, low: Floats, high: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The overlaps with boxes (n, dim), in batches: each one's box, its share of that box's
        volume, and its centre, of shape (dim, overlaps)."""
        first, last = self.covering(low, high)
        ends = np.r_[0, np.cumsum((last - first).prod(axis=1, dtype=np.int64))]
        for begin in range(0, ends[-1], _BATCH):
            rest = np.arange(begin, min(begin + _BATCH, ends[-1]))
            box = ends.searchsorted(rest, "right") - 1
            rest -= ends[box]
            share, centres = np.ones(len(box)), np.empty((low.shape[1], len(box)))
            for axis, edges in enumerate(self.edges):
                lowest, count = first[box, axis], last[box, axis] - first[box, axis]
                rest, step = np.divmod(rest, count)
                start = np.where(step == 0, low[box, axis], edges[lowest + step])
                end = np.where(step == count - 1, high[box, axis], edges[lowest + step + 1])
                share *= (end - start) / (high[box, axis] - low[box, axis])
                centres[axis] = (start + end) / 2
            yield box, share, centres

    def overlaps(self, x: Floats) -> Iterator[Overlaps]:
        """Those of simplices (n, dim + 1, dim), in batches."""
        dim = x.shape[2]
        library = load_library(MPI.COMM_SELF, __file__, DIM=dim)
        starts = np.cumsum([0, *map(len, self.edges)], dtype=np.int32)[:-1]
        edges = np.concatenate(self.edges)
        middles = (edges[:-1] + edges[1:]) / 2
        first, last = (each + starts for each in self.covering(*boxes_around(x)))
        ends = np.r_[0, np.cumsum((last - first).prod(axis=1, dtype=np.int64))]
        cuts = np.unique(np.r_[np.searchsorted(ends, np.arange(0, ends[-1], _BATCH)), len(x)])
        for start, end in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
            room = int(ends[end] - ends[start])
            simplex, box = np.empty(room, np.int32), np.empty((room, dim), np.int32)
            moments = np.empty((room, 1 + dim + dim**2))
            corners = np.ascontiguousarray(x[start:end])
            count = library.overlaps(
                end - start,
                corners,
                edges,
                first[start:end],
                last[start:end],
                simplex,
                box,
                moments,
            )
            for part in range(0, count, _BATCH):
                rows = slice(part, min(part + _BATCH, count))
                centres = list(middles[box[rows]].T)
                yield Overlaps(
                    start + simplex[rows],
                    moments[rows, 0],
                    moments[rows, 1 : 1 + dim],
                    moments[rows, 1 + dim :].reshape(-1, dim, dim),
                    {raster: raster.nearest(centres) for raster in self.rasters},
                )
