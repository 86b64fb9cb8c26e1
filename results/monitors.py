"""The observers that keep a run's extremes for its summary."""

from typing import Any

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import log
from brinkflow.core.parallel import Comm, reduce
from brinkflow.forms.elements import Elements
from brinkflow.results.balance import balance_residual_and_flux
from brinkflow.results.observers import Observation, Observer
from brinkflow.results.reynolds import Reynolds, warn_if_large
from brinkflow.results.solution import output_nodes
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.level_checks import check_confined
from brinkflow.solver.sampling.sampler import Sampler


class FlowMonitor(Observer):
    """Keeps the worst that the flows of a run have been.

    Args:
        saved: `largest`, as it was in the run that this one goes on from; empty for a new run.

    Attributes:
        largest: The greatest "residual" of a subcell's water balance, and "flux" through a face;
            and the greatest "reynolds" number, if open water has a density.
    """

    def __init__(self, problem: Problem, sampler: Sampler, saved: dict[str, float]) -> None:
        self._problem = problem
        self._sampler = sampler
        self._have_given_way: set[str] = set()
        self._has_inertia = problem.fluid.inertia
        has_mass = problem.fluid.density and sampler.mesh.counts.pools
        self._reynolds = Reynolds(problem, sampler) if has_mass else None
        self._latest: Flow | None = None
        # A constant flow is solved for again in a restart, perhaps under other data.
        self.largest = dict(saved) if problem.flow_varies else {}

    def start(self, now: float, flow: Flow) -> None:
        if not self.largest:  # else this flow has been seen, under its own data
            self._see(flow, now)

    def observe(self, observation: Observation) -> None:
        self._see(observation.flow, observation.time)

    def table(self) -> dict[str, float]:
        """For the summary. Water that has come to rest is judged by the flow that it had."""
        others = dict(self.largest)
        residual = others.pop("residual")
        flux = others.pop("flux")
        return {"imbalance": residual / flux if flux else 0.0} | others

    def _see(self, flow: Flow, time: float) -> None:
        if flow is self._latest:
            return
        self._latest = flow
        check_confined(self._problem, self._sampler, flow, time)
        if self._problem.has_free_boundaries and self._problem.wells:
            self._warn_of_dry_wells(flow, time)
        residual, flux = balance_residual_and_flux(self._sampler.mesh, self._sampler.elements, flow)
        found = {"residual": residual, "flux": flux}
        if self._reynolds:
            found["reynolds"] = self._reynolds(flow)
            if not self._has_inertia:
                warn_if_large(found["reynolds"], self.largest.get("reynolds", 0.0))
        self.largest = {name: max(new, self.largest.get(name, 0.0)) for name, new in found.items()}

    def _warn_of_dry_wells(self, flow: Flow, time: float) -> None:
        """Say, once for each well, that it pumps less than it is asked to though it has no
        `lowest_head`."""
        rates = flow.data.well_rates(self._sampler.mesh)
        for well, rate, asked in zip(
            self._problem.wells, rates, flow.data.asked_rates, strict=True
        ):
            is_new = well.lowest_head is None and well.name not in self._have_given_way
            if is_new and rate > (1 - 1e-6) * asked and asked < 0:
                self._have_given_way.add(well.name)
                log.warning(
                    "well.%s runs dry%s, and pumps only %.4g of its %.4g.",
                    well.name,
                    f" at t = {time:g}" if self._problem.flow_varies else "",
                    abs(rate),
                    -asked,
                )


class ConcentrationMonitor(Observer):
    """Keeps each solute's least and greatest value at the nodes of all frames.

    Args:
        saved: What `state` gave in the run that this one goes on from; empty for a new run.

    Attributes:
        least, greatest: An entry for each solute.
    """

    def __init__(self, comm: Comm, elements: Elements, solutes: int, saved: dict[str, Any]) -> None:
        self._comm = comm
        self._at_nodes = elements.basis(output_nodes(elements.dim, elements.degree)).T
        self.least = np.array(saved.get("least", [np.inf] * solutes))
        self.greatest = np.array(saved.get("greatest", [-np.inf] * solutes))

    def observe(self, observation: Observation) -> None:
        frame = observation.frame
        if frame is None or not frame.concentrations:
            return
        local = []
        for i, (name, field) in enumerate(frame.concentrations.items()):
            values = (field[:, 0] @ self._at_nodes).clip(*frame.bounds[name])
            local.append((-values.min(initial=self.least[i]), values.max(initial=self.greatest[i])))
        minus_least, greatest = reduce(self._comm, local, MPI.MAX).T
        self.least = -minus_least + 0.0  # which makes a negative zero plain
        self.greatest = greatest + 0.0

    def state(self) -> dict[str, Any]:
        return {"least": self.least.tolist(), "greatest": self.greatest.tolist()}
