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
        n: The unit normal, out of it.
        cell: Integration over it, at the points at which materials are given.
        plain: The same with fewer points, exact for a function times a derivative.
        primal, dual: Integration over its primal face, and over its dual faces.
    """

    def __init__(self, elements: Elements) -> None:
        self.elements, self.dim, k = elements, elements.dim, elements.degree
        self.domain = _domain(self.dim)
        self.n = ufl.FacetNormal(self.domain)
        self.cell = self.measure("dx", elements.material_degree)
        self.plain = self.measure("dx", 2 * k - 1)
        self.primal, self.dual = (self.measure("ds", 2 * k)(kind) for kind in (PRIMAL, DUAL))

    def measure(self, kind: str, exact_to: int) -> Any:
        scheme = simplex.SCHEMES[self.dim - (kind != "dx")]
        metadata = {"quadrature_degree": exact_to, "quadrature_rule": scheme}
        return ufl.Measure(kind, self.domain, metadata=metadata)

    def space(self, *parts: Element) -> Any:
        wrapped = [_wrapped(part) for part in parts]
        element = wrapped[0] if len(parts) == 1 else basix.ufl.mixed_element(wrapped)
        return ufl.FunctionSpace(self.domain, element)

    def coefficient(self, *parts: Element) -> Expr:
        return ufl.Coefficient(self.space(*parts))

    def flux(self, components: Sequence[Expr]) -> Expr:
        """The function of H_h or W_h with these `Elements.flux_components`. FFCx does not see the
        zeros of the whole element, and would take dim² times the work for a product of two."""
        J = ufl.Jacobian(self.domain)
        return J * ufl.as_vector(components) / ufl.JacobianDeterminant(self.domain)

    def material_tensor(self) -> Expr:
        """A coefficient with the entries that `symmetric` takes."""
        return self.coefficient(self.elements.material((len(tensors.pairs(self.dim)),)))


def _wrapped(element: Element) -> Any:
    is_bare = isinstance(element, basix.finite_element.FiniteElement)
    return basix.ufl.wrap_element(element) if is_bare else element


def positive(value: Expr) -> Expr:
    return ufl.max_value(value, 0)


def symmetric(entries: Sequence[Expr]) -> Expr:
    """The tensor with these entries on and above its diagonal."""
    return ufl.as_matrix(tensors.rows(list(entries)))
