"""Paths, commands and readers that tests share."""

import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

import brinkflow
from brinkflow.casefile.load import read_case

ROOT = Path(__file__).parents[1]
CASES, SHARED = ROOT / "tests" / "cases", ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not (SHARED / "data").is_dir(), reason="the public data sets are not in ../shared/data"
)
needs_paraview = pytest.mark.skipif(
    not shutil.which("pvpython") and not os.environ.get("CI"), reason="ParaView is not installed"
)


def demo(name):
    return ROOT / "demos" / name / f"{name}.toml"


LAKE = demo("lake")
#: For a test on a mesh that is too coarse for its results, and that is about something else.
UNCHECKED = "solver.check_resolution=false"
PAPER_STEPS = ("time.step=1e-3", "time.scheme=euler", "transport.limiter=false")


def manual_case(title, language="toml"):
    """The case, or its mesh, under this heading in the manual's pages on solutes and on flow."""
    manual = "".join((ROOT / "docs" / name).read_text() for name in ("solutes.md", "flow.md"))
    section = manual.partition(f"# {title}\n")[2]
    return section.partition(f"```{language}\n")[2].partition("```")[0]


def launcher(ranks, python=sys.executable):
    mpirun = shutil.which("mpirun", path=f"{Path(python).parent}:{os.environ['PATH']}")
    return [mpirun, "-n", str(ranks)] if ranks > 1 else []


def command_line(*arguments, ranks=1, sets=()):
    overrides = [word for override in sets for word in ("--set", override)]
    return [*launcher(ranks), sys.executable, "-m", "brinkflow", *map(str, arguments), *overrides]


def execute(line, status=0, timeout=240, **options):
    done = subprocess.run(line, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def brinkflow_command(*arguments, ranks=1, sets=(), **options):
    return execute(command_line(*arguments, ranks=ranks, sets=sets), **options)


def paraview(*arguments, display=False, **options):
    # Debian's pvpython takes its libraries from the first python3 on PATH.
    program = shutil.which("pvpython")
    environment = os.environ | {"PATH": f"{os.path.dirname(program)}:{os.environ['PATH']}"}
    # An X server resets when its last client leaves, and ParaView connects several times over.
    server = ["xvfb-run", "-a", "-s", "-screen 0 1280x1024x24 -noreset"]
    line = server * display + [program, *map(str, arguments)]
    return execute(line, env=environment, **options)


def run_many(folder, jobs, ranks):
    """Runs (case, overrides) pairs in one launch. Gives each one's summary, or its error."""
    listing = folder / f"jobs-{ranks}.json"
    listing.write_text(json.dumps([[str(case), [UNCHECKED, *sets]] for case, sets in jobs]))
    execute([*launcher(ranks), sys.executable, ROOT / "tests" / "many.py", listing], timeout=600)
    return json.loads(listing.with_suffix(".out").read_text())


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def solutes_of(summary):
    """Each solute's table, named or not."""
    return summary.get("solutes", {"c": summary["transport"]})


def history_of(folder):
    with open(folder / "history.csv", newline="", encoding="utf-8") as file:
        headings, *rows = csv.reader(file)
    columns = zip(headings, np.array(rows).T, strict=True)
    return {name: cells.astype(float) for name, cells in columns if name != "date"}


def frames_of(folder):
    """Each frame's arrays by name, read through the XML as any XDMF reader would."""
    frames = []
    with h5py.File(folder / "solution.h5", "r", locking=False) as data:
        for grid in ElementTree.parse(folder / "solution.xdmf").findall("Domain/Grid/Grid"):
            frame = {"time": float(grid.find("Time").get("Value"))}
            for item in grid.findall("*[DataItem]"):
                frame[item.get("Name", item.tag)] = data[item[0].text.partition(":")[2]][...]
            frames.append(frame)
    return frames


def assert_same_results(first, second, tolerance=1e-8):
    """All frames and history rows agree, relative to each array's largest value."""
    for a, b in zip(frames_of(first), frames_of(second), strict=True):
        assert a.keys() == b.keys()
        for name in a:
            assert np.abs(a[name] - b[name]).max() <= tolerance * np.abs(a[name]).max(), name
    if (first / "history.csv").exists():
        a, b = history_of(first), history_of(second)
        assert list(a) == list(b)
        scale = max(np.abs(column).max() for name, column in a.items() if name != "time")
        for name in a:
            np.testing.assert_allclose(a[name], b[name], rtol=0, atol=tolerance * scale)


def integrate(expression):
    from dolfinx import fem

    return fem.assemble_scalar(fem.form(expression))


def orders(errors):
    return np.log2(np.array(errors[:-1]) / np.array(errors[1:]))


def long(*values):
    """A set of a test's parameters that runs only with --long."""
    return pytest.param(*values, marks=pytest.mark.long)


def assert_ranks_and_restarts_agree(folder, case, sets, ranks):
    """A run on so many ranks is stopped after its middle frame. Returns its summary."""
    whole, parts = folder / "whole", folder / "parts"
    sets = [*sets, UNCHECKED]
    brinkflow.run(read_case(case, sets), whole, quiet=True)
    execute([*launcher(ranks), sys.executable, ROOT / "tests" / "stopped.py", case, parts, *sets])
    assert len(frames_of(parts)) == 2
    brinkflow_command("run", case, "--output", parts, "--restart", sets=sets, ranks=2)
    assert_same_results(whole, parts)
    return summary_of(parts)
