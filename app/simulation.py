"""A case that is meshed once and solved many times, in memory."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

from brinkflow import environment
from brinkflow.accuracy.in_memory import solve_in_memory
from brinkflow.casefile.case import Case
from brinkflow.casefile.load import read_case
from brinkflow.casefile.outputs import profile_headings
from brinkflow.casefile.problem import Problem
from brinkflow.casefile.resolve import name_of
from brinkflow.core.errors import InputError, naming, suggest
from brinkflow.core.parallel import Comm, collective
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.adaptive.mesh import AdaptiveMesh
from brinkflow.meshes.build import MeshInputs, build_mesh, mesh_inputs
from brinkflow.result import Result
from brinkflow.results.frames import MemoryFrames
from brinkflow.results.in_memory import FrameKeeper, TableKeeper
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.inputs import Checked, check_on_mesh
from brinkflow.solver.sampling.sampler import Sampler, release_unused_averages
from brinkflow.solving import Solve
from brinkflow.start import Resolver, all_ranks, together
from brinkflow.stopwatch import Stopwatch


class Simulation:
    """A case, meshed and checked, to be solved for any values of its parameters. Collective.

    It keeps a copy of the case, so later changes to that do not reach it.

    Args:
        case: A case, or the path of its file.
        comm: The ranks that solve it. By default all.

    Raises:
        InputError: For bad input, on every rank.
    """

    def __init__(self, case: str | Path | Case, comm: Comm | None = None) -> None:
        self._comm = all_ranks() if comm is None else comm
        self._resolver = Resolver(self._comm)
        self._setup: tuple[Sampler, Checked] | None = None
        self._solver: FlowSolver | None = None
        self._first: tuple[MeshInputs, AdaptiveMesh] | None = None
        with together(self._comm):
            with collective(self._comm):
                self._case = copy.deepcopy(case) if isinstance(case, Case) else read_case(case)
            problem = self._resolver.problem_of(self._case)
            if problem.accuracy:
                mesh = self._first_mesh(problem).mesh
                elements = elements_of(problem.dim, problem.degree)
                with naming(file=problem.file):
                    check_on_mesh(problem, Sampler(problem.regions, mesh, elements))
            else:
                self._set_up(problem, Stopwatch())

    def solve(self, /, **parameters: Any) -> Result:
        """Solve the case with these values of its `[parameters]`, and write nothing. Collective.

        The other parameters have the case's values, whatever an earlier solve was given. The mesh,
        the files that were read and the flow's matrices are reused, as far as the new values leave
        them alone. With [accuracy], each solve refines the case's own mesh anew.

        Raises:
            InputError: For a name that is no parameter, or a value that the case cannot take.
            BrinkflowError: For a failed solve. Both reach every rank, and leave the simulation fit
                for another solve. Also if [accuracy] is not met; the error's `result` is then the
                best run.
        """
        timed = Stopwatch()
        with together(self._comm):
            problem = self._resolver.problem_of(self._case_with(parameters))
            if problem.accuracy:
                return solve_in_memory(problem, self._first_mesh(problem))
            sampler, checked = self._set_up(problem, timed)
            with naming(file=problem.file):
                with timed("flow"):
                    solver = self._flow_solver(problem, sampler, checked)
                frames = MemoryFrames(sampler.mesh, sampler.elements)
                tables = TableKeeper(self._comm, profile_headings(problem))
                observers = tables, FrameKeeper(frames, problem.fields)
                outcome = Solve(solver, checked, observers, timed, frees_flow_solver=False).run()
            release_unused_averages(sampler.mesh)
            frames.add(outcome.time, outcome.last_frame.fields, outcome.last_frame.bounds)
            return Result(
                outcome.summary,
                None,
                frames,
                tables.history(),
                tables.profiles(),
                outcome.pathlines,
            )

    def _case_with(self, parameters: dict[str, Any]) -> Case:
        """Collective."""
        own = self._case.parameters or {}
        with collective(self._comm), naming(file=name_of(self._case)):
            for name in parameters.keys() - own.keys():
                cure = suggest(name, own) if own else "Add it to [parameters]."
                raise InputError(f"the case has no such parameter. {cure}", f"parameters.{name}")
        if len(set(self._comm.allgather(repr(sorted(parameters.items()))))) > 1:
            raise InputError(
                "the ranks give different values. Give all the same; or, to solve a case on each "
                "rank, make the Simulation with comm=MPI.COMM_SELF.",
                "parameters",
                name_of(self._case),
            )
        return replace(self._case, parameters=own | parameters)

    def _first_mesh(self, problem: Problem) -> AdaptiveMesh:
        """The mesh from which [accuracy] starts: that of the problem before, if it can be."""
        environment.check_petsc(problem.needs_mumps)
        if self._first is None or self._first[0] != mesh_inputs(problem):
            with naming(file=problem.file):
                self._first = mesh_inputs(problem), AdaptiveMesh(problem, self._comm)
        release_unused_averages(self._first[1].mesh)
        return self._first[1]

    def _set_up(self, problem: Problem, timed: Stopwatch) -> tuple[Sampler, Checked]:
        """Check a problem on its mesh, which is that of the problem before if it can be."""
        environment.check_petsc(problem.needs_mumps)
        elements = elements_of(problem.dim, problem.degree)
        with naming(file=problem.file):
            mesh = None
            previous = None
            if self._setup and mesh_inputs(problem) == mesh_inputs(self._setup[1].problem):
                mesh = self._setup[0].mesh
                if self._setup[0].elements == elements:
                    previous = self._setup[1]
            with timed("mesh"):
                mesh = mesh or build_mesh(problem, self._comm)
            with timed("flow"):
                sampler = Sampler(problem.regions, mesh, elements)
                self._setup = sampler, check_on_mesh(problem, sampler, previous)
        return self._setup

    def _flow_solver(self, problem: Problem, sampler: Sampler, checked: Checked) -> FlowSolver:
        """The solver of the solve before, with what it can keep, if the mesh is the same."""
        earlier = self._solver
        if earlier is not None:
            if (
                earlier.sampler.mesh is sampler.mesh
                and earlier.sampler.elements == sampler.elements
            ):
                earlier.update(problem, sampler, checked.data, checked.interfaces)
                return earlier
            earlier.close()
            self._solver = None
        self._solver = FlowSolver(problem, sampler, checked.data, checked.interfaces)
        return self._solver
