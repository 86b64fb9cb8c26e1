"""Static condensation of the cells that hold the pressure's jump across a membrane.

Such a cell has face values μ of its own. They are the faces' λ, but for the pressure on a membrane,
where μ = λ + jump. Water leaves through the membrane with the moments Q(μ, λ) = <C (μ - λ), q>.

The cell is first condensed like any other, to s - S δμ on its faces. With m for the pressure's
moments on its membranes, o for the other face unknowns, and δQ = Q_μ δμ_m - Q_λ δλ_m, the law is

    (S_mm - Q_μ) δμ_m = s_m + Q - S_mo δλ_o - Q_λ δλ_m.

That eliminates δμ_m, so the face system keeps its unknowns and its pattern. The membrane never
enters the cell's own matrix, where a tight one would swamp the viscosity or the resistance.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats
from brinkflow.forms import simplex
from brinkflow.solver.flow.cell_forms import CellForms
from brinkflow.solver.flow.cells import CellGroup
from brinkflow.solver.flow.face_values import FaceValues, two_sum
from brinkflow.solver.flow.membranes import face_rule
from brinkflow.solver.flow.ramps import Differentiated, softplus
from brinkflow.solver.flow.unconfined_cells import UnconfinedCellGroup

#: A dry side keeps this share of a membrane's conductance, so that ground behind it has a head.
_DRY_SHARE = 1e-6
#: A dry cell conducts across gravity as well as its upright membrane does, up to this wet share.
_TURNING = 0.1


class _Law(NamedTuple):
    """The fall in pressure that drives water out through a membrane, and its derivatives by μ and
    by -λ. They are values at points, which broadcast to shape (cells, sides, points)."""

    fall: Floats
    by_own: Floats | float = 1.0
    by_other: Floats | float = 1.0


class MembraneCellGroup(CellGroup):
    """A `CellGroup` in which each cell holds a jump on one face or more.

    Its `schur_complements` and its `back_substitute` are in terms of λ. Its `pressure` is the
    cell's own.

    Attributes:
        jump: μ - λ for the pressure, which is zero on other faces; shape (cells, sides, modes).
    """

    def set_forms(self, forms: CellForms) -> None:
        super().set_forms(forms)
        assert forms.membranes is not None
        elements = self.layout.elements
        points, self._to_moments = face_rule(elements)
        self._to_values = simplex.legendre(elements.degree, points)
        area = self.layout.mesh.area[self.subcells, None]
        #: C times the face's area; shape (cells, sides, points).
        self._conductance = area * forms.membranes.conductance_on(self.subcells)
        holds_jump = forms.membranes.holds_jump[self.subcells]
        #: Which of each cell's face pressures are among the m.
        self._on_membrane: Flags = np.repeat(holds_jump, elements.modes, axis=1)
        #: Q, which follows each correction by its derivatives; shape (cells, face pressures).
        self._outflow = np.zeros(self._on_membrane.shape)
        self._by_own = self._by_other = self._matrices(1.0)
        #: What the present correction is to add to `jump`.
        self._jump_change = FaceValues(self.jump.high.shape)

    @cached_property
    def jump(self) -> FaceValues:
        return FaceValues((*self.subcells.shape, self.layout.elements.modes))

    @property
    def schur_complements(self) -> Floats:
        return self._complements

    def evaluate_residual(self, faces: FaceValues) -> None:
        super().evaluate_residual(faces)
        outflow = (self._conductance * self._law(faces).fall) @ self._to_moments
        self._outflow = outflow.reshape(len(outflow), -1)

    def membrane_residual(self) -> Floats:
        on_faces = self.residual[:, self.layout.face_rows]
        change = self._settling(on_faces)
        flux = self._own_complements[:, self.layout.face_pressures] @ change[..., None]
        return flux[..., 0] * self._on_membrane

    def linearize(self, faces: FaceValues) -> None:
        super().linearize(faces)
        law = self._law(faces)
        self._by_own, self._by_other = self._matrices(law.by_own), self._matrices(law.by_other)

    def condense(self) -> None:
        super().condense()
        self._begin_correction()

    def condense_residual(self) -> None:
        super().condense_residual()
        self._begin_correction()

    def back_substitute(self, increment: Floats) -> None:
        of_faces = increment.take(self.layout.face_unknowns)
        self._move((self._own_of_faces @ of_faces[..., None])[..., 0], of_faces)
        self._settle()  # which takes up the rounding errors

    def apply_correction(self) -> Floats:
        self.jump.add(self._jump_change.high)
        self.jump.add(self._jump_change.low)
        self._jump_change = FaceValues(self.jump.high.shape)
        return super().apply_correction()

    def _law(self, faces: FaceValues) -> _Law:
        jump = self.jump.high + self.jump.low
        if self.loads.subtracted_jump is not None:
            jump = jump + self.loads.subtracted_jump[self.subcells]
        return _Law(jump @ self._to_values)

    def _matrices(self, factor: Floats | float) -> Floats:
        """<factor C p, q> on the cells' face pressures, for a factor at the points."""
        weights = (self._conductance * factor)[:, :, None]
        of_faces = (weights * self._to_values) @ self._to_moments
        count, sides, modes, _ = of_faces.shape
        matrices = np.einsum("nsij,st->nsitj", of_faces, np.eye(sides))
        return matrices.reshape(count, sides * modes, sides * modes)

    @property
    def _own_complements(self) -> Floats:
        """S."""
        return self._condensed_matrix[:, self.layout.face_rows]

    def _eliminate(self, with_unit_loads: bool) -> None:
        """Also find (S_mm - Q_μ)^-1, the map from δλ to δμ, and the Schur complements in λ.

        Each is a product of matrices. A difference would lose a tight membrane to rounding.
        """
        super()._eliminate(with_unit_loads)
        p, m = self.layout.face_pressures, self._on_membrane
        S = self._own_complements
        in_block = m[:, :, None] & m[:, None]
        block = np.where(in_block, S[:, p, p] - self._by_own, np.eye(m.shape[1]))
        self._inverse = np.linalg.inv(block) * in_block

        coupling = S[:, p].copy()
        coupling[:, :, p] = np.where(m[:, None], self._by_other, S[:, p, p])
        self._own_of_faces = np.tile(np.eye(S.shape[1]), (len(S), 1, 1))
        self._own_of_faces[:, p][m] = -(self._inverse @ coupling)[m]

        self._complements = S @ self._own_of_faces
        of_law = self._by_own @ self._own_of_faces[:, p]
        of_law[:, :, p] = np.where(m[:, None], self._complements[:, p, p], of_law[:, :, p])
        self._complements[:, p][m] = of_law[m]

    def _begin_correction(self) -> None:
        self._jump_change = FaceValues(self.jump.high.shape)
        self._settle()

    def _settle(self) -> None:
        """Let the cells' own face values meet the law, while those of the faces stay."""
        change = self._settling(self.condensed_residual)
        self._move(change, np.zeros_like(change))

    def _settling(self, on_faces: Floats) -> Floats:
        """The δμ that meets the law, for the cells' residual on their faces; in its shape."""
        p = self.layout.face_pressures
        change = np.zeros(on_faces.shape)
        change[:, p] = (self._inverse @ (on_faces[:, p] + self._outflow)[..., None])[..., 0]
        return change

    def _move(self, own: Floats, of_faces: Floats) -> None:
        """Follow δμ and δλ, each of shape (cells, face unknowns)."""
        p = self.layout.face_pressures
        change = self._by_own @ own[:, p, None] - self._by_other @ of_faces[:, p, None]
        self._outflow += change[..., 0]
        for part in two_sum(own[:, p], -of_faces[:, p]):
            self._jump_change.add(part.reshape(self.jump.high.shape))
        self._follow(own)

    def _face_values(self, faces: FaceValues, batch: slice = slice(None)) -> tuple[Floats, Floats]:
        high, low = super()._face_values(faces, batch)
        p = self.layout.face_pressures
        high[:, p], error = two_sum(high[:, p], self.jump.high[batch].reshape(len(high), -1))
        low[:, p] += error + self.jump.low[batch].reshape(len(low), -1)
        return high, low


class UnconfinedMembraneCellGroup(MembraneCellGroup, UnconfinedCellGroup):
    """A `MembraneCellGroup` in unconfined ground.

    Where either side's pressure is below that of the air, that side is dry, and it sucks no water
    through. So the fall is μ⁺ - λ⁺. Its corners are rounded, and eased by a continuation, as those
    of the water table are.

    Water that comes in by an upright face must turn before it can fall through a dry cell. That
    takes some conductivity across gravity, so such a cell keeps a least wet share. Without it the
    least leak, as of a lake whose level creeps up its shore, would throw the cell's heads about.
    """

    def set_forms(self, forms: CellForms) -> None:
        super().set_forms(forms)
        mesh, subcells = self.layout.mesh, self.subcells.ravel()
        lateral = forms.coefficients(subcells)["lateral_resistance"].mean(axis=1)
        normal = mesh.normal[subcells]
        height = mesh.dim * mesh.volume[subcells] / mesh.area[subcells]
        resistance = height * (tensor_arrays.times(lateral, normal) * normal).sum(axis=1)
        ratio = self._conductance.mean(axis=2).ravel() / mesh.area[subcells] * resistance
        self._least_share = ratio.reshape(self.subcells.shape).max(axis=1).clip(0, _TURNING)

    def _wet_share(self, on_faces: Floats) -> Differentiated:
        (share, derivative), least = super()._wet_share(on_faces), self._least_share
        return Differentiated(least + (1 - least) * share, (1 - least[:, None]) * derivative)

    def _law(self, faces: FaceValues) -> _Law:
        jump = super()._law(faces).fall
        if (terms := self.loads.water_table) is None:
            return _Law(jump)
        assert self.loads.datum is not None
        high, _ = self._face_values(faces)
        modes = self.layout.elements.modes
        moments = high[:, self.layout.face_pressures].reshape(self.jump.high.shape)
        own = (moments + self.loads.datum[self.subcells][..., :modes]) @ self._to_values
        table, smoothing = terms.table, terms.smoothing
        width = smoothing.width * table.weight * table.chord[self.subcells][..., None]
        kept = _DRY_SHARE**smoothing.sharpness
        other = own - jump
        fall = width * _rise_of_softplus(other / width, jump / width)
        by_own, by_other = (
            kept + (1 - kept) * softplus(p / width, 1).derivative for p in (own, other)
        )
        return _Law(kept * jump + (1 - kept) * fall, by_own, by_other)


def _rise_of_softplus(x: Floats, step: Floats) -> Floats:
    """How much log(1 + e^x) rises over a step. A short step keeps all its digits, which water at
    rest needs."""
    short = np.log1p(softplus(x, 1).derivative * np.expm1(step.clip(-1, 1)))
    return np.where(abs(step) < 1, short, np.logaddexp(0, x + step) - np.logaddexp(0, x))


def group_class(forms: CellForms) -> type[CellGroup]:
    """The class for the cells that have these forms."""
    if forms.membranes is None:
        return UnconfinedCellGroup if forms.is_unconfined else CellGroup
    return UnconfinedMembraneCellGroup if forms.is_unconfined else MembraneCellGroup
