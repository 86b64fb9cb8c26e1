"""What the results call a solute's fields."""

from collections.abc import Collection

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.problem import Problem
from brinkflow.casefile.solutes import FLUX
from brinkflow.solver.stepping.mixture import Mixture

#: The fields of the one solute of a case that names none.
UNNAMED = ("concentration", "diffusive_flux")


def field_names(problem: Problem) -> list[tuple[str, str]]:
    """For each solute, those of its concentration and of its diffusive flux."""
    return [(s.name, s.name + FLUX) for s in problem.solutes] if problem.named else [UNNAMED]


def concentrations_among(fields: Collection[str]) -> list[str]:
    named = [name for name in fields if name + FLUX in fields]
    return named or [name for name in fields if name == UNNAMED[0]]


def picture_name(kind: str, solute: str, ending: str = "png") -> str:
    """`solute` is the name of its field; "" for none."""
    return f"{kind}.{ending}" if solute in ("", UNNAMED[0]) else f"{kind}-{solute}.{ending}"


def solute_fields(mixture: Mixture) -> dict[str, Floats]:
    """By name, with shape (subcells, 1 or dim, terms). Collective."""
    fields: dict[str, Floats] = {}
    for solute, (c, z) in zip(mixture.solutes, field_names(mixture.problem), strict=True):
        fields |= {c: solute.concentration(), z: solute.diffusive_flux()}
    return fields
