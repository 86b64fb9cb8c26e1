"""The forces, sources and boundary values that an exact solution implies."""

from collections.abc import Sequence
from functools import partial, reduce

from brinkflow.casefile.calculus import derivative
from brinkflow.casefile.expression import ZERO, Expression, apply, symbol
from brinkflow.casefile.quantity import Quantity
from brinkflow.casefile.tensors import AXES, dispersion, dot, times

Vector = tuple[Expression, ...]
Values = dict[str, Quantity]


def _grad(scalar: Expression, dim: int) -> Vector:
    return tuple(derivative(scalar, axis) for axis in AXES[:dim])


def _div(vector: Sequence[Expression]) -> Expression:
    return sum(map(derivative, vector, AXES), ZERO)


def _symbols(name: str, dim: int) -> Vector:
    return tuple(symbol(name + axis) for axis in AXES[:dim])


def implied_by_flow(values: Values, weight: Sequence[float], key: str) -> Values:
    """A region's `force`, `source` and velocity gradient, from its exact velocity and pressure."""
    u, [p] = values["exact_velocity"].components, values["exact_pressure"].components
    grad_u = [_grad(component, len(u)) for component in u]
    grad_p = tuple(slope - w for slope, w in zip(_grad(p, len(u)), weight, strict=True))
    if "viscosity" in values:
        [viscosity] = values["viscosity"].components
        viscous = [_div([viscosity * entry for entry in row]) for row in grad_u]
        drag = times(values["drag"].components, u)
        force = tuple(drag[i] - viscous[i] + grad_p[i] for i in range(len(u)))
    else:
        driven = times(values["conductivity"].components, grad_p)
        force = tuple(u[i] + driven[i] for i in range(len(u)))
    return {
        "force": Quantity(key, force),
        "source": Quantity(key, (_div(u),)),
        "exact_gradient": Quantity(key, sum(grad_u, ())),
    }


def implied_by_transport(values: Values, exact: Quantity, dim: int) -> Values:
    """A region's solute data, from the exact c and the exact or else the computed velocity."""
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
        "solute_source": Quantity(exact.key, ((storage + dot(u, grad_c) + _div(flux)) / porosity,)),
        "source_concentration": exact,
        "initial": exact,
        "exact_concentration": exact,
        "exact_flux": Quantity(exact.key, flux),
    }


def is_asked_for(value: object) -> bool:
    return isinstance(value, str) and value.strip().lower() == "exact"


def boundary_value(name: str, values: Values, key: str) -> Quantity | None:
    """What "exact" means for a flow condition beside this region; None without a solution."""
    if "exact_velocity" not in values:
        return None
    if name == "velocity":
        return values["exact_velocity"]
    dim = len(values["exact_velocity"].components)
    normal = _symbols("n", dim)
    if name == "normal_velocity":
        return Quantity(key, (dot(values["exact_velocity"].components, normal),))
    [pressure] = values["exact_pressure"].components
    if "viscosity" in values:
        gradient = values["exact_gradient"].components
        stretching = dot(normal, [dot(gradient[dim * i :][:dim], normal) for i in range(dim)])
        pressure = pressure - values["viscosity"].components[0] * stretching
    return Quantity(key, (pressure,))
