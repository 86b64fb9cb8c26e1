"""What the summary tells of water tables and of wells."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Point, Problem
from brinkflow.core.parallel import reduce
from brinkflow.meshes import topology
from brinkflow.results.solutes import ReportedSolute
from brinkflow.solver.flow.data import upward
from brinkflow.solver.flow.fields import heads_at
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.points import cut_line
from brinkflow.solver.sampling.sampler import Sampler


def water_table_at(problem: Problem, sampler: Sampler, flow: Flow, point: Point) -> float | None:
    """The height of the highest water table on the upright line through a point; None if all the
    line is dry. Where the mesh is wet to its top, it is the head there. Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    up = upward(problem)
    reach = np.ptp(mesh.box, axis=0) @ abs(up)
    ends = np.array(point) + np.outer([-reach, reach], up)
    line = cut_line(mesh, ends, key=None)

    # Each interval's pressure at some heights, as the mean over the subcells that touch it.
    steps = np.linspace(-0.5, 0.5, 4 * elements.degree - 2)
    fractions = line.middles[:, None] + line.lengths[:, None] * steps
    rows, intervals = np.nonzero(line.touches)
    subcells = np.repeat(line.subcells[rows], len(steps))
    places = ends[0] + fractions[intervals].reshape(-1, 1) * (ends[1] - ends[0])
    barycentric, _ = topology.barycentric(mesh.x[subcells], places)
    basis = elements.basis(barycentric[:, 1:])
    values = np.einsum("nt,nt->n", basis, flow.reported_pressure(subcells)[:, 0])
    values = flow.clipped(places, values)
    sums = np.zeros(fractions.shape)
    np.add.at(sums, intervals, (values * mesh.volume[subcells]).reshape(-1, len(steps)))
    is_inside = line.volumes > 0
    pressures = (reduce(mesh.comm, sums)[is_inside] / line.volumes[is_inside, None]).ravel()
    heights = ends[0] @ up + 2 * reach * fractions[is_inside].ravel()

    wet = np.flatnonzero(pressures >= 0)
    if not len(wet):
        return None
    last = wet[-1]
    if last + 1 == len(heights):
        return float(heights[last] + pressures[last] / problem.specific_weight)
    return float(np.interp(0, pressures[[last + 1, last]], heights[[last + 1, last]]))


def well_tables(
    problem: Problem, sampler: Sampler, flow: Flow, solutes: Sequence[ReportedSolute]
) -> dict[str, Any]:
    """The summary's `wells`. Collective."""
    tables = {}
    rates = flow.data.well_rates(sampler.mesh) + 0.0
    for index, well in enumerate(problem.wells):
        table = {"rate": float(rates[index])}
        if well.radius and flow.well_pressures is not None:
            pressure = flow.clipped([well.middle], flow.well_pressures[[index]])
            table["pressure"] = pressure.item()
            if problem.specific_weight:
                table["head"] = heads_at(problem, [well.middle], pressure).item()
        for solute in solutes:
            name = solute.names.concentration
            in_well = float(solute.observation().in_wells[index])
            table["concentration" if name == "rate" else name] = in_well
        tables[well.name] = table
    return tables
