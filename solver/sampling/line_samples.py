"""The scalar conductivity along a line through each of some cells, like the log of a borehole.

It shows what a cell alone cannot: which material is the host, and how many and how thick the layers
in that host are. Lengths are in units of the cell's width along its line. Per rank.
"""

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.solver.sampling.conductivity import FineConductivity

#: A line reaches so many widths to either side of its cell's centre.
_REACH = 6.0
#: A layer is near the cell if it comes this close to the centre: one width, less rounding.
_NEAR = 0.997


class LineSamples:
    """Samples in order along lines through cells' centres. Each stands for a segment of its line.

    Args:
        rows: One of `conductivity`'s rows in each cell.
        direction: The lines' unit vectors; shape (lines, dim).
        width: The cells' widths along those.

    Attributes:
        line, k: For each sample, its line and the scalar conductivity.
    """

    def __init__(
        self, conductivity: FineConductivity, rows: Ints, direction: Floats, width: Floats
    ) -> None:
        mesh = conductivity.mesh
        centre = mesh.x[conductivity.subcells[rows], 0]
        step = width[:, None] * direction
        with np.errstate(divide="ignore"):  # a line ends at the mesh's bounding box
            to_sides = (mesh.box[:, None] - centre) / step
        start = to_sides.min(axis=0).max(axis=1).clip(-_REACH)
        end = to_sides.max(axis=0).min(axis=1).clip(max=_REACH)
        ends = centre[:, None] + np.column_stack([start, end])[..., None] * step[:, None]

        batches = [
            (points.owner, points.reference[:, 0], points.weights, k)
            for points, k in conductivity.on_simplices(ends, rows)
        ]
        line, reference, weight, k = map(np.concatenate, zip(*batches, strict=True))
        order = np.lexsort((reference, line))
        line, weight, k = line[order], weight[order], k[order]
        line_length = (end - start)[line]
        length = line_length * weight
        passed = np.cumsum(weight) - line  # since the weights of each line sum to 1
        midpoint = start[line] + line_length * passed - length / 2

        is_valid = np.isfinite(k)
        self.line = line[is_valid]
        self.k = k[is_valid]
        self._count = len(rows)
        self._midpoint = midpoint[is_valid]
        self._length = length[is_valid]

    def quantile(self, fraction: float) -> Floats:
        """That quantile of k on each line, by length; NaN for a line without valid samples."""
        order = np.lexsort((self.k, self.line))
        total = np.bincount(self.line, self._length, self._count)
        length_below = np.cumsum(self._length[order]) - (np.cumsum(total) - total)[self.line]
        is_reached = length_below >= fraction * total[self.line]
        quantiles = np.full(self._count, np.nan)
        np.fmin.at(quantiles, self.line[is_reached], self.k[order][is_reached])
        return quantiles

    def layers_near_cell(self, in_layer: Flags) -> tuple[Ints, Floats]:
        """For each line, the number of layers near its cell, and the thickness of the thickest.

        A layer is a run of consecutive samples that are `in_layer`.
        """
        starts_line = np.diff(self.line, prepend=-1) > 0
        starts_run = starts_line | (np.diff(in_layer.astype(int), prepend=-1) != 0)
        run = np.cumsum(starts_run) - 1
        is_near = abs(self._midpoint) - self._length / 2 < _NEAR
        counted = np.bincount(run, in_layer & is_near) > 0
        line_of_run = self.line[starts_run][counted]
        thickest = np.zeros(self._count)
        np.maximum.at(thickest, line_of_run, np.bincount(run, self._length)[counted])
        return np.bincount(line_of_run, minlength=self._count), thickest
