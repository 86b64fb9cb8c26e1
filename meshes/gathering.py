"""A user's distributed DOLFINx mesh, with its tags, collected on one rank.

That rank then checks and partitions it, as it does a mesh that it has read from a file.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI

from brinkflow.casefile.user_mesh import DolfinxMesh
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, brief
from brinkflow.core.parallel import Comm, collective
from brinkflow.meshes.basix_cells import CellBlock, Tags, source_mesh
from brinkflow.meshes.source_mesh import SourceMesh


@dataclass(frozen=True)
class _Share:
    """What one rank has of a mesh, in DOLFINx's global numbers of the geometry's nodes.

    Attributes:
        points: The nodes that the rank owns; shape (nodes, 3).
        blocks: The cells that it owns, with a block for each shape in the mesh.
        cell_tags: The tags of those cells, as a list of one entry or none.
        facet_tags: Likewise, the tags of its facets. Ghosts are among them, since a facet between
            two ranks may have been tagged only by the one that does not own it.
    """

    points: Floats
    blocks: list[CellBlock]
    cell_tags: list[Tags]
    facet_tags: list[Tags]


def communicator_of(given: DolfinxMesh) -> Comm:
    """The mesh's own communicator. It refuses anything but a DOLFINx mesh."""
    if not isinstance(given.mesh, Mesh):
        raise InputError(
            f"{brief(given.mesh)} is no dolfinx.mesh.Mesh. Give the mesh first, then its tags.",
            "mesh",
        )
    return given.mesh.comm


def gather_mesh(
    given: DolfinxMesh, comm: Comm, check_size: Callable[[float], None] | None = None
) -> SourceMesh | None:
    """The whole mesh on rank 0 of `comm`, and None on the other ranks. Collective.

    The mesh may be distributed over `comm`. Or each rank, or each group of ranks, may hold a copy
    of the whole mesh, as with COMM_SELF. `check_size` first gets the number of cells.
    """
    with collective(comm):
        own_comm = communicator_of(given)
        ranks = _ranks_within(own_comm, comm)
        dim = given.dim
        topology = given.mesh.topology
        _check_tags(given)
        if check_size:
            check_size(sum(cells.size_global for cells in topology.index_maps(dim)))
    if given.facet_tags is not None:
        topology.create_entities(dim - 1)
    with collective(comm):
        share = _share(given)
    shares = own_comm.gather(share, root=ranks.index(min(ranks)))
    whole = None
    with collective(comm):
        if shares is not None:
            whole = _joined(shares)
            if len(whole.points) != topology.index_map(0).size_global:
                raise InputError(
                    "the mesh's geometry and its topology have different vertices, as in a "
                    "periodic mesh, and nothing can pass from one side to another. Give the mesh "
                    "as it was before its sides were joined."
                )
    if own_comm.size < comm.size and len(set(comm.allgather(_digest(whole))) - {None}) > 1:
        raise InputError(
            "the ranks of this run hold different meshes, or different tags. Make one mesh on the "
            "run's communicator; or, for separate runs, give each one comm=mesh.comm."
        )
    return whole if comm.rank == 0 else None


def _ranks_within(own_comm: Comm, comm: Comm) -> list[int]:
    """The rank in `comm` of each rank of the mesh's communicator. All must have one."""
    own_group = own_comm.Get_group()
    group = comm.Get_group()
    ranks = own_group.Translate_ranks(list(range(own_comm.size)), group)
    own_group.Free()
    group.Free()
    if MPI.UNDEFINED in ranks:
        raise InputError(
            f"the mesh is distributed over {own_comm.size} ranks, and some of them take no part in "
            "this run. Run with comm=mesh.comm, or make the mesh on the run's communicator."
        )
    return ranks


def _check_tags(given: DolfinxMesh) -> None:
    """Refuse tags that are not whole numbers on the cells, or on the facets, of this mesh."""
    topology = given.mesh.topology
    for name, tags, dim in (
        ("cell_tags", given.cell_tags, given.dim),
        ("facet_tags", given.facet_tags, given.dim - 1),
    ):
        if tags is None:
            continue
        if not all(hasattr(tags, each) for each in ("dim", "topology", "indices", "values")):
            raise InputError(
                f"{name} is {brief(tags)}. Give the MeshTags that dolfinx.mesh.meshtags makes."
            )
        if getattr(tags.topology, "_cpp_object", tags.topology) is not topology._cpp_object:
            raise InputError(
                f"{name} belong to another mesh. Make them for this one; after DOLFINx's refine, "
                "use dolfinx.mesh.transfer_meshtag."
            )
        if tags.dim != dim:
            raise InputError(
                f"{name} are on entities of dimension {tags.dim}, and must be on those of "
                f"dimension {dim}. Give the mesh, then the cells' tags, then the facets'."
            )
        cell_type, *other_types = topology.entity_types[given.dim]
        if other_types or (dim < given.dim and cell_type.name in ("prism", "pyramid")):
            raise InputError(
                f"{name} cannot tell which entities they mean, since those of this mesh have "
                "several shapes. Leave them out, and select by position, with `where`."
            )
        if (tags.values != np.round(tags.values)).any():
            raise InputError(f"{name} have values that are no whole numbers. Give whole ones.")


def _share(given: DolfinxMesh) -> _Share:
    """This rank's share of the mesh."""
    topology = given.mesh.topology
    geometry = given.mesh.geometry
    node_map = geometry.index_map()
    global_node = np.concatenate([np.arange(*node_map.local_range), node_map.ghosts])
    blocks: list[CellBlock] = []
    cell_maps = topology.index_maps(given.dim)
    shapes = [cell_type.name for cell_type in topology.entity_types[given.dim]]
    for shape, element, dofmap, cell_map in zip(
        shapes, geometry.cmaps, geometry.dofmaps, cell_maps, strict=True
    ):
        nodes = global_node[dofmap[: cell_map.size_local][:, _by_entity(element, shape)]]
        variant = basix.LagrangeVariant(element.variant)
        if variant == basix.LagrangeVariant.unset:
            variant = basix.LagrangeVariant.equispaced
        blocks.append(CellBlock(shape, nodes, variant))

    def tagged(name: str, tags: Any) -> list[Tags]:
        if tags is None:
            return []
        cell_vertices = _vertices(topology, given.dim, shapes[0])
        corners = _by_entity(geometry.cmaps[0], shapes[0])[: cell_vertices.shape[1]]
        node_of_vertex = np.zeros(cell_vertices.max(initial=-1) + 1, np.int64)
        node_of_vertex[cell_vertices] = global_node[geometry.dofmaps[0][:, corners]]
        vertices = _vertices(topology, tags.dim, shapes[0])
        if ((tags.indices < 0) | (tags.indices >= len(vertices))).any():
            raise InputError(
                f"{name} list entities that their rank does not have. Give indices that are local "
                "to the rank, such as those from dolfinx.mesh.locate_entities."
            )
        count = cell_maps[0].size_local if tags.dim == given.dim else len(vertices)
        kept = tags.indices < count  # all but ghost cells
        nodes = node_of_vertex[vertices[tags.indices[kept]]]
        return [Tags(name, nodes, tags.values[kept].astype(np.int64))]

    return _Share(
        geometry.x[: node_map.size_local],
        blocks,
        tagged("cell_tags", given.cell_tags),
        tagged("facet_tags", given.facet_tags),
    )


def _by_entity(element: Any, shape: str) -> list[int]:
    """A coordinate element's nodes in Basix's usual order: at vertices, on edges, and so on."""
    layout = element.create_dof_layout()
    return [
        node
        for dim, entities in enumerate(basix.topology(basix.CellType[shape]))
        for entity in range(len(entities))
        for node in layout.entity_dofs(dim, entity)
    ]


def _vertices(topology: Any, dim: int, shape: str) -> Ints:
    """The local vertices of a rank's entities of one dimension; shape (entities, vertices)."""
    count = len(basix.topology(basix.CellType[shape])[dim][0])
    return np.reshape(topology.connectivity(dim, 0).array, (-1, count))


def _joined(shares: list[_Share]) -> SourceMesh:
    """The mesh of all ranks' shares, which must be in the order of the ranks."""

    def joined_tags(lists: list[list[Tags]]) -> list[Tags]:
        return [
            Tags(
                parts[0].name,
                np.concatenate([part.corners for part in parts]),
                np.concatenate([part.values for part in parts]),
            )
            for parts in zip(*lists, strict=True)
        ]

    blocks = [
        CellBlock(parts[0].shape, np.concatenate([part.nodes for part in parts]), parts[0].variant)
        for parts in zip(*(share.blocks for share in shares), strict=True)
    ]
    if not (blocks := [block for block in blocks if len(block.nodes)]):
        raise InputError("the mesh has no cells. Give one that has.")
    return source_mesh(
        np.concatenate([share.points for share in shares]),
        blocks,
        joined_tags([share.cell_tags for share in shares]),
        joined_tags([share.facet_tags for share in shares]),
    )


def _digest(mesh: SourceMesh | None) -> str | None:
    """A hash of a mesh's corners, cells and groups."""
    if mesh is None:
        return None
    digest = hashlib.sha256(mesh.points.tobytes() + mesh.cells.tobytes())
    for group in (*mesh.cell_groups, *mesh.face_groups):
        digest.update(f"{group.array} {group.number}".encode() + group.members.tobytes())
    return digest.hexdigest()
