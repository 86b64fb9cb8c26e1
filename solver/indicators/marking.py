"""From an indicator for each cell to the cells that are to be refined. All of it is collective."""

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.parallel import Comm, largest, reduce

#: Cells are sorted into bins, so many for each halving of the indicator. A bin is marked whole, so
#: cells that are alike but for rounding are marked alike, on any number of ranks.
_BINS_PER_HALVING = 8
_BINS = 64 * _BINS_PER_HALVING
#: It keeps the bins' edges away from the round ratios that an even mesh gives.
_OFFSET = 0.381966


def shares(comm: Comm, indicator: Floats) -> Floats:
    """An indicator scaled to sum to 1 over all ranks, unless it is zero."""
    return indicator / (float(reduce(comm, indicator.sum())) or 1.0)


def bulk(comm: Comm, indicator: Floats, share: float) -> Flags:
    """Dörfler's marking: the fewest cells that hold this share of the indicator's sum."""
    return _foremost(comm, indicator, indicator, share)


def worst(comm: Comm, indicator: Floats, share: float) -> Flags:
    """This share of all cells: those with the greatest indicator, if it is not zero."""
    return _foremost(comm, indicator, np.ones(len(indicator)), share)


def _foremost(comm: Comm, indicator: Floats, weights: Floats, share: float) -> Flags:
    """The cells in the order of falling indicator, until they have this share of all weights."""
    greatest = largest(comm, indicator)
    if not 0 < greatest < np.inf:
        return np.zeros(len(indicator), bool)
    halvings = -np.log2((indicator / greatest).clip(2.0 ** -(_BINS / _BINS_PER_HALVING)))
    bins = (_BINS_PER_HALVING * halvings + _OFFSET).astype(int)
    sums = np.cumsum(reduce(comm, np.bincount(bins, weights, _BINS + 1)))
    last = np.searchsorted(sums, share * sums[-1] * (1 - 1e-6))
    return np.asarray(bins <= min(last, _BINS - 1))
