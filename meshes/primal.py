"""The tagged primal mesh, and its refinement."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.errors import naming
from brinkflow.casefile.problem import Problem
from brinkflow.meshes import checks, tagging, topology
from brinkflow.meshes.raw import RawMesh
from brinkflow.meshes.topology import following


@dataclass(frozen=True)
class Extent:
    """What every rank knows of the whole mesh. The ids of each kind lie below their bound."""

    vertex_bound: int
    face_bound: int
    cell_bound: int
    cells: int
    subcells: int
    pieces: int
    pools: int


@dataclass(frozen=True)
class PrimalMesh:
    """Some of the cells, anticlockwise, each row complete in itself so that it can travel alone.

    All ids are global, and do not depend on the partition. Triangles pad with -1.

    Attributes:
        corners: Shape (n, 4, 2).
        vertices, faces: Ids; shape (n, 4).
        boundary: Each side's boundary, as `tagging.tag_boundaries` has it; shape (n, 4).
        rank_across: The other rank that holds each side's face, or -1; shape (n, 4).
        ids, root: The cell's id, and that of its ancestor before refinement; shape (n,).
        slot: Where the cell's first subcell stands in output files; shape (n,).
        piece: The connected piece of the mesh that the cell is in; shape (n,).
        pool: Its connected set of Brinkman cells, or -1; shape (n,).
    """

    extent: Extent
    corners: Floats
    vertices: Ints
    faces: Ints
    boundary: Ints
    rank_across: Ints
    ids: Ints
    root: Ints
    slot: Ints
    region: Ints
    piece: Ints
    pool: Ints

    @property
    def present(self) -> Flags:
        return self.vertices >= 0

    def map_rows(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> "PrimalMesh":
        """The mesh that results from one change to the rows of every array."""
        names = [field.name for field in dataclasses.fields(self)[1:]]
        return PrimalMesh(self.extent, *(change(getattr(self, name)) for name in names))

    def refined(self) -> "PrimalMesh":
        """Each cell cut in four. New ids follow from old ones, so ranks need not talk."""
        old, present = self.extent, self.present
        subcell, count = ~present[:, 3], len(present)
        ahead = following(self.vertices, present)
        inner_faces = 2 * old.face_bound + 4 * self.ids[:, None] + np.arange(4)

        def children(parts: list[NDArray[Any]], quad: Any, tri: Any) -> NDArray[Any]:
            table = np.concatenate(parts, axis=1)
            result = table[:, np.array(quad)]
            result[subcell] = table[subcell][:, np.array(tri)]
            return result.reshape(4 * count, *result.shape[2:])

        def nodes(*parts: NDArray[Any]) -> NDArray[Any]:
            """From corners 0-3, midpoints 4-7 and the centre 8. Column 3 pads a triangle."""
            quad = [[0, 4, 8, 7], [1, 5, 8, 4], [2, 6, 8, 5], [3, 7, 8, 6]]
            return children(
                list(parts), quad, [[0, 4, 6, 3], [1, 5, 4, 3], [2, 6, 5, 3], [4, 5, 6, 3]]
            )

        def sides(*parts: NDArray[Any]) -> NDArray[Any]:
            """From the first halves of the sides 0-3, their second halves 4-7, and new faces."""
            quad = [[0, 8, 11, 7], [1, 9, 8, 4], [2, 10, 9, 5], [3, 11, 10, 6]]
            tri = [[0, 8, 6, 3], [1, 9, 4, 3], [2, 10, 5, 3], [9, 10, 8, 3]]
            return children(list(parts), quad, tri)

        rising = self.vertices < ahead
        none = np.full_like(self.boundary, -1)
        child = np.tile(np.arange(4), count)
        each = self.map_rows(lambda rows: rows.repeat(4) if rows.ndim == 1 else rows)
        return dataclasses.replace(
            each,
            extent=dataclasses.replace(
                old,
                vertex_bound=old.vertex_bound + old.face_bound + old.cell_bound,
                face_bound=2 * old.face_bound + 4 * old.cell_bound,
                cell_bound=4 * old.cell_bound,
                cells=4 * old.cells,
                subcells=4 * old.subcells,
            ),
            corners=nodes(
                self.corners,
                (self.corners + following(self.corners, present)) / 2,
                topology.centres(self.corners, present)[:, None],
            ),
            vertices=nodes(
                self.vertices,
                old.vertex_bound + self.faces,
                old.vertex_bound + old.face_bound + self.ids[:, None],
            ),
            faces=sides(
                np.where(present, 2 * self.faces + ~rising, -1),
                2 * self.faces + rising,
                inner_faces,
            ),
            boundary=sides(self.boundary, self.boundary, none),
            rank_across=sides(self.rank_across, self.rank_across, none),
            ids=4 * each.ids + child,
            slot=4 * each.slot + child * (4 - subcell).repeat(4),
        )


def tagged(raw: RawMesh, problem: Problem) -> PrimalMesh:
    """Orient, check and tag a whole mesh, on one rank."""
    cells, present = raw.cells.copy(), raw.cells >= 0
    clockwise = topology.side_areas(raw.points[cells], present).sum(axis=1) < 0
    reverse = np.where(present[:, 3:], [0, 3, 2, 1], [0, 2, 1, 3])
    cells[clockwise] = np.take_along_axis(cells, reverse, axis=1)[clockwise]
    corners = raw.points[cells]
    start, end = cells[present], following(cells, present)[present]
    keys, face_of_side, sharing = np.unique(
        topology.pair_keys(start, end, len(raw.points)), return_inverse=True, return_counts=True
    )
    faces = np.full_like(cells, -1)
    faces[present] = face_of_side
    across = topology.neighbours(faces)
    piece = topology.components(across, np.ones(len(cells), bool))

    with naming(key="mesh"):
        checks.check_cells(corners, present)
        checks.check_faces(raw.points[start], raw.points[end], face_of_side, start < end)
        outer = sharing[face_of_side] == 1
        outline = raw.points[start[outer]], raw.points[end[outer]]
        checks.check_outline(*outline)
        checks.check_pieces(corners, present, piece, *outline)

    region = tagging.tag_regions(problem.regions, raw, topology.centres(corners, present))
    boundary = tagging.tag_boundaries(problem.boundaries, raw, keys, sharing == 1)
    pool = topology.components(across, np.array([r.brinkman for r in problem.regions])[region])
    sides, ids = present.sum(axis=1), np.arange(len(cells))
    counts = (len(cells), len(cells), len(start), int(piece.max()) + 1, int(pool.max()) + 1)
    return PrimalMesh(
        extent=Extent(len(raw.points), len(keys), *counts),
        corners=corners,
        vertices=cells,
        faces=faces,
        boundary=np.where(present, boundary[faces], -1).astype(np.int32),
        rank_across=np.full(cells.shape, -1, np.int32),
        ids=ids,
        root=ids,
        slot=np.cumsum(sides) - sides,
        region=region,
        piece=piece.astype(np.int32),
        pool=pool.astype(np.int32),
    )
