"""The Brinkman and the Darcy forms, on one subtriangle, in the paper's symbols.

L = ε∇u is the stress, u the velocity and p the pressure, tested by G, v and q. The multiplier
û = û_n n_e + û_t t_e makes Ln continuous across primal edges.

Both systems are symmetric, and elimination reads only the blocks on and above the diagonal. So the
transposes are left out: B(v, L) and <Ln, v̂> mirror `velocity_gradient`, and the continuity
equation b(q, u) mirrors `pressure_gradient`.
"""

from typing import Any

import ufl
from ufl import div, dot, inner

from brinkflow.forms import elements
from brinkflow.forms.symbols import (
    PRIMAL,
    Expr,
    Measures,
    NamedForm,
    coefficient,
    domain,
    measure,
    measures,
    n,
    space,
    symmetric,
)

J = ufl.Jacobian(domain)
#: The primal edge's own frame, the same from both sides: t_e runs from a to b.
t_e = (J[:, 1] - J[:, 0]) / ufl.sqrt(dot(J[:, 1] - J[:, 0], J[:, 1] - J[:, 0]))
n_e = ufl.as_vector([t_e[1], -t_e[0]])


def stress(reference: Expr) -> Expr:
    """The map of W_h^B, which keeps t·Gn on every edge."""
    G = ufl.as_matrix([[reference[0], reference[1]], [reference[2], reference[3]]])
    return ufl.JacobianInverse(domain).T * G * J.T / ufl.JacobianDeterminant(domain)


def velocity_gradient(u: Expr, un: Expr, ut: Expr, G: Expr, tied: Expr, d: Measures) -> Any:
    """(∇u, G) by parts: B(u, G) + <û, Gn>. On a tied edge, u·n stands for û_n."""
    trace = tied * dot(u, n) * n + (1 - tied) * un * n_e + ut * t_e
    return (
        -dot(u, div(G)) * d.plain
        + dot(u, n) * dot(n, G * n) * d.dual
        + dot(trace, G * n) * d.primal
    )


def pressure_gradient(p: Expr, v: Expr, d: Measures) -> Any:
    """(∇p, v) by parts: b(p, v)."""
    return -p * div(v) * d.plain + p * dot(v, n) * d.primal


def brinkman(degree: int) -> NamedForm:
    """Unknowns: L, u, p, û_n, û_t."""
    d, Q = measures(degree), elements.scalar_element(degree)
    V = space(elements.stress_element(degree), elements.flux_element(degree), Q, Q, Q)
    (L, u, p, un, ut), (G, v, _, _, vt) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    L, G = stress(L), stress(G)
    epsilon = coefficient(elements.material_element(degree))
    alpha = coefficient(elements.material_element(degree, (3,)))
    tied = coefficient(elements.constant_element())
    beta = coefficient(Q)

    compliance = inner(L, G) / epsilon * d.cell
    drag = dot(symmetric(alpha) * u, v) * d.cell
    slip = beta * ut * vt * measure("ds", 3 * degree)(PRIMAL)
    constitutive = -compliance + velocity_gradient(u, un, ut, G, tied, d)
    momentum = drag + pressure_gradient(p, v, d)
    return NamedForm(
        constitutive + momentum + slip,
        {"viscosity": epsilon, "drag": alpha, "tied": tied, "friction": beta},
    )


def darcy(degree: int) -> NamedForm:
    """Unknowns: u, p. This is BDM_k with P_(k-1), hybridised on the primal edges."""
    d = measures(degree)
    V = space(elements.flux_element(degree), elements.scalar_element(degree))
    (u, p), (v, _) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    K_inverse = coefficient(elements.material_element(degree, (3,)))

    momentum = dot(symmetric(K_inverse) * u, v) * d.cell + pressure_gradient(p, v, d)
    return NamedForm(momentum, {"resistance": K_inverse})
