"""Whether a mesh fits the limit on cells, and the memory of the machines."""

import math
import os
from collections import Counter
from pathlib import Path, PurePath

from mpi4py import MPI

from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import Comm, largest, reduce

#: The least memory that a run takes (Darcy flow on simplices), by dimension and degree.
_BYTES_PER_CELL = {2: {1: 4_000, 2: 8_000, 3: 14_000, 4: 24_000}, 3: {1: 9_000, 2: 32_000}}
#: The cure for a mesh that is too large.
COARSER = "Use fewer `cells`, a lower `refine` or larger mesh sizes"
_MEMBERSHIP = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def total_memory(comm: Comm) -> float:
    """The bytes of memory that a run may use, over all its machines. Collective.

    A machine's memory, and a control group's limit, is shared evenly by the ranks under it.
    """
    limits = {0: os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")} | _cgroup_limits()
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    ranks = Counter(group for groups in machine.allgather(list(limits)) for group in groups)
    machine.Free()
    return comm.allreduce(min(limit / ranks[group] for group, limit in limits.items()))


def _cgroup_limits() -> dict[int, int]:
    """The bytes allowed to this process's control group and to those above it, by their inodes.

    Slurm limits a job and its step, and puts each task into a group below them. A container sees
    its own group as the root.
    """
    limits = {}
    for line in _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []:
        _, controllers, own = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
            for group in (PurePath(own), *PurePath(own).parents):
                path = _CGROUPS / controllers / group.relative_to("/") / name
                if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdigit():
                    limits[path.parent.stat().st_ino] = int(limit)
    return limits


def check_size(cells: float, problem: Problem, memory: float) -> None:
    """Refuse a number of cells that PETSc cannot index, or that cannot fit in `memory` bytes."""
    dim, degree = problem.dim, problem.degree
    # PETSc numbers the flow's unknowns with 32 bits. A cell has up to dim + 1 fields on its half of
    # each face.
    unknowns = (dim + 1) * dim * (dim - 1) * math.comb(degree + dim - 1, degree)
    if cells > (most := 2**31 // unknowns):
        raise InputError(
            f"this makes {cells:.3g} cells, and the limit is {most}. {COARSER}.", "mesh"
        )
    check_memory(cells * _BYTES_PER_CELL[dim][degree], memory, cells, degree)


def check_entries(comm: Comm, entries: float, most: int) -> None:
    """Refuse a matrix if any rank's part has more `entries` than `most`, the greatest integer that
    PETSc can count them with. Collective."""
    if (worst := largest(comm, entries)) > most:
        ranks = max(comm.size + 1, math.ceil(1.1 * float(reduce(comm, entries)) / most))
        raise InputError(
            f"one rank's part of a matrix has {worst:.3g} entries, and the limit is {most}. "
            f"{COARSER}, or {ranks} ranks or more: mpirun -n {ranks}.",
            "mesh",
        )


def check_memory(need: float, memory: float, cells: float, degree: int) -> None:
    """Refuse a run that needs more bytes than there are. The rest is for the message."""
    if need > memory:
        raise InputError(
            f"{cells:.3g} cells of degree {degree} need more than {need / 2**30:.3g} GiB, past the "
            f"limit of {memory / 2**30:.3g} GiB of memory here. {COARSER}, or more machines.",
            "mesh",
        )
