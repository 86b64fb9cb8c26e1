"""Speed beside that of an earlier commit. Their runs alternate, on one core."""

import argparse
import tempfile
from pathlib import Path

from common import CASES, LAKE, PAPER_LAKE, ROOT, brinkflow, compared, install, table

#: A case, its overrides, and the entries of `seconds` that are compared beside the whole process.
#: Each commit runs its own demos.
JOBS = {
    "lake": (LAKE, (), ()),
    "paper": (LAKE, PAPER_LAKE, ()),
    "filter": (ROOT / "demos/filter/filter.toml", (), ("transport",)),
    "spe10": (ROOT / "benchmarks/groundwater/spe10.toml", (), ("transport",)),
    "darcy": (CASES / "square.toml", (), ("flow",)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("jobs", nargs="*", default=JOBS, help=f"of {', '.join(JOBS)}")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    row = table("Case", "Measure", f"{options.commit}, s", "Now, s", "Ratio", "Its range")
    with tempfile.TemporaryDirectory() as folder:
        install(options.commit, Path(folder))
        earlier = {"environment": {"PYTHONPATH": folder}}
        for settings in earlier, {}:  # fill the compiler's cache for both
            brinkflow(LAKE, "region.aquifer.decay=1", **settings)
        for name in options.jobs:
            case, sets, stages = JOBS[name]
            earlier_case = case
            if case.is_relative_to(ROOT / "demos"):
                earlier_case = Path(folder, "brinkflow", case.relative_to(ROOT))
            rounds = [
                (brinkflow(earlier_case, *sets, **earlier), brinkflow(case, *sets))
                for _ in range(options.rounds)
            ]
            for stage in None, *stages:
                row(f"`{name}`", *compared(rounds, stage))


if __name__ == "__main__":
    main()
