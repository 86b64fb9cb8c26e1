"""The worst that the flows of a run have been."""

from typing import Any

from brinkflow.casefile.problem import Problem
from brinkflow.results.balance import misfit_and_flux
from brinkflow.results.reynolds import Reynolds, warn_if_large
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.sampler import Sampler


class FlowWatch:
    """Collective.

    Attributes:
        largest: The "misfit" and the "flux"; and "reynolds", if open water has a density. It is
            `earlier` for a restart.
    """

    def __init__(self, problem: Problem, sampler: Sampler, earlier: dict[str, Any]) -> None:
        self._sampler, self.largest, fluid = sampler, dict(earlier), problem.fluid
        has_mass, self._has_inertia = fluid.density and sampler.mesh.extent.pools, fluid.inertia
        self._reynolds = Reynolds(problem, sampler) if has_mass else None
        self._latest: Flow | None = None

    @property
    def worst(self) -> dict[str, float]:
        """For the summary. Water that comes to rest is judged by the flow that it had."""
        found = dict(self.largest)
        misfit, flux = found.pop("misfit"), found.pop("flux")
        return {"imbalance": misfit / flux if flux else 0.0} | found

    def see(self, flow: Flow) -> None:
        if flow is not self._latest:
            self._latest = flow
            misfit, flux = misfit_and_flux(self._sampler.mesh, self._sampler.elements, flow)
            found = {"misfit": misfit, "flux": flux}
            if self._reynolds:
                found["reynolds"] = self._reynolds(flow)
            if self._reynolds and not self._has_inertia:
                warn_if_large(found["reynolds"], self.largest.get("reynolds", 0.0))
            self.largest = {name: max(v, self.largest.get(name, 0.0)) for name, v in found.items()}
