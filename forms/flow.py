"""The Brinkman and the Darcy forms, on one subcell, in the paper's symbols.

L = ε∇u is the stress, u the velocity and p the pressure, tested by G, v and q. The multiplier
û = û_n n_e + û_t t_e makes Ln continuous across primal faces.

With the symmetric stress, σ = ε(∇u + ∇uᵀ) takes the place of L, in the same space. Then
∇u = σ / 2ε + ω, and the rotation ω, tested by η, is the multiplier that makes σ symmetric. It is a
skew tensor of degree k on the whole primal cell.

Both systems are symmetric, and elimination reads only the blocks on and above the diagonal. So the
matrices leave out the transposes: B(v, L) and <Ln, v̂> mirror `velocity_gradient`, and the
continuity equation b(q, u) mirrors `pressure_gradient`. An action is the whole system applied to
given fields. It shares no rounding with the matrices, so it can judge what they led to.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import div, dot, inner

from brinkflow.core import tensors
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


def rotation(amplitudes: Expr, scales: Expr, d: Subcell) -> Expr:
    """ω, from its coefficients of the monomials about the cell's centre, which is the origin.
    `scales` are the cell's units of ω and of length."""
    x, powers = ufl.SpatialCoordinate(d.domain) / scales[1], range(d.elements.degree + 1)
    factors = (f for n in powers for f in itertools.combinations_with_replacement(range(d.dim), n))
    monomials = [math.prod(x[axis] for axis in axes) for axes in factors]
    omega: list[list[Expr]] = [[0] * d.dim for _ in range(d.dim)]
    for plane, (i, j) in enumerate(itertools.combinations(range(d.dim), 2)):
        terms = enumerate(monomials, plane * len(monomials))
        omega[i][j] = scales[0] * sum(amplitudes[term] * monomial for term, monomial in terms)
        omega[j][i] = -omega[i][j]
    return ufl.as_matrix(omega)


def _trace(u: Expr, u_hat: Sequence[Expr], tied: Expr, d: Subcell) -> Expr:
    """û. On a tied face, u·n stands for û_n."""
    (n_e, *t_e), (un, *ut) = frame(d), u_hat
    return tied * dot(u, d.n) * d.n + (1 - tied) * un * n_e + tensors.dot(ut, t_e)


def velocity_gradient(u: Expr, u_hat: Sequence[Expr], G: Expr, tied: Expr, d: Subcell) -> Any:
    """(∇u, G) by parts: B(u, G) + <û, Gn>."""
    return (
        -dot(u, div(G)) * d.plain
        + dot(u, d.n) * dot(d.n, G * d.n) * d.dual
        + dot(_trace(u, u_hat, tied, d), G * d.n) * d.primal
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


def _brinkman(e: Elements, d: Subcell, times: int = 1) -> _Model:
    """For so many times the viscosity. Unknowns: L, u, p, û_n, and û_t for each tangent."""
    V = d.space(e.stress, e.flux, e.scalar, *[e.scalar] * e.dim)
    epsilon, alpha = d.coefficient(e.material()), d.material_tensor()
    tied = d.coefficient(e.constant())
    beta = d.coefficient(*[e.scalar] * len(tensors.pairs(e.dim - 1)))

    def own(trial: Any, test: Any) -> Any:
        (L, u, _, _, *ut), (G, v, _, _, *vt) = trial, test
        compliance = inner(stress(L, d), stress(G, d)) / (times * epsilon) * d.cell
        drag = dot(symmetric(alpha) * u, v) * d.cell
        slip = dot(symmetric(ufl.split(beta)) * ufl.as_vector(ut), ufl.as_vector(vt))
        return -compliance + drag + slip * d.measure("ds", 3 * e.degree)(PRIMAL)

    def coupling(trial: Any, test: Any) -> Any:
        (_, u, p, *u_hat), (G, v, *_) = trial, test
        return velocity_gradient(u, u_hat, stress(G, d), tied, d) + pressure_gradient(p, v, d)

    named = {"viscosity": epsilon, "drag": alpha, "tied": tied, "friction": beta}
    return _Model(V, own, coupling, named)


def _symmetric_space(e: Elements, d: Subcell) -> Any:
    """Unknowns: σ, ω, u, p, û_n, and û_t for each tangent."""
    return d.space(e.stress, e.constant((e.rotations,)), e.flux, *[e.scalar] * (1 + e.dim))


def _symmetric_brinkman(e: Elements, d: Subcell) -> _Model:
    """Brinkman's model for twice the viscosity, with -(ω, G) and its transpose."""
    plain, scales = _brinkman(e, d, 2), d.coefficient(e.constant((2,)))

    def own(trial: Any, test: Any) -> Any:
        return plain.own(*((each[0], *each[2:]) for each in (trial, test)))

    def coupling(trial: Any, test: Any) -> Any:
        turning = inner(rotation(trial[1], scales, d), stress(test[0], d)) * d.cell
        return plain.coupling(*((each[0], *each[2:]) for each in (trial, test))) - turning

    return _Model(_symmetric_space(e, d), own, coupling, plain.coefficients | {"scales": scales})


def _opening(e: Elements, d: Subcell, trial: Any) -> NamedForm:
    """-<ε∇uᵀ n, v̂>, which leaves a pressure boundary its condition on L. `is_open` is 1 there."""
    (sigma, omega, *_), (_, _, v, _, *v_hat) = trial, ufl.TestFunctions(_symmetric_space(e, d))
    is_open, tied = d.coefficient(e.constant()), d.coefficient(e.constant())
    epsilon, scales = d.coefficient(e.scalar), d.coefficient(e.constant((2,)))
    transposed = stress(sigma, d).T / 2 - epsilon * rotation(omega, scales, d)
    ds = d.measure("ds", 3 * e.degree)(PRIMAL)
    named = {"is_open": is_open, "tied": tied, "face_viscosity": epsilon, "scales": scales}
    return NamedForm(-is_open * dot(transposed * d.n, _trace(v, v_hat, tied, d)) * ds, named)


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


def symmetric_brinkman(e: Elements) -> NamedForm:
    return _symmetric_brinkman(e, Subcell(e)).matrix()


def symmetric_brinkman_action(e: Elements) -> NamedForm:
    return _symmetric_brinkman(e, _with_one_cell_rule(e)).action()


def opening(e: Elements) -> NamedForm:
    """The whole of a term that has no transpose."""
    return _opening(e, d := Subcell(e), ufl.TrialFunctions(_symmetric_space(e, d)))


def opening_action(e: Elements) -> NamedForm:
    solution = ufl.Coefficient(_symmetric_space(e, d := Subcell(e)))
    named = _opening(e, d, ufl.split(solution))
    return NamedForm(named.form, named.coefficients | {"solution": solution})


def darcy(e: Elements) -> NamedForm:
    return _darcy(e, Subcell(e)).matrix()


def darcy_action(e: Elements) -> NamedForm:
    return _darcy(e, _with_one_cell_rule(e)).action()


def storage_mass(e: Elements) -> NamedForm:
    """(S Πp, Πq), for storage and for leakance. Its unknowns are the interior moments of p."""
    d = Subcell(e)
    P, S = d.space(e.lower), d.coefficient(e.material())
    return NamedForm(S * ufl.TrialFunction(P) * ufl.TestFunction(P) * d.cell, {"material": S})


def robin_boundary(e: Elements) -> NamedForm:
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
