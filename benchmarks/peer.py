"""Brinkflow and NGSolve, back to back on one core, with a check that their answers agree.

NGSolve is installed on first use, into an environment of its own under benchmarks/.peer.
"""

import argparse
import json
import math
import subprocess
import sys
from pathlib import Path
from statistics import median

from common import LAKE, PAPER_LAKE, ROOT, brinkflow, table, timed

HERE = Path(__file__).parent
SMOOTH = ROOT / "demos" / "example2" / "example2.toml"


def peer_python():
    home = HERE / ".peer"
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run(
            [home / "bin/pip", "install", "-q", "ngsolve==6.2.2608", "scipy"], check=True
        )
        (home / "ready").touch()
    return home / "bin/python"


def agree(what, ours, theirs, tolerance):
    if not math.dist(ours, theirs) <= tolerance:
        raise SystemExit(f"The answers differ in {what}: {ours} and {theirs}.")


def compare_lakes(ours, theirs, tolerance):
    flow, results = ours["flow"], theirs["results"]
    agree("the flux", [flow["interface_flux"]], [results["interface_flux"]], 1e-9)
    agree("the pressure", [flow["mean_pressure"]["lake"]], [results["mean_p_B"]], 2e-4)
    plume = list(results["plume"].values())[-1]
    agree("the centroid", ours["transport"]["centroid"], plume["centroid"], tolerance)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", help="an interpreter that has NGSolve already")
    python = parser.parse_args().python or peer_python()

    def peer(case, n, degree=1, steps=None):
        line = [python, HERE / "ngsolve_hdg.py", "--case", case, "--n", n, "--degree", degree]
        output, wall, _ = timed(line + (["--steps", steps] if steps else []), one_core=True)
        return json.loads(output) | {"wall": wall}

    def ours(*arguments):
        """The median of three runs, by wall time."""
        return sorted((brinkflow(*arguments) for _ in range(3)), key=lambda run: run["wall"])[1]

    for degree in (1, 2):  # warms the compiler's cache
        brinkflow(SMOOTH, f"discretization.degree={degree}")
    row = table("Problem", "Measure", "NGSolve, s", "Brinkflow, s", "Ratio")

    def whole(name, a, b):
        row(name, "whole process", b["wall"], a["wall"], b["wall"] / a["wall"])

    theirs, mine = peer("lake", 64), ours(LAKE, *PAPER_LAKE)
    compare_lakes(mine, theirs, 1e-4)
    whole("Lake, 64 x 64, 6,000 steps", mine, theirs)
    mine = ours(LAKE)
    compare_lakes(mine, theirs, 5e-4)
    whole(
        f"The same, against our defaults: {mine['transport']['steps']} limited steps", mine, theirs
    )

    for n, degree in ((128, 1), (64, 2)):
        sets = (f"mesh.parameters.n={n}", f"discretization.degree={degree}", "time.end=1e-3")
        pairs = [
            (brinkflow(LAKE, *PAPER_LAKE, *sets, "output={}"), peer("lake", n, degree, 1))
            for _ in range(3)
        ]
        compare_lakes(*pairs[0], 1e-4)
        a, b = (median(pair[i]["seconds"]["flow"] for pair in pairs) for i in (0, 1))
        row(f"Lake's flow, {n} x {n}, degree {degree}", "`seconds.flow`", b, a, b / a)

    sets = ("discretization.degree=2", "time.end=1", "output.times=[1]")
    theirs, mine = peer("lake", 64, 2, 1000), ours(LAKE, *PAPER_LAKE, *sets)
    compare_lakes(mine, theirs, 1e-4)
    whole("Lake, 64 x 64, degree 2, 1,000 steps", mine, theirs)

    errors = []
    for degree in (1, 2):
        sets = (f"discretization.degree={degree}", "output.every=0.1")
        mine, theirs = (
            ours(
                SMOOTH,
                *sets,
                "mesh={rectangle=[[0, 0], [1, 1]], cells=[64, 32]}",
                'region.brinkman.where="x < 0.5"',
                'region.darcy.where="x > 0.5"',
                "boundary.all.where=1",
                "discretization.variant=consistent",
            ),
            peer("smooth", 32, degree),
        )
        whole(f"Smooth (Example 2), 64 x 32, degree {degree}", mine, theirs)
        for name, part, key in (
            ("u_B", "brinkman", "velocity"),
            ("u_D", "darcy", "velocity"),
            ("c", "transport", "concentration"),
        ):
            errors.append(
                (degree, name, theirs["results"]["l2_errors"][name], mine["errors"][part][key])
            )
    row = table("Degree", "L2 error of", "NGSolve", "Brinkflow")
    for degree, name, a, b in errors:
        row(degree, name, f"{a:.2e}", f"{b:.2e}")
        if b > 3 * a:
            raise SystemExit(f"Our error in {name} is more than three times NGSolve's.")


if __name__ == "__main__":
    main()
