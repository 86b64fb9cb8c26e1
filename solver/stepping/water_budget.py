"""What is read of the water after each step, and its budget."""

from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import reduce
from brinkflow.solver.flow.accuracy import ALLOWED, likely_cause, must_balance
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.stepping.sampled_materials import storage_change

_TERMS = ("inflow", "outflow", "sources", "sinks")
#: Over a run, the rounding of a stored pressure may add up to this share of it.
_OF_PRESSURE = 1e-12


class WaterBudget:
    """Collective.

    Attributes:
        reading: The rate at which water leaves by each boundary and well, the volume stored so
            far, and the pressure at each probe.
    """

    def __init__(self, solver: FlowSolver, probes: list[PointEvaluator]) -> None:
        self._mesh, self._robin_matrices, self._probes = (
            solver.sampler.mesh,
            solver.robin_matrices,
            probes,
        )
        self._problem, self._sampler = solver.problem, solver.sampler
        self._reference = solver.forcings.first.reference
        self._boundaries = len(solver.problem.boundaries)

    def begin(self, state: dict[str, Any], flow: Flow, first_pressure: Floats) -> None:
        self._terms = np.array(state.get("budget", [0.0] * len(_TERMS)))
        self._circulated = state.get("circulated", 0.0)
        # A state with a budget and no volume is from a release that took storage at points.
        is_older = "budget" in state and "stored" not in state
        self._carried_over: float | None = None if is_older else state.get("carried_over", 0.0)
        self.read(flow, first_pressure)
        self._first_misfit = self._misfit()

    def state(self) -> dict[str, Any]:
        return {
            "budget": self._terms.tolist(),
            "circulated": self._circulated,
            "stored": self._stored,
            "carried_over": self._carried_over or 0.0,
        }

    def accumulate(self, mean: Flow, duration: float) -> None:
        volume, leak = self._mesh.volume, [] if mean.leak is None else [mean.leak[:, 0]]
        inside = np.concatenate(
            [volume * rate for rate in (mean.data.source[:, 0], mean.data.well_density(), *leak)]
        )
        gains = -self._leaving(mean), inside
        rates = [(sign * each).clip(0).sum() for each in gains for sign in (1, -1)]
        self._terms += duration * reduce(self._mesh.comm, rates)
        self._circulated += duration * mean.circulation(self._mesh, self._sampler.elements)

    def read(self, flow: Flow, first_pressure: Floats) -> None:
        mesh, robin_matrices, gained, held = self._mesh, self._robin_matrices, np.zeros(0), 0.0
        if robin_matrices.storage is not None:
            rise = self._reference.unless_rounding(
                flow.pressure[:, 0, robin_matrices.inside] - first_pressure
            )
            if self._carried_over is None:
                self._carried_over = storage_change(self._sampler, rise)
            gained = np.einsum("nj,nj->n", robin_matrices.storage[:, 0], rise)
            held = float(
                robin_matrices.storage[:, 0, 0]
                @ abs(flow.pressure[:, 0, robin_matrices.inside.start])
            )
        leaving = np.bincount(mesh.boundary[mesh.outer], self._leaving(flow), self._boundaries + 1)
        wells = [-rate @ mesh.volume[subcells] for subcells, rate in flow.data.wells]
        probes = [np.vdot(probe.weights, flow.pressure[probe.subcells]) for probe in self._probes]
        gross = abs(gained).sum() + _OF_PRESSURE / ALLOWED * held
        sums = reduce(mesh.comm, [*leaving[:-1], *wells, gained.sum(), *probes, gross])
        self.reading, self._gross = sums[:-1] + 0.0, float(sums[-1])
        self.reading[-1 - len(self._probes)] += self._carried_over or 0.0
        self._stored = float(self.reading[-1 - len(self._probes)])

    def budget(self) -> dict[str, float]:
        """The summary's table: volumes over the whole run. The error counts against all water that
        has moved, since in a closed basin the terms are rounding errors themselves."""
        terms = dict(zip(_TERMS, self._terms.tolist(), strict=True))
        return terms | {"stored": self._stored, "error": self._share(self._misfit())}

    def check_budget(self, time: float) -> None:
        """The scheme conserves water, so a budget that does not close is a failed solve. What a
        checkpoint brought along does not count, since older ones do not hold what has moved."""
        error = self._share(self._misfit() - self._first_misfit)
        if not error <= ALLOWED and must_balance(self._problem):
            raise SolveError(
                f"the water budget is out by {error:.1e} at t = {time:g}, where {ALLOWED:g} is "
                f"allowed. {likely_cause(self._problem, self._sampler)}"
            )

    def is_storage_changed(self, state: dict[str, Any]) -> bool:
        """Whether the flow last read stores another volume than it did when it gave this state. An
        older state does not hold that volume, but its budget tells it."""
        if "stored" in state:
            return bool(abs(self._stored - state["stored"]) > 1e-9 * max(*self._terms, self._gross))
        stores = self._robin_matrices.storage is not None
        return stores and must_balance(self._problem) and self.budget()["error"] > ALLOWED

    def _misfit(self) -> float:
        return float(self._terms @ [1, -1, 1, -1] - self._stored)

    def _share(self, misfit: float) -> float:
        most = max(*self._terms, self._gross, self._circulated)
        return float(abs(misfit) / most) if most else 0.0

    def _leaving(self, flow: Flow) -> Floats:
        """By each outer face."""
        mesh, outer = self._mesh, self._mesh.outer
        return (flow.velocity[outer, :, 0] * mesh.normal[outer]).sum(axis=1) * mesh.area[outer]
