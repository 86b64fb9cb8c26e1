"""What all forms are written with: the reference domain, its measures, and named coefficients.

No form knows a mesh or a number of a case. One compilation for each dimension and degree serves
all cases.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import basix.ufl
import ufl

from brinkflow.core import tensors
from brinkflow.forms import simplex
from brinkflow.forms.elements import Element, Elements

Expr = Any
#: The subdomain ids of a subcell's facets.
PRIMAL, DUAL = 1, 2


@dataclass(frozen=True)
class NamedForm:
    """A form, and its coefficients by the names under which the solver gives their values."""

    form: Any
    coefficients: dict[str, Expr]


@cache
def _domain(dim: int) -> Any:
    return ufl.Mesh(basix.ufl.element("Lagrange", simplex.NAMES[dim], 1, shape=(dim,)))


class Subcell:
    """A subcell, as forms see it.

    Attributes:
        n: The unit normal, out of the subcell.
        dx: Integration over the subcell, at the points at which materials are given.
        dx_low: The same with a rule of degree 2k - 1, exact for a function times a derivative.
        ds_primal, ds_dual: Integration over its primal face, and over its dual faces.
    """

    def __init__(self, elements: Elements) -> None:
        self.elements = elements
        self.dim = elements.dim
        self.domain = _domain(self.dim)
        self.n = ufl.FacetNormal(self.domain)
        self.dx = self.measure("dx", elements.material_degree)
        self.dx_low = self.measure("dx", 2 * elements.degree - 1)
        self.ds_primal = self.measure("ds", 2 * elements.degree)(PRIMAL)
        self.ds_dual = self.measure("ds", 2 * elements.degree)(DUAL)

    def measure(self, kind: str, exact_to: int) -> Any:
        """The measure "dx", "ds" or "dS", with a rule that is exact to this degree."""
        scheme = simplex.SCHEMES[self.dim if kind == "dx" else self.dim - 1]
        metadata = {"quadrature_degree": exact_to, "quadrature_rule": scheme}
        return ufl.Measure(kind, self.domain, metadata=metadata)

    def space(self, *parts: Element) -> Any:
        """The function space of one element, or the mixed space of several."""
        wrapped = [_wrapped(part) for part in parts]
        element = wrapped[0] if len(parts) == 1 else basix.ufl.mixed_element(wrapped)
        return ufl.FunctionSpace(self.domain, element)

    def coefficient(self, *parts: Element) -> Expr:
        return ufl.Coefficient(self.space(*parts))

    def flux(self, components: Sequence[Expr]) -> Expr:
        """The function of H_h or W_h with these `Elements.flux_components`, by Piola's map.

        FFCx does not see the zeros of the whole element, and would take dim² times the work for a
        product of two such functions.
        """
        J = ufl.Jacobian(self.domain)
        return J * ufl.as_vector(components) / ufl.JacobianDeterminant(self.domain)

    def material_tensor(self) -> Expr:
        """A symmetric tensor material, as a coefficient with the entries that `symmetric` takes."""
        return self.coefficient(self.elements.material((len(tensors.pairs(self.dim)),)))


def _wrapped(element: Element) -> Any:
    is_bare = isinstance(element, basix.finite_element.FiniteElement)
    return basix.ufl.wrap_element(element) if is_bare else element


def positive(value: Expr) -> Expr:
    """max(value, 0)."""
    return ufl.max_value(value, 0)


def negative(value: Expr) -> Expr:
    """min(value, 0)."""
    return ufl.min_value(value, 0)


def symmetric(entries: Sequence[Expr]) -> Expr:
    """The tensor with these entries on and above its diagonal."""
    return ufl.as_matrix(tensors.rows(list(entries)))
