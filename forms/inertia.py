"""The inertia of Brinkman flow, ρ0 (u_t + u·∇u), upwinded: residuals and their Jacobians.

These terms add to Brinkman's. Their unknowns are u and each û_t. A stage in time takes
(u - u_start) / γΔt for u_t. Convection only ever takes kinetic energy away, except for what water
brings in through the outer faces.
"""

import ufl
from ufl import dot, grad

from brinkflow.core import tensors
from brinkflow.forms.elements import Elements
from brinkflow.forms.flow import frame, velocity_space
from brinkflow.forms.symbols import PRIMAL, NamedForm, Subcell, negative, positive


def inertia(elements: Elements) -> NamedForm:
    """The residual in a subcell and on its primal face.

    Coefficients, besides the solution and u_start:
        mass_coefficient: ρ0 / γΔt.
        open_density: ρ0 on a pressure boundary, and zero on other faces.
        entering: The tangential velocity of the water that enters there.
        backflow: The weight of the backflow stabilisation there, from 0 to 1.
    """
    subcell = Subcell(elements)
    space = velocity_space(subcell)
    solution = ufl.Coefficient(space)
    u_start = subcell.coefficient(elements.flux)
    mass_coefficient = subcell.coefficient(elements.constant())
    density = subcell.coefficient(elements.constant())
    open_density = subcell.coefficient(elements.constant())
    backflow = subcell.coefficient(elements.constant())
    entering = subcell.coefficient(elements.constant((elements.dim - 1,)))

    u, *u_hat_t = ufl.split(solution)
    v, *v_hat_t = ufl.TestFunctions(space)
    n, t_e = subcell.n, frame(subcell)[1:]
    un = dot(u, n)
    v_hat = tensors.dot(v_hat_t, t_e)
    jump = tensors.dot(u_hat_t, t_e) - (u - un * n)  # of the tangential velocity, û_t - u_t
    dx, ds = subcell.dx, subcell.measure("ds", 3 * elements.degree)(PRIMAL)

    acceleration = mass_coefficient * dot(u - u_start, v) * dx
    convection = density * dot(grad(u) * u, v) * dx
    upwind = density * (negative(un) * dot(jump, v) + positive(un) * dot(jump, v_hat)) * ds
    tangential_inflow = dot(ufl.as_vector(u_hat_t) - entering, ufl.as_vector(v_hat_t))
    stabilisation = backflow / 2 * un * dot(v, n)
    inflow = -open_density * negative(un) * (tangential_inflow + stabilisation) * ds
    coefficients = {
        "solution": solution,
        "start": u_start,
        "mass_coefficient": mass_coefficient,
        "density": density,
        "open_density": open_density,
        "entering": entering,
        "backflow": backflow,
    }
    return NamedForm(acceleration + convection + upwind + inflow, coefficients)


def dual_upwind(elements: Elements) -> NamedForm:
    """The residual on a dual face, where water brings the velocity of its upwind side."""
    subcell = Subcell(elements)
    space = velocity_space(subcell)
    solution = ufl.Coefficient(space)
    density = subcell.coefficient(elements.constant())

    u, *_ = ufl.split(solution)
    v, *_ = ufl.TestFunctions(space)
    un = dot(u, subcell.n)("+")
    jump = u("-") - u("+")
    upwind = negative(un) * dot(jump, v("+")) + positive(un) * dot(jump, v("-"))
    dS = subcell.measure("dS", 3 * elements.degree)
    return NamedForm(density("+") * upwind * dS, {"density": density, "solution": solution})


def inertia_jacobian(elements: Elements) -> NamedForm:
    """The Jacobian of `inertia`."""
    return _jacobian(inertia(elements))


def dual_upwind_jacobian(elements: Elements) -> NamedForm:
    """The Jacobian of `dual_upwind`."""
    return _jacobian(dual_upwind(elements))


def _jacobian(residual: NamedForm) -> NamedForm:
    solution = residual.coefficients["solution"]
    return NamedForm(ufl.derivative(residual.form, solution), residual.coefficients)
