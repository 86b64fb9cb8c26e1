"""The numbering of the rows and columns in the transport's block for a primal cell.

The symbols are those of `forms/transport.py`: the unknowns g, z, c and the trace (c_b or ĉ) are
tested by ψ, χ, q and μ. Further rows hold flux functionals.
"""

from dataclasses import replace

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import spaces
from brinkflow.forms.transport import FLUX_FUNCTIONALS
from brinkflow.solver.algebra.library import Library
from brinkflow.solver.transport.condensation import PackedCells, condensation_library
from brinkflow.solver.transport.space import SoluteSpace


class CellLayout:
    """The numbering for cells with equal numbers of sides and of contacts. Per rank.

    A block is assembled with the moments of c, and with a trace on every side. The unknown that a
    side shares with the next cell is the trace on a contact, and c's face moments elsewhere.
    `arrange` moves those to the end, where static condensation needs them.

    Args:
        library: From `condensation_library`.

    Attributes:
        subcells: Shape (cells, sides).
        W: The numbering of g within a cell, which is also that of z.
        rows: The numbering of (ψ, χ, q, the outer faces' functionals, the dual faces' functionals).
        contact_rows: The same, followed by μ.
        columns: The numbering of (g, z, c, trace).
        first_dual_face_row: The row of the first dual face's flux functional.
        dofs: The indices of each cell's unknowns in a concentration, as in `CellGroup.columns`.
    """

    def __init__(self, space: SoluteSpace, subcells: Ints, library: Library) -> None:
        count, sides = subcells.shape
        elements = space.elements
        self.subcells = subcells
        self.packed = PackedCells(library, space, subcells)
        self.W = W = spaces.fluxes(sides, elements)
        U = spaces.scalars(sides, elements)
        traces = spaces.traces(sides, elements)
        dual_faces = sides * elements.dim // 2
        functionals = spaces.private(sides, FLUX_FUNCTIONALS), spaces.spare(sides, dual_faces)
        self.rows = spaces.stacked(W, W, U, *functionals)
        self.columns = spaces.stacked(W, W, U, traces)
        self.contact_rows = spaces.stacked(self.rows, traces)
        self.first_dual_face_row = self.rows.size - dual_faces
        self.dofs = np.empty((count, U.size), np.int32)
        self.dofs[:, U.table] = space.dofs[subcells]
        #: For each cell, the rows and the columns that `arrange` takes; None for all, in order.
        self._order: tuple[Ints, Ints] | None = None
        on_contact = space.on_contact[subcells]
        if not on_contact.any():
            return

        # The unknowns, by their positions in (c, trace): the interior moments, c's own moments on
        # each contact, and then what each side shares with the next cell.
        self.rows = replace(self.rows, size=self.contact_rows.size)
        interior, face = np.split(np.tile(np.arange(U.size), (count, 1)), [-traces.size], axis=1)
        is_on_contact = np.repeat(on_contact, space.modes, axis=1)
        shared = np.where(is_on_contact, face + traces.size, face)
        unknowns = np.hstack([interior, face[is_on_contact].reshape(count, -1), shared])
        trace_dofs = space.faces.of_subcell[subcells, None] * space.modes + np.arange(space.modes)
        dofs = np.hstack([self.dofs, trace_dofs.reshape(count, -1)], dtype=np.int32)
        self.dofs = np.take_along_axis(dofs, unknowns, axis=1)

        def consecutive(first: int, length: int) -> Ints:
            return np.broadcast_to(first + np.arange(length), (count, length))

        # The functionals' rows lie between those of q and those of μ.
        functional_count = sides * FLUX_FUNCTIONALS + dual_faces
        equations = W.size + np.where(unknowns >= U.size, unknowns + functional_count, unknowns)
        functional_rows = consecutive(W.size + U.size, functional_count)
        self._order = (
            np.hstack([consecutive(0, W.size), equations, functional_rows]),
            np.hstack([unknowns, consecutive(U.size, traces.size)]),
        )

    def without_fluxes(self, numbering: spaces.Numbering) -> spaces.Numbering:
        """One of this layout's numberings, for a block that leaves out g, z, ψ and χ."""
        dropped = 2 * self.W.size
        table = (numbering.table - dropped).clip(-1)
        stride = 0 * numbering.stride
        return replace(numbering, table=table, stride=stride, size=numbering.size - dropped)

    def arrange(self, blocks: Floats, cells: slice) -> Floats:
        """Reorder the blocks of some cells, from which g and z are eliminated.

        The rows become those of z (if the blocks have them), the unknowns' equations, and the flux
        functionals. The columns become those of the unknowns, and of a trace on each side.
        """
        if self._order is None:
            return blocks
        rows, columns = (order[cells] for order in self._order)
        if missing := self.rows.size - self.W.size - blocks.shape[1]:
            rows = rows[:, missing:] - missing
        return blocks[np.arange(len(blocks))[:, None, None], rows[..., None], columns[:, None]]


def cell_layouts(space: SoluteSpace) -> list[CellLayout]:
    """A layout for each number of sides and of contacts among this rank's cells. Collective."""
    library = condensation_library(space)
    layouts = []
    for sides, cells in space.mesh.shapes():
        subcells = space.mesh.subcells(cells, sides)
        contacts = space.on_contact[subcells].sum(axis=1)
        layouts += [
            CellLayout(space, subcells[contacts == n], library) for n in np.unique(contacts)
        ]
    return layouts
