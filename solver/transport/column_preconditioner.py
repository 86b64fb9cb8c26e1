"""The transport's preconditioner for flat cells: the `ColumnCycle`, made from the assembled matrix.

The faces are numbered downwind, and so the columns are swept first with the flow and then against
it.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.meshes.faces import Faces
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.column_cycle import ColumnCycle
from brinkflow.solver.algebra.column_smoother import CellMatrices
from brinkflow.solver.algebra.face_system import FaceSystem
from brinkflow.solver.algebra.options import TRANSPORT
from brinkflow.solver.transport.space import SoluteSpace


@contextmanager
def column_cycle(space: SoluteSpace, layout: FaceSystem, matrix: Any) -> Iterator[ColumnCycle]:
    """The cycle for a matrix on the faces. PETSc must have its `coarse_options`. Collective."""
    mesh, faces, fields = space.mesh, layout.faces, layout.blocks.shape[1]
    size = fields * space.modes
    with ExitStack() as made:
        cycle = ColumnCycle(mesh, space.elements, layout, fields, np.zeros(faces.count, bool))
        made.callback(cycle.close)
        no_rest = PETSc.Mat().createAIJ(matrix.getSizes(), nnz=0, comm=mesh.comm)
        made.callback(no_rest.destroy)
        no_rest.assemble()
        cells = _by_cells(matrix, mesh, faces, size)
        cycle.set_matrix(cells, np.ones((faces.count, size)), no_rest, TRANSPORT)
        yield cycle


def _by_cells(matrix: Any, mesh: SplitMesh, faces: Faces, size: int) -> list[CellMatrices]:
    """An assembled matrix as a sum over the cells. Two cells each get half of what they share."""
    held = np.sort(faces.numbers)
    rows = PETSc.IS().createBlock(size, held.astype(PETSc.IntType), PETSc.COMM_SELF)
    [local] = matrix.createSubMatrices(rows)
    starts, columns, entries = local.getValuesCSR()
    local.destroy()
    rows.destroy()

    # The `size` rows of a face have the same columns, which come in blocks of `size`.
    widths = np.diff(starts[::size]) // size
    face_of_block = np.repeat(np.arange(len(held)), widths // size)
    first_block = starts[::size] // size**2
    within_row = size * (np.arange(len(face_of_block)) - first_block[face_of_block])
    first_entry = starts[size * face_of_block] + within_row
    keys = face_of_block * len(held) + columns[first_entry] // size

    place = held.searchsorted(faces.numbers)[faces.of_subcell]
    found = []
    for sides, cells in mesh.shapes():
        subcells = mesh.subcells(cells, sides)
        values = np.empty((len(cells), sides, size, sides, size))
        for batch in batches(len(cells), 4 * values[0].size):
            own = subcells[batch]
            first = first_entry[
                keys.searchsorted(place[own, None] * len(held) + place[own][:, None])
            ]
            to_row = widths[place[own], None] * np.arange(size)
            at = first[:, :, None, :, None] + to_row[..., None, None] + np.arange(size)
            primal_face = mesh.face_ids[own] // 2
            is_shared = primal_face[..., None] == primal_face[:, None]
            is_shared &= mesh.boundary[own, None] < 0
            values[batch] = entries[at] / (1 + is_shared)[:, :, None, :, None]
        found.append(CellMatrices(subcells, values.reshape(len(cells), sides * size, -1)))
    return found
