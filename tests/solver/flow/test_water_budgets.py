"""A water budget that is out ends the run, and one that is sound does not."""

from dataclasses import replace

import pytest
from support import CASES

import brinkflow
from brinkflow.solver.flow.solve import FlowSolver

NUMERICS = CASES / "numerics"
PUMPED = NUMERICS / "restart-storage.toml"


@pytest.mark.parametrize("name", ["closed-box-budget", "lid-over-tight-ground"])
def test_a_closed_basin_balances(solve, name):
    flow = solve(NUMERICS / f"{name}.toml").summary["flow"]
    budgets = [*flow["region_budget"].values(), flow.get("budget", {"error": 0})]
    assert max(budget["error"] for budget in budgets) < 1e-9


@pytest.mark.parametrize(
    ("sets", "words"),
    [([], r"budget of region.a is out"), (["time.end=1"], "water budget is out by 1.0e-04 at t")],
    ids=["steady", "in time"],
)
def test_a_budget_that_is_out_is_an_error(solve, monkeypatch, tmp_path, sets, words):
    steady = FlowSolver.steady

    def too_fast(*arguments):
        flow = steady(*arguments)
        return replace(flow, velocity=1.0001 * flow.velocity)

    monkeypatch.setattr(FlowSolver, "steady", too_fast)
    case = f"""
    mesh = {{ rectangle = [[0, 0], [1, 1]], cells = [2, 2] }}
    region.a = {{ where = 1, model = "darcy", conductivity = 1, source = "1{" + t" * bool(sets)}" }}
    boundary.left.pressure = 0
    """
    with pytest.raises(brinkflow.BrinkflowError, match=words) as caught:
        solve(case, *sets)
    assert not isinstance(caught.value, brinkflow.InputError)
    assert not (tmp_path / "out" / "summary.json").exists()


def test_the_block_solver_gives_a_tight_bed_what_it_takes(solve):
    """The pool's side of the bed counts in the imbalance, against the flow through the pool."""
    case = """
    mesh = { rectangle = [[0, 0], [100, 100]], cells = [4, 5], shape = "triangle" }
    region.bed = { where = "y < 60", model = "darcy", conductivity = 2e-8 }
    region.water = { where = "y > 60", model = "brinkman", viscosity = 1.5e-3 }
    boundary.inlet = { where = "x < 0.1 and y > 60", velocity = ["(y - 60) * (100 - y) / 400", 0] }
    boundary.outlet = { where = "x > 99.9 and y > 60", pressure = 0 }
    boundary.bottom.pressure = -0.02
    solver.flow = "fieldsplit"
    """
    assert solve(case).summary["flow"]["imbalance"] < 1e-12


def test_what_a_restart_may_change(solve):
    step = "time.step=0.5"
    solve(PUMPED, step)
    for change in ("region.a.storage=0.1", "region.a.storage='1e-3 * (x > 25)'"):
        with pytest.raises(brinkflow.InputError, match="storage has changed"):
            solve(PUMPED, step, "time.end=2", change, restart=True)
    changes = "well.w.rate=-30", "region.a.conductivity=10", "region.a.initial_pressure=7"
    flow = solve(PUMPED, step, "time.end=2", *changes, restart=True).summary["flow"]
    assert flow["budget"]["stored"] == pytest.approx(-40, rel=1e-9)
    assert flow["budget"]["error"] < 1e-9


def test_a_restart_does_not_judge_the_old_flow_by_new_data(solve):
    sets = "time.step=0.5", "region.a.storage='1e-3 * (x < 25)'"
    solve(PUMPED, *sets)
    with pytest.raises(brinkflow.InputError, match="Give a later end"):
        solve(PUMPED, *sets, "well.w.rate=-30", restart=True)
    flow = solve(PUMPED, *sets, "well.w.rate=-30", "time.end=2", restart=True).summary["flow"]
    assert flow["imbalance"] < 1e-9 and flow["budget"]["stored"] == pytest.approx(-40, rel=1e-9)
