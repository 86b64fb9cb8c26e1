"""The functions of `condensation.h`: a stage's inner unknowns, eliminated and found again."""

import math
from collections.abc import Iterator

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.library import Library, load_library
from brinkflow.solver.transport.space import SoluteSpace

_LANES = 4


def condensation_library(space: SoluteSpace) -> Library:
    """Collective."""
    sizes = {"DIM": space.mesh.dim, "MODES": space.modes, "INTERIOR": space.elements.interior}
    return load_library(space.mesh.comm, __file__, **sizes, LANES=_LANES)


def _aligned(*shape: int) -> Floats:
    """An empty array of lanes, none of which lies across two lines of the cache."""
    room = np.empty(math.prod(shape) * _LANES + 8)
    return room[-room.ctypes.data % 64 // 8 :][: len(room) - 8].reshape(*shape, _LANES)


def _packed(rows: np.ndarray) -> np.ndarray:
    """From shape (cells, n) to (packs, n, lanes)."""
    filled = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % _LANES, axis=0)])
    return filled.reshape(-1, _LANES, rows.shape[1]).transpose(0, 2, 1).copy()


class Packs:
    """Cells with equal numbers of sides and of contacts, as the C functions take them. Per rank.

    Attributes:
        faces: Each cell's, with its contacts first; shape (cells, sides).
    """

    def __init__(self, library: Library, space: SoluteSpace, subcells: Ints) -> None:
        self.library, (count, sides), modes = library, subcells.shape, space.modes
        cuts, interior = int(space.cut[subcells[0]].sum()), space.elements.interior
        self.shape, self.outer = (sides, cuts), sides * modes
        self.inner = sides * interior + cuts * modes
        turned = np.argsort(~space.cut[subcells], axis=1, kind="stable")
        subcells = np.take_along_axis(subcells, turned, axis=1)
        self.faces = space.faces.of_subcell[subcells]
        runs = space.dofs[subcells, modes], space.dofs[subcells[:, :cuts], 0], modes * self.faces
        self.starts = _packed(np.hstack(runs))
        upper = np.flatnonzero(np.tri(modes + interior).T)
        mass = space.mass.reshape(-1, (modes + interior) ** 2).take(upper, axis=1)
        self.mass = _aligned(len(self.starts), sides * len(upper))
        self.mass[:] = _packed(mass.take(subcells, axis=0).reshape(count, -1))

        def moments(length: int) -> Ints:
            return (length * turned[..., None] + np.arange(length)).reshape(count, -1)

        on_contacts = np.tile(np.arange(sides * interior, self.inner), (count, 1))
        rows = moments(interior), on_contacts, self.inner + moments(modes)
        self.order = np.hstack(rows, dtype=np.int32)
        #: Given a concentration and a load, it adds the mass matrix times the first to the second.
        self.add_mass_times = library.bound(
            "add_mass_times", count, *self.shape, self.starts, self.mass
        )


class Condensed:
    """M + θA on some packs. Per rank. Its first use is `schur_complements`, to their end."""

    def __init__(self, packs: Packs, gamma_dt: float) -> None:
        self._packs, self._gamma_dt, count = packs, gamma_dt, len(packs.starts)
        self._forward = _aligned(count, packs.inner + packs.outer, packs.inner)
        self._backward = _aligned(count, packs.inner, packs.outer)
        library, given = packs.library, (len(packs.faces), *packs.shape, packs.starts)
        #: Both work in place: on the right-hand side, and on the solution. See `condensation.h`.
        self.condense = library.bound("condense", *given, self._forward)
        self.recover = library.bound("recover", *given, self._backward)

    def schur_complements(self, operator: Floats) -> Iterator[tuple[Ints, Floats]]:
        """For one batch of cells after another, their faces and their matrices on those."""
        packs = self._packs
        work = _aligned(*operator.shape[1:])
        for batch in batches(len(packs.starts), 16 * _LANES * packs.outer**2):
            cells = slice(_LANES * batch.start, _LANES * batch.stop)
            faces = packs.faces[cells]
            schur = np.empty((len(faces), packs.outer, packs.outer))
            packs.library.factor(
                *(len(faces), *packs.shape, packs.mass[batch], self._gamma_dt, operator[cells]),
                *(packs.order[cells], self._forward[batch], self._backward[batch], schur, work),
            )
            yield faces, schur
