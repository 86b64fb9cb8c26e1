"""[fluid], and the physical inputs that it turns into the coefficients of the equations."""

import math
from typing import Any

from brinkflow.casefile.calculus import derivative, substitute
from brinkflow.casefile.case import Case, Region
from brinkflow.casefile.errors import InputError
from brinkflow.casefile.expression import ZERO, Concentration, number, solutes_in, symbol, walk
from brinkflow.casefile.problem import NOTHING, FluidData, Point
from brinkflow.casefile.quantity import (
    DEFINITE,
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    SEMIDEFINITE,
    Quantity,
)
from brinkflow.casefile.tensors import dot, inverse
from brinkflow.casefile.values import Reader, entries, flag, word

_PHYSICAL = ("permeability", "hydraulic_conductivity")
_OF_GROUND = (
    *("storage", "initial_pressure", "initial_head"),
    *("leakance", "leak_pressure", "leak_head"),
)
_LINEAR = ("number", "symbol", "+", "-", "*", "/")


class FluidReader:
    """Reads the values that depend on the fluid.

    Attributes:
        weight: ρ0 g, or None without gravity.
        in_time: Whether the flow's data may use t.
    """

    def __init__(self, read: Reader, case: Case) -> None:
        self._read, fluid, self.in_time = read, case.fluid, case.time is not None
        self._viscosity = None
        if fluid.viscosity is not None:
            self._viscosity = read.scalar(fluid.viscosity, "fluid.viscosity", POSITIVE)
        density, buoyancy = (None, None) if fluid.density is None else _density(read, fluid.density)
        self.weight = _weight(read, fluid.gravity, density)
        if buoyancy and fluid.gravity is None:
            raise InputError(
                "a density that names solutes acts only through it. Give it.", "fluid.gravity"
            )
        inertia = flag(fluid.inertia, "fluid.inertia")
        if inertia and density is None:
            raise InputError("inertia needs it. Give one, such as 1000.", "fluid.density")
        wet = any(str(r.model).strip().lower() == "brinkman" for r in case.region.values())
        stress = "gradient" if fluid.stress is None else fluid.stress
        symmetric = word(stress, "fluid.stress", ("symmetric", "gradient")) == "symmetric"
        self.data = FluidData(
            density, inertia and wet, buoyancy if self.weight else None, symmetric and wet
        )
        self._initial = {}
        if fluid.initial_velocity is not None:
            key = "fluid.initial_velocity"
            self._initial["initial_velocity"] = read.vector(fluid.initial_velocity, key, "u{}")
            if not inertia:
                raise InputError(
                    "without inertia the velocity follows its data at once. Remove the key, or set "
                    "fluid.inertia = true.",
                    key,
                )

    def in_the_course_of_time(self, region: Region, model: str, key: str) -> dict[str, Quantity]:
        """What a region stores and leaks, and what it starts from."""
        given = [name for name in _OF_GROUND if getattr(region, name) is not None]
        if model == "brinkman":
            for name in given:
                raise InputError(
                    "only a darcy region takes this. Remove the key, or change the model.",
                    f"{key}.{name}",
                )
            return dict(self._initial)
        values = {}
        for name in given:
            rule = NOT_NEGATIVE if name in ("storage", "leakance") else FINITE
            in_time = self.in_time and name.startswith("leak_")
            value = self._read.scalar(getattr(region, name), f"{key}.{name}", rule, in_time)
            if (kept := name.replace("head", "pressure")) in values:
                raise InputError(f"{kept} and {name} exclude each other. Keep one.", key)
            values[kept] = value if kept == name else self.pressure(value)
        for name, needed in (("initial_pressure", "storage"), ("leak_pressure", "leakance")):
            if name in values and needed not in values:
                raise InputError(
                    f"it does nothing without `{needed}`. Give that too, or remove this key.",
                    values[name].key,
                )
        return {"leak_pressure": NOTHING} | values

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


def _density(read: Reader, value: Any) -> tuple[float, Quantity | None]:
    """ρ0, and (ρ - ρ0) / ρ0 if that is not zero. A linear law keeps all the digits of that."""
    key = "fluid.density"
    [law] = read.of_solutes(value, key).components
    clean = substitute(law, dict.fromkeys(law.symbols, ZERO))
    try:
        density = read.number(clean, key, POSITIVE)
    except InputError as error:
        error.message = "with every solute at zero, " * bool(law.symbols) + error.message
        raise
    slopes = {Concentration(j): derivative(law, Concentration(j)) for j in sorted(solutes_in(law))}
    excess = law - density
    if all(node.operation in _LINEAR for node in walk([law])) and not solutes_in(*slopes.values()):
        excess = sum((slope * symbol(c) for c, slope in slopes.items()), ZERO)
    return density, Quantity(key, (excess / density,)) if excess.symbols else None


def _weight(read: Reader, given: Any, density: float | None) -> Point | None:
    if given is None:
        return None
    form = f"a vector, such as {[0] * (read.dim - 1) + [-9.81]}"
    gravity = [
        read.number(g, "fluid.gravity") for g in entries(given, "fluid.gravity", form, read.dim)
    ]
    if not any(gravity):
        return None
    if density is None:
        raise InputError("gravity needs it. Give one, such as 1000.", "fluid.density")
    weight = tuple(density * g for g in gravity)
    read.number(math.hypot(*weight), "fluid.density", POSITIVE)
    return weight
