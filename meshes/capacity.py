"""Whether a mesh fits the limit on cells, and the memory of the machines."""

import math
import os
from pathlib import Path

from mpi4py import MPI

from brinkflow.casefile.errors import InputError
from brinkflow.casefile.problem import Problem
from brinkflow.meshes.parallel import Comm

#: The least that a run takes for each cell (Darcy flow on simplices), by dimension and degree.
_BYTES_PER_CELL = {2: {1: 4_000, 2: 8_000, 3: 14_000, 4: 24_000}, 3: {1: 9_000, 2: 32_000}}
COARSER = "Use fewer `cells`, a lower `refine` or larger mesh sizes"
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def total_memory(comm: Comm) -> float:
    """Bytes, over all the machines of a run. Collective."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
            memory = min(memory, int(limit))
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    share = memory / machine.size
    machine.Free()
    return comm.allreduce(share)


def check_size(cells: float, problem: Problem, memory: float) -> None:
    """A first check, before the cells are made."""
    dim, degree = problem.dim, problem.degree
    # PETSc numbers the flow's unknowns with 32 bits. A cell has up to dim + 1 fields on its half of
    # each face.
    unknowns = (dim + 1) * dim * (dim - 1) * math.comb(degree + dim - 1, degree)
    if cells > (most := 2**31 // unknowns):
        raise InputError(
            f"this makes {cells:.3g} cells, and the limit is {most}. {COARSER}.", "mesh"
        )
    check_memory(cells * _BYTES_PER_CELL[dim][degree], memory, cells, degree)


def check_memory(need: float, memory: float, cells: float, degree: int) -> None:
    if need > memory:
        raise InputError(
            f"{cells:.3g} cells of degree {degree} need more than {need / 2**30:.3g} GiB, past the "
            f"limit of {memory / 2**30:.3g} GiB of memory here. {COARSER}, or more machines.",
            "mesh",
        )
