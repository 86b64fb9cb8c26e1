"""Pathlines in flows that change: against closed forms, across restarts, and on several ranks."""

import numpy as np
import pytest
from support import brinkflow_command, summary_of

import brinkflow
from brinkflow.results.pathline_files import read_pathlines

#: The water moves at the speed 2 (1 + t), and so by (1 + t)² - 1.
RISING = """
mesh = { rectangle = [[0, 0], [10, 2]], cells = [5, 2] }
region.sand = { where = 1, model = "darcy", conductivity = 1, porosity = 0.5 }
boundary = { left.normal_velocity = "-(1 + t)", right.pressure = 0 }
time.end = 2
output.every = 1
pathlines.forth.points = [[0, 0.3], [5, 1]]
pathlines.back = { points = [[9, 0.3], [3, 1]], direction = "backward" }
"""
PUMPED = """
mesh = { rectangle = [[-10, -10], [10, 10]], cells = [16, 16] }
region.sand = { where = 1, model = "darcy", conductivity = 1, porosity = 0.5 }
boundary.rim = { where = 1, pressure = 0 }
well.w = { at = [0, 0], rate = "-10 * (1 < t < 4)" }
time = { end = 5, step = 0.5 }
pathlines.p = { well = "w", zones = [2] }
"""


def check_rising(pathlines):
    forth, back = pathlines["forth"], pathlines["back"]
    assert forth.ends == ["time", "right"]
    assert forth.times == pytest.approx([2, np.sqrt(6) - 1], rel=1e-4)
    assert forth.endpoints == pytest.approx(np.array([[8, 0.3], [10, 1]]))
    assert back.ends == ["time", "left"]
    assert back.times == pytest.approx([2, 3 - np.sqrt(6)], rel=1e-4)
    assert back.endpoints == pytest.approx(np.array([[1, 0.3], [0, 1]]), abs=1e-8)


def test_a_flow_that_rises(solve, tmp_path):
    check_rising(solve(RISING).pathlines)
    check_rising(brinkflow.open_result(tmp_path / "out").pathlines)


def test_in_memory(write):
    check_rising(brinkflow.Simulation(write(RISING)).solve().pathlines)


def test_a_flow_that_turns_round(solve):
    result = solve(RISING, "boundary.left.normal_velocity='1 - 2 * (t < 1)'")
    lines = result.pathlines["forth"]
    assert lines.endpoints[1] == pytest.approx([5, 1])
    assert lines.lines[1][:, 0].max() == pytest.approx(7)


@pytest.mark.long
def test_a_restart_goes_on_and_may_change_them(solve):
    solve(RISING, "time.end=0.7", "pathlines.forth.points=[[1, 1]]")
    check_rising(solve(RISING, restart=True).pathlines)
    again = solve(RISING, "pathlines.forth.end=1", restart=True)
    assert again.summary["flow"]["solves"] == 0
    assert again.pathlines["forth"].endpoints[0] == pytest.approx([3, 0.3], rel=1e-3)


def test_a_restart_needs_the_earlier_steps(solve, tmp_path):
    short = "time={end=0.1, step=0.1}"
    solve(RISING, short, "pathlines={}")
    with pytest.raises(brinkflow.InputError, match="has not kept the flow"):
        solve(RISING, restart=True)
    solve(RISING, short)
    (tmp_path / "out/solution.data/steps-0.h5").unlink()
    with pytest.raises(brinkflow.InputError, match=r"steps-0\.h5 is missing"):
        solve(RISING, restart=True)


def test_they_start_when_their_well_last_ran(solve):
    lines = solve(PUMPED).pathlines["p"]
    assert lines.is_backward
    assert set(lines.ends) == {"time"}
    assert lines.times == pytest.approx(4)
    assert np.pi * (lines.endpoints**2).sum(axis=1).mean() == pytest.approx(60, rel=0.01)
    assert lines.zones[2].area == pytest.approx(40, rel=0.01)
    with pytest.raises(brinkflow.InputError, match="a time of 4 within"):
        solve(PUMPED, "pathlines.p.zones=[4.5]")


def test_a_well_takes_back_what_it_has_injected(solve):
    """It injects until t = 1, and then pumps as fast. The last water in is the first out."""
    result = solve(
        PUMPED,
        "well.w.rate='10 - 20 * (t > 1)'",
        "time={end=1.8, step=0.2}",
        "pathlines={back.well='w', forth={well='w', direction='forward'}}",
    )
    back, forth = result.pathlines["back"], result.pathlines["forth"]
    assert set(back.ends) == {"w"}
    assert back.weights @ back.times == pytest.approx(1.6, abs=0.05)
    assert set(forth.ends) == {"time"}


def test_storage_ends_no_line(solve):
    """The pressure falls evenly, so u = S x, and x grows as exp(S t / n)."""
    result = solve(
        RISING,
        "region.sand={where=1, model='darcy', conductivity=1e6, porosity=0.5, storage=0.1}",
        "region.sand.initial_pressure=0",
        "boundary={right.pressure='-t'}",
        "time.step=0.5",
    )
    back = result.pathlines["back"]
    assert back.ends == ["time", "time"]
    assert back.endpoints[:, 0] == pytest.approx(np.array([9, 3]) * np.exp(-0.4), rel=1e-4)


def test_a_lake_that_drains_keeps_its_layers(solve):
    """Water from the height z leaves when the level has fallen by z. The level is exp(-t)."""
    result = solve(
        """
        units = { length = "m", time = "day" }
        mesh = { rectangle = [[0, -1], [4, 1]], cells = [2, 4] }
        region.lake = { where = "y > 0", model = "brinkman" }
        region.bed = { where = "y<0", model = "darcy", hydraulic_conductivity = 1, porosity = 0.3 }
        boundary.bottom.head = 0
        boundary.top = { free_surface = true, initial_head = 1 }
        boundary.sides = { where = "abs(x - 2) > 1.999", normal_velocity = 0 }
        time.end = 1
        pathlines.p = { points = [[1.3, 0.2], [2, 0.5]], stop_in = ["bed"] }
        """
    )
    assert result.pathlines["p"].times == pytest.approx(-np.log([0.8, 0.5]), rel=2e-3)


@pytest.mark.long
def test_ranks_agree_also_across_a_restart(write, tmp_path):
    case = write(
        PUMPED.replace("pressure = 0", 'pressure = "-0.5 * x"').replace("< 4", "< 9")
        + 'pathlines.q = { boundary = "rim", count = 50 }\n'
        + "well.bore = { screen = [[-6, -4], [-3, 5]], rate = 0 }\n"
    )
    one, many = tmp_path / "one", tmp_path / "many"
    brinkflow_command("run", case, "--output", one)
    brinkflow_command("run", case, "--output", many, ranks=2, sets=["time.end=2.5"])
    brinkflow_command("run", case, "--output", many, "--restart", ranks=3)
    for a, b in zip(read_pathlines(one), read_pathlines(many), strict=True):
        assert a.ends == b.ends
        assert a.times == pytest.approx(b.times, rel=1e-6)
        assert a.endpoints == pytest.approx(b.endpoints, abs=1e-6)
        assert a.weights == pytest.approx(b.weights)
    areas = [summary_of(each)["pathlines"]["p"]["zones"]["areas"] for each in (one, many)]
    assert areas[0] == pytest.approx(areas[1], rel=1e-6)
