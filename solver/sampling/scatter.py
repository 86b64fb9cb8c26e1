"""Random points, for what is too fine to be followed. No pattern can keep in step with them.

They follow from a subcell's place in the output files, so they are the same in every run and on
any number of ranks.
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints

#: Names among a simplex's known symbols: its own number, and how many points it may have.
SEED, SAMPLES = "scatter seed", "scatter samples"


def samples_for(cells: int, dim: int) -> int:
    """The points for each subcell of a mesh of so many cells: millions in all."""
    return int(np.clip(2**22 / (cells * 4 * (dim - 1)), 128, 2**15))


def uniform(seeds: Ints, count: int) -> Floats:
    """For each seed, numbers in [0, 1); shape (seeds, count). NumPy's generators take one seed at a
    time, so this is Steele, Lea and Flood's SplitMix64."""

    def mixed(state: Ints) -> Ints:
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state = (state ^ (state >> shift)) * factor
        return state ^ (state >> 31)

    steps = np.arange(1, count + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
    return (mixed(mixed(seeds.astype(np.uint64))[:, None] + steps) >> 11) * 2.0**-53


def in_simplices(seeds: Ints, count: int, m: int) -> Floats:
    """Evenly likely barycentric coordinates; shape (seeds, count, m + 1)."""
    weights = np.log(uniform(seeds, count * (m + 1)) + 2.0**-54).reshape(-1, count, m + 1)
    return weights / (weights @ np.ones((m + 1, 1)))
