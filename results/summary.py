"""The content of `summary.json`, but for its format, the program's version and the times taken."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Point, Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, reduce
from brinkflow.results import integrals
from brinkflow.results.balance import measure_flow, region_sums
from brinkflow.results.breakthrough import BreakthroughMonitor
from brinkflow.results.labels import labels_of
from brinkflow.results.levels import water_table_at, well_tables
from brinkflow.results.monitors import ConcentrationMonitor, FlowMonitor
from brinkflow.results.solutes import ReportedSolute
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.snapshot import Snapshot
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.sampling.sampler import Sampler

#: What users call a size, by its dimension.
MEASURES = {1: "length", 2: "area", 3: "volume"}


def summarize(
    problem: Problem,
    sampler: Sampler,
    last: Snapshot,
    solutes: Sequence[ReportedSolute],
    probes: list[PointEvaluator],
    flow_monitor: FlowMonitor,
    concentration_monitor: ConcentrationMonitor,
    breakthrough: BreakthroughMonitor,
    flow_solves: int,
) -> dict[str, Any]:
    """The summary of a run that has ended with this snapshot. Collective; all ranks get the
    same."""
    mesh = sampler.mesh
    flow = last.flow
    worst = flow_monitor.table()
    largest_flux = flow_monitor.largest["flux"]
    water = measure_flow(problem, mesh, sampler.elements, flow, worst["imbalance"], largest_flux)
    water |= worst
    if last.water:
        water |= {"solves": flow_solves, "budget": last.water.table()}
    sizes = {MEASURES[mesh.dim]: region_sums(problem, mesh, mesh.volume)}
    summary: dict[str, Any] = {
        "ranks": mesh.comm.size,
        **labels_of(problem),
        "mesh": {"cells": mesh.counts.cells, **sizes},
        "flow": water,
    }
    fields = flow.fields() if probes else {}
    at_probes = {
        name: _flow_at(mesh.comm, probe, point, flow, fields)
        for (name, point), probe in zip(problem.probes.items(), probes, strict=True)
    }
    if problem.is_unconfined:
        for name, point in problem.probes.items():
            at_probes[name]["water_table"] = water_table_at(problem, sampler, flow, point)
    errors = integrals.flow_errors(problem, sampler.in_flow(flow.velocity).at([last.time]), flow)

    progress = {"time": last.time, "steps": last.steps}
    for i, solute in enumerate(solutes):
        names = solute.names
        table = {
            **progress,
            "mass": solute.observation().mass,
            **solute.plume(),
            "min": float(concentration_monitor.least[i]),
            "max": float(concentration_monitor.greatest[i]),
            **solute.budgets(),
            **breakthrough.tables(i),
            **vars(last.effort),
        }
        values = dict(zip(at_probes, solute.observation().probes.tolist(), strict=True))
        for probe, value in values.items():
            at_probes[probe][names.concentration] = value
        if names.own:
            summary["transport"] = progress | vars(last.effort)
            summary.setdefault("solutes", {})[names.own] = table | {"probes": values}
        else:
            summary["transport"] = table
        if found := solute.errors():
            # A region may have this name too; the keys of the two differ.
            errors.setdefault(names.table, {}).update(found)

    summary["probes"] = at_probes
    summary["wells"] = well_tables(problem, sampler, flow, solutes)
    if errors:
        summary["errors"] = errors
    return summary


def _flow_at(
    comm: Comm, probe: PointEvaluator, point: Point, flow: Flow, fields: dict[str, Floats]
) -> dict[str, Any]:
    """The flow's fields at a probe, as numbers or lists. Collective."""
    values: dict[str, Floats] = {
        name: reduce(comm, np.einsum("nm,ncm->c", probe.weights, field[probe.subcells]))
        for name, field in fields.items()
    }
    values["pressure"] = flow.clipped([point], values["pressure"])
    values |= {name: values[name].clip(*pair) for name, pair in flow.field_bounds().items()}
    return {name: value.squeeze().tolist() for name, value in values.items()}
