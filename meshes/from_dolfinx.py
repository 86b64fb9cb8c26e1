"""A user's DOLFINx mesh, split into subcells, with its tags."""

from collections.abc import Collection
from typing import Any

import numpy as np

from brinkflow.casefile.user_mesh import DolfinxMesh
from brinkflow.core.arrays import Ints
from brinkflow.core.errors import InputError, naming
from brinkflow.core.parallel import Comm, Route, collective
from brinkflow.meshes.connectivity import Connectivity
from brinkflow.meshes.curve_checks import size_error
from brinkflow.meshes.curved import with_curves
from brinkflow.meshes.gathering import communicator_of, gather_mesh
from brinkflow.meshes.partition import distribute
from brinkflow.meshes.primal import PrimalMesh, primal_mesh
from brinkflow.meshes.source_mesh import SourceMesh
from brinkflow.meshes.split import SplitMesh

#: The tag of a cell or a facet that has none.
UNTAGGED = -1


class TaggedSplitMesh(SplitMesh):
    """A split mesh that knows the tags of the DOLFINx mesh that it was made from.

    `region` counts the distinct tags of the cells, and `boundary` those of the outer facets, in
    rising order. Outer facets without a tag come last.

    Attributes:
        cell_tag: The tag of each subcell's primal cell, or `UNTAGGED`; shape (subcells,).
        facet_tag: The tag of its primal face, outer or inner, or `UNTAGGED`; shape (subcells,).
    """

    def __init__(self, comm: Comm, primal: PrimalMesh, tag_of_entity: Ints) -> None:
        """Rank 0 has the tag for each id of a cell or a face in the whole mesh. Collective."""
        super().__init__(comm, primal)
        to_first_rank = Route(comm, np.zeros(self.count, int))
        cell_ids = self.vertices[:, 0]
        self.cell_tag = to_first_rank.answer(tag_of_entity[to_first_rank.send(cell_ids)])
        self.facet_tag = to_first_rank.answer(tag_of_entity[to_first_rank.send(self.face_ids // 2)])


def split_dolfinx_mesh(
    mesh: Any, cell_tags: Any = None, facet_tags: Any = None, brinkman: Collection[int] = ()
) -> TaggedSplitMesh:
    """The barycentric split of a DOLFINx mesh, on its communicator. Collective.

    The cells are numbered and partitioned afresh, without ghosts, so the result does not depend on
    how `mesh` is distributed. Cells of higher order become straight; an `InputError` is raised if
    that changes the size of a tagged part by over 5 %.

    Args:
        mesh: A `dolfinx.mesh.Mesh` of 2D cells in the x-y plane, or of 3D cells.
        cell_tags, facet_tags: `MeshTags` of that mesh. They need not cover it.
        brinkman: The tags of the Brinkman cells, which may include `UNTAGGED`. The rest are Darcy.
    """
    given = DolfinxMesh(mesh, cell_tags, facet_tags)
    comm = communicator_of(given)
    whole = curved = None
    tag_of_entity: Ints = np.zeros(0, np.int64)
    regions = boundaries = tag_of_entity  # empty, but on rank 0
    with naming(key="mesh"):
        source = gather_mesh(given, comm)
        with collective(comm):
            if source is not None:
                whole, tag_of_entity, regions, boundaries = _by_tags(source, brinkman)
                whole, curved = with_curves(source, whole)
    split = TaggedSplitMesh(comm, distribute(comm, whole), tag_of_entity)
    if split.primal.reference is not None:
        region_names = ["untagged" if tag == UNTAGGED else str(tag) for tag in regions]
        names = comm.bcast((region_names, [str(tag) for tag in boundaries]))
        if error := size_error(split, curved, *names):
            raise InputError(f"{error.fault} Use smaller cells along the curves.", "mesh")
    return split


def _by_tags(source: SourceMesh, brinkman: Collection[int]) -> tuple[PrimalMesh, Ints, Ints, Ints]:
    """A whole mesh with a region for each tag of cells, and a boundary for each of outer facets.

    Returns the primal mesh, the tag for each entity's id, the regions' tags and the boundaries'.
    """
    mesh = Connectivity(source)
    cell_tag = np.full(len(mesh.cells), UNTAGGED)
    for group in source.cell_groups:
        cell_tag[group.members] = group.number
    face_tag = np.full(len(mesh.face_nodes), UNTAGGED)
    for group in source.face_groups:
        face_tag[mesh.find_faces(group.members)] = group.number

    regions, region = np.unique(cell_tag, return_inverse=True)
    boundaries = np.setdiff1d(face_tag[mesh.is_outer], [UNTAGGED])
    boundary = np.searchsorted(boundaries, face_tag)
    boundary[face_tag == UNTAGGED] = len(boundaries)
    boundary[~mesh.is_outer] = -1
    primal = primal_mesh(mesh, region, np.isin(cell_tag, list(brinkman)), boundary, refinements=0)
    tag_of_entity = np.concatenate([np.full(mesh.first_face_id, UNTAGGED), face_tag, cell_tag])
    return primal, tag_of_entity, regions, boundaries
