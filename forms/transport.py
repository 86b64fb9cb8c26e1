"""The upwind staggered scheme for the solute, in mixed form.

The unknowns are g = -∇c, the diffusive flux z = Kg, and c, tested by ψ, χ and q:

    (g, ψ) - T(ψ, c) = 0
    (z - Kg, χ) = 0
    (Rφ c_t, q) + T(z, q) - (u c, ∇q) + S(c, q) + (loss c, q) + boundary terms = (sources, q)

Going through g spares the paper's K^-1, which does not exist without diffusion. The boundary's
concentration c_b enters as a fourth trial function, so that the load is a matrix times its values.
On a contact that place is taken by the unknown trace ĉ.

Some forms have more test functions, which are constant on a subcell. Their rows are no equations,
but flux functionals: applied to a solution, each gives the scheme's own flux through a face. The
budget and the limiter work from those.
"""

from typing import Any

import ufl
from ufl import div, dot, grad, jump

from brinkflow.core.tensors import pairs
from brinkflow.forms.elements import Element, Elements, elements_of
from brinkflow.forms.symbols import PRIMAL, Expr, NamedForm, Subcell, positive, symmetric

#: The flux functionals of an outer face: solute that leaves with the water; that enters with it
#: (as a negative number); and that leaves by diffusion.
OUTFLOW, INFLOW, DIFFUSION = range(3)
#: The number of those functionals.
FLUX_FUNCTIONALS = 3


def finer(elements: Elements) -> Elements:
    """The elements of degree k + 2, in which the boundary correction resolves a prescribed u·n."""
    return elements_of(elements.dim, elements.degree + 2)


def flux_divergence(z: Expr, q: Expr, subcell: Subcell) -> ufl.Form:
    """T(z, q) = (div z, q) - <z·n, q>_primal."""
    return q * div(z) * subcell.dx_low - q * dot(z, subcell.n) * subcell.ds_primal


def storage(elements: Elements) -> NamedForm:
    """(Rφ c, q), the mass matrix."""
    subcell = Subcell(elements)
    U = subcell.space(elements.scalar)
    capacity = subcell.coefficient(elements.material())
    c, q = ufl.TrialFunction(U), ufl.TestFunction(U)
    return NamedForm(capacity * c * q * subcell.dx, {"capacity": capacity})


def advective_derivative(elements: Elements) -> NamedForm:
    """(u·∇c, q), for given u and c. It estimates what a change of the flow in a step does to c."""
    subcell = Subcell(elements)
    u = subcell.coefficient(elements.flux)
    c = subcell.coefficient(elements.scalar)
    q = ufl.TestFunction(subcell.space(elements.scalar))
    return NamedForm(dot(u, grad(c)) * q * subcell.dx, {"velocity": u, "concentration": c})


def diffusion(elements: Elements) -> NamedForm:
    """(g, ψ) - T(ψ, c) + (z - Kg, χ) + T(z, q), in one subcell, with z·n = 0 on outer faces.

    The degrees of freedom of g and z are in the order of `Elements.by_component`.
    """
    subcell = Subcell(elements)
    space = subcell.space(*elements.flux_components, *elements.flux_components, elements.scalar)
    K = subcell.material_tensor()

    def fields(parts: Any) -> tuple[Expr, Expr, Expr]:
        return (
            subcell.flux(parts[: elements.dim]),
            subcell.flux(parts[elements.dim : -1]),
            parts[-1],
        )

    g, z, c = fields(ufl.TrialFunctions(space))
    psi, chi, q = fields(ufl.TestFunctions(space))
    gradient = dot(g, psi) * subcell.dx - flux_divergence(psi, c, subcell)
    ficks_law = dot(z - symmetric(K) * g, chi) * subcell.dx
    return NamedForm(gradient + ficks_law + flux_divergence(z, q, subcell), {"dispersion": K})


def dual_diffusive_flux(elements: Elements) -> NamedForm:
    """<z·n, 1>: the flux functional of the solute that diffuses from "+" to "-" of a dual face."""
    subcell = Subcell(elements)
    z = ufl.TrialFunction(subcell.space(elements.flux))
    functional = ufl.TestFunction(subcell.space(elements.constant()))
    dS = subcell.measure("dS", elements.degree)
    return NamedForm(dot(z, subcell.n)("+") * functional("+") * dS, {})


def dual_penalty(elements: Elements) -> NamedForm:
    """<τ [c], [q]> on a dual face, an interior penalty for thin cells; and its flux functional.

    τ is the lesser of the two sides' n·Kn / height, for a K that is constant in each subcell.
    """
    subcell = Subcell(elements)
    c = ufl.TrialFunction(subcell.space(elements.scalar))
    q, functional = ufl.TestFunctions(subcell.space(elements.scalar, elements.constant()))
    K = subcell.coefficient(elements.constant((len(pairs(elements.dim)),)))

    height = elements.dim * ufl.CellVolume(subcell.domain) / ufl.FacetArea(subcell.domain)
    tau = dot(subcell.n, symmetric(K) * subcell.n) / height
    flux = ufl.min_value(tau("+"), tau("-")) * jump(c)
    dS = subcell.measure("dS", 2 * elements.degree)
    return NamedForm(flux * (jump(q) + functional("+")) * dS, {"diffusivity": K})


def advection(elements: Elements) -> NamedForm:
    """-(u c, ∇q) + (loss c, q), in one subcell. The `loss` is Rφ decay + (1 - rejection) f⁻."""
    subcell = Subcell(elements)
    U = subcell.space(elements.scalar)
    u = subcell.coefficient(elements.flux)
    loss = subcell.coefficient(elements.material())
    c, q = ufl.TrialFunction(U), ufl.TestFunction(U)
    advected = -dot(u * c, grad(q)) * subcell.dx
    removed = loss * c * q * subcell.dx
    return NamedForm(advected + removed, {"velocity": u, "loss": loss})


def upwind(elements: Elements) -> NamedForm:
    """S(c, q) = <u·n c_upwind, [q]> on a dual face; and its flux functional, from "+" to "-"."""
    subcell = Subcell(elements)
    c = ufl.TrialFunction(subcell.space(elements.scalar))
    q, functional = ufl.TestFunctions(subcell.space(elements.scalar, elements.constant()))
    u = subcell.coefficient(elements.flux)

    un = dot(u, subcell.n)("+")
    flux = positive(un) * c("+") - positive(-un) * c("-")
    dS = subcell.measure("dS", 3 * elements.degree)
    return NamedForm(flux * (jump(q) + functional("+")) * dS, {"velocity": u})


def _face_arguments(subcell: Subcell, *more_tests: Element) -> tuple[Any, Any]:
    """The trial functions (g, z, c, c_b), and the test functions (ψ, χ, q, functionals, *more)."""
    W, U = subcell.elements.flux, subcell.elements.scalar
    functionals = subcell.elements.constant((FLUX_FUNCTIONALS,))
    trial = ufl.TrialFunctions(subcell.space(W, W, U, U))
    test = ufl.TestFunctions(subcell.space(W, W, U, functionals, *more_tests))
    return trial, test


def boundary(elements: Elements) -> NamedForm:
    """The terms of an outer face, and its flux functionals.

    Coefficients, besides the velocity u_h:
        velocity_error: (u - u_h)·n, where u·n is prescribed.
        unresolved: The part of that beyond degree k.
        is_fixed: 1 where c = c_b is a Dirichlet condition, and 0 where c_b only flows in.
        penalty: The weight of c - c_b in a Dirichlet condition.
        rejection: The share of its solute that leaving water leaves behind.
        rain, evaporation: On a free surface, the speeds of the water that enters, and of that which
            leaves without solute. u·n is their difference, plus the overflow.
    """
    subcell = Subcell(elements)
    (_, z, c, c_b), (psi, _, q, functionals) = _face_arguments(subcell)
    u = subcell.coefficient(elements.flux)
    velocity_error = subcell.coefficient(finer(elements).scalar)
    unresolved = subcell.coefficient(finer(elements).scalar)
    is_fixed = subcell.coefficient(elements.constant())
    penalty = subcell.coefficient(elements.constant())
    rejection = subcell.coefficient(elements.constant())
    rain = subcell.coefficient(elements.constant())
    evaporation = subcell.coefficient(elements.constant())
    n = subcell.n
    ds = subcell.measure("ds", 2 * elements.degree + finer(elements).degree)(PRIMAL)

    un = dot(u, n) + velocity_error
    # The paper has u_h·n + error / 2 on outflow and -error / 2 on inflow: (u·n)⁺ - error / 2 on
    # both. In its model all of the error is unresolved. The rest, which a source in a Brinkman
    # region leaves, is water that the flow's equations let through, and needs no correction.
    correction = -unresolved * c / 2
    entering = ufl.conditional(rain + evaporation > 0, rain, positive(-un))
    leaving = un + entering - evaporation
    outflow = (1 - rejection) * leaving * c + correction
    inflow = -entering * c_b
    # A fixed concentration is the trace in the equation for g. Without diffusion it acts on inflow
    # alone.
    fixed_trace = is_fixed * (c_b - c) * dot(psi, n)
    diffusive_flux = is_fixed * (dot(z, n) + penalty * (c - c_b))
    form = (
        outflow * (q + functionals[OUTFLOW]) * ds
        + inflow * (q + functionals[INFLOW]) * ds
        + diffusive_flux * (q + functionals[DIFFUSION]) * ds
        + fixed_trace * ds
    )
    coefficients = {
        "velocity": u,
        "velocity_error": velocity_error,
        "unresolved": unresolved,
        "fixed": is_fixed,
        "penalty": penalty,
        "rejection": rejection,
        "rain": rain,
        "evaporation": evaporation,
    }
    return NamedForm(form, coefficients)


def contact(elements: Elements) -> NamedForm:
    """The terms of one side of a contact: a primal face across which c may jump.

    The side takes the trace ĉ for a Dirichlet value. The equation for ĉ, tested by μ, says that
    the fluxes out of the two sides sum to zero.

    `diffuses` is 1, or 0 on a membrane. There z·n = 0 on both sides, and ĉ is the c upstream.
    """
    subcell = Subcell(elements)
    (_, z, c, c_hat), (psi, _, q, _, mu) = _face_arguments(subcell, elements.scalar)
    u = subcell.coefficient(elements.flux)
    penalty = subcell.coefficient(elements.constant())
    diffuses = subcell.coefficient(elements.constant())
    n = subcell.n
    ds = subcell.measure("ds", 3 * elements.degree)(PRIMAL)

    un = dot(u, n)
    advective_flux = positive(un) * c - positive(-un) * c_hat
    diffusive_flux = diffuses * dot(z, n) + penalty * (c - c_hat)
    trace = diffuses * (c_hat - c) * dot(psi, n)
    form = (advective_flux + diffusive_flux) * (q - mu) * ds + trace * ds
    return NamedForm(form, {"velocity": u, "penalty": penalty, "diffuses": diffuses})
