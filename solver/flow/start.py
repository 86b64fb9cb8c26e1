"""The flow at t = 0.

What the case does not prescribe comes from the steady flow. A prescribed state need not satisfy the
constraints, so it is followed by an implicit stage so short that only what must adjust at once
does.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import collective, largest
from brinkflow.forms import simplex, spaces
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.forcing import projected_pressure
from brinkflow.solver.flow.free_boundaries import StoredWater
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.flow.stage import STEADY, StageHistory
from brinkflow.solver.flow.water_table import PseudoStep
from brinkflow.solver.sampling.sampler import Sampler, inside_face

#: That stage takes at most this fraction of the run,
_FRACTION_OF_RUN = 1e-9
#: and at most this fraction of the shortest relaxation time of any cell.
_FRACTION_OF_RELAXATION = 1e-7


def first_flow(solver: FlowSolver) -> Flow:
    """The flow with which a run starts, under the solutes' initial weight. Collective."""
    problem, sampler, equations = solver.problem, solver.sampler, solver.equations
    mesh, elements = sampler.mesh, sampler.elements
    inside = solver.robin_matrices.inside
    buoyancy = Buoyancy(problem, sampler).initial() if equations.has_buoyancy else None
    if not (problem.flow_varies and equations.has_time_derivative and problem.has_initial_flow):
        return solver.steady(solver.forcings.first, buoyancy)

    assert problem.schedule is not None
    gamma_dt = min(
        _FRACTION_OF_RUN * problem.schedule.end,
        _FRACTION_OF_RELAXATION / _fastest_relaxation(solver),
    )
    given_pressure = projected_pressure(sampler, "initial_pressure")
    held = _given_water(solver, given_pressure, gamma_dt) if problem.has_water_content else None
    water = held.start if held else None
    if problem.starts_steady:
        flow = solver.steady(solver.forcings.first, buoyancy, held=held)
        velocity = flow.velocity_dofs
        pressure = flow.pressure[:, 0, inside]
        if held and flow.extra_water is not None:
            is_free = held.gamma_dt == STEADY
            if held.held_heads:
                is_free &= held.held_heads.length == STEADY
            water = np.where(is_free, flow.extra_water, held.start)
    else:
        velocity = np.zeros((mesh.count, mesh.dim * elements.terms))
        pressure = np.zeros((mesh.count, elements.interior))

    def is_given(key: str) -> Flags:
        return np.array([each is not None for each in problem.by_region(key)])[mesh.region, None]

    forcing = solver.forcings.at([0.0])

    def short_stage(velocity: Floats, pressure: Floats) -> Flow:
        past = StageHistory(gamma_dt, velocity, pressure, water)
        return solver.stage(forcing, buoyancy, past, check=False)

    pressure = np.where(is_given("initial_pressure"), given_pressure, pressure)
    if equations.has_inertia and any(problem.by_region("initial_velocity")):
        velocity = np.where(is_given("initial_velocity"), _initial_velocity(sampler), velocity)
        # A pressure impulse projects the velocity onto those that meet the source and the
        # boundary conditions. The next stage then finds the true pressure.
        velocity = short_stage(velocity, pressure).velocity_dofs
    flow = short_stage(velocity, pressure)

    storage = solver.robin_matrices.storage
    if storage is None:
        return flow
    # Where water is stored, Πp keeps its initial value exactly.
    whole = flow.pressure.copy()
    whole[:, 0, inside] = np.where(storage[:, :1, 0] > 0, pressure, whole[:, 0, inside])
    return replace(flow, pressure=whole)


def _given_water(solver: FlowSolver, given_pressure: Floats, gamma_dt: float) -> StoredWater:
    """The water of the unconfined ground and the lakes that have an initial head, held by a stage
    this short. Those heads also become the first guess of Newton's method. Collective."""
    boundaries, sampler = solver.free_boundaries, solver.sampler
    assert boundaries is not None
    mesh = sampler.mesh
    points, to_moments = sampler.elements.face_moments(sampler.elements.fine_degree)
    with collective(mesh.comm):
        # Points just inside the face have the averages that the subcell has.
        inside = sampler.inside("initial_pressure", mesh.everywhere, inside_face(points))[..., 0]
    to_face = simplex.on_facet(0, points) - inside_face(points)
    values = inside + (mesh.x[:, 1:] - mesh.x[:, :1]) @ np.array(solver.problem.weight) @ to_face.T
    is_given = np.array([each is not None for each in solver.problem.by_region("initial_pressure")])
    on_faces = np.where(is_given[mesh.region, None], values @ to_moments, np.nan)
    water = np.zeros(mesh.count)
    durations = np.full(mesh.count, STEADY)
    held_heads = None
    if boundaries.table and boundaries.storage:
        given = np.flatnonzero(boundaries.table.is_unconfined & is_given[mesh.region])
        pressure = np.column_stack([np.nan_to_num(on_faces), given_pressure])
        water[given] = boundaries.storage.extra_water(pressure)[given]
        held_heads = PseudoStep(durations.copy(), np.nan_to_num(on_faces[:, 0]))
        held_heads.length[given] = gamma_dt
    if lakes := boundaries.lakes:
        has_level = np.isfinite(lakes.initial_head)
        water += lakes.extra_water(np.where(has_level, lakes.initial_head, lakes.height))
        durations[lakes.on_subcells(has_level) > 0] = 0
    if largest(mesh.comm, is_given[mesh.region]):
        boundaries.guess = on_faces
    return StoredWater(water, durations, held_heads)


def _fastest_relaxation(solver: FlowSolver) -> float:
    """The largest rate at which a subcell of height h forgets its state: (ε / h² + α) / ρ0 with
    inertia, and otherwise K / (S h²). Collective."""
    equations, sampler = solver.equations, solver.sampler
    mesh = sampler.mesh
    height = mesh.dim * mesh.volume / mesh.area

    def size_of(key: str) -> Floats:
        return abs(sampler.at_centroids(key, mesh.everywhere)).max(axis=1)

    with collective(mesh.comm):
        if equations.has_inertia:
            resistance = size_of("viscosity") / height**2 + size_of("drag")
            rates = resistance / equations.inertial_density
        else:
            storage = size_of("storage")
            if (laws := solver.free_boundaries) and laws.table and laws.storage:
                storage += laws.storage.specific_yield / (laws.table.weight * laws.table.chord)
            rates = size_of("conductivity") / height**2 / np.where(storage > 0, storage, np.inf)
    return max(largest(mesh.comm, rates), np.finfo(float).tiny)


def _initial_velocity(sampler: Sampler) -> Floats:
    """The key `initial_velocity`, projected onto each subcell's P^k, as degrees of freedom of H_h.
    Collective."""
    mesh, elements = sampler.mesh, sampler.elements
    key = "initial_velocity"
    with collective(mesh.comm):
        u = sampler.project(partial(sampler.inside, key), mesh.everywhere, sampler.rule_degree(key))
    legendre = simplex.legendre(elements.degree, elements.flux.points)
    return spaces.flux_dofs(mesh.x, elements, legendre.T @ u)
