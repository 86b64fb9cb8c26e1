"""The Brinkman and the Darcy forms, on one subcell, in the paper's symbols.

L = ε∇u is the stress, u the velocity and p the pressure, tested by G, v and q. The multiplier
û = û_n n_e + û_t t_e makes Ln continuous across primal faces.

Both systems are symmetric, and elimination reads only the blocks on and above the diagonal. So the
matrices leave out the transposes: B(v, L) and <Ln, v̂> mirror `velocity_gradient`, and the
continuity equation b(q, u) mirrors `pressure_gradient`. An action is the whole system applied to
given fields. It shares no rounding with the matrices, so it can judge what they led to.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
#: The primal face's own frame, the same from both sides: t_e runs from a to b.
t_e = (J[:, 1] - J[:, 0]) / ufl.sqrt(dot(J[:, 1] - J[:, 0], J[:, 1] - J[:, 0]))
n_e = ufl.as_vector([t_e[1], -t_e[0]])


def stress(reference: Expr) -> Expr:
    """The map of W_h^B, which keeps t·Gn on every face."""
    G = ufl.as_matrix([[reference[0], reference[1]], [reference[2], reference[3]]])
    return ufl.JacobianInverse(domain).T * G * J.T / ufl.JacobianDeterminant(domain)


def velocity_gradient(u: Expr, un: Expr, ut: Expr, G: Expr, tied: Expr, d: Measures) -> Any:
    """(∇u, G) by parts: B(u, G) + <û, Gn>. On a tied face, u·n stands for û_n."""
    trace = tied * dot(u, n) * n + (1 - tied) * un * n_e + ut * t_e
    return (
        -dot(u, div(G)) * d.plain
        + dot(u, n) * dot(n, G * n) * d.dual
        + dot(trace, G * n) * d.primal
    )


def pressure_gradient(p: Expr, v: Expr, d: Measures) -> Any:
    """(∇p, v) by parts: b(p, v)."""
    return -p * div(v) * d.plain + p * dot(v, n) * d.primal


@dataclass(frozen=True)
class _Model:
    """A model's equations, as functions of the trial and the test functions.

    Attributes:
        own: The terms that pair an unknown with its own test function.
        coupling: The terms above the diagonal.
    """

    space: Any
    own: Callable[[Any, Any], Any]
    coupling: Callable[[Any, Any], Any]
    coefficients: dict[str, Expr]

    def matrix(self) -> NamedForm:
        trial, test = ufl.TrialFunctions(self.space), ufl.TestFunctions(self.space)
        return NamedForm(self.own(trial, test) + self.coupling(trial, test), self.coefficients)

    def action(self) -> NamedForm:
        solution = ufl.Coefficient(self.space)
        fields, test = ufl.split(solution), ufl.TestFunctions(self.space)
        form = self.own(fields, test) + self.coupling(fields, test) + self.coupling(test, fields)
        return NamedForm(form, self.coefficients | {"solution": solution})


def _brinkman(degree: int, d: Measures) -> _Model:
    """Unknowns: L, u, p, û_n, û_t."""
    Q = elements.scalar_element(degree)
    V = space(elements.stress_element(degree), elements.flux_element(degree), Q, Q, Q)
    epsilon = coefficient(elements.material_element(degree))
    alpha = coefficient(elements.material_element(degree, (3,)))
    tied = coefficient(elements.constant_element())
    beta = coefficient(Q)

    def own(trial: Any, test: Any) -> Any:
        (L, u, _, _, ut), (G, v, _, _, vt) = trial, test
        compliance = inner(stress(L), stress(G)) / epsilon * d.cell
        drag = dot(symmetric(alpha) * u, v) * d.cell
        slip = beta * ut * vt * measure("ds", 3 * degree)(PRIMAL)
        return -compliance + drag + slip

    def coupling(trial: Any, test: Any) -> Any:
        (_, u, p, un, ut), (G, v, _, _, _) = trial, test
        return velocity_gradient(u, un, ut, stress(G), tied, d) + pressure_gradient(p, v, d)

    named = {"viscosity": epsilon, "drag": alpha, "tied": tied, "friction": beta}
    return _Model(V, own, coupling, named)


def _darcy(degree: int, d: Measures) -> _Model:
    """Unknowns: u, p. This is BDM_k with P_(k-1), hybridised on the primal faces."""
    V = space(elements.flux_element(degree), elements.scalar_element(degree))
    K_inverse = coefficient(elements.material_element(degree, (3,)))

    def own(trial: Any, test: Any) -> Any:
        (u, _), (v, _) = trial, test
        return dot(symmetric(K_inverse) * u, v) * d.cell

    def coupling(trial: Any, test: Any) -> Any:
        (_, p), (v, _) = trial, test
        return pressure_gradient(p, v, d)

    return _Model(V, own, coupling, {"resistance": K_inverse})


def _one_cell_rule(degree: int) -> Measures:
    """FFCx takes a field at a rule of one point for a constant, in the kernel's other rules too."""
    d = measures(degree)
    return replace(d, plain=d.cell)


def brinkman(degree: int) -> NamedForm:
    return _brinkman(degree, measures(degree)).matrix()


def brinkman_action(degree: int) -> NamedForm:
    return _brinkman(degree, _one_cell_rule(degree)).action()


def darcy(degree: int) -> NamedForm:
    return _darcy(degree, measures(degree)).matrix()


def darcy_action(degree: int) -> NamedForm:
    return _darcy(degree, _one_cell_rule(degree)).action()


def _steadying(degree: int) -> tuple[Any, Any, Expr, Expr]:
    """(u, û_t), (v, v̂_t), a small viscosity, and that over the height on the facet."""
    V = space(elements.flux_element(degree), elements.scalar_element(degree))
    small = coefficient(elements.constant_element())
    penalty = small * ufl.FacetArea(domain) / abs(ufl.JacobianDeterminant(domain))
    return ufl.TrialFunctions(V), ufl.TestFunctions(V), small, penalty


def primal_slips(degree: int) -> NamedForm:
    """For thin cells: a penalty on the gap between u·t and û_t."""
    (u, ut), (v, vt), small, penalty = _steadying(degree)
    gaps = (dot(u, t_e) - ut) * (dot(v, t_e) - vt)
    return NamedForm(penalty * gaps * measures(degree).primal, {"small_viscosity": small})


def dual_slips(degree: int) -> NamedForm:
    """For thin cells: a penalty on the jump of u across a dual face."""
    (u, _), (v, _), small, penalty = _steadying(degree)
    gaps = dot(ufl.jump(u), ufl.jump(v))
    return NamedForm(
        ufl.avg(penalty) * gaps * measure("dS", 2 * degree), {"small_viscosity": small}
    )
