"""A map: a layer of ground seen from above, whose equations are integrated over its thickness b.

The case gives materials for each volume. Times b, the conductivity is a transmissivity, the
storage a storativity, and the porosity a depth of water. The solver's velocity is then b u, which
is divided by b where it is reported. Wells' rates, and all budgets, are those of the whole layer.
"""

from dataclasses import replace

from brinkflow.casefile.coefficient import FRACTION, NOTHING, POSITIVE, Coefficient
from brinkflow.casefile.problem import BoundaryData, ByRegion, Problem
from brinkflow.core.errors import InputError

#: The quantities that are multiplied by b: those of regions, and those of boundaries.
_OF_REGIONS = ("conductivity", "force", "source", "storage", "leakance", "porosity", "diffusion")
_OF_BOUNDARIES = ("velocity", "normal_velocity", "conductance")


def for_whole_layer(problem: Problem) -> Problem:
    """The problem of a map, with its coefficients integrated over the thickness."""
    _check(problem)
    thicknesses = [region.values["thickness"] for region in problem.regions]
    regions = tuple(
        replace(region, values=_in_region(region.values, b))
        for region, b in zip(problem.regions, thicknesses, strict=True)
    )
    solutes = tuple(
        replace(solute, regions=tuple(map(_in_region, solute.regions, thicknesses)))
        for solute in problem.solutes
    )
    boundaries = tuple(_on_boundary(boundary, thicknesses) for boundary in problem.boundaries)
    return replace(problem, regions=regions, boundaries=boundaries, solutes=solutes)


def _in_region(values: dict[str, Coefficient], thickness: Coefficient) -> dict[str, Coefficient]:
    integrated = {name: _times(values[name], thickness) for name in _OF_REGIONS if name in values}
    if "porosity" in values:  # the porosity as it is given is still checked
        integrated["porosity_per_volume"] = values["porosity"]
    return values | integrated


def _on_boundary(boundary: BoundaryData, thicknesses: list[Coefficient]) -> BoundaryData:
    integrated: dict[str, ByRegion] = {
        name: tuple(
            _times(each or NOTHING, b) for each, b in zip(by_region, thicknesses, strict=True)
        )
        for name, by_region in boundary.values.items()
        if name in _OF_BOUNDARIES
    }
    return replace(boundary, values=boundary.values | integrated)


def _times(coefficient: Coefficient, thickness: Coefficient) -> Coefficient:
    if coefficient.is_zero:
        return coefficient
    [b] = thickness.components
    rule = POSITIVE if coefficient.rule is FRACTION else coefficient.rule
    return replace(coefficient, components=tuple(b * q for q in coefficient.components), rule=rule)


def _check(problem: Problem) -> None:
    """Refuse what has no meaning in a map."""
    given = next(each.key for each in problem.by_region("thickness") if each)
    if problem.dim != 2:
        raise InputError("only a 2D mesh can be a map. Remove the key.", given)
    for region in problem.regions:
        if region.brinkman:
            raise InputError(
                f"a map has only darcy regions, and region.{region.name} is none. Give a lake as a "
                "boundary or a `leakance`, or model it in 3D.",
                given,
            )
        if "thickness" not in region.values:
            raise InputError(
                f"the key is missing, and {given} makes the mesh a map. Give it for every region.",
                f"region.{region.name}.thickness",
            )
    solutions = [*problem.by_region("exact_velocity")]
    solutions += [solute.regions[0].get("exact_concentration") for solute in problem.solutes]
    for solution in filter(None, solutions):
        raise InputError(
            "a map takes no exact solution. Remove it, or multiply the materials by the thickness "
            "yourself.",
            solution.key,
        )
    for boundary in problem.boundaries:
        if boundary.seepage or "recharge" in boundary.values:
            name = "seepage" if boundary.seepage else "recharge"
            raise InputError(
                "a map's boundaries are its edges, and have no top. Give rain as the region's "
                '`source`, such as "rain / thickness"; and a spring as a drain, with `bottom`.',
                f"boundary.{boundary.name}.{name}",
            )
