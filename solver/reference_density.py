"""Chooses the reference density ρ0 for a case whose density names solutes, and that gives none.

Heads are those of water with the density ρ0. If zero lies within the range of each solute's data,
as for salt in fresh water, ρ0 is the density without solutes. Otherwise, as for a temperature in
kelvin, it is the mean density at t = 0.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from mpi4py import MPI

from brinkflow.casefile import density
from brinkflow.casefile.coefficient import Coefficient, Dependence
from brinkflow.casefile.keys import SOLUTE_CONDITIONS
from brinkflow.casefile.problem import NOTHING, Problem
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.graph import Concentration, evaluate, solutes_in
from brinkflow.core.expressions.intervals import enclose
from brinkflow.core.parallel import collective, max_by_group, reduce
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.ranges import bounds_on, bounds_on_outflow, whole_run
from brinkflow.solver.sampling.sampler import Sampler, Symbols

#: A range counts as holding zero if it misses zero by less than this fraction of its width.
_NEAR_ZERO = 1e-6
#: Data that vary in time are bounded on so many intervals of the run.
_TIME_INTERVALS = 32


def reference_density(problem: Problem, mesh: SplitMesh) -> float:
    """ρ0, by the rule above. Collective."""
    assert problem.fluid.law is not None
    [law] = problem.fluid.law.components
    elements = elements_of(mesh.dim, 1)
    per_solute = problem.per_solute()
    samplers = {j: Sampler(per_solute[j].regions, mesh, elements) for j in sorted(solutes_in(law))}
    inlets = _inlets(problem, Sampler(problem.regions, mesh, elements))
    holds_zero = []
    for j, sampler in samplers.items():
        low, high = _range_of_data(per_solute[j], sampler, inlets & problem.solutes[j].mobile)
        holds_zero.append(max(low, -high) <= _NEAR_ZERO * (high - low))
    if all(holds_zero):
        return density.clean_density(law)

    points, weights = elements.material_rule
    mass = 0.0
    with collective(mesh.comm):
        for batch in batches(mesh.count, 16 * len(points) * len(samplers)):
            subcells = mesh.everywhere[batch]
            initial = {j: each.inside("initial", subcells, points) for j, each in samplers.items()}
            [values] = evaluate([law], {Concentration(j): c[..., 0] for j, c in initial.items()})
            mass += mesh.volume[batch] @ values @ weights / weights.sum()
    mass, volume = reduce(mesh.comm, [mass, mesh.volume.sum()])
    mean = float(f"{mass / volume:.13g}")  # rounded, so as not to depend on the number of ranks
    if not 0 < mean < np.inf:
        raise InputError(f"its mean at t = 0 is {mean:g}. Make it positive.", density.KEY)
    return mean


def _range_of_data(of_solute: Problem, sampler: Sampler, inlets: Flags) -> tuple[float, float]:
    """The least and the greatest of one solute's initial and prescribed concentrations.

    `of_solute` and `sampler` are that solute's, and `inlets` is from `_inlets`. Collective.
    """
    mesh = sampler.mesh
    times = _interval_ends(of_solute)
    with collective(mesh.comm):
        ranges = [sampler.extremes("initial", mesh.everywhere, _near_corners(mesh.dim))]
        for coefficient, symbols in _prescribed_concentrations(of_solute, sampler, inlets):
            varies = Dependence.TIME in coefficient.depends_on
            for interval in pairwise(times if varies else times[:2]):
                [(lower, upper)] = enclose(coefficient.components, symbols, interval)
                ranges.append((np.min(lower), np.max(upper)))
    lows, highs = np.transpose(ranges)
    minus_low, high = reduce(mesh.comm, [-lows.min(), highs.max()], MPI.MAX).tolist()
    return -minus_low, high


def _prescribed_concentrations(
    of_solute: Problem, sampler: Sampler, inlets: Flags
) -> Iterator[tuple[Coefficient, Symbols]]:
    """The concentrations of boundaries, sources and wells, each with the places where it applies.
    Their default of zero counts only where water is known to enter. Per rank."""
    mesh = sampler.mesh
    for index, boundary in enumerate(of_solute.boundaries):
        faces = mesh.outer[mesh.boundary[mesh.outer] == index]
        given = [key for key in SOLUTE_CONDITIONS if key in boundary.values]
        for key in given:
            for coefficient, chosen in sampler.by_region(boundary.values[key], faces):
                points = _near_corners(mesh.dim - 1)
                yield coefficient, sampler.face_symbols(coefficient, faces[chosen], points)
        if inlets[index] and not given:
            yield NOTHING, {}

    for source, subcells in sampler.by_region("source", mesh.everywhere):
        values = of_solute.regions[mesh.region[subcells[0]]].values
        coefficient = values["source_concentration"]
        # A source's concentration counts where it adds water. A leak may add some anywhere.
        if coefficient is NOTHING or values.get("leakance", NOTHING).is_zero:
            _, most_source = bounds_on(
                source.components[0], mesh, subcells, False, whole_run(of_solute)
            )
            subcells = subcells[most_source > 0]
        if len(subcells):
            yield coefficient, sampler.symbols(coefficient, subcells, _near_corners(mesh.dim))

    times = _interval_ends(of_solute)
    for well in of_solute.wells:
        [(_, most_rate)] = enclose(well.rate.components, {}, (times[:-1], times[1:]))
        if np.any(most_rate > 0):
            yield well.concentration, dict(zip(AXES, np.transpose(well.at), strict=False))


def _near_corners(dim: int) -> Floats:
    """Points just inside the corners of the reference simplex."""
    return simplex.inward(simplex.lattice(dim, 1), 3e-9)


def _interval_ends(problem: Problem) -> Floats:
    return np.linspace(*whole_run(problem), _TIME_INTERVALS + 1)


def _inlets(problem: Problem, sampler: Sampler) -> Flags:
    """For each boundary, whether water is known to enter by it before the flow is solved.

    That is so if its velocity points inward at some time; or if it has the highest head at t = 0,
    and another boundary has a lower one. Collective.
    """
    mesh = sampler.mesh
    weight = np.array(problem.weight)
    centroid = simplex.centroid(mesh.dim - 1)
    span = whole_run(problem)
    points_inward = np.zeros(mesh.count)
    head = np.full(mesh.count, np.inf)  # as a pressure
    with collective(mesh.comm):
        for index, boundary in enumerate(problem.boundaries):
            faces = mesh.outer[mesh.boundary[mesh.outer] == index]
            for key in boundary.values.keys() & {"velocity", "normal_velocity"}:
                for velocity, chosen in sampler.by_region(boundary.values[key], faces):
                    least_outflow, _ = bounds_on_outflow(velocity, mesh, faces[chosen], span)
                    points_inward[faces[chosen]] = least_outflow < 0
            if "pressure" in boundary.values:
                pressure = sampler.on_face(boundary.values["pressure"], faces, centroid)[:, 0, 0]
                head[faces] = pressure - mesh.x[faces, 1:].mean(axis=1) @ weight

    def maxima(values: Floats) -> Floats:
        """Each boundary's greatest value. The walls that have no table come last, and are cut."""
        count = len(problem.boundaries) + 1
        return max_by_group(mesh.comm, mesh.boundary[mesh.outer], values[mesh.outer], count)[:-1]

    # A boundary counts by its lowest head, since that of a denser sea rises with depth.
    heads = -maxima(-head)
    has_inward_velocity = maxima(points_inward) > 0
    has_head = np.isfinite(heads)
    if not has_head.any():
        return has_inward_velocity
    rounding = 1e-12 * (abs(heads[has_head]).max() + abs(mesh.box @ weight).max())
    is_highest = has_head & (heads >= heads[has_head].max() - rounding)
    if (is_highest == has_head).all():
        return has_inward_velocity
    return has_inward_velocity | is_highest
