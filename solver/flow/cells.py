"""The flow within primal cells: its residual, static condensation to the faces, the way back."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.forms import spaces
from brinkflow.forms.compiler import CompiledForm
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import Blocks, batches
from brinkflow.solver.algebra.kernels import Kernels
from brinkflow.solver.flow.jump_penalty import JumpPenalty
from brinkflow.solver.flow.robin import RobinTerm
from brinkflow.solver.sampling.layers import Layers

#: A face has the moments of p; and of û_n and of each û_t, if a Brinkman cell touches it.
PRESSURE, NORMAL, TANGENTIAL = 0, 1, slice(2, None)


def face_shape(mesh: SplitMesh, elements: Elements) -> tuple[int, int, int]:
    """(faces, fields, modes). A mesh without open water has only the pressure."""
    return mesh.faces.count, 1 + mesh.dim * bool(mesh.extent.pools), elements.modes


@dataclass(frozen=True)
class CellEquations:
    """A model on this rank.

    Attributes:
        coefficients: Those of both forms, on given subcells.
        inertia: The forms of `forms.inertia`: the two actions, then the two slopes.
        is_reused: Whether one condensation is to serve many loads.
        axes: For thin Brinkman cells, the axes of their forms; shape (cells, dim, dim).
        jumps: For those, the penalty that steadies them. Its size is the coefficient "penalty".
        has_rotation: Whether the stress is symmetric, so that ω is among the unknowns.
        opening: For cells with that stress on a pressure boundary, its term's matrix and action.
        layers: The resistance, or the drag, that the coefficients leave out.
    """

    kernels: Kernels
    matrix: CompiledForm
    action: CompiledForm
    coefficients: Callable[[Ints], dict[str, Floats]]
    inertia: tuple[CompiledForm, ...] = ()
    is_reused: bool = False
    axes: Floats | None = None
    jumps: JumpPenalty | None = None
    has_rotation: bool = False
    opening: tuple[CompiledForm, ...] = ()
    layers: Layers | None = None


@dataclass(frozen=True)
class Loads:
    """What one solve adds to the equations. Arrays have a row for each subcell, and None stands
    for zeros.

    Attributes:
        force, source: (f, v) and -(f, q).
        offset: What a Darcy cell adds to the pressures on its faces.
        robin_terms: Those of Darcy cells.
        inertia: The coefficients of its forms, but for the solution.
        weight: The largest pressure that the solutes' weight, or a `force` on open water, makes
            across a subcell, on any rank.
    """

    force: Floats | None = None
    source: Floats | None = None
    offset: Floats | None = None
    robin_terms: tuple[RobinTerm, ...] = ()
    inertia: Mapping[str, Floats] | None = None
    weight: float = 0.0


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

    A cell's unknowns are L or else σ and ω (Brinkman only), u, the interior moments of p, and then
    those on its faces: all of p, all of û_n, all of û_t. Pressures count from the mean on the
    cell's first face, a level that drives nothing but costs digits.

    The fields grow by corrections. `evaluate` finds their residual, `condense` eliminates the inner
    unknowns with it as the load, `advance` follows the faces' increments, and `accept` adds the
    result to the fields. Where the matrix stays, `reload` does the work of `condense`.

    Attributes:
        subcells: Shape (cells, sides).
        unknowns: The face unknowns' places in a flattened array of shape (faces, fields, modes).
        fields: The inner unknowns; shape (cells, inner unknowns).
        residual: Of the uncondensed equations; shape (cells, all unknowns).
        stress_rows, velocity_rows, pressure_rows, face_rows: The parts of those two. ω counts as
            stress.
    """

    def __init__(
        self,
        mesh: SplitMesh,
        elements: Elements,
        subcells: Ints,
        brinkman: bool,
        equations: CellEquations,
    ) -> None:
        self.mesh, self.elements, self.subcells = mesh, elements, subcells
        self.brinkman, self._equations = brinkman, equations
        sides, (_, fields, modes) = subcells.shape[1], face_shape(mesh, elements)
        self._velocity = spaces.fluxes(sides, elements)
        viscous = [spaces.stresses(sides, elements)] * brinkman
        viscous += [spaces.rotations(sides, elements)] * equations.has_rotation
        traces = [spaces.traces(sides, elements)] * mesh.dim * brinkman
        parts = *viscous, self._velocity, spaces.scalars(sides, elements), *traces
        self._numbering = spaces.stacked(*parts)
        faces, own = mesh.faces.of_subcell[subcells], fields if brinkman else 1
        blocks = fields * faces[:, None, :] + np.arange(own, dtype=np.int32)[:, None]
        self.unknowns = (modes * blocks[..., None] + np.arange(modes, dtype=np.int32)).reshape(
            len(faces), -1
        )
        self._inner = self._numbering.size - self.unknowns.shape[1]
        self.stress_rows = slice(0, sum(part.size for part in viscous))
        self.velocity_rows = slice(
            self.stress_rows.stop, self.stress_rows.stop + self._velocity.size
        )
        self.pressure_rows = slice(self.velocity_rows.stop, self._inner)
        self.face_rows = slice(self._inner, None)
        self.means = slice(0, sides * modes, modes)
        self.loads, self._around = Loads(), dict[str, Floats]()
        self._places = self._numbering.of(mesh, subcells)
        # Where a subcell has u and p among its own degrees of freedom; and u with û_t.
        _, self._u, self._p, _, ut = np.split(
            np.arange(self._places.shape[2]),
            sum(part.table.shape[1] for part in viscous)
            + np.cumsum([0, mesh.dim, 1, 1]) * elements.terms,
        )
        self._moving = np.r_[self._u, ut]
        self.fields = np.zeros((len(subcells), self._inner))
        self.residual = np.zeros((len(subcells), self._numbering.size))

    def evaluate(self, values: FaceValues) -> None:
        """Set `residual`, from the fields and these face values alone."""
        loads = self.loads
        for batch in batches(len(self.subcells), 32 * self._numbering.size):
            solution = self._solution(values, batch)
            inertia = bool(loads.inertia and self.brinkman)
            is_moved = inertia or solution.any()
            self.residual[batch] = -self._action(batch, solution, inertia) if is_moved else 0
        for load, dofs in ((loads.force, self._u), (loads.source, self._p)):
            if load is not None:
                self._add_to_residual(dofs, load[self.subcells])
        for robin in self.robin_terms:
            self._add_to_residual(self._p[robin.moments], self.leaving(values, robin))

    def leaving(self, values: FaceValues, robin: RobinTerm) -> Floats:
        """The moments of the water that leaves by a tie; shape (cells, sides, moments)."""
        excess = self._pressure_above(values, robin)
        return np.einsum("nsij,nsj->nsi", robin.matrices[self.subcells], excess)

    def net_force(self, values: FaceValues) -> Floats:
        """(f, v) - b(p, v), in the shape of `velocity`. Subcells halve the rows that they share."""
        rows, places = np.empty(self.fields.shape), self._places[:, :, self._u]
        for batch in batches(len(self.subcells), 32 * self._numbering.size):
            solution = self._solution(values, batch)
            solution[:, : self.velocity_rows.stop] = 0
            solution[:, self._inner + self.means.stop :] = 0
            rows[batch] = -self._action(batch, solution, False)[:, : self._inner]
        if self.loads.force is not None:
            cell = np.arange(len(rows))[:, None, None]
            np.add.at(rows, (cell, places), self.loads.force[self.subcells])
        sharing = 1 + (self._velocity.stride > 0)
        return self._local(rows, slice(None), self._u) / sharing

    def linearize(self, values: FaceValues) -> None:
        """Let `condense` take the slope of the inertia at the present fields."""
        self._around = {}
        if self.brinkman and self.loads.inertia:
            self._around = self._of_inertia(slice(None), self._solution(values))

    def condense(self) -> None:
        equations, size, inner = self._equations, self._numbering.size, self._inner
        loaded = np.arange(self.velocity_rows.start, inner)[: None if equations.is_reused else 0]
        # Row by row: the inner unknowns' correction and the face equations' residuals, for face
        # increments of zero (`_state`), and what a unit of each takes from them (`_response`).
        # Likewise what a unit of the pressures' level takes, and what a unit of load adds.
        count, spare = len(self.subcells), 1 + bool(self.robin_terms)
        self._state = np.empty((count, size))
        if not hasattr(self, "_response"):
            self._response = np.empty((count, size, size - inner))
            self._to_load = np.empty((count, size, len(loaded)))
        self._to_level = np.empty((count, size)) if self.robin_terms else None
        for batch in batches(count, size * size):
            blocks = self._matrix(batch, spare + len(loaded))
            blocks.values[:, :, size] = self.residual[batch]
            blocks.values[:, loaded, size + spare + np.arange(len(loaded))] = 1
            result = blocks.eliminate(inner, 0, symmetric=self.is_symmetric)
            self._response[batch], rest = np.split(result, [size - inner], axis=2)
            self._state[batch], self._to_load[batch] = rest[..., 0], rest[..., spare:]
            if self._to_level is not None:
                self._to_level[batch] = rest[..., 1]

    def reload(self) -> None:
        """Condense a new residual, but for its rows of L, which any correction has settled."""
        if not self._equations.is_reused:
            return self.condense()
        loads = self.residual[:, self.velocity_rows.start : self._inner, None]
        self._state = (self._to_load @ loads)[..., 0]
        self._state[:, self.face_rows] += self.residual[:, self.face_rows]

    @property
    def is_symmetric(self) -> bool:
        """Whether the matrices that `condense` takes are."""
        return not (self._around or self._equations.opening)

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
        local = increment.take(self.unknowns)
        if self._to_level is not None:
            self._state -= self._to_level * local[:, :1]
        _less_level(local, self.means)
        for batch in batches(len(local), 4 * self._numbering.size):
            self._state[batch] -= (self._response[batch] @ local[batch, :, None])[..., 0]

    def accept(self) -> Floats:
        """Add the correction to the fields, and return it."""
        self.fields += self._state[:, : self._inner]
        return self._state[:, : self._inner]

    def go_on(self) -> None:
        """After `accept`, for linear equations under the same loads: the work of `evaluate` and
        `condense`. Only the face equations have a residual left."""
        self._state[:, : self._inner] = 0

    def velocity(self) -> Floats:
        """Shape (cells, sides, degrees of freedom)."""
        return self._of_fields(self._u)

    def stress(self) -> Floats:
        """L or σ; shape (cells, sides, degrees of freedom)."""
        return self._of_fields(np.arange(self.mesh.dim**2 * self.elements.terms))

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

    @property
    def robin_terms(self) -> tuple[RobinTerm, ...]:
        return () if self.brinkman else self.loads.robin_terms

    def _solution(self, values: FaceValues, batch: slice = slice(None)) -> Floats:
        """All unknowns of each cell, and a last zero for what has no place."""
        on_faces = sum(_less_level(part, self.means) for part in self._face_values(values, batch))
        return np.hstack([fields := self.fields[batch], on_faces, np.zeros((len(fields), 1))])

    def _action(self, batch: slice, solution: Floats, with_inertia: bool) -> Floats:
        equations, subcells = self._equations, self.subcells[batch]
        one_column = spaces.unshared(np.zeros((subcells.shape[1], 1), int), 1)
        blocks = self._blocks(subcells, self._numbering, one_column)
        acting = np.repeat(solution.any(axis=1, keepdims=True), subcells.shape[1], axis=1)
        if acting.any():
            local, only = (
                self._local(solution, batch, slice(None)),
                None if acting.all() else acting,
            )
            known = equations.coefficients(subcells[acting])
            known["solution"] = local if only is None else local[only]
            for form in (equations.action, *equations.opening[1:]):
                blocks.add(form, known, only)
            if equations.layers and (layered := equations.layers.matrices(subcells)):
                (cells, resistance), u = layered, self.velocity_rows
                blocks.values[cells, u] += resistance @ solution[cells, u, None]
        if with_inertia:
            places = blocks.rows[..., self._moving], blocks.columns
            coefficients = self._of_inertia(batch, solution)
            blocks.add(equations.inertia[0], coefficients, places=places)
            blocks.add_dual_faces(equations.inertia[1], coefficients, places)
        if equations.jumps and acting.any():
            moving, penalty = self._jump_penalty
            blocks.values[:, moving] += penalty[batch] @ solution[:, moving, None]
        return blocks.values[..., 0]

    def _matrix(self, batch: slice, spare: int) -> Blocks:
        """With ties, the second spare column holds the matrix times a pressure of 1."""
        equations, subcells, size = self._equations, self.subcells[batch], self._numbering.size
        blocks = self._blocks(subcells, self._numbering, self._numbering, spare)
        blocks.add(equations.matrix, known := equations.coefficients(subcells.ravel()))
        matrices, cell = blocks.values[:, :, :size], np.arange(len(subcells))[:, None, None]
        if equations.layers and (layered := equations.layers.matrices(subcells)):
            matrices[layered[0], self.velocity_rows, self.velocity_rows] += layered[1]
        if equations.jumps:
            moving, penalty = self._jump_penalty
            matrices[:, moving[:, None], moving] += penalty[batch]
        for robin in self.robin_terms:
            rows, own = blocks.rows[..., self._p[robin.moments]], robin.matrices[subcells]
            matrices[cell[..., None], rows[..., None], rows[:, :, None]] -= own
            blocks.values[cell, rows, size + 1] -= own[..., 0]
        if not self.is_symmetric:
            np.copyto(matrices, matrices.transpose(0, 2, 1).copy(), where=np.tri(size, dtype=bool))
        if equations.opening:
            blocks.add(equations.opening[0], known)
        if self._around:
            these = slice(batch.start * subcells.shape[1], batch.stop * subcells.shape[1])
            coefficients = {name: rows[these] for name, rows in self._around.items()}
            places = (blocks.rows[..., self._moving],) * 2
            blocks.add(equations.inertia[2], coefficients, places=places)
            blocks.add_dual_faces(equations.inertia[3], coefficients, places)
        return blocks

    def _of_inertia(self, batch: slice, solution: Floats) -> dict[str, Floats]:
        subcells = self.subcells[batch].ravel()
        moving = self._local(solution, batch, self._moving).reshape(len(subcells), -1)
        given = (self.loads.inertia or {}).items()
        return {name: rows[subcells] for name, rows in given} | {"solution": moving}

    def _add_to_residual(self, dofs: Ints, loads: Floats) -> None:
        """`loads` has shape (cells, sides, degrees of freedom)."""
        starts = self._numbering.size * np.arange(len(loads))[:, None, None]
        places = (starts + self._places[:, :, dofs]).ravel()
        sums = np.bincount(places, loads.ravel(), self.residual.size)
        self.residual += sums.reshape(self.residual.shape)

    def _pressure_above(self, values: FaceValues, robin: RobinTerm) -> Floats:
        """p less a tie's reference, with the large parts taken first; (cells, sides, moments)."""
        (count, sides), reference = self.subcells.shape, robin.reference[self.subcells]
        high, low = (part.reshape(count, sides, -1) for part in self._face_values(values))
        if robin.moments.start is None:
            return (high - reference) + low
        reference[:, :, 0] = (reference[:, :, 0] - high[:, :1, 0]) - low[:, :1, 0]
        return self.fields[:, self.pressure_rows].reshape(reference.shape) - reference

    @cached_property
    def _jump_penalty(self) -> tuple[Ints, Floats]:
        """The places of u and û_t among a cell's unknowns, and each cell's matrix on them."""
        jumps, numbering = self._equations.jumps, self._numbering.only(self._moving)
        assert jumps is not None
        first_tangential = self._inner + 2 * self.means.stop
        moving = np.r_[self.velocity_rows, first_tangential : numbering.size]
        matrices = np.empty((len(self.subcells), len(moving), len(moving)))
        for batch in batches(len(self.subcells), numbering.size**2):
            subcells = self.subcells[batch]
            sizes = self._equations.coefficients(subcells.ravel())["penalty"]
            unit = jumps.matrices(self._blocks(subcells, numbering, numbering), subcells, moving)
            matrices[batch] = sizes.reshape(subcells.shape).min(axis=1)[:, None, None] * unit
        return moving, matrices

    def _face_values(self, values: FaceValues, batch: slice = slice(None)) -> tuple[Floats, Floats]:
        """The high and the low parts, with the offset; shape (cells, face unknowns) each."""
        high, low = (part.take(self.unknowns[batch]) for part in (values.high, values.low))
        if self.loads.offset is not None and not self.brinkman and self.mesh.extent.pools:
            offset = self.loads.offset.take(self.subcells[batch], axis=0)
            high, lost = exact_sum(high, offset.reshape(high.shape))
            low += lost
        return high, low

    def _of_fields(self, dofs: Ints) -> Floats:
        values = np.empty((*self.subcells.shape, len(dofs)))
        for batch in batches(len(values), 8 * values[0].size):
            values[batch] = self._local(self.fields[batch], batch, dofs)
        return values

    def _local(self, rows: Floats, batch: slice, dofs: Ints | slice) -> Floats:
        """Some degrees of freedom of each subcell, from a row for each cell of a batch."""
        starts = rows.shape[1] * np.arange(len(rows))[:, None, None]
        return rows.take(starts + self._places[batch][:, :, dofs])


def _less_level(local: Floats, means: slice) -> Floats:
    """Cells' face values, in place, with their first mean pressure taken from all."""
    local[:, means] -= local[:, :1].copy()
    return local


def group_cells(
    mesh: SplitMesh, elements: Elements, equations: list[tuple[Flags, bool, CellEquations]]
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
    total = np.zeros(face_shape(mesh, elements))
    for cells in groups:
        sums = np.bincount(cells.unknowns.ravel(), part(cells).ravel(), total.size)
        total += sums.reshape(total.shape)
    mesh.faces.combine(total)
    return total
