"""PETSc matrices and vectors whose unknowns sit on the primal faces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import offset
from brinkflow.meshes.capacity import check_entries
from brinkflow.meshes.faces import Faces

MOST_ENTRIES = int(np.iinfo(PETSc.IntType).max)


class FaceSystem:
    """Numbers blocks of `modes` unknowns: one block for each live field of each face.

    Arrays of values have shape (faces held, fields, modes). Methods are collective.

    Attributes:
        blocks: Global block numbers, or -1 where a field is not live; shape (faces held, fields).
    """

    def __init__(self, faces: Faces, live: Flags, modes: int) -> None:
        self.faces, self.modes = faces, modes
        self._live = live
        self._owned = live[: faces.owned]
        self._count = int(self._owned.sum())
        running = offset(faces.comm, self._count) + np.cumsum(live).reshape(live.shape) - 1
        self.blocks = np.where(live, running, -1).astype(PETSc.IntType)
        faces.update_ghosts(self.blocks)

    def room(self, cells: Sequence[Ints]) -> Floats:
        """The blocks that these cells' faces (n, sides) put into each owned row of blocks, at most:
        in own columns and in other ranks'. Refuses more than PETSc can count."""
        per_face = self._live.sum(axis=1)
        is_shared = np.zeros(self.faces.count, bool)
        is_shared[self.faces.shared] = True
        room = np.zeros((self.faces.count, 2))  # for own columns, and for other ranks'
        for faces in cells:
            others = per_face[faces].sum(axis=1, keepdims=True) - per_face[faces]
            near_cut = is_shared[faces].any(axis=1, keepdims=True)
            for column, counts in enumerate((others, others * near_cut)):
                room[:, column] += np.bincount(faces.ravel(), counts.ravel(), len(room))
        self.faces.combine(room)
        room[:, 0] += per_face
        room = np.repeat(room[: self.faces.owned], per_face[: self.faces.owned], axis=0)
        room = np.minimum(room, [self._count, self.faces.comm.allreduce(self._count) - self._count])
        check_entries(self.faces.comm, room.sum() * self.modes**2, MOST_ENTRIES)
        return room

    def matrix(self, kind: str, cells: Sequence[Ints]) -> Any:
        """An empty "aij", "baij" or "sbaij" matrix, with room for these cells' faces (n, sides)."""
        room = self.room(cells)
        if kind == "aij":
            room = np.repeat(room * self.modes, self.modes, axis=0)
        size = (self._count * self.modes, PETSc.DECIDE)
        matrix = PETSc.Mat().create(self.faces.comm)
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
        owned = values[: self.faces.owned][self._owned].ravel()
        return PETSc.Vec().createWithArray(
            owned, (len(owned), PETSc.DECIDE), self.modes, self.faces.comm
        )

    def values(self, vector: Any) -> Floats:
        values = np.zeros((*self._live.shape, self.modes))
        values[: self.faces.owned][self._owned] = vector.array_r.reshape(-1, self.modes)
        self.faces.update_ghosts(values)
        return values
