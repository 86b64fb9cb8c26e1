"""Brinkman flow along a porous bed, with constants for all data, so that its forms compile once.

The channel is 0 < x < 1/2 and the bed 1/2 < x < 1, in units of `size`. A uniform force drives both
along y, between two open ends. The side x = 0 is free of shear, and the interface has slip.
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
from ufl import dot

import brinkflow.staggered as sdg


def solve(cells, viscosity, drag, conductivity, beta, size=1.0, origin=(0, 0), **options):
    """The problem, the two regions, and L, u_B, p_B, u_D and p_D, at degree 1."""
    corners = np.array(origin) + size * np.array([[0, 0], [1, 1]])
    kind = mesh.CellType.quadrilateral
    split = sdg.Split(mesh.create_rectangle(MPI.COMM_WORLD, corners, [cells, cells], kind))
    middle = origin[0] + size / 2
    B, D = split.region(lambda x: x[0] < middle), split.region(lambda x: x[0] > middle)
    epsilon, alpha, K, beta = (
        fem.Constant(split.mesh, float(value)) for value in (viscosity, drag, conductivity, beta)
    )

    def on_ends(x):
        return abs(x[1] - origin[1] - size / 2) > 0.499999 * size

    W, H, Q = sdg.stress_space(B, 1), sdg.flux_space(B, 1), sdg.scalar_space(B, 1)
    V, P = sdg.darcy_spaces(D, 1)
    spaces = ufl.MixedFunctionSpace(W, H, Q, V, P)
    L, u_B, p_B, u_D, p_D = ufl.TrialFunctions(spaces)
    G, v_B, q_B, v_D, q_D = ufl.TestFunctions(spaces)
    L, G, interface = sdg.stress(L), sdg.stress(G), B.interface(D)

    a = -sdg.compliance(L, G, epsilon, B) - sdg.slip(L, G, beta, interface)
    a += sdg.velocity_gradient(u_B, G, B) + sdg.velocity_gradient(v_B, L, B)
    a += sdg.drag(u_B, v_B, alpha, B) + sdg.resistance(u_D, v_D, K, D)
    a += sdg.pressure_gradient(p_B, v_B, B) + sdg.pressure_gradient(q_B, u_B, B)
    a += sdg.interface_pressure(p_B, v_D, interface) + sdg.interface_pressure(q_B, u_D, interface)
    a -= sdg.divergence(v_D, p_D, D) + sdg.divergence(u_D, q_D, D)
    force = ufl.as_vector([0, 1])
    load = dot(force, v_B) * B.dx + dot(force, v_D) * D.dx
    bcs = [
        sdg.zero_traction(W, B.boundary()),
        sdg.zero_traction(W, interface, part="normal"),
        sdg.pressure_condition(Q, 0, B.boundary(on_ends)),
        sdg.normal_velocity_condition(V, 0, D.boundary(lambda x: ~on_ends(x))),
    ]
    problem = sdg.BlockProblem(a, load, split, bcs, petsc_options=options)
    return problem, (B, D), problem.solve()
