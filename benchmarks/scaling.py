"""Time and memory against the size of the mesh and the number of ranks; and the time to compile."""

import argparse
import tempfile
from statistics import median

from common import CASES, LAKE, PAPER_LAKE, brinkflow, compared, table

SHORT = (*PAPER_LAKE, "time.end=0.3", "output.times=[]")
#: Each run's case with its overrides, and its number of ranks.
RUNS = {
    **{
        f"Lake, {n} x {n}": ((LAKE, *SHORT, f"mesh.parameters.n={n}"), 1)
        for n in (64, 128, 256, 512)
    },
    "Lake, 256 x 256, two ranks": ((LAKE, *SHORT, "mesh.parameters.n=256"), 2),
    "`aquifer`": ((CASES / "aquifer.toml",), 1),
    "`aquifer`, two ranks": ((CASES / "aquifer.toml",), 2),
}
#: The two runs whose times make each ratio.
RATIOS = {
    "256 x 256 over 64 x 64": ("Lake, 256 x 256", "Lake, 64 x 64"),
    "512 x 512 over 128 x 128": ("Lake, 512 x 512", "Lake, 128 x 128"),
    "One rank over two, in 2D": ("Lake, 256 x 256", "Lake, 256 x 256, two ranks"),
    "One rank over two, in 3D": ("`aquifer`", "`aquifer`, two ranks"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    count = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as cache:
        cold = brinkflow(LAKE, *SHORT, environment={"XDG_CACHE_HOME": cache})
        warm = brinkflow(LAKE, *SHORT, environment={"XDG_CACHE_HOME": cache})
    print(f"Compiling for the lake takes {cold['wall'] - warm['wall']:.1f} s.")

    # Fill the usual cache, in 2D and 3D.
    brinkflow(LAKE, *SHORT)
    brinkflow(CASES / "aquifer.toml", "parameters.n=4")
    rounds = [
        {name: brinkflow(*job, ranks=ranks) for name, (job, ranks) in RUNS.items()}
        for _ in range(count)
    ]
    stages = ("mesh", "flow", "transport", "output", "total")
    row = table("Case", *(f"{stage}, s" for stage in stages), "GiB a rank")
    for name in RUNS:
        seconds = [median(each[name]["seconds"][stage] for each in rounds) for stage in stages]
        row(name, *seconds, max(each[name]["memory"] for each in rounds))

    row = table("Ratio", "Whole process", "Its range", "`seconds.total`", "Its range")
    for name, (top, bottom) in RATIOS.items():
        pairs = [(each[top], each[bottom]) for each in rounds]
        process = compared(pairs)
        total = compared(pairs, "total")
        row(name, process.ratio, process.ratio_range, total.ratio, total.ratio_range)


if __name__ == "__main__":
    main()
