"""Static condensation of Darcy cells whose resistance and storage follow the water table.

Both depend on the mean pressures of a cell's faces alone; see `water_table.py`. So for given face
values a cell's own equations are linear, and `relax` solves them. In Newton's matrix the water
table adds only to the columns of those mean pressures: a term of rank one in Darcy's law, and
entries in each subcell's mass balance.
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
from brinkflow.solver.flow.robin import RobinTerm
from brinkflow.solver.flow.water_table import Differentiated


@dataclass(frozen=True)
class _Derivatives:
    """The water table's part of Newton's matrix, by the mean pressure of each face.

    Attributes:
        lateral_force: (R_h u, v); shape (cells, velocity rows).
        of_dryness: Of the factor 1 / s - 1 on that force; shape (cells, sides).
        of_uptake: Of the rate at which each subcell's storage takes up water; shape (cells, sides,
            sides).
        of_pseudo_uptake: Of that of each face itself, in a `PseudoStep`; shape (cells, sides).
    """

    lateral_force: Floats
    of_dryness: Floats
    of_uptake: Floats
    of_pseudo_uptake: Floats


class CellTerms(NamedTuple):
    """What follows from the mean pressures on the cells' faces.

    Attributes:
        wet_share: s; shape (cells,).
        uptake: The rate at which each subcell's storage takes up water; shape (cells, sides).
        pseudo_uptake: The same for the storage that a `PseudoStep` puts on the faces themselves.
    """

    wet_share: Differentiated
    uptake: Differentiated
    pseudo_uptake: Differentiated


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
        columns[:, layout.balance_rows] = -derivatives.of_uptake[batch]
        on_faces = layout.inner_size + np.r_[layout.mean_pressures]
        columns[:, on_faces, np.arange(sides)] = -derivatives.of_pseudo_uptake[batch]
        blocks.values[:, :, on_faces] += columns
        blocks.values[:, :, layout.size + 1] += columns.sum(axis=2)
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
        return self._linearized[1].of_uptake.max(axis=(1, 2))

    @property
    def holding_conductance(self) -> Floats | float:
        assert self._linearized is not None
        return self._linearized[1].of_pseudo_uptake

    def evaluate_residual(self, faces: FaceValues) -> None:
        if self.loads.water_table is None:
            return super().evaluate_residual(faces)
        share, uptake, pseudo_uptake = self._terms(faces)
        self._assembler.dryness = 1 / share.value - 1
        super().evaluate_residual(faces)
        self.residual[:, self.layout.balance_rows] += uptake.value
        face_rows = self.layout.inner_size + np.r_[self.layout.mean_pressures]
        self.residual[:, face_rows] += pseudo_uptake.value

    def relax(self, faces: FaceValues) -> None:
        """Solve the cells' own equations for these face values."""
        self.evaluate_residual(faces)
        self._assembler.derivatives = None
        size, inner_size = self.layout.size, self.layout.inner_size
        for batch in batches(len(self.subcells), size * size):
            blocks = self._assembler.matrices(batch, 2, self._inner_robin_terms(), None)
            inner = np.ascontiguousarray(blocks.values[:, :inner_size, : inner_size + 1])
            inner[:, :, -1] = self.residual[batch, :inner_size]
            kernels = self._assembler.forms.kernels
            self.inner[batch] += kernels.eliminate(inner, inner_size, 0, symmetric=True)[..., 0]

    def linearize(self, faces: FaceValues) -> None:
        super().linearize(faces)
        layout = self.layout
        share, uptake, pseudo_uptake = self._terms(faces)
        force = np.empty_like(self.inner[:, layout.velocity_rows])
        for batch in batches(len(force), 32 * layout.size):
            velocity_alone = self._solution(faces, batch)
            velocity_alone[:, layout.velocity_rows.stop :] = 0
            force[batch] = self._assembler.lateral_force(batch, velocity_alone)
        of_dryness = -share.derivative / share.value[:, None] ** 2
        derivatives = _Derivatives(force, of_dryness, uptake.derivative, pseudo_uptake.derivative)
        self._linearized = 1 / share.value - 1, derivatives

    def _eliminate(self, with_unit_loads: bool) -> None:
        assert self._linearized is not None
        self._assembler.dryness, self._assembler.derivatives = self._linearized
        super()._eliminate(with_unit_loads)

    def _inner_robin_terms(self) -> list[RobinTerm]:
        return [term for term in self.robin_terms if not term.is_on_face]

    def _terms(self, faces: FaceValues) -> CellTerms:
        terms, subcells = self.loads.water_table, self.subcells
        assert terms is not None and self.loads.datum is not None
        table, volume = terms.table, self.layout.mesh.volume[subcells]
        high, _ = self._face_values(faces)
        pressure = high[:, self.layout.mean_pressures] + self.loads.datum[subcells, 0]

        uptake, pseudo_uptake, pseudo_conductance = np.zeros((3, *subcells.shape))
        by_pressure = np.zeros((*subcells.shape, subcells.shape[1]))
        if (rate := terms.rate[subcells] * volume).any():
            water = table.water_in_cells(subcells, pressure, terms.start[subcells])
            uptake, by_pressure = rate * water.value, rate[..., None] * water.derivative
        for length, start in terms.pseudo_steps:
            conductance = volume / (length[subcells] * table.weight * table.chord[subcells])
            pseudo_uptake += conductance * (pressure - start[subcells])
            pseudo_conductance += conductance
        return CellTerms(
            table.wet_share(subcells, pressure, terms.smoothing),
            Differentiated(uptake, by_pressure),
            Differentiated(pseudo_uptake, pseudo_conductance),
        )
