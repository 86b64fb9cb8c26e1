"""The memory bandwidth that a time step of the lake reaches, beside that of a dot product."""

import os
import time

os.environ["OMP_NUM_THREADS"] = "1"

import numpy as np
from common import LAKE, PAPER_LAKE, brinkflow, table


def bytes_per_step(n, sweeps):
    """The memory traffic of one step, for n x n quadrilaterals at degree 1.

    Each array counts once for each pass over it. A float has 8 bytes, and an index 4.
    """
    cells = n * n
    edges = 2 * n * (n + 1)
    state = 8 * (2 * edges + 4 * cells)  # a vector of all unknowns
    trace = 8 * 2 * edges  # a vector of those that static condensation leaves
    condensation = cells * (8 * (4 * 6 + 4 * 12) + 4 * 8) + 4 * state
    back_substitution = cells * (8 * 8 * 4 + 4 * 8) + state
    matrix = edges * 7 * (4 * 8 + 4)  # 7 blocks of 2 x 2 in a row, each with its column's index
    sweep = 2 * matrix + 12 * trace  # the product, the two triangular solves, and vector updates
    initial_guess = 17 * trace
    observation = 2 * state
    return condensation + back_substitution + sweeps * sweep + initial_guess + observation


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
