"""How the pictures and the ParaView script show a water table, and charts of levels."""

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.colors import to_rgb
from matplotlib.contour import ContourSet
from PIL import Image
from support import brinkflow_command, needs_paraview, paraview

from brinkflow.results.columns import read_headings
from brinkflow.results.folder import Folder
from brinkflow.results.pictures import charts, maps
from brinkflow.results.pictures.dry_ground import SAND, WATER_TABLE_COLOUR, water_table_in
from brinkflow.results.pictures.film import draw_film
from brinkflow.results.pictures.options import Options
from brinkflow.results.pictures.scene import Scene
from brinkflow.results.pictures.stored import Section, Stored

# The table is level at a height of 1.3, to within 0.001. The clay stays full above it.
BANK = """
units = { length = "m", time = "s" }
mesh = { rectangle = [[0, 0], [4, 2]], cells = [4, 4] }
boundary = { left.head = 1.3, right.head = 1.299 }

[region.sand]
where = "x < 3"
model = "darcy"
hydraulic_conductivity = 1e-4
porosity = 0.3
unconfined = true

[region.clay]
where = "x > 3"
model = "darcy"
hydraulic_conductivity = 1e-6
porosity = 0.3
unconfined = false
"""
SOLID = "mesh={box=[[0, 0, 0], [4, 1, 2]], cells=[4, 1, 2]}"
DYED = 'transport.initial="x < 1"', "time={end=1, step=1}"


@pytest.fixture
def figures(monkeypatch):
    """The figures that are drawn, by the names of their files."""
    found = {}
    for module in (charts, maps):
        monkeypatch.setattr(module, "save", lambda _, name, figure: found.update({name: figure}))
    with rc_context():
        yield found


def test_a_map_shows_the_table_and_dry_ground_without_streamlines(solve, figures):
    folder = Folder(solve(BANK).output)
    maps.draw_maps(folder, Stored(folder), [], Options())
    axes = figures["speed.png"].axes[0]
    is_sand = (axes.images[0].get_array()[..., :3] == SAND).all(axis=2)
    assert is_sand.mean() == pytest.approx(3 * 0.7 / 8, rel=0.01)

    [table] = [each for each in axes.collections if getattr(each, "filled", True) is False]
    x, y = table.get_paths()[0].vertices.T
    assert y == pytest.approx(1.3, abs=1e-3) and np.ptp(x) == pytest.approx(3, rel=0.01)
    [lines] = [each for each in axes.collections if not isinstance(each, ContourSet)]
    x, y = np.concatenate(lines.get_segments()).T
    assert 1 < y[x < 2.9].max() < 1.35


def test_a_film_shows_a_solute_in_dry_ground(solve):
    folder = Folder(solve(BANK, *DYED).output)
    stored = Stored(folder)
    scale = stored.plume("concentration").scale(Options())
    draw_film(folder, [Scene(stored)], "concentration", {0: 0, 1: 1}, scale, Options())
    pixels = np.array(Image.open(folder.path / "concentration.gif").convert("RGB")).astype(int)
    sand, line = (
        np.argwhere(abs(pixels - colour).max(axis=2) <= 1)
        for colour in (SAND, 255 * np.array(to_rgb(WATER_TABLE_COLOUR)))
    )
    # The line runs from x = 0 to 3, and the ground above it is plain sand from x = 1.
    height, width = np.ptp(sand, axis=0)
    assert height / width == pytest.approx(0.7 / 2, rel=0.05)
    assert np.ptp(line[:, 1]) / width == pytest.approx(3 / 2, rel=0.05)
    assert abs(line[:, 0] - sand[:, 0].max()).max() <= 3


def test_the_table_in_3d(solve):
    stored = Stored(Folder(solve(BANK, SOLID).output))
    for axis, at, share in ((1, 0.4, 3 * 0.7 / 8), (2, 1.6, 3 / 4)):
        scene = Scene(Section(stored, axis, at))
        is_dry = scene.dry_pixels(water_table_in(scene.plane, 0))
        assert is_dry.mean() == pytest.approx(share, rel=0.01)


@pytest.mark.long
def test_the_view_in_3d_shows_the_table(solve):
    output = solve(BANK, SOLID).output
    brinkflow_command("plot", output)
    red, green, blue = np.array(Image.open(output / "isosurface.png").convert("RGB")).T.astype(int)
    # The table's rim runs along three quarters of the box.
    assert ((blue > 200) & (red < 50) & (green > 150)).any(axis=1).mean() > 0.5


@pytest.mark.parametrize(
    "sets",
    [
        ["region.sand.unconfined=false", "solute.saturation.initial=0.5", DYED[1]],
        ["output.fields=['velocity', 'saturation']"],
    ],
)
def test_no_table_is_drawn_from_a_solute_or_without_a_pressure(solve, sets):
    assert water_table_in(Stored(Folder(solve(BANK, *sets).output)), 0) is None


def test_charts_show_levels_and_leave_out_what_is_blank(tmp_path, figures):
    blank = [np.nan] * 3
    table = {
        "time": [0, 1, 2],
        **dict.fromkeys(("mass", "inflow", "outflow", "sources", "sinks", "decayed"), (1, 2, 3)),
        "water.stored": [0, 1, 2],
        "pressure.probe.p": [30, 20, 10],
        "head.probe.p": [3, 2, 1],
        "head.well.farm": [np.nan, -4, -5],
        "head.well.dry": blank,
        "level.pond": [0, -1, -2],
        "concentration.well.farm": [np.nan, 0.1, 0.2],
        "concentration.well.dry": blank,
    }
    history = {column: np.array(table[name]) for name, column in read_headings(table).items()}
    options = Options(scale="log", units={"length": "m"})
    charts.draw_history(Folder(tmp_path), history, ["concentration"], options)
    shown = {
        axes.get_ylabel(): [line.get_label() for line in axes.lines]
        for name in ("water.png", "breakthrough.png")
        for axes in figures[name].axes
    }
    assert shown == {
        "head (m)": ["probe p", "level of pond"],
        "head in wells (m)": ["well farm"],
        "water stored": ["in all"],
        "concentration": ["well farm"],
    }
    assert figures["breakthrough.png"].axes[0].get_ylim()[1] == pytest.approx(0.4)


@needs_paraview
@pytest.mark.long
def test_the_paraview_script_shows_the_table(solve, write, tmp_path):
    output = solve(BANK).output
    driver = f"""
import runpy, sys
from paraview import servermanager, simple
sys.argv = ["", "view.png"]
runpy.run_path("{output / "paraview_view.py"}")
for name in ("water table", "dry ground", "streamlines"):
    print(*servermanager.Fetch(simple.FindSource(name)).GetBounds()[:4])
"""
    done = paraview(write(driver, "drive.py"), display=True, cwd=tmp_path)
    table, dry, lines = np.array(done.stdout.split()[-12:], float).reshape(3, 4)
    assert table == pytest.approx([0, 3, 1.3, 1.3], abs=1e-3)
    assert dry == pytest.approx([0, 3, 1.3, 2], abs=1e-3)
    assert lines[:2] == pytest.approx([0, 4], abs=0.1)
