"""The Basix elements of the staggered spaces, on a subcell whose facet 0 is primal.

Each spans all of P^k. Its degrees of freedom are moments against Legendre polynomials: on the dual
facets, then on the primal facet, then against P^(k-1) inside. Basix cannot tell one kind of facet
from another, so it is told that all are interior, and `spaces.py` numbers them.
"""

from functools import cache
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl

from brinkflow.core.errors import InputError
from brinkflow.forms.elements import Element, Elements, elements_of


def reference_elements(dim: int, degree: int) -> Elements:
    """The elements of `brinkflow.forms`, for a degree that a user gave."""
    if degree < 1:
        raise InputError(f"the method has no degree {degree}. Give 1 or more.", "degree")
    return elements_of(dim, degree)


@cache
def scalar_element(dim: int, degree: int) -> Element:
    """The element of Q_h and U_h, for p and c. It has the value's moments on the primal facet."""
    return basix.ufl.wrap_element(reference_elements(dim, degree).scalar)


@cache
def flux_element(dim: int, degree: int) -> Element:
    """The element of H_h and W_h, for u and z. It has the moments of v·n on the dual facets, and
    the contravariant Piola map."""
    return basix.ufl.wrap_element(reference_elements(dim, degree).flux)


@cache
def stress_element(dim: int, degree: int) -> Element:
    """The element of W_h^B, for L. Its dim² components become a tensor G through `stress`.

    It has the moments of t·Gn on the dual facets, and then those of n·Gn and of each t·Gn on the
    primal facet.
    """
    elements = reference_elements(dim, degree)
    moments = [*elements.shear_moments, *((0, np.diag(axis)) for axis in np.eye(dim))]
    element = elements.moment_element((dim**2,), basix.MapType.identity, moments)
    return basix.ufl.wrap_element(element)


def stress(components: Any) -> Any:
    """The tensor G that a function, trial function or test function of `stress_space` stands for.

    No map of Basix's keeps both t·Gn on the dual facets and all of Gn on the primal one, so this
    one is written in UFL. It is G = J^-T Ĝ J^T / det J, which keeps t·Gn on every facet. On the
    dual facets that involves only the entries of Ĝ off its diagonal, and those are the element's.
    The diagonal of Ĝ is then set so that Gn on the primal facet, in that facet's own unit vectors,
    is the element's diagonal.
    """
    domain = ufl.domain.extract_unique_domain(components)
    dim = domain.geometric_dimension
    J, J_inverse = ufl.Jacobian(domain), ufl.JacobianInverse(domain)
    det_J = ufl.JacobianDeterminant(domain)

    # The primal facet's own vectors, which both its subcells agree on.
    normal = det_J * J_inverse.T * ufl.as_vector([1.0] * dim)
    length = ufl.sqrt(ufl.dot(normal, normal))
    edge = J[:, 1] - J[:, 0]
    frame = [normal / length, edge / ufl.sqrt(ufl.dot(edge, edge))]
    if dim == 3:
        frame.append(ufl.cross(*frame))

    G = [[components[dim * i + j] for j in range(dim)] for i in range(dim)]
    traction = ufl.as_tensor(frame).T * ufl.as_vector([G[i][i] for i in range(dim)])
    row_sums = length * J.T * traction  # Ĝ (1, ..., 1) = J^T G normal
    for i in range(dim):
        G[i][i] = row_sums[i] - sum(G[i][j] for j in range(dim) if j != i)
    return J_inverse.T * ufl.as_matrix(G) * J.T / det_J
