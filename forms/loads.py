"""The right-hand sides: linear forms, with data at the points of `Elements.material_rule`."""

import ufl

from brinkflow.forms.elements import Elements
from brinkflow.forms.symbols import NamedForm, Subcell

#: The subdomain id of the subcells that a load acts on.
LOADED = 1


def force(elements: Elements) -> NamedForm:
    """(f, v), for v in H_h."""
    subcell = Subcell(elements)
    f = subcell.coefficient(elements.material((elements.dim,)))
    v = ufl.TestFunction(subcell.space(elements.flux))
    return NamedForm(ufl.dot(f, v) * subcell.dx(LOADED), {"density": f})


def source(elements: Elements) -> NamedForm:
    """(s, q), for q in Q_h or U_h."""
    subcell = Subcell(elements)
    s = subcell.coefficient(elements.material())
    q = ufl.TestFunction(subcell.space(elements.scalar))
    return NamedForm(s * q * subcell.dx(LOADED), {"density": s})
