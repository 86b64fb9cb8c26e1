"""The flow within primal cells: its residual, static condensation to the faces, the way back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.forms import spaces
from brinkflow.forms.compiler import CompiledForm
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.common.blocks import Blocks, batches
from brinkflow.solver.common.kernels import Kernels

#: A face has the moments of p; and of û_n and of each û_t, if a Brinkman cell touches it.
PRESSURE, NORMAL, TANGENTIAL = 0, 1, slice(2, None)


@dataclass(frozen=True)
class Equations:
    """A model on this rank. Arrays have a row for each subcell, and None stands for zeros.

    Attributes:
        coefficients: Those of both forms, on given subcells.
        force, source: (f, v) and -(f, q).
        offset: What a cell adds to the pressures on its faces.
        axes: For thin Brinkman cells, the axes of their forms; shape (cells, dim, dim).
        slips: For those, the forms that steady them, on the primal and on the dual faces.
    """

    kernels: Kernels
    matrix: CompiledForm
    action: CompiledForm
    coefficients: Callable[[Ints], dict[str, Floats]]
    force: Floats | None = None
    source: Floats | None = None
    offset: Floats | None = None
    axes: Floats | None = None
    slips: tuple[CompiledForm, CompiledForm] | None = None


def exact_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """a + b, and what rounding took from it (Knuth's two-sum)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


class FaceValues:
    """The face unknowns as `high + low`, each of shape (faces, fields, modes).

    Water in a pool is driven by differences far below the last digit of its pressure.
    """

    def __init__(self, start: Floats) -> None:
        self.high, self.low = start.copy(), np.zeros_like(start)

    def add(self, increment: Floats) -> None:
        total, lost = exact_sum(self.high, increment)
        self.high, self.low = exact_sum(total, self.low + lost)


class FlowCells:
    """Primal cells of one shape and one model. Per rank.

    A cell's unknowns are L (Brinkman only), u, the interior moments of p, and then those on its
    faces: all of p, all of û_n, all of û_t. Pressures count from the mean on the cell's first
    face, a level that drives nothing but costs digits.

    The fields grow by corrections. `evaluate` finds their residual, `condense` eliminates the inner
    unknowns with it as the load, `advance` follows the faces' increments, and `accept` adds the
    result to the fields.

    Attributes:
        subcells: Shape (cells, sides).
        unknowns: The face unknowns' places in a flattened array of shape (faces, fields, modes).
        fields: The inner unknowns; shape (cells, inner unknowns).
        residual: Of the uncondensed equations; shape (cells, all unknowns).
        stress_rows, velocity_rows, pressure_rows, face_rows: The parts of those two.
    """

    def __init__(
        self,
        mesh: SplitMesh,
        elements: Elements,
        subcells: Ints,
        brinkman: bool,
        equations: Equations,
    ) -> None:
        self.mesh, self.elements, self.subcells = mesh, elements, subcells
        self.brinkman, self._equations = brinkman, equations
        sides, modes, fields = subcells.shape[1], elements.modes, mesh.dim + 1
        self._stress, self._velocity = (
            spaces.stresses(sides, elements),
            spaces.fluxes(sides, elements),
        )
        parts = [self._velocity, spaces.scalars(sides, elements)]
        if brinkman:
            parts = [self._stress, *parts, *[spaces.traces(sides, elements)] * mesh.dim]
        self._numbering = spaces.stacked(*parts)
        faces, own = mesh.faces.of_subcell[subcells], fields if brinkman else 1
        blocks = fields * faces[:, None, :] + np.arange(own, dtype=np.int32)[:, None]
        self.unknowns = (modes * blocks[..., None] + np.arange(modes, dtype=np.int32)).reshape(
            len(faces), -1
        )
        self._inner = self._numbering.size - self.unknowns.shape[1]
        self.stress_rows = slice(0, self._stress.size * brinkman)
        self.velocity_rows = slice(
            self.stress_rows.stop, self.stress_rows.stop + self._velocity.size
        )
        self.pressure_rows = slice(self.velocity_rows.stop, self._inner)
        self.face_rows = slice(self._inner, None)
        self.means = slice(0, sides * modes, modes)
        self.fields = np.zeros((len(subcells), self._inner))
        self.residual = np.zeros((len(subcells), self._numbering.size))

    def evaluate(self, values: FaceValues) -> None:
        """Set `residual`, from the fields and these face values alone."""
        equations, dim, terms = self._equations, self.mesh.dim, self.elements.terms
        high, low = self._face_values(values)
        on_faces = _less_level(high, self.means) + _less_level(low, self.means)
        no_place = np.zeros((len(high), 1))
        first = dim**2 * terms * self.brinkman
        one_column = spaces.unshared(np.zeros((self.subcells.shape[1], 1), int), 1)
        for batch in batches(len(self.subcells), 16 * self._numbering.size):
            subcells = self.subcells[batch]
            blocks = self._blocks(subcells, self._numbering, one_column)
            cell = np.arange(len(subcells))[:, None, None]
            solution = np.hstack([self.fields[batch], on_faces[batch], no_place[batch]])
            acting = np.repeat(solution.any(axis=1, keepdims=True), subcells.shape[1], axis=1)
            if acting.any():
                known = {"solution": solution[cell, blocks.rows][acting]}
                blocks.add(
                    equations.action, equations.coefficients(subcells[acting]) | known, acting
                )
            residual = -blocks.values[..., 0]
            if equations.slips and acting.any():
                residual -= (self._slips(subcells) @ solution[:, :-1, None])[..., 0]
            for load, start in (
                (equations.force, first),
                (equations.source, first + dim * terms),
            ):
                if load is not None:
                    rows = blocks.rows[:, :, start : start + load.shape[1]]
                    np.add.at(residual, (cell, rows), load[subcells])
            self.residual[batch] = residual

    def condense(self) -> None:
        equations, size = self._equations, self._numbering.size
        # Row by row: the inner unknowns' correction and the face equations' residuals, for face
        # increments of zero (`_state`), and what a unit of each takes from them (`_response`).
        self._state = np.empty((len(self.subcells), size))
        if not hasattr(self, "_response"):
            self._response = np.empty((len(self.subcells), size, size - self._inner))
        for batch in batches(len(self.subcells), size * size):
            subcells, numbering = self.subcells[batch], self._numbering
            blocks = self._blocks(subcells, numbering, numbering, 1)
            blocks.add(equations.matrix, equations.coefficients(subcells.ravel()))
            if equations.slips:
                blocks.values[:, :, :size] += self._slips(subcells)
            blocks.values[:, :, size] = self.residual[batch]
            result = blocks.eliminate(self._inner, 0, symmetric=True)
            self._response[batch], self._state[batch] = result[..., :-1], result[..., -1]

    @property
    def matrices(self) -> Floats:
        """The Schur complements; shape (cells, face unknowns, face unknowns)."""
        return self._response[:, self.face_rows]

    @property
    def diagonals(self) -> Floats:
        return np.einsum("nii->ni", self.matrices)

    @property
    def condensed_residual(self) -> Floats:
        """Each cell's part of the face equations' residuals; shape (cells, face unknowns)."""
        return self._state[:, self.face_rows]

    def advance(self, increment: Floats) -> None:
        """Follow an increment of the face values, of shape (faces, fields, modes)."""
        local = _less_level(increment.ravel()[self.unknowns], self.means)
        self._state -= (self._response @ local[..., None])[..., 0]

    def accept(self) -> Floats:
        """Add the correction to the fields, and return it."""
        self.fields += self._state[:, : self._inner]
        return self._state[:, : self._inner]

    def velocity(self) -> Floats:
        """Shape (cells, sides, degrees of freedom)."""
        return self._rows(self._velocity, self.velocity_rows)

    def stress(self) -> Floats:
        """Shape (cells, sides, degrees of freedom)."""
        return self._rows(self._stress, self.stress_rows)

    def pressure(self, values: FaceValues) -> Floats:
        """In the scalar basis; shape (cells, sides, terms)."""
        count, sides = self.subcells.shape
        on_faces = self._face_values(values)[0][:, : self.means.stop].reshape(count, sides, -1)
        inside = self.fields[:, self.pressure_rows].reshape(count, sides, -1).copy()
        inside[:, :, 0] += on_faces[:, :1, 0]
        return np.concatenate([on_faces, inside], axis=2)

    def _blocks(
        self, subcells: Ints, rows: spaces.Numbering, columns: spaces.Numbering, spare: int = 0
    ) -> Blocks:
        blocks = Blocks(self._equations.kernels, self.mesh, subcells, rows, columns, spare)
        if self._equations.axes is not None:
            blocks.turn(self._equations.axes[self.mesh.cell[subcells[:, 0]]])
        return blocks

    def _slips(self, subcells: Ints) -> Floats:
        """The matrices of the terms that steady thin cells; shape (cells, unknowns, unknowns)."""
        equations, dim, terms = self._equations, self.mesh.dim, self.elements.terms
        assert equations.slips is not None
        _, u, _, ut = np.split(
            np.arange(len(self._numbering.facet)), np.cumsum([dim**2, dim, 2]) * terms
        )
        numbering = self._numbering.only(np.r_[u, ut])
        blocks = self._blocks(subcells, numbering, numbering)
        coefficients = equations.coefficients(subcells.ravel())
        blocks.add(equations.slips[0], coefficients)
        blocks.add_dual_faces(equations.slips[1], coefficients)
        return blocks.values

    def _face_values(self, values: FaceValues) -> tuple[Floats, Floats]:
        """The high and the low parts, with the offset; shape (cells, face unknowns) each."""
        high, low = values.high.ravel()[self.unknowns], values.low.ravel()[self.unknowns]
        if self._equations.offset is not None:
            high, lost = exact_sum(high, self._equations.offset[self.subcells].reshape(high.shape))
            low += lost
        return high, low

    def _rows(self, numbering: spaces.Numbering, part: slice) -> Floats:
        rows = numbering.of(self.mesh, self.subcells)
        return self.fields[:, part][np.arange(len(rows))[:, None, None], rows]


def _less_level(local: Floats, means: slice) -> Floats:
    """Cells' face values, in place, with their first mean pressure taken from all."""
    local[:, means] -= local[:, :1].copy()
    return local


def group_cells(
    mesh: SplitMesh, elements: Elements, equations: list[tuple[Flags, bool, Equations]]
) -> Iterator[FlowCells]:
    """This rank's cells in groups. With each set of equations come flags for the cells that obey
    it, and whether it is Brinkman's."""
    for sides, cells in mesh.shapes():
        for flags, brinkman, model in equations:
            if len(chosen := cells[flags[cells]]):
                yield FlowCells(mesh, elements, mesh.subcells(chosen, sides), brinkman, model)


def assembled(
    mesh: SplitMesh,
    elements: Elements,
    groups: list[FlowCells],
    part: Callable[[FlowCells], Floats],
) -> Floats:
    """Sums over the cells of each face, of shape (faces, fields, modes). Collective."""
    total = np.zeros((mesh.faces.count, mesh.dim + 1, elements.modes))
    for cells in groups:
        sums = np.bincount(cells.unknowns.ravel(), part(cells).ravel(), total.size)
        total += sums.reshape(total.shape)
    mesh.faces.combine(total)
    return total
