"""Evaluates a case's coefficients over the mesh and the run, so that a bad value is refused early.

`Coefficient.evaluate` itself raises InputError for a value that breaks its key's rule, such as a
conductivity that is not positive. These functions only choose the places and the times.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from brinkflow.casefile.coefficient import Coefficient, Dependence
from brinkflow.casefile.problem import Problem, Schedule, distinct
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.calculus import separate
from brinkflow.core.expressions.graph import Concentration, solutes_in
from brinkflow.core.parallel import collective
from brinkflow.forms import simplex
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.sampler import Sampler

#: The number of times at which a coefficient is evaluated: throughout a region, along a boundary,
#: and at a single point.
_TIMES_IN_REGION = 9
_TIMES_ON_BOUNDARY = 65
_TIMES_AT_POINT = 1025


def check_values(
    problem: Problem, per_solute: Sequence[Problem], sampler: Sampler, passed: Problem | None = None
) -> None:
    """Evaluate the coefficients of the regions, the boundaries and the wells' rates. Collective.

    Args:
        per_solute: The problem as each solute sees it.
        passed: A problem that has passed this check on the same mesh. The regions' coefficients
            that it shares are skipped.
    """
    schedule = problem.schedule
    done = set()
    if passed and passed.schedule == schedule:
        done = {
            entry
            for of_solute in passed.per_solute()
            for entry in _regional_coefficients(of_solute)
        }
    with collective(sampler.mesh.comm):
        for of_solute in per_solute:
            for entry in _regional_coefficients(of_solute):
                if entry not in done:
                    done.add(entry)
                    _check_in_region(sampler, schedule, *entry)
            _check_boundaries(of_solute, sampler)
        _check_reactions(problem, sampler)
        for well in problem.wells:
            well.rate.evaluate({"t": _times(schedule, well.rate, _TIMES_AT_POINT)})
        for rate in (rate for solute in problem.solutes for rate in solute.mass_rates):
            rate.evaluate({"t": _times(schedule, rate, _TIMES_AT_POINT)})


def check_well_concentrations(
    problem: Problem, sampler: Sampler, subcells_of_wells: Sequence[Ints]
) -> None:
    """Evaluate the concentration that each well injects, in that well's subcells. Collective."""
    with collective(sampler.mesh.comm):
        for solute in problem.solutes:
            for concentration, subcells in zip(solute.wells, subcells_of_wells, strict=True):
                _check_inside(sampler, problem.schedule, concentration, subcells, _TIMES_IN_REGION)


def _regional_coefficients(of_solute: Problem) -> Iterator[tuple[int, str, Coefficient]]:
    """The region's index, the key and the coefficient, for all that can be checked now. Constants
    were checked when they were read, and the state is not known yet."""
    for index, region in enumerate(of_solute.regions):
        for key, coefficient in region.values.items():
            depends_on = coefficient.depends_on
            if depends_on and key != "reaction" and Dependence.VELOCITY not in depends_on:
                yield index, key, coefficient


def _times(schedule: Schedule | None, coefficient: Coefficient, count: int) -> Floats:
    """So many times across the run; or only t = 0, if the coefficient is constant in time."""
    if schedule is None or Dependence.TIME not in coefficient.depends_on:
        return np.zeros(1)
    return np.linspace(0, schedule.end, count)


def _check_in_region(
    sampler: Sampler, schedule: Schedule | None, region: int, key: str, coefficient: Coefficient
) -> None:
    if key == "initial":
        time_count = 1
    elif all(map(separate, coefficient.components)):
        time_count = 2  # a sum of terms g(t) h(x) shows a fault of an h at any time
    else:
        time_count = _TIMES_IN_REGION
    subcells = np.flatnonzero(sampler.mesh.region == region)
    _check_inside(sampler, schedule, coefficient, subcells, time_count)
    sampler.averager(region).averages(coefficient, 0.0)  # this evaluates every pixel of a raster


def _check_inside(
    sampler: Sampler,
    schedule: Schedule | None,
    coefficient: Coefficient,
    subcells: Ints,
    time_count: int,
) -> None:
    """Evaluate at the points that assembly uses and close to the vertices, at so many times. If
    that is more than one time, also evaluate at one point at very many."""
    near_vertices = simplex.inward(simplex.lattice(sampler.mesh.dim, 1), 3e-4)
    points = np.vstack([sampler.elements.material_rule[0], near_vertices])
    for batch in batches(len(subcells), 16 * len(points)):
        symbols = sampler.symbols(coefficient, subcells[batch], points)
        for time in _times(schedule, coefficient, time_count):
            coefficient.evaluate(symbols | {"t": time})
    if len(subcells) and time_count > 1 and Dependence.TIME in coefficient.depends_on:
        symbols = sampler.symbols(coefficient, subcells[:1], points[:1])
        coefficient.evaluate(symbols | {"t": _times(schedule, coefficient, _TIMES_AT_POINT)})


def _check_reactions(problem: Problem, sampler: Sampler) -> None:
    """Evaluate the reactions' rates at the initial concentrations."""
    points, _ = sampler.elements.cell_rule(2 * sampler.elements.degree)
    for region in range(len(problem.regions)):
        of_solutes = [solute.regions[region] for solute in problem.solutes]
        for rate in (values["reaction"] for values in of_solutes if "reaction" in values):
            subcells = np.flatnonzero(sampler.mesh.region == region)
            symbols = sampler.symbols(rate, subcells, points) | {"t": 0.0}
            for index in solutes_in(*rate.components):
                initial = of_solutes[index]["initial"]
                values = initial.evaluate(sampler.symbols(initial, subcells, points) | {"t": 0.0})
                symbols[Concentration(index)] = values[..., 0]
            try:
                rate.evaluate(symbols)
            except InputError as error:
                error.message = f"with the initial concentrations, {error.message}"
                raise


def _check_boundaries(of_solute: Problem, sampler: Sampler) -> None:
    """Evaluate the boundaries' coefficients, and refuse those that do not suit their regions."""
    mesh = sampler.mesh
    points, _ = sampler.elements.face_rule(sampler.elements.fine_degree)
    for index, boundary in enumerate(of_solute.boundaries):
        subcells = mesh.outer[mesh.boundary[mesh.outer] == index]
        if "conductance" in boundary.values and mesh.brinkman[subcells].any():
            raise InputError(
                "only a boundary of darcy regions takes this. Give the brinkman part a boundary of "
                "its own.",
                distinct(boundary.values["conductance"])[0].key,
            )
        for key, coefficients in boundary.values.items():
            for region in np.unique(mesh.region[subcells]):
                if coefficients[region] is None:
                    missing = f"[region.{of_solute.regions[region].name}.exact]"
                    raise InputError(
                        f'"exact" needs an exact solution. Add {missing}, or give the value.',
                        f"boundary.{boundary.name}.{key}",
                    )
            for coefficient, chosen in sampler.by_region(coefficients, subcells):
                symbols = sampler.face_symbols(coefficient, subcells[chosen], points)
                times = _times(of_solute.schedule, coefficient, _TIMES_ON_BOUNDARY)
                if coefficient.depends_on == Dependence.TIME:  # all times in one call
                    coefficient.evaluate(symbols | {"t": times})
                else:
                    for time in times:
                        coefficient.evaluate(symbols | {"t": time})
