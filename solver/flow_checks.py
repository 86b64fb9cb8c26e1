"""Refusals of a flow problem that has no solution, or more than one."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Ints
from brinkflow.core.errors import InputError, position
from brinkflow.core.parallel import collective, reduce
from brinkflow.solver.flow.data import Condition, FlowData, flow_data
from brinkflow.solver.flow.interfaces import Interfaces
from brinkflow.solver.sampling.sampler import Sampler

#: The number of times, across the run, at which the balance is tried.
_TIME_COUNT = 12


def check_balance_in_time(problem: Problem, sampler: Sampler, initial: FlowData) -> None:
    """Where nothing fixes the pressure, data that vary must balance at all times. Refuse now what
    would otherwise stop the run midway. Collective."""
    if problem.schedule and problem.time_dependent_flow_data() and initial.floating.any():
        for time in np.linspace(0, problem.schedule.end, _TIME_COUNT).tolist():
            flow_data(problem, sampler.at([time]), has_storage=True, earlier=initial)


def check_pools_are_held(sampler: Sampler, condition: Ints, interfaces: Interfaces) -> None:
    """Something must resist a uniform translation of each connected set of Brinkman cells.

    Each restraint adds a tensor of size 1 in the directions that it holds. A pool is free if the
    sum of its tensors is singular. `condition` is that of `FlowData`. Collective.
    """
    mesh = sampler.mesh
    if not mesh.counts.pools:
        return
    subcells = np.flatnonzero(mesh.brinkman)
    has_friction = interfaces.friction[subcells, 0, 0] > 0
    holds_all = (condition[subcells] == Condition.VELOCITY) | has_friction
    holds_all |= interfaces.membranes.covers[subcells]
    holds_normal = (
        holds_all
        | (condition[subcells] == Condition.NORMAL_VELOCITY)
        | interfaces.on_interface[subcells]
    )
    normal = mesh.normal[subcells]
    identity = tensor_arrays.identity(mesh.dim)
    normal_dyad = tensor_arrays.packed(normal[:, None] * normal[..., None])
    restraint = holds_normal[:, None] * normal_dyad + holds_all[:, None] * identity
    with collective(mesh.comm):
        drag = sampler.at_centroids("drag", subcells)
    trace = (drag * identity).sum(axis=1, keepdims=True)
    restraint += drag / np.where(trace > 0, trace, 1)

    sums = [np.bincount(mesh.pool[subcells], entry, mesh.counts.pools) for entry in restraint.T]
    strengths, directions = np.linalg.eigh(tensor_arrays.square(reduce(mesh.comm, sums).T))
    is_free = strengths[:, 0] <= 1e-14 * strengths[:, -1]
    if is_free.any():
        pool = is_free.argmax()
        direction = directions[pool, :, 0].round(3) + 0  # the sum turns -0 into 0
        raise InputError(
            f"the velocity is undetermined: the fluid at {mesh.somewhere_in(mesh.pool == pool)} "
            f"can slide along {position(direction)} without resistance. Give it a wall, "
            "a `velocity` boundary, some `drag`, or interface.beavers_joseph.",
            "boundary",
        )
