"""Speed on this DOLFINx beside that on the `binary` extra's wheel. Runs alternate, on one core."""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from common import LAKE, PAPER_LAKE, ROOT, brinkflow, install, peer_environment, table

JOBS = {
    "paper": (LAKE, PAPER_LAKE),
    "lake": (LAKE, ()),
    "scaffold": (ROOT / "demos/scaffold/scaffold.toml", ("time.end=15", "output.times=[15]")),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=JOBS, help=f"of {', '.join(JOBS)}")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--python", help="of an environment that has the wheel [a new one]")
    options = parser.parse_args()
    pins = "--constraint", ROOT / "constraints.txt"
    wheel = options.python or peer_environment("wheel", *pins, f"{ROOT}[binary]") / "python"
    row = table("Case", "This build, CPU s", "The wheel, CPU s", "Ratio", "Its range")
    with tempfile.TemporaryDirectory() as folder:
        install("HEAD", Path(folder))
        same_code = {"environment": {"PYTHONPATH": folder}}
        for name in options.jobs:
            case, sets = JOBS[name]
            _, *rounds = (  # the first round only fills the compiler's cache
                [
                    brinkflow(case, *sets, **same_code, **build)["cpu"]
                    for build in ({}, {"python": wheel})
                ]
                for _ in range(options.rounds + 1)
            )
            ratios = [this / other for this, other in rounds]
            times = map(median, zip(*rounds, strict=True))
            row(f"`{name}`", *times, median(ratios), f"{min(ratios):.3g} to {max(ratios):.3g}")


if __name__ == "__main__":
    main()
