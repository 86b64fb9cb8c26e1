"""The upwind staggered scheme for the solute, in mixed form.

The unknowns are g = -∇c, the diffusive flux z = Kg, and c, tested by ψ, χ and q. Going through g
spares the paper's K^-1, which does not exist without diffusion. The boundary's concentration
c_b enters as a fourth trial function, so that the load is a matrix times its values. On a contact
that place is taken by the unknown trace ĉ.

Four more test functions, constant on a subcell, are meters. Their rows are the scheme's own
fluxes, from which the budget and the limiter work.
"""

from typing import Any

import ufl
from ufl import div, dot, grad, jump

from brinkflow.forms import elements
from brinkflow.forms.symbols import (
    PRIMAL,
    Expr,
    NamedForm,
    coefficient,
    measure,
    measures,
    n,
    space,
    symmetric,
)

#: Solute that crosses the dual face to the next subcell; that leaves through an outer face
#: with the water; that enters with it (as a negative number); and that leaves by diffusion.
CROSSING, OUTFLOW, INFLOW, DIFFUSION = range(4)
METERS = 4
#: Degrees by which a prescribed u·n is resolved beyond u_h·n, for the boundary corrections.
EXTRA_DEGREES = 2


def _arguments(degree: int, *more: elements.Element) -> tuple[Any, Any]:
    """(g, z, c, c_b) and (ψ, χ, q, meters, *more)."""
    W, U = elements.flux_element(degree), elements.scalar_element(degree)
    meters = elements.constant_element((METERS,))
    return ufl.TrialFunctions(space(W, W, U, U)), ufl.TestFunctions(space(W, W, U, meters, *more))


def positive(value: Expr) -> Expr:
    return ufl.max_value(value, 0)


def storage(degree: int) -> NamedForm:
    """(Rφ c, q)."""
    U = space(elements.scalar_element(degree))
    capacity = coefficient(elements.material_element(degree))
    form = capacity * ufl.TrialFunction(U) * ufl.TestFunction(U) * measures(degree).cell
    return NamedForm(form, {"capacity": capacity})


def interior(degree: int) -> NamedForm:
    """The terms of one subcell, as if no solute passed the outer faces."""
    d = measures(degree)
    (g, z, c, _), (psi, chi, q, _) = _arguments(degree)
    u = coefficient(elements.flux_element(degree))
    K = coefficient(elements.material_element(degree, (3,)))
    loss = coefficient(elements.material_element(degree))  # Rφ decay + f⁻

    def T(flux: Expr, scalar: Expr) -> Any:
        return scalar * div(flux) * d.plain - scalar * dot(flux, n) * d.primal

    gradient = dot(g, psi) * d.cell - T(psi, c)
    fick = dot(z - symmetric(K) * g, chi) * d.cell
    advection = -dot(u * c, grad(q)) * d.cell
    removal = loss * c * q * d.cell
    return NamedForm(
        gradient + fick + T(z, q) + advection + removal,
        {"velocity": u, "dispersion": K, "loss": loss},
    )


def upwind(degree: int) -> NamedForm:
    """S_h(c, q) on a dual face, from a subcell ("+") to the next ("-")."""
    dS = measure("dS", 3 * degree)
    (_, z, c, _), (_, _, q, meters) = _arguments(degree)
    u = coefficient(elements.flux_element(degree))

    un = dot(u, n)("+")
    carried = positive(un) * c("+") - positive(-un) * c("-")
    metered = (carried + dot(z, n)("+")) * meters[CROSSING]("+")
    return NamedForm((carried * jump(q) + metered) * dS, {"velocity": u})


def boundary(degree: int) -> NamedForm:
    """The terms of an outer face."""
    ds = measure("ds", 3 * degree + EXTRA_DEGREES)(PRIMAL)
    (_, z, c, c_b), (psi, _, q, meters) = _arguments(degree)
    u = coefficient(elements.flux_element(degree))
    misfit = coefficient(elements.scalar_element(degree + EXTRA_DEGREES))  # (u - u_h)·n
    fixed, penalty = (coefficient(elements.constant_element()) for _ in range(2))

    un = dot(u, n) + misfit
    # The paper's u_h·n + misfit / 2 on outflow and -misfit / 2 on inflow, written as one term.
    correction = -misfit * c / 2
    outflow = positive(un) * c + correction
    inflow = -positive(-un) * c_b
    # A fixed concentration is the trace that g sees. Without diffusion it acts on inflow alone.
    fixed_trace = fixed * (c_b - c) * dot(psi, n)
    diffusion = fixed * (dot(z, n) + penalty * (c - c_b))
    return NamedForm(
        outflow * (q + meters[OUTFLOW]) * ds
        + inflow * (q + meters[INFLOW]) * ds
        + diffusion * (q + meters[DIFFUSION]) * ds
        + fixed_trace * ds,
        {"velocity": u, "misfit": misfit, "fixed": fixed, "penalty": penalty},
    )


def contact(degree: int) -> NamedForm:
    """The terms of one side of a contact, which it takes for a fixed concentration ĉ.

    The equation for ĉ, tested by μ, says that the fluxes out of the two sides sum to zero.
    """
    ds = measure("ds", 3 * degree)(PRIMAL)
    (_, z, c, c_hat), (psi, _, q, _, mu) = _arguments(degree, elements.scalar_element(degree))
    u = coefficient(elements.flux_element(degree))
    penalty = coefficient(elements.constant_element())

    un = dot(u, n)
    carried = positive(un) * c - positive(-un) * c_hat
    diffusion = dot(z, n) + penalty * (c - c_hat)
    trace = (c_hat - c) * dot(psi, n)
    return NamedForm(
        (carried + diffusion) * (q - mu) * ds + trace * ds, {"velocity": u, "penalty": penalty}
    )
