"""Where the transport's unknowns and equations stand in the blocks of some primal cells."""

from dataclasses import replace

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import spaces
from brinkflow.forms.transport import METERS
from brinkflow.solver.algebra.library import Library
from brinkflow.solver.transport.condensation import Packs
from brinkflow.solver.transport.space import SoluteSpace


class CellLayout:
    """For cells with equal numbers of sides and of contacts. Per rank.

    A block is assembled with the moments of c and a trace on every side. Of these, the face system
    has the trace on a contact, and c elsewhere.

    Attributes:
        subcells: Shape (cells, sides).
        W: The numbering of g, and of z.
        rows, columns: Those of (ψ, χ, q, meters) and of (g, z, c, trace).
        first_crossing: The row of the first dual face's meter. These follow the outer faces'.
        contact_rows: Those of (ψ, χ, q, meters, μ).
        places: Where the cell's unknowns are in a concentration, as in `CellGroup.columns`.
    """

    def __init__(self, space: SoluteSpace, subcells: Ints, library: Library) -> None:
        """`library` is from `condensation_library`."""
        self.subcells, self.packs = subcells, Packs(library, space, subcells)
        (count, sides), e, cut = subcells.shape, space.elements, space.cut[subcells]
        self.W = W = spaces.fluxes(sides, e)
        U, traces, duals = spaces.scalars(sides, e), spaces.traces(sides, e), sides * e.dim // 2
        self.rows = spaces.stacked(
            W, W, U, spaces.private(sides, METERS), spaces.spare(sides, duals)
        )
        self.columns = spaces.stacked(W, W, U, traces)
        self.contact_rows = spaces.stacked(self.rows, traces)
        self.first_crossing = self.rows.size - duals
        self.places = np.empty((count, U.size), np.int32)
        self.places[:, U.table] = space.dofs[subcells]
        self._order: tuple[Ints, Ints] | None = None
        if not cut.any():
            return

        self.rows = replace(self.rows, size=self.contact_rows.size)
        interior, own = np.split(np.tile(np.arange(U.size), (count, 1)), [-traces.size], axis=1)
        on_contact = np.repeat(cut, space.modes, axis=1)
        shared = own + traces.size * on_contact
        unknowns = np.hstack([interior, own[on_contact].reshape(count, -1), shared])
        on_faces = space.faces.of_subcell[subcells, None] * space.modes + np.arange(space.modes)
        places = np.hstack([self.places, on_faces.reshape(count, -1)], dtype=np.int32)
        self.places = np.take_along_axis(places, unknowns, axis=1)

        def run(first: int, length: int) -> Ints:
            return np.broadcast_to(first + np.arange(length), (count, length))

        meters = sides * METERS + duals
        equations = W.size + unknowns + meters * (unknowns >= U.size)
        self._order = (
            np.hstack([run(0, W.size), equations, run(W.size + U.size, meters)]),
            np.hstack([unknowns, run(U.size, traces.size)]),
        )

    def without_fluxes(self, numbering: spaces.Numbering) -> spaces.Numbering:
        """One of the above, for a block in which g, z, ψ and χ have no places."""
        dropped = 2 * self.W.size
        table, stride = (numbering.table - dropped).clip(-1), 0 * numbering.stride
        return replace(numbering, table=table, stride=stride, size=numbering.size - dropped)

    def arrange(self, blocks: Floats, cells: slice) -> Floats:
        """Sort blocks from which g and z are eliminated. The rows become those of z, of the
        unknowns and of the meters; the columns those of the unknowns and of a trace on each side.
        Blocks without the rows of z stay so.
        """
        if self._order is None:
            return blocks
        rows, columns = (order[cells] for order in self._order)
        if missing := self.rows.size - self.W.size - blocks.shape[1]:
            rows = rows[:, missing:] - missing
        return blocks[np.arange(len(blocks))[:, None, None], rows[..., None], columns[:, None]]
