"""The terms of the upwind staggered scheme for a solute, as UFL forms, in the paper's symbols.

z = -K∇c and c are tested by ψ and q:

    (K^-1 z, ψ) - T(ψ, c) = 0
    (φ c_t, q) + (f⁻ c, q) + T(z, q) - (u_h c, ∇q) + S(c, q) + outflow + boundary correction
        = (φ s, q) + (f⁺ ĉ, q) + inflow

(K^-1 z, ψ) is the flow's `resistance`. u_h is the discrete velocity, and g the true u·n on the
boundary. Where g is not known, give u_h·n for it, and leave out the correction.
"""

from typing import Any

import ufl
from ufl import div, dot, grad, jump

from brinkflow.forms import simplex
from brinkflow.staggered.split import Facets, Region

Expr = Any


def storage(c: Expr, q: Expr, porosity: Expr, region: Region) -> ufl.Form:
    """(φ c, q)."""
    return porosity * c * q * region.dx


def withdrawal(c: Expr, q: Expr, f: Expr, region: Region) -> ufl.Form:
    """(f⁻ c, q), with f⁻ = max(-f, 0): the solute that a sink of fluid takes along."""
    return ufl.max_value(-f, 0) * c * q * region.dx


def flux_divergence(z: Expr, q: Expr, region: Region) -> ufl.Form:
    """T_h(z, q) = T_h*(q, z) = (div z, q) - <[z·n], q>_primal, with z·n = 0 as the natural
    condition on the boundary."""
    return div(z) * q * region.dx - dot(z, region.n) * q * region.ds_primal


def advection(c: Expr, q: Expr, u_h: Expr, region: Region) -> ufl.Form:
    """-(u_h c, ∇q)."""
    return -dot(u_h * c, grad(q)) * region.dx


def upwind(c: Expr, q: Expr, u_h: Expr, region: Region) -> ufl.Form:
    """S_h(c, q) = <{c} u_h·n + [c] |u_h·n| / 2, [q]>_dual.

    No rule is exact where u_h·n changes sign on a facet. This takes that of `brinkflow.run`.
    """
    un = dot(u_h, region.n)("+")
    dS = region.dS_dual(scheme=simplex.SCHEMES[region.mesh.topology.dim - 1])
    return (ufl.avg(c) * un + jump(c) * abs(un) / 2) * jump(q) * dS


def outflow(c: Expr, q: Expr, u_h: Expr, g: Expr, boundary: Facets) -> ufl.Form:
    """<u_h·n c, q> on Γ_out, where g ≥ 0."""
    return ufl.conditional(ufl.ge(g, 0), dot(u_h, boundary.n), 0) * c * q * boundary.ds


def inflow(c_in: Expr, q: Expr, g: Expr, boundary: Facets) -> ufl.Form:
    """-<g c_in, q> on Γ_in, where g < 0. It belongs on the right-hand side."""
    return ufl.max_value(-g, 0) * c_in * q * boundary.ds


def boundary_correction(c: Expr, q: Expr, u_h: Expr, g: Expr, boundary: Facets) -> ufl.Form:
    """<(g - u_h·n) c, q> / 2 on Γ_out, and its negative on Γ_in."""
    half = ufl.conditional(ufl.ge(g, 0), 0.5, -0.5)
    return half * (g - dot(u_h, boundary.n)) * c * q * boundary.ds
