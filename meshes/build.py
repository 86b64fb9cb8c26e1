"""From a problem to its distributed, refined and split mesh."""

from brinkflow.casefile.errors import naming
from brinkflow.casefile.problem import Box, Problem
from brinkflow.meshes import capacity, checks, raw
from brinkflow.meshes.gmsh_file import read_gmsh
from brinkflow.meshes.parallel import Comm, collective
from brinkflow.meshes.partition import distribute
from brinkflow.meshes.primal import PrimalMesh, tagged
from brinkflow.meshes.refinement import refined
from brinkflow.meshes.split import SplitMesh

#: Rank 0 refines a mesh only until it has this many cells for each rank, enough to balance.
_CELLS_PER_RANK = 256


def build_mesh(problem: Problem, comm: Comm) -> SplitMesh:
    """Collective. Rank 0 reads and partitions the mesh, and each rank refines its own part."""
    memory, whole = capacity.total_memory(comm), None
    with collective(comm):
        if comm.rank == 0:
            whole = _read(problem, memory)
            while whole.extent.levels and len(whole.shape) < _CELLS_PER_RANK * comm.size:
                whole = refined(whole)
    mine = distribute(comm, whole)
    while mine.extent.levels:
        mine = refined(mine)
    with collective(comm), naming(key="mesh.refine"):
        if problem.refine:
            checks.check_cells(mine.shape, mine.corners, mine.parts)
    return SplitMesh(comm, mine)


def _read(problem: Problem, memory: float) -> PrimalMesh:
    def check_size(cells: float) -> None:
        capacity.check_size(cells * 2 ** (problem.dim * problem.refine), problem, memory)

    if isinstance(problem.mesh, Box):
        check_size(raw.cells_in(problem.mesh))
        return tagged(raw.box_mesh(problem.mesh), problem)
    with naming(key="mesh.file"):
        mesh = read_gmsh(problem.mesh, problem.dim, check_size)
    check_size(len(mesh.cells))
    return tagged(mesh, problem)
