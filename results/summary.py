"""The content of `summary.json`, but for the program's version and the times taken."""

from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.results import integrals
from brinkflow.results.balance import measure_flow, region_sums
from brinkflow.results.flow_watch import FlowWatch
from brinkflow.results.labels import labels_of
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.stepping.mixture import Mixture

FORMAT = 1
#: What users call a size, by its dimension.
MEASURES = {1: "length", 2: "area", 3: "volume"}


def summarize(
    problem: Problem,
    mesh: SplitMesh,
    elements: Elements,
    flow: Flow,
    probes: list[PointEvaluator],
    mixture: Mixture | None,
    extremes: Floats,
    watch: FlowWatch,
) -> dict[str, Any]:
    """Collective; every rank gets the same."""
    sampler = Sampler(problem.regions, mesh, elements, flow.velocity)
    sampler = sampler.at([mixture.time if mixture else 0.0])

    def at(probe: PointEvaluator, field: Floats) -> Any:
        value = reduce(mesh.comm, np.einsum("nm,ncm->c", probe.weights, field[probe.subcells]))
        return value.squeeze().tolist()

    worst = watch.worst
    water = measure_flow(problem, mesh, elements, flow, worst["imbalance"], watch.largest["flux"])
    summary: dict[str, Any] = {
        "ranks": mesh.comm.size,
        **labels_of(problem),
        "mesh": {
            "cells": mesh.extent.cells,
            MEASURES[mesh.dim]: region_sums(problem, mesh, mesh.volume),
        },
        "flow": water | worst,
    }
    readings = {
        name: {key: at(probe, field) for key, field in flow.fields().items()}
        for name, probe in zip(problem.probes, probes, strict=True)
    }
    errors = integrals.flow_errors(problem, sampler, flow)
    for solute, (low, high) in zip(
        mixture.solutes if mixture else [], extremes.tolist(), strict=False
    ):
        assert mixture is not None
        c, clock = solute.concentration(), {"time": mixture.time, "steps": mixture.steps}
        table = clock | {
            "mass": solute.reading.mass,
            **integrals.plume_moments(solute.sampler, solute.moments()[:, None], c),
            "min": low,
            "max": high,
            "budget": solute.budget.table(),
            **solute.budget.by_region(mixture.time, solute.range),
            **vars(mixture.effort),
        }
        values = dict(zip(readings, solute.reading.probes.tolist(), strict=True))
        for name, value in values.items():
            readings[name][solute.name if problem.named else "concentration"] = value
        summary["transport"] = clock | vars(mixture.effort) if problem.named else table
        if problem.named:
            summary.setdefault("solutes", {})[solute.name] = table | {"probes": values}
        if any(solute.view.by_region("exact_concentration")):
            z = solute.diffusive_flux()
            # A region may have this name too; the keys of the two differ.
            errors.setdefault(solute.name if problem.named else "transport", {}).update(
                integrals.transport_errors(problem, solute.sampler, c, z, mixture.time)
            )
    return summary | {"probes": readings} | ({"errors": errors} if errors else {})
