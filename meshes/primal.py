"""The tagged primal mesh, and the way to it from a raw one."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import naming
from brinkflow.meshes import checks, selection, tagging, topology
from brinkflow.meshes.raw import RawMesh, padded
from brinkflow.meshes.shapes import SHAPES, shape_of
from brinkflow.meshes.topology import by_shape


@dataclass(frozen=True)
class Extent:
    """What every rank knows of the whole mesh.

    Attributes:
        id_bound: All ids lie below it.
        levels: The refinements still to come.
        cells, subcells: How many there are after those.
    """

    id_bound: int
    levels: int
    cells: int
    subcells: int
    pieces: int
    pools: int


@dataclass(frozen=True)
class PrimalMesh:
    """Some of the cells, none inside out, each row complete in itself so that it can travel alone.

    All ids are global, and do not depend on the partition. Rows are padded with -1.

    Attributes:
        shape: The cell's place in `SHAPES`; shape (n,).
        corners: Shape (n, corners, dim).
        parts: The ids of its `Shape.parts`. No two parts of any kind have the same.
        boundary: Each face's boundary, as `tagging.tag_boundaries` has it; shape (n, faces).
        rank_across: The other rank that holds each face, or -1; shape (n, faces).
        root: The number of the cell's ancestor before refinement; shape (n,).
        slot: Where the first subcell that comes of it stands in output files; shape (n,).
        piece: The connected piece of the mesh that the cell is in; shape (n,).
        pool: Its connected set of Brinkman cells, or -1; shape (n,).
        reference: Only until a curved mesh is bent: where the corners lie in the reference cell
            of the root.
    """

    extent: Extent
    shape: Ints
    corners: Floats
    parts: Ints
    boundary: Ints
    rank_across: Ints
    root: Ints
    slot: Ints
    region: Ints
    piece: Ints
    pool: Ints
    reference: Floats | None = None

    def map_rows(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> "PrimalMesh":
        """The mesh that results from one change to the rows of every array."""
        arrays = [getattr(self, field.name) for field in dataclasses.fields(self)[1:]]
        return PrimalMesh(self.extent, *(change(rows) for rows in arrays if rows is not None))

    def faces(self) -> Ints:
        """Their ids; shape (n, faces)."""
        ids = np.full(self.boundary.shape, -1)
        for shape, cells in by_shape(self.shape):
            ids[cells, : len(shape.faces)] = self.parts[cells, shape.face_parts]
        return ids


def tagged(raw: RawMesh, problem: Problem) -> PrimalMesh:
    """Orient, check and tag a whole mesh, on one rank."""
    counts = (raw.cells >= 0).sum(axis=1)
    shapes = np.zeros(len(counts), np.int8)
    for count in np.unique(counts):
        shapes[counts == count] = SHAPES.index(shape_of(raw.dim, count))
    cells = _oriented(raw, shapes)[:, : counts.max()]
    corners, centres = raw.points[cells], np.empty((len(cells), raw.dim))
    sizes = np.empty((len(cells), 2), np.int64)
    for shape, these in by_shape(shapes):
        centres[these] = topology.centres(corners[these, : shape.corners])
        sizes[these] = shape.descendants(problem.refine)
    parts, faces, nodes = _number_parts(cells, shapes, raw)
    across = topology.neighbours(faces)
    piece = topology.components(across, np.ones(len(cells), bool))

    with naming(key="mesh"):
        checks.check_cells(shapes, corners, cells)
        outline = checks.check_faces(shapes, raw.points, cells, faces)
        checks.check_outline(outline)
        checks.check_pieces(centres, piece, outline)

    region = tagging.tag_regions(problem.regions, raw, centres)
    outer = np.bincount(faces[faces >= 0]) == 1
    boundary = tagging.tag_boundaries(problem.boundaries, raw, nodes, outer)
    tagging.check_sizes(
        problem.regions, region, lambda: selection.cell_pieces(raw.points, cells, shapes, centres)
    )
    tagging.check_sizes(
        problem.boundaries,
        boundary[outer],
        lambda: selection.face_pieces(raw.points, cells, shapes, faces, outer),
    )
    pool = topology.components(across, np.array([r.brinkman for r in problem.regions])[region])
    totals = (*sizes.sum(axis=0).tolist(), int(piece.max()) + 1, int(pool.max()) + 1)
    return PrimalMesh(
        extent=Extent(int(parts.max()) + 1, problem.refine, *totals),
        shape=shapes,
        corners=corners,
        parts=parts,
        boundary=np.where(faces >= 0, boundary[faces], -1).astype(np.int32),
        rank_across=np.full(faces.shape, -1, np.int32),
        root=np.arange(len(cells)),
        slot=np.cumsum(sizes[:, 1]) - sizes[:, 1],
        region=region,
        piece=piece.astype(np.int32),
        pool=pool.astype(np.int32),
    )


def _oriented(raw: RawMesh, shapes: Ints) -> Ints:
    """The cells, none inside out; and tetrahedra so turned that they are cut along the shortest
    line between the middles of opposite edges."""
    cells = raw.cells.copy()
    for shape, these in by_shape(shapes):
        nodes = cells[these, : shape.corners]
        if shape.name == "tetrahedron":
            turns = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
            x = raw.points[nodes] - raw.points[nodes[:, :1]]
            lines = np.linalg.norm(np.array([1, -1, 1, -1])[np.argsort(turns)] @ x, axis=-1)
            shortest = (lines * [1, 1.001, 1.002]).argmin(axis=1)  # rounding decides no tie
            nodes = np.take_along_axis(nodes, turns[shortest], axis=1)
        inverted = checks.subcell_volumes(shape, raw.points[nodes], nodes).sum(axis=1) < 0
        cells[these, : shape.corners] = np.where(inverted[:, None], nodes[:, shape.mirror], nodes)
    return cells


def _number_parts(cells: Ints, shapes: Ints, raw: RawMesh) -> tuple[Ints, Ints, Ints]:
    """The ids of the cells' parts; the numbers of their faces; and those faces' sorted nodes."""
    groups, width = list(by_shape(shapes)), 2 ** (raw.dim - 1)
    parts = padded(cells, max(len(shape.parts) for shape, _ in groups))
    faces = np.full((len(cells), max(len(shape.faces) for shape, _ in groups)), -1)
    bound = len(raw.points)
    for are_faces in (False, True):  # first the edges that are no faces
        places = [
            (these, column, sorted(shape.parts[column]))
            for shape, these in groups
            for column in range(shape.corners, len(shape.parts) - 1)
            if (column >= shape.face_parts.start) == are_faces
        ]
        nodes = [padded(cells[these[:, None], corners], width) for these, _, corners in places]
        keys = np.sort(np.concatenate([np.empty((0, width), np.int64), *nodes]), axis=1)
        first, numbers = topology.number_rows(keys)
        for these, column, _ in places:
            parts[these, column], numbers = bound + numbers[: len(these)], numbers[len(these) :]
        bound += len(first)
    for shape, these in groups:
        faces[these, : len(shape.faces)] = parts[these, shape.face_parts] - (bound - len(first))
        parts[these, len(shape.parts) - 1] = bound + these
    return parts, faces, keys[first]
