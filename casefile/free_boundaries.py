"""The keys that leave a level to the flow: water tables, seepage, lakes and wells that give way."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from brinkflow.casefile.case import Boundary, Case, Region, Well
from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.fluid import FluidReader
from brinkflow.casefile.problem import FreeSurface, Problem, RegionData
from brinkflow.casefile.values import Reader, flag
from brinkflow.core.errors import InputError


def with_default_scheme(problem: Problem) -> Problem:
    """The problem with SDIRK2, if its free boundaries move. They have kinks in time, so a higher
    order would gain nothing."""
    if not (problem.schedule and problem.has_free_boundaries and problem.flow_varies):
        return problem
    return replace(problem, schedule=replace(problem.schedule, scheme="sdirk2"))


def is_unconfined(
    fluid: FluidReader, region: Region, model: str, given: Mapping[str, Coefficient], key: str
) -> bool | None:
    """A region's `unconfined`, or None if it does not say. `given` are its coefficients."""
    here = f"{key}.unconfined"
    unconfined = None if region.unconfined is None else flag(region.unconfined, here)
    if not unconfined:
        if "specific_yield" in given:
            raise InputError(
                "it does nothing without `unconfined = true`. Give that too, or remove this key.",
                f"{key}.specific_yield",
            )
        if "initial_pressure" in given and "storage" not in given:
            raise InputError(
                "it does nothing without `storage` or `specific_storage`, or `unconfined = true`. "
                "Give that too, or remove this key.",
                given["initial_pressure"].key,
            )
        return unconfined
    if model != "darcy":
        raise InputError(
            "only a darcy region takes this. For open water whose level moves, give its top "
            "boundary `free_surface = true`.",
            here,
        )
    if "thickness" in given:
        raise InputError(
            "a map has no height in which its water table could move. Give the wet thickness as "
            "`thickness` and remove this key, or model the layer in 3D with `mesh.box`.",
            here,
        )
    fluid.pressure_per_head(here)
    return True


def check_yield(case: Case, problem: Problem) -> None:
    """Refuse unconfined ground whose water table moves, if nothing says how much drains."""
    for region, data in zip(case.region.values(), problem.regions, strict=True):
        is_given = region.specific_yield is not None or region.porosity is not None
        if data.unconfined and problem.flow_varies and not is_given:
            raise InputError(
                "the key is missing, and how fast the water table moves depends on it. Give it, "
                "such as 0.2 for sand; or give the `porosity`, if all of that drains.",
                f"region.{data.name}.specific_yield",
            )


def check_conditions(
    boundary: Boundary, given: Collection[str], regions: Sequence[RegionData], key: str
) -> None:
    """Refuse a boundary's keys that do not go together. `given` names its quantities."""
    is_surface = _is_set(boundary.free_surface, f"{key}.free_surface")
    for name in ("evaporation", "initial_head", "overflow"):
        if getattr(boundary, name) is not None and not is_surface:
            instead = ", such as for a negative `recharge`" if name == "evaporation" else ""
            raise InputError(
                f"it does nothing without `free_surface = true`. Give that too, or remove this "
                f"key{instead}.",
                f"{key}.{name}",
            )

    # Rain may fall where a head holds only in part: behind a conductance, or above the water.
    is_head_partial = "conductance" in given or any(region.unconfined for region in regions)
    velocities = [name for name in ("velocity", "normal_velocity") if name in given]
    pressure = ["pressure" if boundary.head is None else "head"] if "pressure" in given else []
    seepage = ["seepage"] if _is_set(boundary.seepage, f"{key}.seepage") else []
    rivals = {
        "free_surface": velocities + pressure + seepage if is_surface else [],
        "seepage": velocities + ([] if "conductance" in given else pressure) if seepage else [],
        "recharge": velocities + ([] if is_head_partial else pressure)
        if "recharge" in given
        else [],
    }
    for name, others in rivals.items():
        if others:
            raise InputError(f"{name} and {others[0]} exclude each other. Keep one.", key)


def seeps(fluid: FluidReader, boundary: Boundary, key: str) -> bool:
    """A boundary's `seepage`."""
    if seepage := _is_set(boundary.seepage, f"{key}.seepage"):
        fluid.pressure_per_head(f"{key}.seepage")
    return seepage


def free_surface(
    reader: Reader, fluid: FluidReader, boundary: Boundary, key: str
) -> FreeSurface | None:
    """A boundary's free surface, if it is one."""
    if not _is_set(boundary.free_surface, f"{key}.free_surface"):
        return None
    fluid.pressure_per_head(f"{key}.free_surface")
    initial, overflow = (
        None if value is None else reader.number(value, f"{key}.{name}")
        for name, value in (
            ("initial_head", boundary.initial_head),
            ("overflow", boundary.overflow),
        )
    )
    if initial is not None and overflow is not None and initial > overflow:
        raise InputError(
            f"{initial:g} is above the `overflow`, {overflow:g}. Lower it.", f"{key}.initial_head"
        )
    if initial is not None and not fluid.in_time:
        raise InputError(
            "it does nothing without [time], since a steady lake finds its own level. Remove it; "
            "or, to hold the level, give `head` in place of `free_surface`.",
            f"{key}.initial_head",
        )
    return FreeSurface(initial, overflow)


def lowest_head(reader: Reader, fluid: FluidReader, well: Well, key: str) -> float | None:
    """A well's `lowest_head`."""
    if well.lowest_head is None:
        return None
    here = f"{key}.lowest_head"
    if well.radius is None:
        raise InputError(
            "it needs the head in the well itself, and so the well's `radius`. Give that too.", here
        )
    fluid.pressure_per_head(here)
    return reader.number(well.lowest_head, here)


def _is_set(value: object, key: str) -> bool:
    return value is not None and flag(value, key)
