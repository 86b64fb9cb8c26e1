"""Warnings about an exact solution that does not meet the conditions that nobody wrote down."""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.errors import log
from brinkflow.core.parallel import collective, largest
from brinkflow.solver.flow.data import Condition, FlowData, boundary_values
from brinkflow.solver.flow.interfaces import Interfaces, slip_friction
from brinkflow.solver.sampling.sampler import Sampler, inside_face

_RULE_DEGREE = 5


def warn_of_misfits(
    problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces
) -> None:
    """Collective."""
    if any(problem.by_region("exact_velocity")):
        _check_flow(problem, sampler, data, interfaces)
    for solute, view in zip(problem.solutes, problem.views(), strict=True):
        if problem.transports and solute.mobile and any(view.by_region("exact_concentration")):
            own = Sampler(view.regions, sampler.mesh, sampler.elements)
            _check_solute(view, own, data, problem.schedule.end if problem.schedule else 0.0)


def _on_faces(sampler: Sampler, name: str, time: float = 0.0) -> Floats:
    """Shape (subcells, p, components); from just inside, in case a formula switches there."""
    points = sampler.elements.face_rule(_RULE_DEGREE)[0]
    with collective(sampler.mesh.comm):
        return sampler.at([time]).inside(name, sampler.mesh.everywhere, inside_face(points))


def _warn(sampler: Sampler, where: Flags, misfit: Floats, scale: float, condition: str) -> None:
    bad = where & (abs(misfit).max(axis=tuple(range(1, misfit.ndim))) > 1e-4 * scale)
    if largest(sampler.mesh.comm, bad):
        log.warning(
            "The exact solution does not meet %s, near %s. Its errors will not go to zero.",
            condition,
            sampler.mesh.somewhere_in(bad),
        )


def _check_flow(problem: Problem, sampler: Sampler, data: FlowData, interfaces: Interfaces) -> None:
    mesh, condition, law = sampler.mesh, data.condition, "σ" if problem.fluid.symmetric else "L"
    frames = mesh.frames(mesh.everywhere)
    frames[:, 0] = n = mesh.normal
    u, p = _on_faces(sampler, "exact_velocity"), _on_faces(sampler, "exact_pressure")[..., 0]
    L = _on_faces(sampler, "exact_gradient") * _on_faces(sampler, "viscosity")
    L = L.reshape(*p.shape, mesh.dim, mesh.dim)
    if problem.fluid.symmetric:
        L = L + L.mT * ~interfaces.has_gradient_condition[:, None, None, None]
    Ln = np.einsum("npij,nj->npi", L, n)
    u_in_frame, Ln_in_frame = (vector @ frames.transpose(0, 2, 1) for vector in (u, Ln))
    un, ut, nLn, tLn = (a[..., i] for a in (u_in_frame, Ln_in_frame) for i in (0, slice(1, None)))
    speed, stress = largest(mesh.comm, u), largest(mesh.comm, L)
    pressure = max(stress, largest(mesh.comm, p))
    known = np.array([q is not None for q in problem.by_region("exact_velocity")])[mesh.region]
    inner, brinkman = known & (mesh.across(known) > 0), known & mesh.brinkman
    on_interface: Ints = np.flatnonzero(interfaces.on_interface)

    _warn(sampler, inner, un + mesh.across(un), speed, "the interface condition on u·n")
    _warn(
        sampler,
        inner,
        p - nLn - mesh.across(p - nLn),
        pressure,
        f"the interface condition p_D = p_B - n·{law}n",
    )
    slip = tLn.copy()
    beta = slip_friction(
        problem.beavers_joseph, sampler, on_interface, sampler.elements.face_rule(_RULE_DEGREE)[0]
    )
    slip[on_interface] += (beta @ ut[on_interface][..., None])[..., 0]
    shore = brinkman & interfaces.on_interface
    _warn(sampler, shore, slip, stress, f"the interface condition on t·{law}n")
    free = brinkman & ((condition == Condition.NORMAL_VELOCITY) | (condition == Condition.PRESSURE))
    _warn(sampler, free, tLn, stress, "a boundary's zero tangential stress")
    if not problem.consistent:
        _warn(sampler, free | shore, nLn, stress, 'the "paper" variant\'s condition n·Ln = 0')
    wall = known & (condition == Condition.VELOCITY)
    for _, subcells in boundary_values(problem, mesh, "velocity"):
        wall[subcells] = False
    _warn(
        sampler,
        wall,
        np.hypot(un, np.linalg.norm(ut, axis=-1) * brinkman[:, None]),
        speed,
        "a wall's zero velocity",
    )


def _check_solute(problem: Problem, sampler: Sampler, data: FlowData, time: float) -> None:
    mesh = sampler.mesh
    outer, fixed, given = mesh.boundary >= 0, np.zeros(mesh.count, bool), np.zeros(mesh.count, bool)
    for name, flags in (("fixed_concentration", fixed), ("concentration", given)):
        for _, subcells in boundary_values(problem, mesh, name):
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
    inward[mesh.outer] = np.maximum(-data.normal[:, 0], 0)
    entering = inward > 1e-9 * largest(mesh.comm, inward)
    c = _on_faces(sampler, "exact_concentration", time)[..., 0]
    _warn(
        sampler,
        entering & ~fixed & ~given,
        c,
        largest(mesh.comm, c),
        "an inflow's zero concentration",
    )
