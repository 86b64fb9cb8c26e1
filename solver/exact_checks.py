"""Warnings about an exact solution that does not meet the conditions that nobody wrote down."""

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats, Ints
from brinkflow.casefile.errors import log
from brinkflow.forms import elements
from brinkflow.meshes.parallel import collective, largest
from brinkflow.solver.common.sampling import Sampler, inside_face
from brinkflow.solver.flow.data import Condition, FlowData, boundary_values, somewhere_in
from brinkflow.solver.flow.interfaces import Interfaces, slip_friction

_ALONG = elements.face_rule(5)[0]


def warn_of_misfits(sampler: Sampler, data: FlowData, interfaces: Interfaces) -> None:
    """Collective."""
    problem = sampler.problem
    if any(problem.by_region("exact_velocity")):
        _check_flow(sampler, data, interfaces)
    if problem.schedule and any(problem.by_region("exact_concentration")):
        _check_solute(sampler, data, problem.schedule.end)


def _on_faces(sampler: Sampler, name: str, time: float = 0.0) -> Floats:
    """Shape (subcells, p, components); from just inside, in case a formula switches there."""
    with collective(sampler.mesh.comm):
        return sampler.inside(name, sampler.everywhere, inside_face(_ALONG), time)


def _warn(sampler: Sampler, where: Flags, misfit: Floats, scale: float, condition: str) -> None:
    bad = where & (abs(misfit).max(axis=1) > 1e-4 * scale)
    if largest(sampler.mesh.comm, bad):
        log.warning(
            "The exact solution does not meet %s, near %s. Its errors will not go to zero.",
            condition,
            somewhere_in(sampler.mesh, bad),
        )


def _check_flow(sampler: Sampler, data: FlowData, interfaces: Interfaces) -> None:
    mesh, problem, condition = sampler.mesh, sampler.problem, data.condition
    n, t = mesh.normal, mesh.normal[:, ::-1] * [-1, 1]
    u, p = _on_faces(sampler, "exact_velocity"), _on_faces(sampler, "exact_pressure")[..., 0]
    L = _on_faces(sampler, "exact_gradient") * _on_faces(sampler, "viscosity")
    Ln = np.einsum("npij,nj->npi", L.reshape(*p.shape, 2, 2), n)
    un, ut, nLn, tLn = (np.einsum("npi,ni->np", a, b) for a in (u, Ln) for b in (n, t))
    speed, stress = largest(mesh.comm, u), largest(mesh.comm, L)
    pressure = max(stress, largest(mesh.comm, p))
    known = np.array([q is not None for q in problem.by_region("exact_velocity")])[mesh.region]
    inner, brinkman = known & (mesh.across(known) > 0), known & sampler.brinkman
    on_interface: Ints = np.flatnonzero(interfaces.on_interface)

    _warn(sampler, inner, un + mesh.across(un), speed, "the interface condition on u·n")
    _warn(
        sampler,
        inner,
        p - nLn - mesh.across(p - nLn),
        pressure,
        "the interface condition p_D = p_B - n·Ln",
    )
    slip = tLn.copy()
    slip[on_interface] += slip_friction(sampler, on_interface, _ALONG) * ut[on_interface]
    _warn(
        sampler, brinkman & interfaces.on_interface, slip, stress, "the interface condition on t·Ln"
    )
    free = brinkman & ((condition == Condition.NORMAL_VELOCITY) | (condition == Condition.PRESSURE))
    _warn(sampler, free, tLn, stress, "a boundary's zero tangential stress")
    if not problem.consistent:
        ends = free | (brinkman & interfaces.on_interface)
        _warn(sampler, ends, nLn, stress, 'the "paper" variant\'s condition n·Ln = 0')
    wall = known & (condition == Condition.VELOCITY)
    for _, subcells in boundary_values(sampler, "velocity"):
        wall[subcells] = False
    _warn(sampler, wall, np.hypot(un, ut * brinkman[:, None]), speed, "a wall's zero velocity")


def _check_solute(sampler: Sampler, data: FlowData, time: float) -> None:
    mesh, problem = sampler.mesh, sampler.problem
    outer, fixed, given = mesh.boundary >= 0, np.zeros(mesh.count, bool), np.zeros(mesh.count, bool)
    for name, flags in (("fixed_concentration", fixed), ("concentration", given)):
        for _, subcells in boundary_values(sampler, name):
            flags[subcells] = True
    if not any(q and "ux" in q.symbols for q in problem.by_region("exact_flux")):
        z = _on_faces(sampler, "exact_flux", time)
        zn, size = np.einsum("npi,ni->np", z, mesh.normal), largest(mesh.comm, z)
        _warn(sampler, outer & ~fixed, zn, size, "a boundary's zero diffusive flux")
        _warn(
            sampler,
            ~outer,
            zn + mesh.across(zn),
            size,
            "the interface condition on the diffusive flux",
        )
    inward = np.zeros(mesh.count)
    inward[data.outer] = np.maximum(-data.normal[:, 0], 0)
    entering = inward > 1e-9 * largest(mesh.comm, inward)
    c = _on_faces(sampler, "exact_concentration", time)[..., 0]
    _warn(
        sampler,
        entering & ~fixed & ~given,
        c,
        largest(mesh.comm, c),
        "an inflow's zero concentration",
    )
