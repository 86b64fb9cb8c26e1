"""The lake's speed beside that of an earlier commit. The two take turns on one core."""

import argparse
import statistics
import subprocess
import tempfile
from pathlib import Path

from common import LAKE, PAPER_LAKE, ROOT, brinkflow, table

JOBS = {
    "Default settings": (),
    "The paper's steps": PAPER_LAKE,
    "128 x 128, 300 steps": (*PAPER_LAKE, "time.end=0.3", "mesh.parameters.n=128"),
}


def install(commit, folder):
    """Lay a commit out as the package, in a folder for PYTHONPATH."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
    package = folder / "brinkflow"
    package.mkdir()
    subprocess.run(["tar", "-x", "-C", package], input=archive.stdout, check=True)
    for module in (package / "app").glob("*.py"):
        module.rename(package / module.name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    row = table("Lake", f"{arguments.commit}, s", "Now, s", "Now over then", "Its range")
    with tempfile.TemporaryDirectory() as folder:
        install(arguments.commit, Path(folder))
        for name, sets in JOBS.items():
            rounds = [
                [
                    brinkflow(LAKE, *sets, environment=e)["wall"]
                    for e in ({"PYTHONPATH": folder}, {})
                ]
                for _ in range(1 + arguments.rounds)
            ][1:]  # the first fills the caches
            then, now = (statistics.median(times) for times in zip(*rounds, strict=True))
            ratios = [new / old for old, new in rounds]
            row(
                name,
                then,
                now,
                statistics.median(ratios),
                f"{min(ratios):.2f} to {max(ratios):.2f}",
            )


if __name__ == "__main__":
    main()
