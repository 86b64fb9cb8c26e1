"""Untangling: inner nodes give way where a curve has crushed the simplices around them."""

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes import topology
from brinkflow.meshes.shapes import shape_of

#: Nodes move if a simplex has less than the first share of its volume, and aim at the second. In
#: each round a curve's bulge is quartered, so with more than a half the simplices outgrow it.
_LEAST, _AIM = 0.6, 0.7
#: By the dimension: the least volume that is asked for, over the power of the longest edge. It is
#: about a fifth of a regular simplex's.
_PLUMP = {2: 0.08, 3: 0.02}
#: The nodes of so many rings of simplices may move.
_RINGS = 3
#: They come to that in steps of this size.
_STEP = 0.2
_MOST_SWEEPS = 200


def untangling_shifts(points: Floats, simplices: Ints, volumes: Floats, is_free: Flags) -> Floats:
    """How far to move the nodes; shaped like `points`. Some simplices may stay crushed even so.

    A sliver that merely got its volume back would be crushed again in the next round. So it is made
    plump, if there is room for that.

    Args:
        simplices: Their nodes, in the order of a positive volume; shape (n, dim + 1).
        volumes: Those that they had before their nodes were moved onto the curves.
        is_free: Whether each node may move.
    """
    dim = points.shape[1]
    x = points[simplices] - points[simplices[:, :1]]
    is_crushed = _volumes(x) < _LEAST * volumes
    edges = x[is_crushed, :, None] - x[is_crushed, None]
    longest = np.linalg.norm(edges, axis=3).max(axis=(1, 2))
    plump = volumes.copy()
    plump[is_crushed] = np.maximum(volumes[is_crushed], _PLUMP[dim] * longest**dim)

    moves, is_near = np.zeros(len(points), bool), is_crushed
    for _ in range(_RINGS):
        moves[simplices[is_near]] = is_free[simplices[is_near]]
        is_near = moves[simplices].any(axis=1)
    shifts, worst = _sweeps(x[is_near], simplices[is_near], plump[is_near], moves)
    if worst < _LEAST / 2:
        shifts, _ = _sweeps(x[is_near], simplices[is_near], volumes[is_near], moves)
    return shifts


def _opposite_faces(dim: int) -> Ints:
    """The face opposite each corner of a simplex, turning as in `Shape.faces`."""
    faces = shape_of(dim, dim + 1).faces
    return np.array([next(face for face in faces if i not in face) for i in range(dim + 1)])


def _volumes(x: Floats) -> Floats:
    return topology.volumes(x[:, 0], x[:, _opposite_faces(x.shape[2])[0]])


def _sweeps(
    corners: Floats, simplices: Ints, volumes: Floats, moves: Flags
) -> tuple[Floats, float]:
    """The best shifts found for the nodes that move, and the least share of its volume that they
    leave any of these simplices.

    In each sweep, every simplex that is too small asks for the least movement of its nodes that
    would mend it, and each node takes the mean of what is asked of it.
    """
    dim = corners.shape[2]
    moving, nodes = np.unique(simplices, return_inverse=True)
    nodes = nodes.reshape(simplices.shape)
    own = np.zeros((len(moving), dim))
    shifts, best = np.zeros((len(moves), dim)), -np.inf
    for _ in range(_MOST_SWEEPS):
        x = corners + own[nodes]
        shares = _volumes(x) / volumes
        if (worst := shares.min(initial=np.inf)) > best:
            shifts[moving], best = own, worst
        if worst >= _LEAST:
            break
        # A simplex asks for little more than the worst beside it has, or it would crush that one.
        at_nodes = np.full(len(moving), np.inf)
        np.minimum.at(at_nodes, nodes, shares[:, None])
        aims = np.clip(at_nodes[nodes].min(axis=1) + _STEP, _STEP, _AIM)
        small = np.flatnonzero(shares < aims)
        # The gradient of the volume at a corner is along the inward normal of the opposite face.
        gradients = -topology.normals(x[small][:, _opposite_faces(dim)]) / dim
        gradients *= moves[simplices[small], None]
        lack = ((aims - shares) * volumes)[small]
        steps = gradients * (lack / (gradients**2).sum(axis=(1, 2)))[:, None, None]
        asked = np.bincount(nodes[small].ravel(), minlength=len(moving))
        np.add.at(own, nodes[small], steps / asked[nodes[small], None])
    return shifts, float(best)
