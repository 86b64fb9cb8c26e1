"""Linear forms, with their data given at the points of `elements.material_rule`."""

import ufl

from brinkflow.forms import elements
from brinkflow.forms.symbols import NamedForm, coefficient, measures, space

#: The subdomain id of the subcells that a load acts on.
LOADED = 1


def force(degree: int) -> NamedForm:
    """(f, v), for v in H_h."""
    f = coefficient(elements.material_element(degree, (2,)))
    v = ufl.TestFunction(space(elements.flux_element(degree)))
    return NamedForm(ufl.dot(f, v) * measures(degree).cell(LOADED), {"density": f})


def source(degree: int) -> NamedForm:
    """(s, q), for q in Q_h or U_h."""
    s = coefficient(elements.material_element(degree))
    q = ufl.TestFunction(space(elements.scalar_element(degree)))
    return NamedForm(s * q * measures(degree).cell(LOADED), {"density": s})
