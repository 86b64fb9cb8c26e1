"""Refusals of data that cannot act on this mesh, or cannot be meant."""

import math

import numpy as np

from brinkflow.casefile.problem import Problem, distinct
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import collective, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.ranges import bounds_on, bounds_on_outflow, whole_run
from brinkflow.solver.sampling.sampler import Sampler


def check_rejection(view: Problem, mesh: SplitMesh) -> None:
    """A solute's `rejection` must lie where water may leave. Collective."""
    span = whole_run(view)
    acts: dict[str, bool] = {}
    for index, region in enumerate(view.regions):
        if not (rejection := region.values["rejection"]).is_zero:
            subcells = np.flatnonzero(mesh.region == index)
            [share], [source] = rejection.components, region.values["source"].components
            sinks = ~(bounds_on(source, mesh, subcells, False, span)[0] >= 0)
            acts[rejection.key] = not (
                bounds_on(share, mesh, subcells[sinks], False, span)[1] <= 0
            ).all()
    for index, boundary in enumerate(view.boundaries):
        for rejection in distinct(boundary.values.get("rejection", ())):
            if rejection.is_zero or "pressure" in boundary.values:
                continue
            faces = mesh.outer[mesh.boundary[mesh.outer] == index]
            given = boundary.values.get("velocity") or boundary.values.get("normal_velocity", ())
            acts[rejection.key] = any(
                not (bounds_on_outflow(velocity, mesh, faces, span)[1] <= 0).all()
                for velocity in distinct(given)
            )
    for key, count in zip(acts, reduce(mesh.comm, list(acts.values())), strict=True):
        if not count:
            raise InputError(
                "it acts only on water that leaves the mesh, by a negative `source` or through a "
                "boundary, and none leaves here. Remove it, or move it to where the water leaves.",
                key,
            )


def check_storage(problem: Problem, sampler: Sampler) -> None:
    """As its head falls by its own thickness, ground cannot give more water than its pores hold.

    A `storage` that does is mostly a specific storage. A `specific_storage` cannot be mistaken so,
    and may reach the ground's whole volume. Collective.
    """
    mesh, count = sampler.mesh, len(problem.regions)
    if problem.weight is None or not problem.has("storage"):
        return
    weight = math.hypot(*problem.weight)
    with collective(mesh.comm):
        storage, porosity = (
            sampler.at_centroids(name, mesh.everywhere)[:, 0] for name in ("storage", "porosity")
        )
    on_outline = (mesh.boundary >= 0) | (mesh.region_across != mesh.region)
    in_plan = on_outline * mesh.area * abs(mesh.normal @ problem.weight) / weight / 2
    columns = mesh.volume, storage * weight * mesh.volume, porosity * mesh.volume, in_plan
    sums = reduce(mesh.comm, [np.bincount(mesh.region, column, count) for column in columns])
    for region, (volume, stored, pores, plan) in zip(problem.regions, sums.T, strict=True):
        is_per_head = "specific_storage" in region.values
        if stored / plan <= (1 if is_per_head else pores / volume) * (1 + 1e-9):
            continue
        if "exact_pressure" not in region.values:
            raise InputError(
                f"over the region's thickness of {volume / plan:.3g} this is a storativity of "
                f"{stored / plan:.3g}, which is more than its pores hold. "
                + (
                    "Give it per unit of volume and of head, such as 1e-4 for each metre."
                    if is_per_head
                    else "It is per unit of pressure. Give `specific_storage` instead, which is "
                    "per unit of head."
                ),
                region.values["storage"].key,
            )
