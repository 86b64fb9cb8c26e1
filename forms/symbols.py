"""What all forms are written with: the reference domain, its measures, and named coefficients.

No form knows a mesh or a number of a case. One compilation for each degree serves all cases.
"""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import ufl

from brinkflow.forms import elements

Expr = Any
PRIMAL, DUAL = 1, 2

domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
#: The unit normal, out of the subtriangle.
n = ufl.FacetNormal(domain)


@dataclass(frozen=True)
class NamedForm:
    """A form, and its coefficients by the names under which the solver gives their values."""

    form: Any
    coefficients: dict[str, Expr]


@dataclass(frozen=True)
class Measures:
    """Integration over a subtriangle, over its primal edge, and over its two dual edges."""

    cell: Any
    primal: Any
    dual: Any


def measures(degree: int) -> Measures:
    rule = {"quadrature_degree": elements.material_degree(degree)}
    ds = ufl.Measure("ds", domain, metadata=rule)
    return Measures(ufl.Measure("dx", domain, metadata=rule), ds(PRIMAL), ds(DUAL))


def space(*parts: elements.Element) -> Any:
    element = parts[0] if len(parts) == 1 else basix.ufl.mixed_element(list(parts))
    return ufl.FunctionSpace(domain, element)


def coefficient(element: elements.Element) -> Expr:
    return ufl.Coefficient(space(element))


def symmetric(entries: Expr) -> Expr:
    """The tensor with the entries (xx, xy, yy)."""
    return ufl.as_matrix([[entries[0], entries[1]], [entries[1], entries[2]]])
