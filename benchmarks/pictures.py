"""Drawing the lake, beside an earlier commit's drawing of its own results. They take turns."""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

from common import LAKE, install, table, timed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    command = [sys.executable, "-m", "brinkflow"]
    with tempfile.TemporaryDirectory() as folder:
        install(arguments.commit, Path(folder))
        versions = {Path(folder, "then"): {"PYTHONPATH": folder}, Path(folder, "now"): {}}
        for output, environment in versions.items():
            timed([*command, "run", LAKE, "--quiet", "--output", output], False, environment)
        rounds = [
            [timed([*command, "plot", o], False, e)[1] for o, e in versions.items()]
            for _ in range(1 + arguments.rounds)
        ][1:]  # the first fills the caches
    row = table(f"{arguments.commit}, s", "Now, s", "Now over then", "Its range")
    ratios = [now / then for then, now in rounds]
    times = (statistics.median(each) for each in zip(*rounds, strict=True))
    row(*times, statistics.median(ratios), f"{min(ratios):.2f} to {max(ratios):.2f}")


if __name__ == "__main__":
    main()
