"""Keeps the heads that are reported within bounds. The flow's own pressure is left as it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from brinkflow.casefile.problem import Point, Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh


@dataclass(frozen=True)
class HeadLimiter:
    """Clips the piezometric pressure p - ρ0 g·x, which is the head in units of pressure. Per rank.

    A polynomial is clipped at its nodes. Unlike a scaling about its mean, that leaves a given head
    on its boundary as it is.

    Attributes:
        low, high: The bounds; either may be infinite.
    """

    problem: Problem
    mesh: SplitMesh
    elements: Elements
    low: float
    high: float

    def correction(self, pressure: Floats, subcells: Ints | slice = slice(None)) -> Floats:
        """What to add to a pressure field on some subcells; shape (subcells, 1, terms)."""
        at_nodes, from_nodes = _nodal_basis(self.elements)
        values = piezometric(self.problem, self.mesh, self.elements, pressure, subcells) @ at_nodes
        return ((values.clip(self.low, self.high) - values) @ from_nodes)[:, None]

    def clipped(self, points: Sequence[Point] | Floats, pressures: Floats) -> Floats:
        """The pressures at some points, which between the nodes may pass a bound a little."""
        weight = self.problem.weight or np.zeros(self.mesh.dim)
        hydrostatic = np.reshape(points, (-1, self.mesh.dim)) @ np.array(weight)
        return pressures.clip(self.low + hydrostatic, self.high + hydrostatic)

    def field_bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of the field that has constant ones, by its name."""
        if weight := self.problem.specific_weight:
            return {"head": (self.low / weight, self.high / weight)}
        return {"pressure": (self.low, self.high)}


def piezometric(
    problem: Problem,
    mesh: SplitMesh,
    elements: Elements,
    pressure: Floats,
    subcells: Ints | slice = slice(None),
) -> Floats:
    """p - ρ0 g·x on some subcells, from the whole field p; shape (subcells, terms). Per rank."""
    if problem.weight is None:
        return pressure[subcells, 0]
    at_corners = mesh.x[subcells] @ np.array(problem.weight)
    return pressure[subcells, 0] - at_corners @ _from_corners(elements)


@cache
def _from_corners(elements: Elements) -> Floats:
    return elements.from_corners


@cache
def _nodal_basis(elements: Elements) -> tuple[Floats, Floats]:
    """The matrix that takes a row of coefficients to its values at the nodes, and its inverse."""
    at_nodes = elements.basis(simplex.lattice(elements.dim, elements.degree)).T
    return at_nodes, np.linalg.inv(at_nodes)
