"""The start of a run, which needs no DOLFINx: checking its case, and choosing its folder."""

import logging
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from brinkflow import environment
from brinkflow.casefile.case import Case
from brinkflow.casefile.problem import MeshFile, Problem
from brinkflow.casefile.resolve import mesh_source, name_of, resolve
from brinkflow.core.errors import BrinkflowError, log, naming, unheard
from brinkflow.core.parallel import Comm, collective, sharing_failures
from brinkflow.meshes.gmsh_file import gmsh_dimension
from brinkflow.meshes.xdmf_file import is_xdmf, xdmf_dimension
from brinkflow.results.rerun import Origin, check_owner


def problem_of(case: Case, comm: Comm) -> Problem:
    """The checked form of a case. Collective.

    Vectors and tensors are checked in the mesh's dimension, which rank 0 looks up in the mesh's
    file. If the reference density is a mean over the mesh, the case is resolved again with it.
    """
    dim = None
    with collective(comm), naming(key="mesh.file", file=name_of(case)):
        if isinstance(source := mesh_source(case), MeshFile) and comm.rank == 0:
            dim = xdmf_dimension(source.path) if is_xdmf(source.path) else gmsh_dimension(source)
    dim = comm.bcast(dim)
    with collective(comm):
        problem = resolve(case, dim)
    if not problem.fluid.is_provisional:
        return problem
    with unheard():  # the case's notices have been given, and the run will give the mesh's
        reference = _reference_density(problem, comm)
        with collective(comm):
            return resolve(case, dim, reference)


def _reference_density(problem: Problem, comm: Comm) -> float:
    """The reference density ρ0, where it takes the mesh to find it. Collective.

    It is found on the mesh before refinement, so that `refine` does not change the problem.
    """
    with environment.loading_solver():
        from brinkflow.meshes.build import build_mesh
        from brinkflow.solver.reference_density import reference_density
    with naming(file=problem.file):
        mesh = build_mesh(replace(problem, refine=0), comm, may_be_coarse=True)
        return reference_density(problem, mesh)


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
