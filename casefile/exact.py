"""The forces, sources and boundary values that an exact solution implies."""

from collections.abc import Hashable, Sequence
from functools import partial, reduce

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.functions import TRACING_CURE
from brinkflow.casefile.problem import NOTHING, Problem
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.calculus import derivative, substitute
from brinkflow.core.expressions.graph import (
    ZERO,
    Concentration,
    Expression,
    apply,
    solutes_in,
    symbol,
)
from brinkflow.core.expressions.sampled import differentiated_in
from brinkflow.core.tensors import AXES, dispersion, dot, times

Vector = tuple[Expression, ...]
Values = dict[str, Coefficient]


def _grad(scalar: Expression, dim: int) -> Vector:
    return tuple(derivative(scalar, axis) for axis in AXES[:dim])


def _div(vector: Sequence[Expression]) -> Expression:
    return sum(map(derivative, vector, AXES), ZERO)


def _symbols(name: str, dim: int) -> Vector:
    return tuple(symbol(name + axis) for axis in AXES[:dim])


def implied_by_flow(
    values: Values, weight: Sequence[float], inertia: float, symmetric: bool, key: str
) -> Values:
    """The `force`, `source` and velocity gradient that a region's exact flow implies.

    If that flow changes in time, it gives the initial state too. `inertia` is ρ0, or zero without
    inertia. `symmetric` tells whether the viscous stress is.
    """
    u, [p] = values["exact_velocity"].components, values["exact_pressure"].components
    source, start = _div(u), {}
    grad_u = [_grad(component, len(u)) for component in u]
    grad_p = tuple(slope - w for slope, w in zip(_grad(p, len(u)), weight, strict=True))
    if "viscosity" in values:
        [viscosity] = values["viscosity"].components
        viscous = [_div([viscosity * entry for entry in row]) for row in grad_u]
        for i, column in enumerate(zip(*grad_u, strict=True) if symmetric else ()):
            viscous[i] += _div([viscosity * entry for entry in column])
        drag = times(values["drag"].components, u)
        carried = [derivative(part, "t") + dot(u, row) for part, row in zip(u, grad_u, strict=True)]
        force = tuple(
            drag[i] - viscous[i] + grad_p[i] + carried[i] * inertia for i in range(len(u))
        )
        start["initial_velocity"] = values["exact_velocity"]
    else:
        driven = times(values["conductivity"].components, grad_p)
        force = tuple(u[i] + driven[i] for i in range(len(u)))
        [storage], [leakance] = (values.get(n, NOTHING).components for n in ("storage", "leakance"))
        leak = leakance * (values["leak_pressure"].components[0] - p)
        source += storage * derivative(p, "t") - leak
        start["initial_pressure"] = values["exact_pressure"]
    changes = any("t" in each.symbols for each in (*u, p))
    return {
        "force": Coefficient(key, force),
        "source": Coefficient(key, (source,)),
        "exact_gradient": Coefficient(key, sum(grad_u, ())),
    } | {name: values.get(name, value) for name, value in start.items() if changes}


def without_buoyancy(
    values: Values, buoyancy: Coefficient, weight: Sequence[float], solutes: Sequence[Values]
) -> Coefficient:
    """An implied `force`, less the weight of the solutes' exact concentrations."""
    [law], force = buoyancy.components, values["force"]
    known = {j: solutes[j].get("exact_concentration") for j in solutes_in(law)}
    exact: dict[Hashable, Expression] = {
        Concentration(j): c.components[0] for j, c in known.items() if c
    }
    if len(exact) < len(known):
        raise InputError(
            "fluid.density names a solute that has no exact solution. Give it one, or give this "
            "region's `force`.",
            force.key,
        )
    heavier: Sequence[Expression] = [substitute(law, exact) * w for w in weight]
    if "conductivity" in values:
        heavier = times(values["conductivity"].components, heavier)
    return Coefficient(
        force.key, tuple(f - h for f, h in zip(force.components, heavier, strict=True))
    )


def implied_by_transport(values: Values, exact: Coefficient, dim: int) -> Values:
    """The source, initial value and flux that a solute's exact c implies in a region.

    The velocity is the region's exact one, or else the computed one.
    """
    [c] = exact.components
    velocity = values.get("exact_velocity")
    u = velocity.components if velocity else _symbols("u", dim)
    [porosity], [retardation], [decay] = (
        values[name].components for name in ("porosity", "retardation", "decay")
    )
    speed, grad_c = reduce(partial(apply, "hypot"), u), _grad(c, dim)
    molecular = times(values["diffusion"].components, grad_c)
    spreading = dispersion(values["dispersivity"].components, [part / speed for part in u])
    mechanical = [speed * part for part in times(spreading, grad_c)]
    flux = tuple(
        -(molecular[i] + (part if part is ZERO else apply("where", speed, part, 0)))
        for i, part in enumerate(mechanical)
    )
    storage = retardation * porosity * (derivative(c, "t") + decay * c)
    [rejection], [source] = values["rejection"].components, values["source"].components
    storage -= rejection * apply("max", -source, 0) * c
    return {
        "solute_source": Coefficient(
            exact.key, ((storage + dot(u, grad_c) + _div(flux)) / porosity,)
        ),
        "source_concentration": exact,
        "initial": exact,
        "exact_concentration": exact,
        "exact_flux": Coefficient(exact.key, flux),
    }


def check_derivatives(problem: Problem) -> None:
    """Refuse a sampled function whose derivative an exact solution needs."""
    tables = [region.values for region in problem.regions]
    tables += [values for solute in problem.solutes for values in solute.regions]
    components = [part for values in tables for each in values.values() for part in each.components]
    for function in differentiated_in(components):
        raise InputError(
            "the exact solution needs this function's derivatives, which samples cannot give. "
            f"{TRACING_CURE}; or give an expression.",
            function.key,
        )


def is_asked_for(value: object) -> bool:
    """Whether a boundary's value is the word "exact"."""
    return isinstance(value, str) and value.strip().lower() == "exact"


def boundary_value(
    name: str, values: Values, key: str, conductance: Coefficient | None = None
) -> Coefficient | None:
    """What "exact" means for a flow condition beside this region; None without a solution."""
    if "exact_velocity" not in values:
        return None
    if name == "velocity":
        return values["exact_velocity"]
    dim = len(values["exact_velocity"].components)
    normal = _symbols("n", dim)
    if name == "normal_velocity":
        return Coefficient(key, (dot(values["exact_velocity"].components, normal),))
    [pressure] = values["exact_pressure"].components
    if "viscosity" in values:
        gradient = values["exact_gradient"].components
        stretching = dot(normal, [dot(gradient[dim * i :][:dim], normal) for i in range(dim)])
        pressure = pressure - values["viscosity"].components[0] * stretching
    if conductance:
        pressure -= dot(values["exact_velocity"].components, normal) / conductance.components[0]
    return Coefficient(key, (pressure,))
