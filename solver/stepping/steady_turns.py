"""The steady state of a flow and of solutes that weigh on it, found by turns.

Anderson's acceleration heads for the nearest steady state, stable or not. Where it would go back
against the way that a plain turn shows, the state is one that the water leaves, as it leaves rest
when heated from below. Then the plain turn is taken, and the turns before it are forgotten: they
would lead back to that state.
"""

from collections.abc import Callable

from brinkflow.casefile.errors import SolveError
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.stepping.anderson import Anderson
from brinkflow.solver.stepping.mixture import Mixture

_MOST_TURNS, _DEPTH, _DAMPING = 400, 20, 0.5


def take_turns(mixture: Mixture, flows: FlowSolver, settle_solutes: Callable[[], None]) -> None:
    """The solutes have settled in the flow of their initial weight. Collective."""
    buoyancy, mesh = Buoyancy(mixture.problem, flows.sampler), mixture.mesh
    anderson, given = Anderson(mesh.comm, mesh.volume[:, None], _DEPTH), buoyancy.initial()
    gaps: list[float] = []
    for _ in range(_MOST_TURNS):
        found = mixture.weight(buoyancy, [solute.c for solute in mixture.solutes])
        gaps.append(buoyancy.norm(found - given))
        if gaps[-1] <= 1e-9 * (spread := buoyancy.spread(found)) or buoyancy.is_rounding(
            gaps, found
        ):
            return
        following = anderson.next(given, found, _DAMPING)
        if anderson.cosine(following - given, found - given) < -0.5:
            anderson.restart()
            following = anderson.next(given, found)
        mixture.follow(flows.steady(flows.forcings.first, given := following))
        settle_solutes()
    raise SolveError(
        f"no steady state was found: after {_MOST_TURNS} turns the flow and the solutes' weight "
        f"still differ by {gaps[-1] / spread:.1g} of its spread. The water may never settle. Give "
        "[time] in place of transport.steady, or an `initial` that is closer to the answer."
    )
