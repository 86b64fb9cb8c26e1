"""Points, quadrature rules and polynomials on the reference interval, triangle and tetrahedron.

Reference points have shape (p, dim), and their dim tells which simplex is meant.
"""

import math
from functools import cache
from itertools import product

import basix
import numpy as np

from brinkflow.core.arrays import Floats

NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
#: The quadrature scheme for each dimension. Basix's default rules of low degree have only 15
#: digits, and under a strong gradient force the velocity would show their error.
SCHEMES = {1: "default", 2: "xiao_gimbutas", 3: "xiao_gimbutas"}


def terms(dim: int, degree: int) -> int:
    """The dimension of P^degree."""
    return math.comb(degree + dim, dim)


@cache
def rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """A quadrature rule, exact to this degree: points, and positive weights that sum to 1."""
    scheme = basix.QuadratureType[SCHEMES[dim]]
    points, weights = basix.make_quadrature(basix.CellType[NAMES[dim]], degree, scheme)
    return points, math.factorial(dim) * weights


def legendre(degree: int, points: Floats) -> Floats:
    """Orthogonal polynomials of mean square 1, the first being 1; shape (terms, p)."""
    dim, kind = points.shape[1], basix.PolynomialType.legendre
    table = basix.tabulate_polynomials(kind, basix.CellType[NAMES[dim]], degree, points.copy())
    return table / math.sqrt(math.factorial(dim))


def lattice(dim: int, divisions: int) -> Floats:
    """Evenly spaced points, the vertices among them. The first coordinate runs fastest."""
    steps = product(range(divisions + 1), repeat=dim)
    return np.array([step[::-1] for step in steps if sum(step) <= divisions]) / divisions


def centroid(dim: int) -> Floats:
    """The simplex's centroid, as one point; shape (1, dim)."""
    return np.full((1, dim), 1 / (dim + 1))


def inward(points: Floats, share: float) -> Floats:
    """Points moved by a share of the way to the centroid."""
    return points + share * (centroid(points.shape[1]) - points)


def hats(points: Floats) -> Floats:
    """The barycentric coordinates (hat functions) at points; shape (dim + 1, p)."""
    return np.vstack([1 - points.sum(axis=1), points.T])


def facet_corners(dim: int, facet: int) -> Floats:
    """A facet's vertices, which are all but the one with its number; shape (dim, dim)."""
    return np.delete(lattice(dim, 1), facet, axis=0)


def on_facet(facet: int, points: Floats) -> Floats:
    """Points (p, dim - 1) of a facet, as points of the simplex."""
    return hats(points).T @ facet_corners(points.shape[1] + 1, facet)
