"""The time of 10,000 pathlines beside that of their flow, on one rank and by CPU time."""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median

import brinkflow
from brinkflow.casefile.load import read_case

# isort: split
from common import table

#: A well beside a river, in ground whose conductivity varies from cell to cell.
CASE = """
units = { length = "m", time = "day" }
boundary = { left.head = 30, right.head = 28 }
pathlines.lines = { boundary = "left", count = 10000 }

[region.sand]
where = 1
model = "darcy"
porosity = 0.25
hydraulic_conductivity = { random = "log-uniform", min = 3, max = 30, seed = 1 }
"""
MAP = "region.sand.thickness=20", "well.supply={at=[700, 500], rate=-200}"
SOLID = ("well.supply={screen=[[700, 500, 0], [700, 500, 10]], rate=-200}",)
JOBS = {
    "small map": ("mesh={rectangle=[[0, 0], [1000, 1000]], cells=[100, 100]}", *MAP),
    "map": ("mesh={rectangle=[[0, 0], [1000, 1000]], cells=[300, 300]}", *MAP),
    "3D": ("mesh={box=[[0, 0, 0], [1000, 1000, 20]], cells=[30, 30, 5]}", *SOLID),
}


def cpu_seconds(path, overrides):
    """The summary of a solve in memory, with the parts of its `seconds` in CPU time."""
    case = read_case(path, overrides)
    wall_clock, time.perf_counter = time.perf_counter, time.process_time
    try:
        return brinkflow.Simulation(case).solve().summary
    finally:
        time.perf_counter = wall_clock


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=JOBS, help=f"of {', '.join(JOBS)}")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    row = table("Case", "Cells", "Flow, s", "Pathlines, s", "Ratio")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.toml")
        path.write_text(CASE)
        for name in options.jobs:
            summaries = [cpu_seconds(path, JOBS[name]) for _ in range(options.rounds)]
            flow, lines = (
                median(summary["seconds"][part] for summary in summaries)
                for part in ("flow", "pathlines")
            )
            row(name, summaries[0]["mesh"]["cells"], flow, lines, lines / flow)


if __name__ == "__main__":
    main()
