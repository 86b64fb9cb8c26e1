"""The worst that the flows of a run have been."""

from typing import Any

from brinkflow.casefile.problem import Problem
from brinkflow.results.balance import imbalance_of
from brinkflow.results.reynolds import Reynolds, warn_if_large
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.flow import Flow


class FlowWatch:
    """Collective.

    Attributes:
        worst: The "imbalance"; and "reynolds", if open water has a density and no inertia.
    """

    def __init__(self, problem: Problem, sampler: Sampler, earlier: dict[str, Any]) -> None:
        self._sampler, self.worst, fluid = sampler, dict(earlier), problem.fluid
        is_creeping = fluid.density and sampler.mesh.extent.pools and not fluid.inertia
        self._reynolds = Reynolds(problem, sampler) if is_creeping else None
        self._latest: Flow | None = None

    def see(self, flow: Flow) -> None:
        if flow is not self._latest:
            self._latest = flow
            found = {"imbalance": imbalance_of(self._sampler.mesh, self._sampler.elements, flow)}
            if self._reynolds:
                found["reynolds"] = self._reynolds(flow)
                warn_if_large(found["reynolds"], self.worst.get("reynolds", 0.0))
            self.worst = {name: max(v, self.worst.get(name, 0.0)) for name, v in found.items()}
