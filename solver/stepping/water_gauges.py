"""What is read of the water after each step, and its budget."""

from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.common.points import Site
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver

_TERMS = ("inflow", "outflow", "sources", "sinks")


class WaterGauges:
    """Collective.

    Attributes:
        reading: The rate at which water leaves by each boundary and well, the volume stored so
            far, and the pressure at each probe.
    """

    def __init__(self, solver: FlowSolver, probes: list[Site]) -> None:
        self._mesh, self._ground, self._probes = solver.sampler.mesh, solver.ground, probes
        self._boundaries = len(solver.problem.boundaries)

    def begin(self, state: dict[str, Any]) -> None:
        self._terms = np.array(state.get("budget", [0.0] * len(_TERMS)))

    def state(self) -> dict[str, Any]:
        return {"budget": self._terms.tolist()}

    def book(self, mean: Flow, duration: float) -> None:
        volume, leak = self._mesh.volume, [] if mean.leak is None else [mean.leak[:, 0]]
        inside = np.concatenate(
            [volume * rate for rate in (mean.data.source[:, 0], mean.data.well_density(), *leak)]
        )
        gains = -self._leaving(mean), inside
        rates = [(sign * each).clip(0).sum() for each in gains for sign in (1, -1)]
        self._terms += duration * reduce(self._mesh.comm, rates)

    def read(self, flow: Flow, first_pressure: Floats) -> None:
        mesh, ground, gained = self._mesh, self._ground, np.zeros(0)
        if ground.storage is not None:
            rise = flow.pressure[:, 0, ground.inside] - first_pressure
            gained = np.einsum("nj,nj->n", ground.storage[:, 0], rise)
        leaving = np.bincount(mesh.boundary[mesh.outer], self._leaving(flow), self._boundaries + 1)
        wells = [-rate @ mesh.volume[subcells] for subcells, rate in flow.data.wells]
        probes = [np.vdot(site.weights, flow.pressure[site.subcells]) for site in self._probes]
        sums = reduce(mesh.comm, [*leaving[:-1], *wells, gained.sum(), *probes, abs(gained).sum()])
        self.reading, self._gross = sums[:-1] + 0.0, float(sums[-1])

    def budget(self) -> dict[str, float]:
        """The summary's table: volumes over the whole run."""
        stored = float(self.reading[-1 - len(self._probes)])
        misfit, most = abs(self._terms @ [1, -1, 1, -1] - stored), max(*self._terms, self._gross)
        terms = dict(zip(_TERMS, self._terms.tolist(), strict=True))
        return terms | {"stored": stored, "error": float(misfit / most) if most else 0.0}

    def _leaving(self, flow: Flow) -> Floats:
        """By each outer face."""
        mesh, outer = self._mesh, self._mesh.outer
        return (flow.velocity[outer, :, 0] * mesh.normal[outer]).sum(axis=1) * mesh.area[outer]
