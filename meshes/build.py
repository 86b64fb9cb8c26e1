"""From a problem to its distributed, refined and split mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from brinkflow.casefile.problem import Box, DolfinxMesh, MeshFile, Problem
from brinkflow.casefile.site_data import SiteData
from brinkflow.core.errors import InputError, log, naming
from brinkflow.core.parallel import Comm, collective
from brinkflow.meshes import box, capacity, checks, gathering, selection, tagging
from brinkflow.meshes.connectivity import Connectivity
from brinkflow.meshes.curve_checks import size_error
from brinkflow.meshes.curved import CurvedCells, with_curves
from brinkflow.meshes.gmsh_file import read_gmsh
from brinkflow.meshes.partition import distribute
from brinkflow.meshes.primal import PrimalMesh, primal_mesh
from brinkflow.meshes.refinement import refined
from brinkflow.meshes.snapping import snapped_to_curves
from brinkflow.meshes.source_mesh import SourceMesh
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.tagging import Selector
from brinkflow.meshes.xdmf_file import is_xdmf, read_xdmf

#: Rank 0 refines a mesh only until it has this many cells for each rank, enough to balance them.
_CELLS_PER_RANK = 256


@dataclass(frozen=True)
class MeshInputs:
    """All that a split mesh is made from. Equal inputs give the same mesh.

    A file counts by its path and its script's parameters, and a DOLFINx mesh by its identity. What
    they hold is taken to stay as it is.

    Attributes:
        is_brinkman: For each region.
    """

    source: MeshFile | Box | DolfinxMesh | SiteData
    dim: int
    refine: int
    regions: tuple[Selector, ...]
    is_brinkman: tuple[bool, ...]
    boundaries: tuple[Selector, ...]

    @property
    def key(self) -> str:
        """The key in the case file that an error in the source names."""
        if isinstance(self.source, SiteData):
            return "site"
        return "mesh.file" if isinstance(self.source, MeshFile) else "mesh"


def mesh_inputs(problem: Problem) -> MeshInputs:
    """What `build_mesh` takes from a problem. Problems with equal inputs can share a mesh."""
    return MeshInputs(
        source=problem.mesh,
        dim=problem.dim,
        refine=problem.refine,
        regions=tuple(Selector(r.name, r.where, f"region.{r.name}") for r in problem.regions),
        is_brinkman=tuple(region.brinkman for region in problem.regions),
        boundaries=tuple(
            Selector(b.name, b.where, b.named_by or f"boundary.{b.name}")
            for b in problem.boundaries
        ),
    )


def size_check(problem: Problem, comm: Comm) -> Callable[[float], None]:
    """A function that refuses too many cells, counted before refinement. Collective."""
    memory = capacity.total_memory(comm)

    def check_size(cells: float) -> None:
        capacity.check_size(cells * 2 ** (problem.dim * problem.refine), problem, memory)

    return check_size


def build_mesh(
    problem: Problem,
    comm: Comm,
    may_be_coarse: bool = False,
    keeps_straight: Callable[[SplitMesh], bool] | None = None,
) -> SplitMesh:
    """The problem's split mesh. Collective.

    Rank 0 reads, checks and partitions the mesh, and each rank refines its own part.

    Args:
        may_be_coarse: Accept straight cells that are far from the curved ones, as when a finer mesh
            follows.
        keeps_straight: For a mesh with curves, it is shown the mesh refined as if its cells were
            straight. If it returns True, that mesh is kept, and its new vertices are not moved onto
            the curves. A restart uses it to keep the mesh of its checkpoint. It is called on all
            ranks, and must answer alike.
    """
    inputs = mesh_inputs(problem)
    primal, curved = _refined_part(inputs, comm, size_check(problem, comm))
    if primal.reference is None:
        return SplitMesh(comm, primal)

    names = [r.name for r in inputs.regions], [b.name for b in inputs.boundaries]
    if keeps_straight and keeps_straight(mesh := SplitMesh(comm, primal)):
        if not may_be_coarse and (error := size_error(mesh, curved, *names)):
            log.warning(
                "In the checkpoint's mesh, %s Leave out --restart to mend that.", error.fault
            )
        return mesh
    if inputs.refine:
        primal = snapped_to_curves(comm, primal, curved)
        _check_refined(comm, primal)
    mesh = SplitMesh(comm, primal)
    if not may_be_coarse and (error := size_error(mesh, curved, *names)):
        cure = "Use smaller cells along the curves."
        if error.more_refinements:
            enough = inputs.refine + error.more_refinements
            cure = f"Set refine = {enough} or more, which follows the curves; or use smaller cells."
        raise InputError(f"{error.fault} {cure}", "mesh.refine")
    return mesh


def _refined_part(
    inputs: MeshInputs, comm: Comm, check_size: Callable[[float], None]
) -> tuple[PrimalMesh, CurvedCells | None]:
    """This rank's cells, refined as if straight; and on rank 0 any curved cells. Collective."""
    whole = curved = None
    with naming(key=inputs.key):
        source = source_mesh(inputs, comm, check_size, curve_order=2 if inputs.refine else 1)
        with collective(comm):
            if source is not None:
                if source.roots is None:
                    check_size(len(source.cells))
                whole, curved = with_curves(source, tagged(source, inputs))
                del source  # to free its memory before the refinement
                enough = _CELLS_PER_RANK * comm.size
                while whole.counts.refinements_left and len(whole.shape) < enough:
                    whole = refined(whole)
    part = distribute(comm, whole)
    while part.counts.refinements_left:
        part = refined(part)
    if inputs.refine:
        _check_refined(comm, part)
    return part, curved


def source_mesh(
    inputs: MeshInputs, comm: Comm, check_size: Callable[[float], None], curve_order: int
) -> SourceMesh | None:
    """The whole mesh on rank 0, and None on the others. Collective.

    `check_size` gets the number of cells, or a low estimate of it, before they take up memory.
    `curve_order` is as for `read_gmsh`.
    """
    source = inputs.source
    if isinstance(source, DolfinxMesh):
        return gathering.gather_mesh(source, comm, check_size)
    with collective(comm):
        if comm.rank > 0:
            return None
        if isinstance(source, Box):
            check_size(box.cell_count(source))
            return box.box_mesh(source)
        if isinstance(source, SiteData):
            from brinkflow.meshes.sites.build import site_columns  # it loads Shapely

            return site_columns(source, inputs.refine, check_size).source_mesh()
        if is_xdmf(source.path):
            return read_xdmf(source.path, check_size)
        return read_gmsh(source, inputs.dim, check_size, curve_order)


def tagged(source: SourceMesh, inputs: MeshInputs) -> PrimalMesh:
    """Check a whole mesh, and put its cells into regions and its outer faces into boundaries."""
    mesh = Connectivity(source)
    region = tagging.tag_regions(inputs.regions, source, mesh)
    boundary = tagging.tag_boundaries(inputs.boundaries, source, mesh)
    tagging.check_sizes(inputs.regions, region, lambda: selection.cell_simplices(mesh))
    tagging.check_sizes(
        inputs.boundaries, boundary[mesh.is_outer], lambda: selection.outer_face_simplices(mesh)
    )
    is_brinkman = np.array(inputs.is_brinkman)[region]
    if source.roots is None:
        return primal_mesh(mesh, region, is_brinkman, boundary, inputs.refine)
    return replace(primal_mesh(mesh, region, is_brinkman, boundary, 0), root=source.roots)


def _check_refined(comm: Comm, mesh: PrimalMesh) -> None:
    with collective(comm), naming(key="mesh.refine"):
        checks.check_cells(mesh.shape, mesh.corners, mesh.entities)
