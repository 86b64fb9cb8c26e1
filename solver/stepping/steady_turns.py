"""The steady state of a flow and of solutes that weigh on it, found by turns.

Anderson's acceleration heads for the nearest steady state, stable or not. Where it would go back
against the way that a plain turn shows, the state is one that the water leaves, as it leaves rest
when heated from below. Then the plain turn is taken, and the turns before it are forgotten: they
would lead back to that state.

Symmetry may hide that way from the turns. So a state with heavy water on top is disturbed once, and
the turns begin again. If it was stable, they come back to it.
"""

from collections.abc import Callable

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.stepping.anderson import Anderson
from brinkflow.solver.stepping.mixture import Mixture

_MOST_TURNS, _DEPTH, _DAMPING = 400, 20, 0.5
#: The size of the disturbance, as a share of the weight's spread.
_DISTURBANCE = 0.01


def take_turns(mixture: Mixture, flows: FlowSolver, settle_solutes: Callable[[], None]) -> None:
    """The solutes have settled in the flow of their initial weight. Collective."""
    buoyancy, mesh = Buoyancy(mixture.problem, flows.sampler), mixture.mesh

    def weight() -> Floats:
        return mixture.weight(buoyancy, [solute.c for solute in mixture.solutes])

    def turn(given: Floats) -> Floats:
        mixture.follow(flows.steady(flows.forcings.first, given))
        settle_solutes()
        return weight()

    found = _fixed_point(turn, buoyancy.initial(), weight(), buoyancy, mesh)
    spread, down = buoyancy.spread(found), np.array(mixture.problem.weight)
    if spread > 1e-9 * buoyancy.norm(found) and _rise(mesh, found[:, 0], down) > 1e-6 * spread:
        disturbed = found.copy()
        disturbed[:, 0] += _DISTURBANCE * spread * _lopsided(mesh)
        _fixed_point(turn, disturbed, turn(disturbed), buoyancy, mesh)


def _fixed_point(
    turn: Callable[[Floats], Floats],
    given: Floats,
    found: Floats,
    buoyancy: Buoyancy,
    mesh: SplitMesh,
) -> Floats:
    """The weight that a turn gives back unchanged. The first turn has `found` one from `given`."""
    anderson, gaps = Anderson(mesh.comm, mesh.volume[:, None], _DEPTH), list[float]()
    for _ in range(_MOST_TURNS):
        gaps.append(buoyancy.norm(found - given))
        spread = buoyancy.spread(found)
        if gaps[-1] <= 1e-9 * spread or buoyancy.is_rounding(gaps, found):
            return found
        following = anderson.next(given, found, _DAMPING)
        if anderson.cosine(following - given, found - given) < -0.5:
            anderson.restart()
            following = anderson.next(given, found)
        given, found = following, turn(following)
    raise SolveError(
        f"no steady state was found: after {_MOST_TURNS} turns the flow and the solutes' weight "
        f"still differ by {gaps[-1] / spread:.1g} of its spread. The water may never settle. Give "
        "[time] in place of transport.steady, or an `initial` that is closer to the answer."
    )


def _rise(mesh: SplitMesh, weights: Floats, down: Floats) -> float:
    """The covariance of the subcells' weights with their heights, which are scaled to ±1."""
    heights = (mesh.box.mean(axis=0) - mesh.x.mean(axis=1)) @ down
    heights /= largest(mesh.comm, heights) or 1
    columns = np.array([np.ones(mesh.count), heights, weights, heights * weights])
    volume, height, weight, product = reduce(mesh.comm, columns @ mesh.volume)
    return float(product / volume - height * weight / volume**2)


def _lopsided(mesh: SplitMesh) -> Floats:
    """A value for each subcell, from 1 in a corner of the mesh's box toward 0, with no symmetry."""
    places = (mesh.x.mean(axis=1) - mesh.box[0]) / np.ptp(mesh.box, axis=0)
    return np.asarray(np.exp(-places @ [3, 2.1, 1.5][: mesh.dim]))
