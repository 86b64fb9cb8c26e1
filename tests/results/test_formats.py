"""Stored results of every release open, plot and restart. The stored folders stay as they are."""

import shutil

import numpy as np
import pytest
from support import ROOT, brinkflow_command, frames_of, history_of, long

from brinkflow.results.columns import Column, read_headings
from brinkflow.results.tables import read_profiles


def copy_of(name, tmp_path):
    return shutil.copytree(ROOT / "tests" / name, tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [("format-1", 1e-4), ("format-2", 1e-8), ("format-2-coupled", 1e-8), ("format-3", 1e-8)],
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
        assert np.array_equal(kept, earlier[heading])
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
