"""Where the flow's unknowns stand in the dense block of a primal cell."""

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import spaces
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.face_values import face_shape


class CellLayout:
    """The numbering of some cells of one shape and one model. No coefficient affects it. Per rank.

    A cell's unknowns come in this order. A Darcy cell has only those of u and p.

        inner:  the stress L, or else σ and the rotation ω;  u;  the interior moments of p
        face:   p on each face;  û_n on each face;  each û_t on each face

    Attributes:
        subcells: The subcells of each cell; shape (cells, sides).
        numbering: That of all of a cell's unknowns, of which there are `size`.
        inner_size: The number of inner unknowns.
        stress_rows, velocity_rows, pressure_rows, face_rows: The parts of a cell's unknowns. ω
            counts as stress, and `pressure_rows` has the interior moments only.
        balance_rows: The row of each subcell's mean pressure, which is its water balance.
        face_unknowns: The indices of each cell's face unknowns in a flattened array of shape
            (faces, fields, modes); shape (cells, face unknowns).
        face_pressures, mean_pressures: Among a cell's face unknowns, all moments of p, and the
            mean of p on each face.
        places: For each degree of freedom of each subcell, its row in the cell's block, or -1;
            shape (cells, sides, degrees of freedom).
        stress_dofs, velocity_dofs, pressure_dofs: The degrees of freedom of L or σ, of u and of p,
            among those of a subcell.
        momentum_dofs, momentum_rows: u with û_t, on which the inertia and the jump penalty act:
            among a subcell's degrees of freedom, and among a cell's unknowns.
    """

    def __init__(
        self,
        mesh: SplitMesh,
        elements: Elements,
        subcells: Ints,
        is_brinkman: bool,
        has_rotation: bool,
    ) -> None:
        self.mesh = mesh
        self.elements = elements
        self.subcells = subcells
        self.is_brinkman = is_brinkman
        sides = subcells.shape[1]
        modes = elements.modes

        stresses = []
        traces = []
        if is_brinkman:
            stresses.append(spaces.stresses(sides, elements))
            traces = [spaces.traces(sides, elements)] * mesh.dim
        if has_rotation:
            stresses.append(spaces.rotations(sides, elements))
        velocity = spaces.fluxes(sides, elements)
        pressure = spaces.scalars(sides, elements)
        self.numbering = spaces.stacked(*stresses, velocity, pressure, *traces)
        self.size = self.numbering.size
        self.places = self.numbering.of(mesh, subcells)
        #: For each of `velocity_dofs`, the number of subcells that share it.
        self.velocity_multiplicity = np.where(velocity.stride > 0, 2, 1)

        _, mesh_fields, _ = face_shape(mesh, elements)
        own_fields = np.arange(mesh_fields if is_brinkman else 1, dtype=np.int32)
        faces = mesh.faces.of_subcell[subcells]
        blocks = mesh_fields * faces[:, None, :] + own_fields[:, None]  # (cells, fields, sides)
        unknowns = modes * blocks[..., None] + np.arange(modes, dtype=np.int32)
        self.face_unknowns = unknowns.reshape(len(faces), -1)
        self.face_pressures = slice(0, sides * modes)
        self.mean_pressures = slice(0, sides * modes, modes)

        self.inner_size = self.size - self.face_unknowns.shape[1]
        self.stress_rows = slice(0, sum(part.size for part in stresses))
        self.velocity_rows = slice(self.stress_rows.stop, self.stress_rows.stop + velocity.size)
        self.pressure_rows = slice(self.velocity_rows.stop, self.inner_size)
        self.balance_rows = slice(self.pressure_rows.start, self.inner_size, elements.interior)
        self.face_rows = slice(self.inner_size, None)
        first_tangential_row = self.inner_size + 2 * sides * modes
        self.momentum_rows = np.r_[self.velocity_rows, first_tangential_row : self.size]

        dofs = np.arange(self.places.shape[2])
        first_velocity = sum(part.table.shape[1] for part in stresses)
        first_pressure = first_velocity + mesh.dim * elements.terms
        first_normal = first_pressure + elements.terms
        first_tangential = first_normal + elements.terms
        self.stress_dofs = np.arange(mesh.dim**2 * elements.terms if is_brinkman else 0)
        self.velocity_dofs = dofs[first_velocity:first_pressure]
        self.pressure_dofs = dofs[first_pressure:first_normal]
        self.momentum_dofs = np.r_[self.velocity_dofs, dofs[first_tangential:]]

    def on_subcells(self, unknowns: Floats, batch: slice, dofs: Ints | slice) -> Floats:
        """Some degrees of freedom of each subcell, shape (cells, sides, dofs), from a row of
        unknowns for each cell of a batch."""
        starts = unknowns.shape[1] * np.arange(len(unknowns))[:, None, None]
        return unknowns.take(starts + self.places[batch][:, :, dofs])

    def summed(self, dofs: Ints, vectors: Floats) -> Floats:
        """The cells' vectors, shape (cells, size), from their subcells' entries for these degrees
        of freedom, shape (cells, sides, dofs)."""
        count = len(vectors)
        starts = self.size * np.arange(count)[:, None, None]
        indices = (starts + self.places[:, :, dofs]).ravel()
        return np.bincount(indices, vectors.ravel(), count * self.size).reshape(count, self.size)
