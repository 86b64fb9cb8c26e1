"""The paper's four examples, against its tables, an independent build of the scheme and NGSolve."""

import numpy as np
import pytest
from support import (
    LAKE,
    PAPER_STEPS,
    SHARED,
    brinkflow_command,
    demo,
    long,
    needs_shared,
    orders,
    run_many,
)

MESHES = (8, 16, 32)
# (example, viscosity): the paper's errors of L, u_B, p_B, u_D, p_D, c and z, on each of MESHES.
# Two entries follow its orders, where it prints 2.85e-06 and 3.95e-04.
PRINTED = {
    (1, 1): [
        [3.33e-05, 2.90e-06, 2.32e-05, 7.24e-04, 1.20e-03, 6.23e-05, 2.35e-04],
        [8.30e-06, 7.10e-07, 5.80e-06, 1.81e-04, 6.03e-04, 1.56e-05, 5.87e-05],
        [2.10e-06, 1.75e-07, 1.45e-06, 4.54e-05, 3.02e-04, 3.90e-06, 1.47e-05],
    ],
    (1, 1e-8): [
        [1.06e-07, 5.59e-05, 4.63e-05, 6.04e-04, 1.20e-03, 5.97e-05, 1.85e-06],
        [3.62e-08, 1.38e-05, 1.17e-05, 1.52e-04, 6.03e-04, 1.52e-05, 7.94e-07],
        [1.24e-08, 3.40e-06, 2.90e-06, 3.83e-05, 3.02e-04, 3.90e-06, 2.88e-07],
    ],
    (2, 1): [
        [4.90e-03, 2.54e-04, 1.40e-03, 1.16e-02, 1.60e-03, 6.58e-05, 3.64e-04],
        [1.20e-03, 6.18e-05, 3.65e-04, 2.90e-03, 6.60e-04, 1.65e-05, 9.16e-05],
        [3.11e-04, 1.53e-05, 9.08e-05, 7.33e-04, 3.09e-04, 4.12e-06, 2.30e-05],
    ],
    (2, 1e-8): [
        [3.73e-06, 1.80e-03, 2.37e-04, 1.12e-02, 1.50e-03, 2.95e-04, 2.16e-05],
        [1.28e-06, 4.45e-04, 5.97e-05, 2.90e-03, 6.45e-04, 7.95e-05, 1.13e-05],
        [4.45e-07, 1.10e-04, 1.49e-05, 7.07e-04, 3.07e-04, 1.74e-05, 4.28e-06],
    ],
}
# The same from an independent build, with the boundary conditions that the paper states: the flow.
INDEPENDENT = {
    (1, 1): [
        [3.302e-05, 2.838e-06, 2.306e-05, 7.225e-04, 1.206e-03],
        [8.201e-06, 6.922e-07, 5.774e-06, 1.811e-04, 6.035e-04],
        [2.045e-06, 1.717e-07, 1.446e-06, 4.531e-05, 3.018e-04],
    ],
    (1, 1e-8): [
        [1.015e-07, 7.115e-05, 2.069e-05, 7.124e-04, 1.206e-03],
        [3.130e-08, 1.735e-05, 5.158e-06, 1.787e-04, 6.035e-04],
        [9.964e-09, 4.297e-06, 1.289e-06, 4.472e-05, 3.018e-04],
    ],
    (2, 1): [
        [4.939e-03, 2.518e-04, 1.445e-03, 1.159e-02, 1.581e-03],
        [1.240e-03, 6.106e-05, 3.641e-04, 2.917e-03, 6.577e-04],
        [3.105e-04, 1.515e-05, 9.050e-05, 7.304e-04, 3.089e-04],
    ],
    (2, 1e-8): [
        [3.719e-06, 1.818e-03, 2.357e-04, 1.117e-02, 1.495e-03],
        [1.275e-06, 4.457e-04, 5.968e-05, 2.819e-03, 6.446e-04],
        [4.451e-07, 1.101e-04, 1.497e-05, 7.067e-04, 3.071e-04],
    ],
}


FLOW, TRANSPORT = slice(5), slice(5, 7)
EXAMPLE_2 = np.hstack([INDEPENDENT[2, 1], np.array(PRINTED[2, 1])[:, TRANSPORT]])
DARCY_PRESSURE = (
    'boundary.all.where="x < 0.5"',
    'boundary.darcy={where="x > 0.5", pressure="exact", concentration="exact"}',
)


def table(solve, figure, example, viscosity, *sets):
    """The errors, laid out as in PRINTED, and their ratios to those."""
    sets += (f"parameters.eps={viscosity}", f"parameters.K={1 if viscosity == 1 else 1e-3}")
    rows = []
    for n, printed in zip(MESHES, PRINTED[example, viscosity], strict=True):
        errors = solve(demo(f"example{example}"), f"mesh.parameters.n={n}", *sets).summary["errors"]
        rows.append([error for part in errors.values() for error in part.values()])
        figure(f"h^-1 = {n}", *(" ".join(f"{e:.2e}" for e in row) for row in (rows[-1], printed)))
    return np.array(rows), np.array(rows) / PRINTED[example, viscosity]


@pytest.mark.parametrize(("example", "viscosity"), PRINTED)
def test_tables(solve, figure, example, viscosity):
    errors, ratios = table(solve, figure, example, viscosity)
    assert errors[:, FLOW] == pytest.approx(np.array(INDEPENDENT[example, viscosity]), rel=0.02)
    if (example, viscosity) != (1, 1e-8):  # on coarser meshes some entries have only two digits
        assert ratios[-1, FLOW] == pytest.approx(1, abs=0.03)
    if viscosity == 1:
        assert ratios[:, TRANSPORT] == pytest.approx(1, abs=0.03)
    else:  # the gaps of docs/verification.md, at the paper's orders
        assert ratios[:, 5] == pytest.approx(1, abs=0.13)
        assert ratios[:, 6] == pytest.approx(1, abs={1: 0.85, 2: 0.2}[example])
        assert orders(ratios[1:, TRANSPORT]) == pytest.approx(0, abs=0.1)


def test_example_1_at_a_small_viscosity_has_a_given_darcy_pressure(solve, figure):
    _, ratios = table(solve, figure, 1, 1e-8, *DARCY_PRESSURE)
    assert ratios[:, FLOW] == pytest.approx(1, abs=0.03)


def test_converge_prints_the_tables(tmp_path):
    done = brinkflow_command("converge", demo("example2"), "--levels", 2, "--output", tmp_path)
    rows = [line.split() for line in done.stdout.splitlines() if line.split()[:1] == ["512"]]
    numbers = np.array([number for row in rows for number in row[1:]], float)
    coarse, fine = EXAMPLE_2[:2]
    assert numbers[::2] == pytest.approx(fine, rel=0.02)
    assert numbers[1::2] == pytest.approx(np.log2(coarse / fine), abs=0.02)
    assert (tmp_path / "converge.png").read_bytes().startswith(b"\x89PNG")


SOURCES = """
mesh = { rectangle = [[0, 0], [2, 1]], cells = [8, 4] }
discretization.variant = "paper"
time = { end = 1, step = 0.2 }
transport.initial = "y > 0.5"
well.in = { at = [0.4, 0.3], rate = 0.1, concentration = 1 }
well.out = { at = [1.6, 0.6], rate = -0.2 }

[region.pool]
where = "x < 1"
model = "brinkman"
viscosity = 1
source = "sin(5 * x) * cos(3 * y)"
source_concentration = 1

[region.ground]
where = "x > 1"
model = "darcy"
conductivity = 1
porosity = 0.3
source = "2 * cos(4 * x + 3 * y)"
source_concentration = 1

[boundary]
left = { velocity = ["sin(pi * y)", 0], concentration = 1 }
top = { pressure = "1 - x / 2", concentration = 1 }
"""
LEAK_AND_STORAGE = [
    "region.ground.leakance=2",
    "region.ground.leak_pressure='y - 0.3'",
    "region.ground.storage=0.5",
    "region.ground.source='2 * cos(4 * x + 3 * y + 3 * t)'",
]
REJECTION = ["region.ground.rejection=0.5", "region.pool.rejection=1", "boundary.top.rejection=0.3"]
IN_3D = ["mesh={box=[[0, 0, 0], [2, 1, 1]], cells=[4, 2, 1]}", "well={}"]
IN_3D += ["boundary.left.velocity=['sin(pi * y)', 0, 0]"]


def check_budgets_and_bounds(solute, highest):
    assert solute["budget"]["error"] < 1e-10
    for name, other in (("pool", "ground"), ("ground", "pool")):
        row = solute["region_budget"][name]
        gained = row["inflow"] - row["outflow"] + row["sources"] - row["sinks"]
        kept = row["final"] - row["initial"]
        assert gained - kept == pytest.approx(solute["exchange"][name][other], abs=1e-10)
    assert solute["min"] > -1e-11 and solute["max"] < highest + 1e-11


@pytest.mark.parametrize(
    ("sets", "highest"),
    [([], 1), (LEAK_AND_STORAGE, 1), ([*LEAK_AND_STORAGE, *REJECTION], np.inf), long(IN_3D, 1)],
    ids=["wells", "leak and storage", "rejection", "3D"],
)
def test_budgets_and_bounds_hold_with_f_as_given(solve, sets, highest):
    check_budgets_and_bounds(solve(SOURCES, *sets).summary["transport"], highest)


@pytest.mark.long
def test_the_same_on_two_ranks(write, tmp_path):
    [summary] = run_many(tmp_path, [(write(SOURCES), LEAK_AND_STORAGE)], 2)
    check_budgets_and_bounds(summary["transport"], 1)


def test_a_brinkman_source_keeps_a_constant(solve):
    """Its u_h·n is not the flux that the flow's equations balance, on walls and on open sides."""
    sets = ("transport={initial=1, limiter=false}", "region.ground.source=0")
    solute = solve(SOURCES, *sets).summary["transport"]
    assert [solute["min"], solute["max"]] == pytest.approx([1, 1], abs=1e-11)


def test_a_source_that_ends_within_a_cell_withdraws_nothing(solve):
    sets = ("well={}", "region.pool.source=0", "region.ground.source='hypot(x-1.4, y-0.4) < 0.17'")
    budget = solve(SOURCES, *sets).summary["transport"]["budget"]
    assert budget["sinks"] < 1e-12
    assert budget["sources"] == pytest.approx(np.pi * 0.17**2, rel=0.02)


@pytest.mark.long
def test_lake(solve, figure):
    steps = (*PAPER_STEPS, "output.times=[]")
    early = solve(LAKE, *steps, "time.end=1").summary
    late = solve(LAKE, *steps, restart=True).summary
    flow, solute = late["flow"], late["transport"]
    assert figure("flux", flow["interface_flux"], 13 / 240) == pytest.approx(13 / 240, rel=1e-11)
    pressure = figure("mean p_B", flow["mean_pressure"]["lake"], 2.71970)
    assert pressure == pytest.approx(2.71970, abs=1e-5)
    for summary, expected in ((early, [0.20291, 0.65038]), (late, [0.44539, 0.38237])):
        centroid = figure("centroid", summary["transport"]["centroid"], expected)
        assert centroid == pytest.approx(expected, abs=1e-4)
    assert solute["steps"] == 6000
    assert figure("imbalance", flow["imbalance"]) < 1e-11
    assert figure("budget", solute["budget"]["error"]) < 1e-10


def test_a_constant_stays_constant_on_the_lake(solve, figure):
    ones = ("transport.initial=1", "boundary.inlet.concentration=1", "time.end=0.5")
    solute = solve(LAKE, *PAPER_STEPS, *ones).summary["transport"]
    assert figure("drift", max(1 - solute["min"], solute["max"] - 1)) < 1e-11


@pytest.mark.long
def test_steps_demo(solve, figure):
    summary = solve(demo("steps")).summary
    flow, budget = summary["flow"], summary["transport"]["budget"]
    assert summary["transport"]["time"] == 20
    assert figure("flux", flow["interface_flux"], 2 / 3) == pytest.approx(2 / 3, rel=1e-11)
    assert flow["boundary_flux"]["inlet"] == pytest.approx(-8 / 3, rel=1e-12)
    assert budget["inflow"] == pytest.approx(20 * 8 / 3, rel=1e-10)
    assert budget["sources"] == pytest.approx(20 * 72 * 0.01, rel=1e-10)


@needs_shared
@pytest.mark.long
def test_the_shared_cases_run_unchanged(solve):
    errors = solve(SHARED / "cases" / "example2.toml").summary["errors"]
    found = [error for part in errors.values() for error in part.values()]
    assert found == pytest.approx(EXAMPLE_2[0], rel=0.02)
    centroid = solve(SHARED / "cases" / "lake.toml").summary["transport"]["centroid"]
    assert centroid == pytest.approx([0.44539, 0.38237], abs=1e-4)
