"""The water budget of a flow that varies in time, and what is observed of it after each step."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import reduce
from brinkflow.solver.flow.accuracy import MAX_RELATIVE_ERROR, likely_cause, must_balance
from brinkflow.solver.flow.fields import heads_at
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.sampling.points import PointEvaluator

#: The budget's terms, and the sign with which each adds to the stored water.
WATER_TERMS = {"inflow": 1, "outflow": -1, "sources": 1, "sinks": -1}
#: Over a run, the rounding of a stored pressure may add up to this fraction of it.
PRESSURE_ROUNDING = 1e-12
#: And that of a water content to this fraction.
_WATER_ROUNDING = 1e-14


@dataclass(frozen=True)
class WaterObservation:
    """What the history reports of the water at one time; the same on every rank.

    Attributes:
        boundaries, wells: The rate at which water leaves by each.
        stored: The volume that storage has taken up since t = 0.
        probes: The pressure at each.
        levels: Those of the free surfaces.
        probe_heads: The head at each probe; none without gravity.
        well_heads: The head in each well that has a radius; none without gravity.
    """

    boundaries: Floats
    wells: Floats
    stored: float
    probes: Floats
    levels: Floats
    probe_heads: Floats
    well_heads: Floats


class WaterBudget:
    """The volumes that have entered, left and been stored since t = 0. Collective.

    Args:
        flow: The present one.
        initial_pressure: Πp at t = 0; shape (subcells, interior).
        initial_water: `Flow.extra_water` at t = 0.
        saved: What `state` gave in the run that this one goes on from; empty for a new run.

    Attributes:
        observation: That of the latest flow.
    """

    def __init__(
        self,
        solver: FlowSolver,
        probes: list[PointEvaluator],
        flow: Flow,
        initial_pressure: Floats,
        initial_water: Floats | None,
        saved: dict[str, Any],
    ) -> None:
        self._problem = solver.problem
        self._sampler = solver.sampler
        self._mesh = solver.sampler.mesh
        self._storage = solver.robin_matrices.storage
        self._hydrostatic = solver.forcings.first.reference
        self._probes = probes
        self._initial_pressure = initial_pressure
        self._initial_water = initial_water
        self._terms = np.array(saved.get("budget", [0.0] * len(WATER_TERMS)))
        #: The volume that has gone through or round the mesh.
        self._circulated = saved.get("circulated", 0.0)
        #: A stored volume that the pressure's rise does not account for.
        self._carried_over = saved.get("carried_over", 0.0)
        self.observe(flow)
        self._initial_imbalance = self._imbalance()

    def state(self) -> dict[str, Any]:
        return {
            "budget": self._terms.tolist(),
            "circulated": self._circulated,
            "stored": self.observation.stored,
            "carried_over": self._carried_over,
        }

    def differs_in_storage(self, saved: dict[str, Any]) -> bool:
        """Whether the latest flow stores another volume now than when it gave this `state`."""
        difference = abs(self.observation.stored - saved["stored"])
        return bool(difference > 1e-9 * max(*self._terms, self._gross_stored))

    def accumulate(self, mean: Flow, duration: float) -> None:
        """Add a step, given its mean flow."""
        densities = [mean.data.source[:, 0], mean.data.well_density()]
        if mean.leak is not None:
            densities.append(mean.leak[:, 0])
        through_faces = -self._leaving(mean)
        in_subcells = np.concatenate([self._mesh.volume * density for density in densities])
        rates = {
            "inflow": through_faces.clip(0).sum(),
            "outflow": (-through_faces).clip(0).sum(),
            "sources": in_subcells.clip(0).sum(),
            "sinks": (-in_subcells).clip(0).sum(),
        }
        self._terms += duration * reduce(self._mesh.comm, [rates[term] for term in WATER_TERMS])
        self._circulated += duration * mean.circulation(self._mesh, self._sampler.elements)
        if self._problem.free_surfaces:  # rain may overflow where it falls, and be in no term
            rain = mean.data.rain @ self._mesh.area[self._mesh.outer]
            self._circulated += duration * float(reduce(self._mesh.comm, rain))

    def observe(self, flow: Flow) -> None:
        """Renew `observation`."""
        mesh = self._mesh
        count = len(self._problem.boundaries)
        boundaries = np.bincount(mesh.boundary[mesh.outer], self._leaving(flow), count + 1)[:count]
        wells = [-rate @ mesh.volume[subcells] for subcells, rate in flow.data.wells]
        probes = [
            np.vdot(each.weights, flow.reported_pressure(each.subcells)) for each in self._probes
        ]
        # One reduction serves all.
        local = np.array([*self._stored(flow), *boundaries, *wells, *probes])
        stored, self._gross_stored, *rest = reduce(mesh.comm, local).tolist()
        by_boundary, by_well, at_probes = np.split(
            np.array(rest) + 0.0, [count, count + len(wells)]
        )
        stored += self._carried_over
        problem = self._problem
        at_probes = flow.clipped([*problem.probes.values()], at_probes)
        probe_heads: Floats = np.zeros(0)
        well_heads: Floats = np.zeros(0)
        if problem.specific_weight:
            probe_heads = heads_at(problem, [*problem.probes.values()], at_probes)
            in_wells = [i for i, well in enumerate(problem.wells) if well.radius]
            if in_wells and flow.well_pressures is not None:
                middles = [problem.wells[i].middle for i in in_wells]
                well_heads = heads_at(
                    problem, middles, flow.clipped(middles, flow.well_pressures[in_wells])
                )
        self.observation = WaterObservation(
            by_boundary, by_well, stored, at_probes, flow.levels, probe_heads, well_heads
        )

    def table(self) -> dict[str, float]:
        """The summary's `budget`: volumes over the whole run."""
        terms = dict(zip(WATER_TERMS, self._terms.tolist(), strict=True))
        error = self._relative(self._imbalance())
        return terms | {"stored": self.observation.stored, "error": error}

    def check(self, time: float) -> None:
        """Raise SolveError if this run's steps do not close the budget. The scheme conserves water,
        so that would be a failed solve."""
        error = self._relative(self._imbalance() - self._initial_imbalance)
        if not error <= MAX_RELATIVE_ERROR and must_balance(self._problem):
            raise SolveError(
                f"the water budget is out by {error:.1e} at t = {time:g}, where "
                f"{MAX_RELATIVE_ERROR:g} is allowed. {likely_cause(self._problem, self._sampler)}"
            )

    def _stored(self, flow: Flow) -> tuple[float, float]:
        """This rank's part of the stored volume; and of the gross one, which counts what is gained
        and what is lost alike, and allows for the rounding of the pressure."""
        volume = self._mesh.volume
        net = gross = 0.0
        if flow.extra_water is not None and self._initial_water is not None:
            gained = (flow.extra_water - self._initial_water) * volume
            held = abs(flow.extra_water) @ volume
            net, gross = (
                gained.sum(),
                abs(gained).sum() + _WATER_ROUNDING / MAX_RELATIVE_ERROR * held,
            )
        if self._storage is None:
            return net, gross
        pressure = flow.pressure[:, 0, self._sampler.elements.modes :]
        rise = self._hydrostatic.unless_rounding(pressure - self._initial_pressure)
        gained = np.einsum("nj,nj->n", self._storage[:, 0], rise)
        held = float(self._storage[:, 0, 0] @ abs(pressure[:, 0]))
        gross += abs(gained).sum() + PRESSURE_ROUNDING / MAX_RELATIVE_ERROR * held
        return net + gained.sum(), gross

    def _imbalance(self) -> float:
        return float(self._terms @ list(WATER_TERMS.values()) - self.observation.stored)

    def _relative(self, imbalance: float) -> float:
        """Over all water that has moved: in a closed basin the terms are rounding errors too."""
        moved = max(*self._terms, self._gross_stored, self._circulated)
        return float(abs(imbalance) / moved) if moved else 0.0

    def _leaving(self, flow: Flow) -> Floats:
        """The rate at which water leaves by each of this rank's outer faces."""
        mesh = self._mesh
        mean_velocity = flow.velocity[mesh.outer, :, 0]
        return (mean_velocity * mesh.normal[mesh.outer]).sum(axis=1) * mesh.area[mesh.outer]
