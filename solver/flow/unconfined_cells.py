"""Static condensation of Darcy cells whose resistance and storage follow the water table.

The resistance depends on the mean pressures of a cell's faces alone; see `water_table.py`. The
storage depends on the cell's own mean pressure; see `unconfined_storage.py`. So for
given face values a cell's own equations are linear but for one number, and `relax` solves them.
In Newton's matrix each law is a term of rank one: in Darcy's law, and in the mass balances.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.forms import spaces
from brinkflow.solver.algebra.blocks import Blocks, batches
from brinkflow.solver.flow.cell_assembly import CellAssembler
from brinkflow.solver.flow.cell_forms import CellForms
from brinkflow.solver.flow.cells import CellGroup
from brinkflow.solver.flow.face_values import FaceValues
from brinkflow.solver.flow.loads import WaterTableTerms
from brinkflow.solver.flow.ramps import Differentiated
from brinkflow.solver.flow.robin import RobinTerm


@dataclass(frozen=True)
class _Derivatives:
    """The water table's part of Newton's matrix.

    Attributes:
        lateral_force: (R_h u, v); shape (cells, velocity rows).
        of_dryness: Of the factor 1 / s - 1 on that force, by the mean pressure of each face. This
            and the rest have shape (cells, sides).
        water_share: Each subcell's share of the cell's uptake into storage.
        of_uptake: Of that uptake, by the mean pressure of each subcell.
        of_pseudo_uptake: Of the uptake of each face itself, in a `PseudoStep`.
    """

    lateral_force: Floats
    of_dryness: Floats
    water_share: Floats
    of_uptake: Floats
    of_pseudo_uptake: Floats


class _MeanPressures(NamedTuple):
    """The whole pressure's means: shape (cells, sides) on the faces, and (cells,) inside."""

    on_faces: Floats
    in_cells: Floats


class _UnconfinedAssembler(CellAssembler):
    """Integrates Darcy's forms with the resistance R + dryness R_h.

    Attributes:
        dryness: 1 / s - 1; shape (cells,).
        derivatives: What `matrices` adds, if any.
    """

    dryness: Floats
    derivatives: _Derivatives | None = None

    def coefficients(self, batch: slice, chosen: Flags | slice = slice(None)) -> dict[str, Floats]:
        resistance, lateral = (each[batch][chosen] for each in self._resistances)
        total = resistance + self.dryness[batch][chosen, None, None, None] * lateral
        return {"resistance": total.reshape(-1, *total.shape[2:])}

    def lateral_force(self, batch: slice, solution: Floats) -> Floats:
        """(R_h u, v), for a solution whose pressures are zero; shape (cells, velocity rows)."""
        layout = self._layout
        subcells = layout.subcells[batch]
        one_column = spaces.unshared(np.zeros((subcells.shape[1], 1), int), 1)
        blocks = self._empty_blocks(subcells, layout.numbering, one_column)
        coefficients = {
            "resistance": self._resistances[1][batch],
            "solution": layout.on_subcells(solution, batch, slice(None)),
        }
        blocks.add(self.forms.symmetric_part.action, coefficients)
        return blocks.values[:, layout.velocity_rows, 0]

    def matrices(
        self,
        batch: slice,
        spare_columns: int,
        robin_terms: Sequence[RobinTerm],
        linearization: Mapping[str, Floats] | None,
    ) -> Blocks:
        if (derivatives := self.derivatives) is None:
            return super().matrices(batch, spare_columns, robin_terms, linearization)
        layout = self._layout
        blocks = super().matrices(batch, spare_columns, (), linearization)
        self._mirror(blocks)
        self._add_robin_terms(blocks, batch, robin_terms)  # a seepage face's is not symmetric
        sides = layout.subcells.shape[1]
        columns = np.zeros((len(blocks.values), layout.size, sides))
        force, of_dryness = derivatives.lateral_force[batch], derivatives.of_dryness[batch]
        columns[:, layout.velocity_rows] = force[:, :, None] * of_dryness[:, None]
        on_faces = layout.inner_size + np.r_[layout.mean_pressures]
        columns[:, on_faces, np.arange(sides)] = -derivatives.of_pseudo_uptake[batch]
        blocks.values[:, :, on_faces] += columns
        blocks.values[:, :, layout.size + 1] += columns.sum(axis=2)
        balances = layout.balance_rows
        by_subcells = -derivatives.water_share[batch, :, None] * derivatives.of_uptake[batch, None]
        blocks.values[:, balances, balances] += by_subcells
        blocks.values[:, balances, layout.size + 1] += by_subcells.sum(axis=2)
        return blocks

    @cached_property
    def _resistances(self) -> tuple[Floats, Floats]:
        """R and R_h; shape (cells, sides, points, components) each."""
        subcells = self._layout.subcells
        coefficients = self.forms.coefficients(subcells.ravel())
        resistance, lateral = (coefficients[name] for name in ("resistance", "lateral_resistance"))
        shape = *subcells.shape, *resistance.shape[1:]
        return resistance.reshape(shape), lateral.reshape(shape)


class UnconfinedCellGroup(CellGroup):
    """A `CellGroup` in unconfined ground. Call `relax` before each correction.

    Without `Loads.water_table`, its equations are those of the latest `linearize`, for a response
    to sources from a solution of zero.
    """

    _assembler: _UnconfinedAssembler
    _assembler_class = _UnconfinedAssembler

    def set_forms(self, forms: CellForms) -> None:
        super().set_forms(forms)
        self._loaded_rows = self.layout.pressure_rows  # `relax` leaves no force unbalanced
        self._linearized: tuple[Floats, _Derivatives] | None = None

    @property
    def is_symmetric(self) -> bool:
        return False

    @property
    def feels_level(self) -> bool:
        return True

    @property
    def storage_conductance(self) -> Floats | float:
        assert self._linearized is not None
        return self._linearized[1].of_uptake.max(axis=1)

    @property
    def holding_conductance(self) -> Floats | float:
        assert self._linearized is not None
        return self._linearized[1].of_pseudo_uptake

    def evaluate_residual(self, faces: FaceValues) -> None:
        if self.loads.water_table is None:
            return super().evaluate_residual(faces)
        layout, pressures = self.layout, self._pressures(faces)
        self._evaluate_without_uptake(faces, pressures)
        share = self._terms.storage.water_share[self.subcells]
        self.residual[:, layout.balance_rows] += (
            share * self._uptake(pressures.in_cells).value[:, None]
        )
        face_rows = layout.inner_size + np.r_[layout.mean_pressures]
        self.residual[:, face_rows] += self._pseudo_uptake(pressures.on_faces).value

    def relax(self, faces: FaceValues) -> None:
        """Solve the cells' own equations for these face values."""
        storage, subcells, balances = self._terms.storage, self.subcells, self.layout.balance_rows
        pressures = self._pressures(faces)
        self._evaluate_without_uptake(faces, pressures)
        change, of_unit_uptake = self._solve_inner(storage.water_share[subcells])
        self.inner += change
        if not (rate := self._uptake_per_water()).any():
            return
        without_uptake = pressures.in_cells + storage.mean_of(subcells, change[:, balances])
        resistance = -storage.mean_of(subcells, of_unit_uptake[:, balances])
        mean = storage.balanced_pressure(
            subcells, pressures.in_cells, without_uptake, resistance * rate, self._start_water()
        )
        self.inner += ((without_uptake - mean) / resistance)[:, None] * of_unit_uptake

    def linearize(self, faces: FaceValues) -> None:
        super().linearize(faces)
        layout, storage, pressures = self.layout, self._terms.storage, self._pressures(faces)
        force = np.empty_like(self.inner[:, layout.velocity_rows])
        for batch in batches(len(force), 32 * layout.size):
            velocity_alone = self._solution(faces, batch)
            velocity_alone[:, layout.velocity_rows.stop :] = 0
            force[batch] = self._assembler.lateral_force(batch, velocity_alone)
        share = self._wet_share(pressures.on_faces)
        by_mean = self._uptake(pressures.in_cells).derivative
        derivatives = _Derivatives(
            lateral_force=force,
            of_dryness=-share.derivative / share.value[:, None] ** 2,
            water_share=storage.water_share[self.subcells],
            of_uptake=by_mean[:, None] * storage.volume_share[self.subcells],
            of_pseudo_uptake=self._pseudo_uptake(pressures.on_faces).derivative,
        )
        self._linearized = 1 / share.value - 1, derivatives

    def _eliminate(self, with_unit_loads: bool) -> None:
        assert self._linearized is not None
        self._assembler.dryness, self._assembler.derivatives = self._linearized
        super()._eliminate(with_unit_loads)

    def _evaluate_without_uptake(self, faces: FaceValues, pressures: _MeanPressures) -> None:
        self._assembler.dryness = 1 / self._wet_share(pressures.on_faces).value - 1
        super().evaluate_residual(faces)

    def _solve_inner(self, load: Floats) -> tuple[Floats, Floats]:
        """The changes of the inner unknowns that remove `residual`, and a load on the subcells'
        water balances; shape (cells, inner unknowns) each."""
        self._assembler.derivatives = None
        size, inner_size = self.layout.size, self.layout.inner_size
        robin_terms = [term for term in self.robin_terms if not term.is_on_face]
        changes = np.empty((*self.inner.shape, 2))
        for batch in batches(len(self.subcells), size * size):
            blocks = self._assembler.matrices(batch, 2, robin_terms, None)
            inner = np.ascontiguousarray(blocks.values[:, :inner_size, : inner_size + 2])
            inner[:, :, -2] = self.residual[batch, :inner_size]
            inner[:, :, -1] = 0
            inner[:, self.layout.balance_rows, -1] = load[batch]
            kernels = self._assembler.forms.kernels
            changes[batch] = kernels.eliminate(inner, inner_size, 0, symmetric=True)
        return changes[..., 0], changes[..., 1]

    @property
    def _terms(self) -> WaterTableTerms:
        assert self.loads.water_table is not None
        return self.loads.water_table

    def _pressures(self, faces: FaceValues) -> _MeanPressures:
        assert self.loads.datum is not None
        whole = self.pressure(faces) + self.loads.datum[self.subcells]
        on_faces, inside = whole[..., 0], whole[..., self.layout.elements.modes]
        return _MeanPressures(on_faces, self._terms.storage.mean_of(self.subcells, inside))

    def _wet_share(self, on_faces: Floats) -> Differentiated:
        return self._terms.table.wet_share(self.subcells, on_faces, self._terms.smoothing)

    def _uptake_per_water(self) -> Floats:
        """Each cell's volume over γΔt."""
        return (self._terms.rate[self.subcells] * self.layout.mesh.volume[self.subcells]).sum(
            axis=1
        )

    def _start_water(self) -> Floats:
        return self._terms.storage.mean_of(self.subcells, self._terms.start[self.subcells])

    def _uptake(self, mean: Floats) -> Differentiated:
        """The rate at which each cell's store takes up water, at these mean pressures."""
        if not (rate := self._uptake_per_water()).any():
            return Differentiated(rate, rate)
        water = self._terms.storage.water_in_cells(self.subcells, mean, self._start_water())
        return Differentiated(rate * water.value, rate * water.derivative)

    def _pseudo_uptake(self, on_faces: Floats) -> Differentiated:
        """The same for the storage that a `PseudoStep` puts on each face; shape (cells, sides)."""
        table, subcells = self._terms.table, self.subcells
        capacity = self.layout.mesh.volume[subcells] / (table.weight * table.chord[subcells])
        uptake, by_face = np.zeros((2, *subcells.shape))
        for length, start in self._terms.pseudo_steps:
            conductance = capacity / length[subcells]
            uptake += conductance * (on_faces - start[subcells])
            by_face += conductance
        return Differentiated(uptake, by_face)
