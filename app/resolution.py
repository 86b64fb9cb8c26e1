"""Refuses a result that a front, far thinner than its cells, has made grossly wrong.

The screens of `solver/resolution/` cost next to nothing, and only raise doubts. A doubt is settled
by solving the case again with every edge halved, until the front is resolved there. One halving is
not enough: two meshes that both miss a front may well agree.
"""

from collections.abc import Callable
from dataclasses import replace

from brinkflow.casefile.problem import Problem
from brinkflow.core import limits
from brinkflow.core.errors import InputError, SolveError, log, position, silenced
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.resolution.reading import Reading, Readings

#: A number is grossly wrong if a finer mesh changes it by this fraction. If that mesh does not
#: resolve the front either, more change is to come, and half as much is enough.
_GROSS = 0.25
_MOST_HALVINGS = 3
#: After the first halving, another is made only if it gives no more subcells than this.
_MOST_SUBCELLS = 30_000
_SKIP = "solver.check_resolution = false"


def is_checked(problem: Problem) -> bool:
    """With [accuracy] or an exact solution, a run reports its errors itself."""
    has_exact_solution = any(problem.by_region("exact_pressure")) or any(
        "exact_concentration" in values for solute in problem.solutes for values in solute.regions
    )
    return problem.checks_resolution and problem.accuracy is None and not has_exact_solution


def check_resolution(
    problem: Problem,
    mesh: SplitMesh,
    readings: Readings,
    solve: Callable[[Problem], Readings],
    is_restart: bool,
) -> None:
    """Raise InputError if a number that is in doubt proves grossly wrong. Collective.

    Args:
        solve: Solves a problem from its start, and keeps nothing but its readings.
        is_restart: Then the data may have changed on the way. So the finer meshes are set against
            a new solve on this one.
    """
    doubted = {name: each for name, each in readings.items() if each.doubt is not None}
    if not doubted:
        return
    log.info("The cells may be too coarse for %s. Trying it on a finer mesh.", next(iter(doubted)))
    bare = replace(problem, profiles=(), pathlines=())
    finer = _solved(solve, bare) if is_restart else readings
    doubted = {name: each for name, each in (finer or {}).items() if each.doubt and name in doubted}
    before: Readings | None = None
    halvings = 0
    while doubted and _may_halve(problem, mesh, halvings + 1):
        if (finer := _solved(solve, replace(bare, refine=problem.refine + halvings + 1))) is None:
            break
        halvings += 1
        doubted = {name: coarse for name, coarse in doubted.items() if name in finer}
        for name, coarse in doubted.items():
            # A mesh that misses the front too may be the wrong one, unless the one before agrees.
            is_sure = finer[name].doubt is None or (
                before and _differ(coarse, before[name], _GROSS)
            )
            if is_sure and _differ(coarse, finer[name], _GROSS):
                raise _refusal(name, coarse, finer[name], halvings)
        doubted = {name: coarse for name, coarse in doubted.items() if finer[name].doubt}
        before = finer
    if before is not None:
        for name, coarse in doubted.items():
            if _differ(coarse, before[name], _GROSS / 2):
                raise _refusal(name, coarse, before[name], halvings)
    elif doubted or finer is None:
        log.warning(
            "No finer mesh could be solved, so the doubt remains. Add [accuracy] to settle it."
        )


def _may_halve(problem: Problem, mesh: SplitMesh, halvings: int) -> bool:
    if halvings > min(_MOST_HALVINGS, limits.REFINEMENTS - problem.refine):
        return False
    # A nonlinear flow in time needs ever shorter steps as well, so its cost has no such bound.
    is_nonlinear = problem.flow_varies and (problem.fluid.buoyancy or problem.has_free_boundaries)
    is_small = mesh.counts.subcells << (mesh.dim * halvings) <= _MOST_SUBCELLS
    return halvings == 1 or (is_small and not is_nonlinear)


def _solved(solve: Callable[[Problem], Readings], problem: Problem) -> Readings | None:
    """None if the mesh is too large, or the solve fails. That is no fault of the run itself."""
    try:
        with silenced():
            return solve(problem)
    except (InputError, SolveError):
        return None


def _differ(coarse: Reading, fine: Reading, allowed: float) -> bool:
    return abs(coarse.value - fine.value) > max(allowed * fine.size, coarse.floor)


def _refusal(name: str, coarse: Reading, fine: Reading, halvings: int) -> InputError:
    assert coarse.doubt is not None
    # Heads may be far from zero, and must still be seen to differ.
    digits = next(
        n for n in range(3, 18) if f"{coarse.value:.{n - 1}g}" != f"{fine.value:.{n - 1}g}"
    )
    return InputError(
        f"the cells are too coarse for a front or a plume at {position(coarse.doubt)}: {name} is "
        f"{coarse.value:.{digits}g}, but {fine.value:.{digits}g} on cells {2**halvings} times "
        "smaller. Add a table [accuracy] with tolerance = 0.02, which refines the mesh where that "
        f"matters; or use smaller cells. To keep this result all the same, set {_SKIP}.",
        "mesh",
    )
