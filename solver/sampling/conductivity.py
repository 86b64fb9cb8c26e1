"""A conductivity, a diffusion or a drag at points within the cells that do not resolve it.

All three are treated as a conductivity K. Where one number must stand for the tensor, that is the
*scalar conductivity* k = trace(K) / dim. Per rank.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from brinkflow.casefile.coefficient import DEFINITE, Coefficient
from brinkflow.casefile.fields import averaged_rasters
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.averages import Averages
from brinkflow.solver.sampling.mesh_part import MeshPart
from brinkflow.solver.sampling.pixels import PixelGrid
from brinkflow.solver.sampling.quadrature import CutCellRule, QuadraturePoints
from brinkflow.solver.sampling.symbols import coordinate_symbols, evaluate_columns, rows_of

#: A diffusion of zero counts as this fraction of the greatest in its cell. Less would be lost in
#: the rounding of that.
_LEAST_FRACTION = 1e-11
#: The points per pixel along a face or a line. It is no round number, so rounding decides nothing.
_POINTS_PER_PIXEL = 2.13
#: The fewest points along a face or a line through a raster.
_FEWEST_POINTS = 16


def scalar_conductivity(K: Floats) -> Floats:
    """trace(K) / dim, for packed tensors of shape (..., entries)."""
    return tensor_arrays.diagonal(K).mean(axis=-1)


class FineConductivity:
    """K in the unresolved subcells of one region. It is positive definite.

    For a drag α, K = (α + `slit_drag`)^-1, as in `upscale`.

    Attributes:
        subcells: In rising order, and making up whole cells. *Rows* are indices into this.
        is_drag: Whether the coefficient is a drag.
        slit_drag: For each row, what is added to a drag; zero for other coefficients.
        floor: For each row, the least value that a diffusion is given; zero for others.
    """

    def __init__(self, part: MeshPart, coefficient: Coefficient, averages: Averages) -> None:
        self.part = part
        self.mesh = part.mesh
        self.coefficient = coefficient
        self.averages = averages
        self.subcells = averages.subcells
        self.rasters = averaged_rasters(coefficient.components)
        self.is_drag = averages.slit_drag is not None
        self._may_vanish = not self.is_drag and coefficient.rule is not DEFINITE
        zeros: Floats = np.zeros(len(self.subcells))
        self.slit_drag = zeros if averages.slit_drag is None else averages.slit_drag
        self.floor = _LEAST_FRACTION * self._greatest_in_cell() if self._may_vanish else zeros

    def from_values(self, values: Floats, rows: Ints) -> Floats:
        """K from the coefficient's values in some rows. Both have shape (rows, entries)."""
        identity = tensor_arrays.identity(self.mesh.dim)
        if self.is_drag:
            return tensor_arrays.inverse(values + self.slit_drag[rows, None] * identity)
        if self._may_vanish:
            raised = np.maximum(values * (1 + _LEAST_FRACTION), self.floor[rows, None])
            return np.where(identity, raised, values)
        return values

    def in_subcells(self, rows: Ints, degree: int) -> Iterator[tuple[QuadraturePoints, Floats]]:
        """Batches of a cut-cell rule on rows that make up whole cells, and K at their points."""
        for points in self.part.rule(self.coefficient, self.subcells[rows], 0.0, degree):
            values = self.coefficient.evaluate(points.symbols)
            yield points, self.from_values(values, rows[points.owner])

    def on_simplices(
        self, x: Floats, rows: Ints, normal: Floats | None = None
    ) -> Iterator[tuple[QuadraturePoints, Floats]]:
        """Batches of a rule on lines or triangles, and the scalar conductivity at their points.

        Args:
            x: Their corners, (rows, m + 1, dim). They may leave the cells, so the result is NaN
                where the coefficient has no valid value.
            normal: For faces, their unit normals, (rows, dim). A face may lie on the edge of a
                pixel, so it takes the greater of the values on its two sides.
        """
        constants = self.part.constants(self.coefficient, self.subcells[rows], 0.0)
        if not self.rasters:
            features = self.part.features(self.coefficient)
            no_pixels = PixelGrid([], 0)
            for points in CutCellRule(x, features, constants, 3, no_pixels, np.zeros(len(x), bool)):
                yield points, self._scalar(points.symbols, rows[points.owner])
            return
        pixel = min(raster.pixel.min() for raster in self.rasters)
        for points, positions in self._uniform_points(x):
            sides = [positions]
            if normal is not None:
                shift = 1e-3 * pixel * normal[points.owner]
                sides = [positions + shift, positions - shift]
            symbols = rows_of(constants, points.owner) | coordinate_symbols(positions)
            found = []
            for side in sides:
                symbols |= {raster: raster.nearest(list(side.T)) for raster in self.rasters}
                found.append(self._scalar(symbols, rows[points.owner]))
            yield points, np.fmax.reduce(found)

    def _greatest_in_cell(self) -> Floats:
        """For each row, the greatest scalar value in its cell; tiny but positive if that is 0."""
        cell = self.part.cell_index(self.subcells)
        greatest = np.full(cell[-1] + 1, np.finfo(float).tiny ** 0.25)
        for points in self.part.rule(self.coefficient, self.subcells, 0.0, 1):
            k = scalar_conductivity(self.coefficient.evaluate(points.symbols))
            np.maximum.at(greatest, cell[points.owner], k)
        return greatest[cell]

    def _scalar(self, symbols: Mapping[Hashable, Any], rows: Ints) -> Floats:
        """The scalar conductivity at points, one in each of `rows`; NaN for an invalid value."""
        values = evaluate_columns(self.coefficient.components, symbols, len(rows))
        with np.errstate(all="ignore"):
            is_valid = np.isfinite(values).all(axis=1) & self.coefficient.rule.holds(values)
            return np.where(is_valid, scalar_conductivity(self.from_values(values, rows)), np.nan)

    def _uniform_points(self, x: Floats) -> Iterator[tuple[QuadraturePoints, Floats]]:
        """Batches of evenly spaced points on simplices, a few per pixel, and their coordinates.

        The points on a face follow from its corners alone, so both its cells have the same.
        """
        m = x.shape[1] - 1
        extent = np.ptp(x, axis=1)
        pixels = [(extent[:, : len(each.pixel)] / each.pixel).max(axis=1) for each in self.rasters]
        wanted = np.maximum(_POINTS_PER_PIXEL * np.max(pixels, axis=0), _FEWEST_POINTS)
        exponents = np.ceil(2 * np.log2(wanted))  # rounded up to a power of √2
        for exponent in np.unique(exponents):
            alike = np.flatnonzero(exponents == exponent)
            per_edge = int(2 ** (exponent / 2))
            lattice = simplex.lattice(m, per_edge - 1) * (per_edge - 1)
            reference = (lattice + 0.4 / m**0.5) / per_edge
            count = len(reference)
            for batch in batches(len(alike), 8 * count):
                rows = alike[batch]
                positions = x[rows, :1] + reference @ (x[rows, 1:] - x[rows, :1])
                points = QuadraturePoints(
                    owner=rows.repeat(count),
                    reference=np.tile(reference, (len(rows), 1)),
                    weights=np.full(count * len(rows), 1 / count),
                    symbols={},
                )
                yield points, positions.reshape(-1, x.shape[2])
