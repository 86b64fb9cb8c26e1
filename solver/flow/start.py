"""The flow at t = 0."""

from dataclasses import replace
from functools import partial

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import collective, largest
from brinkflow.forms import simplex, spaces
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.forcing import projected_pressure
from brinkflow.solver.flow.solve import FlowSolver, StageHistory
from brinkflow.solver.sampling.sampler import Sampler

#: A stage changes only what must follow at once if it takes no more than these shares: of the run,
#: and of the time in which the quickest cell forgets its state.
_OF_RUN, _OF_CELL = 1e-9, 1e-7


def first_flow(solver: FlowSolver) -> Flow:
    """The steady one under the solutes' initial weight, but for what is given. Collective."""
    problem, sampler = solver.problem, solver.sampler
    mesh, elements, inside = sampler.mesh, sampler.elements, solver.robin_matrices.inside
    buoyancy = Buoyancy(problem, sampler).initial() if problem.fluid.buoyancy else None
    velocity: Floats = np.zeros((mesh.count, mesh.dim * elements.terms))
    pressure: Floats = np.zeros((mesh.count, elements.interior))
    if problem.starts_steady:
        flow = solver.steady(solver.forcings.first, buoyancy)
        if not (problem.flow_varies and problem.remembers and problem.has_start):
            return flow
        velocity, pressure = flow.velocity_dofs, flow.pressure[:, 0, inside]

    def given(name: str) -> Flags:
        return np.array([q is not None for q in problem.by_region(name)])[mesh.region, None]

    assert problem.schedule is not None
    gamma_dt = min(_OF_RUN * problem.schedule.end, _OF_CELL / _quickest_rate(solver))
    forcing = solver.forcings.at([0.0])
    own = projected_pressure(sampler, "initial_pressure")
    pressure = np.where(given("initial_pressure"), own, pressure)
    if problem.fluid.inertia and any(problem.by_region("initial_velocity")):
        velocity = np.where(given("initial_velocity"), _initial_velocity(sampler), velocity)
        # That makes it meet its source and its boundaries, by a blow of the pressure.
        velocity = solver.stage(
            forcing, buoyancy, StageHistory(gamma_dt, velocity, pressure), False
        ).velocity_dofs
    flow = solver.stage(forcing, buoyancy, StageHistory(gamma_dt, velocity, pressure), False)
    if (storage := solver.robin_matrices.storage) is None:
        return flow
    whole = flow.pressure.copy()
    whole[:, 0, inside] = np.where(storage[:, :1, 0] > 0, pressure, whole[:, 0, inside])
    return replace(flow, pressure=whole)


def _quickest_rate(solver: FlowSolver) -> float:
    """At which viscosity and drag slow a cell's water; or, without inertia, its storage drains."""
    sampler, mesh, fluid = solver.sampler, solver.sampler.mesh, solver.problem.fluid
    height = mesh.dim * mesh.volume / mesh.area

    def most(name: str) -> Floats:
        return abs(sampler.at_centroids(name, mesh.everywhere)).max(axis=1)

    with collective(mesh.comm):
        if fluid.inertia:
            rates = (most("viscosity") / height**2 + most("drag")) / (fluid.density or 1)
        else:
            storage = most("storage")
            rates = most("conductivity") / height**2 / np.where(storage > 0, storage, np.inf)
    return max(largest(mesh.comm, rates), np.finfo(float).tiny)


def _initial_velocity(sampler: Sampler) -> Floats:
    mesh, elements, name = sampler.mesh, sampler.elements, "initial_velocity"
    with collective(mesh.comm):
        u = sampler.project(
            partial(sampler.inside, name), mesh.everywhere, sampler.rule_degree(name)
        )
    legendre = simplex.legendre(elements.degree, elements.flux.points)
    return spaces.flux_dofs(mesh.x, elements, legendre.T @ u)
