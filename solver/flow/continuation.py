"""A steady flow with inertia, by continuation from creeping flow.

The convection is multiplied by a factor that rises from 0 to 1. The first attempt goes to 1 at
once, so slight inertia needs only the factorisation of the creeping flow. The treatment of open
boundaries depends on the flow, and is found on the way by Picard iteration.
"""

from collections.abc import Callable

import numpy as np

from brinkflow.solver.flow.fields import velocity_dofs
from brinkflow.solver.flow.newton import Diverged, NewtonMethod
from brinkflow.solver.flow.open_boundaries import InflowWeights, OpenBoundaries
from brinkflow.solver.flow.stage import StageProblem

_MAX_STEPS = 40
#: After a success, the factor grows by the square of its last ratio, but by no more than this.
_MAX_GROWTH = 3
#: The continuation fails when its next step would multiply the factor by less than this.
_MIN_GROWTH = 1.02
#: At the full convection, the inflow weights follow the flow so many times. After that they may
#: only rise, which makes them converge.
_FREE_UPDATES = 3
#: The inflow weights have converged when none would rise or fall by this much.
_WEIGHT_TOLERANCE = 0.01


def solve_by_continuation(
    method: NewtonMethod,
    open_boundaries: OpenBoundaries,
    creeping: StageProblem,
    with_convection: Callable[[float, InflowWeights], StageProblem],
    last_weights: InflowWeights | None,
) -> InflowWeights:
    """Leave the steady flow in the method's solver, and return its inflow weights. Raises
    `Diverged`. Collective.

    Args:
        creeping: The problem without inertia.
        with_convection: Gives the problem for a factor of the convection and for inflow weights.
        last_weights: Those of an earlier steady flow, if the solver still holds that. Newton's
            method then starts from that flow first.
    """
    if last_weights is not None:
        try:
            method.solve(with_convection(1.0, last_weights), check=True)
            return last_weights
        except Diverged:
            pass

    mesh = open_boundaries.mesh
    method.solve_without_inertia(creeping)
    weights = InflowWeights.zeros(mesh.count)
    reached = 0.0
    target = 1.0
    updates = 0
    for _ in range(_MAX_STEPS):
        new_weights = open_boundaries.inflow_weights(
            velocity_dofs(mesh, open_boundaries.elements, method.solver.groups)
        )
        if reached == 1:
            updates += 1
            if updates > _FREE_UPDATES:
                new_weights = new_weights.at_least(weights)
            if new_weights.distance(mesh.comm, weights) < _WEIGHT_TOLERANCE:
                method.check(with_convection(1.0, weights))
                return weights
        weights = new_weights
        try:
            method.solve_nearby(with_convection(target, weights))
        except Diverged:
            target = np.sqrt(target * reached) if reached else target / 4
            if target < _MIN_GROWTH * reached:
                break
        else:
            growth = min((target / reached) ** 2, _MAX_GROWTH) if reached else _MAX_GROWTH
            reached = target
            target = min(1.0, target * growth)
    raise Diverged(
        f"no steady flow was found: Newton's method stops at {reached:.2g} of the inertia. The "
        "flow may be turbulent, unsteady, or too fast for its mesh. For a lake or a river, "
        "give an eddy viscosity as its `viscosity`; or set fluid.inertia = false, for "
        "creeping flow. Otherwise give [time] and fluid.initial_velocity, to follow it in "
        "time; or refine the mesh, or raise the degree. An inlet is steadier with a velocity "
        "than with a pressure."
    )
