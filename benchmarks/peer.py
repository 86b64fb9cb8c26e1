"""Brinkflow and NGSolve, back to back on one core, with a check that their answers agree.

NGSolve is installed on first use, into an environment of its own under benchmarks/.peer.
"""

import argparse
import json
import math
from pathlib import Path

from common import LAKE, PAPER_LAKE, ROOT, brinkflow, compared, peer_environment, table, timed

HERE = Path(__file__).parent
SMOOTH = ROOT / "demos" / "example2" / "example2.toml"


def agree(what, ours, theirs, tolerance):
    """Stop if two vectors are further apart than the tolerance."""
    if not math.dist(ours, theirs) <= tolerance:
        raise SystemExit(f"The answers differ in {what}: {ours} and {theirs}.")


def compare_lakes(ours, theirs, tolerance):
    """Stop if the flows differ, or if the plumes' last centroids differ by over `tolerance`."""
    flow = ours["flow"]
    results = theirs["results"]
    agree("the flux", [flow["interface_flux"]], [results["interface_flux"]], 1e-9)
    agree("the pressure", [flow["mean_pressure"]["lake"]], [results["mean_p_B"]], 2e-4)
    plume = list(results["plume"].values())[-1]
    agree("the centroid", ours["transport"]["centroid"], plume["centroid"], tolerance)


class Contest:
    """Times both programs. Their runs alternate, so a drift in the machine's speed affects both."""

    def __init__(self, python, rounds):
        self._python = python
        self._rounds = rounds
        self._row = table("Problem", "Measure", "NGSolve, s", "Brinkflow, s", "Ratio", "Its range")

    def run(self, case, n, degree, steps, *ours):
        """Run NGSolve's `case`, and each of `ours`, which are tuples of arguments for `brinkflow`.

        Returns:
            For each of `ours`, a pair (Brinkflow's results, NGSolve's results) from each round.
        """
        line = [self._python, HERE / "ngsolve_hdg.py", "--case", case, "--n", n]
        rounds = []
        for _ in range(self._rounds):
            output, wall, _ = timed([*line, "--degree", degree, "--steps", steps], one_core=True)
            theirs = json.loads(output) | {"wall": wall}
            rounds.append([(brinkflow(*arguments), theirs) for arguments in ours])
        return list(zip(*rounds, strict=True))

    def report(self, name, pairs, stage=None):
        self._row(name, *compared([(theirs, ours) for ours, theirs in pairs], stage))


def lakes(contest):
    paper, default = contest.run("lake", 64, 1, 6000, (LAKE, *PAPER_LAKE), (LAKE,))
    compare_lakes(*paper[0], 1e-4)
    compare_lakes(*default[0], 5e-4)
    contest.report("Lake, 64 x 64, 6,000 steps", paper)
    contest.report(
        f"The same, against our {default[0][0]['transport']['steps']} default steps", default
    )
    [pairs] = contest.run("lake", 64, 2, 6000, (LAKE, *PAPER_LAKE, "discretization.degree=2"))
    compare_lakes(*pairs[0], 1e-4)
    contest.report("Lake, 64 x 64, degree 2, 6,000 steps", pairs)
    for n, degree, steps in ((128, 1, 1), (64, 2, 300)):
        sets = (f"mesh.parameters.n={n}", f"discretization.degree={degree}", "output.times=[]")
        [pairs] = contest.run(
            "lake", n, degree, steps, (LAKE, *PAPER_LAKE, *sets, f"time.end={steps / 1000}")
        )
        compare_lakes(*pairs[0], 1e-4)
        contest.report(f"Lake's flow, {n} x {n}, degree {degree}", pairs, "flow")
    contest.report("Lake, 64 x 64, degree 2, 300 steps", pairs)


def smooth_cases(contest):
    """The paper's Example 2. Brinkflow gets NGSolve's triangles, and projects the source too."""
    sets = (
        "mesh={rectangle=[[0, 0], [1, 1]], cells=[64, 32]}",
        'region.brinkman.where="x < 0.5"',
        'region.darcy.where="x > 0.5"',
        "boundary.all.where=1",
        "output.every=0.1",
    )
    results = {}
    for degree in (1, 2):
        [pairs] = contest.run(
            "smooth", 32, degree, 100, (SMOOTH, *sets, f"discretization={{degree={degree}}}")
        )
        contest.report(f"Smooth (Example 2), 64 x 32, degree {degree}", pairs)
        results[degree] = pairs[0]
    row = table("Degree", "L2 error of", "NGSolve", "Brinkflow")
    for degree, (ours, theirs) in results.items():
        for name, part, key in (
            ("u_B", "brinkman", "velocity"),
            ("u_D", "darcy", "velocity"),
            ("c", "transport", "concentration"),
        ):
            their_error = theirs["results"]["l2_errors"][name]
            our_error = ours["errors"][part][key]
            row(degree, name, f"{their_error:.2e}", f"{our_error:.2e}")
            agree(f"the error of {name}", [our_error], [their_error], their_error / 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", help="an interpreter that has NGSolve already")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    for degree in (1, 2):  # warms the compiler's cache
        brinkflow(SMOOTH, f"discretization.degree={degree}")
    python = options.python or peer_environment("ngsolve", "ngsolve==6.2.2608", "scipy") / "python"
    contest = Contest(python, options.rounds)
    lakes(contest)
    smooth_cases(contest)


if __name__ == "__main__":
    main()
