"""Whether a step is accurate enough for the flow.

A step must follow the velocity, since the solutes get only its mean: with a share s of change in
it, the error is about s³ / 12. And where the flow remembers, the method's own estimate counts:
against the velocity of open water, and against how far a stored pressure is from its start.
What the pressure's rounding could drive is no change.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import collective, largest, most_in_each, reduce
from brinkflow.forms import spaces
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.stepping.tableaux import Tableau

#: What is left of a region's greatest speed after each step.
_FADING = 0.99
#: Water is as good as still if a run takes it through this share of the mesh.
_STILL = 1e-7
#: Stages know a pressure that the ground stores, or leaks to, to this share of itself.
_OF_PRESSURE = 1e-13
#: Errors count against no less than this share of the most that has been, or that a failed step
#: has shown to be coming.
_TRACE = 0.03


class FlowControl:
    """Collective."""

    def __init__(self, solver: FlowSolver, tableau: Tableau) -> None:
        problem, self._elements, self._mesh = (
            solver.problem,
            solver.sampler.elements,
            solver.sampler.mesh,
        )
        mesh, schedule, storage = self._mesh, problem.schedule, solver.robin_matrices.storage
        assert schedule is not None
        self._tolerance, self._piola = schedule.tolerance, spaces.piola(mesh.x)
        self._pace = min((self._tolerance / tableau.constant) ** (1 / tableau.power), 1)
        self._still = _STILL * np.ptp(mesh.box, axis=0).max() / schedule.end
        self._regions = len(problem.regions)
        self._volumes = reduce(mesh.comm, np.bincount(mesh.region, mesh.volume, self._regions))
        self._moving = mesh.brinkman & problem.fluid.inertia
        self._storing = np.zeros(mesh.count, bool) if storage is None else storage[:, 0, 0] > 0
        points, weights = self._elements.cell_rule(2 * self._elements.degree)
        self._values = self._elements.basis(points).T * np.sqrt(weights)
        self._base = largest(mesh.comm, solver.forcings.first.base)
        self._speed_per_pressure = _speeds_per_pressure(solver)

    def begin(self, state: dict[str, Any], first_pressure: Floats) -> None:
        """`first_pressure` is Πp at t = 0."""
        pressure = max(self._base, largest(self._mesh.comm, first_pressure))
        self._rounding = _OF_PRESSURE * pressure * self._speed_per_pressure
        self._noise = max(self._still, self._rounding.max() / self._tolerance), 1e-9 * pressure
        self._speeds = np.array(state.get("speeds", [0.0] * self._regions))
        self._most = np.array(state.get("most", [0.0, 0.0]))

    def state(self) -> dict[str, Any]:
        return {"speeds": self._speeds.tolist(), "most": self._most.tolist()}

    def accept(self) -> None:
        self._speeds *= _FADING

    def of_swing(self, mean: Flow, end: Flow, swing: Floats) -> float:
        """The error over the error allowed, for this change of the velocity within a step."""
        if mean is end and not swing.any():
            return 0.0
        mesh, fields = self._mesh, (mean.velocity, end.velocity, self._components(swing))
        sums = [np.bincount(mesh.region, self._squares(u), self._regions) for u in fields]
        *speeds, change = np.sqrt(reduce(mesh.comm, sums) / self._volumes.clip(1e-300))
        self._speeds = np.max([self._speeds, *speeds], axis=0)
        change = (change - self._rounding).clip(0)
        share = change / self._speeds.clip(max(self._still, 1e-11 * self._speeds.max()))
        return float(share.max() ** 3 / 12 / self._tolerance)

    def of_memory(
        self, estimate: Sequence[Floats], change: Sequence[Floats], reached: Sequence[Floats]
    ) -> float:
        """The same for the method's estimate. Each argument has a velocity in H_h, and Πp."""
        errors, changes, sizes = (self._norms(*each) for each in (estimate, change, reached))
        self._most = np.maximum(self._most, sizes)
        scales = np.max([sizes, changes / self._pace, _TRACE * self._most, self._noise], axis=0)
        return float((errors / scales.clip(1e-300)).max() / self._tolerance)

    def _components(self, dofs: Floats) -> Floats:
        return spaces.flux_components(self._piola, self._elements, dofs)

    def _squares(self, field: Floats) -> Floats:
        """Each subcell's integral of the square."""
        values = (field.reshape(-1, field.shape[2]) @ self._values).reshape(len(field), -1)
        return np.einsum("np,np->n", values, values) * self._mesh.volume

    def _norms(self, velocity: Floats, pressure: Floats) -> Floats:
        """The root mean squares, where each is remembered."""
        volume = self._mesh.volume
        squares = self._squares(self._components(velocity)), (pressure**2).sum(axis=1) * volume
        where: tuple[Flags, Flags] = self._moving, self._storing
        sums = [[each @ flags, volume @ flags] for each, flags in zip(squares, where, strict=True)]
        totals, volumes = reduce(self._mesh.comm, sums).T
        return np.sqrt(totals / volumes.clip(1e-300))


def _speeds_per_pressure(solver: FlowSolver) -> Floats:
    """For each region, the most that an error of 1 in the ground's stored or leaking pressure could
    move its water. Open water takes what any ground gives. Collective."""
    sampler, mesh, regions = solver.sampler, solver.sampler.mesh, solver.problem.regions
    if solver.robin_matrices.storage is None and solver.robin_matrices.leakance is None:
        return np.zeros(len(regions))
    with collective(mesh.comm):
        conductivity = abs(sampler.at_centroids("conductivity", mesh.everywhere)).max(axis=1)
    height = mesh.dim * mesh.volume / mesh.area
    speeds = most_in_each(mesh.comm, mesh.region, conductivity / height, len(regions)).clip(0)
    return np.where([region.brinkman for region in regions], speeds.max(), speeds)
