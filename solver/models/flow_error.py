"""The norms in which a step's error in the flow is measured.

The solutes get only the step's mean velocity, so a step must follow the velocity: if that changes
by a fraction s of itself, the error is about s³ / 12. Where the flow has a time derivative, the
method's own estimate counts too: against the velocity of open water, and against how far a stored
pressure is from its initial value, and against the volume by which water tables and lakes have
moved. What the rounding of the pressure could drive is no change.
"""

from typing import Any

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import collective, largest, max_by_group, reduce
from brinkflow.forms import spaces
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.flow.stage import StageHistory
from brinkflow.solver.time.tableaux import SDIRK2, Tableau

#: A change is measured against a region's greatest speed so far, times this for each step since.
_FADING = 0.99
#: The length of recent steps is the greatest so far, times this for each step since.
_STEP_FADING = 0.8
#: Water is as good as still if the whole run takes it through this fraction of the mesh.
_STILL = 1e-7
#: The relative accuracy of a stage's pressure, where the ground stores water or leaks.
_PRESSURE_ROUNDING = 1e-13
#: Errors count against no less than this fraction of the largest size that any attempt has reached.
_OF_LARGEST = 0.03
#: A water table or a lake has not moved, if the water content has changed by less on average.
_LEAST_WATER = 1e-8
#: SDIRK2's estimate d is that of a method of order 1. For a mode that changes by Δ in the step, its
#: own error is about d² / Δ. Free boundaries, which have no better method, take so many times that.
_SAFETY = 10
#: A change below this fraction of the tolerance needs no method of higher order.
_NEGLIGIBLE = 1e-4


class FlowErrorNorm:
    """Gives errors over the error allowed. Collective.

    Args:
        initial_pressure: Πp at t = 0.
        saved: What `state` gave in the run that this one goes on from; empty for a new run.
    """

    def __init__(
        self,
        solver: FlowSolver,
        schedule: Schedule,
        tableau: Tableau,
        initial_pressure: Floats,
        saved: dict[str, Any],
    ) -> None:
        self._mesh = mesh = solver.sampler.mesh
        self._elements = elements = solver.sampler.elements
        self._tolerance = schedule.tolerance
        self._relative_change = min(tableau.relative_change(schedule.tolerance), 1)
        self._raises_order = tableau is SDIRK2 and solver.problem.has_free_boundaries
        self._piola = spaces.piola(mesh.x)
        points, weights = elements.cell_rule(2 * elements.degree)
        self._weighted_basis = elements.basis(points).T * np.sqrt(weights)

        self._regions = len(solver.problem.regions)
        self._volumes = reduce(mesh.comm, np.bincount(mesh.region, mesh.volume, self._regions))
        storage = solver.robin_matrices.storage
        self._has_inertia = mesh.brinkman & solver.equations.has_inertia
        self._has_storage = np.zeros(mesh.count, bool) if storage is None else storage[:, 0, 0] > 0

        pressure = max(
            largest(mesh.comm, solver.forcings.first.reference_pressure),
            largest(mesh.comm, initial_pressure),
        )
        self._still_speed = _STILL * np.ptp(mesh.box, axis=0).max() / schedule.end
        self._rounding_pressure = _PRESSURE_ROUNDING * pressure
        self._rounding_speeds = self._rounding_pressure * _speeds_per_pressure(solver)
        least_speed = max(self._still_speed, self._rounding_speeds.max() / self._tolerance)
        self._least_sizes = least_speed, 1e-9 * pressure, _LEAST_WATER, _LEAST_WATER

        overflows = any(each.overflow is not None for each in solver.problem.free_surfaces.values())
        self._has_jumps = solver.problem.is_unconfined or overflows
        self._recent_step = saved.get("recent_step", 0.0)
        self._greatest_speeds = np.array(saved.get("speeds", [0.0] * self._regions))
        self._largest_sizes = np.array([*saved.get("most", []), 0.0, 0.0, 0.0, 0.0][:4])

    def state(self) -> dict[str, Any]:
        state = {"speeds": self._greatest_speeds.tolist(), "most": self._largest_sizes.tolist()}
        return state | ({"recent_step": self._recent_step} if self._has_jumps else {})

    def accept(self, length: float) -> None:
        """Note that a step of this length has been taken."""
        self._greatest_speeds *= _FADING
        if self._has_jumps:
            self._recent_step = max(length, _STEP_FADING * self._recent_step)

    def of_velocity_change(self, mean: Flow, end: Flow, change: Floats, length: float) -> float:
        """The error of taking the mean velocity, if that has this change, in H_h, within a step.

        Where a cell fills or runs dry, or a lake begins to overflow, the velocity jumps. No step is
        short enough to follow that. So there a change counts less in a step that is shorter than
        those before.
        """
        if mean is end and not change.any():
            return 0.0
        mesh = self._mesh
        velocities = mean.velocity, end.velocity, self._components(change)
        squares = [np.bincount(mesh.region, self._squares(u), self._regions) for u in velocities]
        *speeds, changes = np.sqrt(reduce(mesh.comm, squares) / self._volumes.clip(1e-300))
        self._greatest_speeds = np.max([self._greatest_speeds, *speeds], axis=0)
        least_speed = max(self._still_speed, 1e-11 * self._greatest_speeds.max())
        fractions = (changes - self._rounding_speeds).clip(0) / self._greatest_speeds.clip(
            least_speed
        )
        fractions *= length / max(length, self._recent_step)
        return float(fractions.max() ** 3 / 12 / self._tolerance)

    def of_local_error(
        self,
        estimate: StageHistory,
        change: StageHistory,
        reached: StageHistory,
    ) -> float:
        """The method's estimate, given the step's change and the sizes at its end."""
        errors, changes, sizes = (self._norms(each) for each in (estimate, change, reached))
        if self._raises_order:
            errors = errors * (_SAFETY * errors / changes.clip(1e-300)).clip(max=1)
        self._largest_sizes = np.maximum(self._largest_sizes, sizes)
        implied_sizes = changes / self._relative_change
        scales = np.max(
            [sizes, implied_sizes, _OF_LARGEST * self._largest_sizes, self._least_sizes], axis=0
        )
        return float((errors / scales.clip(1e-300)).max() / self._tolerance)

    def is_negligible(self, change: StageHistory, reached: StageHistory) -> bool:
        """Whether a step's whole change is far below the error allowed, given the sizes at its end.
        Each region's velocity is held to its own size."""
        mesh, share = self._mesh, _NEGLIGIBLE * self._tolerance
        velocities = (self._components(each.velocity) for each in (change, reached))
        squares = [np.bincount(mesh.region, self._squares(u), self._regions) for u in velocities]
        changes, speeds = np.sqrt(reduce(mesh.comm, squares) / self._volumes.clip(1e-300))
        if (changes > share * speeds.clip(self._still_speed) + self._rounding_speeds).any():
            return False
        sizes = np.maximum(self._norms(reached), np.array(self._least_sizes))
        rounding = np.array([self._rounding_speeds.max(), self._rounding_pressure, 0, 0])
        return bool((self._norms(change) <= share * sizes + rounding).all())

    def _components(self, dofs: Floats) -> Floats:
        """A velocity in the scalar basis, from H_h."""
        return spaces.flux_components(self._piola, self._elements, dofs)

    def _squares(self, velocity: Floats) -> Floats:
        """Each subcell's integral of |u|², for a velocity in the scalar basis."""
        values = velocity.reshape(-1, velocity.shape[2]) @ self._weighted_basis
        values = values.reshape(len(velocity), velocity.shape[1] * values.shape[1])
        return np.einsum("np,np->n", values, values) * self._mesh.volume

    def _norms(self, fields: StageHistory) -> Floats:
        """The root mean squares of u where it has inertia, and of Πp where water is stored. Then
        the mean size of the extra water, in the ground and in lakes."""
        volume, is_lake = self._mesh.volume, self._mesh.brinkman
        velocity_squares = self._squares(self._components(fields.velocity))
        pressure_squares = (fields.pressure**2).sum(axis=1) * volume
        water = volume * (0 if fields.extra_water is None else abs(fields.extra_water))
        sums = [
            [velocity_squares @ self._has_inertia, volume @ self._has_inertia],
            [pressure_squares @ self._has_storage, volume @ self._has_storage],
            [water @ ~is_lake, volume @ ~is_lake],
            [water @ is_lake, volume @ is_lake],
        ]
        integrals, volumes = reduce(self._mesh.comm, sums).T
        return (integrals / volumes.clip(1e-300)) ** [0.5, 0.5, 1, 1]


def _speeds_per_pressure(solver: FlowSolver) -> Floats:
    """For each region, the greatest speed that an error of 1 in the ground's stored or leaking
    pressure could cause. Open water takes what any ground gives. Collective."""
    sampler = solver.sampler
    mesh = sampler.mesh
    regions = solver.problem.regions
    if not solver.equations.has_storage and solver.robin_matrices.leakance is None:
        return np.zeros(len(regions))
    with collective(mesh.comm):
        conductivity = abs(sampler.at_centroids("conductivity", mesh.everywhere)).max(axis=1)
    height = mesh.dim * mesh.volume / mesh.area
    speeds = max_by_group(mesh.comm, mesh.region, conductivity / height, len(regions)).clip(0)
    return np.where([region.brinkman for region in regions], speeds.max(), speeds)
