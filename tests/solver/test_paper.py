"""The paper's four examples, against an independent build of the scheme and against NGSolve."""

import numpy as np
import pytest
from support import LAKE, PAPER_STEPS, SHARED, brinkflow_command, demo, needs_shared

# (example, viscosity): errors of L, u_B, p_B, u_D, p_D, c and z, at h^-1 = 8, 16 and 32.
TABLES = {
    (1, 1): [
        [3.302e-05, 2.838e-06, 2.306e-05, 7.225e-04, 1.206e-03, 6.227e-05, 2.345e-04],
        [8.201e-06, 6.922e-07, 5.774e-06, 1.811e-04, 6.035e-04, 1.559e-05, 5.866e-05],
        [2.045e-06, 1.717e-07, 1.446e-06, 4.531e-05, 3.018e-04, 3.897e-06, 1.467e-05],
    ],
    (1, 1e-8): [
        [1.015e-07, 7.115e-05, 2.069e-05, 7.124e-04, 1.206e-03, 5.917e-05, 1.656e-06],
        [3.130e-08, 1.735e-05, 5.158e-06, 1.787e-04, 6.035e-04, 1.513e-05, 6.902e-07],
        [9.964e-09, 4.297e-06, 1.289e-06, 4.472e-05, 3.018e-04, 3.847e-06, 2.415e-07],
    ],
    (2, 1): [
        [4.939e-03, 2.518e-04, 1.445e-03, 1.159e-02, 1.581e-03, 6.338e-05, 2.472e-04],
        [1.240e-03, 6.106e-05, 3.641e-04, 2.917e-03, 6.577e-04, 1.587e-05, 6.193e-05],
        [3.105e-04, 1.515e-05, 9.050e-05, 7.304e-04, 3.089e-04, 3.969e-06, 1.549e-05],
    ],
    (2, 1e-8): [
        [3.719e-06, 1.818e-03, 2.357e-04, 1.117e-02, 1.495e-03, 7.331e-05, 2.889e-06],
        [1.275e-06, 4.457e-04, 5.968e-05, 2.819e-03, 6.446e-04, 1.887e-05, 1.390e-06],
        [4.451e-07, 1.101e-04, 1.497e-05, 7.067e-04, 3.071e-04, 4.671e-06, 6.001e-07],
    ],
}


@pytest.mark.parametrize(("example", "viscosity"), TABLES)
def test_tables(solve, figure, example, viscosity):
    parameters = (f"parameters.eps={viscosity}", f"parameters.K={1 if viscosity == 1 else 1e-3}")
    for n, expected in zip((8, 16, 32), TABLES[example, viscosity], strict=True):
        errors = solve(demo(f"example{example}"), f"mesh.parameters.n={n}", *parameters)
        found = [error for part in errors.summary["errors"].values() for error in part.values()]
        gap = abs(np.array(found) / expected - 1).max()
        figure(f"h^-1 = {n}", " ".join(f"{e:.2e}" for e in found), f"within {gap:.2%}")
        assert gap < 0.02


def test_converge_prints_the_tables(tmp_path):
    done = brinkflow_command("converge", demo("example2"), "--levels", 2, "--output", tmp_path)
    rows = [line.split() for line in done.stdout.splitlines() if line.split()[:1] == ["512"]]
    numbers = np.array([number for row in rows for number in row[1:]], float)
    coarse, fine = np.array(TABLES[2, 1][:2])
    assert numbers[::2] == pytest.approx(fine, rel=0.02)
    assert numbers[1::2] == pytest.approx(np.log2(coarse / fine), abs=0.02)
    assert (tmp_path / "converge.png").read_bytes().startswith(b"\x89PNG")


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
    assert found == pytest.approx(TABLES[2, 1][0], rel=0.02)
    centroid = solve(SHARED / "cases" / "lake.toml").summary["transport"]["centroid"]
    assert centroid == pytest.approx([0.44539, 0.38237], abs=1e-4)
