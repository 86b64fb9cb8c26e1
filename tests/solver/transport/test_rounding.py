"""The errors of rounding and of the linear solves must decide nothing about the solutes."""

import pytest
from support import CASES

LID = """
mesh = { rectangle = [[0, 0], [1400, 52]], cells = [3, 2], shape = "triangle" }
region.lake = { where = 1, model = "brinkman", viscosity = 6e-4, diffusion = 0.1, decay = 1e-9 }
boundary.top = { velocity = [0.956, 0], concentration = 1 }
transport.steady = true
"""


@pytest.mark.parametrize("sets", [[], ["transport.steady=false", "time={end=1e9, step=5e8}"]])
def test_a_moving_wall_lets_no_solute_in(solve, sets):
    transport = solve(LID, *sets).summary["transport"]
    assert transport["mass"] == transport["budget"]["inflow"] == 0


def test_a_rough_solve_of_a_river_gives_its_sealed_bed_nothing(solve):
    text = """
    mesh = { rectangle = [[0, 0], [100, 2]], cells = [4, 4], shape = "quadrilateral" }
    region.bed = { where = "y < 1", model = "darcy", conductivity = 1e-30, porosity = 0.3 }
    region.river = { where = "y > 1", model = "brinkman", viscosity = 1e-3, diffusion = 0.1 }
    boundary.inlet = { where = "x < 1e-6 and y > 1", pressure = 1, concentration = 1 }
    boundary.outlet = { where = "x > 99.999 and y > 1", pressure = 0 }
    solver.flow = "fieldsplit"
    time = { end = 1e12, step = 5e11 }
    """
    masses = solve(text).summary["transport"]["region_mass"]
    assert masses["river"] == pytest.approx(100, rel=1e-6)
    assert abs(masses["bed"]) < 1e-12


def test_a_fast_sorption_of_two_solutes_has_a_steady_state_in_slow_ground(solve):
    """The three rates sum to zero only to rounding. Every solute ends in equilibrium with what
    enters."""
    text = """
    mesh = { rectangle = [[0, 0], [100, 2]], cells = [4, 2], shape = "quadrilateral" }
    region.bed = { where = "y < 1", model = "darcy", conductivity = 1e-20, diffusion = 2e-11 }
    region.river = { where = "y > 1", model = "darcy", conductivity = 1, diffusion = 0.1 }
    boundary.left = { pressure = 1, concentration = { a = 0.169, b = 0.831 } }
    boundary.right.pressure = 0
    solute.held = { mobile = false, solute_source = "0.13 * (6.24 * (a + b) - held)" }
    solute.a.solute_source = "-0.13 * (6.24 * a / 0.169 - held) * 0.169"
    solute.b.solute_source = "-0.13 * (6.24 * b / 0.831 - held) * 0.831"
    transport.steady = true
    probes.deep = [40, 0.2]
    """
    deep = solve(text, "region.bed.porosity=0.3", "region.river.porosity=1").summary["probes"][
        "deep"
    ]
    assert [deep[name] for name in ("held", "a", "b")] == pytest.approx([6.24, 0.169, 0.831], 1e-3)


def test_the_tail_before_a_pulse_keeps_no_step_short_that_another_solute_has_cut(solve):
    """The lake is so well mixed that a step errs in proportion to the change of its inflow. Nothing
    happens between the salt's leaving and the dye's coming, so the steps may be the longest."""
    text = """
    mesh = { rectangle = [[0, 0], [100, 10]], cells = [2, 1] }
    region.lake = { where = 1, model = "darcy", conductivity = 1, porosity = 1, diffusion = 0.3 }
    boundary.left.normal_velocity = -1e-4
    boundary.left.concentration.dye = "exp(-((t - 7.8e11) / 4.8e10)^2) + (t > 2.9e11)"
    boundary.right.pressure = 0
    solute = { salt.initial = 1, dye = {} }
    time = { end = 3e11, tolerance = 1e-5 }
    output.times = []
    """
    result = solve(text)
    assert result.summary["solutes"]["dye"]["budget"]["inflow"] == pytest.approx(1e-3 * 1e10)
    times = result.history["time"]
    assert ((times > 1e9) & (times < 2.9e11)).sum() < 400


@pytest.mark.long
def test_rain_that_overflows_where_it_falls_lets_a_pond_come_to_rest(solve):
    flow = solve(CASES / "together" / "overflowing-rain.toml").summary["flow"]
    assert flow["level"]["water_top"] == pytest.approx(0.294, rel=1e-9)
    assert flow["budget"]["error"] < 1e-6
