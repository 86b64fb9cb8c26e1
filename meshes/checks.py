"""Faults of a mesh's geometry, each explained with a place."""

from itertools import combinations

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import InputError, position
from brinkflow.meshes import topology
from brinkflow.meshes.shapes import Shape
from brinkflow.meshes.source_mesh import ENTITIES
from brinkflow.meshes.topology import at, by_shape, reduce_columns

#: Straight walls would put all their faces in one heap along an axis, but not along this.
_SKEW = np.array([np.cos(1.0), np.sin(1.0), np.sqrt(0.5)])
#: Shares of a face's size: a gap that counts as none, and an overlap that counts.
_CLOSE, _OVERLAP = 1e-6, 1e-3


def _glue(dim: int) -> str:
    return (
        f"Make the {ENTITIES[dim]}s share their {ENTITIES[dim - 1]}s: in gmsh, reuse the same "
        "ones, or add Coherence; (with OpenCASCADE, BooleanFragments)."
    )


def subcell_volumes(shape: Shape, corners: Floats, ids: Ints) -> Floats:
    """Signed, for corners (cells, corners, dim) with these ids; shape (cells, sides)."""
    spokes = corners - topology.centres(corners)[:, None]
    return topology.volumes(np.zeros(shape.dim), at(spokes, topology.simplices(shape, ids)[0]))


def check_cells(shapes: Ints, all_corners: Floats, ids: Ints) -> None:
    """Each cell must split at its centre into subcells with volume."""
    for shape, cells in by_shape(shapes):
        corners = all_corners[cells, : shape.corners]
        volumes = subcell_volumes(shape, corners, ids[cells, : shape.corners])
        extents = reduce_columns(np.maximum, corners) - reduce_columns(np.minimum, corners)
        size, far = (reduce_columns(np.maximum, abs(a)) for a in (extents, corners[:, 0]))
        thinnest = np.maximum(1e-10 * size, 2 * np.spacing(far))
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
    """A face has at most one cell on either hand. Returns the outer ones' corners, (n, dim, dim).

    Here the nodes' places decide how a quadrilateral is cut, so unjoined twins are cut alike.
    """
    dim, all_nodes, all_numbers = points.shape[1], [], []
    keys = np.argsort(np.argsort((points - points[0]) @ _SKEW[:dim], kind="stable"))
    for shape, these in by_shape(shapes):
        corners, parents = topology.simplices(shape, keys[cells[these, : shape.corners]])
        all_nodes.append(at(cells[these], corners).reshape(-1, dim))
        all_numbers.append(
            (2 * faces[these][:, parents] + (np.diff(parents, prepend=-1) == 0)).ravel()
        )
    nodes, numbers = np.concatenate(all_nodes), np.concatenate(all_numbers)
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
    """Outer faces must neither cross nor lie along one another."""
    dim = outline.shape[1]
    x = outline - outline[0, 0]
    margin = _CLOSE * np.ptp(x, axis=1).max(axis=1)
    reach = x @ _SKEW[:dim]
    order = np.argsort(reach.min(axis=1))
    x, low, high = x[order], reach.min(axis=1)[order], reach.max(axis=1)[order]
    lowest, highest = (x.min(axis=1).T - margin[order]).copy(), x.max(axis=1).T + margin[order]
    first, waiting = np.arange(len(x)), list[Ints]()
    for distance in range(1, len(x) + 1):
        first = first[first + distance < len(x)]
        near = first = first[low[first + distance] <= high[first]]
        for a, b in zip(lowest, highest, strict=True):
            near = near[(a[near + distance] <= b[near]) & (a[near] <= b[near + distance])]
        waiting.append(np.column_stack([near, near + distance]))
        if len(first) and distance % 64:
            continue
        pairs, waiting = np.concatenate(waiting), []
        if (touching := _touch(x[pairs[:, 0]], x[pairs[:, 1]])).any():
            raise InputError(
                f"{ENTITIES[dim]}s touch or overlap without sharing nodes, near "
                f"{position(outline[order[pairs[touching.argmax(), 0]]].mean(axis=0))}, so no "
                f"water could pass there. {_glue(dim)}"
            )
        if not len(first):
            return


def _touch(one: Floats, other: Floats) -> Flags:
    """Whether two faces cross, or lie against each other over some area."""
    crossing, level, apart = (np.zeros(len(one), bool) for _ in range(3))
    for face, corners in ((one, other), (other, one)):
        s, h = _seen_from(face, corners)
        level |= (abs(h) < _CLOSE).all(axis=1)
        apart |= (s < _OVERLAP).all(axis=1).any(axis=1)
        for i, j in combinations(range(h.shape[1]), 2):
            opposite = (h[:, i] * h[:, j] < 0) & (abs(h[:, [i, j]]).min(axis=1) >= _CLOSE)
            share = h[:, i] / np.where(opposite, h[:, i] - h[:, j], 1)
            meeting = s[:, i] + (s[:, j] - s[:, i]) * share[:, None]
            crossing |= opposite & (meeting > _CLOSE).all(axis=1)
    return crossing | (level & ~apart)


def _seen_from(face: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The barycentric coordinates of points (n, p, dim) in a face, and their heights over it, in
    units of its width."""
    normal, dim = topology.normals(face), face.shape[2]
    width = topology.edge_lengths(face).max(axis=1, keepdims=True) ** (2 - dim)
    simplex = np.concatenate([face - face[:, :1], (normal * width)[:, None]], axis=1)
    local = (points - face[:, :1]) @ np.linalg.inv(simplex[:, 1:])
    within = local[..., :-1]
    return np.concatenate([1 - within.sum(axis=2, keepdims=True), within], axis=2), local[..., -1]


def check_pieces(centres: Floats, piece: Ints, outline: Floats) -> None:
    """No piece may lie on another: the outer faces wind once around a point of each."""
    dim = outline.shape[1]
    for point in centres[np.unique(piece, return_index=True)[1]]:
        rays = outline - point
        rays /= np.linalg.norm(rays, axis=2, keepdims=True)
        # Half the angle that each face covers; in 3D, Van Oosterom and Strackee's formula.
        cosines = sum((rays[:, i] * rays[:, j]).sum(axis=1) for i, j in combinations(range(dim), 2))
        if np.arctan2(np.linalg.det(rays), 1 + cosines).sum() > 1.5 * np.pi * (dim - 1):
            raise InputError(
                f"one {ENTITIES[dim]} lies on top of another at {position(point)}. Cut a hole for "
                f"it. {_glue(dim)}"
            )
