"""The area that some cells cover in plan."""

from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.path import Path
from numpy.typing import NDArray

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.results.stored_cells import StoredCells

#: A face counts as upright if its normal rises by less than this.
_UPRIGHT = 1e-5


def top_faces(stored: StoredCells, cells: Ints) -> tuple[Ints, Floats]:
    """The faces of these cells that look upward, and have none of the others on them. In 2D they
    are the cells themselves.

    Returns:
        Each face's cell, and its corners in plan; shape (faces, 3, 2).
    """
    corners = stored.cells[cells, : stored.dim + 1]
    if stored.dim == 2:
        return cells, stored.nodes[corners]
    keys = point_keys(stored.nodes)[corners]
    # A face goes by the corner that it lacks.
    cell, lacking = np.nonzero(_occurs_once(keys.sum(axis=1, keepdims=True) - keys))
    points = stored.nodes[corners[cell[:, None], (lacking[:, None] + np.arange(4)) % 4]]
    inside, a, b, c = points.transpose(1, 0, 2)
    normals = np.cross(b - a, c - a)
    rises = normals[:, 2] * np.sign(np.einsum("ni,ni->n", normals, a - inside))
    is_top = rises > _UPRIGHT * np.linalg.norm(normals, axis=1)
    return cells[cell[is_top]], points[is_top, 1:, :2]


def footprint(triangles: Floats) -> Any:
    """The union of triangles (n, 3, 2), which may overlap, as a shapely geometry.

    The edges that no two triangles share cut the plane into pieces. Each piece is all in the union,
    or all outside.
    """
    import shapely

    edges = triangles[:, list(combinations(range(3), 2))]
    rim = shapely.node(shapely.multilinestrings(edges[_occurs_once(point_keys(edges).sum(axis=2))]))
    pieces = shapely.get_parts(shapely.polygonize([rim]))
    inner_points = shapely.STRtree(shapely.point_on_surface(pieces))
    covered = inner_points.query(shapely.polygons(triangles), "intersects")[1]
    return shapely.union_all(pieces[np.unique(covered)])


def as_path(area: Any) -> Path:
    """A shapely geometry's polygons, with their holes, for Matplotlib."""
    import shapely

    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(area)))
    return Path.make_compound_path(*(Path(ring.coords, closed=True) for ring in rings))


def point_keys(points: Floats) -> NDArray[np.uint64]:
    """A hash of each point (..., n). The copies of a vertex have the same bits, so the sum of its
    corners' keys identifies an edge or a face."""
    keys = np.zeros(points.shape[:-1], np.uint64)
    for coordinate in np.moveaxis(points, -1, 0):
        keys += (coordinate + 0.0).view(np.uint64)  # which turns -0.0 into 0.0
        for _ in range(2):
            keys ^= keys >> np.uint64(32)
            keys *= np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(32)
    return keys


def _occurs_once(keys: NDArray[Any]) -> Flags:
    _, which, counts = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
    return (counts[which] == 1).reshape(keys.shape)
