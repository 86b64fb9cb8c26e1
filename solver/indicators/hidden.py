"""The cells whose errors no jump shows, and that a higher degree does not lessen.

In them the mesh changes the problem itself: data are replaced by their means, and a well is
spread over its cells. Only refining these cells can tell how much that matters.
"""

from collections.abc import Iterator

import numpy as np

from brinkflow.casefile import keys
from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.declaration import Owner
from brinkflow.casefile.fields import Raster
from brinkflow.casefile.problem import ByRegion, Point, Problem
from brinkflow.core.arrays import Flags, Ints
from brinkflow.core.parallel import collective
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.points import cut_line
from brinkflow.solver.sampling.sampler import Sampler

#: Data that depend on time are looked at so many times in a run.
_TIMES = 5


def cells_with(mesh: SplitMesh, subcells: Ints | Flags) -> Flags:
    """Whether each primal cell has one of these subcells. Per rank."""
    flags = np.zeros(len(mesh.start) - 1, bool)
    flags[mesh.cell[subcells]] = True
    return flags


def point_sources(problem: Problem) -> list[tuple[Point, ...]]:
    """The places of the wells without a screen, as `cells_at` takes them."""
    return [well.at for well in problem.wells if len(well.at) == 1]


def cells_at(mesh: SplitMesh, places: list[tuple[Point, ...]]) -> Flags:
    """The cells that touch some points or segments, given by their one or two ends. Collective."""
    lines = [cut_line(mesh, np.array([ends[0], ends[-1]]), "well") for ends in places]
    return cells_with(mesh, np.concatenate([np.zeros(0, int), *(line.subcells for line in lines)]))


def averaged_cells(problem: Problem, sampler: Sampler, with_solutes: bool) -> Flags:
    """The cells in which, or on whose faces, a mean stands for some datum. Collective."""
    mesh = sampler.mesh
    is_averaged = np.zeros(mesh.count, bool)
    times = np.linspace(0, problem.schedule.end, _TIMES) if problem.schedule else [0.0]
    with collective(mesh.comm):
        for of_regions, subcells, on_face in _data(problem, mesh, with_solutes):
            for coefficient, positions in sampler.by_region(of_regions, subcells):
                chosen = subcells[positions]
                if _is_taken_at_centres(coefficient):
                    is_averaged[chosen] = True
                for time in times if "t" in coefficient.symbols else [0.0]:
                    for found, means, rows in sampler.averages(coefficient, chosen, on_face, time):
                        # A projection follows the degree, and so is not hidden.
                        is_mean = ~means.coefficients[rows, 1:].any(axis=(1, 2))
                        is_averaged[chosen[found[is_mean]]] = True
    return cells_with(mesh, is_averaged)


def _data(
    problem: Problem, mesh: SplitMesh, with_solutes: bool
) -> Iterator[tuple[ByRegion, Ints, bool]]:
    """Each quantity's coefficients, the subcells that have it, and whether it is on their faces."""
    for seen in problem.per_solute() if with_solutes else [problem]:
        for name, declared in keys.REGION.items():
            if declared.average and (with_solutes or declared.owner is Owner.FLOW):
                yield seen.by_region(name), mesh.everywhere, False
        for index, boundary in enumerate(seen.boundaries):
            for name, of_regions in boundary.values.items():
                if with_solutes or keys.BOUNDARY[name].owner is Owner.FLOW:
                    yield of_regions, np.flatnonzero(mesh.boundary == index), True
    for membrane in problem.membranes:
        one, other = membrane.regions
        subcells = np.flatnonzero((mesh.region == one) & (mesh.region_across == other))
        yield [membrane.conductance] * len(problem.regions), subcells, True


def _is_taken_at_centres(coefficient: Coefficient) -> bool:
    return any(isinstance(each, Raster) and not each.is_averaged for each in coefficient.symbols)
