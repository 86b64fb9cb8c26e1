"""The refusals of [pathlines.NAME], and its files in the output folder."""

import csv

import pytest
from support import brinkflow_command, needs_paraview, paraview

import brinkflow

CASE = """
mesh = { rectangle = [[0, 0], [10, 2]], cells = [5, 2] }
region.sand = { where = 1, model = "darcy", conductivity = 1 }
boundary = { left.normal_velocity = -1, right.pressure = 0, top = {} }
well = { pump = { at = [5, 1], rate = -0.5 }, idle = { at = [8, 1], rate = 0 } }
pathlines.p.boundary = "left"
"""
AT_POINT = "pathlines.p={points=[[1, 1]]}"


@pytest.mark.parametrize(
    ("overrides", "key", "cure"),
    [
        (["pathlines.p={}"], "pathlines.p", "one of `points`"),
        (["pathlines.p.well='pump'"], "pathlines.p", "one of `points`"),
        (["pathlines.p={well='pumb'}"], "pathlines.p.well", "pump"),
        (["pathlines.p={well=['pump']}"], "pathlines.p.well", "one well"),
        (["pathlines.p={well='idle'}"], "pathlines.p.well", "Give it a rate"),
        (["pathlines.p={well='pump', direction='forward'}"], "pathlines.p.direction", "backward"),
        (["pathlines.p.direction='up'"], "pathlines.p.direction", "forward"),
        (["pathlines.p.boundary='lefd'"], "pathlines.p.boundary", "left"),
        (["pathlines.p.boundary='top'"], "pathlines.p.boundary", "is a wall"),
        (["pathlines.p.boundary='right'"], "pathlines.p.boundary", 'direction = "backward"'),
        (["pathlines.p={points=[1, 1]}"], "pathlines.p.points", "[[x, y], ...]"),
        (["pathlines.p={points=[]}"], "pathlines.p.points", "[[x, y], ...]"),
        (["pathlines.p={points=[[1, 1], [11, 1]]}"], "pathlines.p.points", "Move it inside"),
        ([AT_POINT, "pathlines.p.count=5"], "pathlines.p.count", "Remove"),
        ([AT_POINT, "pathlines.p.zones=[5]"], "pathlines.p.zones", "several points"),
        (["pathlines.p.count=0"], "pathlines.p.count", "from 1"),
        (["pathlines.p.count=1e6"], "pathlines.p.count", "limit"),
        (["pathlines.p.end=0"], "pathlines.p.end", "positive"),
        (["pathlines.p.stop_in='sand'"], "pathlines.p.stop_in", "not a list"),
        (["pathlines.p.stop_in=['sant']"], "pathlines.p.stop_in", "sand"),
        (["pathlines.p.zones=[-1]"], "pathlines.p.zones", "positive"),
        (["pathlines.p.zones=[3]", "pathlines.p.end=2"], "pathlines.p.zones", "past their `end`"),
        (
            ["pathlines.p.zones=[3]", "time.end=2", "well.pump.rate='-t'"],
            "pathlines.p.zones",
            "raise time.end",
        ),
        (["well.time={at=[1, 1], rate=1}"], "well.time", "Choose another"),
        (["units={length='m', time='day'}"], "region.sand.porosity", "ages of pathlines"),
    ],
)
def test_refusals(solve, overrides, key, cure):
    with pytest.raises(brinkflow.InputError) as error:
        solve(CASE, *overrides)
    assert f"case.toml: {key}: " in str(error.value)
    assert cure in str(error.value)


def test_a_rerun_leaves_no_files_of_earlier_pathlines(solve):
    folder = solve(CASE, "pathlines.p.zones=[1]").output
    with open(folder / "endpoints.csv") as file:
        rows = list(csv.DictReader(file))
    assert sum(float(row["weight"]) for row in rows if row["end"] == "pump") == pytest.approx(
        0.25, abs=0.002
    )
    assert brinkflow.open_result(folder).pathlines["p"].zones[1].area == pytest.approx(2, rel=0.01)
    solve(CASE)
    assert not (folder / "zones.csv").exists()
    solve(CASE, "pathlines={}")
    assert not {"pathlines.vtp", "endpoints.csv"} & {path.name for path in folder.iterdir()}
    assert brinkflow.open_result(folder).pathlines == {}


def test_a_users_file_is_not_replaced(solve, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/endpoints.csv").write_text("mine")
    with pytest.raises(brinkflow.InputError, match="not written by Brinkflow"):
        solve(CASE)
    assert (tmp_path / "out/endpoints.csv").read_text() == "mine"


@pytest.mark.long
def test_converge_estimates_their_errors(write, tmp_path):
    done = brinkflow_command("converge", write(CASE), "--levels", 2, "--output", tmp_path / "out")
    assert "pathlines.p.median" in done.stdout


@needs_paraview
@pytest.mark.long
def test_the_paraview_script_shows_them(solve, write, tmp_path):
    driver = f"""
import runpy, sys
from paraview import servermanager, simple
sys.argv = ["", "view.png"]
runpy.run_path("{solve(CASE).output / "paraview_view.py"}")
print(servermanager.Fetch(simple.FindSource("pathlines")).GetNumberOfLines())
"""
    done = paraview(write(driver, "drive.py"), display=True, cwd=tmp_path)
    assert done.stdout.split()[-1] == "200"
