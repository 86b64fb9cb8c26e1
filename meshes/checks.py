"""Checks of a mesh's geometry. Each refusal names a place and a cure."""

from itertools import combinations

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError, position
from brinkflow.meshes import topology
from brinkflow.meshes.shapes import Shape
from brinkflow.meshes.source_mesh import ENTITIES
from brinkflow.meshes.topology import at, by_shape, reduce_columns

#: A direction to sort by. Along an axis, all faces of a straight wall would have the same key.
_OBLIQUE = np.array([np.cos(1.0), np.sin(1.0), np.sqrt(0.5)])
#: A gap below this share of a face's size counts as none.
_CLOSE = 1e-6
#: Faces in one plane overlap if they do so by more than this share of their size.
_OVERLAP = 1e-3


def _how_to_join(dim: int) -> str:
    return (
        f"Make the {ENTITIES[dim]}s share their {ENTITIES[dim - 1]}s: in gmsh, reuse the same "
        "ones, or add Coherence; (with OpenCASCADE, BooleanFragments)."
    )


def subcell_volumes(shape: Shape, corners: Floats, ids: Ints) -> Floats:
    """The subcells' signed volumes, shape (cells, sides), for corners (cells, corners, dim).

    The corners' `ids` decide how a quadrilateral face is cut.
    """
    spokes = corners - topology.centres(corners)[:, None]
    return topology.volumes(np.zeros(shape.dim), at(spokes, topology.simplices(shape, ids)[0]))


def check_cells(shapes: Ints, all_corners: Floats, ids: Ints) -> None:
    """Refuse a cell that is flat, or whose subcells do not all have a positive volume."""
    for shape, cells in by_shape(shapes):
        corners = all_corners[cells, : shape.corners]
        volumes = subcell_volumes(shape, corners, ids[cells, : shape.corners])
        extents = reduce_columns(np.maximum, corners) - reduce_columns(np.minimum, corners)
        size = reduce_columns(np.maximum, extents)
        from_origin = reduce_columns(np.maximum, abs(corners[:, 0]))
        thinnest = np.maximum(1e-10 * size, 2 * np.spacing(from_origin))
        least = size ** (shape.dim - 1) * thinnest
        if not (bad := reduce_columns(np.minimum, volumes) <= least).any():
            continue
        cell = bad.argmax()
        listed = ", ".join(map(position, corners[cell]))
        if abs(volumes[cell]).sum() <= shape.sides * least[cell]:
            raise InputError(f"the cell with corners {listed} is flat. Mesh that part again.")
        simpler = {2: "triangles", 3: "smaller cells or tetrahedra"}[shape.dim]
        raise InputError(
            f"the {shape.name} with corners {listed} cannot be split at its centre: it is folded, "
            f"or far from convex. Smooth the mesh, or use {simpler} there."
        )


def check_faces(shapes: Ints, points: Floats, cells: Ints, faces: Ints) -> Floats:
    """Refuse a face that has two cells on the same side of it.

    Returns the outline: the corners of the outer faces, as simplices; shape (n, dim, dim). Here the
    nodes' coordinates, and not their numbers, decide how a quadrilateral is cut. So two faces that
    coincide without sharing their nodes are cut alike.
    """
    dim = points.shape[1]
    all_nodes, all_numbers = [], []
    keys = np.argsort(np.argsort((points - points[0]) @ _OBLIQUE[:dim], kind="stable"))
    for shape, these in by_shape(shapes):
        corners, parents = topology.simplices(shape, keys[cells[these, : shape.corners]])
        all_nodes.append(at(cells[these], corners).reshape(-1, dim))
        all_numbers.append(
            (2 * faces[these][:, parents] + (np.diff(parents, prepend=-1) == 0)).ravel()
        )
    nodes = np.concatenate(all_nodes)
    numbers = np.concatenate(all_numbers)
    crowded = np.bincount(2 * numbers + topology.is_odd(nodes)) > 1
    if crowded.any():
        listed = [*map(position, points[nodes[(numbers == crowded.argmax() // 2).argmax()]])]
        where = f"edge from {' to '.join(listed)}" if dim == 2 else f"face at {', '.join(listed)}"
        raise InputError(
            f"cells overlap along the {where}. Remove the doubled {ENTITIES[dim]}, or cut a hole "
            "for the inner one."
        )
    return points[nodes[np.bincount(numbers)[numbers] == 1]]


def check_outline(outline: Floats) -> None:
    """Refuse outer faces that cross, or lie against one another.

    This is sweep and prune. The faces are sorted along one direction, and each is paired with the
    next, the next but one, and so on, while their spans along that direction overlap. The pairs
    whose bounding boxes overlap too are tested exactly, in batches.
    """
    dim = outline.shape[1]
    x = outline - outline[0, 0]
    margin = _CLOSE * np.ptp(x, axis=1).max(axis=1)
    along = x @ _OBLIQUE[:dim]
    order = np.argsort(along.min(axis=1))
    x = x[order]
    low = along.min(axis=1)[order]
    high = along.max(axis=1)[order]
    lowest = (x.min(axis=1).T - margin[order]).copy()
    highest = x.max(axis=1).T + margin[order]
    first = np.arange(len(x))
    waiting: list[Ints] = []
    for distance in range(1, len(x) + 1):
        first = first[first + distance < len(x)]
        near = first = first[low[first + distance] <= high[first]]
        for a, b in zip(lowest, highest, strict=True):
            near = near[(a[near + distance] <= b[near]) & (a[near] <= b[near + distance])]
        waiting.append(np.column_stack([near, near + distance]))
        if len(first) and distance % 64:
            continue
        pairs = np.concatenate(waiting)
        waiting = []
        if (touching := _touch(x[pairs[:, 0]], x[pairs[:, 1]])).any():
            raise InputError(
                f"{ENTITIES[dim]}s touch or overlap without sharing nodes, near "
                f"{position(outline[order[pairs[touching.argmax(), 0]]].mean(axis=0))}, so no "
                f"water could pass there. {_how_to_join(dim)}"
            )
        if not len(first):
            return


def _touch(one: Floats, other: Floats) -> Flags:
    """For pairs of faces, whether they cross, or lie against each other over some area."""
    crossing, coplanar, apart = (np.zeros(len(one), bool) for _ in range(3))
    for face, corners in ((one, other), (other, one)):
        s, h = _in_face_coordinates(face, corners)  # barycentric coordinates, and heights
        coplanar |= (abs(h) < _CLOSE).all(axis=1)
        apart |= (s < _OVERLAP).all(axis=1).any(axis=1)
        for i, j in combinations(range(h.shape[1]), 2):
            opposite = (h[:, i] * h[:, j] < 0) & (abs(h[:, [i, j]]).min(axis=1) >= _CLOSE)
            share = h[:, i] / np.where(opposite, h[:, i] - h[:, j], 1)
            meeting = s[:, i] + (s[:, j] - s[:, i]) * share[:, None]
            crossing |= opposite & (meeting > _CLOSE).all(axis=1)
    return crossing | (coplanar & ~apart)


def _in_face_coordinates(face: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The barycentric coordinates of points (n, p, dim) in a face, and their heights over it, in
    units of its width."""
    dim = face.shape[2]
    normal = topology.normals(face)
    width = topology.edge_lengths(face).max(axis=1, keepdims=True) ** (2 - dim)
    simplex = np.concatenate([face - face[:, :1], (normal * width)[:, None]], axis=1)
    local = (points - face[:, :1]) @ np.linalg.inv(simplex[:, 1:])
    within = local[..., :-1]
    return np.concatenate([1 - within.sum(axis=2, keepdims=True), within], axis=2), local[..., -1]


def check_pieces(centres: Floats, piece: Ints, outline: Floats) -> None:
    """Refuse a connected component of the mesh, a `piece`, that lies on top of another.

    The outline's winding number about a point of each component must be 1.
    """
    dim = outline.shape[1]
    for point in centres[np.unique(piece, return_index=True)[1]]:
        rays = outline - point
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        # Half the angle that each face covers; in 3D, Van Oosterom and Strackee's formula.
        cosines = sum((rays[:, i] * rays[:, j]).sum(axis=1) for i, j in combinations(range(dim), 2))
        if np.arctan2(np.linalg.det(rays), 1 + cosines).sum() > 1.5 * np.pi * (dim - 1):
            raise InputError(
                f"one {ENTITIES[dim]} lies on top of another at {position(point)}. Cut a hole for "
                f"it. {_how_to_join(dim)}"
            )
