"""Bisected cells on curved geometry: their vertices follow the curves, and no cell folds."""

import copy
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes import topology
from brinkflow.meshes.adaptive.bisection import halved, shortened
from brinkflow.meshes.adaptive.cells import Cells, as_primal
from brinkflow.meshes.adaptive.untangling import untangling_shifts
from brinkflow.meshes.curved import CurvedCells
from brinkflow.meshes.primal import PrimalMesh
from brinkflow.meshes.shapes import SHAPES
from brinkflow.meshes.snapping import curve_offsets, snapped_to_curves, subcell_volumes_of

#: A distance below this share of a cell's size is rounding.
_ROUNDING = 1e-9
#: A cell is crushed, or folded, if the curves leave one of its subcells less than this share of its
#: volume.
_CRUSHED, _FOLDED = 0.05, 1e-6
#: The size of the copies that measure a Jacobian, as a share of their cell's.
_TINY = 1e-3
#: Cells without an inner node are halved so often at most, in one round.
_MOST_HALVINGS = 2
#: Thin cells are halved until the mesh has grown by this factor at most; a smaller one than
#: `_FEW` by more.
_MOST_GROWTH, _FEW = 8, 5000

#: Cells that follow the curves, the same as a mesh, and the curved cells as that has left them.
OnCurves = tuple[Cells, PrimalMesh, CurvedCells]


def on_curves(mesh: PrimalMesh, curved: CurvedCells) -> tuple[PrimalMesh, CurvedCells]:
    """A whole mesh with its vertices on the curved cells; and those, unfolded as far as it took."""
    curved = copy.deepcopy(curved)
    moved = snapped_to_curves(MPI.COMM_SELF, mesh, curved)
    return replace(moved, reference=mesh.reference), curved


def bisected_on_curves(cells: Cells, first: PrimalMesh, curved: CurvedCells) -> OnCurves:
    """Move bisected cells onto the curves. `first` is the mesh of round 0, as if it were straight.

    Only the nodes on boundaries and contacts are moved, if that serves. It does not where a curve
    bulges through thin cells, nor where columns must stay upright. Then all nodes follow the curved
    cells, as in an even refinement. That is the second choice, since a curved cell with two faces
    on one smooth surface crushes its descendants more in each round.
    """
    found = None
    if not cells.is_layered:
        found = _moved_at_surfaces(cells, first, copy.deepcopy(curved))
    cells, moved, curved = found or _moved_throughout(cells, first, curved)
    if not cells.is_layered:
        cells = replace(cells, corners=cells.corners.copy())
        cells.corners["place"] = _by_node(moved)[cells.nodes]
    return cells, moved, curved


def _moved_at_surfaces(cells: Cells, first: PrimalMesh, curved: CurvedCells) -> OnCurves | None:
    """Move the nodes on boundaries and contacts, and inner ones only to untangle the cells there.

    A crushed cell that has no inner node is halved, to get one. None if any stays crushed.
    """
    curved.restore()
    for _ in range(_MOST_HALVINGS + 1):
        straight = _on_warped_faces(as_primal(cells, first), curved)
        nodes = straight.entities[:, : straight.corners.shape[1]] * _is_corner(straight)
        points = np.empty_like(cells.points)
        points[cells.nodes] = cells.corners["place"]
        before = replace(straight, corners=points[nodes])

        is_free = np.ones(len(points), bool)
        on_surface = is_surface(straight)
        for shape, rows in topology.by_shape(straight.shape):
            for side, face in enumerate(shape.faces):
                is_free[nodes[np.ix_(rows[on_surface[rows, side]], face)]] = False
        points[~is_free] = _by_node(_mapped(straight, curved))[~is_free]

        is_free[cells.nodes[cells.is_quadrilateral]] = False
        is_simplex = ~cells.is_quadrilateral
        simplices = nodes[is_simplex, : points.shape[1] + 1]
        volumes = abs(subcell_volumes_of(before).sum(axis=1))[is_simplex]
        points += untangling_shifts(points, simplices, volumes, is_free)
        moved = replace(straight, corners=points[nodes])
        if not (is_crushed := _kept_shares(before, moved) < _CRUSHED).any():
            return cells, moved, curved
        if not (is_held := is_crushed & ~is_free[cells.nodes[:, 0]].any(axis=1)).any():
            break
        cells, _ = halved(cells, is_held)
    return None


def _moved_throughout(cells: Cells, first: PrimalMesh, curved: CurvedCells) -> OnCurves:
    """Put all nodes where the curved cells have them.

    A cell may be crushed because it is thin, and has a long edge that cannot bend as those of its
    smaller neighbours do. Then that is halved. Or it folds because the curved cell that it lies in
    does. Then that is unfolded.
    """
    curved, most_cells = copy.deepcopy(curved), _MOST_GROWTH * (len(cells) + _FEW)
    while True:
        straight = _on_warped_faces(as_primal(cells, first), curved)
        kept = _kept_shares(straight, _mapped(straight, curved))
        if not (is_crushed := kept < _CRUSHED).any() or len(cells) > most_cells:
            break
        jacobians = np.ones(len(cells))
        jacobians[is_crushed] = _least_jacobians(straight, np.flatnonzero(is_crushed), curved)
        is_folded = (kept < _FOLDED) & (jacobians < _CRUSHED)
        if is_folded.any() and curved.unfold(np.unique(straight.root[is_folded])):
            continue
        if not (is_thin := is_crushed & (jacobians >= _CRUSHED) & (kept < jacobians / 4)).any():
            break
        cells = shortened(cells, is_thin)
    if (kept < _FOLDED).any():
        return cells, *on_curves(straight, curved)
    return cells, _mapped(straight, curved), curved


def _mapped(straight: PrimalMesh, curved: CurvedCells) -> PrimalMesh:
    return replace(straight, corners=straight.corners + curve_offsets(straight, curved))


def _by_node(mesh: PrimalMesh) -> Floats:
    """The places of a whole mesh's corners, by their ids, which must be the lowest of all."""
    is_corner = _is_corner(mesh)
    nodes = mesh.entities[:, : is_corner.shape[1]][is_corner]
    points = np.empty((nodes.max() + 1, mesh.corners.shape[2]))
    points[nodes] = mesh.corners[is_corner]
    return points


def _kept_shares(straight: PrimalMesh, moved: PrimalMesh) -> Floats:
    """For each cell, the least share of its volume that a subcell keeps; negative if it folds."""
    before, after = subcell_volumes_of(straight), subcell_volumes_of(moved)
    shares = np.divide(after, abs(before), out=np.ones_like(after), where=before != 0)
    return np.asarray(shares.min(axis=1))


def is_surface(mesh: PrimalMesh) -> Flags:
    """Whether each face of a whole mesh is an outer one, or between regions; (cells, faces)."""
    across = topology.neighbours(mesh.faces())
    return np.asarray((across < 0) | (mesh.region[across] != mesh.region[:, None]))


def _least_jacobians(mesh: PrimalMesh, cells: Ints, curved: CurvedCells) -> Floats:
    """For these cells, the least share of its volume that a tiny copy at any corner would keep."""
    cell, corner = np.nonzero(_is_corner(mesh)[cells])
    copies = mesh.map_rows(lambda rows: rows[cells[cell]])
    assert copies.reference is not None
    apex = np.arange(len(cell))[:, None], corner[:, None]
    ranks = copies.entities.argsort(axis=1).argsort(axis=1)
    copies = replace(
        copies,
        corners=_TINY * (copies.corners - copies.corners[apex]),
        reference=copies.reference[apex] + _TINY * (copies.reference - copies.reference[apex]),
        entities=ranks + ranks.shape[1] * apex[0],
    )
    least = np.full(len(cells), np.inf)
    np.minimum.at(least, cell, _kept_shares(copies, _mapped(copies, curved)))
    return least


def _is_corner(mesh: PrimalMesh) -> Flags:
    """Whether each row of `mesh.corners` is a corner, and no padding."""
    counts = np.array([shape.corners for shape in SHAPES])[mesh.shape]
    return np.asarray(np.arange(mesh.corners.shape[1]) < counts[:, None])


def _on_warped_faces(mesh: PrimalMesh, curved: CurvedCells) -> PrimalMesh:
    """The mesh with its vertices where the straight cells of first order put them.

    The offsets of a curved cell count from there. But the middle of an edge across a warped
    quadrilateral lies off that face.
    """
    assert mesh.reference is not None
    if mesh.corners.shape[2] == 2:
        return mesh
    cell, corner = np.nonzero(_is_corner(mesh))
    _, first, vertex = np.unique(mesh.entities[cell, corner], True, True)
    once = cell[first], corner[first]
    shift = curved.places(mesh.root[once[0]], mesh.reference[once])[0] - mesh.corners[once]
    shift[abs(shift) < noise(mesh)[once[0], None]] = 0
    corners = mesh.corners.copy()
    corners[cell, corner] += shift[vertex]
    return replace(mesh, corners=corners)


def noise(mesh: PrimalMesh) -> Floats:
    """For each cell, a distance that rounding may account for."""
    size = abs(mesh.corners[:, 1] - mesh.corners[:, 0]).max(axis=1)
    return np.asarray(_ROUNDING * size + 64 * np.spacing(abs(mesh.corners).max()))
