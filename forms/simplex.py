"""Points, quadrature rules and polynomials on the reference interval, triangle and tetrahedron.

Reference points have shape (p, dim), which tells the simplex.
"""

import math
from functools import cache
from itertools import product

import basix
import numpy as np

from brinkflow.core.arrays import Floats

NAMES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
#: Basix's default rules of low degree have only 15 digits, which a strong gradient force shows.
SCHEMES = {1: "default", 2: "xiao_gimbutas", 3: "xiao_gimbutas"}


def terms(dim: int, degree: int) -> int:
    """The dimension of P^degree."""
    return math.comb(degree + dim, dim)


@cache
def rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Points and positive weights that sum to 1, exact to this degree."""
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
    return np.full((1, dim), 1 / (dim + 1))


def inward(points: Floats, share: float) -> Floats:
    """Points moved by a share of the way to the centroid."""
    return points + share * (centroid(points.shape[1]) - points)


def hats(points: Floats) -> Floats:
    """The linear functions that are 1 at one vertex each; shape (dim + 1, p)."""
    return np.vstack([1 - points.sum(axis=1), points.T])


def facet_corners(dim: int, facet: int) -> Floats:
    """All vertices but the one with that number; shape (dim, dim)."""
    return np.delete(lattice(dim, 1), facet, axis=0)


def on_facet(facet: int, points: Floats) -> Floats:
    """Points (p, dim - 1) of a facet, as points of the simplex."""
    return hats(points).T @ facet_corners(points.shape[1] + 1, facet)
