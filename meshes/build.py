"""From a problem to its distributed, refined and split mesh."""

import math

from brinkflow.casefile.errors import naming
from brinkflow.casefile.problem import Problem, Rectangle
from brinkflow.meshes import capacity, checks, raw
from brinkflow.meshes.gmsh_file import read_gmsh
from brinkflow.meshes.parallel import Comm, collective
from brinkflow.meshes.partition import distribute
from brinkflow.meshes.primal import PrimalMesh, tagged
from brinkflow.meshes.split import SplitMesh

#: Rank 0 refines a mesh only until it has this many cells for each rank, enough to balance.
_CELLS_PER_RANK = 256


def build_mesh(problem: Problem, comm: Comm) -> SplitMesh:
    """Collective. Rank 0 reads and partitions the mesh, and each rank refines its own part."""
    memory = capacity.total_memory(comm)
    whole, left = None, problem.refine
    with collective(comm):
        if comm.rank == 0:
            whole = _read(problem, memory)
            while left and whole.extent.cells < _CELLS_PER_RANK * comm.size:
                whole, left = whole.refined(), left - 1
    mine = distribute(comm, whole)
    for _ in range(comm.bcast(left)):
        mine = mine.refined()
    with collective(comm), naming(key="mesh.refine"):
        if problem.refine:
            checks.check_cells(mine.corners, mine.present)
    return SplitMesh(comm, mine)


def _read(problem: Problem, memory: float) -> PrimalMesh:
    def check_size(cells: float) -> None:
        capacity.check_size(cells * 4**problem.refine, problem.degree, memory)

    if isinstance(problem.mesh, Rectangle):
        check_size(math.prod(problem.mesh.cells) * (1 + problem.mesh.triangles))
        return tagged(raw.rectangle(problem.mesh), problem)
    with naming(key="mesh.file"):
        mesh = read_gmsh(problem.mesh, check_size)
    check_size(len(mesh.cells))
    return tagged(mesh, problem)
