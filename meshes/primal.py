"""The primal mesh: the user's cells with their regions and boundaries, before they are split."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes import topology
from brinkflow.meshes.connectivity import Connectivity
from brinkflow.meshes.topology import by_shape


@dataclass(frozen=True)
class MeshCounts:
    """The numbers that every rank knows of the whole mesh.

    Attributes:
        id_bound: All ids of entities lie below it.
        refinements_left: How often the mesh is still to be refined.
        cells, subcells: How many there are after those refinements.
        pieces: The number of connected components of the mesh.
        pools: The number of connected components of its Brinkman cells: its bodies of open water.
    """

    id_bound: int
    refinements_left: int
    cells: int
    subcells: int
    pieces: int
    pools: int


@dataclass(frozen=True)
class PrimalMesh:
    """Some or all of the n primal cells. None is inside out.

    Each array has a row for each cell, padded with -1. A row refers to no other, so a cell can be
    sent to another rank by itself. All ids are global, and do not depend on the partition.

    Attributes:
        shape: The cell's index in `SHAPES`; shape (n,).
        corners: Their coordinates; shape (n, corners, dim).
        entities: The ids of the cell's `Shape.entities`. No two entities have the same id, even if
            their dimensions differ.
        boundary: Each face's boundary, as `tagging.tag_boundaries` gives it; shape (n, faces).
        rank_across: The other rank that holds each face, or -1; shape (n, faces).
        root: The number of the cell's ancestor in the mesh before refinement; shape (n,).
        file_row: The row that the first subcell made of this cell has in output files; shape (n,).
        region: Shape (n,).
        piece: The connected component of the mesh that the cell is in; shape (n,).
        pool: The connected component of Brinkman cells that it is in; -1 for a Darcy cell.
        reference: Where the corners lie in the reference cell of `root`; shaped like `corners`.
            Only a curved mesh has it, until its new vertices have been moved onto the curves.
    """

    counts: MeshCounts
    shape: Ints
    corners: Floats
    entities: Ints
    boundary: Ints
    rank_across: Ints
    root: Ints
    file_row: Ints
    region: Ints
    piece: Ints
    pool: Ints
    reference: Floats | None = None

    def map_rows(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> "PrimalMesh":
        """The mesh that results from applying one change to the rows of every array."""
        arrays = [getattr(self, field.name) for field in dataclasses.fields(self)[1:]]
        return PrimalMesh(self.counts, *(change(rows) for rows in arrays if rows is not None))

    def faces(self) -> Ints:
        """The ids of each cell's faces; shape (n, faces)."""
        ids = np.full(self.boundary.shape, -1)
        for shape, cells in by_shape(self.shape):
            ids[cells, : len(shape.faces)] = self.entities[cells, shape.face_entities]
        return ids


def primal_mesh(
    mesh: Connectivity, region: Ints, is_brinkman: Flags, boundary: Ints, refinements: int
) -> PrimalMesh:
    """All cells of a mesh, on one rank.

    Args:
        region, is_brinkman: For each cell.
        boundary: For each face.
        refinements: How often the mesh is going to be refined.
    """
    final_cells = np.empty(len(region), np.int64)
    final_subcells = np.empty(len(region), np.int64)
    for shape, cells in by_shape(mesh.shapes):
        final_cells[cells], final_subcells[cells] = shape.descendants(refinements)
    pool = topology.components(mesh.neighbours, is_brinkman)
    counts = MeshCounts(
        id_bound=int(mesh.entities.max()) + 1,
        refinements_left=refinements,
        cells=int(final_cells.sum()),
        subcells=int(final_subcells.sum()),
        pieces=int(mesh.piece.max()) + 1,
        pools=int(pool.max()) + 1,
    )
    return PrimalMesh(
        counts=counts,
        shape=mesh.shapes,
        corners=mesh.corners,
        entities=mesh.entities,
        boundary=np.where(mesh.faces >= 0, boundary[mesh.faces], -1).astype(np.int32),
        rank_across=np.full(mesh.faces.shape, -1, np.int32),
        root=np.arange(len(region)),
        file_row=np.cumsum(final_subcells) - final_subcells,
        region=region.astype(np.int32),
        piece=mesh.piece.astype(np.int32),
        pool=pool.astype(np.int32),
    )
