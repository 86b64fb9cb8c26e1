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
    """The staggered reference elements for one dimension and degree k, with quadrature rules."""

    dim: int
    degree: int

    @cached_property
    def modes(self) -> int:
        """The number of a scalar's moments on a face. The first moment is its mean there."""
        return simplex.terms(self.dim - 1, self.degree)

    @cached_property
    def interior(self) -> int:
        """The number of a scalar's moments inside a subcell. The first moment is its mean."""
        return simplex.terms(self.dim, self.degree - 1)

    @cached_property
    def terms(self) -> int:
        """The dimension of P^k on a subcell."""
        return self.modes + self.interior

    @property
    def rotations(self) -> int:
        """The number of coefficients of a skew tensor of degree k."""
        return math.comb(self.dim, 2) * self.terms

    @property
    def fine_degree(self) -> int:
        """The degree of the quadrature rules for data that are not polynomials.

        In 2D it is enough for a disc of solute, or for a gradient force 1e6 times the flow. In 3D
        it is what a run can afford.
        """
        return {2: 20, 3: 10}[self.dim]

    @property
    def material_degree(self) -> int:
        """The degree of `material_rule`. Advection needs 3k - 1."""
        return max(2 * self.degree + 2, 3 * self.degree)

    @property
    def material_rule(self) -> tuple[Floats, Floats]:
        """The quadrature rule at whose points materials are given."""
        return self.cell_rule(self.material_degree)

    def cell_rule(self, exact_to: int) -> tuple[Floats, Floats]:
        """Points (p, dim) of the subcell, and weights that sum to 1."""
        return simplex.rule(self.dim, exact_to)

    def face_rule(self, exact_to: int) -> tuple[Floats, Floats]:
        """Points (p, dim - 1) of a face, and weights that sum to 1."""
        return simplex.rule(self.dim - 1, exact_to)

    def face_moments(self, exact_to: int) -> tuple[Floats, Floats]:
        """Points of a face, and the weights (p, modes) that turn values there into moments."""
        points, weights = self.face_rule(exact_to)
        return points, (simplex.legendre(self.degree, points) * weights).T

    @cached_property
    def scalar(self) -> Element:
        """The element of Q_h and U_h, for p and c. It has the moments of p on the primal face."""
        return self.moment_element((), basix.MapType.identity, [(0, np.ones(1))])

    @cached_property
    def lower(self) -> Element:
        """The element of P^(k-1), for the projection Πp. It has the interior moments alone."""
        return self.moment_element((), basix.MapType.identity, [], self.degree - 1)

    @cached_property
    def flux(self) -> Element:
        """The element of H_h and W_h, for u and z. It has the moments of v·n on the dual faces."""
        moments = [(facet, self.facet_frame(facet)[1]) for facet in range(1, self.dim + 1)]
        return self.moment_element((self.dim,), basix.MapType.contravariantPiola, moments)

    @cached_property
    def flux_components(self) -> list[Element]:
        """A scalar element for each component of `flux`, before its Piola map.

        The reference subcell's dual faces are the coordinate planes, so each basis function of
        `flux` has only one component.
        """
        moments = [
            (facet, self.facet_frame(facet)[1][facet - 1]) for facet in range(1, self.dim + 1)
        ]
        return [self.moment_element((), basix.MapType.identity, [moment]) for moment in moments]

    @cached_property
    def by_component(self) -> Ints:
        """The degrees of freedom of `flux`, in the order in which `flux_components` has them."""
        on_faces, inside = np.split(np.arange(self.dim * self.terms), [self.dim * self.modes])
        return np.hstack([part.reshape(self.dim, -1) for part in (on_faces, inside)]).ravel()

    @cached_property
    def stress(self) -> Element:
        """The element of W_h^B, for L, before its map. It has the moments of t·Gn on the dual
        faces, and of Gn on the primal face."""
        _, normal = self.facet_frame(0)
        on_primal = [(0, np.outer(row, normal)) for row in np.eye(self.dim)]
        moments = [*self.shear_moments, *on_primal]
        return self.moment_element((self.dim**2,), basix.MapType.identity, moments)

    @property
    def shear_moments(self) -> list[tuple[int, Floats]]:
        """t·Gn for each tangent of each dual face, as `moment_element` takes them."""
        moments = []
        for facet in range(1, self.dim + 1):
            tangents, normal = self.facet_frame(facet)
            moments += [(facet, np.outer(tangent, normal)) for tangent in tangents]
        return moments

    def material(self, shape: tuple[int, ...] = ()) -> Element:
        """The quadrature element of values at the points of `material_rule`."""
        cell, scheme = simplex.NAMES[self.dim], simplex.SCHEMES[self.dim]
        return basix.ufl.quadrature_element(cell, shape, scheme, self.material_degree)

    def constant(self, shape: tuple[int, ...] = ()) -> Element:
        """The element of values that are constant on a subcell."""
        return basix.ufl.element("DG", simplex.NAMES[self.dim], 0, shape=shape or None)

    def basis(self, points: Floats) -> Floats:
        """The basis functions of `scalar`, at reference points; shape (p, terms)."""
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
        """Row i is the i-th of `simplex.hats` in the scalar basis; shape (dim + 1, terms)."""
        return simplex.hats(self.scalar.points) @ self.scalar.interpolation_matrix.T

    def facet_frame(self, facet: int) -> tuple[Floats, Floats]:
        """A facet's tangents, which are its edges from its first vertex, and its normal, which is
        their cross product. Shapes (dim - 1, dim) and (dim,)."""
        corners = simplex.facet_corners(self.dim, facet)
        return corners[1:] - corners[0], normals(corners) * math.factorial(self.dim - 1)

    def moment_element(
        self,
        shape: tuple[int, ...],
        mapping: Any,
        moments: Sequence[tuple[int, Floats]],
        span_degree: int | None = None,
    ) -> Element:
        """A Basix element whose degrees of freedom are moments on facets, and then inside.

        Args:
            shape, mapping: Its value shape, and its `basix.MapType`.
            moments: Pairs of a facet and a direction. Each gives the moments on that facet, against
                P^k, of the value's component in that direction.
            span_degree: The degree of the polynomials that it spans. By default k.
        """
        dim, degree, size = self.dim, self.degree, math.prod(shape)
        if span_degree is None:
            span_degree = degree
        face_points, face_weights = self.face_moments(2 * degree)
        cell_points, weights = self.cell_rule(2 * degree)
        cell_weights = simplex.legendre(degree - 1, cell_points) * weights
        on_facets = [simplex.on_facet(facet, face_points) for facet in range(dim + 1)]
        points = np.vstack([*on_facets, cell_points])

        def functionals(weights: Floats, direction: Floats, first: int) -> Floats:
            """Rows of the interpolation matrix, with these weights from point `first` on."""
            block = np.zeros((len(weights), size, len(points), 1))
            block[:, :, first : first + weights.shape[1], 0] = weights[:, None] * direction[:, None]
            return block

        blocks = [
            functionals(face_weights.T, np.ravel(direction), facet * len(face_points))
            for facet, direction in moments
        ]
        first_inside = (dim + 1) * len(face_points)
        blocks += [functionals(cell_weights, direction, first_inside) for direction in np.eye(size)]
        # The numbers of vertices, edges and, in 3D, faces. Basix is given no functionals on them.
        entities = [math.comb(dim + 1, corners) for corners in range(1, dim + 1)]
        return basix.create_custom_element(
            basix.CellType[simplex.NAMES[dim]],
            shape,
            np.eye(size * simplex.terms(dim, span_degree)),
            [*([np.zeros((0, dim))] * count for count in entities), [points]],
            [
                *([np.zeros((0, size, 0, 1))] * count for count in entities),
                [np.concatenate(blocks)],
            ],
            0,
            mapping,
            basix.SobolevSpace.L2,
            True,
            span_degree,
            span_degree,
            basix.PolysetType.standard,
        )


#: The `Elements` of a dimension and a degree. Each is made once.
elements_of = cache(Elements)
