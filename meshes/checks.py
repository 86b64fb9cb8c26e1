"""Faults of a mesh's geometry, each explained with a place."""

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.errors import InputError, position
from brinkflow.meshes.topology import centres, cross, following, side_areas

_GLUE = (
    "Make the surfaces share their curves: in gmsh, reuse the same lines, or add Coherence; "
    "(with OpenCASCADE, BooleanFragments)."
)


def check_cells(corners: Floats, present: Flags) -> None:
    """Each cell, anticlockwise, must split at its centre into triangles with area."""
    areas = side_areas(corners, present)
    size = (abs(following(corners, present) - corners) * present[..., None]).max(axis=(1, 2))
    least = size * np.maximum(1e-10 * size, 2 * np.spacing(abs(corners[:, 0]).max(axis=1)))
    bad = ((areas <= least[:, None]) & present).any(axis=1)
    if not bad.any():
        return
    cell = bad.argmax()
    listed = ", ".join(map(position, corners[cell, present[cell]]))
    if abs(areas[cell]).sum() <= 4 * least[cell]:
        raise InputError(f"the cell with corners {listed} is flat. Mesh that part again.")
    raise InputError(
        f"the quadrilateral with corners {listed} cannot be split at its centre: it is folded, or "
        "far from convex. Smooth the mesh, or use triangles there."
    )


def check_faces(start: Floats, end: Floats, faces: Ints, rising: Flags) -> None:
    """A face has at most one cell on either hand. The arguments have a row for each side."""
    crowded = np.bincount(2 * faces + rising) > 1
    if crowded.any():
        side = (faces == crowded.argmax() // 2).argmax()
        raise InputError(
            f"cells overlap along the edge from {position(start[side])} to {position(end[side])}. "
            "Remove the doubled surface, or cut a hole for the inner one."
        )


def check_outline(start: Floats, end: Floats) -> None:
    """Outer faces, shape (n, 2) each, must neither cross nor lie along one another."""
    # Sweep along a skew direction, so that straight walls do not put all their faces in one heap.
    skew = np.array([np.cos(1.0), np.sin(1.0)])
    reach = np.sort(np.column_stack([(start - start[0]) @ skew, (end - start[0]) @ skew]), axis=1)
    order = np.argsort(reach[:, 0])
    low, high = reach[order].T
    first = np.arange(len(order))
    for distance in range(1, len(order)):
        first = first[first + distance < len(order)]
        first = first[low[first + distance] <= high[first]]
        if not len(first):
            return
        i, j = order[first], order[first + distance]
        touching = _touch(start[i], end[i], start[j], end[j])
        if touching.any():
            face = i[touching.argmax()]
            raise InputError(
                f"surfaces touch or overlap without sharing nodes, near "
                f"{position((start[face] + end[face]) / 2)}, so no water could pass there. {_GLUE}"
            )


def _touch(a: Floats, b: Floats, c: Floats, d: Floats) -> Flags:
    """Whether the segments ab and cd cross, or run against each other over some length."""
    along = b - a
    square = (along**2).sum(axis=1)
    # The ends of cd, in a frame in which ab runs from (0, 0) to (1, 0).
    s0, s1 = (((p - a) * along).sum(axis=1) / square for p in (c, d))
    h0, h1 = (cross(along, p - a) / square for p in (c, d))
    close = 1e-6
    shared = np.minimum(s0, 1) - np.maximum(s1, 0)
    against = (abs(h0) < close) & (abs(h1) < close) & (shared > 1e-3)
    opposite = (h0 * h1 < 0) & (np.minimum(abs(h0), abs(h1)) >= close)
    meeting = s0 + (s1 - s0) * h0 / np.where(opposite, h0 - h1, 1)
    return against | (opposite & (meeting > close) & (meeting < 1 - close))


def check_pieces(corners: Floats, present: Flags, piece: Ints, start: Floats, end: Floats) -> None:
    """No piece may lie on another: the outer faces wind once around a point of each."""
    cells = np.unique(piece, return_index=True)[1]
    for point in centres(corners[cells], present[cells]):
        a, b = start - point, end - point
        if np.arctan2(cross(a, b), (a * b).sum(axis=1)).sum() > 3 * np.pi:
            raise InputError(
                f"one surface lies on top of another at {position(point)}. Cut a hole for it. "
                f"{_GLUE}"
            )
