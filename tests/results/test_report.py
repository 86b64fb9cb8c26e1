"""`brinkflow report`: what it says, where it may be written, and how it behaves in a browser."""

import base64
import html
import json
import math
import re
import shutil
import sys
import zlib

import numpy as np
import pytest
from browser import Browser, needs_chromium
from support import ROOT, brinkflow_command, execute, long, summary_of

from brinkflow.cli import main
from brinkflow.results.folder import Folder
from brinkflow.results.report import maps
from brinkflow.results.report.charts import thinned
from brinkflow.results.report.wording import number, with_error

#: The head falls by 1 m over 10 m, so 2 m³/day pass for each metre. The solute is carried along
#: at 4 m/day, and what enters is that which makes c = t - x / 4 + 3 throughout.
STRIP = """
units = { length = "m", time = "day", concentration = "mg/L" }
mesh = { rectangle = [[0, 0], [10, 2]], cells = [4, 1] }
boundary = { in = { where = "x < 1e-6", head = 21, concentration = "t + 3" }, right.head = 20 }
transport = { initial = "3 - x / 4", limit = 4 }
time = { start = 2024-03-01, end = 4, step = 0.5 }
output.every = 1
probes.farm = [6, 0.7]

[region.sand]
where = 1
model = "darcy"
hydraulic_conductivity = 10
porosity = 0.25
unconfined = false
"""
NAMES = "<b>farm</b>", "</script><img src=x onerror=alert(1)>", "%{y} &amp; {{ 7 }}"


def report(folder, *options):
    assert main(["report", str(folder), "--quiet", *options]) == 0
    return (folder / "report.html").read_text()


def text_of(page):
    """What a reader sees of a page, with single spaces."""
    bare = re.sub(r"<(script|style).*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", bare)).split())


def data_of(page):
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])


def image_of(data, figure, frame, view=0):
    """The x and y of a map's pixels, and their values; NaN outside, and in dry ground."""
    shown = data["maps"][figure]
    grid = data["views"][shown["views"][view]]
    x, y = (start + step * np.arange(count) for start, step, count in (grid["x"], grid["y"]))
    raw = zlib.decompress(base64.b64decode(shown["frames"][frame][view]["image"]))
    changes = np.frombuffer(raw, np.uint8).reshape(2, -1).T.copy().view("<i2")
    codes = changes.cumsum().reshape(len(y), len(x))
    scale = shown["scale"]
    values = scale["low"] + (scale["high"] - scale["low"]) * (codes - 2) / scale["steps"]
    return *np.meshgrid(x, y), np.where(codes < 2, np.nan, values)


def test_the_answers_budgets_and_maps_are_those_of_the_closed_form(solve, tmp_path):
    page = report(solve(STRIP).output)
    text, data = text_of(page), data_of(page)
    for words in (
        "Does the solute pass its limit of 4 mg/L at the probe “farm”?",
        "The run covers 4 days, from 1 March 2024, 00:00 to 5 March 2024, 00:00.",
        "The errors were not estimated.",
        "Above the limit Reaches the limit 2.5 days 3 March 2024, 12:00 Peak 5.5 mg/L",
        "the run's end, so it may rise further",
        "Time above the limit 1.5 days and still above it at the end",
        "Net flow in by in 2 m³/day per m",
        "Head at the probe “farm” 20.40 m",
        "In (g per m) Out (g per m) There at the start 8.75 Entering by the boundaries 40",
        "Leaving by the boundaries 20 There at the end 28.75 In all 48.75 48.75",
        "hydraulic_conductivity 10",
    ):
        assert words in text
    assert tmp_path.name not in page and str(ROOT) not in page and sys.prefix not in page

    [curve] = data["charts"][0]["curves"]
    assert curve["x"][1] == "2024-03-01 12:00:00" and data["charts"][0]["limit"] == 4
    assert curve["y"] == pytest.approx(1.5 + np.arange(9) / 2)
    for day in range(5):
        x, _, c = image_of(data, 0, day)
        assert c == pytest.approx(day - x / 4 + 3, abs=0.004)
    limit = next(line for line in data["maps"][0]["frames"][2][0]["lines"] if line["words"])
    assert limit["words"] == "the limit" and limit["x"] == pytest.approx([4, 4], abs=0.01)


def test_a_plan_and_a_section_at_map_coordinates(solve):
    """The water stands at 7 m in a block of 10, whose mesh is far from the origin."""
    block = """
    units = { length = "m", time = "day" }
    mesh = { box = [[5e5, 53e5, 0], [500200, 5300100, 10]], cells = [2, 1, 2] }
    boundary.left.head = 7
    [region.sand]
    where = 1
    model = "darcy"
    hydraulic_conductivity = 1
    unconfined = true
    """
    data = data_of(report(solve(block).output))
    assert data["maps"][0]["titles"] == [
        "From above: the water table",
        "Section A–A′. Stretched upward 5 times",
    ]
    x, _, table = image_of(data, 0, 0)
    assert table == pytest.approx(7, abs=0.002) and 5e5 < x.min() < x.max() < 500200
    _, z, head = image_of(data, 0, 0, view=1)
    assert np.isnan(head[z > 7.01]).all() and head[z < 6.99] == pytest.approx(7, abs=0.002)


@pytest.mark.long
def test_errors_that_were_estimated_or_missed(solve, write, tmp_path):
    """The pressure is cosh(x) / cosh(1), so tanh(1) = 0.76159 enters."""
    leaky = """
    mesh = { rectangle = [[0, 0], [1, 1]], cells = [1, 1] }
    region.all = { where = 1, model = "darcy", conductivity = 1, leakance = 1, leak_pressure = 0 }
    boundary.right.pressure = 1
    accuracy = { tolerance = 0.01, results = ["flow.boundary_flux.right"] }
    """

    def assert_inflow(text):
        value, error = re.search(r"Net flow in by right ([\d.]+) ± ([\d.]+)", text).groups()
        assert abs(float(value) - math.tanh(1)) <= 2 * float(error) < 0.02

    text = text_of(report(output := solve(leaky).output))
    assert "The estimated errors meet the tolerance of 1 %." in text
    assert_inflow(text)

    case = str(write(leaky))
    assert main(["converge", case, "--levels=3", "--quiet", f"--output={output}"]) == 0
    assert not (output / "report.html").exists()
    text = text_of(report(output))
    assert "The errors were estimated from 3 meshes." in text and "16 cells" in text
    assert_inflow(text)

    strict = "--set=accuracy.tolerance=1e-7", "--set=accuracy.most_cells=4"
    assert main(["run", case, *strict, "--quiet", f"--output={output}"]) == 1
    assert not (output / "report.html").exists()
    assert "The accuracy that was asked for was not met." in text_of(report(output))


@pytest.mark.parametrize("name", ["format-1", long("format-2-coupled")])
def test_results_of_earlier_releases(tmp_path, name):
    stored = shutil.copytree(ROOT / "tests" / name, tmp_path / "old.out")
    (stored / "case.json").write_text("a user's own")
    page = report(stored, "--title", "Phase <i>2</i>")
    assert text_of(page).startswith("Phase <i>2</i>") and "they have no case.json" in page
    assert len(data_of(page)["maps"][0]["times"]) > 1


@pytest.mark.long
def test_it_goes_with_its_run_and_spares_a_users_file(solve, tmp_path, capsys):
    def refusal(folder):
        assert main(["report", str(folder)]) == 2
        return capsys.readouterr().err

    output = solve(STRIP).output
    report(output)
    changes = "time.end=5", "boundary.in.concentration=9"
    assert not (solve(STRIP, *changes, restart=True).output / "report.html").exists()
    assert "boundary.in.concentration t + 3 9" in text_of(report(output))
    assert not (solve(STRIP).output / "report.html").exists()

    (output / "report.html").write_text("mine")
    assert "'report.html' was not written by Brinkflow" in refusal(output)
    assert (solve(STRIP).output / "report.html").read_text() == "mine"
    (output / "report.html").unlink()
    busy = Folder(output)
    busy.lock()
    assert "another run is writing" in refusal(output)
    busy.unlock()
    (output / "summary.json").unlink()
    assert "finish it with --restart" in refusal(output)
    shutil.copytree(output, tmp_path / "study" / "level-0")
    (tmp_path / "study" / "brinkflow.files").touch()
    assert "Finish it with --restart" in refusal(tmp_path / "study")
    assert "no such folder" in refusal(tmp_path / "none") and not (tmp_path / "none").exists()


def test_digits_follow_the_error():
    assert with_error(12.3456, 0.041) == ("12.35", "0.05")
    assert with_error(1234.5, 112) == ("1,230", "120")
    assert with_error(2.5, 1e-15) == ("2.50000", "0.00001")
    assert [number(x) for x in (0.9996, -1500.4, 0.00012, 100)] == ["1", "−1,500", "0.00012", "100"]
    assert number(9.9999e-8).split() == ["1", "×", "10⁻⁷"]


def test_a_long_history_keeps_its_peaks():
    values = np.sin(np.arange(100_003) / 50)
    values[[777, 90_001]] = 5, -5
    values[:300] = np.nan
    kept = thinned(values, 200)
    assert len(kept) <= 200 and {0, 777, 90_001, 100_002} <= set(kept.tolist())


@pytest.mark.long
def test_many_frames_are_thinned_to_fit(solve, monkeypatch):
    monkeypatch.setattr(maps, "_BYTES", 60_000)
    data = data_of(report(solve(STRIP, "output.every=0.04", "time.step=0.04").output))
    shown = data["maps"][0]
    assert len(json.dumps(data["maps"])) < 66_000 and "Of 101 stored times" in shown["note"]
    assert (shown["times"][0], shown["times"][-1]) == ("1 March 2024, 00:00", "5 March 2024, 00:00")


@pytest.mark.long
def test_the_demo_writes_it_also_under_mpirun(tmp_path):
    output = tmp_path / "out"
    sets = ["time.end=0.01", "output={}"]
    brinkflow_command("demo", "example1", "--output", output, sets=sets)
    assert text_of((output / "report.html").read_text()).startswith("Polynomial flow")
    brinkflow_command("report", output, ranks=2)
    assert "Errors against the exact solution" in (output / "report.html").read_text()
    assert "no such folder" in brinkflow_command("report", tmp_path / "x", ranks=2, status=2).stderr


def test_a_budget_with_a_lake_that_falls_adds_up(solve):
    basin = """
    units = { length = "m", time = "day" }
    mesh = { rectangle = [[0, 0], [4, 4]], cells = [1, 2] }
    region.pond = { where = "y > 2", model = "brinkman", viscosity = 86400 }
    region.bed = { where = "y<2", model = "darcy", hydraulic_conductivity = 1, unconfined = false }
    boundary.top = { free_surface = true, initial_head = 4, evaporation = 0.01 }
    boundary.bottom.head = 3.9
    time = { end = 0.1, step = 0.1 }
    """
    output = solve(basin).output
    totals = re.findall(r"In all (\S+) (\S+) ", text_of(report(output)))
    assert summary_of(output)["flow"]["level"] and len(totals) == 2
    assert all(gains == losses for gains, losses in totals)


def test_its_libraries_are_not_loaded_at_the_start():
    script = "import sys, brinkflow.commands; print({'jinja2', 'plotly'} & set(sys.modules))"
    assert execute([sys.executable, "-c", script]).stdout == "set()\n"


@needs_chromium
def test_in_a_browser_the_slider_moves_the_map_and_names_stay_text(solve, tmp_path):
    probes = "".join(f"probes.'{name}' = [{3 * n}, 1.3]\n" for n, name in enumerate(NAMES, 1))
    case = STRIP.replace("probes.farm = [6, 0.7]", probes).replace("mg/L", "<u>%{x}")
    report(output := solve(case).output, "--title", NAMES[1])
    browser = Browser(tmp_path / "profile")

    def texts(selector):
        return f"[...document.querySelectorAll('{selector}')].map((each) => each.textContent)"

    def point_at(selector, share):
        """Move the pointer into a plot, and return the texts of its label."""
        x, y = browser.evaluate(f"""(() => {{
            const area = document.querySelector('{selector} .nsewdrag');
            area.scrollIntoView({{block: 'center'}});
            const box = area.getBoundingClientRect();
            return [box.left + {share} * box.width, box.top + 0.8 * box.height];
        }})()""")
        browser.call("Input.dispatchMouseEvent", type="mouseMoved", x=x, y=y)
        return browser.wait_for(f"{texts(f'{selector} .hoverlayer text')}.join('|')")

    try:
        browser.open(output / "report.html")
        assert browser.evaluate(texts("h1")) == [NAMES[1]]
        assert set(NAMES) <= set(browser.evaluate(texts(".chart .legendtext")))
        assert set(NAMES) <= set(browser.evaluate(texts(".map .textpoint")))
        label = point_at(".chart", 0.5)
        assert all(name in label for name in NAMES)

        picture = "document.querySelector('.map image').getAttribute('href')"
        last = browser.evaluate(picture)
        browser.evaluate("document.querySelector('.map input').focus()")
        browser.call("Input.dispatchKeyEvent", type="keyDown", key="Home", windowsVirtualKeyCode=36)
        browser.wait_for("document.querySelector('.map output').textContent.startsWith('1 March')")
        assert browser.evaluate(picture) != last
        found = re.match(r"concentration \(<u>%\{x\}\): ([\d.]+)at", point_at(".map", 0.4))
        assert float(found[1]) == pytest.approx(3 - 4 / 4, abs=0.02)

        browser.set_width(360)
        browser.wait_for("document.querySelector('.map .main-svg').clientWidth < 360")
        assert browser.evaluate("document.documentElement.scrollWidth") <= 360
        assert not browser.evaluate("document.querySelector('b, u, img')") and not browser.faults()
    finally:
        browser.close()
