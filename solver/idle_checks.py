"""Refusals of a `rejection` that can never act, and of a `storage` that no ground can have."""

import numpy as np

from brinkflow.casefile.problem import Problem, distinct
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import collective, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.sampling.ranges import bounds_on, bounds_on_outflow, whole_run
from brinkflow.solver.sampling.sampler import Sampler


def check_rejection(view: Problem, mesh: SplitMesh) -> None:
    """Refuse a `rejection` that lies only where no water can leave. `view` is the problem as one
    solute sees it. Collective."""
    span = whole_run(view)
    may_act: dict[str, bool] = {}  # by the key in the case file
    # Each test below is written so that an unknown bound, NaN, lets the rejection pass.
    for index, region in enumerate(view.regions):
        rejection = region.values["rejection"]
        if not rejection.is_zero:
            subcells = np.flatnonzero(mesh.region == index)
            [source] = region.values["source"].components
            least_source, _ = bounds_on(source, mesh, subcells, False, span)
            sinks = subcells[~(least_source >= 0)]
            _, most_rejection = bounds_on(rejection.components[0], mesh, sinks, False, span)
            may_act[rejection.key] = not (most_rejection <= 0).all()
    for index, boundary in enumerate(view.boundaries):
        for rejection in distinct(boundary.values.get("rejection", ())):
            if rejection.is_zero or "pressure" in boundary.values:
                continue
            faces = mesh.outer[mesh.boundary[mesh.outer] == index]
            given = boundary.values.get("velocity") or boundary.values.get("normal_velocity", ())
            may_act[rejection.key] = boundary.seepage or bool(boundary.surface)
            for recharge in distinct(boundary.values.get("recharge", ())):
                least, _ = bounds_on(recharge.components[0], mesh, faces, True, span)
                may_act[rejection.key] |= not (least >= 0).all()
            for velocity in distinct(given):
                _, most_outflow = bounds_on_outflow(velocity, mesh, faces, span)
                may_act[rejection.key] |= not (most_outflow <= 0).all()
    for key, ranks in zip(may_act, reduce(mesh.comm, list(may_act.values())), strict=True):
        if not ranks:
            raise InputError(
                "it acts only on water that leaves the mesh, by a negative `source` or through a "
                "boundary, and none leaves here. Remove it, or move it to where the water leaves.",
                key,
            )


def check_storage(problem: Problem, sampler: Sampler) -> None:
    """Refuse a region whose storativity, ρ0 |g| S times its thickness, exceeds its porosity.

    As its head falls by its own thickness, ground cannot release more water than its pores hold. A
    `storage` that does is most likely a specific storage under the wrong key. A `specific_storage`
    cannot be mistaken so, and its storativity may reach 1. Collective.
    """
    weight = problem.specific_weight
    if weight is None or not problem.has("storage"):
        return
    mesh = sampler.mesh
    with collective(mesh.comm):
        storage = sampler.at_centroids("storage", mesh.everywhere)[:, 0]
        porosity = sampler.at_centroids("porosity", mesh.everywhere)[:, 0]
    # Seen from above, a region's boundary covers its plan twice.
    in_plan = mesh.on_region_boundary * mesh.area * abs(mesh.normal @ problem.weight) / weight / 2
    volume = mesh.volume
    if problem.is_map:  # whose storage and porosity are those of the whole layer
        with collective(mesh.comm):
            volume = volume * sampler.at_centroids("thickness", mesh.everywhere)[:, 0]
        in_plan = mesh.volume
    of_subcells = volume, storage * weight * mesh.volume, porosity * mesh.volume, in_plan
    sums = [np.bincount(mesh.region, each, len(problem.regions)) for each in of_subcells]
    for region, totals in zip(problem.regions, reduce(mesh.comm, sums).T, strict=True):
        volume, stored_per_head, pore_volume, plan_area = totals
        storativity = stored_per_head / plan_area
        if "specific_storage" in region.values:
            limit = 1.0
            cure = "Give it per unit of volume and of head, such as 1e-4 for each metre."
        else:
            limit = pore_volume / volume
            cure = (
                "It is per unit of pressure. Give `specific_storage` instead, which is per unit of "
                "head."
            )
        if storativity <= limit * (1 + 1e-9) or "exact_pressure" in region.values:
            continue
        raise InputError(
            f"over the region's thickness of {volume / plan_area:.3g} this is a storativity of "
            f"{storativity:.3g}, which is more than its pores hold. {cure}",
            region.values["storage"].key,
        )
