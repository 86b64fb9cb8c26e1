"""The inertia of Brinkman flow, ρ0 (u_t + u·∇u), upwinded.

These terms add to Brinkman's. Their unknowns are u and each û_t. A stage in time takes
(u - u_start) / θ for u_t, and its `pace` is ρ0 / θ. Convection only ever takes kinetic energy
away, but for what water brings in by the outer faces.
"""

from collections.abc import Callable
from typing import Any

import ufl
from ufl import dot, grad

from brinkflow.core import tensors
from brinkflow.forms.elements import Elements
from brinkflow.forms.flow import frame
from brinkflow.forms.symbols import PRIMAL, Expr, NamedForm, Subcell, positive


def _negative(w: Expr) -> Expr:
    return ufl.min_value(w, 0)


def _unknowns(e: Elements, d: Subcell) -> tuple[Expr, Any, Any]:
    """The solution; its parts (u, û_t); and (v, v̂_t)."""
    V = d.space(e.flux, *[e.scalar] * (e.dim - 1))
    solution = ufl.Coefficient(V)
    return solution, ufl.split(solution), ufl.TestFunctions(V)


def inertia(e: Elements) -> NamedForm:
    """The terms in a subcell and on its primal face.

    On a pressure boundary, water that enters has the density `open_density` and brings the
    tangential velocity `entering`. `backflow` is its share of that stabilisation, from 0 to 1.
    """
    solution, (u, *ut), (v, *vt) = _unknowns(e, d := Subcell(e))
    u_start, ds = d.coefficient(e.flux), d.measure("ds", 3 * e.degree)(PRIMAL)
    pace, density, open_density, backflow = (d.coefficient(e.constant()) for _ in range(4))
    entering = d.coefficient(e.constant((e.dim - 1,)))

    w, t_e = dot(u, d.n), frame(d)[1:]
    u_hat, v_hat = tensors.dot(ut, t_e), tensors.dot(vt, t_e)
    gap = u_hat - (u - w * d.n)

    acceleration = pace * dot(u - u_start, v) * d.cell
    convection = density * dot(grad(u) * u, v) * d.cell
    upwind = density * (_negative(w) * dot(gap, v) + positive(w) * dot(gap, v_hat)) * ds
    along = dot(ufl.as_vector(ut) - entering, ufl.as_vector(vt))
    inflow = -open_density * _negative(w) * (along + backflow / 2 * w * dot(v, d.n)) * ds
    named = {"solution": solution, "start": u_start, "pace": pace, "density": density}
    named |= {"open_density": open_density, "entering": entering, "backflow": backflow}
    return NamedForm(acceleration + convection + upwind + inflow, named)


def dual_upwind(e: Elements) -> NamedForm:
    """On a dual face, water brings the velocity of the side that it comes from."""
    solution, (u, *_), (v, *_) = _unknowns(e, d := Subcell(e))
    density, dS = d.coefficient(e.constant()), d.measure("dS", 3 * e.degree)
    w, jump = dot(u, d.n)("+"), u("-") - u("+")
    upwind = _negative(w) * dot(jump, v("+")) + positive(w) * dot(jump, v("-"))
    return NamedForm(density("+") * upwind * dS, {"density": density, "solution": solution})


def _slope(write: Callable[[Elements], NamedForm], e: Elements) -> NamedForm:
    named = write(e)
    return NamedForm(ufl.derivative(named.form, named.coefficients["solution"]), named.coefficients)


def inertia_slope(e: Elements) -> NamedForm:
    return _slope(inertia, e)


def dual_upwind_slope(e: Elements) -> NamedForm:
    return _slope(dual_upwind, e)
