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
#: The unit normal, out of the subcell.
n = ufl.FacetNormal(domain)


@dataclass(frozen=True)
class NamedForm:
    """A form, and its coefficients by the names under which the solver gives their values."""

    form: Any
    coefficients: dict[str, Expr]


@dataclass(frozen=True)
class Measures:
    """Integration over a subcell, over its primal face, and over its two dual faces.

    `cell` has the points at which materials are given. `plain` has fewer, and is exact for a
    function times a derivative.
    """

    cell: Any
    plain: Any
    primal: Any
    dual: Any


def measure(kind: str, exact_to: int) -> Any:
    scheme = elements.CELL_SCHEME if kind == "dx" else "default"
    return ufl.Measure(
        kind, domain, metadata={"quadrature_degree": exact_to, "quadrature_rule": scheme}
    )


def measures(degree: int) -> Measures:
    return Measures(
        measure("dx", elements.material_degree(degree)),
        measure("dx", 2 * degree - 1),
        measure("ds", 2 * degree)(PRIMAL),
        measure("ds", 2 * degree)(DUAL),
    )


def _wrapped(element: elements.Element) -> Any:
    is_bare = isinstance(element, basix.finite_element.FiniteElement)
    return basix.ufl.wrap_element(element) if is_bare else element


def space(*parts: elements.Element) -> Any:
    wrapped = [_wrapped(part) for part in parts]
    element = wrapped[0] if len(parts) == 1 else basix.ufl.mixed_element(wrapped)
    return ufl.FunctionSpace(domain, element)


def coefficient(element: elements.Element) -> Expr:
    return ufl.Coefficient(space(element))


def symmetric(entries: Expr) -> Expr:
    """The tensor with the entries (xx, xy, yy)."""
    return ufl.as_matrix([[entries[0], entries[1]], [entries[1], entries[2]]])
