"""The bytes that a step of the lake moves, beside what this machine can read in the same time."""

import os
import time

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
from common import LAKE, PAPER_LAKE, brinkflow, table


def bytes_per_step(n, sweeps):
    """For n x n quadrilaterals at degree 1, counting each array once for each pass over it."""
    cells, edges = n * n, 2 * n * (n + 1)
    state, trace = 8 * (2 * edges + 4 * cells), 8 * 2 * edges
    condense = cells * (8 * (4 * 6 + 4 * 12) + 4 * 8) + 4 * state
    recover = cells * (8 * 8 * 4 + 4 * 8) + state
    matrix = edges * 7 * (4 * 8 + 4)
    sweep = 2 * matrix + 12 * trace  # the product, the two triangular solves, and vector updates
    guess, reading = 17 * trace, 2 * state
    return condense + recover + sweeps * sweep + guess + reading


def read_rate(size):
    """Bytes a second, for a dot product over this many bytes."""
    a, b = np.ones((2, int(size) // 16))
    times = []
    for _ in range(30):
        start = time.perf_counter()
        a @ b
        times.append(time.perf_counter() - start)
    return size / np.median(times)


def main():
    row = table(
        "Lake", "Sweeps a step", "MB a step", "ms a step", "GB/s reached", "GB/s of a dot product"
    )
    for n, steps in ((64, 6000), (256, 300)):
        short, long = (
            brinkflow(
                LAKE,
                *PAPER_LAKE,
                "output.times=[]",
                f"mesh.parameters.n={n}",
                f"time.end={end / 1000}",
            )
            for end in (1, steps + 1)
        )
        seconds = (long["seconds"]["transport"] - short["seconds"]["transport"]) / steps
        sweeps = long["transport"]["sweeps"] / steps
        moved = bytes_per_step(n, sweeps)
        row(
            f"{n} x {n}",
            sweeps,
            moved / 1e6,
            1e3 * seconds,
            moved / seconds / 1e9,
            read_rate(bytes_per_step(n, 1)) / 1e9,
        )


if __name__ == "__main__":
    main()
