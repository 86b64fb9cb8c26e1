"""Stored results of every release open, plot and restart. The stored folders stay as they are."""

import shutil

import numpy as np
import pytest
from support import ROOT, brinkflow_command, frames_of, history_of, long

from brinkflow import InputError, open_result
from brinkflow.results.columns import Column, read_headings
from brinkflow.results.tables import read_profiles


def copy_of(name, tmp_path):
    return shutil.copytree(ROOT / "tests" / name, tmp_path / "out")


@pytest.mark.parametrize("name", ["format-1", "format-2"])
def test_stored_results_hold_their_exact_solution(solve, tmp_path, name):
    """Also after a restart, which leaves the first frames in their old format."""
    stored = copy_of(name, tmp_path)
    points = np.random.default_rng(1).uniform(0, 1, (50, 2))
    x, y = points.T
    before = open_result(stored)
    assert before.times.tolist() == [0, 0.5] and before.pressure([0.25, 0.5]) == pytest.approx(0.75)
    first = before.sample(points, 0)
    assert first["concentration"] == pytest.approx((3 + x) ** 2 + y)
    ran = solve(stored / "case.toml", "time.end=1", restart=True)
    for result in (ran, open_result(stored)):
        assert result.sample(points, 0)["concentration"] == pytest.approx(first["concentration"])
        for time in (0.5, 1):
            found = result.sample(points, time)["concentration"]
            assert found == pytest.approx((3 + x - time) ** 2 + y, abs=1e-2)


@pytest.mark.parametrize("name", ["sampled-materials", "straightened"])
def test_stored_results_with_few_fields_open(name):
    result = open_result(ROOT / "tests" / name)
    assert result.velocity is None and list(result.solutes) == ["c"]
    assert result.concentration.x.array.max() == pytest.approx(result.summary["transport"]["max"])


@pytest.mark.parametrize("name", ["format-2-coupled", "format-4"])
def test_a_coupled_result_opens_with_the_values_that_its_probes_had(name):
    result = open_result(ROOT / "tests" / name)
    assert result.times.tolist() == [0, 0.25, 0.5]
    assert list(result.solutes) == ["parent", "daughter"] and list(result.profiles) == ["bed"]
    for time in result.times:
        found = result.sample([[1.4, 1.7], [2.3, 0.4]], time)
        assert found["region"].tolist() == [1, 3]
        [row] = np.flatnonzero(result.history["time"] == time)
        for field in ("parent", "daughter", "pressure"):
            probes = [result.history[f"{field}.probe.{at}"][row] for at in ("pool", "ground")]
            assert found[field] == pytest.approx(probes, rel=1e-10)


def test_the_first_row_has_the_rate_at_which_solute_enters(solve):
    """Water enters at 1 over a length of 1, with c = 1. The initial values end at 0.3."""
    history = solve(ROOT / "tests" / "format-4" / "case.toml").history
    assert history["parent.boundary.inlet"][0] == pytest.approx(-1)


def test_a_killed_run_does_not_open():
    with pytest.raises(InputError, match="has not finished"):
        open_result(ROOT / "tests" / "format-3")


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("format-1", 1e-4),
        ("format-2", 1e-8),
        ("format-2-coupled", 1e-8),
        ("format-3", 1e-8),
        ("format-4", 1e-8),
    ],
)
def test_a_restart_agrees_with_an_unbroken_run(solve, tmp_path, name, tolerance):
    """The release that wrote format 1 had other errors in time, so that agrees less closely."""
    stored = copy_of(name, tmp_path)
    earlier = history_of(stored)
    unbroken = solve(stored / "case.toml", "time.end=1", output="unbroken")
    restarted = solve(stored / "case.toml", "time.end=1", restart=True)
    for expected, frame in zip(frames_of(unbroken.output), frames_of(stored), strict=True):
        for field, values in expected.items():
            assert np.abs(frame[field] - values).max() <= tolerance * np.abs(values).max(), field
    scale = max(abs(values).max() for values in unbroken.history.values())
    for heading, values in unbroken.history.items():
        kept, new = np.split(restarted.history[heading], [len(earlier["time"])])
        blank = np.full(len(kept), np.nan)  # in a column that came with a later release
        assert np.array_equal(kept, earlier.get(heading, blank), equal_nan=True)
        assert new == pytest.approx(values[len(kept) :], abs=tolerance * scale), heading
    if name == "format-2-coupled":
        for solute, table in unbroken.summary["solutes"].items():
            found = restarted.summary["solutes"][solute]
            assert found["exchange"]["pool"] == pytest.approx(table["exchange"]["pool"], rel=1e-8)
            assert found["region_mass"] == pytest.approx(table["region_mass"], rel=1e-8)
        budget = unbroken.summary["flow"]["budget"]
        assert restarted.summary["flow"]["budget"] == pytest.approx(budget, rel=1e-8)
        for heading, values in read_profiles(stored / "profiles.csv")["bed"].items():
            assert values == pytest.approx(unbroken.profiles["bed"][heading], rel=1e-7)


@pytest.mark.parametrize(("name", "end"), [("sampled-materials", 2), ("straightened", 4)])
def test_a_restart_on_an_earlier_discretisation_stays_near_an_unbroken_run(
    solve, tmp_path, name, end
):
    """Today's materials are averaged and today's meshes follow curves, so the two runs differ."""
    stored = copy_of(name, tmp_path)
    before = frames_of(stored)
    sets = f"time.end={end}", "output.times=[]"
    unbroken = solve(stored / "case.toml", *sets, output="unbroken").history
    restarted = solve(stored / "case.toml", *sets, restart=True).history
    assert restarted["time"].tolist() == unbroken["time"].tolist()
    assert restarted["mass"][-1] == pytest.approx(unbroken["mass"][-1], rel=0.1)
    for old, kept in zip(before, frames_of(stored), strict=False):
        assert np.array_equal(old["concentration"], kept["concentration"])


@pytest.mark.parametrize(
    ("name", "pictures"),
    [
        ("format-2-coupled", ["concentration-daughter.gif", "water.png", "profile-bed.png"]),
        long("sampled-materials", ["concentration.gif", "water.png", "conductivity.png"]),
        long("straightened", ["concentration.png", "budget.png"]),
    ],
)
def test_stored_results_plot(tmp_path, name, pictures):
    """`test_faults.py` plots the other formats."""
    stored = copy_of(name, tmp_path)
    brinkflow_command("plot", "--quiet", stored)
    assert all((stored / picture).stat().st_size > 5000 for picture in pictures)


def test_headings_are_read_back():
    headings = list(history_of(ROOT / "tests" / "format-2-coupled"))
    columns = read_headings([*headings, "my notes"])
    assert [column.heading for column in columns.values()] == headings
    assert columns["daughter.well.pump"] == Column("daughter", "well", "pump")
    assert columns["pressure.probe.pool"] == Column(None, "pressure.probe", "pool")
    assert read_headings(["well.mass"])["well.mass"] == Column("well", "mass")
    unnamed = read_headings(["mass", "well.mass", "probe.a.b"])
    assert unnamed["well.mass"] == Column("concentration", "well", "mass")
    assert unnamed["probe.a.b"] == Column("concentration", "probe", "a.b")
