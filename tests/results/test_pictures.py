"""What the pictures choose to show."""

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.text import Text
from PIL import Image
from support import brinkflow_command, frames_of

import brinkflow
from brinkflow.results.folder import Folder
from brinkflow.results.pictures import charts, maps, profiles
from brinkflow.results.pictures.choices import Scale
from brinkflow.results.pictures.draw import draw
from brinkflow.results.pictures.options import Options, read_options
from brinkflow.results.pictures.scene import Scene
from brinkflow.results.pictures.stored import Stored

PULSE = """
mesh = { rectangle = [[0, 0], [10, 1]], cells = [40, 1] }
region.sand = { where = 1, model = "darcy", conductivity = 1, diffusion = 0.05 }
boundary = { left = { normal_velocity = -1, concentration = "500 < t < 501" }, right.pressure = 0 }
time.end = 2000
probes.middle = [5, 0.5]
"""


def pixels_of(path):
    return np.array(Image.open(path).convert("RGB")).astype(int)


@pytest.mark.long
def test_a_short_pulse_gets_frames_and_panels(solve):
    """It is in the column for 1 / 200 of the run."""
    output = solve(PULSE).output
    frames = frames_of(output)
    assert len(frames) <= 50 and sum(f["concentration"].max() > 0.1 for f in frames) >= 3
    plume = Stored(Folder(output)).plume("concentration")
    times = plume.times[plume.chosen(plume.scale(Options()), 4)]
    assert len(times) == 4 and times.min() > 500 and times.max() < 520
    brinkflow_command("plot", output)
    red, green, _ = pixels_of(output / "concentration.png").reshape(-1, 3).T
    assert ((green > 150) & (red < 130)).mean() > 0.01


DECAYING = """
mesh = { rectangle = [[0, 0], [1, 1]], cells = [4, 4] }
region.pond = { where = 1, model = "darcy", conductivity = 1, decay = 1 }
transport.initial = "x < 0.5"
time = { end = 8, step = 0.25 }
"""


@pytest.mark.parametrize(
    ("end", "asked", "is_log"),
    [(8, "auto", True), (2, "auto", False), (8, "linear", False), (2, "log", True)],
)
def test_a_plume_that_fades_gets_a_logarithmic_scale(solve, end, asked, is_log):
    plume = Stored(Folder(solve(DECAYING, f"time.end={end}").output)).plume("concentration")
    scale = plume.scale(Options(scale=asked))
    assert scale.is_log == is_log and scale.high == pytest.approx(1)
    assert not is_log or scale.shares(np.exp(-end)) > 0.2


MEMBRANE = """
mesh.file = "membrane.geo"
region.feed = { model = "brinkman", viscosity = 1e-3 }
region.membrane = { model = "darcy", conductivity = 1e-12 }
region.support = { model = "darcy", conductivity = 1e-6 }
boundary = { top.pressure = 1e5, bottom.pressure = 0 }
well."井戸 \\U000F0001" = { at = [5e-3, 1e-3], rate = 0 }
profile."a/b".between = ["feed", "membrane"]
"""
LAYERS = """
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1e-2, 3e-3};
Rectangle(2) = {0, 3e-3, 0, 1e-2, 4e-6};
Rectangle(3) = {0, 3.004e-3, 0, 1e-2, 3e-3};
Coherence;
Transfinite Curve{:} = 5;  Transfinite Surface{:};  Recombine Surface{:};
Physical Surface("support") = {1};  Physical Surface("membrane") = {2};
Physical Surface("feed") = {3};
Physical Curve("bottom") = Curve In BoundingBox{-1, -1e-6, -1, 1, 1e-6, 1};
Physical Curve("top") = Curve In BoundingBox{-1, 6e-3, -1, 1, 1, 1};
"""


def test_a_thin_membrane_shows_and_a_name_without_a_font_is_warned_of(solve, write):
    write(LAYERS, "membrane.geo")
    output = solve(MEMBRANE).output
    scene = Scene(stored := Stored(Folder(output)))
    assert (stored.region[scene.pixels.cell] == 2).sum(axis=0).min() >= 5
    assert "\U000f0001" in brinkflow_command("plot", output).stderr
    black = (pixels_of(output / "conductivity.png") < 10).all(axis=2)
    assert (black.mean(axis=1) > 0.6).sum() >= 5
    assert (output / "profile-a_b.png").exists()


@pytest.mark.parametrize("degree", [1, 2])
def test_pixels_hold_the_field_at_their_centres(solve, degree):
    site = "mesh.rectangle=[[512000, 5e6], [512002, 5000001]]", "transport.initial=0"
    stored = Stored(Folder(solve(DECAYING, *site, f"discretization.degree={degree}").output))
    pixels, x = Scene(stored).pixels, stored.nodes[:, 0] - 512000
    centres = np.linspace(0, 2, 2 * pixels.cell.shape[1] + 1)[1::2]
    assert pixels.cell.min() >= 0
    assert abs(pixels.image(x**degree) - centres**degree).max() < 1e-5


def test_options(solve):
    sets = "transport={}", "solute={a.initial='x', b.initial='y'}", "probes.p=[0.5, 0.5]"
    output = solve(DECAYING, *sets, "time.end=1", "output.fields=['concentration']").output
    options = "--solute", "b", "--times", "0.5,1", "--time-unit", "week=0.5", "--scale", "log"
    brinkflow_command("plot", output, *options)
    assert sorted(path.stem for path in output.glob("*.png")) == [
        *("breakthrough-b", "budget-b", "concentration-b", "mesh")
    ]
    for option, word, cure in (
        ("--solute", "d", "a, b"),
        ("--times", "3", "after the last frame"),
        ("--times", "soon", "1,2.5,10"),
        ("--time-unit", "moon", "year=365.25"),
    ):
        assert cure in brinkflow_command("plot", output, option, word, status=2).stderr
    assert read_options([], "auto", [], "days").when(43200) == "t = 0.5 days"


def test_rounding_errors_get_no_colours():
    scale = Scale.linear("p", "cividis", [1e5, 1e5 + 1e-9])
    assert np.ptp(scale.shares(np.array([1e5, 1e5 + 1e-9]))) < 1e-6


DATED = """
mesh = { rectangle = [[0, 0], [10, 1]], cells = [10, 1] }
region.sand = { where = 1, model = "darcy", hydraulic_conductivity = 1, porosity = 0.25 }
boundary = { left = { head = 3, concentration = 1 }, right.head = 2 }
units = { length = "m", time = "day", concentration = "mg/L" }
fluid = { density = 1, gravity = [0, -1] }
time = { start = 2024-02-28, end = 2024-03-09, step = 2.5 }
probes.middle = [5, 0.5]
profile.along = { from = [0, 0.5], to = [10, 0.5] }
"""


def test_results_show_the_cases_dates_and_units(solve, write, monkeypatch):
    result = solve(DATED)
    headings, *rows = (result.output / "history.csv").read_text().splitlines()
    assert headings.endswith(",date") and rows[1].endswith(",2024-03-01 12:00:00")
    assert result.history["time"].tolist() == [0, 2.5, 5, 7.5, 10]
    assert result.summary["start"] == "2024-02-28 00:00:00"
    assert result.summary["units"] == {"length": "m", "time": "day", "concentration": "mg/L"}

    texts = set()

    def keep_texts(folder, name, figure):
        texts.update(text.get_text().strip() for text in figure.findobj(Text))

    for module in (charts, maps, profiles):
        monkeypatch.setattr(module, "save", keep_texts)
    monkeypatch.setattr(maps, "draw_film", lambda *_: None)
    with rc_context():
        draw(Folder(result.output), Options())
    wanted = {"date", "2024-03-09", "x (m)", "concentration (mg/L)", "head (m)", "speed (m/day)"}
    assert wanted <= texts
    in_hours = read_options([], "auto", [], "hour").with_labels(result.summary)
    assert in_hours.when(2.5) == "t = 60 hours"

    case = brinkflow.load_case(write(DATED))
    case.time.start = "2024-02-20"
    with pytest.raises(brinkflow.InputError, match="the checkpoint has t = 0 at 2024-02-28"):
        brinkflow.run(case, result.output, restart=True)
