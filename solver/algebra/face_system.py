"""The global system that static condensation leaves: its unknowns sit on the primal faces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import offset
from brinkflow.meshes.capacity import check_entries
from brinkflow.meshes.faces import Faces

#: The most entries of a matrix that PETSc's indices can count on one rank.
MOST_ENTRIES = int(np.iinfo(PETSc.IntType).max)


class FaceSystem:
    """The numbering of the unknowns, and PETSc matrices and vectors in that numbering.

    Each face has some fields, such as the pressure and the velocity's components. A field that is
    an unknown on a face has a block of `modes` unknowns there. Making it and its methods are
    collective, except `add`.

    Args:
        is_unknown: Whether each field is an unknown on each of this rank's faces, ghosts included;
            shape (faces, fields).

    Attributes:
        blocks: The global block numbers, or -1 where a field is no unknown; shape (faces, fields).
    """

    def __init__(self, faces: Faces, is_unknown: Flags, modes: int) -> None:
        self.faces = faces
        self.modes = modes
        self._is_unknown = is_unknown
        self._is_owned_unknown = is_unknown[: faces.owned]
        self._owned_blocks = int(self._is_owned_unknown.sum())
        first = offset(faces.comm, self._owned_blocks)
        numbers = first + np.cumsum(is_unknown).reshape(is_unknown.shape) - 1
        self.blocks = np.where(is_unknown, numbers, -1).astype(PETSc.IntType)
        faces.update_ghosts(self.blocks)

    @property
    def size(self) -> int:
        """The number of unknowns on all ranks."""
        return int(self.faces.comm.allreduce(self._owned_blocks)) * self.modes

    def preallocation(self, cells: Sequence[Ints]) -> Floats:
        """The preallocation: upper bounds on the nonzero blocks in each owned row of blocks.

        Each array of `cells` has the faces of cells of one shape, (cells, sides). The result has
        shape (rows, 2), for this rank's columns and for other ranks'. If PETSc cannot count so
        many entries, it raises an error.
        """
        comm, owned = self.faces.comm, self.faces.owned
        fields = self._is_unknown.sum(axis=1)
        is_shared = np.zeros(self.faces.count, bool)
        is_shared[self.faces.shared] = True
        counts = np.zeros((self.faces.count, 2))
        for faces in cells:
            on_other_faces = fields[faces].sum(axis=1, keepdims=True) - fields[faces]
            has_shared_face = is_shared[faces].any(axis=1, keepdims=True)
            maybe_remote = on_other_faces * has_shared_face
            counts[:, 0] += np.bincount(faces.ravel(), on_other_faces.ravel(), len(counts))
            counts[:, 1] += np.bincount(faces.ravel(), maybe_remote.ravel(), len(counts))
        self.faces.combine(counts)
        counts[:, 0] += fields
        by_row = np.repeat(counts[:owned], fields[:owned], axis=0)
        remote_blocks = comm.allreduce(self._owned_blocks) - self._owned_blocks
        by_row = np.minimum(by_row, [self._owned_blocks, remote_blocks])
        check_entries(comm, by_row.sum() * self.modes**2, MOST_ENTRIES)
        return by_row

    def matrix(self, kind: str, cells: Sequence[Ints]) -> Any:
        """An empty "aij", "baij" or "sbaij" matrix, preallocated for `cells` as in `room`.

        The caller destroys it.
        """
        nonzeros = self.preallocation(cells)
        if kind == "aij":  # which counts entries, not blocks
            nonzeros = np.repeat(nonzeros * self.modes, self.modes, axis=0)
        size = (self._owned_blocks * self.modes, PETSc.DECIDE)
        matrix = PETSc.Mat().create(self.faces.comm)
        matrix.setSizes((size, size), self.modes)
        matrix.setType(kind)
        local, remote = nonzeros.T.astype(PETSc.IntType, order="C")
        matrix.setPreallocationNNZ((local, remote) if len(nonzeros) else (0, 0))
        if kind == "sbaij":
            matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        return matrix

    def add(self, matrix: Any, blocks: Ints, values: Floats) -> None:
        """Add cells' matrices, (cells, n, n), at block numbers (cells, n / modes). Per rank."""
        blocks = np.ascontiguousarray(blocks)
        flat = np.ascontiguousarray(values).reshape(len(blocks), -1)
        matrix.setValuesBlockedRCV(blocks, blocks, flat, PETSc.InsertMode.ADD_VALUES)

    def vector(self, values: Floats) -> Any:
        """A new PETSc vector of the unknowns among values (faces, fields, modes)."""
        owned = values[: self.faces.owned][self._is_owned_unknown].ravel()
        return PETSc.Vec().createWithArray(
            owned, (len(owned), PETSc.DECIDE), self.modes, self.faces.comm
        )

    def values(self, vector: Any) -> Floats:
        """A PETSc vector as values (faces, fields, modes), with zeros for what is no unknown."""
        values = np.zeros((*self._is_unknown.shape, self.modes))
        values[: self.faces.owned][self._is_owned_unknown] = vector.array_r.reshape(-1, self.modes)
        self.faces.update_ghosts(values)
        return values
