"""The rounds of a solve that writes nothing."""

import time
from contextlib import closing

from brinkflow.accuracy.rounds import Keeper, NotMet, Plan, Rounds
from brinkflow.casefile.outputs import profile_headings
from brinkflow.casefile.problem import Problem
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.adaptive.mesh import AdaptiveMesh
from brinkflow.meshes.split import SplitMesh
from brinkflow.result import Result
from brinkflow.results.frames import MemoryFrames
from brinkflow.results.in_memory import FrameKeeper, TableKeeper
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.inputs import check_on_mesh
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solving import Outcome, Solve
from brinkflow.stopwatch import Stopwatch


def solve_in_memory(problem: Problem, first: AdaptiveMesh) -> Result:
    """The last round's result. Raises `NotMet`, with that result, if it falls short. Collective."""
    keeper = _MemoryKeeper()
    answer = Rounds(problem, Plan(), first, keeper, time.perf_counter()).run()
    frames, tables = keeper.kept
    outcome = answer.outcome
    frames.add(outcome.time, outcome.last_frame.fields, outcome.last_frame.bounds)
    result = Result(
        outcome.summary, None, frames, tables.history(), tables.profiles(), outcome.pathlines
    )
    if answer.shortfall:
        raise NotMet(answer.shortfall, result)
    return result


class _MemoryKeeper(Keeper):
    """Keeps the frames and the tables of the latest round that has finished."""

    kept: tuple[MemoryFrames, TableKeeper]

    def solve(self, plan: Plan, problem: Problem, mesh: SplitMesh) -> Outcome:
        timed = Stopwatch()
        sampler = Sampler(problem.regions, mesh, elements_of(problem.dim, problem.degree))
        frames = MemoryFrames(mesh, sampler.elements)
        tables = TableKeeper(mesh.comm, profile_headings(problem))
        self._latest = frames, tables
        with timed("flow"):
            checked = check_on_mesh(problem, sampler)
            solver = FlowSolver(problem, sampler, checked.data, checked.interfaces)
        with closing(solver):
            return Solve(
                solver, checked, (tables, FrameKeeper(frames, problem.fields)), timed
            ).run()

    def keep(self) -> None:
        self.kept = self._latest
