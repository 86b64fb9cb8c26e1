"""The pressure levels of pools that only tight ground holds.

A lake on clay, in SI units, conducts 1e18 times better than its bed, so in the assembled matrix
the bed is lost to rounding, and with it the lake's level. So the unknowns change. One face of such
a pool, its anchor, holds the level, and the others hold their differences from it. The pool's own
cells do not feel a level, so its equation comes from the ground alone, at full precision.

A pool with a free surface always counts as closed. Its storage is no part of the matrix, and it may
have no bed. So the matrix gets a conductance at its anchor, which `lakes.py` undoes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.flow.cells import CellGroup, sum_on_faces
from brinkflow.solver.flow.conditions import FaceConditions
from brinkflow.solver.flow.face_values import PRESSURE

#: Below this ratio of a pool's conductance to its bed's, iterative refinement finds the level.
_CONTRAST = 1e6
#: The conductance at the anchor of a free surface, over that of its bed. Without a bed it takes
#: the square of this, of the lake's own. More would turn the level's last digit into a flux.
_OF_BED = 1e-3


class ClosedPools:
    """The pools that have no fixed pressure and a tight bed. Collective.

    Arrays on faces have shape (faces, fields, modes).

    Attributes:
        count: The number of closed pools.
        anchors: On faces, whether an unknown holds the level of a closed pool.
        bed_conductance: For each closed pool, the flux into its bed for a unit of pressure.
        anchor_conductance: For each of the mesh's pools, that at its anchor; zero without a free
            surface.
    """

    def __init__(
        self,
        mesh: SplitMesh,
        elements: Elements,
        groups: Sequence[CellGroup],
        conditions: FaceConditions,
    ) -> None:
        """The groups are condensed already."""
        self._mesh = mesh
        fixed = conditions.fixed
        self.anchor_conductance = np.zeros(mesh.counts.pools)
        self.anchors = np.zeros_like(fixed)
        self.bed_conductance: Floats = np.zeros(0)
        # At first every pool counts, so that the methods below can sum over them.
        self.count = mesh.counts.pools
        self._pool_of_subcell = mesh.pool
        self._pool_of_face = np.full(mesh.faces.count, -1)
        if not self.count:
            return
        self._pool_of_face[mesh.faces.of_subcell[mesh.brinkman]] = mesh.pool[mesh.brinkman]
        mesh.faces.combine(self._pool_of_face, np.maximum)

        def conductance(chosen: list[CellGroup]) -> Floats:
            return self.sum_over_faces(
                sum_on_faces(mesh, elements, chosen, lambda group: abs(group.diagonals))
            )

        of_water = conductance([group for group in groups if group.is_brinkman])
        of_bed = conductance([group for group in groups if not group.is_brinkman])
        is_closed = (self.sum_over_faces(1.0 * fixed) == 0) & (of_water > _CONTRAST * of_bed)
        is_closed |= conditions.has_free_surface
        regularising = _OF_BED * np.where(of_bed > 0, of_bed, _OF_BED * conditions.lake_conductance)
        regularising = np.where(regularising > 0, regularising, of_water)
        self.anchor_conductance = regularising * conditions.has_free_surface

        # From here on only the closed pools have numbers. The last entry maps -1 to itself.
        number = np.append(np.where(is_closed, np.cumsum(is_closed) - 1, -1), -1)
        self.count = int(is_closed.sum())
        self._pool_of_face = number[self._pool_of_face]
        self._pool_of_subcell = number[mesh.pool]
        self.bed_conductance = (of_bed + self.anchor_conductance)[is_closed]
        self._at_anchors = self.anchor_conductance[is_closed]
        first = mesh.first_by_group(self._pool_of_subcell, self._pool_of_subcell >= 0, self.count)
        self.anchors[mesh.faces.of_subcell[first], PRESSURE, 0] = True
        mesh.faces.combine(self.anchors, np.logical_or)

    def anchor_diagonal(self) -> Floats:
        """On faces, what the anchors' conductances add to the matrix's diagonal. Per rank."""
        return -self.on_faces(self._at_anchors) * self.anchors

    def on_faces(self, levels: Floats) -> Floats:
        """An array on faces that has each pool's value as the mean pressure of all its faces, and
        zeros elsewhere. Per rank."""
        values = np.zeros(self.anchors.shape)
        values[:, PRESSURE, 0] = np.append(levels, 0)[self._pool_of_face]
        return values

    def sum_over_faces(self, values: Floats) -> Floats:
        """For each pool, the sum over its faces of an array's entries for the mean pressure."""
        owned = slice(self._mesh.faces.owned)
        sums = np.bincount(
            self._pool_of_face[owned] + 1, values[owned, PRESSURE, 0], self.count + 1
        )
        return reduce(self._mesh.comm, sums[1:])

    def sum_over_subcells(self, values: Floats) -> Floats:
        """For each pool, the sum of values that are given for each subcell."""
        sums = np.bincount(self._pool_of_subcell + 1, values, self.count + 1)
        return reduce(self._mesh.comm, sums[1:])

    def change_of_basis(self, numbering: FaceSystem, old_scale: Floats, new_scale: Floats) -> Any:
        """The PETSc matrix that maps the new unknowns, levels and differences, to the plain
        pressures. Each side's unknowns are divided by their scale."""
        modes = numbering.modes
        owned = slice(self._mesh.faces.owned)
        own_column = modes * numbering.blocks[..., None] + np.arange(modes)
        level_column = self.on_faces(self.sum_over_faces(own_column * self.anchors))
        level_scale = self.on_faces(self.sum_over_faces(new_scale * self.anchors))
        is_in_pool = self.on_faces(np.ones(self.count)) > 0
        level_entry = level_scale / np.where(is_in_pool, old_scale, 1)

        # A row has at most two entries: for its own unknown, and for its pool's level.
        exists = numbering.blocks[owned] >= 0
        columns = np.stack([own_column, level_column], axis=-1).astype(PETSc.IntType)
        columns = columns[owned][exists].reshape(-1, 2)
        entries = np.stack([~self.anchors, level_entry], axis=-1)
        entries = entries[owned][exists].reshape(-1, 2)
        is_nonzero = entries != 0
        row_starts = np.r_[0, np.cumsum(is_nonzero.sum(axis=1))].astype(PETSc.IntType)
        size = (len(columns), PETSc.DECIDE)
        matrix = PETSc.Mat().createAIJ((size, size), modes, nnz=(2, 1), comm=self._mesh.comm)
        matrix.setValuesCSR(row_starts, columns[is_nonzero], entries[is_nonzero])
        matrix.assemble()
        return matrix
