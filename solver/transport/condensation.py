"""Static condensation of a stage's matrix onto the primal faces, by `condensation.h`.

The C code works on *packs* of four cells, one in each SIMD lane. A cell's *inner* unknowns are
eliminated, and its *outer* ones are those of its faces.
"""

import math
from collections.abc import Iterator

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.algebra.library import Library, load_library
from brinkflow.solver.transport.space import SoluteSpace

_LANES = 4


def condensation_library(space: SoluteSpace) -> Library:
    """The C functions, compiled for this space's dimension and degree. Collective."""
    sizes = {"DIM": space.mesh.dim, "MODES": space.modes, "INTERIOR": space.elements.interior}
    return load_library(space.mesh.comm, __file__, **sizes, LANES=_LANES)


def _aligned(*shape: int) -> Floats:
    """An empty array of shape (*shape, lanes) that starts on a cache line of 64 bytes."""
    size = math.prod(shape) * _LANES
    buffer = np.empty(size + 8)
    first = -buffer.ctypes.data % 64 // 8
    return buffer[first : first + size].reshape(*shape, _LANES)


def _packed(rows: np.ndarray) -> np.ndarray:
    """From shape (cells, n) to (packs, n, lanes). Copies of the last cell fill the last pack."""
    filled = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % _LANES, axis=0)])
    return filled.reshape(-1, _LANES, rows.shape[1]).transpose(0, 2, 1).copy()


class PackedCells:
    """Cells with equal numbers of sides and of contacts, laid out for the C functions. Per rank.

    Each cell's sides are reordered so that its contacts come first.

    Attributes:
        shape: The numbers of sides and of contacts.
        inner, outer: The numbers of a cell's unknowns of either kind.
        faces: Each cell's primal faces; shape (cells, sides).
        starts, mass, order: As in `condensation.h`.
        add_mass_times: Given a concentration c and a load vector, it adds M c to the load vector.
    """

    def __init__(self, library: Library, space: SoluteSpace, subcells: Ints) -> None:
        count, sides = subcells.shape
        modes = space.modes
        interior = space.elements.interior
        contacts = int(space.on_contact[subcells[0]].sum())
        self.library = library
        self.shape = sides, contacts
        self.inner = sides * interior + contacts * modes
        self.outer = sides * modes

        side_order = np.argsort(~space.on_contact[subcells], axis=1, kind="stable")
        subcells = np.take_along_axis(subcells, side_order, axis=1)
        self.faces = space.faces.of_subcell[subcells]
        interior_starts = space.dofs[subcells, modes]
        contact_starts = space.dofs[subcells[:, :contacts], 0]
        self.starts = _packed(np.hstack([interior_starts, contact_starts, modes * self.faces]))

        self._subcells = subcells
        self._upper_triangle = np.flatnonzero(np.tri(modes + interior).T)
        self.mass = _aligned(len(self.starts), sides * len(self._upper_triangle))
        self.set_mass(space.mass)

        def by_side(length: int) -> Ints:
            """The rows of unknowns of which each side has so many, in the new order of sides."""
            return (length * side_order[..., None] + np.arange(length)).reshape(count, -1)

        on_contacts = np.tile(np.arange(sides * interior, self.inner), (count, 1))
        rows = by_side(interior), on_contacts, self.inner + by_side(modes)
        self.order = np.hstack(rows, dtype=np.int32)
        self.add_mass_times = library.bound(
            "add_mass_times", count, *self.shape, self.starts, self.mass
        )

    def set_mass(self, mass: Floats) -> None:
        """Take the mass matrices of all subcells."""
        own = mass.reshape(len(mass), -1).take(self._subcells, axis=0)
        self.mass[:] = _packed(own.take(self._upper_triangle, axis=2).reshape(len(own), -1))


class StaticCondensation:
    """The static condensation of M + γΔt A on some cells. Per rank.

    Exhaust `schur_complements` first, since that computes the factors.

    Attributes:
        condense: Eliminates the inner unknowns from a right-hand side, in place.
        recover: Completes the inner unknowns of a solution from its outer ones, in place.
    """

    def __init__(self, cells: PackedCells, gamma_dt: float) -> None:
        self._cells = cells
        self._gamma_dt = gamma_dt
        packs = len(cells.starts)
        self._forward = _aligned(packs, cells.inner + cells.outer, cells.inner)
        self._backward = _aligned(packs, cells.inner, cells.outer)
        layout = len(cells.faces), *cells.shape, cells.starts
        self.condense = cells.library.bound("condense", *layout, self._forward)
        self.recover = cells.library.bound("recover", *layout, self._backward)

    def schur_complements(self, operator: Floats) -> Iterator[tuple[Ints, Floats]]:
        """For one batch of cells after another: their faces, (cells, sides), and their Schur
        complements, (cells, outer, outer). `operator` is A, as in `CellGroup`."""
        cells = self._cells
        work = _aligned(*operator.shape[1:])
        for packs in batches(len(cells.starts), 16 * _LANES * cells.outer**2):
            batch = slice(_LANES * packs.start, _LANES * packs.stop)
            faces = cells.faces[batch]
            schur = np.empty((len(faces), cells.outer, cells.outer))
            inputs = cells.mass[packs], self._gamma_dt, operator[batch], cells.order[batch]
            outputs = self._forward[packs], self._backward[packs], schur
            cells.library.factor(len(faces), *cells.shape, *inputs, *outputs, work)
            yield faces, schur
