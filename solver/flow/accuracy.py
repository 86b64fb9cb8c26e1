"""The flow's accuracy check: its uncondensed equations must hold, or the solution is corrected."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import collective, largest
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.options import FLOW, prefixed
from brinkflow.solver.flow.cells import CellGroup, sum_on_faces
from brinkflow.solver.flow.data import mobility
from brinkflow.solver.flow.face_values import PRESSURE, VELOCITY, FaceValues
from brinkflow.solver.flow.system import FlowSystem
from brinkflow.solver.flow.thin_cells import MAX_ASPECT
from brinkflow.solver.sampling.sampler import Sampler

#: A flow whose relative residual, or whose water budget's relative error, exceeds this has failed.
MAX_RELATIVE_ERROR = 1e-6
#: Water is at rest if this fraction of the largest pressure could drive every flux.
_REST_PRESSURE = 1e-12
#: A pump that has stopped may leave this fraction of its rate, by rounding.
_STOPPED = 1e-12
#: After a correction of this relative size, no other is needed.
_SMALL_CORRECTION = 1e-8
#: No solver balances a face to much less than this fraction of the largest flux.
_FLUX_ROUNDING = 1e-13
_MAX_CORRECTIONS = 25
_ROUNDING = 4 * np.finfo(float).eps
#: Stratified water is at rest only as far as its density is known. So residuals of momentum are
#: measured against at least this fraction of the flow that the solutes' weight could drive.
_WEIGHT_FRACTION = 1e-4


class Inaccurate(SolveError):
    """The flow has failed its accuracy check. It is raised on all ranks."""


class RelativeResiduals(NamedTuple):
    """The largest relative residuals of the uncondensed equations.

    Attributes:
        on_faces: The absolute residual of each face's water balance; shape (faces,).
    """

    mass: float
    momentum: float
    on_faces: Floats


class _RobinFlux(NamedTuple):
    """One Robin term in one group: the moments of the water that leaves, shape (cells, sides, n),
    and the flux for a unit of pressure, shape (cells, sides, 1)."""

    outflow: Floats
    conductance: Floats


def _row_maxima(rows: Floats) -> Floats:
    """The largest absolute value of each row. NumPy is slow along a short axis, so the rows are
    transposed, a batch at a time."""
    maxima = np.empty(len(rows))
    for batch in batches(len(rows), 32 * rows.shape[1] + 1):
        maxima[batch] = np.abs(rows[batch].T, order="C").max(axis=0, initial=0.0)
    return maxima


class ResidualNorm:
    """Measures residuals and corrections relative to the present solution. Collective.

    Each is first turned into a flux, and then divided by min(Q, C P). Here Q is the largest flux
    anywhere: through a face, or from a source, a leak or storage. P is the largest pressure, and C
    the cell's own conductance. So tight ground is held to the flux that it could carry.
    """

    def __init__(self, system: FlowSystem, faces: FaceValues) -> None:
        self._system = system
        self._comm = system.mesh.comm
        self._face_conductances: dict[CellGroup, Floats] = {}  # shape (cells, sides)
        self._conductance: dict[CellGroup, Floats] = {}  # the largest of each cell's faces
        self._cell_flux: dict[CellGroup, Floats] = {}  # each cell's largest
        self._robin: dict[CellGroup, list[_RobinFlux]] = {}
        fluxes = [system.conditions.source]
        if system.conditions.has_free_surface.any():  # rain may overflow where it falls
            fluxes.append(np.array([system.conditions.given_load]))
        pressures = []
        for group in system.groups:
            layout = group.layout
            self._face_conductances[group] = abs(group.diagonals[:, layout.mean_pressures])
            self._conductance[group] = _row_maxima(self._face_conductances[group])
            self._cell_flux[group] = _row_maxima(group.inner[:, layout.velocity_rows])
            self._robin[group] = [
                _RobinFlux(group.robin_outflow(faces, term), term.matrices[group.subcells, 0, :1])
                for term in group.robin_terms
            ]
            fluxes += [self._cell_flux[group], *(term.outflow for term in self._robin[group])]
            pressures += [group.pressure(faces), self._cell_flux[group] / self._conductance[group]]
        self._flux = self._largest(fluxes)
        self._pressure = self._largest(pressures)
        # Water tables and thresholds are placed by the whole pressure, and have its rounding.
        data = [group.loads.datum for group in system.groups if group.loads.has_thresholds]
        self._datum = 4 * self._largest([each for each in data[:1] if each is not None])
        tables = [each.table for group in system.groups if (each := group.loads.water_table)]
        self._dry_rounding = max(1.0, largest(self._comm, [each.rounding for each in tables]))
        weights = [group.loads.weight_pressure for group in system.groups]
        self._weight_pressure = _WEIGHT_FRACTION * largest(self._comm, weights)

    def is_at_rest(self) -> bool:
        """Whether no flux is prescribed, and the pressure's rounding could drive every flux."""
        if largest(self._comm, [self._system.conditions.is_driven]):
            return False
        asked = largest(self._comm, [self._system.conditions.given_source])
        if asked and self._flux <= _STOPPED * asked:
            return True
        driving_pressures = []
        for group, conductances in self._face_conductances.items():
            driving_pressures.append(self._cell_flux[group] * _row_maxima(1 / conductances))
            for outflow, conductance in self._robin[group]:
                driving_pressures.append(outflow / np.where(conductance > 0, conductance, np.inf))
        rounding = _REST_PRESSURE * self._pressure + _ROUNDING * self._datum
        return bool(self._largest(driving_pressures) <= rounding)

    def residuals(self) -> RelativeResiduals:
        """The size of the residuals that the groups have just evaluated."""
        system, mesh = self._system, self._system.mesh
        on_faces = system.face_residual(lambda group: group.residual[:, group.layout.face_rows])
        area = np.empty(mesh.faces.count)
        area[mesh.faces.of_subcell] = mesh.area
        face_flux = _row_maxima(on_faces[:, PRESSURE])
        traction = abs(on_faces[:, VELOCITY]).max(axis=(1, 2), initial=0) / area
        of_held_heads = _ROUNDING * (self._pressure + self._datum) * self._holding_conductance()
        mass = [self._relative((face_flux - of_held_heads).clip(0), system.conductance)]
        momentum = [self._relative_momentum(traction * system.conductance, system.conductance)]
        for group in system.groups:
            layout, residual = group.layout, group.residual
            conductance = self._conductance[group]
            # In a short stage, storage turns the pressure's last digit into a flux.
            robin_conductance = sum(
                _row_maxima(term.conductance[..., 0]) for term in self._robin[group]
            )
            of_storage = (self._pressure + self._datum) * group.storage_conductance
            rounding = _ROUNDING * (self._pressure * robin_conductance + of_storage)
            lost = _row_maxima(residual[:, layout.pressure_rows]) - rounding
            mass.append(self._relative(lost.clip(0), conductance))
            mass.append(self._relative(_row_maxima(group.membrane_residual()), conductance))

            by_force = _row_maxima(residual[:, layout.velocity_rows]) * conductance
            volume = mesh.volume[group.subcells[:, 0]]
            by_strain = _row_maxima(residual[:, layout.stress_rows]) * volume
            momentum.append(self._relative_momentum(np.maximum(by_force, by_strain), conductance))
        return RelativeResiduals(self._largest(mass), self._largest(momentum), face_flux)

    def beds_balance(self, residuals: RelativeResiduals) -> bool:
        """Whether each pool gives its bed what the bed takes, by the bed's own standard, or as far
        as rounding allows. The solutes would feel a gap that is nothing to the pool."""
        system, mesh = self._system, self._system.mesh
        if not mesh.counts.pools:
            return True
        diagonals = sum_on_faces(
            mesh, system.elements, system.darcy_groups, lambda group: abs(group.diagonals)
        )
        conductance = diagonals[:, PRESSURE, 0]
        allowed = np.maximum(
            MAX_RELATIVE_ERROR * conductance * self._pressure, _FLUX_ROUNDING * self._flux
        )
        return not largest(self._comm, (conductance > 0) & (residuals.on_faces > allowed))

    def correction_size(self, of_cells: Mapping[CellGroup, Floats], of_faces: Floats) -> float:
        """The relative size of a correction to the inner unknowns and to the face values, beyond
        what the last digits of the whole pressure cause."""
        rounding = _ROUNDING * self._datum
        pressure = (abs(of_faces[:, PRESSURE]) - rounding).clip(0)
        sizes = [pressure / (self._pressure * self._dry_rounding)]
        for group, correction in of_cells.items():
            flux = _row_maxima(correction[:, group.layout.velocity_rows])
            flux = (flux - rounding * self._conductance[group]).clip(0)
            sizes.append(self._relative_momentum(flux, self._conductance[group]))
        return self._largest(sizes)

    def velocity_change(self, of_cells: Mapping[CellGroup, Floats]) -> float:
        """The velocity of a correction to the inner unknowns, relative to the largest flux. Unlike
        `correction_size`, it does not hold tight ground to a scale of its own."""
        sizes = []
        for group, correction in of_cells.items():
            scale = np.maximum(self._flux, self._conductance[group] * self._weight_pressure)
            sizes.append(
                _row_maxima(correction[:, group.layout.velocity_rows]) / scale.clip(1e-300)
            )
        return self._largest(sizes)

    def _holding_conductance(self) -> Floats:
        """The groups' `holding_conductance`, summed on each face. It turns the pressure's last
        digit into a flux, as storage does."""
        faces = self._system.mesh.faces
        total = np.zeros(faces.count)
        for group in self._system.groups:
            if np.any(conductance := group.holding_conductance):
                np.add.at(total, faces.of_subcell[group.subcells], conductance)
        faces.combine(total)
        return total

    def _relative(self, flux: Floats, conductance: Floats) -> Floats:
        return flux / np.minimum(self._flux, conductance * self._pressure)

    def _relative_momentum(self, flux: Floats, conductance: Floats) -> Floats:
        scale = np.maximum(self._flux, conductance * self._weight_pressure)
        return flux / np.minimum(scale, conductance * self._pressure)

    def _largest(self, arrays: Sequence[Floats]) -> float:
        return largest(self._comm, [abs(array).max(initial=0.0) for array in arrays])


def solve_and_check(system: FlowSystem, ksp: Any, faces: FaceValues, tolerance: float) -> int:
    """Solve a condensed system, and correct the solution until the uncondensed equations hold.

    Most flows pass at once. In a thin cell the residual of momentum also holds rounding errors that
    move no water, so from the second correction on it is judged by the correction that it causes.

    Returns the number of corrections, or 0 for water at rest, whose velocity is then exactly zero.
    Raises `Inaccurate`. Collective.
    """
    groups = system.groups
    target = max(1e-10, 10 * tolerance)
    sizes: list[float] = []
    for _ in range(_MAX_CORRECTIONS):
        faces_before = faces.high.copy()
        system.solve(ksp, faces, tolerance)
        corrections = {group: group.apply_correction() for group in groups}
        with np.errstate(all="ignore"):
            norm = ResidualNorm(system, faces)
            if norm.is_at_rest():
                for group in groups:
                    group.inner[:, group.layout.stress_rows] = 0
                    group.inner[:, group.layout.velocity_rows] = 0
                return 0
            with collective(system.mesh.comm):
                for group in groups:
                    group.evaluate_residual(faces)
            residuals = norm.residuals()
            sizes.append(norm.correction_size(corrections, faces.high - faces_before))
        mass, momentum = residuals.mass, residuals.momentum
        if len(sizes) > 1:  # the first correction may have ignored the stress's rows
            momentum = min(momentum, sizes[-1])
        momentum_holds = momentum <= target or (
            momentum <= MAX_RELATIVE_ERROR and sizes[-1] <= _SMALL_CORRECTION
        )
        has_converged = mass <= target and momentum_holds and norm.beds_balance(residuals)
        has_stalled = len(sizes) > 2 and sizes[-1] > 0.7 * sizes[-2]
        if has_converged or has_stalled or mass == np.inf:
            break
        for group in groups:
            group.condense()
    if not max(mass, momentum) <= MAX_RELATIVE_ERROR:
        raise Inaccurate(
            f"the flow fails its own check: mass balances to {mass:.1e} and momentum to "
            f"{momentum:.1e}, where {MAX_RELATIVE_ERROR:g} is allowed."
        )
    return len(sizes)


def must_balance(problem: Problem) -> bool:
    """Whether the scheme conserves water exactly. The "paper" variant does not if a Brinkman
    region has a source."""
    if problem.consistent:
        return True
    sources = zip(problem.regions, problem.by_region("source"), strict=True)
    return not any(region.brinkman and source and not source.is_zero for region, source in sources)


def likely_cause(problem: Problem, sampler: Sampler) -> str:
    """Sentences for an error message: why a flow solve may have failed, and the cure.
    Collective."""
    mesh = sampler.mesh
    if prefixed(problem.petsc, FLOW):
        return "The likely cause is in [solver.petsc]. Try without those options."
    aspect = mesh.aspects[mesh.cell]
    for model, in_model, limit in (
        ("Brinkman", mesh.brinkman, MAX_ASPECT),
        ("Darcy", ~mesh.brinkman, 1e5),
    ):
        worst = largest(mesh.comm, aspect[in_model])
        if worst > limit:
            return (
                f"The likely cause is a {model} cell {worst:,.0f} times longer than wide, at "
                f"{mesh.somewhere_in(in_model & (aspect == worst))}. Keep such cells within "
                f"{limit:,.0f}:1, by dividing them along their length."
            )
    conductivity = mobility(sampler, np.flatnonzero(~mesh.brinkman), 1.0)
    contrast = largest(mesh.comm, conductivity) * largest(mesh.comm, 1 / conductivity)
    if contrast > 1e12:
        return (
            f"The likely cause is that the ground's conductivities span {np.log10(contrast):.0f} "
            "decades. Keep them within 12, or leave the tightest ground out of the mesh."
        )
    if any(
        membrane.conductance and all(problem.regions[i].brinkman for i in membrane.regions)
        for membrane in problem.membranes
    ):
        return (
            "The likely cause is a membrane too tight to hold the pressure of the water behind it. "
            "Raise its conductance, or give that water a pressure boundary."
        )
    is_closed = not any("pressure" in boundary.values for boundary in problem.boundaries)
    if is_closed and (problem.has("leakance") or problem.has("storage")):
        return (
            "The likely cause is a `leakance` or `storage` too small to hold the pressure of the "
            "ground that it acts on. Raise it, or give that ground a pressure boundary."
        )
    return "Look for extreme anisotropy, or extreme contrasts of viscosity or drag."
