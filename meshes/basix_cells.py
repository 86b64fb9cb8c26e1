"""Cells in Basix's order, with numbered tags, as a `SourceMesh`. It serves DOLFINx and XDMF.

DOLFINx numbers nodes and cells by its partition, and writes them to files in that order. Our ids
must not depend on any partition, so all is numbered again from the coordinates alone: the nodes by
z, then y, then x; each cell from its lowest corner; and the cells by their corners.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError, log, position
from brinkflow.meshes.gmsh_elements import element_of, gmsh_type
from brinkflow.meshes.gmsh_session import session
from brinkflow.meshes.source_mesh import Group, HigherOrder, SourceMesh, check_points, padded
from brinkflow.meshes.topology import number_rows

_EQUISPACED = basix.LagrangeVariant.equispaced
#: Basix's number for each corner of a cell, in gmsh's order, where the two orders differ.
_GMSH_CORNERS = {
    "quadrilateral": [0, 1, 3, 2],
    "pyramid": [0, 1, 3, 2, 4],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}
#: Coordinates in single precision get a warning if their spacing is over this share of an edge.
_COARSE_ROUNDING = 1e-3


@dataclass(frozen=True)
class CellBlock:
    """Cells of one shape and one degree.

    Attributes:
        shape: Basix's name for it, such as "triangle".
        nodes: In Basix's order, corners first; shape (cells, nodes). They are those of a Lagrange
            element, or of a quadratic one that has only its corners and the middles of its edges.
        variant: Where in the cell the nodes of a cubic or higher element lie.
    """

    shape: str
    nodes: Ints
    variant: basix.LagrangeVariant = _EQUISPACED

    @property
    def corners(self) -> Ints:
        """The corners' nodes, in gmsh's order; shape (cells, corners)."""
        return self.nodes[:, _gmsh_corners(self.shape)]


@dataclass(frozen=True)
class Tags:
    """A whole number for each of some cells, or for each of some faces.

    Attributes:
        name: That of the array, for messages.
        corners: Each cell's or face's corner nodes, in any order, padded with -1; shape (n, any).
        values: Shape (n,).
    """

    name: str
    corners: Ints
    values: Ints


def source_mesh(
    points: Floats, blocks: list[CellBlock], cell_tags: list[Tags], face_tags: list[Tags]
) -> SourceMesh:
    """The mesh of these cells, with a group for each tag. `points` has shape (nodes, 3).

    Nodes that no cell uses are dropped, and a cell that is listed twice counts once.
    """
    dim = _reference_corners(blocks[0].shape).shape[1]
    used = _distinct([block.nodes for block in blocks], len(points))
    check_points(points[used], dim, "give a mesh of 3D cells, and not of their surface")
    used = used[np.lexsort(points[used, :dim].T)]
    node_number = _numbering(used, len(points))
    blocks = [_from_lowest_corner(block, node_number) for block in blocks]
    points = _in_double_precision(points[used, :dim], blocks)

    vertices = _distinct([block.corners for block in blocks], len(points))
    vertex_number = _numbering(vertices, len(points))
    listed = np.concatenate([padded(vertex_number[block.corners], 2**dim) for block in blocks])
    rows = number_rows(np.sort(listed, axis=1))[0]
    cells = listed[rows]

    def sorted_vertices(tags: Tags, width: int) -> Ints:
        return np.sort(padded(vertex_number[node_number[tags.corners]], width), axis=1)

    cell_groups = []
    for tags in cell_tags:
        cell_groups += _groups(tags, _find_cells(cells, sorted_vertices(tags, 2**dim), tags.name))
    face_groups = []
    for tags in face_tags:
        face_groups += _groups(tags, sorted_vertices(tags, 2 ** (dim - 1)))
    is_linear = all(block.nodes.shape == block.corners.shape for block in blocks)
    return SourceMesh(
        points[vertices],
        cells,
        cell_groups,
        face_groups,
        higher_order=None if is_linear else _higher_order(points, blocks, rows),
        has_tags=True,
    )


def _distinct(arrays: list[Ints], count: int) -> Ints:
    """Those of `count` nodes that occur in the arrays, in rising order."""
    occurs = np.zeros(count, bool)
    for nodes in arrays:
        occurs[nodes] = True
    return np.flatnonzero(occurs)


def _numbering(kept: Ints, count: int) -> Ints:
    """A table from old numbers, 0 to `count`, to places in `kept`.

    The padding, -1, stays -1. All others that are not kept get len(kept), which no node has.
    """
    table = np.full(count + 2, len(kept))
    table[kept] = np.arange(len(kept))
    table[-1] = -1
    return table


def _in_double_precision(points: Floats, blocks: list[CellBlock]) -> Floats:
    """Single precision goes by its shortest decimals, so that a side at 0.7 stays at 0.7."""
    if points.dtype != np.float32:
        return points.astype(np.float64)
    ends = points[np.concatenate([block.nodes[:, :2] for block in blocks])]
    rounding = np.spacing(abs(ends[:, 0]).max(axis=1))
    is_coarse = rounding > _COARSE_ROUNDING * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    if is_coarse.any():
        log.warning(
            "The mesh is in single precision, which rounds its coordinates to steps of %.2g near "
            "%s. Make it in double precision.",
            rounding[is_coarse][0],
            position(ends[is_coarse][0, 0]),
        )
    return points.astype(str).astype(np.float64)


def _from_lowest_corner(block: CellBlock, node_number: Ints) -> CellBlock:
    """The block in new numbers, with each cell turned or mirrored to its lowest list of corners."""
    nodes = node_number[block.nodes]
    symmetries = _symmetries(block.shape, nodes.shape[1])
    is_lowest = np.ones((len(nodes), len(symmetries)), bool)
    for corner in _frame(block.shape):
        candidates = np.where(is_lowest, nodes[:, symmetries[:, corner]], len(node_number))
        is_lowest = candidates == candidates.min(axis=1, keepdims=True)
    turned = np.take_along_axis(nodes, symmetries[is_lowest.argmax(axis=1)], axis=1)
    return CellBlock(block.shape, turned, block.variant)


def _find_cells(cells: Ints, wanted: Ints, name: str) -> Ints:
    """The number of the cell that has each row of sorted corners. `cells` are in sorted order."""
    first, numbers = number_rows(np.concatenate([np.sort(cells, axis=1), wanted]))
    if len(first) > len(cells):
        raise InputError(
            f"the tags '{name}' are on cells that the mesh does not have. Write mesh and tags "
            "again, together."
        )
    return numbers[len(cells) :]


def _groups(tags: Tags, members: Ints) -> list[Group]:
    """A group for each distinct tag, with its distinct members in rising order."""
    values, group = np.unique(tags.values, return_inverse=True)
    rows = number_rows(np.column_stack([group, members]))[0]
    parts = np.split(members[rows], np.searchsorted(group[rows], np.arange(1, len(values))))
    return [Group(int(v), "", part, tags.name) for v, part in zip(values, parts, strict=False)]


def _higher_order(points: Floats, blocks: list[CellBlock], rows: Ints) -> HigherOrder:
    """These rows among all the blocks' cells, as gmsh's elements of the same degree."""
    moved = points.copy()
    cells, types = [], []
    with session(by_physical=False) as gmsh:
        for block in blocks:
            count = block.nodes.shape[1]
            lagrange = _lagrange(block.shape, count)
            number = gmsh_type(gmsh, block.shape, lagrange.degree, count)
            corners = _reference_corners(block.shape)[_gmsh_corners(block.shape)]
            linear = element_of(gmsh, number).straight
            cells.append(block.nodes[:, _nearest(linear @ corners, lagrange.points[:count])])
            _check_node_order(points, cells[-1], linear)
            types.append(np.full(len(block.nodes), number))
            if lagrange.degree > 2 and block.variant != _EQUISPACED:
                nodes = block.nodes[np.lexsort(block.corners.T)]  # the last cell places a node
                moved[nodes[:, len(corners) :]] = _equispaced(points[nodes], block)
    width = max(nodes.shape[1] for nodes in cells)
    listed = np.concatenate([padded(nodes, width) for nodes in cells])
    return HigherOrder(moved, listed[rows], np.concatenate(types)[rows], is_given=True)


def _check_node_order(points: Floats, cells: Ints, linear: Floats) -> None:
    """Refuse cells that share a node, but have it at different places of their straight cells.

    `linear` has the first-order shape functions at the nodes; shape (nodes, corners).
    """
    corners = points[cells[:, : linear.shape[1]]]
    straight = corners[:, :1] + linear @ (corners - corners[:, :1])
    agreed = np.zeros_like(points)
    agreed[cells] = straight
    gap = abs(agreed[cells] - straight).max(axis=(1, 2))
    if (differs := gap > 1e-3 * np.ptp(corners, axis=1).max(axis=1)).any():
        raise InputError(
            f"the cells near {position(corners[differs][0].mean(axis=0))} do not agree on which "
            "edge or face a node lies. List each cell's nodes in the order that its format defines."
        )


def _equispaced(x: Floats, block: CellBlock) -> Floats:
    """Equispaced nodes but for the corners, on cells with the nodes x; (cells, nodes, dim)."""
    lagrange = _lagrange(block.shape, x.shape[1])
    own = basix.create_element(lagrange.family, lagrange.cell_type, lagrange.degree, block.variant)
    wanted = lagrange.points[len(_reference_corners(block.shape)) :]
    return x[:, :1] + np.asarray(own.tabulate(0, wanted))[0, :, :, 0] @ (x - x[:, :1])


def _gmsh_corners(shape: str) -> list[int]:
    return _GMSH_CORNERS.get(shape, list(range(len(_reference_corners(shape)))))


def _reference_corners(shape: str) -> Floats:
    return np.asarray(basix.geometry(basix.CellType[shape]))


def _frame(shape: str) -> Ints:
    """The corners at the reference cell's origin, and at the end of each of its axes."""
    corners = _reference_corners(shape)
    dim = corners.shape[1]
    return _nearest(np.eye(dim + 1, dim, -1), corners)


def _lagrange(shape: str, nodes: int) -> basix.finite_element.FiniteElement:
    """The equispaced Lagrange element of the lowest degree that has at least so many nodes."""
    elements = (
        basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree, _EQUISPACED)
        for degree in itertools.count(1)
    )
    return next(element for element in elements if element.dim >= nodes)


@cache
def _symmetries(shape: str, nodes: int) -> Ints:
    """The order of the nodes under each affine map of the reference cell onto itself."""
    corners = _reference_corners(shape)
    points = np.asarray(_lagrange(shape, nodes).points[:nodes])
    images = corners[list(itertools.permutations(range(len(corners)), corners.shape[1] + 1))]
    mapped = images[:, :1] + points @ (images[:, 1:] - images[:, :1])
    is_at = (mapped[:, : len(corners), None] == corners).all(axis=-1)
    return _nearest(mapped[is_at.any(axis=1).all(axis=1)], points)


def _nearest(points: Floats, among: Floats) -> Ints:
    """For each of the points, shape (..., dim), the index of the nearest row of `among`."""
    return np.linalg.norm(points[..., None, :] - among, axis=-1).argmin(axis=-1)
