"""The start of a run, which needs no DOLFINx: checking its case, and choosing its folder."""

import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from brinkflow import environment
from brinkflow.casefile.cache import ReadCache
from brinkflow.casefile.case import Case
from brinkflow.casefile.problem import MeshFile, Problem
from brinkflow.casefile.resolve import mesh_source, name_of, resolve
from brinkflow.core.errors import BrinkflowError, log, naming, silenced
from brinkflow.core.parallel import Comm, collective, sharing_failures
from brinkflow.meshes.gmsh_file import gmsh_dimension
from brinkflow.meshes.xdmf_file import is_xdmf, xdmf_dimension
from brinkflow.results.rerun import Origin, check_owner

if TYPE_CHECKING:
    from brinkflow.meshes.build import MeshInputs
    from brinkflow.meshes.split import SplitMesh


def all_ranks() -> Comm:
    """The default communicator, once it is known that the launcher fits the MPI library."""
    environment.check_launcher()
    return MPI.COMM_WORLD


def problem_of(case: Case, comm: Comm) -> Problem:
    """The checked form of a case. Collective."""
    return Resolver(comm).problem_of(case)


class Resolver:
    """Checks one case after another, and keeps what it has read for the next. Collective."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._cache = ReadCache()
        self._dimension: tuple[MeshFile, int] | None = None
        self._coarse_mesh: tuple[MeshInputs, SplitMesh] | None = None

    def problem_of(self, case: Case) -> Problem:
        """Vectors and tensors are checked in the mesh's dimension. If the reference density is a
        mean over the mesh, the case is resolved again with it."""
        dim = self._dimension_of_file(case)
        with collective(self._comm):
            problem = resolve(case, dim, cache=self._cache)
        if not problem.fluid.is_provisional:
            return problem
        with silenced():  # the case's notices have been given, and the run will give the mesh's
            reference = self._reference_density(problem)
            with collective(self._comm):
                return resolve(case, dim, reference, self._cache)

    def _dimension_of_file(self, case: Case) -> int | None:
        """The dimension of the case's mesh file, which rank 0 looks up; None without a file."""
        comm = self._comm
        with collective(comm):
            source = mesh_source(case)
        if not isinstance(source, MeshFile):
            return None
        if self._dimension is None or self._dimension[0] != source:
            dim = None
            with collective(comm), naming(key="mesh.file", file=name_of(case)):
                if comm.rank == 0:
                    path = source.path
                    dim = xdmf_dimension(path) if is_xdmf(path) else gmsh_dimension(source)
            self._dimension = source, comm.bcast(dim)
        return self._dimension[1]

    def _reference_density(self, problem: Problem) -> float:
        """ρ0, on the mesh before refinement, so that `refine` does not change the problem."""
        with environment.loading_solver():
            from brinkflow.meshes.build import build_mesh, mesh_inputs
            from brinkflow.solver.reference_density import reference_density
        coarse = replace(problem, refine=0)
        with naming(file=problem.file):
            if self._coarse_mesh is None or self._coarse_mesh[0] != mesh_inputs(coarse):
                mesh = build_mesh(coarse, self._comm, may_be_coarse=True)
                self._coarse_mesh = mesh_inputs(coarse), mesh
            return reference_density(problem, self._coarse_mesh[1])


def output_for(given: str | Path | None, case: Path | None, comm: Comm) -> Path:
    """The folder for the results: the one given, or else CASE.out. Collective.

    CASE.out is refused if it holds the results of another case file.
    """
    if given is not None:
        return Path(given)
    folder = Path(f"{Path(case).stem if case else 'case'}.out")
    with collective(comm):
        if comm.rank == 0:
            check_owner(folder, Origin(case))
    return folder


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Within the block only rank 0 logs, and an unexpected exception aborts all ranks.

    A `BrinkflowError` is raised on every rank, and passes. Any other exception may have been raised
    on one rank alone, and would leave the others waiting.
    """

    def is_first_rank(_: logging.LogRecord) -> bool:
        return comm.rank == 0

    log.addFilter(is_first_rank)
    with sharing_failures(comm):
        try:
            yield
        except BrinkflowError:
            raise
        except BaseException as error:
            if comm.size > 1:
                if not isinstance(error, KeyboardInterrupt):
                    traceback.print_exc()
                sys.stderr.flush()
                comm.Abort(1)
            raise
        finally:
            log.removeFilter(is_first_rank)
