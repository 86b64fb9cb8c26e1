"""The content of `summary.json`, but for the program's version and the times taken."""

from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.casefile.problem import Problem
from brinkflow.forms.elements import Elements
from brinkflow.meshes.parallel import reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.results import integrals
from brinkflow.results.balance import measure_flow, region_sums
from brinkflow.solver.common.points import Site
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.solve import Flow
from brinkflow.solver.stepping.solute import Transport

FORMAT = 1
#: What users call a size, by its dimension.
MEASURES = {1: "length", 2: "area", 3: "volume"}


def summarize(
    problem: Problem,
    mesh: SplitMesh,
    elements: Elements,
    flow: Flow,
    probes: list[Site],
    transport: Transport | None,
    extremes: list[float],
) -> dict[str, Any]:
    """Collective; every rank gets the same."""
    sampler = Sampler(problem.regions, mesh, elements, flow.velocity)

    def at(site: Site, field: Floats) -> Any:
        value = reduce(mesh.comm, np.einsum("nm,ncm->c", site.weights, field[site.subcells]))
        return value.squeeze().tolist()

    summary: dict[str, Any] = {
        "ranks": mesh.comm.size,
        "mesh": {
            "cells": mesh.extent.cells,
            MEASURES[mesh.dim]: region_sums(problem, mesh, mesh.volume),
        },
        "flow": measure_flow(problem, mesh, elements, flow),
    }
    readings = {
        name: {key: at(site, field) for key, field in flow.fields().items()}
        for name, site in zip(problem.probes, probes, strict=True)
    }
    errors = integrals.flow_errors(problem, sampler, flow)
    if transport is not None:
        c, time = transport.concentration()[:, None], transport.reading.time
        summary["transport"] = {
            "time": time,
            "steps": transport.clock.state.steps,
            "mass": transport.reading.mass,
            **integrals.plume_moments(sampler, c),
            "min": extremes[0],
            "max": extremes[1],
            "budget": transport.budget(),
            "setups": transport.scheme.setups,
            "sweeps": transport.scheme.sweeps,
        }
        for reading, value in zip(
            readings.values(), transport.reading.probes.tolist(), strict=True
        ):
            reading["concentration"] = value
        if any(problem.by_region("exact_concentration")):
            z = transport.cells.diffusive_flux(transport.c)
            # A region may be named "transport" too; the keys of the two differ.
            errors.setdefault("transport", {}).update(
                integrals.transport_errors(problem, sampler, c, z, time)
            )
    return summary | {"probes": readings} | ({"errors": errors} if errors else {})
