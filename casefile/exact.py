"""The forces, sources and boundary values that an exact solution implies."""

from collections.abc import Sequence

from brinkflow.casefile.calculus import derivative
from brinkflow.casefile.expression import ZERO, Expression, apply, symbol
from brinkflow.casefile.quantity import Quantity

Vector = tuple[Expression, ...]
Values = dict[str, Quantity]
_NORMAL = (symbol("nx"), symbol("ny"))


def _grad(scalar: Expression) -> Vector:
    return derivative(scalar, "x"), derivative(scalar, "y")


def _div(vector: Sequence[Expression]) -> Expression:
    return derivative(vector[0], "x") + derivative(vector[1], "y")


def _dot(a: Sequence[Expression], b: Sequence[Expression]) -> Expression:
    return a[0] * b[0] + a[1] * b[1]


def _times(tensor: Vector, vector: Vector) -> Vector:
    """A symmetric tensor (xx, xy, yy) times a vector."""
    return _dot(tensor[:2], vector), _dot(tensor[1:], vector)


def implied_by_flow(values: Values, weight: Sequence[float], key: str) -> Values:
    """A region's `force`, `source` and velocity gradient, from its exact velocity and pressure."""
    u, [p] = values["exact_velocity"].components, values["exact_pressure"].components
    grad_u = [_grad(component) for component in u]
    grad_p = tuple(slope - w for slope, w in zip(_grad(p), weight, strict=True))
    if "viscosity" in values:
        [viscosity] = values["viscosity"].components
        viscous = [_div([viscosity * entry for entry in row]) for row in grad_u]
        drag = _times(values["drag"].components, u)
        force = tuple(drag[i] - viscous[i] + grad_p[i] for i in range(2))
    else:
        driven = _times(values["conductivity"].components, grad_p)
        force = tuple(u[i] + driven[i] for i in range(2))
    return {
        "force": Quantity(key, force),
        "source": Quantity(key, (_div(u),)),
        "exact_gradient": Quantity(key, (*grad_u[0], *grad_u[1])),
    }


def implied_by_transport(values: Values, exact: Quantity) -> Values:
    """A region's solute data, from the exact c and the exact or else the computed velocity."""
    [c] = exact.components
    velocity = values.get("exact_velocity")
    u = velocity.components if velocity else (symbol("ux"), symbol("uy"))
    [porosity], [retardation], [decay] = (
        values[name].components for name in ("porosity", "retardation", "decay")
    )
    longitudinal, transverse = values["dispersivity"].components
    speed = apply("hypot", *u)
    grad_c = _grad(c)
    molecular = _times(values["diffusion"].components, grad_c)
    along = (longitudinal - transverse) * _dot(u, grad_c) / speed
    mechanical = [transverse * speed * grad_c[i] + along * u[i] for i in range(2)]
    flux = tuple(
        -(molecular[i] + (part if part is ZERO else apply("where", speed, part, 0)))
        for i, part in enumerate(mechanical)
    )
    storage = retardation * porosity * (derivative(c, "t") + decay * c)
    return {
        "solute_source": Quantity(
            exact.key, ((storage + _dot(u, grad_c) + _div(flux)) / porosity,)
        ),
        "source_concentration": exact,
        "initial": exact,
        "exact_concentration": exact,
        "exact_flux": Quantity(exact.key, flux),
    }


def boundary_value(name: str, values: Values, key: str) -> Quantity | None:
    """What "exact" means for a boundary's key beside this region; None without a solution."""
    if name.endswith("concentration"):
        return values.get("exact_concentration")
    if "exact_velocity" not in values:
        return None
    if name == "velocity":
        return values["exact_velocity"]
    if name == "normal_velocity":
        return Quantity(key, (_dot(values["exact_velocity"].components, _NORMAL),))
    [pressure] = values["exact_pressure"].components
    if "viscosity" in values:
        gradient = values["exact_gradient"].components
        stretching = _dot(_NORMAL, (_dot(gradient[:2], _NORMAL), _dot(gradient[2:], _NORMAL)))
        pressure = pressure - values["viscosity"].components[0] * stretching
    return Quantity(key, (pressure,))
