"""Lakes whose level follows their budget, against closed forms."""

import math

import numpy as np
import pytest
from support import CASES, assert_ranks_and_restarts_agree

from brinkflow.core.errors import SolveError

BED, BANK = CASES / "levels" / "bed.toml", CASES / "levels" / "bank.toml"
TANK = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, 0], [4, 1]], cells = [2, 2] }
region.water = { where = 1, model = "brinkman", diffusion = 1 }
time.end = 1e6
probes.water = [2, 0.5]
[boundary.top]
free_surface = true
initial_head = 1
recharge = 1e-6
evaporation = 2e-7
concentration = 1
"""
STEADY_BED = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, -2], [4, 1]], cells = [2, 6] }
region.lake = { where = "y > 0", model = "brinkman", diffusion = 1 }
region.bed = { where = "y < 0", model = "darcy", hydraulic_conductivity = 1e-6, porosity = 0.3 }
boundary.bottom.head = 0.5
boundary.top = { free_surface = true, recharge = 1e-6, evaporation = 2e-7, concentration = 1 }
transport.steady = true
probes.lake = [2, 0.5]
"""


def assert_budgets_close(summary):
    flow = summary["flow"]
    for budget in [flow["budget"]] if "budget" in flow else flow["region_budget"].values():
        assert budget["error"] < 1e-9
    assert summary["transport"]["budget"]["error"] < 1e-9


def at(result, heading, time):
    return np.interp(time, result.history["time"], result.history[heading])


def test_a_lake_on_a_bed(solve, figure):
    result = solve(BED)
    for time, level, c in (1e6, 1.432816, 0.6006749), (4e6, 1.951131, 1.086334):
        assert figure("level", at(result, "level.top", time), level) == pytest.approx(level, 1e-3)
        assert figure("c", at(result, "probe.lake", time), c) == pytest.approx(c, 1e-3)
    assert_budgets_close(result.summary)


@pytest.mark.long
def test_a_lake_beside_a_bank(solve, figure):
    result = solve(BANK)
    for time in 1e6, 2.5e7:
        u = 1e-4 * time / 50**2
        left = math.exp(u) * math.erfc(u**0.5)
        found = figure("rise left", at(result, "level.lake", time) - 1, left)
        assert found == pytest.approx(left, rel=5e-3)
    assert_budgets_close(result.summary)


def test_evaporation_leaves_the_solute_behind(solve):
    sets = "boundary.top.recharge=0", "boundary.top.evaporation=6e-7", "transport.initial=2"
    summary = solve(TANK, *sets).summary
    assert summary["flow"]["level"]["top"] == pytest.approx(0.4, rel=1e-8)
    assert summary["probes"]["water"]["concentration"] == pytest.approx(5, rel=1e-5)
    assert summary["transport"]["mass"] == pytest.approx(8, rel=1e-9)
    assert_budgets_close(summary)


def test_a_tank_fills_and_overflows(solve):
    """It is full at t = 5e5, with c = 0.5 / 1.4, which then tends to 1.25."""
    result = solve(TANK, "boundary.top.overflow=1.4")
    summary, history = result.summary, result.history
    filling = np.minimum(1 + 8e-7 * history["time"], 1.4)
    assert history["level.top"] == pytest.approx(filling, rel=1e-3)
    assert history["level.top"].max() == pytest.approx(1.4, rel=1e-9)
    expected = 1.25 + (0.5 / 1.4 - 1.25) * np.exp(-0.4 / 1.4)
    assert summary["probes"]["water"]["concentration"] == pytest.approx(expected, rel=2e-3)
    assert summary["flow"]["boundary_flux"]["top"] == pytest.approx(0, abs=1e-15)
    assert_budgets_close(summary)


def test_rain_overflows_where_it_falls(solve):
    """No water moves below the lid, so the budget's terms are all rounding errors."""
    bed = "region.bed.hydraulic_conductivity=1e-10", "region.bed.storage=1e-15"
    summary = solve(
        STEADY_BED,
        *bed,
        "mesh.rectangle=[[0, -2], [200, 1]]",
        "region.lake.viscosity=0.4",
        "fluid.inertia=false",
        "boundary={top={free_surface=true, recharge=3e-8, overflow=1, initial_head=1}}",
        "transport={initial=1}",
        "time={end=5000, step=2500}",
    ).summary
    assert summary["flow"]["level"]["top"] == pytest.approx(1, rel=1e-9)
    assert_budgets_close(summary)


def test_a_wide_lake_that_is_full_starts_from_rest(solve):
    """In the first, very short stage, its inertia outweighs its storage by 1e16."""
    summary = solve(
        TANK,
        "mesh.rectangle=[[0, 0], [3000, 1]]",
        "fluid.initial_velocity=[0, 0]",
        "region.water.viscosity=10",
        "boundary.top.overflow=1",
        "time={end=1e6, step=5e5}",
    ).summary
    assert summary["flow"]["level"]["top"] == pytest.approx(1, rel=1e-9)
    assert_budgets_close(summary)


@pytest.mark.long
def test_steps_pass_the_moment_at_which_a_lake_overflows(solve):
    """The water that lifted the level then leaves by the lid, so the lake's velocity jumps."""
    case = """
    units = { length = "m", time = "s" }
    fluid.inertia = false
    mesh = { rectangle = [[0, 0], [1.8, 0.22]], cells = [2, 2] }
    region.lake = { where = "y > 0.11", model = "brinkman", viscosity = 0.01, drag = 3 }
    region.bed = { where = "y < 0.11", model = "darcy", conductivity = 3e-6 }
    time.end = 14000
    [boundary]
    bottom.normal_velocity = 2e-6
    side = { where = "x > 1.79 and y < 0.11", head = 0.21995 }
    [boundary.top]
    free_surface = true
    recharge = "8e-5 * (t > 13300)"
    initial_head = 0.22
    overflow = 0.22
    """
    assert solve(case).summary["flow"]["level"]["top"] == pytest.approx(0.22, rel=1e-9)


def test_a_well_lowers_a_tank_in_3d(solve):
    sets = [
        "mesh={box=[[0, 0, 0], [4, 2, 1]], cells=[2, 1, 1]}",
        "probes={}",
        "transport.initial=1",
    ]
    sets += [
        "boundary.top={free_surface=true, initial_head=1}",
        "well.w={at=[1, 1, 0.2], rate=-4e-6}",
    ]
    summary = solve(TANK, *sets).summary
    assert summary["flow"]["level"]["top"] == pytest.approx(0.5, rel=1e-6)
    assert summary["transport"]["mass"] == pytest.approx(4, rel=1e-6)
    assert_budgets_close(summary)


@pytest.mark.parametrize(("overflow", "level"), [(None, 2.1), (3, 2.1), (1.5, 1.5)])
def test_a_steady_level(solve, overflow, level):
    sets = [f"boundary.top.overflow={overflow}"] if overflow else []
    summary = solve(STEADY_BED, *sets).summary
    assert summary["flow"]["level"]["top"] == pytest.approx(level, rel=1e-9)
    seepage = 4 * (level - 0.5) / 2e6
    assert summary["flow"]["boundary_flux"]["top"] == pytest.approx(-seepage, rel=1e-9)
    assert summary["probes"]["lake"]["concentration"] == pytest.approx(1.25, rel=1e-5)
    assert_budgets_close(summary)


def test_a_closed_tank_is_steady_only_if_it_loses_nothing(solve):
    tank = TANK.replace("time.end = 1e6", "").replace("initial_head = 1", "overflow = 1.2")
    level = solve(tank, "boundary.top.evaporation=1e-6").summary["flow"]["level"]["top"]
    assert level == pytest.approx(1.2, rel=1e-12)
    with pytest.raises(SolveError, match=r"boundary\.top runs dry"):
        solve(tank, "boundary.top.evaporation=2e-6")


@pytest.mark.long
def test_without_an_initial_head_a_lake_starts_steady(solve):
    sets = "transport.steady=false", "time.end=1e6", "boundary.top.recharge='1e-6 + 1e-12 * t'"
    result = solve(STEADY_BED, *sets)
    assert result.history["level.top"][0] == pytest.approx(2.1, rel=1e-9)
    rise = 2 * (1 - 2 * (1 - np.exp(-0.5)))
    assert result.summary["flow"]["level"]["top"] - 2.1 == pytest.approx(rise, rel=5e-3)


def test_two_lakes_even_out(solve):
    """The dam passes 2e-6 for each metre of their difference, and each is 4 m wide."""
    case = """
    units = { length = "m", time = "s" }
    mesh = { rectangle = [[5e5, 300], [500010, 301]], cells = [5, 1] }
    region.water = { where = "abs(x - 500005) > 1", model = "brinkman" }
    region.dam = { where = "abs(x - 500005) < 1", model = "darcy", hydraulic_conductivity = 4e-6 }
    boundary.a = { where = "y > 300.99 and x < 500004", free_surface = true, initial_head = 302 }
    boundary.b = { where = "y > 300.99 and x > 500006", free_surface = true, initial_head = 301 }
    time.end = 1e6
    """
    level = solve(case).summary["flow"]["level"]
    assert level["a"] - level["b"] == pytest.approx(np.exp(-1), rel=5e-3)
    assert level["a"] + level["b"] == pytest.approx(603, rel=1e-11)


def test_a_lake_that_runs_dry_ends_the_run(solve):
    with pytest.raises(SolveError, match=r"boundary\.top runs dry. Give it more water"):
        solve(TANK, "boundary.top={free_surface=true, initial_head=1, evaporation=2e-6}")


@pytest.mark.long
def test_ranks_and_restarts_agree(tmp_path):
    """The lake begins to overflow before the restart."""
    sets = ["time={end=2e6, step=5e5}", "boundary.top.overflow=1.3", "region.lake.diffusion=1e-5"]
    assert_ranks_and_restarts_agree(tmp_path, BED, sets, 3)
