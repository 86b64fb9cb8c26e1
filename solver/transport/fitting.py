"""What a step takes of a measured series, so that what enters equals its integral.

A scheme samples its data at a few times, and a series may have any number of rows between them.
So the samples are taken from the nearest polynomial, whose mean the scheme's rule gets exactly.
"""

import numpy as np
from numpy.polynomial import legendre

from brinkflow.casefile.series import Series
from brinkflow.core.arrays import Floats
from brinkflow.core.expressions.graph import Expression, evaluate

_GAUSS, _GAUSS_WEIGHTS = legendre.leggauss(4)
#: On the unit interval; with points beside its ends, which count only for the range.
_POINTS = np.r_[1e-9, (_GAUSS + 1) / 2, 1 - 1e-9]
_WEIGHTS = np.r_[0, _GAUSS_WEIGHTS / 2, 0]


def fitted(
    factor: Expression, series: list[Series], start: float, end: float, fractions: Floats
) -> Floats:
    """The values at these fractions of a step, for a function of time that uses these series.

    The polynomial has as many terms as there are fractions. It is flattened, if need be, until the
    values are within the function's own range.
    """
    margin = 1e-12 * end  # a stop is a row's time, but for rounding
    rows = np.concatenate([[start, end], *(s.within(start + margin, end - margin) for s in series)])
    cuts = (np.sort(rows) - start) / (end - start)
    lengths = np.diff(cuts)[:, None]
    points, weights = (cuts[:-1, None] + lengths * _POINTS).ravel(), (lengths * _WEIGHTS).ravel()
    times = np.clip(start + (end - start) * points, start + margin, end - margin)
    [values] = evaluate([factor], {"t": times})
    low, high, degree = values.min(), values.max(), len(fractions) - 1
    if low == high:
        return np.full(len(fractions), low)
    with np.errstate(all="ignore"):
        moments = (weights * values) @ legendre.legvander(2 * points - 1, degree)
        mean, terms = moments[0], moments * (2 * np.arange(degree + 1) + 1)
        excess = legendre.legval(2 * fractions - 1, terms) - mean
        room = np.where(excess > 0, high - mean, low - mean) / excess
        return mean + excess * np.clip(np.fmin.reduce(abs(room)), 0, 1)
