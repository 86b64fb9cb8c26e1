"""[fluid], and the physical inputs that it turns into the coefficients of the equations."""

import math
from dataclasses import replace
from typing import Any

from brinkflow.casefile import density
from brinkflow.casefile.case import Case, Fluid, is_physical
from brinkflow.casefile.coefficient import POSITIVE, Coefficient
from brinkflow.casefile.declaration import Conversion, Quantity, quantities_of
from brinkflow.casefile.physical import fluid_of
from brinkflow.casefile.problem import FluidData, Point
from brinkflow.casefile.values import Reader, chosen_word, entries, flag
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.graph import number, symbol
from brinkflow.core.tensors import dot, inverse

_DECLARED = quantities_of(Fluid)


class FluidReader:
    """Reads the values that depend on the fluid.

    Attributes:
        weight, specific_weight: As in `Problem`.
        viscosity, initial_velocity: The fluid's, or None.
        data: The fluid's other properties.
        in_time: Whether the flow's data may use t.
    """

    def __init__(self, reader: Reader, case: Case, reference: float | None) -> None:
        """`reference` is ρ0, if the solutes' data have decided it."""
        self._reader = reader
        self.in_time = case.time is not None
        fluid = fluid_of(case, reader.units, reader.dim)
        self.viscosity = None
        if fluid.viscosity is not None:
            self.viscosity = reader.quantity(
                _DECLARED["viscosity"], fluid.viscosity, "fluid.viscosity"
            )
        data = _with_density(reader, fluid, reference)
        is_map = any(region.thickness is not None for region in case.region.values())
        self.weight = _weight(reader, fluid.gravity, data.density, is_map)
        self.specific_weight = math.hypot(*self.weight) if self.weight else None
        if is_map and self.weight:
            self.weight = (0.0,) * reader.dim
            if data.buoyancy:
                raise InputError(
                    "in a map, gravity acts across the layer, so the solutes' weight cannot move "
                    "the water. Give a constant, or model a section or the whole body.",
                    density.KEY,
                )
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
        has_brinkman = any(str(r.model).strip().lower() == "brinkman" for r in case.region.values())
        usual = "symmetric" if is_physical(case) else "gradient"
        symmetric = chosen_word(fluid, "stress", "fluid", usual) == "symmetric"
        self.data = replace(
            data,
            inertia=inertia and has_brinkman,
            buoyancy=data.buoyancy if self.weight else None,
            symmetric=symmetric and has_brinkman,
        )
        self.initial_velocity = None
        if fluid.initial_velocity is not None:
            key = "fluid.initial_velocity"
            declared = _DECLARED["initial_velocity"]
            self.initial_velocity = reader.quantity(declared, fluid.initial_velocity, key)
            if not inertia:
                cure = "give fluid.density" if data.density is None else "set fluid.inertia = true"
                raise InputError(
                    "without inertia the velocity follows its data at once. Remove the key, or "
                    f"{cure}.",
                    key,
                )

    def quantities(
        self, declared: Quantity, name: str, value: Any, key: str
    ) -> dict[str, Coefficient]:
        """The coefficients that one of the flow's keys gives, by their names.

        Args:
            declared: The key's declaration.
            name: That of the quantity which it gives, in its own units or in others.
        """
        given = self._reader.quantity(declared, value, key, self.in_time)
        if declared.conversion is None:
            return {name: given}
        if declared.conversion is Conversion.HEAD:
            return {name: self.pressure(given)}
        if declared.conversion is Conversion.PER_HEAD:
            divisor = number(self.pressure_per_head(key))
        elif self.viscosity is None:
            raise InputError("this needs the fluid's viscosity. Give `viscosity` in [fluid].", key)
        else:
            [divisor] = self.viscosity.components
        components = tuple(entry / divisor for entry in given.components)
        if name == "drag":
            components = tuple(inverse(components))
        converted = replace(given, components=components)
        if not converted.symbols:
            converted.evaluate({})
        # The value is kept as it was given too, and checked first, so that messages quote it.
        return {key.rpartition(".")[2]: given, name: converted}

    def pressure(self, head: Coefficient) -> Coefficient:
        """p = ρ0 (|g| head + g·x)."""
        size = self.pressure_per_head(head.key)
        assert self.weight is not None
        hydrostatic = dot([symbol(axis) for axis in self._reader.space], self.weight)
        return Coefficient(head.key, (head.components[0] * size + hydrostatic,))

    def pressure_per_head(self, key: str) -> float:
        """ρ0 |g|, which the value at this key needs."""
        if self.specific_weight is None:
            raise InputError(
                "this needs the fluid's weight. Give `density` and `gravity` in [fluid]; or for "
                "water, `length` and `time` in [units].",
                key,
            )
        return self.specific_weight


def _with_density(reader: Reader, fluid: Fluid, reference: float | None) -> FluidData:
    """The fluid's data that follow from its density: ρ0, and the buoyancy."""
    if fluid.reference_density is not None:
        reference = reader.number(fluid.reference_density, "fluid.reference_density", POSITIVE)
    if fluid.density is None:
        return FluidData()
    given = reader.quantity(_DECLARED["density"], fluid.density, density.KEY)
    [law] = given.components
    if not law.symbols:
        constant = density.clean_density(law)
        reference = reference or constant
    chosen = reference or density.provisional_density(law)
    buoyancy = density.buoyancy(law, chosen)
    return FluidData(chosen, buoyancy=buoyancy, law=given, is_provisional=reference is None)


def _weight(reader: Reader, given: Any, reference: float | None, is_map: bool) -> Point | None:
    """ρ0 g, from the given gravity; None without one. That of a map may have three components."""
    if given is None:
        return None
    form = f"a vector, such as {[0] * (reader.dim - 1) + [-9.81]}"
    lengths = (2, 3) if is_map else (reader.dim,)
    gravity = [
        reader.number(g, "fluid.gravity") for g in entries(given, "fluid.gravity", form, *lengths)
    ]
    if not any(gravity):
        return None
    if reference is None:
        raise InputError("gravity needs it. Give one, such as 1000.", "fluid.density")
    weight = tuple(reference * g for g in gravity)
    reader.number(math.hypot(*weight), "fluid.density", POSITIVE)
    return weight
