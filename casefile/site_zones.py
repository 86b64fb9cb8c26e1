"""The conditions that a site's zones take from its `land`.

A zone is a boundary of its own, and yet a part of the land: the rain falls on it too.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from brinkflow.casefile.case import Boundary, Case
from brinkflow.casefile.quantities import solute_quantities
from brinkflow.casefile.site_data import LAND


def with_lands_conditions(case: Case) -> Case:
    """A copy of a site's case, in which each zone that gives no condition for the flow has the
    conditions of `land`. Those that it gives for a solute stay its own."""
    assert case.site is not None
    land = case.boundary.get(LAND)
    if land is None or land.where is not None:
        return case
    of_solutes = list(solute_quantities(Boundary))
    others = [each.name for each in fields(Boundary) if each.name not in of_solutes]
    # The zones come last, so that a fault in the land's values is reported under its own name.
    boundaries = dict(case.boundary)
    for name in map(str, case.site.zone):
        own = boundaries.get(name, Boundary())
        if all(getattr(own, key) is None for key in others):
            boundaries.pop(name, None)
            boundaries[name] = replace(land, **_solutes_conditions(case, land, own))
    return replace(case, boundary=boundaries)


def _solutes_conditions(case: Case, land: Boundary, zone: Boundary) -> dict[str, Any]:
    """A zone's keys for the solutes, with the land's values for each solute that it gives none."""
    own = {key: getattr(zone, key) for key in solute_quantities(Boundary)}
    given = [value for value in own.values() if value is not None]
    if not given:
        return {}

    def is_by_solute(value: Any) -> bool:
        return isinstance(value, Mapping) and value.keys() <= case.solute.keys()

    if not all(map(is_by_solute, given)):
        return own
    left_out = [
        name
        for name, solute in case.solute.items()
        if solute.mobile and not any(name in value for value in given)
    ]
    for key in own:
        if (value := getattr(land, key)) is not None:
            by_solute = value if is_by_solute(value) else dict.fromkeys(left_out, value)
            taken = {name: by_solute[name] for name in left_out if name in by_solute}
            own[key] = {**taken, **(own[key] or {})} or None
    return own
