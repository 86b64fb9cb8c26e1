"""The unknowns on the primal faces, which static condensation leaves."""

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.face_system import FaceSystem

#: The fields of a face. Every face has the moments of the pressure p. One that a Brinkman cell
#: touches also has those of the velocity's trace û: the normal part, and each tangential part.
PRESSURE = 0
NORMAL = 1
TANGENTIAL = slice(2, None)
VELOCITY = slice(1, None)


def face_shape(mesh: SplitMesh, elements: Elements) -> tuple[int, int, int]:
    """(faces, fields, modes), the shape of an array of face unknowns. In a mesh without Brinkman
    cells the pressure is the only field."""
    fields = 1 + mesh.dim if mesh.counts.pools else 1
    return mesh.faces.count, fields, elements.modes


def number_face_unknowns(mesh: SplitMesh, elements: Elements) -> FaceSystem:
    """The global numbering of the fields that each face has. Collective."""
    faces, fields, modes = face_shape(mesh, elements)
    exists = np.ones((faces, fields), bool)
    exists[:, VELOCITY] = mesh.brinkman_faces()[:, None]
    return FaceSystem(mesh.faces, exists, modes)


def two_sum(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The rounded sum a + b, and its exact rounding error (Knuth's algorithm)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


class FaceValues:
    """The face unknowns in twice the working precision, as the unevaluated sum `high + low`.

    One float would not do: water in a pool is driven by differences far below the last digit of
    its pressure. Both parts have shape (faces, fields, modes), and start at zero.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.high: Floats = np.zeros(shape)
        self.low: Floats = np.zeros(shape)

    def add(self, increment: Floats) -> None:
        total, error = two_sum(self.high, increment)
        self.high, self.low = two_sum(total, self.low + error)

    def copy(self) -> "FaceValues":
        other = FaceValues(self.high.shape)
        other.high[:], other.low[:] = self.high, self.low
        return other

    def towards(self, other: "FaceValues", fraction: float) -> "FaceValues":
        """The values at a fraction of the way to others."""
        between = self.copy()
        for part in (other.high - self.high, other.low - self.low):
            between.add(fraction * part)
        return between
