"""The terms of the Brinkman-Darcy scheme, as UFL forms, in the paper's symbols.

L = ε∇u_B, u_B, u_D, p_B and p_D are tested by G, v_B, v_D, q_B and q_D:

    -(L/ε, G) + B*(u_B, G)                         = 0
    B*(v_B, L) + (α u_B, v_B) + b*(p_B, v_B)       = (f_B, v_B)
    (K^-1 u_D, v_D) + I(p_B, v_D) - A(v_D, p_D)    = (K^-1 f_D, v_D)
    b*(q_B, u_B) + I(q_B, u_D)                     = <g_1, q_B>
    -A(u_D, q_D)                                   = -(f, q_D)

The paper's B_h and b_h are the adjoints of B_h* and b_h*, so one function serves for each pair.
Any argument may be a trial function, a test function or a known field. L and G are tensors, as
`stress` gives them. A material is a number or a UFL expression.
"""

from typing import Any

import ufl
from ufl import div, dot, inner

from brinkflow.core.errors import InputError
from brinkflow.staggered.split import Facets, Region

Expr = Any


def compliance(L: Expr, G: Expr, epsilon: Expr, region: Region) -> ufl.Form:
    """(L/ε, G)."""
    return inner(L, G) / epsilon * region.dx


def velocity_gradient(u: Expr, G: Expr, region: Region) -> ufl.Form:
    """B_h*(u, G) = <u·n, [n·Gn]>_dual - (u, div G): (∇u, G) by parts, without <u, Gn> on ∂Ω_B."""
    n = region.n
    return dot(u, n) * dot(n, G * n) * region.ds_dual - dot(u, div(G)) * region.dx


def drag(u: Expr, v: Expr, alpha: Expr, region: Region) -> ufl.Form:
    """(α u, v), for a scalar or a tensor α."""
    return dot(alpha * u, v) * region.dx


def pressure_gradient(p: Expr, v: Expr, region: Region) -> ufl.Form:
    """b_h*(p, v) = <p, [v·n]>_primal - (p, div v): (∇p, v) by parts."""
    return p * dot(v, region.n) * region.ds_primal - p * div(v) * region.dx


def resistance(u: Expr, v: Expr, K: Expr, region: Region) -> ufl.Form:
    """(K^-1 u, v), for a scalar or a tensor K: of Darcy's law, and of Fick's."""
    return dot(_inverse(K) * u, v) * region.dx


def divergence(v: Expr, p: Expr, region: Region) -> ufl.Form:
    """A_h(v, p) = (div v, p)."""
    return div(v) * p * region.dx


def interface_pressure(p_B: Expr, v_D: Expr, interface: Facets) -> ufl.Form:
    """I_h(p_B, v_D) = <p_B, v_D·n_D>, on the interface as the Brinkman region sees it."""
    if interface.dS is None:
        raise InputError("these facets have one side. Give brinkman.interface(darcy).", "interface")
    return p_B("+") * dot(v_D("-"), interface.n("-")) * interface.dS


def normal_traction(u: Expr, G: Expr, facets: Facets) -> ufl.Form:
    """<u·n, n·Gn>. Added to B_h*, it takes the place of n·Ln = 0, as in the "consistent" variant.

    On those facets the moments of p_B then stand for p - n·Ln.
    """
    n = facets.n
    return dot(u, n) * dot(n, G * n) * facets.ds


def slip(L: Expr, G: Expr, beta: Expr, facets: Facets) -> ufl.Form:
    """<(Ln)_t / β, (Gn)_t>, for a scalar β > 0. Added to `compliance`, it takes the place of
    t·Ln = 0, and gives the Beavers-Joseph-Saffman law (Ln)_t = -β u_t."""
    n = facets.n
    shear = dot(L * n, G * n) - dot(n, L * n) * dot(n, G * n)
    return shear / beta * facets.ds


def _inverse(K: Expr) -> Expr:
    return ufl.inv(K) if ufl.as_ufl(K).ufl_shape else 1 / K
