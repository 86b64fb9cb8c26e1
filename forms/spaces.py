"""The staggered spaces on one primal cell: which degrees of freedom its subcells share.

Every function gives a `Numbering` for a cell with `sides` subcells. Functions on the whole mesh
are stored without sharing, as a row of degrees of freedom for each subcell.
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
        table: Shape (sides, degrees of freedom). -1 marks one that has no place in the block.
        facet, stride: One on a dual face moves by its stride for each number in `SplitMesh.dual`.
            Others have a stride of 0. Shape (degrees of freedom,).
        size: The number of places.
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
        """That of some of the degrees of freedom, in the same block."""
        return Numbering(self.table[:, chosen], self.facet[chosen], self.stride[chosen], self.size)


def unshared(table: Ints, size: int) -> Numbering:
    nothing = np.zeros(table.shape[1], np.int32)
    return Numbering(table.astype(np.int32), nothing, nothing, size)


def stacked(*parts: Numbering) -> Numbering:
    """The numbering of a mixed element: each part's places follow those of the part before."""
    starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
    tables = [np.where(p.table < 0, -1, p.table + s) for p, s in zip(parts, starts, strict=False)]
    facet, stride = np.hstack([p.facet for p in parts]), np.hstack([p.stride for p in parts])
    return Numbering(np.hstack(tables), facet, stride, starts[-1])


def private(sides: int, count: int) -> Numbering:
    """Degrees of freedom that belong to one subcell each."""
    return unshared(np.arange(sides * count).reshape(sides, count), sides * count)


def spare(sides: int, size: int) -> Numbering:
    """Places that belong to no subcell."""
    return replace(private(sides, 0), size=size)


def _dual_continuous(sides: int, dim: int, shared: int, dofs: int) -> Numbering:
    """So many moments on each dual face are shared. Private ones have the first places."""
    own = private(sides, dofs - dim * shared)
    facet, moment = np.divmod(np.arange(dofs, dtype=np.int32), shared)
    on_dual = facet < dim
    table = np.hstack([np.tile(own.size + moment[on_dual], (sides, 1)), own.table])
    stride = (shared * on_dual).astype(np.int32)
    return Numbering(table, facet * on_dual, stride, own.size + sides * dim // 2 * shared)


def fluxes(sides: int, e: Elements) -> Numbering:
    """H_h and W_h."""
    return _dual_continuous(sides, e.dim, e.modes, e.dim * e.terms)


def stresses(sides: int, e: Elements) -> Numbering:
    """W_h^B."""
    return _dual_continuous(sides, e.dim, (e.dim - 1) * e.modes, e.dim**2 * e.terms)


def rotations(sides: int, e: Elements) -> Numbering:
    """The symmetric stress's ω: one polynomial for all subcells."""
    return unshared(np.tile(np.arange(e.rotations), (sides, 1)), e.rotations)


def scalars(sides: int, e: Elements) -> Numbering:
    """Q_h and U_h: all interior moments, then those on the primal faces, which cells share."""
    interior, face = private(sides, e.interior), private(sides, e.modes)
    return unshared(np.hstack([face.table + interior.size, interior.table]), sides * e.terms)


def traces(sides: int, e: Elements) -> Numbering:
    """P^k on the primal faces: the scalar element without its interior moments."""
    face = private(sides, e.modes)
    return unshared(np.hstack([face.table, np.full((sides, e.interior), -1)]), face.size)


def _jacobians(x: Floats) -> tuple[Floats, Floats]:
    """J, (n, dim, dim), and its determinant, (n, 1, 1), for corners of shape (n, dim + 1, dim)."""
    dim = x.shape[2]
    spokes = x.reshape(len(x), (dim + 1) * dim) @ topology.to_spokes(dim)[:, dim:]
    return spokes.reshape(-1, dim, dim).transpose(0, 2, 1), _determinants(x)[:, None, None]


def _determinants(x: Floats) -> Floats:
    return topology.volumes(x[:, 0], x[:, 1:]) * math.factorial(x.shape[2])


@cache
def _to_components(e: Elements, name: str) -> Floats:
    """An element's reference basis, by components in the scalar basis; (dofs, c, terms)."""
    element: Element = getattr(e, name)
    values = element.tabulate(0, e.scalar.points)[0]
    return np.einsum("sp,pdc->dcs", e.scalar.interpolation_matrix, values, order="C")


def piola(x: Floats) -> Floats:
    """The map of H_h, J / det J; (dim, dim, n), since NumPy is quick along a long last axis."""
    jacobian, determinant = _jacobians(x)
    return np.ascontiguousarray((jacobian / determinant).transpose(1, 2, 0))


def flux_components(mapping: Floats, e: Elements, dofs: Floats) -> Floats:
    """A function of H_h by components in the scalar basis; shape (n, dim, terms)."""
    reference = _to_components(e, "flux").transpose(1, 2, 0) @ dofs.T
    result = np.empty((len(dofs), e.dim, e.terms))
    for i, row in enumerate(mapping):
        result[:, i] = np.einsum("jn,jtn->tn", row, reference).T
    return result


def flux_dofs(x: Floats, e: Elements, values: Floats) -> Floats:
    """The interpolant in each subcell, from values at the element's points, (n, p, dim)."""
    jacobian, determinant = _jacobians(x)
    reference = np.linalg.solve(jacobian / determinant, values.transpose(0, 2, 1))
    return reference.reshape(len(x), -1) @ e.flux.interpolation_matrix.T


def stress_components(x: Floats, e: Elements, dofs: Floats) -> Floats:
    """A function of W_h^B, J^-T Ĝ J^T / det J; shape (n, dim, dim, terms)."""
    jacobian, determinant = _jacobians(x)
    G = np.tensordot(dofs, _to_components(e, "stress"), 1).reshape(-1, e.dim, e.dim, e.terms)
    left = np.einsum("nai,nabt->nibt", np.linalg.inv(jacobian), G)
    return np.einsum("njb,nibt->nijt", jacobian / determinant, left)


def divergence(x: Floats, e: Elements, dofs: Floats, points: Floats) -> Floats:
    """The divergence of a function of H_h at reference points; shape (n, p)."""
    table = np.einsum("ipdi->dp", e.flux.tabulate(1, points)[1:])
    return dofs @ table / _determinants(x)[:, None]


def dual_flows(mesh: SplitMesh, e: Elements, dofs: Floats) -> Floats:
    """The flow of a function of H_h along each of `SplitMesh.links`, from first to second."""
    subcell, facet = np.divmod(mesh.links[:, 0], e.dim)
    outward = mesh.orientation[subcell] * np.where(facet % 2, 1, -1)
    return outward * dofs[subcell, facet * e.modes] / math.factorial(e.dim - 1)
