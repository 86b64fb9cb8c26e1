"""[fluid], and the physical inputs that it turns into the coefficients of the equations."""

import math

from brinkflow.casefile.case import Fluid, Region
from brinkflow.casefile.errors import InputError
from brinkflow.casefile.expression import number, symbol
from brinkflow.casefile.problem import Point
from brinkflow.casefile.quantity import DEFINITE, POSITIVE, SEMIDEFINITE, Quantity
from brinkflow.casefile.tensors import dot, inverse
from brinkflow.casefile.values import Reader, entries

_PHYSICAL = ("permeability", "hydraulic_conductivity")


class FluidReader:
    """Reads the values that depend on the fluid.

    Attributes:
        weight: ρ0 g, or None without gravity.
    """

    def __init__(self, read: Reader, fluid: Fluid) -> None:
        self._read = read
        self.weight: Point | None = None
        self._viscosity = None
        if fluid.viscosity is not None:
            self._viscosity = read.scalar(fluid.viscosity, "fluid.viscosity", POSITIVE)
        density = None
        if fluid.density is not None:
            density = read.number(fluid.density, "fluid.density", POSITIVE)
        if fluid.gravity is None:
            return
        form = f"a vector, such as {[0] * (read.dim - 1) + [-9.81]}"
        given = entries(fluid.gravity, "fluid.gravity", form, read.dim)
        gravity = [read.number(entry, "fluid.gravity") for entry in given]
        if any(gravity):
            if density is None:
                raise InputError("gravity needs it. Give one, such as 1000.", "fluid.density")
            self.weight = tuple(density * g for g in gravity)
            read.number(math.hypot(*self.weight), "fluid.density", POSITIVE)

    def materials(self, region: Region, model: str, key: str) -> dict[str, Quantity]:
        """A region's conductivity, or its viscosity and drag."""
        own = ("viscosity", "drag") if model == "brinkman" else ("conductivity",)
        for name in ("viscosity", "drag", "conductivity"):
            if name not in own and getattr(region, name) is not None:
                raise InputError(
                    f"a {model} region takes {' and '.join(own)}, not {name}. Remove the key, or "
                    "change the model.",
                    f"{key}.{name}",
                )
        given = [name for name in (own[-1], *_PHYSICAL) if getattr(region, name) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} exclude each other. Keep one.", key)
        if given and given[0] in _PHYSICAL:
            values = self._physical(region, given[0], own[-1], f"{key}.{given[0]}")
        elif model == "brinkman":
            drag = region.drag if given else 0
            values = {"drag": self._read.tensor(drag, f"{key}.drag", SEMIDEFINITE)}
        elif given:
            conductivity = self._read.tensor(region.conductivity, f"{key}.conductivity", DEFINITE)
            values = {"conductivity": conductivity}
        else:
            raise InputError(
                "the key is missing. Give it, or `permeability`, or `hydraulic_conductivity`.",
                f"{key}.conductivity",
            )
        if model == "darcy":
            return values
        if region.viscosity is not None:
            own_viscosity = self._read.scalar(region.viscosity, f"{key}.viscosity", POSITIVE)
            return values | {"viscosity": own_viscosity}
        if self._viscosity is None:
            raise InputError(
                "the key is missing. Give it here, or as `viscosity` in [fluid].",
                f"{key}.viscosity",
            )
        return values | {"viscosity": self._viscosity}

    def pressure(self, head: Quantity) -> Quantity:
        """p = ρ0 (|g| head + g·x)."""
        size = self._specific_weight(head.key)
        assert self.weight is not None
        hydrostatic = dot([symbol(axis) for axis in self._read.space], self.weight)
        return Quantity(head.key, (head.components[0] * size + hydrostatic,))

    def _specific_weight(self, key: str) -> float:
        """ρ0 |g|, which the value at this key needs."""
        if self.weight is None:
            raise InputError(
                "this needs the fluid's weight. Give `density` and `gravity` in [fluid].", key
            )
        return math.hypot(*self.weight)

    def _physical(self, region: Region, name: str, target: str, key: str) -> dict[str, Quantity]:
        """The value as given, so that messages quote it, and the coefficient that follows."""
        given = self._read.tensor(getattr(region, name), key, DEFINITE)
        if name == "hydraulic_conductivity":
            divisor = number(self._specific_weight(key))
        elif self._viscosity is None:
            raise InputError("this needs the fluid's viscosity. Give `viscosity` in [fluid].", key)
        else:
            [divisor] = self._viscosity.components
        conductivity = tuple(entry / divisor for entry in given.components)
        components = conductivity if target == "conductivity" else tuple(inverse(conductivity))
        derived = Quantity(key, components, DEFINITE)
        if not derived.symbols:
            derived.evaluate({})
        return {name: given, target: derived}
