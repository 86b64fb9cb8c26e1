"""The Brinkman and the Darcy forms, on one subcell, in the paper's symbols.

L = ε∇u is the stress, u the velocity and p the pressure, tested by G, v and q. The multiplier
û = û_n n_e + û_t t_e, tested by v̂, makes Ln continuous across primal faces:

    -(L/ε, G) + B(u, G) + <û, Gn>_primal = 0
    B(v, L) + (α u, v) + b(p, v)         = (f_B, v)        Darcy: (K^-1 u, v) + b(p, v)
    b(q, u)                              = <g, q> - (f, q)
    <Ln, v̂>_primal + <β û_t, v̂_t>        = 0

With the symmetric stress, σ = ε(∇u + ∇uᵀ) takes the place of L, in the same space. Then
∇u = σ / 2ε + ω, and the rotation ω, tested by η, is the multiplier that makes σ symmetric. It is a
skew tensor of degree k on the whole primal cell.

Both systems are symmetric, and static condensation reads only the blocks on and above the diagonal.
So the matrices leave out the transposes: B(v, L) and <Ln, v̂> mirror `velocity_gradient`, and the
continuity equation b(q, u) mirrors `pressure_gradient`. An action is the whole operator applied to
given fields. It shares no rounding with the matrices, so its residual can check their solution.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import ufl
from ufl import div, dot, inner

from brinkflow.core import tensors
from brinkflow.forms.elements import Elements
from brinkflow.forms.symbols import PRIMAL, Expr, NamedForm, Subcell, symmetric

# The maps from reference values to fields.


def frame(subcell: Subcell) -> list[Expr]:
    """The primal face's own unit vectors, as in `SplitMesh.frames`: n_e, then the tangents t_e."""
    J = ufl.Jacobian(subcell.domain)
    edges = [J[:, i] - J[:, 0] for i in range(1, subcell.dim)]
    n_e = _unit(ufl.cross(*edges) if subcell.dim == 3 else -ufl.perp(edges[0]))
    t_e = _unit(edges[0])
    if subcell.dim == 2:
        return [n_e, t_e]
    return [n_e, t_e, ufl.cross(n_e, t_e)]


def _unit(vector: Expr) -> Expr:
    return vector / ufl.sqrt(dot(vector, vector))


def stress(reference: Expr, subcell: Subcell) -> Expr:
    """The map of W_h^B, G = J^-T Ĝ J^T / det J, which keeps t·Gn on every face."""
    dim, domain = subcell.dim, subcell.domain
    G = ufl.as_matrix([[reference[dim * i + j] for j in range(dim)] for i in range(dim)])
    J = ufl.Jacobian(domain)
    return ufl.JacobianInverse(domain).T * G * J.T / ufl.JacobianDeterminant(domain)


def rotation(amplitudes: Expr, scales: Expr, subcell: Subcell) -> Expr:
    """The skew tensor ω, from its coefficients of the monomials about the primal cell's centre.

    The centre is the origin of the coordinates. `scales` are the cell's units of ω and of length.
    """
    axes = range(subcell.dim)
    x = ufl.SpatialCoordinate(subcell.domain) / scales[1]
    monomials = [
        math.prod(x[axis] for axis in factors)
        for power in range(subcell.elements.degree + 1)
        for factors in itertools.combinations_with_replacement(axes, power)
    ]
    omega: list[list[Expr]] = [[0] * subcell.dim for _ in axes]
    for plane, (i, j) in enumerate(itertools.combinations(axes, 2)):
        terms = enumerate(monomials, plane * len(monomials))
        omega[i][j] = scales[0] * sum(amplitudes[term] * monomial for term, monomial in terms)
        omega[j][i] = -omega[i][j]
    return ufl.as_matrix(omega)


class _Fields(NamedTuple):
    """The trial functions, the test functions or the solution of the Brinkman equations.

    Attributes:
        L: The stress before its map: L, or σ.
        u_hat_t: One component for each tangent.
        omega: The amplitudes of ω, with the symmetric stress.
    """

    L: Expr
    u: Expr
    p: Expr
    u_hat_n: Expr
    u_hat_t: Sequence[Expr]
    omega: Expr = None


def _gradient_fields(parts: Sequence[Expr]) -> _Fields:
    L, u, p, u_hat_n, *u_hat_t = parts
    return _Fields(L, u, p, u_hat_n, u_hat_t)


def _symmetric_fields(parts: Sequence[Expr]) -> _Fields:
    sigma, omega, u, p, u_hat_n, *u_hat_t = parts
    return _Fields(sigma, u, p, u_hat_n, u_hat_t, omega)


def _face_velocity(fields: _Fields, normal_from_cell: Expr, subcell: Subcell) -> Expr:
    """û. Where `normal_from_cell` is 1, the subcell's own u·n takes the place of û_n."""
    n = subcell.n
    n_e, *t_e = frame(subcell)
    from_cell = normal_from_cell * dot(fields.u, n) * n
    from_multiplier = (1 - normal_from_cell) * fields.u_hat_n * n_e
    return from_cell + from_multiplier + tensors.dot(fields.u_hat_t, t_e)


# The terms.


def compliance(L: Expr, G: Expr, epsilon: Expr, subcell: Subcell) -> ufl.Form:
    """(L/ε, G)."""
    return inner(L, G) / epsilon * subcell.dx


def velocity_gradient(u: Expr, u_hat: Expr, G: Expr, subcell: Subcell) -> ufl.Form:
    """(∇u, G) by parts: B(u, G) + <û, Gn>_primal, with B = <u·n, n·Gn>_dual - (u, div G)."""
    n = subcell.n
    return (
        -dot(u, div(G)) * subcell.dx_low
        + dot(u, n) * dot(n, G * n) * subcell.ds_dual
        + dot(u_hat, G * n) * subcell.ds_primal
    )


def drag(u: Expr, v: Expr, alpha: Expr, subcell: Subcell) -> ufl.Form:
    """(α u, v). In Darcy's law α is K^-1."""
    return dot(alpha * u, v) * subcell.dx


def pressure_gradient(p: Expr, v: Expr, subcell: Subcell) -> ufl.Form:
    """(∇p, v) by parts: b(p, v) = <p, v·n>_primal - (p, div v)."""
    return -p * div(v) * subcell.dx_low + p * dot(v, subcell.n) * subcell.ds_primal


def slip(u_t: Sequence[Expr], v_t: Sequence[Expr], beta: Expr, subcell: Subcell) -> ufl.Form:
    """<β û_t, v̂_t>_primal, the Beavers-Joseph-Saffman law."""
    ds = subcell.measure("ds", 3 * subcell.elements.degree)(PRIMAL)
    return dot(beta * ufl.as_vector(u_t), ufl.as_vector(v_t)) * ds


# The systems.


@dataclass(frozen=True)
class _SymmetricSystem:
    """Equations with a symmetric block matrix, as functions of the trial and the test functions.

    Attributes:
        diagonal: The terms that pair an unknown with its own test function.
        upper: The terms above the diagonal.
    """

    space: Any
    diagonal: Callable[[Any, Any], ufl.Form]
    upper: Callable[[Any, Any], ufl.Form]
    coefficients: dict[str, Expr]

    def matrix(self) -> NamedForm:
        trial, test = ufl.TrialFunctions(self.space), ufl.TestFunctions(self.space)
        return NamedForm(self.diagonal(trial, test) + self.upper(trial, test), self.coefficients)

    def action(self) -> NamedForm:
        solution = ufl.Coefficient(self.space)
        fields, test = ufl.split(solution), ufl.TestFunctions(self.space)
        form = self.diagonal(fields, test) + self.upper(fields, test) + self.upper(test, fields)
        return NamedForm(form, self.coefficients | {"solution": solution})


def _brinkman_space(subcell: Subcell, is_symmetric: bool) -> Any:
    """The space of L, u, p, û_n and each û_t; with the symmetric stress, ω follows σ."""
    elements = subcell.elements
    parts = [elements.stress, elements.flux, elements.scalar, *[elements.scalar] * elements.dim]
    if is_symmetric:
        parts.insert(1, elements.constant((elements.rotations,)))
    return subcell.space(*parts)


def _brinkman(subcell: Subcell, is_symmetric: bool) -> _SymmetricSystem:
    """Brinkman's equations. The symmetric stress doubles ε, and adds -(ω, G) and its transpose."""
    elements = subcell.elements
    epsilon = subcell.coefficient(elements.material())
    alpha = subcell.material_tensor()
    normal_from_cell = subcell.coefficient(elements.constant())
    beta = subcell.coefficient(*[elements.scalar] * len(tensors.pairs(elements.dim - 1)))
    scales = subcell.coefficient(elements.constant((2,)))
    fields_of = _symmetric_fields if is_symmetric else _gradient_fields

    def diagonal(trial_parts: Any, test_parts: Any) -> ufl.Form:
        trial, test = fields_of(trial_parts), fields_of(test_parts)
        L, G = stress(trial.L, subcell), stress(test.L, subcell)
        return (
            -compliance(L, G, 2 * epsilon if is_symmetric else epsilon, subcell)
            + drag(trial.u, test.u, symmetric(alpha), subcell)
            + slip(trial.u_hat_t, test.u_hat_t, symmetric(ufl.split(beta)), subcell)
        )

    def upper(trial_parts: Any, test_parts: Any) -> ufl.Form:
        trial, test = fields_of(trial_parts), fields_of(test_parts)
        G = stress(test.L, subcell)
        u_hat = _face_velocity(trial, normal_from_cell, subcell)
        form = velocity_gradient(trial.u, u_hat, G, subcell)
        form += pressure_gradient(trial.p, test.u, subcell)
        if is_symmetric:
            omega = rotation(trial.omega, scales, subcell)
            form -= inner(omega, stress(test.L, subcell)) * subcell.dx
        return form

    coefficients = {
        "viscosity": epsilon,
        "drag": alpha,
        "normal_from_cell": normal_from_cell,
        "friction": beta,
    }
    if is_symmetric:
        coefficients["scales"] = scales
    return _SymmetricSystem(_brinkman_space(subcell, is_symmetric), diagonal, upper, coefficients)


def _darcy(subcell: Subcell) -> _SymmetricSystem:
    """Darcy's equations, for u and p. They are BDM_k with P_(k-1), hybridised on primal faces."""
    K_inverse = subcell.material_tensor()

    def diagonal(trial: Any, test: Any) -> ufl.Form:
        (u, _), (v, _) = trial, test
        return drag(u, v, symmetric(K_inverse), subcell)

    def upper(trial: Any, test: Any) -> ufl.Form:
        (_, p), (v, _) = trial, test
        return pressure_gradient(p, v, subcell)

    space = subcell.space(subcell.elements.flux, subcell.elements.scalar)
    return _SymmetricSystem(space, diagonal, upper, {"resistance": K_inverse})


def _open_boundary(subcell: Subcell, trial: _Fields) -> NamedForm:
    """-<ε∇uᵀ n, v̂> where `is_open` is 1, with ε∇uᵀ = σᵀ/2 - εω.

    With the symmetric stress, it gives a pressure boundary its condition on L rather than on σ.
    """
    elements = subcell.elements
    test = _symmetric_fields(ufl.TestFunctions(_brinkman_space(subcell, is_symmetric=True)))
    is_open = subcell.coefficient(elements.constant())
    normal_from_cell = subcell.coefficient(elements.constant())
    epsilon = subcell.coefficient(elements.scalar)
    scales = subcell.coefficient(elements.constant((2,)))

    transposed = stress(trial.L, subcell).T / 2 - epsilon * rotation(trial.omega, scales, subcell)
    v_hat = _face_velocity(test, normal_from_cell, subcell)
    ds = subcell.measure("ds", 3 * elements.degree)(PRIMAL)
    coefficients = {
        "is_open": is_open,
        "normal_from_cell": normal_from_cell,
        "face_viscosity": epsilon,
        "scales": scales,
    }
    return NamedForm(-is_open * dot(transposed * subcell.n, v_hat) * ds, coefficients)


def _subcell_for_action(elements: Elements) -> Subcell:
    """A subcell with a single cell rule. At degree 1 `dx_low` has one point, and FFCx would take a
    field there for a constant, in the kernel's other rules too."""
    subcell = Subcell(elements)
    subcell.dx_low = subcell.dx
    return subcell


# The forms that are compiled.


def brinkman(elements: Elements) -> NamedForm:
    """The Brinkman matrix, on and above its diagonal."""
    return _brinkman(Subcell(elements), is_symmetric=False).matrix()


def brinkman_action(elements: Elements) -> NamedForm:
    """The whole Brinkman operator, applied to a solution."""
    return _brinkman(_subcell_for_action(elements), is_symmetric=False).action()


def symmetric_brinkman(elements: Elements) -> NamedForm:
    """The Brinkman matrix with the symmetric stress, on and above its diagonal."""
    return _brinkman(Subcell(elements), is_symmetric=True).matrix()


def symmetric_brinkman_action(elements: Elements) -> NamedForm:
    """The whole Brinkman operator with the symmetric stress, applied to a solution."""
    return _brinkman(_subcell_for_action(elements), is_symmetric=True).action()


def open_boundary(elements: Elements) -> NamedForm:
    """The matrix of the symmetric stress's term on a pressure boundary. It has no transpose."""
    subcell = Subcell(elements)
    trial = ufl.TrialFunctions(_brinkman_space(subcell, is_symmetric=True))
    return _open_boundary(subcell, _symmetric_fields(trial))


def open_boundary_action(elements: Elements) -> NamedForm:
    """The symmetric stress's term on a pressure boundary, applied to a solution."""
    subcell = Subcell(elements)
    solution = ufl.Coefficient(_brinkman_space(subcell, is_symmetric=True))
    term = _open_boundary(subcell, _symmetric_fields(ufl.split(solution)))
    return NamedForm(term.form, term.coefficients | {"solution": solution})


def darcy(elements: Elements) -> NamedForm:
    """The Darcy matrix, on and above its diagonal."""
    return _darcy(Subcell(elements)).matrix()


def darcy_action(elements: Elements) -> NamedForm:
    """The whole Darcy operator, applied to a solution."""
    return _darcy(_subcell_for_action(elements)).action()


def storage_mass(elements: Elements) -> NamedForm:
    """(S Πp, Πq), for storage and for leakance. Its unknowns are the interior moments of p."""
    subcell = Subcell(elements)
    space = subcell.space(elements.lower)
    S = subcell.coefficient(elements.material())
    p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
    return NamedForm(S * p * q * subcell.dx, {"material": S})


def robin_boundary(elements: Elements) -> NamedForm:
    """<C p, q>, the Robin term of a boundary with a conductance C."""
    subcell = Subcell(elements)
    space = subcell.space(elements.scalar)
    C = subcell.coefficient(elements.scalar)
    p, q = ufl.TrialFunction(space), ufl.TestFunction(space)
    ds = subcell.measure("ds", 3 * elements.degree)(PRIMAL)
    return NamedForm(C * p * q * ds, {"material": C})


def primal_jumps(elements: Elements) -> NamedForm:
    """<τ (u·t - û_t), v·t - v̂_t>_primal, a penalty for thin cells. Its unknowns are u and û_t."""
    subcell = Subcell(elements)
    space = velocity_space(subcell)
    u, *u_hat_t = ufl.TrialFunctions(space)
    v, *v_hat_t = ufl.TestFunctions(space)
    jumps = sum(
        (dot(u, t_e) - u_hat) * (dot(v, t_e) - v_hat)
        for t_e, u_hat, v_hat in zip(frame(subcell)[1:], u_hat_t, v_hat_t, strict=True)
    )
    return NamedForm(_inverse_height(subcell) * jumps * subcell.ds_primal, {})


def dual_jumps(elements: Elements) -> NamedForm:
    """<{τ} [u], [v]> on a dual face, a penalty for thin cells. Its unknowns are u and û_t."""
    subcell = Subcell(elements)
    space = velocity_space(subcell)
    u, *_ = ufl.TrialFunctions(space)
    v, *_ = ufl.TestFunctions(space)
    dS = subcell.measure("dS", 2 * elements.degree)
    return NamedForm(ufl.avg(_inverse_height(subcell)) * dot(ufl.jump(u), ufl.jump(v)) * dS, {})


def velocity_space(subcell: Subcell) -> Any:
    """The space of u and each û_t."""
    elements = subcell.elements
    return subcell.space(elements.flux, *[elements.scalar] * (elements.dim - 1))


def _inverse_height(subcell: Subcell) -> Expr:
    """τ: about 1 over the subcell's height on the facet."""
    return ufl.FacetArea(subcell.domain) / abs(ufl.JacobianDeterminant(subcell.domain))
