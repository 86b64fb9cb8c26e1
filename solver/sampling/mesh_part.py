"""A region's subcells, or its faces on one boundary, and quadrature rules on them. Per rank."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.fields import RandomField, Raster, averaged_rasters
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import naming
from brinkflow.core.expressions.features import Features, features_of, is_spatial
from brinkflow.core.expressions.graph import Expression
from brinkflow.core.tensors import AXES
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling import monte_carlo
from brinkflow.solver.sampling.boxes import CellBoxes
from brinkflow.solver.sampling.cache import UsageCache
from brinkflow.solver.sampling.pixels import PixelGrid
from brinkflow.solver.sampling.quadrature import CutCellRule, QuadraturePoints
from brinkflow.solver.sampling.symbols import Constants, coordinate_symbols, rows_of


class MeshPart:
    """Some subcells or, if `on_face`, their primal faces. Either are simplices, of dimension m.

    A coefficient is averaged over a primal cell, or on a boundary over one face. So wherever a
    method takes `subcells`, they are in rising order and, unless `on_face`, make up whole cells.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements, subcells: Ints, on_face: bool) -> None:
        self.mesh = mesh
        self.elements = elements
        self.subcells = subcells
        self.on_face = on_face
        self.m = mesh.dim - 1 if on_face else mesh.dim
        self._features: UsageCache[tuple[Expression, ...], Features] = UsageCache()

    def features(self, coefficient: Coefficient) -> Features:
        """The jumps, kinks and peaks of a coefficient's expressions."""
        components = coefficient.components
        return self._features.get(components, lambda: features_of(components, self.mesh.dim))

    def release_unused(self) -> None:
        """Forget the features that have not been asked for since the last call."""
        self._features.release_unused()

    def rule(
        self, coefficient: Coefficient, subcells: Ints, time: float, degree: int
    ) -> CutCellRule:
        """A rule on the simplices that is exact to a degree between a coefficient's jumps."""
        pixels = self.pixels(coefficient)
        spans_pixels, _ = self.cells_on_pixels(pixels, subcells)
        return CutCellRule(
            self.corners(subcells),
            self.features(coefficient),
            self.constants(coefficient, subcells, time),
            degree,
            pixels,
            spans_pixels,
        )

    def box_rule(
        self, coefficient: Coefficient, subcells: Ints, time: float
    ) -> tuple[Flags, Iterator[QuadraturePoints]]:
        """A rule for means over cells that are axis-parallel boxes, which needs no clipping.

        It applies if the coefficient varies only through rasters. Returns the subcells to which it
        applies, and one point for each overlap of a cell with a pixel. The cell's first subcell
        owns all those points, and their weights are relative to that subcell's volume.
        """
        mesh = self.mesh
        pixels = self.pixels(coefficient)
        _, is_box = self.cells_on_pixels(pixels, subcells)
        applies = is_box & (not is_spatial(coefficient.symbols))
        owners = np.flatnonzero(applies & (subcells == mesh.start[mesh.cell[subcells]]))

        def points() -> Iterator[QuadraturePoints]:
            if not len(owners):
                return
            boxes = CellBoxes(mesh, mesh.cell[subcells[owners]])
            constants = self.constants(coefficient, subcells[owners], time)
            relative_volume = boxes.extent.prod(axis=1) / mesh.volume[subcells[owners]]
            for box, fraction, centres in pixels.overlaps_with_boxes(boxes.low, boxes.high):
                symbols = rows_of(constants, box) | coordinate_symbols(centres.T)
                symbols |= {raster: raster.nearest(list(centres)) for raster in pixels.rasters}
                has_data = np.isfinite([symbols[raster] for raster in pixels.rasters]).all(axis=0)
                kept = np.flatnonzero(has_data)
                yield QuadraturePoints(
                    owner=owners[box[kept]],
                    reference=np.zeros((len(kept), mesh.dim)),
                    weights=(fraction * relative_volume[box])[kept],
                    symbols=rows_of(symbols, kept),
                )

        return applies, points()

    def constants(self, coefficient: Coefficient, subcells: Ints, time: float) -> Constants:
        """A coefficient's symbols other than x, y and z. Rasters are taken at cells' centres."""
        mesh = self.mesh
        constants: dict[Hashable, Any] = {
            "t": time,
            monte_carlo.SEED: mesh.file_row[subcells],
            monte_carlo.SAMPLES: monte_carlo.samples_per_subcell(mesh.counts.cells, mesh.dim),
        }
        for name in coefficient.symbols:
            if isinstance(name, Raster):
                with naming(key=coefficient.key):
                    constants[name] = name.sample(mesh.x[subcells, 0])
            elif isinstance(name, RandomField):
                constants[name] = name.sample(mesh.primal.root[mesh.cell[subcells]])
            elif name in ("nx", "ny", "nz"):
                constants[name] = mesh.normal[subcells, AXES.index(name[1])]
        return constants

    def corners(self, subcells: Ints) -> Floats:
        """The simplices' corners; shape (subcells, m + 1, dim)."""
        return self.mesh.x[subcells, 1:] if self.on_face else self.mesh.x[subcells]

    def measures(self, subcells: Ints) -> Floats:
        """The simplices' volumes or areas."""
        return self.mesh.area[subcells] if self.on_face else self.mesh.volume[subcells]

    def pixels(self, coefficient: Coefficient) -> PixelGrid:
        """The grid of the rasters to be averaged. A face has none: it takes its cell's centre."""
        rasters = [] if self.on_face else averaged_rasters(coefficient.components)
        return PixelGrid(rasters, self.mesh.dim)

    def cells_on_pixels(self, pixels: PixelGrid, subcells: Ints) -> tuple[Flags, Flags]:
        """For each subcell: whether its cell's bounding box meets several pixels, and whether the
        cell fills that box. Both are false if there are no rasters."""
        if not (pixels.rasters and len(subcells)):
            return np.zeros(len(subcells), bool), np.zeros(len(subcells), bool)
        cell = self.cell_index(subcells)
        boxes = CellBoxes(self.mesh, self.mesh.cell[subcells[first_rows(cell)]])
        first, last = pixels.pixel_ranges(boxes.low, boxes.high)
        return (last - first > 1).any(axis=1)[cell], boxes.is_filled[cell]

    def cell_index(self, subcells: Ints) -> Ints:
        """Each subcell's cell, counted from 0 among these subcells. Faces count one by one."""
        owners = subcells if self.on_face else self.mesh.cell[subcells]
        return np.cumsum(np.diff(owners, prepend=-1) > 0) - 1

    def any_in_cell(self, subcells: Ints, flags: Flags) -> Flags:
        """For each subcell, whether any subcell of its cell is flagged."""
        cell = self.cell_index(subcells)
        return np.bincount(cell, flags)[cell] > 0


def first_rows(cell_index: Ints) -> Ints:
    """Where each cell starts in a result of `MeshPart.cell_index`."""
    return np.flatnonzero(np.diff(cell_index, prepend=-1))
