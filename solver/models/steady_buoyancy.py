"""The steady state of a flow and of solutes that weigh on it, by Picard iteration on the buoyancy.

Only a stable state will do, and symmetry may hide an instability from the iteration. So a state
with heavy water on top is disturbed once, and the iteration begins again. If the state was stable,
it comes back to it.
"""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.models.steady_transport import SteadyTransport
from brinkflow.solver.time.anderson import Anderson
from brinkflow.solver.time.continuation import pseudo_transient_continuation
from brinkflow.solver.time.picard import picard

_MOST_ITERATIONS = 400
_ANDERSON_DEPTH = 20
_DAMPING = 0.5
#: The residual that may be left, and the size of the disturbance, relative to the buoyancy's
#: spread.
_TOLERANCE = 1e-9
_DISTURBANCE = 0.01


class SteadyBuoyancy:
    """A `FixedPointProblem` for (ρ - ρ0) / ρ0, as Legendre coefficients of shape (subcells, terms).

    Args:
        transport: The solutes, steady in the flow under their initial weight.
        pseudo_step: The length of the last step that took them there.
    """

    def __init__(self, flow: FlowSolver, transport: SteadyTransport, pseudo_step: float) -> None:
        self._flow = flow
        self._transport = transport
        self._system = transport.system
        self._pseudo_step = pseudo_step
        self._law = Buoyancy(flow.problem, flow.sampler)
        self._residuals: list[float] = []

    def solve(self) -> None:
        """Leave the solutes, and the flow that carries them, in their steady state. Collective."""
        law = self._law
        mesh = self._system.mesh
        self._iterate(law.initial(), self._present())
        buoyancy = self._present()
        spread = law.spread(buoyancy)
        if spread <= _TOLERANCE * law.norm(buoyancy):
            return
        down = np.array(self._flow.problem.weight)
        if _covariance_with_height(mesh, buoyancy[:, 0], down) > 1e-6 * spread:
            buoyancy[:, 0] += _DISTURBANCE * spread * _asymmetric_field(mesh)
            self._iterate(buoyancy, None)

    def image(self, x: Floats) -> Floats:
        self._system.set_flow(self._flow.steady(self._flow.forcings.first, x))
        self._pseudo_step = pseudo_transient_continuation(self._transport, self._pseudo_step)
        return self._present()

    def has_converged(self, x: Floats, image: Floats) -> bool:
        law = self._law
        self._residuals.append(law.norm(image - x))
        is_small = self._residuals[-1] <= _TOLERANCE * law.spread(image)
        system = self._system
        return is_small or system.is_buoyancy_rounding(
            law, self._residuals, image, system.concentrations
        )

    def _present(self) -> Floats:
        return self._system.buoyancy(self._law, self._system.concentrations)

    def _iterate(self, first: Floats, image: Floats | None) -> None:
        mesh = self._system.mesh
        anderson = Anderson(mesh.comm, mesh.volume[:, None], _ANDERSON_DEPTH)
        self._residuals = []
        if picard(
            self, first, anderson, _MOST_ITERATIONS, image=image, damping=_DAMPING, stable_only=True
        ):
            return
        left = self._residuals[-1] / self._law.spread(self._present())
        raise SolveError(
            f"no steady state was found: after {_MOST_ITERATIONS} Picard iterations the flow and "
            f"the solutes' weight still differ by {left:.1g} of its spread. The water may never "
            "settle. Give [time] in place of transport.steady, or an `initial` that is closer to "
            "the answer."
        )


def _covariance_with_height(mesh: SplitMesh, values: Floats, down: Floats) -> float:
    """The covariance of the subcells' values with their heights, scaled to ±1. Collective."""
    heights = (mesh.box.mean(axis=0) - mesh.x.mean(axis=1)) @ down
    heights /= largest(mesh.comm, heights) or 1
    integrands = np.array([np.ones(mesh.count), heights, values, heights * values])
    volume, of_height, of_value, of_product = reduce(mesh.comm, integrands @ mesh.volume)
    return float(of_product / volume - of_height * of_value / volume**2)


def _asymmetric_field(mesh: SplitMesh) -> Floats:
    """A value for each subcell, from 1 in a corner of the mesh's box toward 0, with no symmetry."""
    places = (mesh.x.mean(axis=1) - mesh.box[0]) / np.ptp(mesh.box, axis=0)
    return np.asarray(np.exp(-places @ [3, 2.1, 1.5][: mesh.dim]))
