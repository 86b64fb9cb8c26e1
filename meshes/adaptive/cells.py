"""A whole mesh in the form in which it is bisected, and the way from it to a `PrimalMesh`."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes.connectivity import Connectivity
from brinkflow.meshes.primal import PrimalMesh, primal_mesh
from brinkflow.meshes.source_mesh import SourceMesh, padded, upright_cells
from brinkflow.meshes.topology import by_shape

#: Records of cells' corners, as `corner_records` makes them.
Corners = NDArray[Any]


@dataclass(frozen=True)
class Cells:
    """All cells of a conforming mesh, on one rank.

    A cell is either its *base*, or stands between two copies of that, its floor and its roof. Those
    may share corners, as where a layer pinches out. A base is a segment, a triangle, a tetrahedron
    or a quadrilateral. The edge between a simplex's first two corners is the next to be halved.

    Attributes:
        points: The nodes, as if no cell were curved; shape (nodes, dim).
        foot: A number for each node, which is the same for those that stand over one another.
        corners: Shape (cells, 1 or 2, corners of the base). Among quadrilaterals, a triangle has
            its last corner twice.
        origin: The cell of round 0 that each is a part of.
        marks: For tetrahedra, what `bisection.py` needs to halve the later edges; shape (cells, 3).
            For segments, how often each has been halved; shape (cells, 1). Else it has no columns.
    """

    points: Floats
    foot: Ints
    corners: Corners
    origin: Ints
    marks: Ints

    def __len__(self) -> int:
        return len(self.origin)

    @property
    def nodes(self) -> Ints:
        """The nodes at `corners`."""
        return np.asarray(self.corners["node"])

    @property
    def is_layered(self) -> bool:
        """Whether the cells have floors and roofs."""
        return bool(self.corners.shape[1] == 2)

    @property
    def base_dim(self) -> int:
        return int(self.points.shape[1] - self.is_layered)

    @property
    def is_quadrilateral(self) -> Flags:
        """Whether each cell's base is one."""
        nodes = self.nodes[:, 0]
        return np.asarray((nodes[:, -1] != nodes[:, -2]) & (nodes.shape[1] > self.base_dim + 1))

    def take(self, rows: Ints) -> Self:
        """These cells, with all nodes."""
        return replace(
            self, corners=self.corners[rows], origin=self.origin[rows], marks=self.marks[rows]
        )


def corner_records(nodes: Ints, reference: Floats | None = None) -> Corners:
    """Records for the corners that have these nodes. Their fields are:

    - `node`;
    - `faces`: bit i is set if the corner lies on face i of the cell's origin;
    - `reference`: as in `PrimalMesh`;
    - `place`: where the node is on the curved mesh. A new one is first midway between old ones.

    The last two are empty unless the mesh is curved.
    """
    width = 0 if reference is None else reference.shape[-1]
    vectors = [(name, float, (width,)) for name in ("reference", "place")]
    fields = [("node", np.int64), *vectors, ("faces", np.uint8)]
    records = np.zeros(nodes.shape, np.dtype(fields, align=True))
    records["node"] = nodes
    if reference is not None:
        records["reference"] = reference
    return records


def middles(corners: Corners) -> Corners:
    """The records of the middles of some corners, along the last axis. Their nodes are to come."""
    found = corners[..., 0].copy()
    found["faces"] = np.bitwise_and.reduce(corners["faces"], axis=-1)
    for name in ("reference", "place"):
        found[name] = corners[name].mean(axis=-2)
    return found


def edge_keys(one: Ints, other: Ints) -> Ints:
    """One integer for each pair of nodes, in whichever order they come."""
    return np.asarray(np.minimum(one, other) << 32 | np.maximum(one, other))


def corners_of(mesh: PrimalMesh, on_curves: PrimalMesh | None = None) -> tuple[Floats, Corners]:
    """A whole, straight mesh's nodes, in the order of their ids, and the records of its cells'
    corners. If it is curved, `on_curves` gives their places."""
    counts = np.zeros(len(mesh.shape), int)
    faces = np.zeros(mesh.corners.shape[:2], np.uint8)
    for shape, cells in by_shape(mesh.shape):
        counts[cells] = shape.corners
        for number, face in enumerate(shape.faces):
            faces[np.ix_(cells, face)] |= 1 << number
    is_corner = np.arange(faces.shape[1]) < counts[:, None]
    ids = mesh.entities[:, : faces.shape[1]][is_corner]
    nodes = np.full(faces.shape, -1)
    _, first, nodes[is_corner] = np.unique(ids, return_index=True, return_inverse=True)
    corners = corner_records(nodes, mesh.reference)
    corners["faces"] = faces
    if on_curves:
        corners["place"] = on_curves.corners
    return mesh.corners[is_corner][first], corners


def as_primal(cells: Cells, first: PrimalMesh) -> PrimalMesh:
    """The cells in their order, with the tags of their origins in `first`, the mesh of round 0.

    Unless the cells are layered, the ids of their corners are their nodes.
    """
    number = np.arange(len(cells.points))
    if cells.is_layered:  # as in a site, so that all faces of a wall are cut alike
        number = np.argsort(np.argsort(cells.foot, kind="stable"))
    nodes = number[cells.nodes]
    points = cells.points[np.argsort(number)]
    mesh = Connectivity(SourceMesh(points, _in_order_of_gmsh(cells, nodes), [], []), checked=False)

    place = (mesh.cells[:, :, None] == nodes.reshape(len(cells), 1, -1)).argmax(axis=2)
    corners = np.take_along_axis(cells.corners.reshape(len(cells), -1), place, axis=1)
    boundary = np.full(len(mesh.is_outer), -1)
    for shape, rows in by_shape(mesh.shapes):
        for side, face in enumerate(shape.faces):
            outer = rows[mesh.is_outer[mesh.faces[rows, side]]]
            bit = np.bitwise_and.reduce(corners["faces"][np.ix_(outer, face)], axis=1)
            assert bit.all(), "a face inside the mesh has no neighbour"
            face_of_origin = np.frexp(bit)[1] - 1
            boundary[mesh.faces[outer, side]] = first.boundary[cells.origin[outer], face_of_origin]

    region, is_brinkman = first.region[cells.origin], first.pool[cells.origin] >= 0
    return replace(
        primal_mesh(mesh, region, is_brinkman, boundary, 0),
        root=first.root[cells.origin],
        reference=None if first.reference is None else corners["reference"].copy(),
    )


def _in_order_of_gmsh(cells: Cells, nodes: Ints) -> Ints:
    """The cells as in a `SourceMesh`. `nodes` stands for `cells.nodes`."""
    width = 2 ** cells.points.shape[1]
    floor, roof = nodes[:, 0], nodes[:, -1]
    if cells.base_dim == 1:
        around = np.c_[floor, roof[:, ::-1]]
        is_repeated = around == np.roll(around, 1, axis=1)
        last_the_repeated = np.argsort(is_repeated, axis=1, kind="stable")
        return np.take_along_axis(np.where(is_repeated, -1, around), last_the_repeated, axis=1)
    if cells.is_layered:
        found = upright_cells(roof[:, :3], floor[:, :3])
    else:
        found = padded(floor[:, : cells.base_dim + 1], width)
    if (is_quadrilateral := cells.is_quadrilateral).any():
        found[is_quadrilateral] = nodes[is_quadrilateral].reshape(-1, width)
    return found
