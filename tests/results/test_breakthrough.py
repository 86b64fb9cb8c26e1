"""The summary's `breakthrough`: peaks, arrivals and times above a limit."""

import shutil

import numpy as np
import pytest
from support import ROOT

from brinkflow import InputError
from brinkflow.results.curves import Curves, Sample

#: A front crosses the column in a time of 2.
COLUMN = """
mesh = { rectangle = [[0, 0], [4, 1]], cells = [16, 1] }
region.sand = { where = "1", model = "darcy", conductivity = 1, porosity = 0.5, diffusion = 0.05 }
boundary.left = { pressure = 4, concentration = "t < 0.5" }
boundary.right.pressure = 0
probes.middle = [2.1, 0.4]
transport.limit = 0.1
time = { end = 4, step = 0.125 }
output.times = []
"""


def findings(times, values, limit, jumps=(), presence=None, bounds=(0, 10), restart_at=None):
    """Those of one curve, as numbers."""
    limits = np.array([limit], float)
    curves = Curves(limits, {})
    presence = np.ones(len(times)) if presence is None else presence
    for i, time in enumerate(times):
        if i == restart_at:
            curves = Curves(limits, curves.state())
        parts = (np.array([each], float) for each in (values[i], presence[i], *bounds))
        curves.add(Sample(time, i > 0 and times[i - 1] in jumps, *parts))
    return {name: each.item() for name, each in vars(curves.findings()).items()}


@pytest.mark.parametrize("restart_at", [None, *range(1, 24, 3)])
def test_a_bell_is_found_between_its_samples(restart_at):
    times = np.r_[0:4:0.25, 4:8:0.4]
    found = findings(times, np.exp(-((times - 5) ** 2) / 2), 0.3, restart_at=restart_at)
    half = np.sqrt(-2 * np.log(0.3))
    expected = {"peak": 1, "peak_time": 5, "arrival": 5 - half, "time_above": 2 * half}
    assert found == pytest.approx(expected, rel=3e-3)


def test_a_long_record_adds_up_its_times_above():
    times = np.linspace(0, 20 * np.pi, 1001)
    found = findings(times, 1 + np.sin(times), 1.5)
    assert found["time_above"] == pytest.approx(20 * np.pi / 3, rel=1e-5)
    assert found["arrival"] == pytest.approx(np.pi / 6, rel=1e-4)


def test_corners_plateaus_and_bounds_make_no_peak():
    times = np.arange(7.0)
    assert findings(times, [0, 0, 1, 1, 1, 0, 0], 1)["arrival"] == np.inf
    assert findings(times, [0, 0, 1, 1, 1, 0, 0], 1)["peak_time"] == 2
    assert findings(times[:6], [0, 0.6, 1, 1, 0.6, 0], 2, bounds=(0, 1))["peak"] == 1
    tent = findings(times, [0, 1, 2, 3, 1, 0.4, 0.2], 2.5, jumps=[3])
    assert (tent["peak"], tent["peak_time"], tent["arrival"]) == pytest.approx((3, 3, 2.5))


def test_a_curve_counts_only_while_water_leaves():
    times = np.arange(5.0)
    turning = findings(times, [9, 2, 2, 2, 9], 1, presence=[-1, 3, 1, 1, -1])
    assert (turning["peak"], turning["arrival"], turning["time_above"]) == (2, 0.25, 3.25)
    switched = findings(times, [9, 9, 2, 2, 9], 1, jumps=[1, 3], presence=[0, 0, 1, 1, 0])
    assert (switched["peak"], switched["arrival"], switched["time_above"]) == (2, 1, 2)


def test_only_places_by_which_water_leaves_are_listed(solve):
    wells = "well.pump={at=[3.1, 0.4], rate=-0.1}", "well.feed={at=[0.6, 0.4], rate=0.1}"
    result = solve(COLUMN, *wells, "boundary.top={}")
    found = result.summary["transport"]["breakthrough"]
    assert {kind: list(each) for kind, each in found.items()} == {
        "probe": ["middle"],
        "well": ["pump"],
        "boundary": ["right"],
    }
    history = result.history
    curves = {
        ("probe", "middle"): history["probe.middle"],
        ("well", "pump"): history["concentration.well.pump"],
        ("boundary", "right"): history["boundary.right"]
        / result.summary["flow"]["boundary_flux"]["right"],
    }
    for (kind, name), curve in curves.items():
        assert curve.max() <= found[kind][name]["peak"] < 1.03 * curve.max()


def test_a_steady_state_has_only_its_concentration(solve):
    case = COLUMN.replace("time =", "# ").replace('"t < 0.5"', "3")
    table = solve(case, "transport.steady=true").summary["transport"]
    assert table["limit"] == 0.1
    assert table["breakthrough"]["boundary"] == {"right": {"peak": pytest.approx(3)}}


def test_each_solute_has_its_own_limit(solve):
    solutes = "solute.a={}", "solute.b={limit=5}", "solute.held={mobile=false, initial=1}"
    tables = solve(COLUMN, *solutes, "transport.limit={a=0.1}").summary["solutes"]
    a, b, held = (tables[name]["breakthrough"] for name in ("a", "b", "held"))
    assert 0 < a["probe"]["middle"]["arrival"] < a["probe"]["middle"]["peak_time"]
    assert b["probe"]["middle"]["arrival"] is None and b["probe"]["middle"]["time_above"] == 0
    assert held["boundary"] == {} and list(held["probe"]["middle"]) == ["peak", "peak_time"]


@pytest.mark.parametrize("stop", [1.25, 2])
def test_a_restart_finds_the_same(solve, stop):
    whole = solve(COLUMN, output="whole").summary["transport"]["breakthrough"]
    solve(COLUMN, f"time.end={stop}")
    found = solve(COLUMN, restart=True).summary["transport"]["breakthrough"]
    for kind, name in (("probe", "middle"), ("boundary", "right")):
        assert found[kind][name] == pytest.approx(whole[kind][name], rel=1e-9)


def test_a_restart_with_another_limit_reports_only_what_it_knows(solve):
    whole = solve(COLUMN, "transport.limit=0.2", output="whole").summary["transport"]
    solve(COLUMN, "time.end=1.25")
    found = solve(COLUMN, "transport.limit=0.2", restart=True).summary["transport"]["breakthrough"]
    assert list(found["probe"]["middle"]) == ["peak", "peak_time"]
    assert found["boundary"]["right"] == pytest.approx(whole["breakthrough"]["boundary"]["right"])


def test_a_checkpoint_that_knows_no_peaks_gives_none(solve, tmp_path):
    stored = shutil.copytree(ROOT / "tests" / "format-2", tmp_path / "out")
    for end in (0.75, 1):
        summary = solve(stored / "case.toml", f"time.end={end}", restart=True).summary
        assert "breakthrough" not in summary["transport"]


@pytest.mark.parametrize("limit", ["0", "-1", "'x'", "{salt=1}"])
def test_a_bad_limit_is_refused(solve, limit):
    with pytest.raises(InputError, match=r"transport\.limit"):
        solve(COLUMN, f"transport.limit={limit}")
