"""What a run does before it needs DOLFINx: it checks its case, and has its ranks agree."""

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
    """Check a case in the dimension of its mesh, which rank 0 looks up. Collective."""
    dim = None
    with collective(comm), naming(key="mesh.file", file=name_of(case)):
        if isinstance(source := mesh_source(case), MeshFile) and comm.rank == 0:
            dim = xdmf_dimension(source.path) if is_xdmf(source.path) else gmsh_dimension(source)
    dim = comm.bcast(dim)
    with collective(comm):
        problem = resolve(case, dim)
    if not problem.fluid.is_provisional:
        return problem
    with unheard():  # the first reading has given its notices, and the run gives the mesh's
        reference = _reference_density(problem, comm)
        with collective(comm):
            return resolve(case, dim, reference)


def _reference_density(problem: Problem, comm: Comm) -> float:
    """On the mesh before refinement, so that refining keeps the problem. Collective."""
    with environment.loading_solver():
        from brinkflow.meshes.build import build_mesh
        from brinkflow.solver.reference_density import reference_density
    with naming(file=problem.file):
        mesh = build_mesh(replace(problem, refine=0), comm, may_be_coarse=True)
        return reference_density(problem, mesh)


def output_for(given: str | Path | None, case: Path | None, comm: Comm) -> Path:
    """The folder given; or CASE.out, unless that holds another case file's results. Collective."""
    if given is not None:
        return Path(given)
    folder = Path(f"{Path(case).stem if case else 'case'}.out")
    with collective(comm):
        if comm.rank == 0:
            check_owner(folder, Origin(case))
    return folder


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Let rank 0 alone speak, and end all ranks on an error that the others may not know of."""

    def speaks(_: logging.LogRecord) -> bool:
        return comm.rank == 0

    log.addFilter(speaks)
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
            log.removeFilter(speaks)
