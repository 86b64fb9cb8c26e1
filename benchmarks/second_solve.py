"""A second `Simulation.solve` of a steady flow, with another conductivity, beside a whole `run`."""

import argparse
import gc
import tempfile
import time
from pathlib import Path
from statistics import median

import brinkflow

# isort: split
from common import ROOT, table

#: A case, and the region and the key of the conductivity that changes.
JOBS = {
    "lake": (ROOT / "demos/lake/lake.toml", "aquifer", "conductivity"),
    "pond": (ROOT / "demos/pond/pond.toml", "sand", "permeability"),
    "square": (ROOT / "benchmarks/cases/square.toml", "sand", "conductivity"),
}


def steady_flow(name):
    """A job's case without its solutes, and with its conductivity times the parameter `factor`."""
    path, region, key = JOBS[name]
    case = brinkflow.load_case(path)
    case.time = case.output = None
    case.mesh.cells = case.mesh.cells and [100, 100]
    case.parameters["factor"] = 1
    setattr(case.region[region], key, f"factor * ({getattr(case.region[region], key)})")
    return case


def cpu_seconds(action, *arguments, **options):
    start = time.process_time()
    action(*arguments, **options)
    return time.process_time() - start


def resident_megabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=JOBS, help=f"of {', '.join(JOBS)}")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--solves", type=int, default=200, help="for the memory")
    options = parser.parse_args()
    row = table("Case", "Cells", "`run`, s", "`solve`, s", "Ratio", "MB gained")
    for name in options.jobs:
        case = steady_flow(name)
        simulation = brinkflow.Simulation(case)
        cells = simulation.solve().summary["mesh"]["cells"]
        runs = []
        solves = []
        for number in range(options.rounds):
            with tempfile.TemporaryDirectory() as folder:
                runs.append(cpu_seconds(brinkflow.run, case, folder))
            solves.append(cpu_seconds(simulation.solve, factor=2 + number))
        before = resident_megabytes()
        for number in range(options.solves):
            simulation.solve(factor=1 + number / options.solves)
        ratio = median(solve / run for solve, run in zip(solves, runs, strict=True))
        row(f"`{name}`", cells, median(runs), median(solves), ratio, resident_megabytes() - before)


if __name__ == "__main__":
    main()
