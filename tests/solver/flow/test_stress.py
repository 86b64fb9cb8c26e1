"""The symmetric stress, against closed forms."""

import csv

import numpy as np
import pytest
from support import CASES, orders, run_many

SYMMETRIC = "fluid.stress=symmetric"


def shear_of(folder):
    with open(folder / "profiles.csv", newline="", encoding="utf-8") as file:
        return np.array([float(row["shear_stress"]) for row in csv.DictReader(file)])


@pytest.mark.parametrize(("stress", "expected"), [("symmetric", 8e-5 / 3), ("gradient", 5e-5 / 3)])
def test_the_shear_in_a_couette_cell(solve, figure, stress, expected):
    result = solve(CASES / "couette-shear.toml", f"fluid.stress={stress}")
    shear = figure("shear stress", shear_of(result.output).mean(), expected)
    assert shear == pytest.approx(expected, rel=5e-3)


@pytest.mark.parametrize("viscosity", [0.1, '"0.1 * exp(900 * x + 500 * y)"'])
def test_a_rigid_turn_has_no_stress(solve, viscosity):
    result = solve(CASES / "rigid-turn.toml", SYMMETRIC, f"region.syrup.viscosity={viscosity}")
    assert result.summary["probes"]["p"]["velocity"] == pytest.approx([0, 2.5e-5], abs=1e-14)


SLIT = """
fluid = {{ viscosity = 2, stress = "symmetric" }}
region.water = {{ where = 1, model = "brinkman" }}
boundary = {{ left.pressure = {length}, right.pressure = 0 }}
profile.wall.boundary = "top"
mesh = {{ rectangle = [[0, 0], [{length}, 1]], cells = [3, 4] }}
"""


@pytest.mark.parametrize(
    ("length", "sets"),
    [
        (1, ()),
        (1, ("mesh.shape=triangle",)),
        (1, ("fluid.density=1", "fluid.inertia=true", "discretization.degree=2")),
        (1, ("discretization.variant=paper",)),
        (20, ()),
        (1000, ()),
        (1000, ("mesh.shape=triangle", "discretization.degree=2")),
    ],
)
def test_a_pressure_drives_poiseuille_flow_exactly(solve, length, sets):
    result = solve(SLIT.format(length=length), *sets)
    flow = result.summary["flow"]
    assert flow["boundary_flux"]["right"] == pytest.approx(1 / 24, rel=1e-7)
    assert flow["force"]["top"][0] == pytest.approx(length / 2, rel=1e-7)
    assert shear_of(result.output) == pytest.approx(0.5, rel=1e-6)


# Water above y = 0 and ground below. The slip law holds for σ, with β equal to the viscosity; t·Ln
# vanishes at x = 1, where t·σn does not; and neither n·Ln vanishes.
MANUFACTURED = """
fluid = {{ stress = "symmetric", density = 1, inertia = false }}
interface.beavers_joseph = 1
mesh = {mesh}
[region.water]
where = "y > 0"
model = "brinkman"
viscosity = "exp(x + y)"
source = 0
exact = {{ velocity = {velocity}, pressure = "cos(x + y) - 2 * exp(x) * {stretch}" }}
[region.ground]
where = "y < 0"
model = "darcy"
conductivity = "exp(-x)"
source = 0
exact = {{ velocity = {velocity}, pressure = "cos(x - y)" }}
[boundary]
right.pressure = "exact"
rest = {{ where = "x < 0.999", velocity = "exact" }}
"""
UX = "sin(pi * x) * (exp(y) - pi**2 * y) + exp(y)"
UY = "-pi * cos(pi * x) * (exp(y) - (pi * y)**2 / 2)"
IN_2D = MANUFACTURED.format(
    mesh="{ rectangle = [[0, -0.5], [1, 0.5]], cells = [4, 4] }",
    velocity=f'["{UX}", "{UY}"]',
    stretch="pi * cos(pi * x)",
)
IN_3D = MANUFACTURED.format(
    mesh="{ box = [[0, -0.5, 0], [1, 0.5, 0.5]], cells = [2, 2, 1] }",
    velocity=f'["{UX} + exp(y) * sin(pi * x) * cos(z)", "{UY} - cos(z) * (exp(y) - y**2 / 2)", '
    '"sin(z) * (exp(y) - y - pi * exp(y) * cos(pi * x))"]',
    stretch="(pi * cos(pi * x) + cos(z))",
)


@pytest.mark.parametrize(
    ("text", "degree", "sets"),
    [
        pytest.param(IN_2D, 1, (), id="quadrilaterals"),
        pytest.param(IN_2D, 2, ("mesh.shape=triangle",), id="triangles"),
        pytest.param(IN_2D, 1, ("fluid.inertia=true",), id="inertia"),
        pytest.param(IN_2D, 3, (), id="cubic", marks=pytest.mark.long),
        pytest.param(IN_3D, 1, (), id="hexahedra", marks=pytest.mark.long),
        pytest.param(IN_3D, 1, ("mesh.shape=tetrahedron",), id="tetra", marks=pytest.mark.long),
    ],
)
def test_orders(solve, figure, caplog, text, degree, sets):
    sets = *sets, f"discretization.degree={degree}"
    tables = [solve(text, *sets, f"mesh.refine={n}").summary["errors"] for n in (0, 1)]
    for name in ("stress", "velocity", "pressure"):
        [order] = orders([table["water"][name] for table in tables])
        assert figure(name, round(order, 2), degree + 1) > degree + 0.8
    assert "exact solution" not in caplog.text


def test_solvers_and_ranks_agree(solve, write, tmp_path):
    case, finer = write(IN_2D), "mesh.refine=1"
    expected = solve(case, finer).summary["errors"]["water"]
    jobs = [(case, [finer, f"solver.flow={name}"]) for name in ("direct", "fieldsplit")]
    direct, multigrid = run_many(tmp_path, jobs, 2)
    assert 10 < multigrid["flow"]["iterations"] < 100
    for summary in (direct, multigrid):
        assert summary["errors"]["water"] == pytest.approx(expected, rel=1e-5)


def test_the_forces_balance_the_load(solve):
    text = SLIT.format(length=1).replace('"brinkman"', '"brinkman", force = ["6 * y", "4 * x"]')
    forces = solve(text, "boundary.bottom.velocity=[0, 0]").summary["flow"]["force"]
    assert np.sum(list(forces.values()), axis=0) == pytest.approx([3, 2], rel=1e-10)
