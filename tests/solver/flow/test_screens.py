"""A screen with one head, and the solute that passes through it, against closed forms."""

import numpy as np
import pytest
from support import CASES, assert_ranks_and_restarts_agree, frames_of, history_of, run_many

# Three aquifers between clays, with the screen across their left ends. Each takes
# (head - far head) K / 10 from it.
LAYERS = """
parameters.Q = 0
mesh = { rectangle = [[0, 0], [10, 5]], cells = [20, 5] }
region.top = { where = "y > 4", model = "darcy", conductivity = 10 }
region.middle = { where = "2 < y < 3", model = "darcy", conductivity = 20 }
region.bottom = { where = "y < 1", model = "darcy", conductivity = 10 }
region.clay = { where = "1 < y < 2 or 3 < y < 4", model = "darcy", conductivity = 1e-12 }
boundary.a = { where = "x > 9.99 and y > 4", pressure = 6, concentration = 1 }
boundary.b = { where = "x > 9.99 and 2 < y < 3", pressure = 5, concentration = 0.25 }
boundary.c = { where = "x > 9.99 and y < 1", pressure = 0 }
well.w = { screen = [[0, 0], [0, 5]], rate = "Q", concentration = 0.5 }
probes.below = [5, 0.5]
"""


def rates_and_mixture(pumped, scale=1.0):
    """What comes from each aquifer's far end, and the concentration in the screen."""
    head = (6 + 2 * 5 + pumped / scale) / 4
    rates = scale * np.array([6 - head, 2 * (5 - head), -head])
    entering = np.r_[rates[:2], max(pumped, 0)]
    return rates, entering @ [1, 0.25, 0.5] / entering.sum()


def test_one_screen_through_two_aquifers(solve, figure):
    summary = solve(CASES / "screen-two-heads.toml").summary
    flux, probes = summary["flow"]["boundary_flux"], summary["probes"]
    assert figure("down the well", flux["low"], 155.6) == pytest.approx(155.6, rel=0.01)
    assert flux["up"] + flux["low"] == pytest.approx(-100, rel=1e-12)
    assert probes["up"]["pressure"] == pytest.approx(probes["low"]["pressure"], abs=0.02)


@pytest.mark.parametrize("rate", [0, -3, 2])
@pytest.mark.parametrize("timing", ["transport.steady=true", "time.end=60"])
def test_what_enters_a_screen_mixes(solve, rate, timing):
    result = solve(LAYERS, f"parameters.Q={rate}", timing)
    rates, mixed = rates_and_mixture(rate)
    flux, last = result.summary["flow"]["boundary_flux"], history_of(result.output)
    assert [-flux[name] for name in "abc"] == pytest.approx(rates, abs=0.015 * abs(rates).max())
    assert result.concentration([5, 0.5]) == pytest.approx(mixed, rel=5e-3)
    carried = result.concentration([5, 0.5]) if rate < 0 else 0.5
    assert last["well.w"][-1] == pytest.approx(-rate * carried, rel=1e-4, abs=1e-14)
    assert result.summary["transport"]["budget"]["error"] < 1e-10


def test_a_reaction_sees_the_screen_as_decay_does(solve):
    names, found = ("top", "middle", "bottom", "clay"), []
    for law in ("decay=0.1", 'solute_source="-0.1 * c"'):
        sets = (f"region.{name}.{law}" for name in names)
        found.append(solve(LAYERS, "transport.steady=true", *sets).concentration([5, 0.5]))
    rates, _ = rates_and_mixture(0)
    arriving = rates[:2] @ ([1, 0.25] * np.exp(-1 / rates[:2])) / rates[:2].sum()
    assert found[0] == pytest.approx(arriving * np.exp(0.5 / rates[2]), rel=0.01)
    assert found[1] == pytest.approx(found[0], rel=1e-8)


def test_a_rate_that_changes(solve):
    result = solve(LAYERS, 'well.w.rate="-3 * t"', "time={end=1, step=0.25}", "transport.initial=1")
    assert result.history["water.well.w"] == pytest.approx(3 * result.history["time"])
    assert result.history["water.boundary.c"][-1] == pytest.approx(13 / 4, rel=0.015)


STORED = """
mesh = { rectangle = [[0, 0], [4, 3]], cells = [4, 3], shape = "triangle" }
well.w = { screen = [[1.3, 0], [1.3, 3]], rate = 0 }
time.end = 2
transport.initial = "0.5 + 0.5 * (y > 2)"
output.every = 1
probes = { up = [3, 2.5], low = [3, 0.5] }
region.clay = { where = "1 < y < 2", model = "darcy", conductivity = 1e-12 }
[region.up]
where = "y > 2"
model = "darcy"
conductivity = 1
storage = 0.01
initial_pressure = 4
[region.low]
where = "y < 1"
model = "darcy"
conductivity = 1
storage = 0.03
initial_pressure = 0
"""


def test_stored_heads_even_out_through_an_idle_screen(solve):
    result = solve(STORED, "time.step=0.1", "time.scheme=euler")
    for name in ("up", "low"):
        assert result.summary["probes"][name]["pressure"] == pytest.approx(1, rel=1e-4)
    assert abs(result.history["well.w"]).max() == 0
    assert result.summary["transport"]["budget"]["error"] < 1e-10
    for frame in frames_of(result.output):
        assert (
            0.5 - 1e-12 <= frame["concentration"].min() <= frame["concentration"].max() <= 1 + 1e-12
        )


@pytest.mark.long
def test_ranks_and_restarts_agree(write, tmp_path):
    assert_ranks_and_restarts_agree(
        tmp_path, write(STORED), ["time={end=0.1, step=0.025}", "output.every=0.05"], 1
    )


@pytest.mark.long
def test_ranks_and_solvers_agree(solve, write, tmp_path):
    """The ranks share the first screen, and one has all of the second."""
    sets = ["parameters.Q=-3", "transport.steady=true"]
    variants = [[*sets, "mesh.cells=[4, 20]"], [*sets, "mesh.cells=[40, 5]"]]
    alone = [solve(LAYERS, *each).summary["probes"]["below"] for each in variants]
    variants[0].append("solver.flow=fieldsplit")
    jobs = [(write(LAYERS), each) for each in variants]
    for summary, expected in zip(run_many(tmp_path, jobs, 2), alone, strict=True):
        for name in ("pressure", "concentration"):
            assert summary["probes"]["below"][name] == pytest.approx(expected[name], rel=1e-7)


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_an_idle_screen_leaves_an_even_flow_alone(solve, shape):
    case = """
    mesh = { rectangle = [[0, 0], [40, 9]], cells = [4, 5] }
    fluid = { density = 1000, viscosity = 1e-3, gravity = [0, -9.81] }
    region.sand = { where = 1, model = "darcy", hydraulic_conductivity = 1e-4 }
    boundary = { left.head = 21, right.head = 20 }
    well.w = { screen = [[13, 1], [13, 8.5]], rate = 0 }
    """
    budget = solve(case, f"mesh.shape={shape}").summary["flow"]["region_budget"]["sand"]
    assert budget["inflow"] == pytest.approx(9e-4 / 40, rel=1e-12)
    assert budget["sources"] == 0


@pytest.mark.parametrize("shape", ["quadrilateral", "triangle"])
def test_a_screen_leaves_layered_water_at_rest(solve, shape):
    case = """
    mesh = { rectangle = [[0, 0], [40, 8]], cells = [4, 8] }
    fluid = { density = "1000 + 25 * c", viscosity = 1e-3, gravity = [0, -9.81] }
    region.sand = { where = 1, model = "darcy", hydraulic_conductivity = 1e-4, porosity = 0.3 }
    boundary.top.head = 9
    transport.initial = "1 - y / 8"
    time = { end = 1e4, step = 1e4, scheme = "euler" }
    well.w = { screen = [[12, 1], [17, 7.5]], rate = 0 }
    """
    assert solve(case, f"mesh.shape={shape}").summary["flow"]["budget"]["sources"] == 0


def test_a_screen_drains_a_lake_through_its_clay(solve):
    """The lake's inflow must all go down the well, and the sand resists it."""
    case = """
    mesh = { rectangle = [[0, 0], [40, 8]], cells = [20, 4] }
    fluid = { density = 1000, viscosity = 1e-3, gravity = [0, -9.81] }
    region.lake = { where = "y > 6", model = "brinkman", viscosity = 1 }
    region.clay = { where = "4 < y < 6", model = "darcy", hydraulic_conductivity = 1e-14 }
    region.sand = { where = "y < 4", model = "darcy", hydraulic_conductivity = 1e-4 }
    boundary.deep = { where = "x > 39.9 and y < 4", head = 9 }
    boundary.top.normal_velocity = -1e-7
    well.w = { screen = [[0, 0], [0, 7.5]], rate = 0 }
    probes.lake = [20, 7]
    """
    rise = solve(case).summary["probes"]["lake"]["head"] - 9
    assert rise == pytest.approx(4e-6 * 40 / 4e-4, rel=0.015)
