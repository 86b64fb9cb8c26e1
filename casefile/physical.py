"""What a physical case, one with [fluid] or [units], assumes and what it must give."""

import math
from dataclasses import replace
from typing import Any

from brinkflow.casefile import keys
from brinkflow.casefile.case import Case, Fluid
from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.declaration import Conversion, Owner, Role, quantities_of
from brinkflow.casefile.problem import SOLUTE_CONDITIONS, Problem, SoluteData, UnitsData, distinct
from brinkflow.casefile.system_of_units import METRES
from brinkflow.casefile.units import SECONDS
from brinkflow.core.errors import InputError

#: Water, in kg/m³ and Pa s, and gravity in m/s².
_DENSITY, _VISCOSITY, _GRAVITY = 1000.0, 1e-3, 9.81
#: The viscosities of water between 30 and 0 °C.
_LIQUID = (0.79e-3, 1.8e-3)


def fluid_of(case: Case, units: UnitsData, dim: int) -> Fluid:
    """The table [fluid], completed with water's properties where the case implies them.

    It does if it has [units], speaks of heads and gives no gravity. Masses are then in kilograms.
    """
    fluid = case.fluid
    if fluid.gravity is not None or not _speaks_of_heads(case) or not (units.length or units.time):
        return fluid
    if not (units.length and units.time):
        raise InputError(
            "heads need the weight of water, and so both a length and a time. Give it.",
            "units.time" if units.length else "units.length",
        )
    metres, seconds = METRES[units.length], SECONDS[units.time]
    return replace(
        fluid,
        density=_DENSITY * metres**3 if fluid.density is None else fluid.density,
        viscosity=_VISCOSITY * metres * seconds if fluid.viscosity is None else fluid.viscosity,
        gravity=[0.0] * (dim - 1) + [-_GRAVITY * seconds**2 / metres],
    )


def _speaks_of_heads(case: Case) -> bool:
    """Whether the case gives a head, a value per unit of head, or a level that the water finds."""
    lakes = case.site.lake.values() if case.site else ()
    return (
        gives_heads(case)
        or _gives(case, Conversion.PER_HEAD)
        or any(lake.bed_conductance is not None for lake in lakes)
        or any(region.unconfined for region in case.region.values())
        or any(each.seepage or each.free_surface for each in case.boundary.values())
    )


def gives_heads(case: Case) -> bool:
    """Whether some key of the case is a head."""
    heads: list[Any] = [well.lowest_head for well in case.well.values()]
    heads += [head for each in case.boundary.values() for head in (each.bottom, each.initial_head)]
    return _gives(case, Conversion.HEAD) or any(head is not None for head in heads)


def _gives(case: Case, conversion: Conversion) -> bool:
    """Whether a region or a boundary gives a key that needs this conversion."""
    tables: list[Any] = [*case.region.values(), *case.boundary.values()]
    return any(
        declared.conversion is conversion and getattr(table, name) is not None
        for table in tables
        for name, declared in quantities_of(table.__class__).items()
    )


def check_unit_of_mass(case: Case, problem: Problem) -> None:
    """Refuse a density that does not count in kilograms, beside water's default viscosity."""
    length, density = problem.units.length, problem.fluid.density
    is_used = any(
        region.permeability is not None or (data.brinkman and region.viscosity is None)
        for region, data in zip(case.region.values(), problem.regions, strict=True)
    )
    if case.fluid.viscosity is not None or not (is_used and length and density):
        return
    water = _DENSITY * METRES[length] ** 3
    if not problem.fluid.is_provisional and not 2 / 3 < density / water < 3 / 2:
        raise InputError(
            f"a density of {density:g} is not that of water, which is {water:g} kg/{length}³, so "
            "its viscosity cannot serve. Give one, with the same unit of mass as the density.",
            "fluid.viscosity",
        )


def check_not_per_second(problem: Problem, viscosity: Coefficient | None) -> None:
    """Refuse water's viscosity or gravity in SI units, if the case does not count in seconds.

    They pass if the flow does not depend on them. `viscosity` is the fluid's.
    """
    length, time, density = problem.units.length, problem.units.time, problem.fluid.density
    if not (length and time) or time == "second":
        return
    metres, seconds = METRES[length], SECONDS[time]
    water, earth = _VISCOSITY * metres * seconds, _GRAVITY * seconds**2 / metres
    is_permeable = any("permeability" in region.values for region in problem.regions)
    used = [region.values["viscosity"] for region in problem.regions if region.brinkman and density]
    for each in used + ([viscosity] if viscosity and is_permeable else []):
        value = 0 if each.symbols else each.components[0].value
        if _LIQUID[0] <= value <= _LIQUID[1] and not 1 / 30 < value / water < 30:
            raise InputError(
                f"{value:g} is water's in Pa s, but nothing is converted, and this case counts in "
                f"{time}s. Give {water:.6g}, which is in kg/({length} {time}).",
                each.key,
            )
    weight = problem.specific_weight
    if not (weight and density):
        return
    # In ground only the weight over the viscosity counts, so pressures may stay in pascals.
    is_off = problem.fluid.inertia
    if viscosity and is_permeable and not viscosity.symbols:
        is_off |= (
            weight / viscosity.components[0].value < 1e-4 * _DENSITY * metres**3 * earth / water
        )
    if is_off and math.isclose(weight / density, _GRAVITY, rel_tol=0.03):
        raise InputError(
            f"{weight / density:g} is in m/s², but nothing is converted, and this case counts in "
            f"{time}s. Give {earth:.6g}, with the viscosity per {time} too; or leave out [fluid], "
            "for water.",
            "fluid.gravity",
        )


def check_porosity(case: Case, problem: Problem) -> None:
    """Refuse Darcy ground without a porosity, in a physical case with a solute or pathlines."""
    has_solute = problem.transports and not all(map(is_absent, problem.solutes))
    has_solute |= problem.has_spills
    if not (problem.physical and (has_solute or problem.pathlines)):
        return
    what = "the speed and the mass of solutes" if has_solute else "the ages of pathlines"
    for region, data in zip(case.region.values(), problem.regions, strict=True):
        if region.porosity is None and not data.brinkman:
            raise InputError(
                f"the key is missing, and {what} depend on it. Give it, such as 0.3 for sand.",
                f"region.{data.name}.porosity",
            )


def is_absent(solute: SoluteData) -> bool:
    """Whether all a solute's data are zero, so that there never is any of it."""
    names = keys.of_regions(Role.INITIAL | Role.LOAD | Role.REACTION, Owner.SOLUTE)
    data = [values.get(name) for values in solute.regions for name in names]
    for values in solute.boundaries:
        data += [datum for name in SOLUTE_CONDITIONS for datum in distinct(values.get(name, ()))]
    return all(
        datum is None or datum.is_zero for datum in (*data, *solute.wells, *solute.mass_rates)
    )
