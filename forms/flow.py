"""The Brinkman and the Darcy forms, on one subcell, in the paper's symbols.

L = ε∇u is the stress, u the velocity and p the pressure, tested by G, v and q. The multiplier
û = û_n n_e + û_t t_e makes Ln continuous across primal faces.

Both systems are symmetric, and elimination reads only the blocks on and above the diagonal. So the
matrices leave out the transposes: B(v, L) and <Ln, v̂> mirror `velocity_gradient`, and the
continuity equation b(q, u) mirrors `pressure_gradient`. An action is the whole system applied to
given fields. It shares no rounding with the matrices, so it can judge what they led to.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import div, dot, inner

from brinkflow.casefile import tensors
from brinkflow.forms.elements import Elements
from brinkflow.forms.symbols import PRIMAL, Expr, NamedForm, Subcell, symmetric


def frame(d: Subcell) -> list[Expr]:
    """The primal face's own unit vectors, as in `SplitMesh.frames`: n_e, then the tangents t_e."""
    J = ufl.Jacobian(d.domain)
    t_e, *others = (J[:, i] - J[:, 0] for i in range(1, d.dim))
    n_e = ufl.cross(t_e, *others) if others else -ufl.perp(t_e)
    n_e, t_e = (vector / ufl.sqrt(dot(vector, vector)) for vector in (n_e, t_e))
    return [n_e, t_e, *(ufl.cross(n_e, t_e) for _ in others)]


def stress(reference: Expr, d: Subcell) -> Expr:
    """The map of W_h^B, which keeps t·Gn on every face."""
    G = ufl.as_matrix([[reference[d.dim * i + j] for j in range(d.dim)] for i in range(d.dim)])
    J = ufl.Jacobian(d.domain)
    return ufl.JacobianInverse(d.domain).T * G * J.T / ufl.JacobianDeterminant(d.domain)


def velocity_gradient(u: Expr, u_hat: Sequence[Expr], G: Expr, tied: Expr, d: Subcell) -> Any:
    """(∇u, G) by parts: B(u, G) + <û, Gn>. On a tied face, u·n stands for û_n."""
    n, (n_e, *t_e), (un, *ut) = d.n, frame(d), u_hat
    trace = tied * dot(u, n) * n + (1 - tied) * un * n_e + tensors.dot(ut, t_e)
    return (
        -dot(u, div(G)) * d.plain
        + dot(u, n) * dot(n, G * n) * d.dual
        + dot(trace, G * n) * d.primal
    )


def pressure_gradient(p: Expr, v: Expr, d: Subcell) -> Any:
    """(∇p, v) by parts: b(p, v)."""
    return -p * div(v) * d.plain + p * dot(v, d.n) * d.primal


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


def _brinkman(e: Elements, d: Subcell) -> _Model:
    """Unknowns: L, u, p, û_n, and û_t for each tangent."""
    V = d.space(e.stress, e.flux, e.scalar, *[e.scalar] * e.dim)
    epsilon, alpha = d.coefficient(e.material()), d.material_tensor()
    tied = d.coefficient(e.constant())
    beta = d.coefficient(*[e.scalar] * len(tensors.pairs(e.dim - 1)))

    def own(trial: Any, test: Any) -> Any:
        (L, u, _, _, *ut), (G, v, _, _, *vt) = trial, test
        compliance = inner(stress(L, d), stress(G, d)) / epsilon * d.cell
        drag = dot(symmetric(alpha) * u, v) * d.cell
        slip = dot(symmetric(ufl.split(beta)) * ufl.as_vector(ut), ufl.as_vector(vt))
        return -compliance + drag + slip * d.measure("ds", 3 * e.degree)(PRIMAL)

    def coupling(trial: Any, test: Any) -> Any:
        (_, u, p, *u_hat), (G, v, *_) = trial, test
        return velocity_gradient(u, u_hat, stress(G, d), tied, d) + pressure_gradient(p, v, d)

    named = {"viscosity": epsilon, "drag": alpha, "tied": tied, "friction": beta}
    return _Model(V, own, coupling, named)


def _darcy(e: Elements, d: Subcell) -> _Model:
    """Unknowns: u, p. This is BDM_k with P_(k-1), hybridised on the primal faces."""
    K_inverse = d.material_tensor()

    def own(trial: Any, test: Any) -> Any:
        (u, _), (v, _) = trial, test
        return dot(symmetric(K_inverse) * u, v) * d.cell

    def coupling(trial: Any, test: Any) -> Any:
        (_, p), (v, _) = trial, test
        return pressure_gradient(p, v, d)

    return _Model(d.space(e.flux, e.scalar), own, coupling, {"resistance": K_inverse})


def _with_one_cell_rule(e: Elements) -> Subcell:
    """FFCx takes a field at a rule of one point for a constant, in the kernel's other rules too."""
    d = Subcell(e)
    d.plain = d.cell
    return d


def brinkman(e: Elements) -> NamedForm:
    return _brinkman(e, Subcell(e)).matrix()


def brinkman_action(e: Elements) -> NamedForm:
    return _brinkman(e, _with_one_cell_rule(e)).action()


def darcy(e: Elements) -> NamedForm:
    return _darcy(e, Subcell(e)).matrix()


def darcy_action(e: Elements) -> NamedForm:
    return _darcy(e, _with_one_cell_rule(e)).action()


def holding(e: Elements) -> NamedForm:
    """(S Πp, Πq), for storage and for leakance. Its unknowns are the interior moments of p."""
    d = Subcell(e)
    P, S = d.space(e.lower), d.coefficient(e.material())
    return NamedForm(S * ufl.TrialFunction(P) * ufl.TestFunction(P) * d.cell, {"material": S})


def seepage(e: Elements) -> NamedForm:
    """<C p, q>, on a boundary with a conductance."""
    d = Subcell(e)
    Q, C, ds = d.space(e.scalar), d.coefficient(e.scalar), d.measure("ds", 3 * e.degree)(PRIMAL)
    return NamedForm(C * ufl.TrialFunction(Q) * ufl.TestFunction(Q) * ds, {"material": C})


def _steadying(e: Elements, d: Subcell) -> tuple[Any, Any, Expr]:
    """(u, û_t), (v, v̂_t), and the penalty: about 1 over the height on the facet."""
    V = d.space(e.flux, *[e.scalar] * (e.dim - 1))
    penalty = ufl.FacetArea(d.domain) / abs(ufl.JacobianDeterminant(d.domain))
    return ufl.TrialFunctions(V), ufl.TestFunctions(V), penalty


def primal_jumps(e: Elements) -> NamedForm:
    """For thin cells: a penalty on the gap between u·t and û_t."""
    (u, *ut), (v, *vt), penalty = _steadying(e, d := Subcell(e))
    along = zip(frame(d)[1:], ut, vt, strict=True)
    gaps = sum((dot(u, t_e) - a) * (dot(v, t_e) - b) for t_e, a, b in along)
    return NamedForm(penalty * gaps * d.primal, {})


def dual_jumps(e: Elements) -> NamedForm:
    """For thin cells: a penalty on the jump of u across a dual face."""
    (u, *_), (v, *_), penalty = _steadying(e, d := Subcell(e))
    gaps = dot(ufl.jump(u), ufl.jump(v))
    dS = d.measure("dS", 2 * e.degree)
    return NamedForm(ufl.avg(penalty) * gaps * dS, {})
