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

ROOT = Path(__file__).parents[1]
CASES, LAKE = ROOT / "benchmarks" / "cases", ROOT / "demos" / "lake" / "lake.toml"
#: The paper's own steps, and the frames and probes of its Example 3.
PAPER_LAKE = (
    "time={end=6, step=1e-3, scheme='euler'}",
    "transport.limiter=false",
    "output.times=[1, 3, 6]",
    "probes={lake=[0.5, 0.75], aquifer=[0.5, 0.25]}",
)


def launcher(ranks):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    return [shutil.which("mpirun", path=path), "-n", str(ranks)] if ranks > 1 else []


def peer_environment(name, *packages):
    """The programs of an environment under benchmarks/.peer, which is made on first use."""
    home = ROOT / "benchmarks" / ".peer" / name
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([home / "bin/pip", "install", "-q", *packages], check=True)
        (home / "ready").touch()
    return home / "bin"


def install(commit, folder):
    """Lay a commit out as the package, in a folder for PYTHONPATH."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    package = folder / "brinkflow"
    package.mkdir()
    subprocess.run(["tar", "-x", "-C", package], input=archive.stdout, check=True)
    for module in (package / "app").glob("*.py"):
        module.rename(package / module.name)


def timed(line, one_core=False, environment=None):
    """A command's output, its wall time in seconds, and its largest process in GiB."""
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
    """A run's summary, with the process's `wall` and `cpu` time and its `memory`, and what `read`
    finds.

    One rank gets one core.
    """
    with tempfile.TemporaryDirectory() as folder:
        line = [*launcher(ranks), python, "-m", "brinkflow", "run", case, "--quiet"]
        line += ["--output", folder, *(f"--set={override}" for override in overrides)]
        before = os.times()
        _, wall, memory = timed(line, ranks == 1, environment)
        cpu = sum(os.times()[2:4]) - sum(before[2:4])  # the children's, as user and as system
        summary = json.loads(Path(folder, "summary.json").read_text()) | read(Path(folder))
    return summary | {"wall": wall, "cpu": cpu, "memory": memory}


def compared(pairs, stage=None):
    """For pairs of runs: what is timed, the two median times, and their ratio with its range."""
    times = [[run["seconds"][stage] if stage else run["wall"] for run in pair] for pair in pairs]
    ratios = [first / second for first, second in times]
    return (
        f"`seconds.{stage}`" if stage else "whole process",
        *map(median, zip(*times, strict=True)),
        median(ratios),
        f"{min(ratios):.3g} to {max(ratios):.3g}",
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
