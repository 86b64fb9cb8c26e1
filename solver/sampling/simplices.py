"""A part of the mesh as simplices, for integrating what is finer than they are. Per rank."""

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
from brinkflow.solver.sampling import scatter
from brinkflow.solver.sampling.composite import CompositeRule, Points
from brinkflow.solver.sampling.cutting import Known, rows_of
from brinkflow.solver.sampling.pixels import PixelGrid
from brinkflow.solver.sampling.upscaling import CellBoxes


class Simplices:
    """Some subcells, or their primal faces, and the composite rules on them.

    Args:
        subcells: In rising order. Unless `on_face`, they make up whole cells.
    """

    def __init__(self, mesh: SplitMesh, elements: Elements, subcells: Ints, on_face: bool) -> None:
        self.mesh = mesh
        self.elements = elements
        self.subcells = subcells
        self.on_face = on_face
        self._features: dict[tuple[Expression, ...], Features] = {}

    def features(self, roots: tuple[Expression, ...]) -> Features:
        """As `features_of`, found once."""
        if roots not in self._features:
            self._features[roots] = features_of(roots, self.mesh.dim)
        return self._features[roots]

    def rule(
        self, coefficient: Coefficient, subcells: Ints, time: float, degree: int
    ) -> CompositeRule:
        """One that is exact to a degree between the jumps of a quantity, on whole cells."""
        pixels = self.pixels(coefficient)
        return CompositeRule(
            self.corners(subcells),
            self.features(coefficient.components),
            self.known(coefficient, subcells, time),
            degree,
            pixels,
            self.pixelated(pixels, subcells)[0],
        )

    def boxes(
        self, coefficient: Coefficient, subcells: Ints, time: float
    ) -> tuple[Flags, Iterator[Points]]:
        """A quicker rule for a quantity without coordinates, in the cells that are boxes.

        Gives their subcells, and points that each belong to the first subcell of a cell and stand
        for the part of a pixel in that whole cell.
        """
        mesh, pixels = self.mesh, self.pixels(coefficient)
        is_box = self.pixelated(pixels, subcells)[1] & (not is_spatial(coefficient.symbols))
        first = np.flatnonzero(is_box & (subcells == mesh.start[mesh.cell[subcells]]))

        def points() -> Iterator[Points]:
            boxes = CellBoxes(mesh, mesh.cell[subcells[first]])
            known = self.known(coefficient, subcells[first], time)
            volumes = (boxes.high - boxes.low).prod(axis=1) / mesh.volume[subcells[first]]
            for box, share, centres in pixels.within_boxes(boxes.low, boxes.high):
                values = {raster: raster.nearest(list(centres)) for raster in pixels.rasters}
                symbols = rows_of(known, box) | as_symbols(centres.T) | dict(values.items())
                kept = np.flatnonzero(np.isfinite(list(values.values())).all(axis=0))
                reference = np.zeros((len(kept), mesh.dim))
                weights = (share * volumes[box])[kept]
                yield Points(first[box[kept]], reference, weights, rows_of(symbols, kept))

        return is_box, points() if len(first) else iter(())

    def known(self, coefficient: Coefficient, subcells: Ints, time: float) -> Known:
        """The symbols of a quantity other than the coordinates; rasters at the cells' centres."""
        mesh = self.mesh
        known: dict[Hashable, Any] = {"t": time, scatter.SEED: mesh.slot[subcells]}
        known[scatter.SAMPLES] = scatter.samples_for(mesh.extent.cells, mesh.dim)
        for name in coefficient.symbols:
            if isinstance(name, Raster):
                with naming(key=coefficient.key):
                    known[name] = name.sample(mesh.x[subcells, 0])
            elif isinstance(name, RandomField):
                known[name] = name.sample(mesh.primal.root[mesh.cell[subcells]])
            elif name in ("nx", "ny", "nz"):
                known[name] = mesh.normal[subcells, AXES.index(name[1])]
        return known

    def corners(self, subcells: Ints) -> Floats:
        """Those of the simplices; shape (subcells, m + 1, dim)."""
        return self.mesh.x[subcells, int(self.on_face) :]

    def pixels(self, coefficient: Coefficient) -> PixelGrid:
        """The grid of a quantity's rasters. On a face they keep the values at the cell's centre."""
        rasters = [] if self.on_face else averaged_rasters(coefficient.components)
        return PixelGrid(rasters, self.mesh.dim)

    def pixelated(self, pixels: PixelGrid, subcells: Ints) -> tuple[Flags, Flags]:
        """For each subcell, whether the box around its cell meets several pixels, and if there
        are rasters, whether the cell is that box."""
        if not (pixels.rasters and len(subcells)):
            return np.zeros(len(subcells), bool), np.zeros(len(subcells), bool)
        groups = self.groups(subcells)
        boxes = CellBoxes(self.mesh, self.mesh.cell[subcells[np.diff(groups, prepend=-1) > 0]])
        first, last = pixels.covering(boxes.low, boxes.high)
        return (last - first > 1).any(axis=1)[groups], boxes.is_filled[groups]

    def groups(self, subcells: Ints) -> Ints:
        """Numbers from 0 for the cells of some subcells, or for their faces."""
        owners = subcells if self.on_face else self.mesh.cell[subcells]
        return np.cumsum(np.diff(owners, prepend=-1) > 0) - 1

    def whole_cells(self, subcells: Ints, flags: Flags) -> Flags:
        """Flags for some subcells, spread over their cells."""
        groups = self.groups(subcells)
        return np.bincount(groups, flags)[groups] > 0


def as_symbols(points: Floats) -> dict[Hashable, Floats]:
    """Points (..., dim) as symbols."""
    return dict(zip(AXES, np.moveaxis(points, -1, 0), strict=False))
