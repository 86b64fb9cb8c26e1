"""The pressure levels of pools that only tight ground holds.

A lake on clay, in SI units, conducts 1e18 times better than its bed, so in the assembled matrix
the bed is lost to rounding, and with it the lake's level. So the unknowns change. One face of such
a pool, its anchor, holds the level, and the others hold their differences from it. The pool's own
cells do not feel a level, so its equation comes from the ground alone, at full precision.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import reduce
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.flow.cells import PRESSURE, FlowCells, assembled

#: Below this ratio of a pool's conductance to its bed's, refinement alone finds the level.
_CONTRAST = 1e6


class ClosedPools:
    """Collective. Arrays on faces have shape (faces, fields, modes).

    Attributes:
        count: The number of pools that need this.
        anchors: The unknown of each that holds its level.
        members: All mean pressures in these pools.
        conductance: That of each one's bed.
    """

    def __init__(
        self, mesh: SplitMesh, elements: Elements, groups: list[FlowCells], fixed: Flags
    ) -> None:
        self._mesh = mesh
        pool = mesh.pool
        self._pool = np.full(mesh.faces.count, -1)
        self._pool[mesh.faces.of_subcell[mesh.brinkman]] = pool[mesh.brinkman]
        mesh.faces.combine(self._pool, np.maximum)
        self.count = mesh.extent.pools
        water, bed = (
            self.sums(assembled(mesh, elements, kind, lambda cells: abs(cells.diagonals)))
            for kind in (
                [g for g in groups if g.brinkman == brinkman] for brinkman in (True, False)
            )
        )
        tight = (self.sums(1.0 * fixed) == 0) & (water > _CONTRAST * bed)
        number = np.append(np.where(tight, np.cumsum(tight) - 1, -1), -1)
        self.count, self._pool, self._inside = int(tight.sum()), number[self._pool], number[pool]
        self.conductance = bed[tight]

        first = mesh.first_in_each(self._inside, self._inside >= 0, self.count)
        self.anchors = np.zeros_like(fixed)
        self.anchors[mesh.faces.of_subcell[first], PRESSURE, 0] = True
        mesh.faces.combine(self.anchors, np.logical_or)
        self.members = self.spread(np.ones(self.count)) > 0

    def spread(self, levels: Floats) -> Floats:
        """The mean pressure on each face, for a value of each pool."""
        values = np.zeros(self.anchors.shape)
        values[:, PRESSURE, 0] = np.append(levels, 0)[self._pool]
        return values

    def sums(self, values: Floats) -> Floats:
        """For each pool, the sum over its faces of the entries for the mean pressure."""
        owned = slice(self._mesh.faces.owned)
        sums = np.bincount(self._pool[owned] + 1, values[owned, PRESSURE, 0], self.count + 1)
        return reduce(self._mesh.comm, sums[1:])

    def sums_inside(self, values: Floats) -> Floats:
        """For each pool, the sum of values given for each subcell."""
        return reduce(self._mesh.comm, np.bincount(self._inside + 1, values, self.count + 1)[1:])

    def change(self, layout: FaceSystem, old_scale: Floats, new_scale: Floats) -> Any:
        """The matrix that takes the new unknowns to the old, each divided by its scale."""
        modes, owned = layout.modes, slice(self._mesh.faces.owned)
        numbers = modes * layout.blocks[..., None] + np.arange(modes)
        level_numbers = self.spread(self.sums(numbers * self.anchors))
        level_scale = self.spread(self.sums(new_scale * self.anchors))
        columns = np.stack([numbers, level_numbers], axis=-1).astype(PETSc.IntType)
        entries = np.stack([~self.anchors, level_scale / np.where(self.members, old_scale, 1)], -1)
        live = layout.blocks[owned] >= 0
        columns, entries = (a[owned][live].reshape(-1, 2) for a in (columns, entries))
        size = (len(columns), PETSc.DECIDE)
        starts = np.r_[0, np.cumsum((entries != 0).sum(axis=1))].astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ((size, size), modes, nnz=(2, 1), comm=self._mesh.comm)
        matrix.setValuesCSR(starts, columns[entries != 0], entries[entries != 0])
        matrix.assemble()
        return matrix
