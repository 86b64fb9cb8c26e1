"""A mesh of any cells, made ready to be bisected alike in all directions."""

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes import topology
from brinkflow.meshes.adaptive.bisection import prepared
from brinkflow.meshes.adaptive.cells import Cells, Corners, corners_of, edge_keys, middles
from brinkflow.meshes.adaptive.curves import is_surface
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import shape_of

#: A cell is cut at its centre if a tetrahedron from its corner would have less than this share of
#: their mean volume.
_SLIVER = 0.1


def simplicial_cells(mesh: PrimalMesh, on_curves: PrimalMesh | None) -> Cells:
    """The cells of a whole mesh. In 3D all are cut into tetrahedra, since those fit no other cell's
    quadrilateral faces. In 2D a quadrilateral stays until its turn comes."""
    points, corners = corners_of(mesh, on_curves)
    origin: Ints = np.arange(len(corners))
    urgent = None
    if points.shape[1] == 3:
        nodes = corners["node"]
        points, corners, origin = _tetrahedra(mesh.shape, points, corners)
        if on_curves:
            urgent = _chords(corners["node"], _surface_edges(mesh, nodes))
    else:
        corners[:, -1] = np.where(corners["node"][:, -1] < 0, corners[:, 2], corners[:, -1])
    return prepared(points, np.arange(len(points)), corners[:, None], origin, points, urgent)


def _surface_edges(mesh: PrimalMesh, nodes: Ints) -> Ints:
    """The keys of the edges on boundaries and contacts, for cells that have these nodes."""
    keys, on_surface = [], is_surface(mesh)
    for shape, cells in topology.by_shape(mesh.shape):
        sides, face = topology.simplices(shape, nodes[cells, : shape.corners])
        triangles = topology.at(nodes[cells], sides)[on_surface[cells][:, face]]
        keys.append(edge_keys(triangles, np.roll(triangles, 1, axis=1)).ravel())
    return np.concatenate(keys)


def _chords(tetrahedra: Ints, surface_edges: Ints) -> Ints:
    """The keys of the inner edges of triangles whose other two edges are on a surface.

    Unless those are halved first, some descendant of the triangle lies in the surface with all its
    corners, and a curved surface crushes the cell beside it.
    """
    triangles = tetrahedra[:, shape_of(3, 4).faces].reshape(-1, 3)
    keys = edge_keys(triangles, np.roll(triangles, 1, axis=1))
    is_inner = ~np.isin(keys, surface_edges)
    return np.asarray(keys[is_inner & (is_inner.sum(axis=1, keepdims=True) == 1)])


def _tetrahedra(shapes: Ints, points: Floats, all_corners: Corners) -> tuple[Floats, Corners, Ints]:
    """The nodes, the tetrahedra's corners, and the cell that each is a part of.

    A cell's lowest node is joined to the faces that do not have it. A quadrilateral face is cut
    through its own lowest node, as in the split mesh. So the tetrahedra fit, and fill their cell
    exactly even if its faces are warped. Where one would be a sliver, the centre serves instead.
    """
    found, origins = [], []
    for shape, cells in topology.by_shape(shapes):
        corners = all_corners[cells, : shape.corners]
        nodes = corners["node"]
        sides = topology.simplices(shape, nodes)[0]
        triangles = topology.at(corners, sides)
        lowest = nodes.argmin(axis=1)
        apex = corners[np.arange(len(cells)), lowest]
        is_base = (triangles["node"] != apex["node"][:, None, None]).all(axis=2)

        by_centre = _has_sliver(points[apex["node"]], points[triangles["node"]], is_base)
        centres = middles(corners[by_centre])
        centres["node"] = len(points) + np.arange(len(centres))
        points = np.r_[points, topology.centres(points[nodes[by_centre]])]
        apex[by_centre], is_base[by_centre] = centres, True

        cell, side = np.nonzero(is_base)
        found.append(np.concatenate([triangles[cell, side], apex[cell, None]], axis=1))
        origins.append(cells[cell])
    origin = np.concatenate(origins)
    order = np.argsort(origin, kind="stable")
    return points, np.concatenate(found)[order], origin[order]


def _has_sliver(apex: Floats, triangles: Floats, is_base: Flags) -> Flags:
    """Whether any tetrahedron of each cell, from its apex to one of its bases, is too thin."""
    volumes = topology.volumes(apex[:, None], triangles)
    mean = volumes.mean(axis=1, where=is_base)
    return np.asarray(volumes.min(axis=1, where=is_base, initial=np.inf) < _SLIVER * mean)
