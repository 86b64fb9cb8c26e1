"""Running Brinkflow as a user would, and timing it."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
CASES = ROOT / "benchmarks" / "cases"
LAKE = ROOT / "demos" / "lake" / "lake.toml"
#: Overrides that give the lake the time steps, frames and probes of the paper's Example 3.
PAPER_LAKE = (
    "time={end=6, step=1e-3, scheme='euler'}",
    "transport.limiter=false",
    "output.times=[1, 3, 6]",
    "probes={lake=[0.5, 0.75], aquifer=[0.5, 0.25]}",
)


def launcher(ranks):
    """The words that go before a command to run it on so many ranks."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return [shutil.which("mpirun", path=path), "-n", str(ranks)] if ranks > 1 else []


def peer_environment(name, *packages):
    """The bin/ folder of a venv with these packages. On first use it is made, in .peer/."""
    home = ROOT / "benchmarks" / ".peer" / name
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([home / "bin/pip", "install", "-q", *packages], check=True)
        (home / "ready").touch()
    return home / "bin"


def install(commit, folder):
    """Unpack a commit as the package `brinkflow`, in a folder that can go on PYTHONPATH."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    package = folder / "brinkflow"
    package.mkdir()
    subprocess.run(["tar", "-x", "-C", package], input=archive.stdout, check=True)
    for module in (package / "app").glob("*.py"):
        module.rename(package / module.name)


def timed(line, one_core=False, environment=None):
    """Run a command. Returns its output, its wall seconds, and its largest process's peak GiB."""
    variables = os.environ | (environment or {})
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    core = {min(os.sched_getaffinity(0))}
    start = time.perf_counter()
    process = subprocess.Popen(
        list(map(str, line)),
        stdout=subprocess.PIPE,
        text=True,
        env=variables,
        preexec_fn=(lambda: os.sched_setaffinity(0, core)) if one_core else None,
    )
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {line}")
    return output, time.perf_counter() - start, usage.ru_maxrss / 2**20


def brinkflow(
    case, *overrides, ranks=1, environment=None, read=lambda folder: {}, python=sys.executable
):
    """Run a case in a new process, and return its summary. A serial run is pinned to one core.

    The summary gains the process's `wall` and `cpu` seconds, and its peak `memory` in GiB.

    Args:
        overrides: The values of `--set`.
        read: Given the output folder before it is deleted, it returns more entries for the summary.
    """
    with tempfile.TemporaryDirectory() as folder:
        line = [*launcher(ranks), python, "-m", "brinkflow", "run", case, "--quiet"]
        line += ["--output", folder, *(f"--set={override}" for override in overrides)]
        cpu_before = _children_cpu_seconds()
        _, wall, memory = timed(line, ranks == 1, environment)
        cpu = _children_cpu_seconds() - cpu_before
        summary = json.loads(Path(folder, "summary.json").read_text()) | read(Path(folder))
    return summary | {"wall": wall, "cpu": cpu, "memory": memory}


def _children_cpu_seconds():
    times = os.times()
    return times.children_user + times.children_system


class Comparison(NamedTuple):
    """The times of two kinds of run, as the cells of a table's row.

    Attributes:
        measure: What is timed.
        first, second: The median seconds of each kind.
        ratio, ratio_range: The median of first / second over the pairs, and its range as text.
    """

    measure: str
    first: float
    second: float
    ratio: float
    ratio_range: str


def compared(pairs, stage=None):
    """Compare pairs of summaries by a `stage` of their "seconds", or else by their wall time."""
    times = [[run["seconds"][stage] if stage else run["wall"] for run in pair] for pair in pairs]
    ratios = [first / second for first, second in times]
    return Comparison(
        measure=f"`seconds.{stage}`" if stage else "whole process",
        first=median(first for first, _ in times),
        second=median(second for _, second in times),
        ratio=median(ratios),
        ratio_range=f"{min(ratios):.3g} to {max(ratios):.3g}",
    )


def table(*headings):
    """Prints a Markdown table's head, and returns a function that prints a row."""

    def row(*cells):
        texts = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
        print("| " + " | ".join(texts) + " |", flush=True)

    print()
    row(*headings)
    row(*["---"] * len(headings))
    return row
