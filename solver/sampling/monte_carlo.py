"""Random points for Monte Carlo quadrature, where data are too fine to be cut along.

Unlike a regular grid, they cannot alias with a periodic pattern. They are seeded by a subcell's
position in the output files, so they are the same in every run and on any number of ranks.
"""

import numpy as np

from brinkflow.core.arrays import Floats, Ints

#: Keys among a simplex's `Constants`: its seed, and the number of points that it may have.
SEED = "Monte Carlo seed"
SAMPLES = "Monte Carlo samples"


def samples_per_subcell(cells: int, dim: int) -> int:
    """The points for each subcell, so that a mesh of so many cells has about four million."""
    subcells = cells * 4 * (dim - 1)
    return int(np.clip(2**22 / subcells, 128, 2**15))


def uniform(seeds: Ints, count: int) -> Floats:
    """Uniform random numbers in [0, 1), a stream for each seed; shape (seeds, count).

    NumPy's generators take one seed at a time, so this is Steele, Lea and Flood's SplitMix64.
    """
    increments = np.arange(1, count + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
    states = _mix(seeds.astype(np.uint64))[:, None] + increments
    return (_mix(states) >> 11) * 2.0**-53


def barycentric_points(seeds: Ints, count: int, m: int) -> Floats:
    """Uniform random points of an m-simplex, in barycentric coordinates; (seeds, count, m + 1).

    They are exponential variates, divided by their sum.
    """
    variates = np.log(uniform(seeds, count * (m + 1)) + 2.0**-54).reshape(-1, count, m + 1)
    return variates / (variates @ np.ones((m + 1, 1)))


def _mix(state: Ints) -> Ints:
    """SplitMix64's output function."""
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    state = (state ^ (state >> 27)) * 0x94D049BB133111EB
    return state ^ (state >> 31)
