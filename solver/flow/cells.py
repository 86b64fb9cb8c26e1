"""Static condensation of the flow: each primal cell's inner unknowns are eliminated.

The solution is built up from corrections. Let x be a cell's inner unknowns, λ those on its faces,
and (r, s) the residual of the present solution. A correction solves

    A δx + B δλ = r
    C δx + D δλ = s,    where the second row is summed over the two cells of each face.

So δx = A^-1 r - A^-1 B δλ, and the faces are left with (D - C A^-1 B) δλ = s - C A^-1 r.
"""

from collections.abc import Callable, Iterable

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.flow.cell_assembly import CellAssembler
from brinkflow.solver.flow.cell_forms import CellForms
from brinkflow.solver.flow.cell_layout import CellLayout
from brinkflow.solver.flow.face_values import FaceValues, face_shape, two_sum
from brinkflow.solver.flow.loads import Loads
from brinkflow.solver.flow.robin import RobinTerm


class CellGroup:
    """Primal cells of one shape and one kind, with their inner unknowns. Per rank.

    One correction takes these calls:

    1. `evaluate_residual` finds (r, s).
    2. `condense` assembles and eliminates. If the matrix has not changed, `condense_residual`
       does the same at less cost.
    3. `back_substitute` follows each δλ that the face system gives.
    4. `apply_correction` adds δx to the inner unknowns.

    A uniform pressure drives no flow, but would cost digits. So within a cell all pressures are
    relative to the cell's level, which is the mean pressure on its first face.

    Attributes:
        subcells: Shape (cells, sides).
        loads: Those of the present solve.
        inner: x; shape (cells, inner unknowns).
        residual: (r, s); shape (cells, all unknowns).
        is_condensed: Whether `condense` has been called since the forms were set.
        expects_many_loads: Whether `condense_residual` is to store the condensation of a unit load
            on each row, when it first needs that. Later loads then cost one product.
    """

    _assembler_class = CellAssembler

    def __init__(
        self,
        mesh: SplitMesh,
        elements: Elements,
        subcells: Ints,
        forms: CellForms,
        always_stores_unit_loads: bool = False,
    ) -> None:
        """With `always_stores_unit_loads`, every `condense` prepares for further loads."""
        self.layout = CellLayout(mesh, elements, subcells, forms.is_brinkman, forms.has_rotation)
        self.subcells = subcells
        self.is_brinkman = forms.is_brinkman
        self.loads = Loads()
        count, size, inner_size = len(subcells), self.layout.size, self.layout.inner_size
        self.inner: Floats = np.zeros((count, inner_size))
        self.residual = np.zeros((count, size))
        self._always_stores_unit_loads = always_stores_unit_loads
        #: The rows that a load may have. Those of the stress have none.
        self._loaded_rows = slice(self.layout.velocity_rows.start, inner_size)

        # Each of these has a row for every unknown of a cell: first the inner, then the face rows.
        #: [A^-1 r; s - C A^-1 r] at first, and [δx; the face residual that is left] after each δλ.
        self._condensed_vector: Floats = np.empty((count, size))
        #: [A^-1 B; D - C A^-1 B].
        self._condensed_matrix = np.empty((count, size, size - inner_size))
        #: The condensed matrix times a uniform pressure of 1. It is zero without Robin terms.
        self._of_unit_level: Floats | None = None
        #: The condensed vector for a load of 1 on each of the loaded rows.
        self._of_unit_loads: Floats | None = None
        self.set_forms(forms)

    def set_forms(self, forms: CellForms) -> None:
        """Take forms of the same kind, with other coefficients. The unknowns keep their values."""
        self._assembler = self._assembler_class(self.layout, forms)
        self._linearization: dict[str, Floats] | None = None
        self._of_unit_loads = None
        self.is_condensed = False
        self.expects_many_loads = False

    @property
    def robin_terms(self) -> tuple[RobinTerm, ...]:
        return () if self.is_brinkman else self.loads.robin_terms

    @property
    def is_symmetric(self) -> bool:
        """Whether the cells' matrices are symmetric."""
        return not (self._linearization or self._assembler.forms.open_boundary)

    @property
    def feels_level(self) -> bool:
        """Whether a uniform pressure changes the cells' equations."""
        return bool(self.robin_terms)

    @property
    def holding_conductance(self) -> Floats | float:
        """The flux for a unit of pressure that holds each face at a head; shape (cells, sides)."""
        return 0.0

    @property
    def storage_conductance(self) -> Floats | float:
        """For each cell, the flux that a unit of pressure sends into storage other than by a Robin
        term."""
        return 0.0

    @property
    def schur_complements(self) -> Floats:
        """D - C A^-1 B; shape (cells, face unknowns, face unknowns)."""
        return self._condensed_matrix[:, self.layout.face_rows]

    @property
    def diagonals(self) -> Floats:
        """The diagonals of the Schur complements; shape (cells, face unknowns)."""
        return np.einsum("nii->ni", self.schur_complements)

    @property
    def condensed_residual(self) -> Floats:
        """Each cell's part of the face system's residual; shape (cells, face unknowns)."""
        return self._condensed_vector[:, self.layout.face_rows]

    def evaluate_residual(self, faces: FaceValues) -> None:
        """Set `residual`, from the forms' action. It shares no rounding with the matrices."""
        layout, loads = self.layout, self.loads
        inertia = loads.inertia if self.is_brinkman else None
        for batch in batches(len(self.subcells), 32 * layout.size):
            solution = self._solution(faces, batch)
            if inertia or solution.any():
                self.residual[batch] = -self._assembler.action(batch, solution, inertia)
            else:
                self.residual[batch] = 0
        if loads.force is not None:
            self.residual += layout.summed(layout.velocity_dofs, loads.force[self.subcells])
        if loads.source is not None:
            self.residual += layout.summed(layout.pressure_dofs, loads.source[self.subcells])
        for term in self.robin_terms:
            dofs = layout.pressure_dofs[term.moments]
            self.residual += layout.summed(dofs, self.robin_outflow(faces, term))

    def membrane_residual(self) -> Floats:
        """By how much each cell's fluxes through membranes would change, if they met their law. It
        belongs to `residual`, and has a row for each cell."""
        return np.zeros((len(self.subcells), 0))

    def relax(self, faces: FaceValues) -> None:
        """Solve the cells' own equations for these face values, if they are not linear in them."""

    def linearize(self, faces: FaceValues) -> None:
        """Prepare for a new matrix: `condense` is to differentiate the inertia at the present
        solution, and may find other Robin matrices in the loads."""
        self._linearization = None
        if self.is_brinkman and self.loads.inertia:
            everywhere = slice(None)
            self._linearization = self._assembler.inertia_coefficients(
                everywhere, self._solution(faces, everywhere), self.loads.inertia
            )
        if not self._always_stores_unit_loads:
            self._of_unit_loads = None

    def condense(self) -> None:
        """Assemble the cells' matrices, and eliminate the inner unknowns from them and from the
        residual."""
        self._eliminate(with_unit_loads=self._always_stores_unit_loads)

    def condense_residual(self) -> None:
        """Condense a new residual with the matrices of the latest `condense`.

        The stress's rows may be ignored. They are linear and have no load, so any earlier
        correction has left them zero, but for rounding.
        """
        if self._of_unit_loads is not None:
            face_rows = self.layout.face_rows
            loads = self.residual[:, self._loaded_rows, None]
            self._condensed_vector = (self._of_unit_loads @ loads)[..., 0]
            self._condensed_vector[:, face_rows] += self.residual[:, face_rows]
        elif self.residual.any():
            self._eliminate(with_unit_loads=self.expects_many_loads)
        else:
            self._condensed_vector = np.zeros_like(self.residual)

    def keep_face_residual(self) -> None:
        """Begin another correction of linear equations under unchanged loads, in place of steps 1
        and 2. The last correction has solved the inner rows, so only the faces have a residual."""
        self._condensed_vector[:, : self.layout.inner_size] = 0

    def back_substitute(self, increment: Floats) -> None:
        """Update δx and the face residual for a δλ of shape (faces, fields, modes)."""
        self._follow(increment.take(self.layout.face_unknowns))

    def apply_correction(self) -> Floats:
        """Add δx to the inner unknowns, and return it."""
        correction = self._condensed_vector[:, : self.layout.inner_size]
        self.inner += correction
        return correction

    def velocity(self) -> Floats:
        """u, in H_h; shape (cells, sides, degrees of freedom)."""
        return self._inner_on_subcells(self.layout.velocity_dofs)

    def stress(self) -> Floats:
        """L or σ, in W_h^B; shape (cells, sides, degrees of freedom)."""
        return self._inner_on_subcells(self.layout.stress_dofs)

    def pressure(self, faces: FaceValues) -> Floats:
        """p less the hydrostatic reference, in the scalar basis; shape (cells, sides, terms)."""
        count, sides = self.subcells.shape
        high, _ = self._face_values(faces)
        on_faces = high[:, self.layout.face_pressures].reshape(count, sides, -1)
        inside = self.inner[:, self.layout.pressure_rows].reshape(count, sides, -1).copy()
        inside[:, :, 0] += on_faces[:, :1, 0]  # the cell's level
        return np.concatenate([on_faces, inside], axis=2)

    def robin_outflow(self, faces: FaceValues, term: RobinTerm) -> Floats:
        """The moments of the water that leaves by a Robin term; shape (cells, sides, moments)."""
        count, sides = self.subcells.shape
        outside = term.outside_pressure[self.subcells]
        high, low = (part.reshape(count, sides, -1) for part in self._face_values(faces))
        # The large parts are subtracted first, so that the small ones keep their digits.
        if term.is_on_face:
            difference = (high - outside) + low
        else:
            outside[:, :, 0] = (outside[:, :, 0] - high[:, :1, 0]) - low[:, :1, 0]
            difference = self.inner[:, self.layout.pressure_rows].reshape(outside.shape) - outside
        outflow = np.einsum("nsij,nsj->nsi", term.matrices[self.subcells], difference)
        return outflow if term.outflow is None else outflow + term.outflow[self.subcells]

    def net_force(self, faces: FaceValues) -> Floats:
        """(f, v) - b(p, v): the force that the pressure gradient leaves unbalanced. It has the
        shape of `velocity`, and two subcells that share a degree of freedom get half each."""
        layout = self.layout
        force = np.empty(self.inner.shape)
        for batch in batches(len(self.subcells), 32 * layout.size):
            pressure_alone = self._solution(faces, batch)
            pressure_alone[:, : layout.velocity_rows.stop] = 0
            pressure_alone[:, layout.inner_size + layout.face_pressures.stop :] = 0
            force[batch] = -self._assembler.action(batch, pressure_alone)[:, : layout.inner_size]
        if self.loads.force is not None:
            cell = np.arange(len(force))[:, None, None]
            rows = layout.places[:, :, layout.velocity_dofs]
            np.add.at(force, (cell, rows), self.loads.force[self.subcells])
        on_subcells = layout.on_subcells(force, slice(None), layout.velocity_dofs)
        return on_subcells / layout.velocity_multiplicity

    def _follow(self, local: Floats) -> None:
        """`back_substitute` for the change of each cell's face values, which is overwritten."""
        if self._of_unit_level is not None:
            self._condensed_vector -= self._of_unit_level * local[:, :1]
        self._subtract_level(local)
        for batch in batches(len(local), 4 * self.layout.size):
            change = self._condensed_matrix[batch] @ local[batch, :, None]
            self._condensed_vector[batch] -= change[..., 0]

    def _eliminate(self, with_unit_loads: bool) -> None:
        """Condense the matrices together with their right-hand sides. These are the residual, then
        the unit level if there are Robin terms, and then the unit loads if they are wanted."""
        count, size, inner_size = len(self.subcells), self.layout.size, self.layout.inner_size
        robin_terms = self.robin_terms
        loaded_rows = np.r_[self._loaded_rows] if with_unit_loads else np.arange(0)
        first_load = 2 if self.feels_level else 1
        spare_columns = first_load + len(loaded_rows)

        self._condensed_vector = np.empty((count, size))
        self._of_unit_level = np.empty((count, size)) if self.feels_level else None
        if with_unit_loads and self._of_unit_loads is None:
            self._of_unit_loads = np.empty((count, size, len(loaded_rows)))
        for batch in batches(count, size * size):
            blocks = self._assembler.matrices(
                batch, spare_columns, robin_terms, self._linearization
            )
            blocks.values[:, :, size] = self.residual[batch]
            blocks.values[:, loaded_rows, size + first_load + np.arange(len(loaded_rows))] = 1
            condensed = blocks.eliminate(inner_size, 0, symmetric=self.is_symmetric)
            self._condensed_matrix[batch] = condensed[..., : size - inner_size]
            right_sides = condensed[..., size - inner_size :]
            self._condensed_vector[batch] = right_sides[..., 0]
            if self._of_unit_level is not None:
                self._of_unit_level[batch] = right_sides[..., 1]
            if with_unit_loads and self._of_unit_loads is not None:
                self._of_unit_loads[batch] = right_sides[..., first_load:]
        self.is_condensed = True

    def _solution(self, faces: FaceValues, batch: slice) -> Floats:
        """All unknowns of the cells of a batch, as `CellAssembler` takes them."""
        high, low = self._face_values(faces, batch)
        self._subtract_level(high)
        self._subtract_level(low)
        inner = self.inner[batch]
        return np.hstack([inner, high + low, np.zeros((len(inner), 1))])

    def _face_values(self, faces: FaceValues, batch: slice = slice(None)) -> tuple[Floats, Floats]:
        """The high and the low part of each cell's face unknowns, relative to the cell's own
        hydrostatic reference; shape (cells, face unknowns) each."""
        unknowns = self.layout.face_unknowns[batch]
        high = faces.high.take(unknowns)
        low = faces.low.take(unknowns)
        if self.loads.offset is not None and not self.is_brinkman and self.layout.mesh.counts.pools:
            offset = self.loads.offset.take(self.subcells[batch], axis=0)
            high, error = two_sum(high, offset.reshape(high.shape))
            low += error
        return high, low

    def _subtract_level(self, face_values: Floats) -> None:
        """Make each cell's face pressures relative to the cell's level, in place."""
        face_values[:, self.layout.mean_pressures] -= face_values[:, :1].copy()

    def _inner_on_subcells(self, dofs: Ints) -> Floats:
        values = np.empty((*self.subcells.shape, len(dofs)))
        for batch in batches(len(values), 8 * values[0].size):
            values[batch] = self.layout.on_subcells(self.inner[batch], batch, dofs)
        return values


def sum_on_faces(
    mesh: SplitMesh,
    elements: Elements,
    groups: Iterable[CellGroup],
    vectors: Callable[[CellGroup], Floats],
) -> Floats:
    """Assemble the cells' `vectors`, each group's of shape (cells, face unknowns), into one array
    of shape (faces, fields, modes). Collective."""
    total = np.zeros(face_shape(mesh, elements))
    for group in groups:
        sums = np.bincount(group.layout.face_unknowns.ravel(), vectors(group).ravel(), total.size)
        total += sums.reshape(total.shape)
    mesh.faces.combine(total)
    return total
