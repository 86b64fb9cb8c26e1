"""The membranes of a case."""

from collections.abc import Iterable
from dataclasses import replace

from brinkflow.casefile.case import Membrane
from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.fluid import FluidReader
from brinkflow.casefile.outputs import region_pair
from brinkflow.casefile.problem import MembraneData, Problem
from brinkflow.casefile.quantities import given_keys, shared_quantities
from brinkflow.core.errors import InputError


def with_membranes(
    problem: Problem, fluid: FluidReader, membranes: Iterable[tuple[str, Membrane]]
) -> Problem:
    """The problem with these membranes."""
    by_regions: dict[frozenset[int], MembraneData] = {}
    for name, given in membranes:
        if not problem.consistent:
            raise InputError(
                'the "paper" variant lets neither stress nor concentration jump on a face. Remove '
                "discretization.variant.",
                f"membrane.{name}",
            )
        membrane = _membrane(problem, fluid, name, given)
        earlier = by_regions.setdefault(frozenset(membrane.regions), membrane)
        if earlier is not membrane:
            raise InputError(
                f"membrane.{earlier.name} lies between these regions already. Keep one; for sheets "
                "in series, give it the inverse of the sum of their inverse conductances.",
                f"membrane.{name}.between",
            )
    return replace(problem, membranes=tuple(by_regions.values()))


def _membrane(problem: Problem, fluid: FluidReader, name: str, membrane: Membrane) -> MembraneData:
    key = f"membrane.{name}"
    given: dict[str, Coefficient] = {}
    for quantity, spelling in given_keys(membrane, key).items():
        declared, value = shared_quantities(Membrane)[spelling], getattr(membrane, spelling)
        given |= fluid.quantities(declared, quantity, value, f"{key}.{spelling}")
    regions = region_pair(problem, membrane.between, f"{key}.between")
    return MembraneData(name, regions, given.get("conductance"))
