"""The upwind staggered scheme for the solute, in mixed form.

The unknowns are g = -∇c, the diffusive flux z = Kg, and c, tested by ψ, χ and q. Going through g
spares the paper's K^-1, which does not exist without diffusion. The boundary's concentration
c_b enters as a fourth trial function, so that the load is a matrix times its values. On a contact
that place is taken by the unknown trace ĉ.

More test functions, constant on a subcell, are meters. Their rows are the scheme's own fluxes,
from which the budget and the limiter work.
"""

from typing import Any

import ufl
from ufl import div, dot, grad, jump

from brinkflow.core.tensors import pairs
from brinkflow.forms.elements import Element, Elements, elements_of
from brinkflow.forms.symbols import PRIMAL, Expr, NamedForm, Subcell, positive, symmetric

#: The meters of an outer face: solute that leaves with the water; that enters with it (as a
#: negative number); and that leaves by diffusion.
OUTFLOW, INFLOW, DIFFUSION = range(3)
METERS = 3


def finer(e: Elements) -> Elements:
    """Those in which a prescribed u·n is resolved beyond u_h·n, for the boundary corrections."""
    return elements_of(e.dim, e.degree + 2)


def _arguments(e: Elements, d: Subcell, *more: Element) -> tuple[Any, Any]:
    """(g, z, c, c_b) and (ψ, χ, q, meters, *more)."""
    W, U, meters = e.flux, e.scalar, e.constant((METERS,))
    trial, test = d.space(W, W, U, U), d.space(W, W, U, meters, *more)
    return ufl.TrialFunctions(trial), ufl.TestFunctions(test)


def storage(e: Elements) -> NamedForm:
    """(Rφ c, q)."""
    d = Subcell(e)
    U, capacity = d.space(e.scalar), d.coefficient(e.material())
    form = capacity * ufl.TrialFunction(U) * ufl.TestFunction(U) * d.cell
    return NamedForm(form, {"capacity": capacity})


def drift(e: Elements) -> NamedForm:
    """(u·∇c, q), for given u and c. It serves an estimate."""
    d = Subcell(e)
    u, c, q = d.coefficient(e.flux), d.coefficient(e.scalar), ufl.TestFunction(d.space(e.scalar))
    return NamedForm(dot(u, grad(c)) * q * d.cell, {"velocity": u, "concentration": c})


def diffusion(e: Elements) -> NamedForm:
    """In one subcell, as if no solute passed the outer faces. Its fluxes are `by_component`."""
    d = Subcell(e)
    V = d.space(*e.flux_components, *e.flux_components, e.scalar)
    (g, z, c), (psi, chi, q) = (
        (d.flux(parts[: e.dim]), d.flux(parts[e.dim : -1]), parts[-1])
        for parts in (ufl.TrialFunctions(V), ufl.TestFunctions(V))
    )
    K = d.material_tensor()

    def T(flux: Expr, scalar: Expr) -> Any:
        return scalar * div(flux) * d.plain - scalar * dot(flux, d.n) * d.primal

    gradient = dot(g, psi) * d.cell - T(psi, c)
    fick = dot(z - symmetric(K) * g, chi) * d.cell
    return NamedForm(gradient + fick + T(z, q), {"dispersion": K})


def dual_meter(e: Elements) -> NamedForm:
    """The solute that diffuses from "+" to "-" of a dual face."""
    d = Subcell(e)
    z, meter = ufl.TrialFunction(d.space(e.flux)), ufl.TestFunction(d.space(e.constant()))
    return NamedForm(dot(z, d.n)("+") * meter("+") * d.measure("dS", e.degree), {})


def dual_penalty(e: Elements) -> NamedForm:
    """For thin cells: an interior penalty on the jump of c across a dual face, with its meter.

    The `diffusivity` is constant in a subcell. The lesser side's counts.
    """
    d = Subcell(e)
    c = ufl.TrialFunction(d.space(e.scalar))
    q, meter = ufl.TestFunctions(d.space(e.scalar, e.constant()))
    K = d.coefficient(e.constant((len(pairs(e.dim)),)))

    height = e.dim * ufl.CellVolume(d.domain) / ufl.FacetArea(d.domain)
    own = dot(d.n, symmetric(K) * d.n) / height
    diffusing = ufl.min_value(own("+"), own("-")) * jump(c)
    dS = d.measure("dS", 2 * e.degree)
    return NamedForm(diffusing * (jump(q) + meter("+")) * dS, {"diffusivity": K})


def advection(e: Elements) -> NamedForm:
    """In one subcell. The `loss` is Rφ decay + (1 - rejection) f⁻."""
    d = Subcell(e)
    U, u, loss = d.space(e.scalar), d.coefficient(e.flux), d.coefficient(e.material())
    c, q = ufl.TrialFunction(U), ufl.TestFunction(U)
    carried = -dot(u * c, grad(q)) * d.cell
    removal = loss * c * q * d.cell
    return NamedForm(carried + removal, {"velocity": u, "loss": loss})


def upwind(e: Elements) -> NamedForm:
    """S_h(c, q) on a dual face. Its meter reads the solute that is carried from "+" to "-"."""
    d = Subcell(e)
    c = ufl.TrialFunction(d.space(e.scalar))
    q, meter = ufl.TestFunctions(d.space(e.scalar, e.constant()))
    u, dS = d.coefficient(e.flux), d.measure("dS", 3 * e.degree)

    un = dot(u, d.n)("+")
    carried = positive(un) * c("+") - positive(-un) * c("-")
    return NamedForm(carried * (jump(q) + meter("+")) * dS, {"velocity": u})


def boundary(e: Elements) -> NamedForm:
    """The terms of an outer face."""
    (_, z, c, c_b), (psi, _, q, meters) = _arguments(e, d := Subcell(e))
    u, ds = d.coefficient(e.flux), d.measure("ds", 2 * e.degree + finer(e).degree)(PRIMAL)
    misfit = d.coefficient(finer(e).scalar)  # (u - u_h)·n
    unresolved = d.coefficient(finer(e).scalar)  # its part beyond degree k
    fixed, penalty, rejection = (d.coefficient(e.constant()) for _ in range(3))

    un = dot(u, d.n) + misfit
    # The paper's u_h·n + misfit / 2 on outflow and -misfit / 2 on inflow, written as one term.
    # In its model all of the misfit is unresolved. The rest, which a source in a Brinkman region
    # leaves, is water that the flow's equations let through the face, and needs no correction.
    correction = -unresolved * c / 2
    outflow = (1 - rejection) * positive(un) * c + correction
    inflow = -positive(-un) * c_b
    # A fixed concentration is the trace that g sees. Without diffusion it acts on inflow alone.
    fixed_trace = fixed * (c_b - c) * dot(psi, d.n)
    diffusing = fixed * (dot(z, d.n) + penalty * (c - c_b))
    return NamedForm(
        outflow * (q + meters[OUTFLOW]) * ds
        + inflow * (q + meters[INFLOW]) * ds
        + diffusing * (q + meters[DIFFUSION]) * ds
        + fixed_trace * ds,
        {
            "velocity": u,
            "misfit": misfit,
            "unresolved": unresolved,
            "fixed": fixed,
            "penalty": penalty,
            "rejection": rejection,
        },
    )


def contact(e: Elements) -> NamedForm:
    """The terms of one side of a contact, which it takes for a fixed concentration ĉ.

    The equation for ĉ, tested by μ, says that the fluxes out of the two sides sum to zero.
    """
    (_, z, c, c_hat), (psi, _, q, _, mu) = _arguments(e, d := Subcell(e), e.scalar)
    u, ds = d.coefficient(e.flux), d.measure("ds", 3 * e.degree)(PRIMAL)
    penalty = d.coefficient(e.constant())

    un = dot(u, d.n)
    carried = positive(un) * c - positive(-un) * c_hat
    diffusing = dot(z, d.n) + penalty * (c - c_hat)
    trace = (c_hat - c) * dot(psi, d.n)
    return NamedForm(
        (carried + diffusing) * (q - mu) * ds + trace * ds, {"velocity": u, "penalty": penalty}
    )
