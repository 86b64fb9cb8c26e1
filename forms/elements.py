"""The reference elements of the staggered spaces.

A subcell is [centre, a, b] or [centre, a, b, c]: facet 0 is its primal face, and the others are
dual faces. Each element spans all of P^k. Its degrees of freedom are moments against Legendre
polynomials: first on facets, then against P^(k-1) inside. Basix is told that all are interior;
`spaces.py` says which of them subcells share.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.forms import simplex
from brinkflow.meshes.topology import normals

Element = Any


@dataclass(frozen=True)
class Elements:
    """Those of degree k in one dimension."""

    dim: int
    degree: int

    @cached_property
    def modes(self) -> int:
        """The moments of a scalar on a face. The first is its mean."""
        return simplex.terms(self.dim - 1, self.degree)

    @cached_property
    def interior(self) -> int:
        """Those inside a subcell. The first is its mean."""
        return simplex.terms(self.dim, self.degree - 1)

    @cached_property
    def terms(self) -> int:
        return self.modes + self.interior

    @property
    def rotations(self) -> int:
        """The coefficients of a skew tensor of degree k."""
        return math.comb(self.dim, 2) * self.terms

    @property
    def fine_degree(self) -> int:
        """That of the rules for data: enough for a disc, or a force 1e6 times the flow. In 3D,
        what a run can afford."""
        return {2: 20, 3: 10}[self.dim]

    @property
    def material_degree(self) -> int:
        """That of the rule at whose points materials are given; advection needs 3k - 1."""
        return max(2 * self.degree + 2, 3 * self.degree)

    @property
    def material_rule(self) -> tuple[Floats, Floats]:
        return self.cell_rule(self.material_degree)

    def cell_rule(self, exact_to: int) -> tuple[Floats, Floats]:
        return simplex.rule(self.dim, exact_to)

    def face_rule(self, exact_to: int) -> tuple[Floats, Floats]:
        return simplex.rule(self.dim - 1, exact_to)

    def face_moments(self, exact_to: int) -> tuple[Floats, Floats]:
        """Points of a face, and the weights (p, modes) that turn values there into moments."""
        points, weights = self.face_rule(exact_to)
        return points, (simplex.legendre(self.degree, points) * weights).T

    @cached_property
    def scalar(self) -> Element:
        """Q_h and U_h, for p and c: the value on the primal face."""
        return self.moment_element((), basix.MapType.identity, [(0, np.ones(1))])

    @cached_property
    def lower(self) -> Element:
        """P^(k-1), for Πp: the interior moments alone."""
        return self.moment_element((), basix.MapType.identity, [], self.degree - 1)

    @cached_property
    def flux(self) -> Element:
        """H_h and W_h, for u and z: the normal part on the dual faces."""
        moments = [(facet, self.facet_frame(facet)[1]) for facet in range(1, self.dim + 1)]
        return self.moment_element((self.dim,), basix.MapType.contravariantPiola, moments)

    @cached_property
    def flux_components(self) -> list[Element]:
        """Those of `flux`, before its map. The dual faces are the planes of the axes, so each of
        its basis functions has only one."""
        moments = [
            (facet, self.facet_frame(facet)[1][facet - 1]) for facet in range(1, self.dim + 1)
        ]
        return [self.moment_element((), basix.MapType.identity, [moment]) for moment in moments]

    @cached_property
    def by_component(self) -> Ints:
        """The degrees of freedom of `flux`, in the order of those of `flux_components`."""
        on_faces, inside = np.split(np.arange(self.dim * self.terms), [self.dim * self.modes])
        return np.hstack([part.reshape(self.dim, -1) for part in (on_faces, inside)]).ravel()

    @cached_property
    def stress(self) -> Element:
        """W_h^B, for L, before its map: t·Gn on the dual faces, and Gn on the primal face."""
        frames = [self.facet_frame(facet) for facet in range(self.dim + 1)]
        on_dual = [(f, np.outer(t, n)) for f, (ts, n) in enumerate(frames) if f for t in ts]
        on_primal = [(0, np.outer(row, frames[0][1])) for row in np.eye(self.dim)]
        return self.moment_element((self.dim**2,), basix.MapType.identity, [*on_dual, *on_primal])

    def material(self, shape: tuple[int, ...] = ()) -> Element:
        """Values at the points of `material_rule`."""
        cell, scheme = simplex.NAMES[self.dim], simplex.SCHEMES[self.dim]
        return basix.ufl.quadrature_element(cell, shape, scheme, self.material_degree)

    def constant(self, shape: tuple[int, ...] = ()) -> Element:
        return basix.ufl.element("DG", simplex.NAMES[self.dim], 0, shape=shape or None)

    def basis(self, points: Floats) -> Floats:
        """That of `scalar`, at reference points; shape (p, terms)."""
        table = self.scalar.tabulate(0, np.ascontiguousarray(points))
        return np.ascontiguousarray(table[0, :, :, 0])

    def values(self, field: Floats, points: Floats) -> Floats:
        """A field of shape (n, components, terms) at reference points; (n, p, components)."""
        flat = field.reshape(-1, field.shape[2]) @ self.basis(points).T
        return flat.reshape(*field.shape[:2], len(points)).transpose(0, 2, 1)

    @property
    def one(self) -> Floats:
        """The function 1 in the scalar basis."""
        return 1.0 * np.isin(np.arange(self.terms), [0, self.modes])

    @property
    def from_legendre(self) -> Floats:
        """Row i is the i-th Legendre polynomial in the scalar basis; shape (terms, terms)."""
        return (
            simplex.legendre(self.degree, self.scalar.points) @ self.scalar.interpolation_matrix.T
        )

    @property
    def from_corners(self) -> Floats:
        """The same for `simplex.hats`; shape (dim + 1, terms)."""
        return simplex.hats(self.scalar.points) @ self.scalar.interpolation_matrix.T

    def facet_frame(self, facet: int) -> tuple[Floats, Floats]:
        """A facet's edges from its first vertex, and their cross product."""
        corners = simplex.facet_corners(self.dim, facet)
        return corners[1:] - corners[0], normals(corners) * math.factorial(self.dim - 1)

    def moment_element(
        self,
        shape: tuple[int, ...],
        mapping: Any,
        moments: Sequence[tuple[int, Floats]],
        spanning: int | None = None,
    ) -> Element:
        """P^k, or the degree that it is `spanning`, with the interior moments and, for each
        (facet, direction), moments of that component on that facet."""
        dim, degree, size = self.dim, self.degree, math.prod(shape)
        spanning = degree if spanning is None else spanning
        along, on_face = self.face_moments(2 * degree)
        inside, weights = self.cell_rule(2 * degree)
        points = np.vstack([*(simplex.on_facet(f, along) for f in range(dim + 1)), inside])
        in_cell = simplex.legendre(degree - 1, inside) * weights

        def functionals(weights: Floats, direction: Floats, first: int) -> Floats:
            block = np.zeros((len(weights), size, len(points), 1))
            block[:, :, first : first + weights.shape[1], 0] = weights[:, None] * direction[:, None]
            return block

        blocks = [functionals(on_face.T, np.ravel(way), f * len(along)) for f, way in moments]
        blocks += [functionals(in_cell, way, (dim + 1) * len(along)) for way in np.eye(size)]
        lower = [math.comb(dim + 1, corners) for corners in range(1, dim + 1)]
        return basix.create_custom_element(
            basix.CellType[simplex.NAMES[dim]],
            shape,
            np.eye(size * simplex.terms(dim, spanning)),
            [*([np.zeros((0, dim))] * count for count in lower), [points]],
            [*([np.zeros((0, size, 0, 1))] * count for count in lower), [np.concatenate(blocks)]],
            0,
            mapping,
            basix.SobolevSpace.L2,
            True,
            spanning,
            spanning,
            basix.PolysetType.standard,
        )


#: One object for each dimension and degree, so that its elements are made once.
elements_of = cache(Elements)
