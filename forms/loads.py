"""Linear forms, with their data given at the points of `Elements.material_rule`."""

import ufl

from brinkflow.forms.elements import Elements
from brinkflow.forms.symbols import NamedForm, Subcell

#: The subdomain id of the subcells that a load acts on.
LOADED = 1


def force(e: Elements) -> NamedForm:
    """(f, v), for v in H_h."""
    d = Subcell(e)
    f, v = d.coefficient(e.material((e.dim,))), ufl.TestFunction(d.space(e.flux))
    return NamedForm(ufl.dot(f, v) * d.cell(LOADED), {"density": f})


def source(e: Elements) -> NamedForm:
    """(s, q), for q in Q_h or U_h."""
    d = Subcell(e)
    s, q = d.coefficient(e.material()), ufl.TestFunction(d.space(e.scalar))
    return NamedForm(s * q * d.cell(LOADED), {"density": s})
