"""A line smoother for the system on the faces: Gauss-Seidel by whole columns of cells.

A flat cell ties its floor to its roof far more strongly than one wall to another, so a smoother
that takes one face at a time stalls. This one solves exactly on a *patch*: the floors, roofs and
walls of one of the columns of `meshes/columns.py`. Ordered by height, its matrix is banded. Each
wall lies in two patches, which halves the iterations that the floors and roofs alone would need.

The matrix is never assembled. Its rows are read from the cells' own matrices, where those lie. The
patches' L and U are rounded to single precision, but not their pivots, which hold all that is weak.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import largest
from brinkflow.meshes.columns import columns_of, on_floor_or_roof
from brinkflow.meshes.faces import Faces
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.library import load_library


class CellMatrices(NamedTuple):
    """The condensed matrices of some cells of one shape.

    Attributes:
        subcells: Shape (cells, sides).
        values: Shape (cells, sides * size, sides * size), for `size` unknowns on each face. Each
            cell's matrix is contiguous.
    """

    subcells: Ints
    values: Floats


class ColumnSmoother:
    """The smoother for one matrix after another. Making and using it are collective.

    Vectors have shape (faces, size), and the two ranks of a shared face have the same row for it.

    Args:
        faces: The numbering of the faces. The columns are swept in about its order.
        size: The number of unknowns on a face.
        is_smoothed: For each face, whether the sweeps change its unknowns.
    """

    def __init__(self, mesh: SplitMesh, faces: Faces, size: int, is_smoothed: Flags) -> None:
        self._library = load_library(mesh.comm, __file__, SIZE=size)
        self._faces = faces
        self._size = size
        self._starts, self._members, self._turns = _patches(mesh, faces, is_smoothed)
        self._patches = len(self._starts) - 1

        # The strips of `column_smoother.h`. Each subcell has one, for its face's rows in its cell's
        # matrix. After those come the other ranks' blocks on the shared faces, in pairs: for the
        # face itself, and for the other half of its quadrilateral. Only the first has rows.
        self._on_shared = np.flatnonzero(np.isin(faces.of_subcell, faces.shared)).astype(np.int32)
        self._pairs = np.column_stack([self._on_shared, _other_halves(mesh)[self._on_shared]])
        self._remote = mesh.count + 2 * np.arange(len(self._pairs))
        self._strip_faces = faces.of_subcell[np.r_[mesh.everywhere, self._pairs.ravel()]]
        spans = mesh.start[mesh.cell[:, None] + [0, 1]], self._remote.repeat(2)[:, None] + [0, 2]
        self._spans = np.vstack(spans, dtype=np.int32)
        self._strips = np.full((faces.count, 3), -1, np.int32)
        self._strips[faces.of_subcell, mesh.flipped] = mesh.everywhere
        self._strips[faces.of_subcell[self._on_shared], 2] = self._remote
        self._rows = np.zeros(len(self._spans), np.uintp)

        self._place = np.full(faces.count, -1, np.int32)
        self._reach = np.zeros(len(self._members), np.int32)
        self._library.find_envelopes(
            *(self._strip_faces, self._spans, self._strips, self._patches),
            *(self._starts, self._members, self._place, self._reach),
        )
        entries = size * (2 * size * self._reach.astype(np.int64) + size - 1)
        self._offsets = np.r_[0, entries.cumsum()][self._starts].astype(np.uintp)
        self._factors = np.empty(self._offsets[-1], np.float32)
        self._pivots = np.empty(size * len(self._members))
        self._most_unknowns = size * int(np.diff(self._starts).max(initial=1))

    def set_matrix(self, cells: Sequence[CellMatrices], scale: Floats) -> None:
        """Factor the patches of the sum of these cells' matrices, which must then stay as they are.

        `scale` is a vector that brings that sum's diagonal near 1, from both sides. The sweeps
        leave an unknown alone if its scale is zero.
        """
        self._cells = cells  # which keeps their addresses valid
        self._scale = np.ascontiguousarray(scale)
        self._rows[:] = 0
        for subcells, values in cells:
            strips = values.reshape(*subcells.shape, self._size, -1, copy=False)
            assert strips[0].flags.c_contiguous and strips.dtype == float
            self._rows[subcells] = _addresses(strips)
        self._remote_blocks = self._blocks_of_other_ranks()
        self._rows[self._remote] = _addresses(self._remote_blocks[:, None])[:, 0]
        work = np.empty(int(np.diff(self._offsets).max(initial=1)))
        begins = np.empty(self._most_unknowns, np.uintp)
        self._library.factor_patches(*self._arrays, self._patches, self._place, work, begins)

    def forget_matrix(self) -> None:
        """Let the cells' matrices be freed."""
        self._rows[:] = 0
        self._cells = ()

    def sweep(self, right: Floats, backward: bool = False) -> Floats:
        """One sweep for A x = right, from x = 0.

        It goes in turns, after each of which the ranks tell each other what they have found. So it
        is as strong on many ranks as on one.
        """
        x = np.zeros_like(right)
        shared = self._faces.shared
        work = np.empty(self._most_unknowns)
        turns = [turn[::-1] for turn in reversed(self._turns)] if backward else self._turns
        own_right = right
        for number, patches in enumerate(turns):
            if number:
                own_right = right - self._of_other_ranks(self._local_product(x, self._on_shared))
            before = x[shared]
            self._library.sweep_patches(
                *self._arrays, patches.start, patches.stop, patches.step, own_right, x, work
            )
            self._faces.combine(x)
            x[shared] -= before
        return x

    def product(self, x: Floats, subcells: Ints) -> Floats:
        """x times the matrix of some of the cells, which are given by all their subcells."""
        result = self._local_product(x, subcells)
        self._faces.combine(result)
        return result

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        """The first arguments of `factor_patches` and `sweep_patches`."""
        matrix = self._rows, self._strip_faces, self._spans, self._strips
        patches = self._starts, self._members, self._reach, self._offsets
        return *matrix, *patches, self._scale, self._factors, self._pivots

    def _local_product(self, x: Floats, subcells: Ints) -> Floats:
        result = np.zeros_like(x)
        self._library.multiply_strips(
            self._rows, self._strip_faces, self._spans, len(subcells), subcells, x, result
        )
        return result

    def _of_other_ranks(self, on_faces: Floats) -> Floats:
        """Replace the row of each shared face by the other rank's."""
        self._faces.combine(on_faces, lambda _, theirs: theirs)
        return on_faces

    def _blocks_of_other_ranks(self) -> Floats:
        """What they add to the patches' matrices; shape (shared faces, size, 2, size)."""
        size, face = self._size, self._faces.of_subcell
        blocks = np.zeros((self._faces.count, size, 2, size))
        for subcells, values in self._cells:
            cell, side = np.nonzero(np.isin(subcells, self._on_shared))
            own, half = self._pairs[self._on_shared.searchsorted(subcells[cell, side])].T
            by_face = values.reshape(*subcells.shape, size, -1, size)
            blocks[face[own], :, 0] = by_face[cell, side, :, side]
            to_half = by_face[cell, side, :, side + half - own]
            blocks[face[own], :, 1] = to_half * (half != own)[:, None, None]
        return self._of_other_ranks(blocks)[face[self._on_shared]]


def _addresses(array: Floats) -> Ints:
    """The address of each array[i, j]."""
    i, j = np.ogrid[: array.shape[0], : array.shape[1]]
    return array.ctypes.data + i * array.strides[0] + j * array.strides[1]


def _other_halves(mesh: SplitMesh) -> Ints:
    """For each subcell on half a quadrilateral, that on the other half; else the subcell itself."""
    second = np.flatnonzero(mesh.face_ids % 2)
    other = mesh.everywhere.copy()
    other[second], other[second - 1] = second - 1, second
    return other


def _patches(mesh: SplitMesh, faces: Faces, is_smoothed: Flags) -> tuple[Ints, Ints, list[range]]:
    """The patches' faces, from the bottom up. Collective.

    Returns:
        Where each patch starts, shape (patches + 1,); the faces, patch after patch; and the
        patches of each turn, of which all ranks have equally many.
    """
    columns = columns_of(mesh)
    other_half = _other_halves(mesh)
    is_level = on_floor_or_roof(mesh)

    # A floor or a roof has the height of its centroid in plan, and a wall that of its cell.
    in_plan = is_level * mesh.area * abs(mesh.normal @ columns.up)
    moment = in_plan * (mesh.x[:, 1:] @ columns.up).mean(axis=1)

    def mean_height(moments: Floats, areas: Floats) -> Floats:
        return np.divide(moments, areas, out=np.zeros(len(areas)), where=areas > 0)

    of_cell = mean_height(np.bincount(mesh.cell, moment), np.bincount(mesh.cell, in_plan))
    of_face = mean_height(moment + moment[other_half], in_plan + in_plan[other_half])
    height = np.where(is_level, of_face, of_cell[mesh.cell])

    face, column = faces.of_subcell, columns.of_cell[mesh.cell]
    _, once = np.unique(column * faces.count + face, return_index=True)
    once = once[is_smoothed[face[once]]]
    face, height = face[once], height[once]
    _, patch, lengths = np.unique(column[once], return_inverse=True, return_counts=True)
    turn = _turns(faces, patch, face)
    order = np.lexsort((np.bincount(patch, face) / lengths, turn))
    members = face[np.lexsort((height, order.argsort()[patch]))]
    ends = turn[order].searchsorted(np.arange(largest(mesh.comm, turn) + 2))
    turns = [range(first, end) for first, end in pairwise(ends.tolist())]
    return np.r_[0, lengths[order].cumsum()].astype(np.int32), members, turns


def _turns(faces: Faces, patch: Ints, face: Ints) -> Ints:
    """For each patch, its turn in a sweep: the first that is later than those of the patches that
    own its ghost faces. The arrays list the patches' members. Collective."""
    turn = np.zeros(patch.max(initial=-1) + 1, int)
    is_ghost = face >= faces.owned
    while True:
        of_owner = np.zeros(faces.count, int)
        of_owner[face] = turn[patch]
        faces.update_ghosts(of_owner)
        before = turn.copy()
        np.maximum.at(turn, patch[is_ghost], of_owner[face[is_ghost]] + 1)
        if not largest(faces.comm, turn - before):
            return turn
