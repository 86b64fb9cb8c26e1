"""The solutes' fields, by their names in the results."""

from collections.abc import Collection

from brinkflow.casefile.answers import field_names
from brinkflow.core.arrays import Floats
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.transport.bounds import Bounds


def concentrations(mixture: Mixture) -> dict[str, Floats]:
    """By name, with shape (subcells, 1, terms). Collective."""
    pairs = zip(mixture.solutes, field_names(mixture.problem), strict=True)
    return {name: solute.concentration() for solute, (name, _) in pairs}


def limits(mixture: Mixture) -> dict[str, Bounds]:
    pairs = zip(mixture.solutes, field_names(mixture.problem), strict=True)
    return {name: solute.limits for solute, (name, _) in pairs}


def diffusive_fluxes(mixture: Mixture, wanted: Collection[str]) -> dict[str, Floats]:
    """By name, with shape (subcells, dim, terms). Per rank."""
    pairs = zip(mixture.solutes, field_names(mixture.problem), strict=True)
    return {name: solute.diffusive_flux() for solute, (_, name) in pairs if name in wanted}
