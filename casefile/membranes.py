"""The membranes of a case."""

from collections.abc import Iterable
from dataclasses import replace

from brinkflow.casefile.case import Membrane
from brinkflow.casefile.fluid import FluidReader
from brinkflow.casefile.outputs import region_pair
from brinkflow.casefile.problem import MembraneData, Problem
from brinkflow.casefile.quantities import given_keys, shared_quantities


def with_membranes(
    problem: Problem, fluid: FluidReader, membranes: Iterable[tuple[str, Membrane]]
) -> Problem:
    """The problem with these membranes."""
    return replace(problem, membranes=tuple(_membrane(problem, fluid, *each) for each in membranes))


def _membrane(problem: Problem, fluid: FluidReader, name: str, membrane: Membrane) -> MembraneData:
    key = f"membrane.{name}"
    given = {}
    for quantity, spelling in given_keys(membrane, key).items():
        declared, value = shared_quantities(Membrane)[spelling], getattr(membrane, spelling)
        given |= fluid.quantities(declared, quantity, value, f"{key}.{spelling}")
    regions = region_pair(problem, membrane.between, f"{key}.between")
    return MembraneData(name, regions, given.get("conductance"))
