"""The manual's examples run, and its reference is whole."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest
from support import CASES, ROOT, demo, execute, history_of, solutes_of, summary_of

import brinkflow
from brinkflow.casefile.coefficient import Dependence
from brinkflow.casefile.declaration import Shape, choices_of, quantities_of
from brinkflow.casefile.load import keys_of, read_case
from brinkflow.casefile.resolve import resolve
from brinkflow.casefile.site import LAYER_KEYS
from brinkflow.casefile.values import RANDOM_KEYS, RASTER_KEYS
from brinkflow.core.expressions.graph import FUNCTIONS
from brinkflow.demo import catalogue

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
ON_PATH = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}


def blocks(language, *pages):
    text = "".join(page.read_text() for page in pages)
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.fixture
def pond(write, tmp_path):
    for language in ("geo", "toml"):
        [text] = blocks(language, DOCS / "tutorial.md")
        write(text, f"pond.{language}")
    return tmp_path


@pytest.mark.long
def test_the_tutorial(pond):
    script = "".join(blocks("sh", DOCS / "tutorial.md"))
    assert "warning" not in execute(["bash", "-ec", script], cwd=pond, env=ON_PATH).stderr.lower()
    coarse, fine = (summary_of(pond / name) for name in ("pond.out", "finer.out/level-1"))
    leakage, budget = coarse["flow"]["interface_flux"], coarse["transport"]["budget"]
    assert leakage == pytest.approx(2 / 86400 + coarse["flow"]["boundary_flux"]["far"])
    assert budget["sinks"] > 0.5 * budget["inflow"] >= 0.5 * 0.1 * 2 * 86400 * leakage * (1 - 1e-9)
    assert budget["sinks"] == pytest.approx(fine["transport"]["budget"]["sinks"], rel=0.02)
    assert (pond / "pond.out" / "breakthrough.png").exists()
    answer = summary_of(pond / "drum.out")
    assert answer["accuracy"]["met"]
    assert answer["transport"]["budget"]["sources"] == pytest.approx(2)
    assert "meet the tolerance of 5" in (pond / "drum.out" / "report.html").read_text()


def test_the_second_tutorial_builds_the_demo_from_the_files_of_its_script(tmp_path):
    typed = "".join(blocks("toml", DOCS / "tutorial-site.md"))
    assert tomllib.loads(typed) == tomllib.loads(demo("valley").read_text())
    execute([sys.executable, demo("valley").with_name("make_files.py")], cwd=tmp_path)
    made, shipped = (
        resolve(read_case(path)).mesh
        for path in (shutil.copy(demo("valley"), tmp_path), demo("valley"))
    )
    assert made.lakes[0].area.equals_exact(shipped.lakes[0].area, 0.02)
    for one, other in zip(made.layers, shipped.layers, strict=True):
        assert one.bottom.raster.values == pytest.approx(other.bottom.raster.values, abs=0.011)


@pytest.mark.long
def test_the_second_tutorial(tmp_path):
    for pattern in ("*.tif", "*.geojson", "*.toml"):
        for file in demo("valley").parent.glob(pattern):
            shutil.copy(file, tmp_path)
    script = "".join(blocks("sh", DOCS / "tutorial-site.md"))
    execute(["bash", "-ec", script], cwd=tmp_path, env=ON_PATH, timeout=600)
    summary = summary_of(tmp_path / "valley.out")
    capture = summary["pathlines"]["capture"]
    marked = summary["wells"]["supply"]["lake_water"]
    assert capture["share"]["lake"] == pytest.approx(marked, abs=0.03)
    # A year's pumping fills the pores of a disc of sand, which is about 17 m thick at the well.
    assert capture["zones"]["areas"][0] == pytest.approx(600 * 365 / (0.3 * 17), rel=0.15)
    for name in ("map.png", "map-sand.pdf", "section.pdf", "gis/results.gpkg"):
        assert (tmp_path / "valley.out" / name).exists()
    assert (tmp_path / "valley-site.png").exists()


def test_every_python_example(pond):
    done = execute([sys.executable, "-c", "".join(blocks("python", *PAGES))], cwd=pond)
    low, high = map(float, done.stdout.split())
    assert 0 < low < high


@pytest.mark.parametrize(
    "text",
    blocks("toml", *(p for p in PAGES if p.name not in ("flow.md", "tutorial-site.md"))),
    ids=lambda text: text[:12],
)
def test_every_case(pond, solve, text):
    """Those of flow.md are the solver's benchmarks, and the second tutorial's are parts."""
    summary = solve(text, is_checked=True).summary
    assert "resolution" not in summary["seconds"]
    budgets = [*summary["flow"]["region_budget"].values()]
    if "transport" in summary:
        budgets = [table["budget"] for table in solutes_of(summary).values()]
    assert all(budget["error"] < 1e-10 for budget in budgets)


SECTIONS = {
    "[series.NAME]": brinkflow.Series,
    "[mesh]": brinkflow.Mesh,
    "[site]": brinkflow.Site,
    "[site.lake.NAME]": brinkflow.Lake,
    "[site.zone.NAME]": brinkflow.Zone,
    "[discretization]": brinkflow.Discretization,
    "[units]": brinkflow.Units,
    "[fluid]": brinkflow.Fluid,
    "[region.NAME]": brinkflow.Region,
    "[region.NAME.exact]": brinkflow.Exact,
    "[interface]": brinkflow.Interface,
    "[boundary.NAME]": brinkflow.Boundary,
    "[well.NAME]": brinkflow.Well,
    "[spill.NAME]": brinkflow.Spill,
    "[solute.NAME]": brinkflow.Solute,
    "[transport]": brinkflow.Transport,
    "[time]": brinkflow.Time,
    "[output]": brinkflow.Output,
    "[profile.NAME]": brinkflow.Profile,
    "[pathlines.NAME]": brinkflow.Pathlines,
    "[membrane.NAME]": brinkflow.Membrane,
    "[accuracy]": brinkflow.Accuracy,
    "[solver]": brinkflow.Solver,
}


def reference():
    """The sections of case-file.md, by their titles."""
    page = (DOCS / "case-file.md").read_text()
    parts = re.split(r"^#+ `?(.*?)`?\n", page, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def row_of(title, key):
    """The cells of a key's row in the reference, after the first."""
    [row] = re.findall(rf"^\| [^|]*?`{key}`[^|]*\| *(.*) \|$", reference()[title], re.MULTILINE)
    return [cell.strip() for cell in row.split("|")]


@pytest.mark.parametrize("title", ["[region.NAME]", "[boundary.NAME]", "[well.NAME]"])
def test_the_reference_agrees_with_the_declarations(title):
    for key, declared in quantities_of(SECTIONS[title]).items():
        default, meaning = row_of(title, key)
        assert ("May use `t`" in meaning) == (Dependence.TIME in declared.variables), key
        assert ("May be a tensor" in meaning) == (declared.shape is Shape.TENSOR), key
        if isinstance(declared.default, int | float):
            assert re.match(rf"(`\[)?{declared.default:g}\b", default), key
        if len(declared.models) == 1 and not declared.stands_for:
            assert meaning.startswith(f"{declared.models[0].title()} only"), key
        assert declared.needs is None or f"`{declared.needs}`" in meaning, key


def test_the_reference_lists_every_word():
    for title, table in SECTIONS.items():
        for key, words in choices_of(table).items():
            assert all(f'`"{word}"`' in " ".join(row_of(title, key)) for word in words), key


def test_the_reference_lists_every_key():
    sections = reference()

    def listed(title):
        cells = re.findall(r"^\| (`.*?) \|", sections[title], re.MULTILINE)
        return {key for cell in cells for key in re.findall(r"`(\w+)`", cell)}

    tables = {title.strip("[]").split(".")[0] for title in sections if title.startswith("[")}
    assert tables == set(keys_of(brinkflow.Case))
    for title, table in SECTIONS.items():
        assert listed(title) == set(keys_of(table))
    assert listed("Layers") == set(LAYER_KEYS)
    assert listed("Fields") == {*RANDOM_KEYS, *RASTER_KEYS}
    assert all(f"`{name}" in sections["Values"] for name in FUNCTIONS)
    assert all(f"`{name}" in (DOCS / "python.md").read_text() for name in brinkflow.__all__)


def test_the_gallery_has_every_demo():
    assert sorted(re.findall(r"brinkflow demo (\w+)", (DOCS / "gallery.md").read_text())) == list(
        catalogue()
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]


@pytest.mark.long
def test_the_slurm_script_checkpoints_and_resumes(write, tmp_path):
    """With stand-ins for Slurm's two commands."""
    write(
        '#!/bin/bash\necho "$SLURM_MPI_TYPE" > kind; exec mpirun -n 2 "$@" --set time.end=2', "srun"
    ).chmod(0o755)
    write('#!/bin/bash\necho "$@" > requeued', "scontrol").chmod(0o755)
    environment = ON_PATH | {"PATH": f"{tmp_path}:{ON_PATH['PATH']}", "SLURM_JOB_ID": "7"}
    line, output = ["bash", DOCS / "slurm.sh", CASES / "site.toml"], tmp_path / "site.out"
    with subprocess.Popen(line, cwd=tmp_path, env=environment) as job:
        while job.poll() is None and not (output / "solution.xdmf").exists():
            time.sleep(0.002)
        job.send_signal(signal.SIGUSR1)
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    assert (tmp_path / "kind").read_text().strip() == "pmi2"
    assert history_of(output)["time"][-1] < 2
    assert "Going on from the checkpoint" in execute(line, cwd=tmp_path, env=environment).stderr
    assert summary_of(output)["transport"]["time"] == 2
