"""The kinds of term in a solute's load: boundary values, injected water, and its own source.

Each function gives one `SourceTerm` for each region that has the coefficient. All are per rank.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from brinkflow.casefile.coefficient import NOTHING, Coefficient
from brinkflow.casefile.problem import BoundaryData
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.forms import simplex
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.flow.flow import Flow, at_material_points
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.pore_water import capacity, water_content
from brinkflow.solver.transport.source_term import SourceTerm
from brinkflow.solver.transport.well_mixing import WellRates


class SourceKind(Enum):
    """What a term's coefficient is."""

    #: The concentration c_b on a boundary.
    BOUNDARY = auto()
    #: The concentration of water that a source, a leak or a well adds.
    INJECTION = auto()
    #: A rate of solute: for each volume of pore water, or a well's.
    SOLUTE_SOURCE = auto()


class LoadTerm(NamedTuple):
    """A term of the load, its kind, and the number of its well if it has one."""

    source: SourceTerm
    kind: SourceKind
    well: int | None = None


def boundary_terms(
    boundaries: Sequence[BoundaryData], sampler: Sampler, acts: Flags, is_shut: Flags
) -> Iterator[LoadTerm]:
    """The moments of c_b on the outer faces. It is zero where the case gives none.

    Args:
        acts: For each subcell, whether c_b acts on it, and so counts for the extremes.
        is_shut: Whether it is left at zero, so that the rounding errors of u·n bring none in.
    """
    elements = sampler.elements
    points, to_moments = elements.face_moments(elements.fine_degree)
    # Points beside the vertices count for the extremes, and have no weight in the moments.
    vertices = simplex.inward(simplex.lattice(elements.dim - 1, 1), 2e-9)
    points = np.vstack([points, vertices])
    to_moments = np.pad(to_moments, ((0, len(vertices)), (0, 0)))

    given = [
        boundary.values.get("concentration") or boundary.values.get("fixed_concentration")
        for boundary in boundaries
    ]
    for number, by_region in enumerate([*given, None]):  # the last is the unnamed boundary
        on_boundary = np.flatnonzero((sampler.mesh.boundary == number) & ~is_shut)
        for coefficient, positions in sampler.by_region(by_region or NOTHING, on_boundary):
            subcells = on_boundary[positions]
            weight = np.where(acts[subcells, None], np.ones(len(points)), np.nan)
            source = SourceTerm(
                sampler, coefficient, subcells, points, lambda values: values @ to_moments, weight
            )
            yield LoadTerm(source, SourceKind.BOUNDARY)


def solute_source_terms(sampler: Sampler, load: Load, flow: Flow) -> Iterator[LoadTerm]:
    """(θ s, q), for the `solute_source` s. Its extremes are those of its part of c_t."""
    for coefficient, subcells in sampler.by_region("solute_source", sampler.mesh.everywhere):
        if not coefficient.is_zero:
            water = water_content(sampler, subcells, flow.extra_water)
            of_rate = water / capacity(sampler, subcells, flow.extra_water)
            source = _volume_term(sampler, load, coefficient, subcells, water, of_rate)
            yield LoadTerm(source, SourceKind.SOLUTE_SOURCE)


def injection_terms(
    sampler: Sampler, load: Load, flow: Flow, in_any_flow: bool
) -> Iterator[LoadTerm]:
    """(f⁺ c_in, q), for the water f⁺ that the regions' sources and leaks add.

    With `in_any_flow`, c_in counts for the extremes also where this flow adds no water.
    """
    with_source = sampler.mesh.everywhere if in_any_flow else flow.subcells_with_source()

    def by_source(subcells: Ints) -> Floats:
        source = flow.regional_source(sampler.mesh, sampler.elements, subcells)
        return source.clip(0) + flow.data.cancelled[subcells, None]

    def by_leak(subcells: Ints) -> Floats:
        return at_material_points(sampler.elements, flow.leak, subcells).clip(0)

    for name, water_in in (("source_concentration", by_source), ("leak_concentration", by_leak)):
        for coefficient, positions in sampler.by_region(name, with_source):
            subcells = with_source[positions]
            water = water_in(subcells)
            weight = np.where((water > 0) | in_any_flow, 1, np.nan)
            source = _volume_term(sampler, load, coefficient, subcells, water, weight)
            yield LoadTerm(source, SourceKind.INJECTION)


def well_terms(
    concentrations: Sequence[Coefficient],
    injected: Sequence[WellRates],
    sampler: Sampler,
    load: Load,
    in_any_flow: bool,
) -> Iterator[LoadTerm]:
    """(rate c_in, q), for each well that injects; or with `in_any_flow` for every well."""
    points = len(sampler.elements.material_rule[0])
    for well, (subcells, rate) in enumerate(injected):
        if len(subcells) and (rate.max() > 0 or in_any_flow):
            ones = np.ones((len(subcells), points))
            water = rate[:, None] * ones
            source = _volume_term(sampler, load, concentrations[well], subcells, water, ones)
            yield LoadTerm(source, SourceKind.INJECTION, well)


def mass_rate_terms(
    mass_rates: Sequence[Coefficient], flow: Flow, sampler: Sampler, load: Load
) -> Iterator[LoadTerm]:
    """The solute that each well adds without water, shared as a rate of water would be."""
    extra_water = flow.extra_water
    if extra_water is not None and flow.water_change is not None:
        extra_water = extra_water - abs(flow.water_change) / 2  # the least in the step
    for well, (subcells, density) in enumerate(flow.data.unit_wells):
        if len(subcells) and not mass_rates[well].is_zero:
            held = capacity(sampler, subcells, extra_water)
            density = density[:, None] * np.ones_like(held)
            source = _volume_term(
                sampler, load, mass_rates[well], subcells, density, density / held
            )
            yield LoadTerm(source, SourceKind.SOLUTE_SOURCE, well)


def _volume_term(
    sampler: Sampler,
    load: Load,
    coefficient: Coefficient,
    subcells: Ints,
    factor: Floats,
    weight: Floats,
) -> SourceTerm:
    """(factor coefficient, q). `factor` and `weight` are at the points of the material rule."""
    points, _ = sampler.elements.material_rule

    def integrate(values: Floats) -> Floats:
        return load(subcells, values * factor)

    return SourceTerm(sampler, coefficient, subcells, points, integrate, weight)
