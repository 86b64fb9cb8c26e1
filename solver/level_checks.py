"""Refusals of water tables, seepage faces and free surfaces that do not fit mesh or flow."""

import numpy as np

from brinkflow.casefile.problem import FreeSurface, Problem
from brinkflow.core.arrays import Flags
from brinkflow.core.errors import InputError
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.data import unconfined_subcells, upward
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.water_table import subcell_means
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.pore_water import capacity

#: A face is level, or upright, if its normal is within this angle of being so.
_ANGLE = 1e-4
#: The share of a region that may lie above its head, if it does not say whether it is unconfined.
_MOST_ABOVE_HEAD = 0.05


def check_levels(problem: Problem, sampler: Sampler) -> None:
    """The checks that need only the mesh and the materials. Collective."""
    mesh = sampler.mesh
    facing_up = mesh.normal @ upward(problem)
    surface_of_pool: dict[int, str] = {}
    for index, boundary in enumerate(problem.boundaries):
        if not (boundary.seepage or boundary.surface or "recharge" in boundary.values):
            continue
        key = f"boundary.{boundary.name}"
        faces = mesh.boundary == index
        if boundary.seepage:
            _refuse(
                mesh,
                faces & mesh.brinkman,
                "only ground seeps, and at {} this boundary touches open water. Give that part a "
                "boundary of its own, with `head` or `free_surface`.",
                f"{key}.seepage",
            )
        if boundary.surface:
            pool = _check_lid(problem, mesh, faces, f"{key}.free_surface")
            _check_above_floor(problem, mesh, pool, boundary.surface, key)
            if (other := surface_of_pool.setdefault(pool, key)) != key:
                raise InputError(
                    f"{other} is a free surface of the same water, which has one level. Join the "
                    "two; `recharge` and `concentration` may vary along it.",
                    f"{key}.free_surface",
                )
        elif "recharge" in boundary.values and not largest(mesh.comm, facing_up[faces] > _ANGLE):
            raise InputError(
                "it counts for each area in plan, and no part of this boundary faces up. Move it "
                "to the top, or give a `normal_velocity`.",
                f"{key}.recharge",
            )
    if problem.is_unconfined:
        _check_yields(problem, sampler)


def check_confined(problem: Problem, sampler: Sampler, flow: Flow, time: float) -> None:
    """Refuse ground that lies above its head, unless the case says whether it drains.
    Collective."""
    is_open = [not region.brinkman and region.unconfined is None for region in problem.regions]
    if not (problem.gives_heads and any(is_open)) or problem.is_map:
        return
    mesh, elements = sampler.mesh, sampler.elements
    points, weights = elements.cell_rule(6)
    rounding = 1e-9 * largest(mesh.comm, flow.pressure)
    above = (elements.values(flow.pressure, points)[..., 0] < -rounding) @ weights
    sums = [np.bincount(mesh.region, each * mesh.volume, len(is_open)) for each in (above, 1)]
    shares = np.divide(*reduce(mesh.comm, sums)) * is_open
    if shares.max() > _MOST_ABOVE_HEAD:
        when = f" at t = {time:g}" if time else ""
        raise InputError(
            f"the key is missing, and {shares.max():.0%} of the region lies above its head{when}. "
            "Give true, if it is dry there; or false, if it stays full or its heads count from "
            "another level than the mesh's.",
            f"region.{problem.regions[shares.argmax()].name}.unconfined",
        )


def _check_lid(problem: Problem, mesh: SplitMesh, faces: Flags, key: str) -> int:
    """Refuse a free surface that is not the level top of one pool. Returns that pool."""
    _refuse(
        mesh,
        faces & ~mesh.brinkman,
        "only open water has one, and at {} this boundary touches ground. Give that part a "
        "boundary of its own, with `seepage`.",
        key,
    )
    pool = int(largest(mesh.comm, mesh.pool[faces]))
    _refuse(
        mesh,
        faces & (mesh.pool != pool),
        "it covers separate waters, such as at {}. Give each a boundary of its own.",
        key,
    )
    up = upward(problem)
    heights = (mesh.x[:, 1:] - mesh.box[0]) @ up
    heights += np.ptp(mesh.box, axis=0).sum()  # which makes them positive
    depth = largest(mesh.comm, heights[faces]) - heights.min(axis=1)
    is_uneven = (mesh.normal @ up < np.cos(_ANGLE)) | (depth > _ANGLE * mesh.radius)
    _refuse(
        mesh,
        faces & is_uneven,
        "it must be the level top of its water, and at {} it is not. Leave that part out of the "
        "boundary.",
        key,
    )
    with_pressure = [i for i, each in enumerate(problem.boundaries) if "pressure" in each.values]
    _refuse(
        mesh,
        (mesh.pool == pool) & np.isin(mesh.boundary, with_pressure),
        "a pressure or a head at {} sets this water's level already. Give a velocity there, or an "
        "`overflow` here; or remove this key.",
        key,
    )
    return pool


def _check_above_floor(
    problem: Problem, mesh: SplitMesh, pool: int, surface: FreeSurface, key: str
) -> None:
    """Refuse a level at which a lake would hold no water."""
    top = float(abs(mesh.box).sum())
    floor = top - largest(mesh.comm, top - mesh.x[mesh.pool == pool] @ upward(problem))
    for name, level in ("initial_head", surface.initial_head), ("overflow", surface.overflow):
        if level is not None and level <= floor:
            raise InputError(
                f"{level:g} is not above the lake's floor, which is at {floor:g}. Give the level "
                "as a height on the mesh's axes.",
                f"{key}.{name}",
            )


def _check_yields(problem: Problem, sampler: Sampler) -> None:
    """Refuse a specific yield beyond the porosity, or beyond what holds a solute."""
    mesh = sampler.mesh
    with collective(mesh.comm):
        drainable, porosity = (subcell_means(sampler, k) for k in ("specific_yield", "porosity"))
        capacities = [
            capacity(Sampler(each.regions, mesh, sampler.elements), mesh.everywhere)[:, 0]
            for each in (problem.per_solute() if problem.transports else ())
        ]
    drainable *= unconfined_subcells(problem, mesh) * (1 - 1e-9)
    for held, words in (
        (porosity, "the `porosity`"),
        *((each, "the `porosity` times a `retardation`") for each in capacities),
    ):
        if largest(mesh.comm, is_excessive := drainable > held):
            index = int(largest(mesh.comm, mesh.region[is_excessive]))
            _refuse(
                mesh,
                is_excessive & (mesh.region == index),
                f"at {{}} it is more than {words}, so more would drain than there is. Give less.",
                f"region.{problem.regions[index].name}.specific_yield",
            )


def _refuse(mesh: SplitMesh, is_wrong: Flags, message: str, key: str) -> None:
    """Raise InputError if any subcell is wrong, with its place in the message's braces."""
    if largest(mesh.comm, is_wrong):
        raise InputError(message.format(mesh.somewhere_in(is_wrong)), key)
