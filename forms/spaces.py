"""The staggered spaces on one primal cell: which degrees of freedom its subcells share.

Every function gives a `Numbering` for a cell with `sides` subcells. Functions on the whole
mesh are stored without sharing, as a row of degrees of freedom for each subcell.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.forms import elements
from brinkflow.meshes.split import SplitMesh


@dataclass(frozen=True)
class Numbering:
    """Where an element's degrees of freedom stand in a primal cell's dense block.

    Attributes:
        table: Shape (sides, 2, element's terms), the middle axis being `SplitMesh.flipped`.
            -1 marks one that has no place in the block.
        size: The number of places.
    """

    table: Ints
    size: int

    def of(self, mesh: SplitMesh, subcells: Ints) -> Ints:
        """The places for subcells of shape (cells, sides); shape (cells, sides, terms)."""
        return self.table[np.arange(len(self.table)), mesh.flipped[subcells]]


def stacked(*parts: Numbering) -> Numbering:
    """The numbering of a mixed element: each part's places follow those of the part before."""
    starts = np.cumsum([0, *(part.size for part in parts)])
    tables = [np.where(p.table < 0, -1, p.table + s) for p, s in zip(parts, starts, strict=False)]
    return Numbering(np.concatenate(tables, axis=2).astype(np.int32), int(starts[-1]))


def private(sides: int, count: int) -> Numbering:
    """Degrees of freedom that belong to one subcell each."""
    table = np.arange(sides * count).reshape(sides, 1, count)
    return Numbering(np.repeat(table, 2, axis=1), sides * count)


def dual_continuous(sides: int, degree: int, terms: int) -> Numbering:
    """H_h, W_h and W_h^B: the moments on a dual face are shared. Private ones come first."""
    modes = degree + 1
    own = private(sides, terms - 2 * modes)
    here = own.size + np.arange(sides * modes).reshape(sides, modes)
    ahead = np.roll(here, -1, axis=0)
    spokes = np.stack([np.hstack([ahead, here]), np.hstack([here, ahead])], axis=1)
    return Numbering(np.concatenate([spokes, own.table], axis=2), own.size + sides * modes)


def primal_continuous(sides: int, degree: int) -> Numbering:
    """Q_h and U_h: all interior moments, then those on the primal faces, which cells share."""
    interior, face = private(sides, elements.terms(degree - 1)), private(sides, degree + 1)
    table = np.concatenate([face.table + interior.size, interior.table], axis=2)
    return Numbering(table, interior.size + face.size)


def traces(sides: int, degree: int) -> Numbering:
    """P^k on the primal faces: the scalar element without its interior moments."""
    face = private(sides, degree + 1)
    dropped = np.full((sides, 2, elements.terms(degree - 1)), -1)
    return Numbering(np.concatenate([face.table, dropped], axis=2), face.size)


def _jacobians(x: Floats) -> tuple[Floats, Floats]:
    """J, shape (n, 2, 2), and its determinant, shape (n, 1, 1), for corners of shape (n, 3, 2)."""
    jacobian = (x[:, 1:] - x[:, :1]).transpose(0, 2, 1)
    determinant = jacobian[:, 0, 0] * jacobian[:, 1, 1] - jacobian[:, 0, 1] * jacobian[:, 1, 0]
    return jacobian, determinant[:, None, None]


@cache
def _to_components(make: Callable[[int], elements.Element], degree: int) -> Floats:
    """An element's reference basis, by components in the scalar basis; (dofs, c, terms)."""
    scalar = elements.scalar_element(degree)
    values = make(degree).tabulate(0, scalar.points)[0]
    return np.einsum("sp,pdc->dcs", scalar.interpolation_matrix, values, order="C")


def piola(x: Floats) -> Floats:
    """The map of H_h, J / det J; shape (2, 2, n), since NumPy is quick along a long last axis."""
    jacobian, determinant = _jacobians(x)
    return np.ascontiguousarray((jacobian / determinant).transpose(1, 2, 0))


def flux_components(mapping: Floats, degree: int, dofs: Floats) -> Floats:
    """A function of H_h as x and y components in the scalar basis; shape (n, 2, terms)."""
    first, second = _to_components(elements.flux_element, degree).transpose(1, 2, 0) @ dofs.T
    mapped = mapping[:, 0, None] * first + mapping[:, 1, None] * second
    return np.ascontiguousarray(mapped.transpose(2, 0, 1))


def stress_components(x: Floats, degree: int, dofs: Floats) -> Floats:
    """A function of W_h^B, J^-T Ĝ J^T / det J, row by row; shape (n, 4, terms)."""
    jacobian, determinant = _jacobians(x)
    left = jacobian[:, ::-1, ::-1] * [[1, -1], [-1, 1]] / determinant
    mapping = np.einsum("nia,njb->nijab", left, jacobian / determinant).reshape(-1, 4, 4)
    return mapping @ np.tensordot(dofs, _to_components(elements.stress_element, degree), 1)


def divergence(x: Floats, degree: int, dofs: Floats, points: Floats) -> Floats:
    """The divergence of a function of H_h at reference points; shape (n, p)."""
    table = elements.flux_element(degree).tabulate(1, points)
    return dofs @ (table[1, :, :, 0] + table[2, :, :, 1]).T / _jacobians(x)[1][:, 0]
