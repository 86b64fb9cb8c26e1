"""The density ρ0 in which heads count, for a case that leaves it to its solutes' data.

It is that without solutes if zero lies within the range of each one's data, as for salt in fresh
water. Otherwise, as for a temperature in kelvin, it is the mean density at t = 0.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from mpi4py import MPI

from brinkflow.casefile import density
from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import NOTHING, SOLUTE_CONDITIONS, Problem
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.graph import Concentration, evaluate, solutes_in
from brinkflow.core.expressions.intervals import enclose
from brinkflow.core.parallel import collective, most_in_each, reduce
from brinkflow.core.tensors import AXES
from brinkflow.forms import simplex
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.ranges import bounds_on, bounds_on_outflow, whole_run
from brinkflow.solver.sampling.sampler import Sampler, Symbols

#: A range that misses zero by less than this share of its width holds it.
_NEAR = 1e-6
#: Data that change are bounded over so many spans of the run.
_SPANS = 32


def reference_density(problem: Problem, mesh: SplitMesh) -> float:
    """Collective."""
    assert problem.fluid.law is not None
    [law], elements, views = problem.fluid.law.components, elements_of(mesh.dim, 1), problem.views()
    samplers = {j: Sampler(views[j].regions, mesh, elements) for j in sorted(solutes_in(law))}
    inlets = _inlets(problem, Sampler(problem.regions, mesh, elements))
    holds_zero = []
    for j, sampler in samplers.items():
        low, high = _range(views[j], sampler, inlets & problem.solutes[j].mobile)
        holds_zero.append(max(low, -high) <= _NEAR * (high - low))
    if all(holds_zero):
        return density.clean_density(law)

    (points, weights), total = elements.material_rule, 0.0
    with collective(mesh.comm):
        for batch in batches(mesh.count, 16 * len(points) * len(samplers)):
            subcells = mesh.everywhere[batch]
            initial = {j: own.inside("initial", subcells, points) for j, own in samplers.items()}
            [values] = evaluate([law], {Concentration(j): c[..., 0] for j, c in initial.items()})
            total += mesh.volume[batch] @ values @ weights / weights.sum()
    # Rounded, so that it does not depend on the number of ranks.
    mean = float(f"{np.divide(*reduce(mesh.comm, [total, mesh.volume.sum()])):.13g}")
    if not 0 < mean < np.inf:
        raise InputError(f"its mean at t = 0 is {mean:g}. Make it positive.", density.KEY)
    return mean


def _range(view: Problem, sampler: Sampler, inlets: Flags) -> tuple[float, float]:
    """That of a solute's initial values, and of all that it is given. Collective."""
    mesh, times = sampler.mesh, _times(view)
    with collective(mesh.comm):
        found = [sampler.extremes("initial", mesh.everywhere, _corners(mesh.dim))]
        for coefficient, symbols in _given(view, sampler, inlets):
            for span in pairwise(times if "t" in coefficient.symbols else times[:2]):
                [(least, most)] = enclose(coefficient.components, symbols, span)
                found.append((np.min(least), np.max(most)))
    low, high = reduce(mesh.comm, (np.array(found) * [-1, 1]).max(axis=0), MPI.MAX).tolist()
    return -low, high


def _given(view: Problem, sampler: Sampler, inlets: Flags) -> Iterator[tuple[Coefficient, Symbols]]:
    """The concentrations of boundaries, sources and wells, each with the places where it is given.
    Their default of zero counts only where water is known to enter. Per rank."""
    mesh, times = sampler.mesh, _times(view)
    for index, boundary in enumerate(view.boundaries):
        faces = mesh.outer[mesh.boundary[mesh.outer] == index]
        names = [name for name in SOLUTE_CONDITIONS if name in boundary.values]
        for name in names:
            for coefficient, these in sampler.by_region(boundary.values[name], faces):
                yield (
                    coefficient,
                    sampler.face_symbols(coefficient, faces[these], _corners(mesh.dim - 1)),
                )
        if inlets[index] and not names:
            yield NOTHING, {}
    for source, subcells in sampler.by_region("source", mesh.everywhere):
        values = view.regions[mesh.region[subcells[0]]].values
        coefficient = values["source_concentration"]
        if coefficient is NOTHING or values.get("leakance", NOTHING).is_zero:
            subcells = subcells[
                bounds_on(source.components[0], mesh, subcells, False, whole_run(view))[1] > 0
            ]
        if len(subcells):
            yield coefficient, sampler.symbols(coefficient, subcells, _corners(mesh.dim))
    for well in view.wells:
        if np.any(enclose(well.rate.components, {}, (times[:-1], times[1:]))[0][1] > 0):
            yield well.concentration, dict(zip(AXES, np.transpose(well.at), strict=False))


def _corners(dim: int) -> Floats:
    """Just inside those of the reference simplex."""
    return simplex.inward(simplex.lattice(dim, 1), 3e-9)


def _times(problem: Problem) -> Floats:
    return np.linspace(*whole_run(problem), _SPANS + 1)


def _inlets(problem: Problem, sampler: Sampler) -> Flags:
    """The boundaries by which water is known to enter at t = 0 or later, before the flow is
    solved: those with a velocity inward, and those with the highest head. Collective."""
    mesh, count, weight = sampler.mesh, len(problem.boundaries), np.array(problem.weight)
    middle, span = simplex.centroid(mesh.dim - 1), whole_run(problem)
    inward, depth = np.zeros(mesh.count), np.full(mesh.count, -np.inf)
    with collective(mesh.comm):
        for index, boundary in enumerate(problem.boundaries):
            faces = mesh.outer[mesh.boundary[mesh.outer] == index]
            for name in boundary.values.keys() & {"velocity", "normal_velocity"}:
                for coefficient, these in sampler.by_region(boundary.values[name], faces):
                    inward[faces[these]] = (
                        bounds_on_outflow(coefficient, mesh, faces[these], span)[0] < 0
                    )
            if "pressure" in boundary.values:
                pressure = sampler.on_face(boundary.values["pressure"], faces, middle)[:, 0, 0]
                depth[faces] = mesh.x[faces, 1:].mean(axis=1) @ weight - pressure
    groups = mesh.boundary[mesh.outer]
    # Each boundary's lowest head, since that of a denser sea rises with depth.
    heads = -most_in_each(mesh.comm, groups, depth[mesh.outer], count + 1)[:count]
    is_open = np.isfinite(heads)
    is_fed = most_in_each(mesh.comm, groups, inward[mesh.outer], count + 1)[:count] > 0
    if not is_open.any():
        return is_fed
    rounding = 1e-12 * (abs(heads[is_open]).max() + abs(mesh.box @ weight).max())
    is_highest = is_open & (heads >= heads[is_open].max() - rounding)
    return is_fed | (is_highest & (is_highest != is_open).any())
