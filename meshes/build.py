"""From a problem to its distributed, refined and split mesh."""

import dataclasses
from collections.abc import Callable

from brinkflow.casefile.problem import Box, Problem
from brinkflow.core.errors import InputError, log, naming
from brinkflow.core.parallel import Comm, collective
from brinkflow.meshes import capacity, checks, raw
from brinkflow.meshes.bending import bent
from brinkflow.meshes.curve_checks import misfit
from brinkflow.meshes.curved import CurvedCells
from brinkflow.meshes.gmsh_file import read_gmsh
from brinkflow.meshes.partition import distribute
from brinkflow.meshes.primal import PrimalMesh, tagged
from brinkflow.meshes.refinement import refined
from brinkflow.meshes.split import SplitMesh

#: Rank 0 refines a mesh only until it has this many cells for each rank, enough to balance.
_CELLS_PER_RANK = 256


def build_mesh(
    problem: Problem,
    comm: Comm,
    may_be_coarse: bool = False,
    is_resumed: Callable[[SplitMesh], bool] | None = None,
) -> SplitMesh:
    """Collective. Rank 0 reads and partitions the mesh, and each rank refines its own part.

    Args:
        may_be_coarse: Whether it may be far from its curved cells, since a finer mesh follows.
        is_resumed: Whether a mesh is that of the checkpoint to go on from. Release 0.1.0 refined
            curved cells as straight ones, and a run must keep its mesh.
    """
    memory, whole, curved = capacity.total_memory(comm), None, None
    with collective(comm):
        if comm.rank == 0:
            whole, curved = _read(problem, memory)
            while whole.extent.levels and len(whole.shape) < _CELLS_PER_RANK * comm.size:
                whole = refined(whole)
    mine = distribute(comm, whole)
    while mine.extent.levels:
        mine = refined(mine)
    _check_refined(problem, comm, mine)
    if mine.reference is None:
        return SplitMesh(comm, mine)

    if is_resumed and is_resumed(mesh := SplitMesh(comm, mine)):
        if not may_be_coarse and (fault := misfit(problem, mesh, curved)[0]):
            log.warning("In the checkpoint's mesh, %s Leave out --restart to mend that.", fault)
        return mesh
    if problem.refine:
        _check_refined(problem, comm, mine := bent(comm, mine, curved))
    mesh = SplitMesh(comm, mine)
    if not may_be_coarse:
        fault, cure = misfit(problem, mesh, curved)
        if fault:
            raise InputError(f"{fault} {cure}", "mesh.refine")
    return mesh


def _read(problem: Problem, memory: float) -> tuple[PrimalMesh, CurvedCells | None]:
    def check_size(cells: float) -> None:
        capacity.check_size(cells * 2 ** (problem.dim * problem.refine), problem, memory)

    if isinstance(problem.mesh, Box):
        check_size(raw.cells_in(problem.mesh))
        return tagged(raw.box_mesh(problem.mesh), problem), None
    with naming(key="mesh.file"):
        mesh = read_gmsh(problem.mesh, problem.dim, check_size, with_curves=problem.refine > 0)
    check_size(len(mesh.cells))
    primal = tagged(mesh, problem)
    with naming(key="mesh.file"):
        if mesh.higher_order and (curved := CurvedCells(mesh, primal)).is_curved:
            return dataclasses.replace(primal, reference=curved.reference), curved
    return primal, None


def _check_refined(problem: Problem, comm: Comm, mesh: PrimalMesh) -> None:
    with collective(comm), naming(key="mesh.refine"):
        if problem.refine:
            checks.check_cells(mesh.shape, mesh.corners, mesh.parts)
