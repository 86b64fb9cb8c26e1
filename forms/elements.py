"""The reference elements of the staggered spaces, and quadrature rules.

A subcell is [centre, a, b]: facet 0 is its primal face, facet 1 the dual face to b, and
facet 2 the dual face to a. Each element spans all of P^k. Its degrees of freedom are moments
against Legendre polynomials: first on facets, from the lower vertex on, then against P^(k-1)
inside. Basix is told that all are interior; `spaces.py` says which of them triangles share.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np

from brinkflow.casefile.arrays import Floats

Element = Any
_TRIANGLE, _INTERVAL = basix.CellType.triangle, basix.CellType.interval
_VERTICES = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
_FACETS = ((1, 2), (0, 2), (0, 1))
#: Basix's default rules of low degree have only 15 digits, which a strong gradient force shows.
CELL_SCHEME = "xiao_gimbutas"


def terms(degree: int) -> int:
    """The dimension of P^degree on a triangle."""
    return (degree + 1) * (degree + 2) // 2


@cache
def cell_rule(degree: int) -> tuple[Floats, Floats]:
    """Points (p, 2) and positive weights (p,) that sum to 1, exact to this degree."""
    points, weights = basix.make_quadrature(_TRIANGLE, degree, basix.QuadratureType[CELL_SCHEME])
    return points, 2 * weights


@cache
def face_rule(degree: int) -> tuple[Floats, Floats]:
    """Points (p,) in (0, 1) and weights (p,) that sum to 1, exact to this degree."""
    points, weights = basix.make_quadrature(_INTERVAL, degree)
    return points[:, 0], weights


def material_degree(degree: int) -> int:
    """The degree of the rule at whose points materials are given; advection needs 3k - 1."""
    return max(2 * degree + 2, 3 * degree)


def material_rule(degree: int) -> tuple[Floats, Floats]:
    return cell_rule(material_degree(degree))


def cell_legendre(degree: int, points: Floats) -> Floats:
    """Orthogonal polynomials of mean square 1, the first being 1; shape (terms, p)."""
    legendre = basix.PolynomialType.legendre
    return basix.tabulate_polynomials(legendre, _TRIANGLE, degree, points) / np.sqrt(2)


def face_legendre(degree: int, along: Floats) -> Floats:
    """The same on (0, 1); shape (degree + 1, p)."""
    legendre = basix.PolynomialType.legendre
    return basix.tabulate_polynomials(legendre, _INTERVAL, degree, along[:, None].copy())


def on_facet(facet: int, along: Floats) -> Floats:
    """Reference points (p, 2) at fractions of a facet's length."""
    start, end = _VERTICES[list(_FACETS[facet])]
    return start + along[:, None] * (end - start)


def lattice(divisions: int) -> Floats:
    """Evenly spaced reference points, the vertices among them; shape (p, 2)."""
    steps = range(divisions + 1)
    return np.array([(i, j) for j in steps for i in steps if i + j <= divisions]) / divisions


def _frame(facet: int) -> tuple[Floats, Floats]:
    """A facet's tangent and normal, each as long as the facet."""
    start, end = _VERTICES[list(_FACETS[facet])]
    tangent = end - start
    return tangent, np.array([tangent[1], -tangent[0]])


def _element(
    degree: int, shape: tuple[int, ...], mapping: Any, moments: Sequence[tuple[int, Floats]]
) -> Element:
    """P^degree with, for each (facet, direction), moments of that component on that facet."""
    size = int(np.prod(shape))
    along, face_weights = face_rule(2 * degree)
    inside, cell_weights = cell_rule(2 * degree)
    points = np.vstack([*(on_facet(facet, along) for facet in range(3)), inside])
    on_face = face_legendre(degree, along) * face_weights
    in_cell = cell_legendre(degree - 1, inside) * cell_weights

    def functionals(weights: Floats, direction: Floats, first: int) -> Floats:
        block = np.zeros((len(weights), size, len(points), 1))
        block[:, :, first : first + weights.shape[1], 0] = weights[:, None] * direction[:, None]
        return block

    blocks = [functionals(on_face, np.ravel(way), facet * len(along)) for facet, way in moments]
    blocks += [functionals(in_cell, way, 3 * len(along)) for way in np.eye(size)]
    no_points, no_functionals = [np.zeros((0, 2))] * 3, [np.zeros((0, size, 0, 1))] * 3
    return basix.create_custom_element(
        _TRIANGLE,
        shape,
        np.eye(size * terms(degree)),
        [no_points, no_points, [points]],
        [no_functionals, no_functionals, [np.concatenate(blocks)]],
        0,
        mapping,
        basix.SobolevSpace.L2,
        True,
        degree,
        degree,
        basix.PolysetType.standard,
    )


@cache
def scalar_element(degree: int) -> Element:
    """Q_h and U_h, for p and c: the value on the primal face."""
    return _element(degree, (), basix.MapType.identity, [(0, np.ones(1))])


@cache
def flux_element(degree: int) -> Element:
    """H_h and W_h, for u and z: the normal part on the dual faces."""
    moments = [(facet, _frame(facet)[1]) for facet in (1, 2)]
    return _element(degree, (2,), basix.MapType.contravariantPiola, moments)


@cache
def stress_element(degree: int) -> Element:
    """W_h^B, for L, before its map: t·Gn on the dual faces, and Gn on the primal face."""
    on_dual = [(facet, np.outer(*_frame(facet))) for facet in (1, 2)]
    on_primal = [(0, np.outer(row, _frame(0)[1])) for row in np.eye(2)]
    return _element(degree, (4,), basix.MapType.identity, [*on_dual, *on_primal])


def material_element(degree: int, shape: tuple[int, ...] = ()) -> Element:
    """Values at the points of `material_rule`."""
    return basix.ufl.quadrature_element("triangle", shape, CELL_SCHEME, material_degree(degree))


def constant_element(shape: tuple[int, ...] = ()) -> Element:
    return basix.ufl.element("DG", "triangle", 0, shape=shape or None)


def scalar_basis(degree: int, points: Floats) -> Floats:
    """The basis of `scalar_element` at reference points; shape (p, terms)."""
    table = scalar_element(degree).tabulate(0, np.ascontiguousarray(points))
    return np.ascontiguousarray(table[0, :, :, 0])


def scalar_one(degree: int) -> Floats:
    """The degrees of freedom of the function 1: its means on the face and in the cell."""
    one = np.zeros(terms(degree))
    one[[0, degree + 1]] = 1
    return one


def legendre_to_scalar(degree: int) -> Floats:
    """Row i is the i-th of `cell_legendre` in the scalar basis; shape (terms, terms)."""
    scalar = scalar_element(degree)
    return cell_legendre(degree, scalar.points) @ scalar.interpolation_matrix.T


def linear_to_scalar(degree: int) -> Floats:
    """The linear functions that are 1 at one vertex each, in the scalar basis; (3, terms)."""
    scalar = scalar_element(degree)
    hats = np.vstack([1 - scalar.points.sum(axis=1), scalar.points.T])
    return hats @ scalar.interpolation_matrix.T
