"""Whether a mesh fits the limit on cells, and the memory of the machines."""

import os
from pathlib import Path

from mpi4py import MPI

from brinkflow.casefile import limits
from brinkflow.casefile.errors import InputError
from brinkflow.meshes.parallel import Comm

#: The least that a run takes for each primal cell (Darcy flow on triangles), by degree.
_BYTES_PER_CELL = {1: 4_000, 2: 8_000, 3: 14_000, 4: 24_000}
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


def check_size(cells: float, degree: int, memory: float) -> None:
    cure = "Use fewer `cells`, a lower `refine` or larger mesh sizes"
    # PETSc numbers the flow's unknowns, up to 6 (degree + 1) a cell, with 32 bits.
    most = min(limits.CELLS, 2**31 // (6 * (degree + 1)))
    if cells > most:
        raise InputError(f"this makes {cells:.3g} cells, and the limit is {most}. {cure}.", "mesh")
    if (need := cells * _BYTES_PER_CELL[degree]) > memory:
        raise InputError(
            f"{cells:.3g} cells of degree {degree} need more than {need / 2**30:.0f} GiB, past the "
            f"limit of {memory / 2**30:.0f} GiB of memory here. {cure}, or run on more machines.",
            "mesh",
        )
