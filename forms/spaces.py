"""The staggered spaces on one primal cell: which degrees of freedom its subcells share.

A space is a `Numbering` of the dense block of a cell with `sides` subcells. Functions on the whole
mesh are stored without sharing, as a row of degrees of freedom for each subcell. The second half
of this module evaluates such rows; there x is the subcells' corners, of shape (n, dim + 1, dim).
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms.elements import Element, Elements
from brinkflow.meshes import topology
from brinkflow.meshes.split import SplitMesh


@dataclass(frozen=True)
class Numbering:
    """Where an element's degrees of freedom stand in a primal cell's dense block.

    Attributes:
        table: Each subcell's places; shape (sides, degrees of freedom). -1 marks a degree of
            freedom that has no place in the block.
        facet, stride: A degree of freedom on a dual face has the place table + stride * number,
            where the number is that face's within the cell, `SplitMesh.dual[subcell, facet]`. Other
            degrees of freedom have a stride of 0. Shape (degrees of freedom,).
        size: The number of places in the block.
    """

    table: Ints
    facet: Ints
    stride: Ints
    size: int

    def of(self, mesh: SplitMesh, subcells: Ints) -> Ints:
        """The places for subcells of shape (cells, sides); (cells, sides, degrees of freedom)."""
        if not self.stride.any():
            return np.tile(self.table, (len(subcells), 1, 1))
        strides = (self.facet == np.arange(mesh.dim)[:, None]) * self.stride
        moves = mesh.dual.take(subcells.ravel(), axis=0) @ strides.astype(np.float32)
        places = moves.astype(np.int32).reshape(len(subcells), self.table.size)
        places += self.table.ravel()
        return places.reshape(len(subcells), *self.table.shape)

    def only(self, chosen: Ints) -> "Numbering":
        """The numbering of some of the degrees of freedom, in the same block."""
        return Numbering(self.table[:, chosen], self.facet[chosen], self.stride[chosen], self.size)


def unshared(table: Ints, size: int) -> Numbering:
    """A numbering that is the same in every cell, since no dual face moves any of its places."""
    zeros = np.zeros(table.shape[1], np.int32)
    return Numbering(table.astype(np.int32), zeros, zeros, size)


def stacked(*parts: Numbering) -> Numbering:
    """The numbering of a mixed element: each part's places follow those of the part before."""
    starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
    tables = [
        np.where(part.table < 0, -1, part.table + start)
        for part, start in zip(parts, starts, strict=False)
    ]
    facet = np.hstack([part.facet for part in parts])
    stride = np.hstack([part.stride for part in parts])
    return Numbering(np.hstack(tables), facet, stride, starts[-1])


def private(sides: int, count: int) -> Numbering:
    """The numbering of `count` degrees of freedom in each subcell, none of them shared."""
    return unshared(np.arange(sides * count).reshape(sides, count), sides * count)


def spare(sides: int, size: int) -> Numbering:
    """A numbering with `size` places that belong to no subcell."""
    return replace(private(sides, 0), size=size)


def _dual_continuous(sides: int, dim: int, shared: int, dofs: int) -> Numbering:
    """The numbering of an element with `dofs` degrees of freedom, of which `shared` lie on each
    dual face. Those that are private to a subcell have the first places."""
    own = private(sides, dofs - dim * shared)
    facet, moment = np.divmod(np.arange(dofs, dtype=np.int32), shared)
    on_dual = facet < dim
    table = np.hstack([np.tile(own.size + moment[on_dual], (sides, 1)), own.table])
    stride = (shared * on_dual).astype(np.int32)
    return Numbering(table, facet * on_dual, stride, own.size + sides * dim // 2 * shared)


def fluxes(sides: int, elements: Elements) -> Numbering:
    """The numbering of H_h and W_h, for u and z: v·n is shared across dual faces."""
    return _dual_continuous(sides, elements.dim, elements.modes, elements.dim * elements.terms)


def stresses(sides: int, elements: Elements) -> Numbering:
    """The numbering of W_h^B, for L: t·Gn is shared across dual faces."""
    return _dual_continuous(
        sides, elements.dim, (elements.dim - 1) * elements.modes, elements.dim**2 * elements.terms
    )


def rotations(sides: int, elements: Elements) -> Numbering:
    """The numbering of the symmetric stress's rotation ω: one polynomial for all subcells."""
    return unshared(np.tile(np.arange(elements.rotations), (sides, 1)), elements.rotations)


def scalars(sides: int, elements: Elements) -> Numbering:
    """The numbering of Q_h and U_h, for p and c: all interior moments, and then the moments on the
    primal faces, which neighbouring cells share."""
    interior = private(sides, elements.interior)
    face = private(sides, elements.modes)
    return unshared(np.hstack([face.table + interior.size, interior.table]), sides * elements.terms)


def traces(sides: int, elements: Elements) -> Numbering:
    """The numbering of P^k on the primal faces: the scalar element without its interior moments."""
    face = private(sides, elements.modes)
    return unshared(np.hstack([face.table, np.full((sides, elements.interior), -1)]), face.size)


def _jacobians(x: Floats) -> tuple[Floats, Floats]:
    """The Jacobians, of shape (n, dim, dim), and their determinants, of shape (n, 1, 1)."""
    dim = x.shape[2]
    spokes = x.reshape(len(x), (dim + 1) * dim) @ topology.to_spokes(dim)[:, dim:]
    return spokes.reshape(-1, dim, dim).transpose(0, 2, 1), _determinants(x)[:, None, None]


def _determinants(x: Floats) -> Floats:
    return topology.volumes(x[:, 0], x[:, 1:]) * math.factorial(x.shape[2])


@cache
def _to_components(elements: Elements, name: str) -> Floats:
    """The reference basis of the element `name`, with each component in the scalar basis; shape
    (degrees of freedom, components, terms)."""
    element: Element = getattr(elements, name)
    values = element.tabulate(0, elements.scalar.points)[0]
    return np.einsum("sp,pdc->dcs", elements.scalar.interpolation_matrix, values, order="C")


def piola(x: Floats) -> Floats:
    """The contravariant Piola map, J / det J. Its shape is (dim, dim, n), since NumPy is quick
    along a long last axis."""
    jacobian, determinant = _jacobians(x)
    return np.ascontiguousarray((jacobian / determinant).transpose(1, 2, 0))


def flux_components(mapping: Floats, elements: Elements, dofs: Floats) -> Floats:
    """A function of H_h, with each component in the scalar basis; shape (n, dim, terms).

    `mapping` is from `piola`.
    """
    reference = _to_components(elements, "flux").transpose(1, 2, 0) @ dofs.T
    result = np.empty((len(dofs), elements.dim, elements.terms))
    for i, row in enumerate(mapping):
        result[:, i] = np.einsum("jn,jtn->tn", row, reference).T
    return result


def flux_dofs(x: Floats, elements: Elements, values: Floats) -> Floats:
    """The degrees of freedom in H_h of values (n, p, dim) at the element's interpolation points."""
    jacobian, determinant = _jacobians(x)
    reference = np.linalg.solve(jacobian / determinant, values.transpose(0, 2, 1))
    return reference.reshape(len(x), -1) @ elements.flux.interpolation_matrix.T


def stress_components(x: Floats, elements: Elements, dofs: Floats) -> Floats:
    """A function of W_h^B, J^-T Ĝ J^T / det J, in the scalar basis; shape (n, dim, dim, terms)."""
    jacobian, determinant = _jacobians(x)
    G = np.tensordot(dofs, _to_components(elements, "stress"), 1).reshape(
        -1, elements.dim, elements.dim, elements.terms
    )
    left = np.einsum("nai,nabt->nibt", np.linalg.inv(jacobian), G)
    return np.einsum("njb,nibt->nijt", jacobian / determinant, left)


def divergence(x: Floats, elements: Elements, dofs: Floats, points: Floats) -> Floats:
    """The divergence of a function of H_h at reference points; shape (n, p)."""
    table = np.einsum("ipdi->dp", elements.flux.tabulate(1, points)[1:])
    return dofs @ table / _determinants(x)[:, None]


def dual_flows(mesh: SplitMesh, elements: Elements, dofs: Floats) -> Floats:
    """The flux of a function of H_h through each dual face of `SplitMesh.links`, from its first
    subcell to its second."""
    subcell, facet = np.divmod(mesh.links[:, 0], elements.dim)
    outward = mesh.orientation[subcell] * np.where(facet % 2, 1, -1)
    return outward * dofs[subcell, facet * elements.modes] / math.factorial(elements.dim - 1)
