"""The resistance K^-1 within cells that a layer crosses other than along their sides.

One upscaled tensor per cell serves where the cells are boxes aligned with the layer. Among
triangles, or where the layer dips, the cells that it cuts make a ragged band, and water would leak
where that band is narrow. So there the cell is a *laminate*, which keeps the resistance across the
layer where the layer is:

    K^-1(x) ≈ B + n nᵀ / (n·K(x) n)

n is the layer's normal, and the constant B holds the resistance along the layer. The form gets the
L2 projection of this onto P^2k, which gives the same integrals for velocities in P^k. Flow straight
across plane layers is then exact on any mesh.

There are three other models, among which `layer_models.py` chooses:

- Where barriers intersect, or a raster's steps blur n, water would leak along B. There K^-1 is
  projected as it is, *pointwise*.
- A thin layer that conducts better than its host is taken out of K, and left to `fractures.py`.
- A cell that is no box and has no clear layers is partly a laminate across one axis.

Per rank.
"""

from typing import NamedTuple

import numpy as np

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.forms import simplex
from brinkflow.solver.sampling.boxes import CellBoxes
from brinkflow.solver.sampling.conductivity import FineConductivity
from brinkflow.solver.sampling.fractures import Fractures, find_fractures
from brinkflow.solver.sampling.layer_integrals import FractureRemoval, LayerIntegrals
from brinkflow.solver.sampling.layer_models import LayerModels, choose_models
from brinkflow.solver.sampling.layer_surfaces import Surface, surfaces_of_expression
from brinkflow.solver.sampling.raster_layers import find_raster_layers, varies_along_several_axes


class Resistance(NamedTuple):
    """K^-1, or a drag, on subcells that make up whole cells.

    Attributes:
        coefficients: Packed tensors in the Legendre basis; shape (subcells, terms, entries).
    """

    subcells: Ints
    coefficients: Floats


class Laminates:
    """The models of one region's unresolved cells. A cell without one keeps its upscaled tensor.

    Attributes:
        resistances: On disjoint sets of cells, none empty.
        fractures: Those in some of these cells. They conduct in parallel with the resistance.
    """

    def __init__(self, conductivity: FineConductivity) -> None:
        self._conductivity = conductivity
        self._degree = 2 * conductivity.part.elements.degree
        self.resistances: list[Resistance] = []
        self.fractures: list[Fractures] = []

        # The arrays of this class have an entry for each of the conductivity's rows.
        mesh = conductivity.mesh
        cells, self._cell = np.unique(mesh.cell[conductivity.subcells], return_inverse=True)
        self._boxes = CellBoxes(mesh, cells)
        self._extent = self._boxes.extent[self._cell]
        self._is_staircase = np.zeros(len(self._cell), bool)
        self._is_conductive_staircase = np.zeros(len(self._cell), bool)

        is_not_box = ~self._boxes.is_filled[self._cell]
        surfaces = self._find_surfaces(all_are_boxes=not is_not_box.any())
        is_layered = np.zeros(len(self._cell), bool)
        for surface in surfaces:
            is_layered |= surface.crosses & (is_not_box | surface.is_oblique)
        has_model = np.zeros(len(self._cell), bool)
        if len(rows := np.flatnonzero(is_layered)):
            present = [surface for surface in surfaces if surface.crosses[rows].any()]
            has_model[rows] = self._add_layered_cells(rows, present)
        if len(rows := np.flatnonzero(is_not_box & ~has_model)):
            self._add_partial_laminates(rows)

    def _find_surfaces(self, all_are_boxes: bool) -> list[Surface]:
        """The surfaces of the expression and of the rasters; but among boxes, only if some of
        them may be oblique."""
        conductivity = self._conductivity
        surfaces = []
        features = conductivity.part.features(conductivity.coefficient)
        if features.oblique or (features and not all_are_boxes):
            surfaces += surfaces_of_expression(conductivity)
        may_be_oblique = any(map(varies_along_several_axes, conductivity.rasters))
        if may_be_oblique or (conductivity.rasters and not all_are_boxes):
            surfaces.append(self._surface_of_rasters(may_be_oblique))
        return surfaces

    def _surface_of_rasters(self, may_be_oblique: bool) -> Surface:
        """All the rasters' layers as one surface, whose n nᵀ is constant in each cell.

        It counts as oblique between its steps too, or the band of cells would be ragged there.
        """
        conductivity, boxes = self._conductivity, self._boxes
        found = find_raster_layers(
            conductivity.rasters, boxes.low, boxes.high, conductivity.is_drag
        )
        self._is_staircase = found.is_staircase[self._cell]
        self._is_conductive_staircase = (found.is_staircase & found.all_conduct)[self._cell]
        orientation = found.orientation[self._cell]
        return Surface(
            crosses=orientation.any(axis=(1, 2)),
            normal_dyad=lambda points, rows: orientation[rows],
            is_oblique=may_be_oblique,
        )

    def _add_layered_cells(self, rows: Ints, surfaces: list[Surface]) -> Flags:
        """Add the resistance of cells that surfaces cross. Returns which rows have got one.

        A cell whose surfaces are no layers, such as one with a small disc, gets none.
        """
        conductivity = self._conductivity
        integrals = LayerIntegrals(conductivity, rows, surfaces, self._degree)
        models = choose_models(
            conductivity, rows, surfaces, integrals, self._extent[rows], self._is_staircase[rows]
        )
        has_only_resistance = (models.is_laminate | models.is_pointwise) & ~models.has_fracture
        has_only_resistance &= ~self._is_conductive_staircase[rows]
        coefficients = np.where(
            models.is_pointwise[:, None, None], integrals.resistance, integrals.normal_resistance
        )
        laminates = np.flatnonzero(has_only_resistance & ~models.is_pointwise)
        tangents = models.tangents[laminates]
        coefficients[laminates, 0] += integrals.tangential_resistance(laminates, tangents)
        if models.has_fracture.any():
            coefficients[models.has_fracture] = self._add_fractures(
                rows, surfaces, integrals, models
            )
        has_model = has_only_resistance | models.has_fracture
        if has_model.any():
            subcells = conductivity.subcells[rows[has_model]]
            self.resistances.append(Resistance(subcells, coefficients[has_model]))
        return has_model

    def _add_fractures(
        self, rows: Ints, surfaces: list[Surface], integrals: LayerIntegrals, models: LayerModels
    ) -> Floats:
        """Add the fractures of the rows that have one. Returns the resistance of their host."""
        conductivity = self._conductivity
        chosen = np.flatnonzero(models.has_fracture)
        rows = rows[chosen]
        threshold = models.fracture_threshold[chosen]
        removal = FractureRemoval(threshold, models.host[chosen])
        host = LayerIntegrals(conductivity, rows, surfaces, self._degree, removal)

        # A laminate keeps its whole resistance across the layers; the fracture acts along them.
        is_laminate = models.is_laminate[chosen]
        laminates = np.flatnonzero(is_laminate)
        tangents = models.tangents[chosen[laminates]]
        coefficients = np.where(
            is_laminate[:, None, None], integrals.normal_resistance[chosen], host.resistance
        )
        coefficients[laminates, 0] += host.tangential_resistance(laminates, tangents)

        # The mean conductivity that the fracture adds to its host's.
        excess = integrals.mean[chosen] - host.mean
        projector = tangents.mT @ tangents
        along_layers = integrals.tangential[chosen[laminates]] - host.tangential[laminates]
        excess[laminates] = projector @ along_layers @ projector

        # In a drag, an open fracture has the slit drag of its own aperture, not that of its cell.
        aperture = models.aperture[chosen]
        width_ratio = self._extent[rows].min(axis=1) / np.where(aperture > 0, aperture, np.inf)
        extra_drag = conductivity.slit_drag[rows] * (width_ratio**2 - 1).clip(0)
        volume = integrals.volume[chosen]
        conductance = excess * (volume / (1 + extra_drag * integrals.high[chosen]))[:, None, None]
        self.fractures.append(
            find_fractures(conductivity, rows, threshold, conductance, volume * host.removed)
        )
        return coefficients

    def _add_partial_laminates(self, rows: Ints) -> None:
        """Add the resistance of cells that are no boxes and have no clear layers.

        Such a cell keeps its upscaled tensor, but for the axis i along which that falls farthest
        below the arithmetic mean A. Along it, the resistance is

            θ / K_ii(x) + (1 - θ) / A,

        with θ such that the mean of this over the cell's bounding box is the upscaled resistance.
        θ is 1 for layers in series, and nearly 0 for an obstacle that the water can go round.
        """
        conductivity = self._conductivity
        averages, dim = conductivity.averages, conductivity.mesh.dim
        assert averages.arithmetic is not None and averages.harmonic is not None
        upscaled = conductivity.from_values(averages.coefficients[rows, 0], rows)
        diagonal = tensor_arrays.diagonal(upscaled)
        arithmetic = np.maximum(averages.arithmetic[rows], conductivity.floor[rows, None])
        harmonic = np.maximum(averages.harmonic[rows], conductivity.floor[rows, None])
        ratios = arithmetic / diagonal
        is_greatest = ratios >= (1 - 1e-9) * ratios.max(axis=1, keepdims=True)
        axis = is_greatest.argmax(axis=1)  # the first of those that tie but for rounding

        # The resistances along that axis.
        on_axis = np.arange(len(rows)), axis
        in_parallel = 1 / arithmetic[on_axis]
        in_series = 1 / harmonic[on_axis]
        effective = 1 / diagonal[on_axis]
        span = np.where(in_series > in_parallel, in_series - in_parallel, np.inf)
        theta = ((effective - in_parallel) / span).clip(0, 1)

        moments = np.zeros((len(rows), simplex.terms(dim, self._degree), 1))  # of 1 / K_ii
        with_data = np.zeros((len(rows), 1, 1))  # the fraction of the subcell
        for points, K in conductivity.in_subcells(rows, self._degree + 2):
            K_ii = np.take_along_axis(tensor_arrays.diagonal(K), axis[points.owner, None], axis=1)
            points.add_moments(moments, points.legendre(self._degree), 1 / K_ii)
            points.add_moments(with_data, points.legendre(0), np.ones_like(K_ii))
        theta[with_data[:, 0, 0] < 1 - 1e-6] = 0  # a raster has a gap there
        along_axis = theta[:, None] * moments[..., 0]
        along_axis[:, 0] += np.where(theta > 0, (1 - theta) * in_parallel, effective)

        dyad = tensor_arrays.packed(np.eye(dim)[:, None] * np.eye(dim)[..., None])[axis]  # e_i e_iᵀ
        coefficients = along_axis[..., None] * dyad[:, None]
        coefficients[:, 0] += tensor_arrays.inverse(upscaled) - effective[:, None] * dyad
        coefficients[:, 0] -= conductivity.slit_drag[rows, None] * tensor_arrays.identity(dim)
        self.resistances.append(Resistance(conductivity.subcells[rows], coefficients))
