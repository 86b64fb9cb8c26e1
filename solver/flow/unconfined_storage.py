"""The water that unconfined ground stores: in its pores up to the water table, and by compression.

A cell has one store, which follows the cell's own mean pressure. Each cell's water is thus an
increasing function of an unknown that it shares with no other, so storage never keeps a stage from
having a solution, however short the stage is. All subcells of a cell fill alike: a flat cell could
pass other sinks only sideways, which dry ground hardly allows.

Within a cell the table is taken parallel to the bedding, so that a film on steep bedrock holds the
water of its depth. A cell of a layered mesh then fills evenly from its floor to its roof. A simplex
has no bedding of its own. It takes its region's, and each of its subcells stands for the chord
through its face; see `water_table.py`.
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.solver.flow.bedding import bedding_slopes
from brinkflow.solver.flow.ramps import Differentiated, hyperbola, ramp, softplus
from brinkflow.solver.flow.water_table import WIDTH, WaterTable, subcell_means
from brinkflow.solver.sampling.sampler import Sampler

#: At least this fraction of the pores never drains, so that a solute has water to be in.
RESIDUAL_WATER = 1e-4
#: `balanced_pressure` ends with a step that moves the head by this fraction of the cell's height.
_TOLERANCE = 1e-9
_MAX_ITERATIONS = 80


class UnconfinedStorage:
    """The law of storage in a problem's unconfined ground. Making it is collective.

    Its methods are per rank, unless they say otherwise. `subcells` have shape (cells, sides), a
    `mean` is each of those cells' whole mean pressure, and a `pressure` is the whole one in the
    scalar basis, of shape (all subcells, terms). *Extra water* is the water content less the
    porosity: what compression holds, less what has drained.

    Attributes:
        specific_yield: Each subcell's mean; zero in other regions.
        volume_share: Each subcell's share of its cell's volume.
        water_share: Each subcell's share of its cell's extra water.
    """

    def __init__(self, table: WaterTable, sampler: Sampler) -> None:
        self._table = table
        self._mesh = mesh = sampler.mesh
        self._mean_term = sampler.elements.modes
        with collective(mesh.comm):
            drainable, porosity, storage = (
                subcell_means(sampler, key) for key in ("specific_yield", "porosity", "storage")
            )
        drainable = np.minimum(drainable, (1 - RESIDUAL_WATER) * porosity)
        self.specific_yield = drainable * table.is_unconfined
        self.volume_share = mesh.volume / np.bincount(mesh.cell, mesh.volume)[mesh.cell]
        self._cell_yield = self._cell_means(self.specific_yield)
        self._cell_storage = self._cell_means(table.weight * storage * table.is_unconfined)
        self.water_share = self.volume_share * np.divide(
            self.specific_yield, self._cell_yield, np.ones(mesh.count), where=self._cell_yield > 0
        )

        #: The height that each subcell fills, and how far that reaches below its cell's centroid.
        self._height = self._cell_means(table.chord)
        self._below = self._height / 2
        is_simplex = table.is_unconfined & (np.bincount(mesh.cell)[mesh.cell] == mesh.dim + 1)
        if largest(mesh.comm, is_simplex):
            slopes = bedding_slopes(mesh, table.up, table.is_unconfined)
            below = table.below - (table.to_face * (table.up - slopes)).sum(axis=1)
            self._height = np.where(is_simplex, table.chord, self._height)
            self._below = np.where(is_simplex, below, self._below)

    def mean_of(self, subcells: Ints, values: Floats) -> Floats:
        """The cells' means of values in the shape of `subcells`."""
        return (self.volume_share[subcells] * values).sum(axis=1)

    def water_in_cells(
        self, subcells: Ints, mean: Floats, less: Floats | float = 0.0
    ) -> Differentiated:
        """The cells' mean extra water, less an earlier value of it; shape (cells,)."""
        share, height = self.volume_share[subcells], self._height[subcells]
        drainable, elastic = self._cell_yield[subcells[:, 0]], self._cell_storage[subcells[:, 0]]
        x = self._relative_head(subcells, mean)

        # The lesser of the wet and the dry share has all its digits, which a short step needs.
        lesser, dw_dx = ramp(np.minimum(x, 1 - x), WIDTH / 2, hyperbola)
        wet = (share * np.where(x < 0.5, lesser, 1 - lesser)).sum(axis=1)
        dry = (share * np.where(x < 0.5, 1 - lesser, lesser)).sum(axis=1)
        water = np.where(wet < 0.5, drainable * wet - (drainable + less), -drainable * dry - less)
        by_head = drainable[:, None] * dw_dx / height
        if elastic.any():
            # Compression acts in the wet part alone, so on the integral of w over the head.
            (foot, d_foot), (top, d_top) = softplus(x, WIDTH), softplus(x - 1, WIDTH)
            water += elastic * (share * height * ramp(x, WIDTH).value * (foot + top) / 2).sum(
                axis=1
            )
            by_head += elastic[:, None] * (foot * d_foot - top * d_top)
        return Differentiated(water, (share * by_head).sum(axis=1) / self._table.weight)

    def balanced_pressure(
        self,
        subcells: Ints,
        guess: Floats,
        without_uptake: Floats,
        fall_per_water: Floats,
        start: Floats,
    ) -> Floats:
        """Each cell's mean pressure p, if its faces' pressures stay and its store draws on it:

            p = without_uptake - fall_per_water (water(p) - start).

        It is found by Newton's method, which bisects a bracket where its step is not safe. The
        bracket may span many decades, so it is halved on a logarithmic scale.
        """
        mean = np.where(fall_per_water == 0, without_uptake, guess)
        units = self._table.weight * self._height[subcells].min(axis=1)
        low, high = np.full((2, len(mean)), [[-np.inf], [np.inf]])
        cells = np.flatnonzero(fall_per_water)
        for _ in range(_MAX_ITERATIONS):
            p, unit = mean[cells], units[cells]
            water, capacity = self.water_in_cells(subcells[cells], p, start[cells])
            excess = p - without_uptake[cells] + fall_per_water[cells] * water
            # The slope is at least 1, so the root lies between p and p - excess.
            low[cells] = below = np.maximum(low[cells], p - excess.clip(min=0))
            high[cells] = above = np.minimum(high[cells], p - excess.clip(max=0))
            newton = p - excess / (1 + fall_per_water[cells] * capacity)
            step = abs(newton - p)
            is_open = step > _TOLERANCE * (unit + abs(p))
            is_safe = (below <= newton) & (newton <= above) & (step < unit + abs(p) / 2)
            middle = unit * np.sinh((np.arcsinh(below / unit) + np.arcsinh(above / unit)) / 2)
            mean[cells] = np.where(is_open & ~is_safe, middle, newton)
            if not len(cells := cells[is_open]):
                break
        return mean

    def extra_water(self, pressure: Floats) -> Floats:
        """That of each subcell."""
        return self._spread(pressure).value

    def change_of_water(self, pressure: Floats, change: Floats) -> Floats:
        """What a small change of the pressure adds to `extra_water`."""
        return self._spread(pressure).derivative * self._cell_means(change[:, self._mean_term])

    def drainable_volumes(self, regions: int) -> list[float]:
        """The most water that each region can give by draining. Collective."""
        mesh = self._mesh
        volumes = np.bincount(mesh.region, self.specific_yield * mesh.volume, regions)
        return list(reduce(mesh.comm, volumes).tolist())

    def _spread(self, pressure: Floats) -> Differentiated:
        """Each subcell's part of `water_in_cells`, per volume."""
        in_cells = np.zeros((2, len(pressure)))
        for subcells in self._table.by_shape():
            mean = self.mean_of(subcells, pressure[subcells, self._mean_term])
            in_cells[:, subcells] = np.array(self.water_in_cells(subcells, mean))[..., None]
        return Differentiated(*(in_cells * self.water_share / self.volume_share))

    def _relative_head(self, subcells: Ints, mean: Floats) -> Floats:
        """The head's place in the height that each subcell fills: 0 at its foot, 1 at its top."""
        return (mean[:, None] / self._table.weight + self._below[subcells]) / self._height[subcells]

    def _cell_means(self, values: Floats) -> Floats:
        """For each subcell, the mean over its cell."""
        return np.bincount(self._mesh.cell, self.volume_share * values)[self._mesh.cell]
