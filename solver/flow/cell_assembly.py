"""The dense matrices of primal cells, and their action, before static condensation."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.forms import spaces
from brinkflow.solver.algebra.blocks import Blocks, batches
from brinkflow.solver.flow.cell_forms import CellForms
from brinkflow.solver.flow.cell_layout import CellLayout
from brinkflow.solver.flow.robin import RobinTerm


class CellAssembler:
    """Integrates the forms of some cells, a batch at a time. Per rank.

    A batch is a slice of the cells. A `solution` holds all unknowns of each cell of a batch, and
    then a zero, which serves the degrees of freedom that have no place; shape (cells, size + 1).
    """

    def __init__(self, layout: CellLayout, forms: CellForms) -> None:
        self._layout = layout
        self.forms = forms

    def coefficients(self, batch: slice, chosen: Flags | slice = slice(None)) -> dict[str, Floats]:
        """The forms' coefficients, with a row for each subcell of the chosen cells of a batch."""
        return self.forms.coefficients(self._layout.subcells[batch][chosen].ravel())

    def action(
        self, batch: slice, solution: Floats, inertia: Mapping[str, Floats] | None = None
    ) -> Floats:
        """The left-hand side of the equations at a solution, but for the Robin terms; shape
        (cells, size). `inertia` is as in `Loads`."""
        layout, forms = self._layout, self.forms
        subcells = layout.subcells[batch]
        sides = subcells.shape[1]
        one_column = spaces.unshared(np.zeros((sides, 1), int), 1)
        blocks = self._empty_blocks(subcells, layout.numbering, one_column)

        # Cells whose solution is zero are skipped. At the start of a solve, most are.
        is_active = np.repeat(solution.any(axis=1, keepdims=True), sides, axis=1)
        if is_active.any():
            only = None if is_active.all() else is_active
            dofs = layout.on_subcells(solution, batch, slice(None))
            coefficients = self.coefficients(batch, is_active[:, 0])
            coefficients["solution"] = dofs if only is None else dofs[only]
            blocks.add(forms.symmetric_part.action, coefficients, only)
            if forms.open_boundary:
                blocks.add(forms.open_boundary.action, coefficients, only)
            if forms.layers and (layered := forms.layers.matrices(subcells)):
                cells, resistance = layered
                rows = layout.velocity_rows
                blocks.values[cells, rows] += resistance @ solution[cells, rows, None]
        if inertia:
            assert forms.inertia is not None
            places = blocks.rows[..., layout.momentum_dofs], blocks.columns
            coefficients = self.inertia_coefficients(batch, solution, inertia)
            blocks.add(forms.inertia.residual, coefficients, places=places)
            blocks.add_dual_faces(forms.inertia.dual_residual, coefficients, places)
        if forms.jump_penalty and is_active.any():
            moving = layout.momentum_rows
            blocks.values[:, moving] += self._penalty_matrices[batch] @ solution[:, moving, None]
        return blocks.values[..., 0]

    def matrices(
        self,
        batch: slice,
        spare_columns: int,
        robin_terms: Sequence[RobinTerm],
        linearization: Mapping[str, Floats] | None,
    ) -> Blocks:
        """The cells' Jacobians. Symmetric ones have only their blocks on and above the diagonal.

        Args:
            spare_columns: The number of columns to append, for right-hand sides. With Robin terms
                the second of them gets the matrix times a uniform pressure of 1.
            linearization: The `inertia_coefficients` of all cells, at the solution where the
                inertia is differentiated; or None without inertia.
        """
        layout, forms = self._layout, self.forms
        subcells = layout.subcells[batch]
        size = layout.size
        blocks = self._empty_blocks(subcells, layout.numbering, layout.numbering, spare_columns)
        matrices = blocks.values[:, :, :size]

        coefficients = self.coefficients(batch)
        blocks.add(forms.symmetric_part.matrix, coefficients)
        if forms.layers and (layered := forms.layers.matrices(subcells)):
            cells, resistance = layered
            matrices[cells, layout.velocity_rows, layout.velocity_rows] += resistance
        if forms.jump_penalty:
            moving = layout.momentum_rows
            matrices[:, moving[:, None], moving] += self._penalty_matrices[batch]
        self._add_robin_terms(blocks, batch, robin_terms)

        if linearization or forms.open_boundary:  # unsymmetric terms need the lower triangle too
            self._mirror(blocks)
        if forms.open_boundary:
            blocks.add(forms.open_boundary.matrix, coefficients)
        if linearization:
            assert forms.inertia is not None
            sides = subcells.shape[1]
            in_batch = slice(batch.start * sides, batch.stop * sides)
            coefficients = {name: values[in_batch] for name, values in linearization.items()}
            rows = blocks.rows[..., layout.momentum_dofs]
            blocks.add(forms.inertia.jacobian, coefficients, places=(rows, rows))
            blocks.add_dual_faces(forms.inertia.dual_jacobian, coefficients, (rows, rows))
        return blocks

    def inertia_coefficients(
        self, batch: slice, solution: Floats, inertia: Mapping[str, Floats]
    ) -> dict[str, Floats]:
        """All coefficients of the inertia's forms, with a row for each subcell of a batch."""
        layout = self._layout
        subcells = layout.subcells[batch].ravel()
        coefficients = {name: values[subcells] for name, values in inertia.items()}
        dofs = layout.on_subcells(solution, batch, layout.momentum_dofs)
        coefficients["solution"] = dofs.reshape(len(subcells), -1)
        return coefficients

    @cached_property
    def _penalty_matrices(self) -> Floats:
        """Each cell's matrix of the jump penalty, on `CellLayout.momentum_rows`."""
        layout, penalty = self._layout, self.forms.jump_penalty
        assert penalty is not None
        numbering = layout.numbering.only(layout.momentum_dofs)
        rows = layout.momentum_rows
        matrices = np.empty((len(layout.subcells), len(rows), len(rows)))
        for batch in batches(len(layout.subcells), numbering.size**2):
            subcells = layout.subcells[batch]
            factors = self.forms.coefficients(subcells.ravel())["penalty"].reshape(subcells.shape)
            blocks = self._empty_blocks(subcells, numbering, numbering)
            unscaled = penalty.matrices(blocks, subcells, rows)
            matrices[batch] = factors.min(axis=1)[:, None, None] * unscaled
        return matrices

    def _add_robin_terms(self, blocks: Blocks, batch: slice, terms: Sequence[RobinTerm]) -> None:
        layout = self._layout
        subcells = layout.subcells[batch]
        cell = np.arange(len(subcells))[:, None, None]
        for term in terms:
            rows = blocks.rows[..., layout.pressure_dofs[term.moments]]
            robin = term.matrices[subcells]
            blocks.values[cell[..., None], rows[..., None], rows[:, :, None]] -= robin
            blocks.values[cell, rows, layout.size + 1] -= robin[..., 0]

    def _mirror(self, blocks: Blocks) -> None:
        """Fill in the lower triangle of symmetric matrices."""
        size = self._layout.size
        matrices = blocks.values[:, :, :size]
        np.copyto(matrices, matrices.transpose(0, 2, 1).copy(), where=np.tri(size, dtype=bool))

    def _empty_blocks(
        self,
        subcells: Ints,
        rows: spaces.Numbering,
        columns: spaces.Numbering,
        spare_columns: int = 0,
    ) -> Blocks:
        mesh = self._layout.mesh
        blocks = Blocks(self.forms.kernels, mesh, subcells, rows, columns, spare_columns)
        if self.forms.axes is not None:
            blocks.rotate(self.forms.axes[mesh.cell[subcells[:, 0]]])
        return blocks
