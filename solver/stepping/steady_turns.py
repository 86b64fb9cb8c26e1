"""The steady state of a flow and of solutes that weigh on it, found by turns."""

from collections.abc import Callable

from brinkflow.casefile.errors import SolveError
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.stepping.anderson import Anderson
from brinkflow.solver.stepping.mixture import Mixture

_MOST_TURNS, _DEPTH = 400, 20


def take_turns(mixture: Mixture, flows: FlowSolver, settle_solutes: Callable[[], None]) -> None:
    """The solutes have settled in the flow of their initial weight. Collective."""
    import os

    buoyancy = Buoyancy(mixture.problem, flows.sampler)
    anderson = Anderson(
        mixture.mesh.comm, mixture.mesh.volume[:, None], int(os.environ.get("D", _DEPTH))
    )
    given = buoyancy.initial()
    for turn in range(_MOST_TURNS):
        found = mixture.weight(buoyancy, [solute.c for solute in mixture.solutes])
        left = buoyancy.norm(found - given)
        if os.environ.get("V"):
            print(turn, left / buoyancy.spread(found))
        if left <= 1e-9 * buoyancy.spread(found) + 1e-12 * buoyancy.norm(found):
            return
        given = anderson.next(given, found, float(os.environ.get("B", 0.5)))
        mixture.follow(flows.steady(flows.forcings.first, given))
        settle_solutes()
    raise SolveError("no steady state")
