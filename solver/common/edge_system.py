"""PETSc matrices and vectors whose unknowns sit on the primal edges."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.casefile.expression import Floats
from brinkflow.meshes.edges import Edges
from brinkflow.meshes.parallel import Flags, Ints, offset


class EdgeSystem:
    """Numbers blocks of k + 1 unknowns: one block for each live field of each edge.

    Arrays of values have shape (edges held, fields, k + 1). Methods are collective.

    Attributes:
        blocks: Global block numbers, or -1 where a field is not live; shape (edges held, fields).
    """

    def __init__(self, edges: Edges, live: Flags, modes: int) -> None:
        self.edges, self.modes = edges, modes
        self._live = live
        self._owned = live[: edges.owned]
        self._count = int(self._owned.sum())
        running = offset(edges.comm, self._count) + np.cumsum(live).reshape(live.shape) - 1
        self.blocks = np.where(live, running, -1).astype(PETSc.IntType)
        edges.update_ghosts(self.blocks)

    def matrix(self, kind: str, cells: Sequence[Ints]) -> Any:
        """An empty "aij", "baij" or "sbaij" matrix, with room for these cells' edges (n, sides)."""
        per_edge = self._live.sum(axis=1)
        is_shared = np.zeros(self.edges.count, bool)
        is_shared[self.edges.shared] = True
        room = np.zeros((self.edges.count, 2))  # for own columns, and for other ranks'
        for edges in cells:
            others = per_edge[edges].sum(axis=1, keepdims=True) - per_edge[edges]
            near_cut = is_shared[edges].any(axis=1, keepdims=True)
            for column, counts in enumerate((others, others * near_cut)):
                room[:, column] += np.bincount(edges.ravel(), counts.ravel(), len(room))
        self.edges.combine(room)
        room[:, 0] += per_edge
        room = np.repeat(room[: self.edges.owned], per_edge[: self.edges.owned], axis=0)
        room = np.minimum(room, [self._count, self.edges.comm.allreduce(self._count) - self._count])
        if kind == "aij":
            room = np.repeat(room * self.modes, self.modes, axis=0)
        size = (self._count * self.modes, PETSc.DECIDE)
        matrix = PETSc.Mat().create(self.edges.comm)
        matrix.setSizes((size, size), self.modes)
        matrix.setType(kind)
        matrix.setPreallocationNNZ(
            tuple(room.T.astype(PETSc.IntType, order="C")) if len(room) else (0, 0)
        )
        if kind == "sbaij":
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        return matrix

    def add(self, matrix: Any, blocks: Ints, values: Floats) -> None:
        """Add cells' matrices (n, m, m) at block numbers (n, m / modes). Not collective."""
        blocks = np.ascontiguousarray(blocks)
        flat = np.ascontiguousarray(values).reshape(len(blocks), -1)
        matrix.setValuesBlockedRCV(blocks, blocks, flat, PETSc.InsertMode.ADD_VALUES)

    def vector(self, values: Floats) -> Any:
        owned = values[: self.edges.owned][self._owned].ravel()
        return PETSc.Vec().createWithArray(
            owned, (len(owned), PETSc.DECIDE), self.modes, self.edges.comm
        )

    def values(self, vector: Any) -> Floats:
        values = np.zeros((*self._live.shape, self.modes))
        values[: self.edges.owned][self._owned] = vector.array_r.reshape(-1, self.modes)
        self.edges.update_ghosts(values)
        return values
