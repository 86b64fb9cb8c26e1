"""Gives each well one head, in a flow without free boundaries.

The flow is solved, the wells' laws then give the crossflows, and the flow is solved again with
those. That is all for a linear flow. Inertia makes it a quasi-Newton iteration.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.forcing import Forcing, constant_source_load
from brinkflow.solver.flow.lumped import Responses, solve_lumped
from brinkflow.solver.flow.wells import Wells

#: Heads must agree to this fraction of the pressure that drives the flow,
_AGREEMENT = 1e-11
#: plus this fraction of the whole pressure.
_ROUNDING = 64 * np.finfo(float).eps
#: An iteration that has stalled is accepted within so many times that tolerance.
_STALLED_FACTOR = 1e5
_MAX_ITERATIONS = 20
#: The responses of so many values of gamma_dt are kept.
_CACHE_SIZE = 16


class WellHeads:
    """Keeps what it has learnt of the flow's matrices, for one set of materials. Collective."""

    def __init__(self, wells: Wells) -> None:
        self._wells = wells
        self._responses: dict[float, Responses] = {}  # by gamma_dt, with the latest last

    def solve(
        self,
        forcing: Forcing,
        gamma_dt: float,
        flow_under: Callable[[Forcing], Flow],
        pressure_from: Callable[[Floats], Floats],
    ) -> Flow:
        """The flow in which each well has one head. The wells must have been given the forcing.

        Args:
            flow_under: Solves the flow under a forcing.
            pressure_from: Gives the pressure, shape (subcells, terms), that a source density of
                shape (subcells,) causes by itself.
        """
        wells = self._wells
        comm = forcing.operator.sampler.mesh.comm
        responses = self._responses.pop(gamma_dt, None) or Responses(wells.resistance)

        def respond(rates: Floats) -> Floats:
            return wells.head_changes(pressure_from(wells.source_density(rates)))

        crossflow: Floats = np.zeros(wells.count)
        previous_error = np.inf
        for _ in range(_MAX_ITERATIONS):
            flow = flow_under(self._with_crossflow(forcing, crossflow))
            pressure = flow.pressure[:, 0]
            heads = wells.heads(pressure)
            unknowns = wells.first_guess(heads, crossflow)
            error = wells.disagreement(heads, crossflow)
            driving = largest(comm, pressure - forcing.reference_pressure)
            whole = max(largest(comm, pressure), float(abs(wells.hydrostatic).max()))
            tolerance = _AGREEMENT * driving + _ROUNDING * whole
            has_stalled = error > previous_error / 2
            if error <= (_STALLED_FACTOR * tolerance if has_stalled else tolerance):
                self._keep(gamma_dt, responses)
                return replace(flow, well_pressures=wells.pressures(unknowns))
            if error > previous_error / 10:  # the inertia has changed the responses
                responses = Responses(wells.resistance)
            unknowns = solve_lumped([wells], heads, unknowns, responses, respond, tolerance / 4)
            crossflow = unknowns[: wells.count]
            previous_error = error
        raise SolveError(
            f"the pressures along a well's screen stay {error:.1e} from one head. Refine the mesh "
            "along the screen, or give one well for each layer."
        )

    def _keep(self, gamma_dt: float, responses: Responses) -> None:
        self._responses[gamma_dt] = responses
        if len(self._responses) > _CACHE_SIZE:
            del self._responses[next(iter(self._responses))]

    def _with_crossflow(self, forcing: Forcing, crossflow: Floats) -> Forcing:
        assert forcing.source is not None
        sampler = forcing.operator.sampler
        added = self._wells.source_density(crossflow)
        gains = forcing.conditions.source + added * sampler.mesh.volume
        return replace(
            forcing,
            data=self._wells.with_crossflow(forcing.data, crossflow),
            source=forcing.source + constant_source_load(sampler.mesh, sampler.elements, added),
            conditions=replace(
                forcing.conditions,
                source=gains,
                is_driven=bool(forcing.conditions.is_driven or added.any()),
            ),
        )
