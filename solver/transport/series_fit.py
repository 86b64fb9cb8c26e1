"""Samples of a measured series in a step, such that what enters equals the series' integral.

A time scheme samples its data at a few times, and a series may have any number of rows between
them. So the samples are taken from the series' L2 projection onto polynomials over the step, which
the scheme's quadrature rule integrates exactly.
"""

import numpy as np
from numpy.polynomial import legendre

from brinkflow.casefile.series import Series
from brinkflow.core.arrays import Floats
from brinkflow.core.expressions.graph import Expression, evaluate

_GAUSS, _GAUSS_WEIGHTS = legendre.leggauss(4)
#: A Gauss rule on the unit interval. Two more points beside the ends count only for the extremes.
_POINTS = np.r_[1e-9, (_GAUSS + 1) / 2, 1 - 1e-9]
_WEIGHTS = np.r_[0, _GAUSS_WEIGHTS / 2, 0]


def fitted_samples(
    factor: Expression, series: list[Series], start: float, end: float, fractions: Floats
) -> Floats:
    """The samples at these fractions of a step, for a function of time that uses these series.

    The polynomial has as many terms as there are fractions. If need be, it is scaled about its mean
    until the samples lie within the function's own range.
    """
    margin = 1e-12 * end  # a step may end at a row's time, but for rounding
    row_times = [each.within(start + margin, end - margin) for each in series]
    breakpoints = (np.sort(np.concatenate([[start, end], *row_times])) - start) / (end - start)
    lengths = np.diff(breakpoints)[:, None]
    points = (breakpoints[:-1, None] + lengths * _POINTS).ravel()
    weights = (lengths * _WEIGHTS).ravel()
    times = np.clip(start + (end - start) * points, start + margin, end - margin)
    [values] = evaluate([factor], {"t": times})
    low = values.min()
    high = values.max()
    if low == high:
        return np.full(len(fractions), low)
    degree = len(fractions) - 1
    with np.errstate(all="ignore"):
        moments = (weights * values) @ legendre.legvander(2 * points - 1, degree)
        mean = moments[0]
        coefficients = moments * (2 * np.arange(degree + 1) + 1)
        deviations = legendre.legval(2 * fractions - 1, coefficients) - mean
        allowed_scales = np.where(deviations > 0, high - mean, low - mean) / deviations
        return mean + deviations * np.clip(np.fmin.reduce(abs(allowed_scales)), 0, 1)
