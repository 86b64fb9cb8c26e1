"""Warnings about an exact solution that does not meet the case's implicit conditions.

An exact solution supplies its own loads and its "exact" boundary values. It cannot supply the
conditions on interfaces, on walls, or those that a boundary has by default. If it breaks one of
them, its errors do not converge to zero.
"""

import numpy as np

from brinkflow.casefile.coefficient import Dependence
from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.errors import log
from brinkflow.core.parallel import collective, largest
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.data import Condition, FlowData, boundary_values
from brinkflow.solver.flow.interfaces import Interfaces, slip_friction
from brinkflow.solver.sampling.sampler import Sampler, inside_face

#: The conditions are tried at the points of a face rule of this degree.
_RULE_DEGREE = 5
#: A condition is broken if its residual exceeds this fraction of the solution's size.
_TOLERANCE = 1e-4


def warn_of_unmet_conditions(
    problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces
) -> None:
    """Warn of each condition that the exact flow, or an exact concentration, breaks. Collective."""
    if any(problem.by_region("exact_velocity")):
        _check_flow(problem, sampler, data, interfaces)
    if not problem.transports:
        return
    for solute, of_solute in zip(problem.solutes, problem.per_solute(), strict=True):
        if solute.mobile and any(of_solute.by_region("exact_concentration")):
            end = problem.schedule.end if problem.schedule else 0.0
            own_sampler = Sampler(of_solute.regions, sampler.mesh, sampler.elements)
            _check_solute(of_solute, own_sampler.at([end]), data)


def _on_faces(sampler: Sampler, key: str) -> Floats:
    """A quantity of the regions on all primal faces; shape (subcells, points, components). It is
    taken from just inside the subcell, in case a formula switches on the face."""
    points, _ = sampler.elements.face_rule(_RULE_DEGREE)
    with collective(sampler.mesh.comm):
        return sampler.inside(key, sampler.mesh.everywhere, inside_face(points))


def _on_boundaries_with(problem: Problem, mesh: SplitMesh, key: str) -> Flags:
    """Whether each subcell lies on a boundary that has this key."""
    flags = np.zeros(mesh.count, bool)
    for _, subcells in boundary_values(problem, mesh, key):
        flags[subcells] = True
    return flags


def _warn(mesh: SplitMesh, where: Flags, residual: Floats, size: float, condition: str) -> None:
    """Warn if a condition's residual, with a row for each subcell, is large where it applies."""
    worst = abs(residual).max(axis=tuple(range(1, residual.ndim)))
    is_broken = where & (worst > _TOLERANCE * size)
    if largest(mesh.comm, is_broken):
        log.warning(
            "The exact solution does not meet %s, near %s. Its errors will not go to zero.",
            condition,
            mesh.somewhere_in(is_broken),
        )


def _check_flow(problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces) -> None:
    mesh, condition = sampler.mesh, data.condition
    u = _on_faces(sampler, "exact_velocity")
    p = _on_faces(sampler, "exact_pressure")[..., 0]
    L = _on_faces(sampler, "exact_gradient") * _on_faces(sampler, "viscosity")
    L = L.reshape(*p.shape, mesh.dim, mesh.dim)
    symbol = "L"
    if problem.fluid.symmetric:
        L = np.where(interfaces.has_gradient_condition[:, None, None, None], L, L + L.mT)
        symbol = "σ"

    frames = mesh.frames(mesh.everywhere)
    frames[:, 0] = mesh.normal
    u_in_frame = u @ frames.mT
    Ln_in_frame = np.einsum("npij,nj->npi", L, mesh.normal) @ frames.mT
    un, ut = u_in_frame[..., 0], u_in_frame[..., 1:]
    nLn, tLn = Ln_in_frame[..., 0], Ln_in_frame[..., 1:]
    speed = largest(mesh.comm, u)
    stress = largest(mesh.comm, L)
    pressure = max(stress, largest(mesh.comm, p))

    is_exact = np.array([q is not None for q in problem.by_region("exact_velocity")])[mesh.region]
    in_water = is_exact & mesh.brinkman
    inner = is_exact & (mesh.across(is_exact) > 0)
    _warn(mesh, inner, un + mesh.across(un), speed, "the interface condition on u·n")
    jump = p - nLn - mesh.across(p - nLn)
    on_membrane = interfaces.membranes.covers
    _warn(
        mesh,
        inner & ~on_membrane,
        jump,
        pressure,
        f"the interface condition p_D = p_B - n·{symbol}n",
    )

    interface = np.flatnonzero(interfaces.on_interface)
    points, _ = sampler.elements.face_rule(_RULE_DEGREE)
    beta = slip_friction(problem.beavers_joseph, sampler, interface, points)
    slip_law = tLn.copy()
    slip_law[interface] += (beta @ ut[interface][..., None])[..., 0]
    on_bed = in_water & interfaces.on_interface & ~on_membrane
    _warn(mesh, on_bed, slip_law, stress, f"the interface condition on t·{symbol}n")

    slips = in_water & np.isin(condition, [Condition.NORMAL_VELOCITY, Condition.PRESSURE])
    _warn(mesh, slips, tLn, stress, "a boundary's zero tangential stress")
    if not problem.consistent:
        _warn(mesh, slips | on_bed, nLn, stress, 'the "paper" variant\'s condition n·Ln = 0')

    has_velocity = _on_boundaries_with(problem, mesh, "velocity")
    on_wall = is_exact & (condition == Condition.VELOCITY) & ~has_velocity
    sliding = np.linalg.norm(ut, axis=-1) * in_water[:, None]  # Darcy flow may slide
    _warn(mesh, on_wall, np.hypot(un, sliding), speed, "a wall's zero velocity")
    _warn(mesh, on_membrane, sliding, speed, "a membrane's condition of no slip")


def _check_solute(of_solute: Problem, sampler: Sampler, data: FlowData) -> None:
    """The problem and the sampler are one solute's. Conditions are tried at the sampler's time."""
    mesh = sampler.mesh
    is_outer = mesh.boundary >= 0
    is_dirichlet = _on_boundaries_with(of_solute, mesh, "fixed_concentration")
    # A flux that depends on the computed velocity is not known yet.
    if not any(
        q and Dependence.VELOCITY in q.depends_on for q in of_solute.by_region("exact_flux")
    ):
        z = _on_faces(sampler, "exact_flux")
        zn = np.einsum("npi,ni->np", z, mesh.normal)
        size = largest(mesh.comm, z)
        _warn(mesh, is_outer & ~is_dirichlet, zn, size, "a boundary's zero diffusive flux")
        jump = zn + mesh.across(zn)
        _warn(mesh, ~is_outer, jump, size, "the interface condition on the diffusive flux")

    inflow = np.zeros(mesh.count)
    inflow[mesh.outer] = np.maximum(-data.normal[:, 0], 0)
    is_inlet = inflow > 1e-9 * largest(mesh.comm, inflow)
    is_clean = is_inlet & ~is_dirichlet & ~_on_boundaries_with(of_solute, mesh, "concentration")
    c = _on_faces(sampler, "exact_concentration")[..., 0]
    _warn(mesh, is_clean, c, largest(mesh.comm, c), "an inflow's zero concentration")
