"""Time and memory against the size of the mesh and the number of ranks; and the time to compile."""

import tempfile
from statistics import median

from common import LAKE, PAPER_LAKE, brinkflow, table

SHORT = (*PAPER_LAKE, "time.end=0.3", "output.times=[]")
ROUNDS = 5


def main():
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (brinkflow(LAKE, *SHORT, environment={"XDG_CACHE_HOME": cache}) for _ in "ab")
    print(f"Compiling for the lake takes {cold['wall'] - warm['wall']:.1f} s.")

    brinkflow(LAKE, *SHORT)
    setups = [(64, 1), (256, 1), (256, 2)]
    rounds = [
        [brinkflow(LAKE, *SHORT, f"mesh.parameters.n={n}", ranks=ranks) for n, ranks in setups]
        for _ in range(ROUNDS)
    ]
    runs = dict(zip(setups, zip(*rounds, strict=True), strict=True))
    runs[512, 1] = [brinkflow(LAKE, *SHORT, "mesh.parameters.n=512")]
    stages = ("mesh", "flow", "transport", "output", "total")
    row = table("Lake, 300 steps", "Ranks", *(f"{stage}, s" for stage in stages), "GiB a rank")
    for (n, ranks), each in runs.items():
        seconds = [median(run["seconds"][stage] for run in each) for stage in stages]
        row(f"{n} x {n}", ranks, *seconds, max(run["memory"] for run in each))

    row = table("Ratio of `seconds.total`", "Median", "Least", "Greatest")
    for name, top, bottom in (("256 x 256 over 64 x 64", 1, 0), ("one rank over two", 1, 2)):
        ratios = [r[top]["seconds"]["total"] / r[bottom]["seconds"]["total"] for r in rounds]
        row(name, median(ratios), min(ratios), max(ratios))


if __name__ == "__main__":
    main()
