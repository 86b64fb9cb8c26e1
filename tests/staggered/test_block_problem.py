"""The block solver, and the mistakes that it refuses."""

import channel
import pytest
import ufl
from coupled_case import SOLVERS
from dolfinx import fem, mesh
from mpi4py import MPI

import brinkflow.staggered as sdg
from brinkflow import BrinkflowError, InputError


@pytest.mark.parametrize("options", SOLVERS.values(), ids=SOLVERS)
def test_a_river_in_si_units_at_map_coordinates(options):
    """The scheme gives a parabola's flux exactly: H³ / 3ε + H² / β for a unit force."""
    viscosity, conductivity, beta, size = 1e-3, 1e-9, 1e3, 10
    _, (B, D), (_, u_B, _, u_D, _) = channel.solve(
        4, viscosity, 0, conductivity, beta, size, origin=(5e5, 6e6), **options
    )
    depth = size / 2
    flux = depth**3 / (3 * viscosity) + depth**2 / beta
    assert B.split.integrate(u_B[1] * B.dx) / size == pytest.approx(flux, rel=1e-10)
    seepage = B.split.integrate(u_D[1] * D.dx) / size
    assert seepage == pytest.approx(conductivity * depth, rel=1e-10, abs=0)


@pytest.mark.parametrize(("viscosity", "drag"), [(1, 0), (1e-8, 1)])
def test_the_iterations_hardly_grow_with_the_mesh(figure, viscosity, drag):
    coarse, fine = (channel.solve(n, viscosity, drag, 1, 1)[0].solver.its for n in (8, 16))
    assert figure("iterations", fine, coarse) < 1.2 * coarse


@pytest.fixture(scope="module")
def halves():
    split = sdg.Split(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2))
    return split, split.region(lambda x: x[0] < 0.5), split.region(lambda x: x[0] > 0.5)


def test_a_system_without_a_solution_is_an_error(halves):
    """A source in closed ground. GMRES's own residual falls all the same."""
    split, _, D = halves
    V, P = sdg.darcy_spaces(D, 1)
    spaces = ufl.MixedFunctionSpace(V, P)
    (u, p), (v, q) = ufl.TrialFunctions(spaces), ufl.TestFunctions(spaces)
    a = sdg.resistance(u, v, 1, D) - sdg.divergence(v, p, D) - sdg.divergence(u, q, D)
    walls = [sdg.normal_velocity_condition(V, 0, f) for f in (D.boundary(), D.interface(halves[1]))]
    with pytest.raises(BrinkflowError, match="the flows must balance"):
        sdg.BlockProblem(a, -q * D.dx, split, walls).solve()


def test_mistakes_in_a_form_are_refused(halves):
    split, B, D = halves
    p_B = fem.Function(sdg.scalar_space(B, 1))
    v_D = ufl.TestFunction(sdg.darcy_spaces(D, 1)[0])
    for form in (
        p_B * D.dx,
        p_B * split.whole.dx,
        ufl.dot(v_D, B.n) * B.interface(D).ds,
        sdg.interface_pressure(p_B, v_D, D.interface(B)),
    ):
        with pytest.raises(InputError, match="outside its region"):
            split.form(form)
    with pytest.raises(InputError, match="Take all its measures from the split"):
        split.form(p_B * B.dx + 1 * ufl.dx(split.mesh))
    with pytest.raises(InputError, match="MixedFunctionSpace"):
        sdg.BlockProblem(sdg.divergence(v_D, p_B, D), v_D[0] * D.dx, split)


def test_mistakes_in_a_condition_are_refused(halves):
    _, B, D = halves
    W, H = sdg.stress_space(B, 1), sdg.flux_space(B, 1)
    with pytest.raises(InputError, match="the region that the facets are from"):
        sdg.zero_traction(W, D.boundary())
    with pytest.raises(InputError, match="darcy_spaces"):
        sdg.normal_velocity_condition(H, 0, B.boundary())
    with pytest.raises(InputError, match="normal, tangential"):
        sdg.zero_traction(W, B.boundary(), part="shear")
    with pytest.raises(InputError, match="Give 1 or more"):
        sdg.scalar_space(B, 0)
