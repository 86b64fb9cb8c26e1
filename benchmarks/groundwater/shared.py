"""What opengeosys.py and modflow6.py share: timing, sampling a grid, and the command line."""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from problems import PROBLEMS
from scipy.interpolate import make_interp_spline


def timed(command, folder):
    """A program's wall time, in seconds."""
    threads = {"OMP_NUM_THREADS": "1", "OGS_ASM_THREADS": "1"}
    start = time.perf_counter()
    with open(folder / "log", "w") as log:
        done = subprocess.run(command, cwd=folder, stdout=log, stderr=log, env=os.environ | threads)
    if done.returncode:
        raise SystemExit((folder / "log").read_text()[-1500:])
    return time.perf_counter() - start


def places(lines):
    """The points of the grid with these coordinates along each axis; shape (..., dim)."""
    return np.stack(np.meshgrid(*lines[::-1], indexing="ij")[::-1], axis=-1)


def sample(lines, values, points):
    """Interpolate a grid's values at points, by cubic splines. This favours the peers.

    `lines` has the grid's coordinates along each axis.
    """
    found = []
    for point in points:
        rest = values
        for line, x in zip(lines[::-1], point[::-1], strict=True):
            rest = make_interp_spline(line, rest)(x)
        found.append(float(rest))
    return np.array(found)


def compensated(problem, speed, steps):
    """The longitudinal dispersivity, less backward Euler's numerical one, |v| dt / 2.

    It stays at least the transverse dispersivity. This favours the peers.
    """
    along, across = problem.dispersivity
    return np.maximum(along - speed * problem.end / steps / 2, across)


def main(solve, description):
    """Solve the problem that the command line names, and print the time and the error as JSON.

    `solve(problem, options, folder)` returns its seconds and the values to compare.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("program", type=os.path.abspath)
    parser.add_argument("problem", choices=PROBLEMS)
    parser.add_argument("n", type=int, help="the cells along x")
    parser.add_argument("steps", type=int, help="for an outflow, a multiple of 50")
    parser.add_argument("scheme", nargs="?")
    options = parser.parse_args()
    problem = PROBLEMS[options.problem]
    with tempfile.TemporaryDirectory() as folder:
        seconds, values = solve(problem, options, Path(folder))
    print(json.dumps({"seconds": seconds, "error": problem.error(values)}))
