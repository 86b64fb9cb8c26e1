"""[fluid], and the physical inputs that it turns into the coefficients of the equations."""

import math
from dataclasses import replace
from typing import Any

from brinkflow.casefile import density
from brinkflow.casefile.case import Case, Fluid, Region, is_physical
from brinkflow.casefile.coefficient import (
    DEFINITE,
    FINITE,
    NOT_NEGATIVE,
    POSITIVE,
    SEMIDEFINITE,
    Coefficient,
)
from brinkflow.casefile.physical import fluid_of
from brinkflow.casefile.problem import NOTHING, FluidData, Point
from brinkflow.casefile.values import Reader, entries, flag, word
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.graph import number, symbol
from brinkflow.core.tensors import dot, inverse

_PHYSICAL = ("permeability", "hydraulic_conductivity")
_OF_GROUND = (
    *("storage", "specific_storage", "initial_pressure", "initial_head"),
    *("leakance", "leak_pressure", "leak_head"),
)


class FluidReader:
    """Reads the values that depend on the fluid.

    Attributes:
        weight: ρ0 g, or None without gravity.
        viscosity: The fluid's, if it has one.
        in_time: Whether the flow's data may use t.
    """

    def __init__(self, read: Reader, case: Case, reference: float | None) -> None:
        """`reference` is ρ0, if the solutes' data have decided it."""
        self._read, self.in_time = read, case.time is not None
        fluid = fluid_of(case, read.units, read.dim)
        self.viscosity = None
        if fluid.viscosity is not None:
            self.viscosity = read.scalar(fluid.viscosity, "fluid.viscosity", POSITIVE)
        data = _with_density(read, fluid, reference)
        self.weight = _weight(read, fluid.gravity, data.density)
        if data.law and data.law.symbols and data.buoyancy and fluid.gravity is None:
            raise InputError(
                "a density that names solutes acts only through it. Give it.", "fluid.gravity"
            )
        if fluid.reference_density is not None and fluid.gravity is None:
            raise InputError(
                "it does nothing without `gravity`. Give that too, or remove this key.",
                "fluid.reference_density",
            )
        inertia = data.density is not None
        if fluid.inertia is not None:
            inertia = flag(fluid.inertia, "fluid.inertia")
        if inertia and data.density is None:
            raise InputError("inertia needs it. Give one, such as 1000.", "fluid.density")
        wet = any(str(r.model).strip().lower() == "brinkman" for r in case.region.values())
        usual = "symmetric" if is_physical(case) else "gradient"
        stress = usual if fluid.stress is None else fluid.stress
        symmetric = word(stress, "fluid.stress", ("symmetric", "gradient")) == "symmetric"
        self.data = replace(
            data,
            inertia=inertia and wet,
            buoyancy=data.buoyancy if self.weight else None,
            symmetric=symmetric and wet,
        )
        self._initial = {}
        if fluid.initial_velocity is not None:
            key = "fluid.initial_velocity"
            self._initial["initial_velocity"] = read.vector(fluid.initial_velocity, key, "u{}")
            if not inertia:
                cure = "give fluid.density" if data.density is None else "set fluid.inertia = true"
                raise InputError(
                    "without inertia the velocity follows its data at once. Remove the key, or "
                    f"{cure}.",
                    key,
                )

    def in_the_course_of_time(self, region: Region, model: str, key: str) -> dict[str, Coefficient]:
        """What a region stores and leaks, and what it starts from."""
        given = [name for name in _OF_GROUND if getattr(region, name) is not None]
        if model == "brinkman":
            for name in given:
                raise InputError(
                    "only a darcy region takes this. Remove the key, or change the model.",
                    f"{key}.{name}",
                )
            return dict(self._initial)
        values: dict[str, Coefficient] = {}
        for name in given:
            rule = NOT_NEGATIVE if name.endswith(("storage", "leakance")) else FINITE
            in_time = self.in_time and name.startswith("leak_")
            value = self._read.scalar(getattr(region, name), f"{key}.{name}", rule, in_time)
            if (kept := name.replace("head", "pressure").removeprefix("specific_")) in values:
                raise InputError(f"{kept} and {name} exclude each other. Keep one.", key)
            if name == "specific_storage":  # as given too, so that messages quote it
                per_pressure = value.components[0] / self._specific_weight(value.key)
                values |= {name: value, kept: replace(value, components=(per_pressure,))}
            else:
                values[kept] = value if kept == name else self.pressure(value)
        for name, needed in (("initial_pressure", "storage"), ("leak_pressure", "leakance")):
            if name in values and needed not in values:
                raise InputError(
                    f"it does nothing without `{needed}`. Give that too, or remove this key.",
                    values[name].key,
                )
        return {"leak_pressure": NOTHING} | values

    def materials(self, region: Region, model: str, key: str) -> dict[str, Coefficient]:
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
        if self.viscosity is None:
            raise InputError(
                "the key is missing. Give it here, or as `viscosity` in [fluid].",
                f"{key}.viscosity",
            )
        return values | {"viscosity": self.viscosity}

    def pressure(self, head: Coefficient) -> Coefficient:
        """p = ρ0 (|g| head + g·x)."""
        size = self._specific_weight(head.key)
        assert self.weight is not None
        hydrostatic = dot([symbol(axis) for axis in self._read.space], self.weight)
        return Coefficient(head.key, (head.components[0] * size + hydrostatic,))

    def _specific_weight(self, key: str) -> float:
        """ρ0 |g|, which the value at this key needs."""
        if self.weight is None:
            raise InputError(
                "this needs the fluid's weight. Give `density` and `gravity` in [fluid]; or for "
                "water, `length` and `time` in [units].",
                key,
            )
        return math.hypot(*self.weight)

    def _physical(self, region: Region, name: str, target: str, key: str) -> dict[str, Coefficient]:
        """The value as given, so that messages quote it, and the coefficient that follows."""
        given = self._read.tensor(getattr(region, name), key, DEFINITE)
        if name == "hydraulic_conductivity":
            divisor = number(self._specific_weight(key))
        elif self.viscosity is None:
            raise InputError("this needs the fluid's viscosity. Give `viscosity` in [fluid].", key)
        else:
            [divisor] = self.viscosity.components
        conductivity = tuple(entry / divisor for entry in given.components)
        components = conductivity if target == "conductivity" else tuple(inverse(conductivity))
        derived = Coefficient(key, components, DEFINITE)
        if not derived.symbols:
            derived.evaluate({})
        return {name: given, target: derived}


def _with_density(read: Reader, fluid: Fluid, reference: float | None) -> FluidData:
    if fluid.reference_density is not None:
        reference = read.number(fluid.reference_density, "fluid.reference_density", POSITIVE)
    if fluid.density is None:
        return FluidData()
    given = read.of_solutes(fluid.density, density.KEY)
    [law] = given.components
    if not law.symbols:
        constant = density.clean_density(law)
        reference = reference or constant
    chosen = reference or density.provisional_density(law)
    buoyancy = density.buoyancy(law, chosen)
    return FluidData(chosen, buoyancy=buoyancy, law=given, is_provisional=reference is None)


def _weight(read: Reader, given: Any, reference: float | None) -> Point | None:
    if given is None:
        return None
    form = f"a vector, such as {[0] * (read.dim - 1) + [-9.81]}"
    gravity = [
        read.number(g, "fluid.gravity") for g in entries(given, "fluid.gravity", form, read.dim)
    ]
    if not any(gravity):
        return None
    if reference is None:
        raise InputError("gravity needs it. Give one, such as 1000.", "fluid.density")
    weight = tuple(reference * g for g in gravity)
    read.number(math.hypot(*weight), "fluid.density", POSITIVE)
    return weight
