"""The columns in which the cells of a layered mesh stand.

A face with an upright edge is a *wall*. A cell is *upright* if all its faces are walls but two, its
floor and its roof. So are the prisms and hexahedra of an extrusion, the quadrilaterals of a
section, the simplices that those are cut into, and what is left of them where a layer pinches out.
A *column* is a stack of upright cells, floor on roof. Any other cell is a column by itself.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import Comm, reduce
from brinkflow.meshes import topology
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import Shape
from brinkflow.meshes.split import SplitMesh

#: An edge that is steeper than 45° is upright if, in plan, it spans less than this part of its
#: cell.
_LEAN = 0.02
#: An upright cell is flat if it is so many times wider than thick, in every direction.
_FLAT = 2.0
#: A mesh is layered if more than this share of its cells are flat.
_LAYERED = 0.02

_found: WeakKeyDictionary[SplitMesh, "Columns"] = WeakKeyDictionary()


@dataclass(frozen=True)
class Columns:
    """The columns among one rank's primal cells.

    Attributes:
        up: The unit vector along them. It is the last axis, unless more cells are flat across
            another direction.
        is_layered: Whether many cells of the whole mesh are upright and flat.
        of_cell: Each cell's column, counted from 0.
        is_upright: For each cell.
        is_level: Whether each face is the floor or the roof of an upright cell; (cells, faces).
    """

    up: Floats
    is_layered: bool
    of_cell: Ints
    is_upright: Flags
    is_level: Flags


def columns_of(mesh: SplitMesh) -> Columns:
    """`find_columns` for a split mesh. Collective on first use."""
    if mesh not in _found:
        _found[mesh] = find_columns(mesh.comm, mesh.primal)
    return _found[mesh]


def on_floor_or_roof(mesh: SplitMesh) -> Flags:
    """`Columns.is_level` for each subcell's primal face. Collective on first use."""
    side = (mesh.face_ids % 2 == 0).cumsum()  # the halves of a quadrilateral count as one
    return columns_of(mesh).is_level[mesh.cell, side - side[mesh.start[:-1]][mesh.cell]]


def find_columns(comm: Comm, mesh: PrimalMesh) -> Columns:
    """The columns of a mesh whose cells are spread over these ranks. Collective."""
    up = np.eye(mesh.corners.shape[2])[-1]
    is_level, is_flat = _level_faces(mesh, up)
    flat_cells, cells = reduce(comm, [int(is_flat.sum()), len(is_flat)])
    if flat_cells < cells / 2:
        across_layers = _direction_of_short_edges(comm, mesh)
        other_is_level, other_is_flat = _level_faces(mesh, across_layers)
        if (others := reduce(comm, other_is_flat.sum())) > flat_cells:
            up, is_level, flat_cells = across_layers, other_is_level, others
    above_or_below = topology.neighbours(np.where(is_level, mesh.faces(), -1))
    of_cell = topology.components(above_or_below, np.ones(len(is_level), bool))
    return Columns(up, bool(flat_cells > _LAYERED * cells), of_cell, is_level.any(axis=1), is_level)


def _edges(shape: Shape) -> list[frozenset[int]]:
    return [entity for entity in shape.entities if len(entity) == 2]


def _edge_vectors(shape: Shape, corners: Floats) -> Floats:
    """Shape (cells, edges, dim)."""
    first, second = np.array([sorted(edge) for edge in _edges(shape)]).T
    return corners[:, second] - corners[:, first]


def _level_faces(mesh: PrimalMesh, up: Floats) -> tuple[Flags, Flags]:
    """`Columns.is_level` for columns along `up`, and whether each cell is upright and flat."""
    is_level = np.zeros(mesh.boundary.shape, bool)
    is_flat = np.zeros(len(mesh.shape), bool)
    for shape, cells in topology.by_shape(mesh.shape):
        vectors = _edge_vectors(shape, mesh.corners[cells])
        rise = vectors @ up
        run = np.linalg.norm(vectors - rise[..., None] * up, axis=2)
        is_riser = run < np.minimum(abs(rise), _LEAN * run.max(axis=1, keepdims=True))
        in_face = np.array([[edge <= set(face) for face in shape.faces] for edge in _edges(shape)])
        is_wall = is_riser @ in_face
        is_upright = (~is_wall).sum(axis=1) == 2
        is_level[cells, : len(shape.faces)] = ~is_wall & is_upright[:, None]
        width = np.where(is_riser, np.inf, run).min(axis=1)
        is_flat[cells] = is_upright & (width > _FLAT * (abs(rise) * is_riser).max(axis=1))
    return is_level, is_flat


def _direction_of_short_edges(comm: Comm, mesh: PrimalMesh) -> Floats:
    """The principal axis of the shortest edges of elongated cells. Collective."""
    dim = mesh.corners.shape[2]
    dyads = np.zeros((dim, dim))
    for shape, cells in topology.by_shape(mesh.shape):
        vectors = _edge_vectors(shape, mesh.corners[cells])
        lengths = np.linalg.norm(vectors, axis=2)
        elongated = np.flatnonzero(lengths.max(axis=1) > _FLAT * lengths.min(axis=1))
        shortest = elongated, lengths[elongated].argmin(axis=1)
        directions = vectors[shortest] / lengths[shortest][:, None]
        dyads += directions.T @ directions
    return np.linalg.eigh(reduce(comm, dyads)).eigenvectors[:, -1]
