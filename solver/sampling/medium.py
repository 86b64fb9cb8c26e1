"""A conductivity, a diffusion or a drag as it is within the cells, and along lines. Per rank."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from brinkflow.casefile.coefficient import DEFINITE, Coefficient
from brinkflow.casefile.fields import averaged_rasters
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.expressions.graph import evaluate
from brinkflow.forms import simplex
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.averages import Averages
from brinkflow.solver.sampling.composite import CompositeRule, Points
from brinkflow.solver.sampling.cutting import rows_of
from brinkflow.solver.sampling.pixels import PixelGrid
from brinkflow.solver.sampling.simplices import Simplices, as_symbols

#: What does not conduct at all counts as this share of the best in its cell. Less would be
#: lost in the rounding of that.
_SHUT = 1e-11
#: The points to a pixel along a face or a line; no round number, so that rounding decides nothing.
_PER_PIXEL = 2.13
#: A transect reaches so many widths of its cell to either side.
_REACH = 6.0


class Medium:
    """One region's material in its rough subcells, as a conductivity K.

    For a drag α that is (α + `viscous`)^-1, as in `upscaled`.

    Attributes:
        subcells: In rising order. "Rows" are places in this.
        viscous, floor: For each row, what is added to a drag, and the least diffusion; or zeros.
    """

    def __init__(self, simplices: Simplices, coefficient: Coefficient, averages: Averages) -> None:
        self.simplices, self.coefficient, self.averages = simplices, coefficient, averages
        self.mesh, self.subcells = simplices.mesh, averages.subcells
        self.rasters = averaged_rasters(coefficient.components)
        self.viscous: Floats = np.zeros(len(self.subcells))
        self.floor: Floats = np.zeros(len(self.subcells))
        if averages.viscous is not None:
            self.viscous = averages.viscous
        elif coefficient.rule is not DEFINITE:
            cell = simplices.groups(self.subcells)
            greatest = np.full(cell[-1] + 1, np.finfo(float).tiny ** 0.25)
            for points in simplices.rule(coefficient, self.subcells, 0.0, 1):
                np.maximum.at(
                    greatest, cell[points.owner], size(coefficient.evaluate(points.symbols))
                )
            self.floor = _SHUT * greatest[cell]

    def conductivity(self, values: Floats, rows: Ints) -> Floats:
        """From the quantity's values in some rows; shape (rows, entries)."""
        identity = tensor_arrays.identity(self.mesh.dim)
        if self.averages.viscous is not None:
            return tensor_arrays.inverse(values + self.viscous[rows, None] * identity)
        if self.coefficient.rule is DEFINITE:
            return values
        return np.where(identity, np.maximum(values * (1 + _SHUT), self.floor[rows, None]), values)

    def within(self, rows: Ints, degree: int) -> Iterator[tuple[Points, Floats]]:
        """A composite rule on the subcells of some whole cells, and K at its points."""
        for points in self.simplices.rule(self.coefficient, self.subcells[rows], 0.0, degree):
            yield (
                points,
                self.conductivity(self.coefficient.evaluate(points.symbols), rows[points.owner]),
            )

    def along(
        self, x: Floats, rows: Ints, aside: Floats | None = None
    ) -> Iterator[tuple[Points, Floats]]:
        """A rule on lines or triangles (rows, m + 1, dim), and the `size` of K at its points.

        They may leave the cells, so the size is NaN where the quantity has no valid value. Of a
        raster it is the greater of those a little way along ± `aside`, of shape (rows, dim).
        """
        coefficient, simplices = self.coefficient, self.simplices
        known = simplices.known(coefficient, self.subcells[rows], 0.0)
        if not self.rasters:
            features, none = simplices.features(coefficient.components), np.zeros(len(x), bool)
            for points in CompositeRule(x, features, known, 3, PixelGrid([], 0), none):
                yield points, self._sizes(points, rows)
            return
        pixel = min(raster.pixel.min() for raster in self.rasters)
        for points, places in self._lattices(x):
            symbols, sizes = rows_of(known, points.owner) | as_symbols(places), []
            shift = 0 if aside is None else 1e-3 * pixel * aside[points.owner]
            for moved in (places + shift, places - shift)[: 1 if aside is None else 2]:
                symbols |= {raster: raster.nearest(list(moved.T)) for raster in self.rasters}
                sizes.append(self._sizes(replace(points, symbols=symbols), rows))
            yield points, reduce(np.fmax, sizes)

    def transects(self, rows: Ints, normal: Floats, width: Floats) -> "Transects":
        """Through the centres of the cells of some rows, along unit vectors (rows, dim), along
        which those cells have this width."""
        centre, arm = self.mesh.x[self.subcells[rows], 0], width[:, None] * normal
        with np.errstate(divide="ignore"):  # they end at the box around the mesh
            sides = (self.mesh.box[:, None] - centre) / arm
        start = sides.min(axis=0).max(axis=1).clip(-_REACH)
        end = sides.max(axis=0).min(axis=1).clip(max=_REACH)
        ends = centre[:, None] + np.column_stack([start, end])[..., None] * arm[:, None]
        parts = [
            (points.owner, points.reference[:, 0], points.weights, sizes)
            for points, sizes in self.along(ends, rows)
        ]
        owner, place, weight, size = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((place, owner))
        owner, weight, size = owner[order], weight[order], size[order]
        length = (end - start)[owner] * weight
        middle = start[owner] + (end - start)[owner] * (np.cumsum(weight) - owner) - length / 2
        kept = np.isfinite(size)
        return Transects(len(rows), owner[kept], middle[kept], length[kept], size[kept])

    def _sizes(self, points: Points, rows: Ints) -> Floats:
        entries = evaluate(self.coefficient.components, points.symbols)
        values = np.column_stack([np.broadcast_to(each, len(points.owner)) for each in entries])
        with np.errstate(all="ignore"):
            is_valid = np.isfinite(values).all(axis=1) & self.coefficient.rule.holds(values)
            return np.where(is_valid, size(self.conductivity(values, rows[points.owner])), np.nan)

    def _lattices(self, x: Floats) -> Iterator[tuple[Points, Floats]]:
        """Even points, a few to a pixel, and their coordinates. Those on a face follow from its
        corners alone, so both its cells have the same."""
        m, extent = x.shape[1] - 1, np.ptp(x, axis=1)
        pixels = [(extent[:, : len(r.pixel)] / r.pixel).max(axis=1) for r in self.rasters]
        levels = np.ceil(2 * np.log2(np.maximum(_PER_PIXEL * np.max(pixels, axis=0), 16)))
        for level in np.unique(levels):
            alike, count = np.flatnonzero(levels == level), int(2 ** (level / 2))
            reference = (simplex.lattice(m, count - 1) * (count - 1) + 0.4 / m**0.5) / count
            for batch in batches(len(alike), 8 * len(reference)):
                these, run = alike[batch], len(reference)
                places = x[these, :1] + reference @ (x[these, 1:] - x[these, :1])
                weights = np.full(run * len(these), 1 / run)
                points = Points(these.repeat(run), np.tile(reference, (len(these), 1)), weights, {})
                yield points, places.reshape(-1, x.shape[2])


def size(conductivity: Floats) -> Floats:
    """The mean of the diagonal, for tensors of shape (..., entries)."""
    return tensor_arrays.diagonal(conductivity).mean(axis=-1)


@dataclass(frozen=True)
class Transects:
    """The `size` of K at points of some lines, in order. Arrays have a row for each point.

    Attributes:
        count, owner: The number of lines, and that of the point's.
        place, length: The middle and the length of its stretch, in widths of the line's cell.
    """

    count: int
    owner: Ints
    place: Floats
    length: Floats
    size: Floats

    def quantile(self, share: float) -> Floats:
        """The size that this share of each line stays within; NaN for one without points."""
        order = np.lexsort((self.size, self.owner))
        total = np.bincount(self.owner, self.length, self.count)
        below = np.cumsum(self.length[order]) - (np.cumsum(total) - total)[self.owner]
        reached = below >= share * total[self.owner]
        found = np.full(self.count, np.nan)
        np.fmin.at(found, self.owner[reached], self.size[order][reached])
        return found

    def beds(self, flags: Flags) -> tuple[Ints, Floats]:
        """For each line, the number of stretches of flagged points that come within a width of its
        cell's centre, and the length of the longest of those."""
        is_first = (np.diff(self.owner, prepend=-1) > 0) | (np.diff(1 * flags, prepend=-1) != 0)
        stretch, line = np.cumsum(is_first) - 1, self.owner[is_first]
        is_near = np.bincount(stretch, flags & (abs(self.place) - self.length / 2 < 0.997)) > 0
        longest = np.zeros(self.count)
        np.maximum.at(longest, line[is_near], np.bincount(stretch, self.length)[is_near])
        return np.bincount(line[is_near], minlength=self.count), longest
