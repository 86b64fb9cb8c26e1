"""Chosen steps: what they must see, and what must not hold them down."""

import math

import numpy as np
import pytest
from support import CASES, history_of, long, run_many

from brinkflow.core.errors import InputError

NUMERICS = CASES / "numerics"
COLUMN, LOCAL = NUMERICS / "late-pulse.toml", NUMERICS / "local-pulse.toml"
PEAK = math.erf(1 / math.sqrt(32))  # of a slug of length 2, 80 further on


@pytest.fixture
def history(solve):
    return lambda case, *sets: history_of(solve(case, "output.times=[]", *sets).output)


def inlet(expression):
    return f'boundary.left.concentration="{expression}"'


@pytest.mark.parametrize("scheme", ["sdirk4", "sdirk2"])
def test_a_background_changes_no_step(history, scheme):
    sets = ("time.end=120", f"time.scheme={scheme}")
    plain = history(COLUMN, inlet("t < 2"), *sets)
    for level in (35, -1000):
        raised = history(COLUMN, inlet(f"{level} + (t < 2)"), f"transport.initial={level}", *sets)
        assert raised["time"].tolist() == plain["time"].tolist()
        assert raised["probe.p"] - level == pytest.approx(plain["probe.p"], abs=1e-7)


def test_a_background_that_decays_hides_no_pulse(history):
    sets = (inlet("35 * exp(-t / 1e3) + (t < 2)"), "transport.initial=35", "region.sand.decay=1e-3")
    found = history(COLUMN, *sets, "time.end=2000")
    pulse = found["probe.p"] - 35 * np.exp(-found["time"] / 1e3)
    assert pulse.max() == pytest.approx(PEAK * math.exp(-0.08), rel=0.03)


def test_a_restart_with_new_data_sees_their_arrival(solve):
    solve(COLUMN, inlet("0"), "time.end=1e7")
    found = history_of(solve(COLUMN, inlet("1"), "time.end=2e7", restart=True).output)
    assert np.interp(1e7 + 80, found["time"], found["probe.p"]) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("later", ["(3e4 < t < 30002)", "2 / sqrt(pi) * exp(-(t - 3e4)^2)"])
def test_a_plume_that_has_left_is_forgotten(history, later):
    found = history(COLUMN, inlet(f"1e7 * (t < 2) + {later}"), "time.end=5e4")
    assert found["probe.p"][found["time"] > 1e3].max() == pytest.approx(PEAK, rel=0.03)


def test_a_faint_plume_is_followed_when_a_strong_one_leaves(history):
    initial = 'transport.initial="(9 < x < 11) + 1e6 * (95 < x < 97)"'
    found = history(COLUMN, inlet("0"), initial, "time.end=5e3")
    expected = math.erf(1 / math.sqrt(28))
    assert found["probe.p"][found["time"] > 40].max() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("scheme", ["sdirk4", "sdirk2"])
def test_an_event_in_the_first_billionth_of_a_run_is_seen(history, scheme):
    found = history(COLUMN, inlet("t < 2"), "time.end=5e11", f"time.scheme={scheme}")
    assert found["probe.p"].max() == pytest.approx(PEAK, rel=0.03)
    assert len(found["time"]) < 700


@pytest.mark.parametrize(
    ("source", "scheme", "integral"),
    [
        ("exp(-((x - 520) / 2)^2 - ((t - 1000) / 2)^2)", "sdirk2", 4 * math.pi),
        long("exp(-((x - 520) / 2)^2 - ((t - 1000) / 2)^2)", "euler", 4 * math.pi),
        long("hypot((x - 522) / 3, (t - 1040) / 0.01) < 1", "sdirk4", 0.03 * math.pi),
        long("exp(-((x - 100 - t / 5) / 5)^2)", "sdirk4", 5 * math.sqrt(math.pi) * 3650),
        ("exp(-1e3 * t) * sin(1e3 * t)", "sdirk4", 0.5),
    ],
)
def test_sources_bring_their_integrals(history, source, scheme, integral):
    found = history(LOCAL, f'region.sand.solute_source="{source}"', f"time.scheme={scheme}")
    assert found["sources"][-1] == pytest.approx(10 * integral, rel=0.03)
    assert len(found["time"]) < 1000


@pytest.mark.parametrize("step", [[], ["time.step=1e5"]])
def test_steps_end_on_each_of_many_jumps(history, step):
    values = [0.1 * (1 + day % 7) for day in range(120)]
    days = "+".join(f"{v:.1f}*({d}<=t/86400<{d + 1})" for d, v in enumerate(values))
    sets = ("mesh.cells=[4, 1]", "region.sand.diffusion=0", "boundary.left.normal_velocity=-1e-5")
    found = history(COLUMN, inlet(days), f"time.end={120 * 86400}", *sets, *step)
    assert set(range(0, 121 * 86400, 86400)) <= set(found["time"])
    assert found["inflow"][-1] == pytest.approx(0.864 * sum(values), rel=1e-12)


def test_data_that_change_too_often_are_refused(history):
    with pytest.raises(InputError, match=r"left\.concentration: it changes too often.*its mean"):
        history(COLUMN, inlet("mod(t, 1e-7) < 5e-8"), "time={end=1, step=0.5}")


@pytest.mark.parametrize(
    ("datum", "step"),
    [("mod(t, 1e-7) < 5e-8", ["time.step=0.5"]), ("sin(1e9 * t * (1 + y))^2", [])],
)
@pytest.mark.long
def test_two_ranks_refuse_such_data_together(tmp_path, datum, step):
    """One of them holds no part of the inlet. The second datum does not separate."""
    [error] = run_many(tmp_path, [(COLUMN, [inlet(datum), "time={end=1}", *step])], 2)
    assert error.startswith("InputError") and "left.concentration: it changes too often" in error


def test_equal_times_between_frames_share_their_matrices(solve):
    few, many = (
        solve(NUMERICS / "far-probe.toml", f"output.every={3.156e8 / n}").summary["transport"]
        for n in (7, 43)
    )
    assert many["setups"] <= few["setups"] + 1


def test_rates_agree_with_those_of_short_steps(history):
    case = NUMERICS / "well-rate.toml"
    long, short = history(case), history(case, "time.step=0.25")
    for name in ("well.e", "boundary.right"):
        assert long[name] == pytest.approx(
            np.interp(long["time"], short["time"], short[name]), abs=0.04
        )


@pytest.mark.long
@pytest.mark.parametrize("case", ["numerics/standing-front", "doublet"])
def test_the_limiter_does_not_hold_the_step_down(history, figure, case):
    sets = (CASES / f"{case}.toml", "discretization.degree=3", "time.tolerance=1e-5")
    limited, free = history(*sets), history(*sets, "transport.limiter=false")
    steps = figure("steps", (len(limited["time"]) - 1, len(free["time"]) - 1))
    assert steps[0] <= 1.5 * steps[1]
    assert limited["sinks"][-1] == pytest.approx(free["sinks"][-1], rel=0.01)


@pytest.mark.parametrize("late", [3e9, 3e10, 1e12])
def test_a_jump_late_in_a_run_may_be_quicker_than_the_shortest_step(solve, late):
    """The channel is flushed in a second, and no step is shorter than 1e-10 of the time."""
    case = f"""
    mesh = {{ rectangle = [[0, 0], [1, 1]], cells = [4, 1] }}
    region.channel = {{ where = 1, model = "darcy", conductivity = 1, diffusion = 0.01 }}
    boundary.left = {{ pressure = 1, concentration = "2 * (t > {late})" }}
    boundary.right.pressure = 0
    time.end = {2 * late}
    output.times = [{2 * late}]
    """
    transport = solve(case).summary["transport"]
    assert transport["mass"] == pytest.approx(2, rel=1e-9)
    assert transport["budget"]["outflow"] == pytest.approx(2 * late, rel=1e-8)
    assert transport["steps"] < 300
