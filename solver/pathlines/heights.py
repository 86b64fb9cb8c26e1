"""The heights of pathlines in cells that the water table cuts.

The flow treats such a cell as if its water filled it evenly, and so do the particles. In truth most
of that water is in the cell's wet part. A particle's true height is that below which the same share
of the cell's water lies. This holds along upright chords, so it needs cells in layers: in triangles
and tetrahedra, heights stay as they are.
"""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective
from brinkflow.solver.flow.data import unconfined_subcells, upward
from brinkflow.solver.flow.unconfined_storage import RESIDUAL_WATER
from brinkflow.solver.flow.water_table import subcell_means
from brinkflow.solver.pathlines.field import WaterField
from brinkflow.solver.sampling.sampler import Sampler

#: A face is upright if its normal rises by less than this.
_UPRIGHT = 1e-6
#: A cell is dry if less than this share of it is wet, and wet if less is dry.
_SLIGHT = 1e-3


class Heights:
    """Making it is collective; its methods are per rank.

    They take points (n, dim) with their subcells, and give the shifts that take them to the other
    kind of height.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._mesh = mesh = sampler.mesh
        self._mean = sampler.elements.modes
        self._up = upward(problem)
        self._sides = np.diff(mesh.start)[mesh.cell]
        self._may_be_cut = unconfined_subcells(problem, mesh) & (self._sides > mesh.dim + 1)
        #: Each cell's mean water content when it is dry, and what it gains when it is wet.
        self._retained = self._drainable = np.zeros(0)
        if problem.is_unconfined:
            with collective(mesh.comm):
                porosity = subcell_means(sampler, "porosity")
                drainable = subcell_means(sampler, "specific_yield")
            drainable = np.minimum(drainable, (1 - RESIDUAL_WATER) * porosity)
            volumes = np.bincount(mesh.cell, mesh.volume)
            self._retained = np.bincount(mesh.cell, mesh.volume * (porosity - drainable)) / volumes
            self._drainable = np.bincount(mesh.cell, mesh.volume * drainable) / volumes

    def to_true(self, field: WaterField, subcells: Ints, points: Floats) -> Floats:
        """From particles' places to those of their water."""
        return self._shifts(field, subcells, points, to_true=True)

    def to_even(self, field: WaterField, subcells: Ints, points: Floats) -> Floats:
        """The reverse of `to_true`."""
        return self._shifts(field, subcells, points, to_true=False)

    def _shifts(self, field: WaterField, subcells: Ints, points: Floats, to_true: bool) -> Floats:
        shifts = np.zeros(points.shape)
        rows = np.flatnonzero(self._may_be_cut[subcells])
        if not len(rows):
            return shifts
        cells = self._mesh.cell[subcells[rows]]
        content = field.content[subcells[rows], self._mean]
        wet = (content - self._retained[cells]) / self._drainable[cells].clip(1e-300)
        is_cut = abs(wet - 0.5) < 0.5 - _SLIGHT
        rows, cells, content, wet = rows[is_cut], cells[is_cut], content[is_cut], wet[is_cut]

        # As fractions of the chord, the table is at `wet` in truth, and at `even` for particles.
        even = 1 - (1 - wet) * self._retained[cells] / content
        old, new = (even, wet) if to_true else (wet, even)
        below, above = self._chords(subcells[rows], points[rows])
        shift = np.minimum(below / old, above / (1 - old)) * (new - old)
        shifts[rows] = shift[:, None] * self._up
        return shifts

    def _chords(self, subcells: Ints, points: Floats) -> tuple[Floats, Floats]:
        """How far each point's primal cell reaches below it, and above."""
        mesh, sides = self._mesh, self._sides[subcells]
        below, above = np.full((2, len(points)), np.inf)
        for side in range(sides.max(initial=0)):
            faces = mesh.start[mesh.cell[subcells]] + side % sides
            rise = mesh.normal[faces] @ self._up
            distance = np.einsum("nd,nd->n", mesh.x[faces, 1] - points, mesh.normal[faces]).clip(0)
            along = distance / abs(rise).clip(_UPRIGHT)
            below = np.where(rise < -_UPRIGHT, np.minimum(below, along), below)
            above = np.where(rise > _UPRIGHT, np.minimum(above, along), above)
        return below, above
