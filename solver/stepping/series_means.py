"""The flow's data over a fixed step that holds rows of a series.

A scheme takes its data at a few times, which would pass over the rows between them. The rules here
are weighted times that give the data's exact mean, so the water that enters is their integral.
"""

import numpy as np
from numpy.polynomial import legendre

from brinkflow.casefile.series import Series
from brinkflow.core.arrays import Floats
from brinkflow.solver.stepping.clock import Step

#: Some times, and the weight of each.
Rule = tuple[list[float], list[float]]

_GAUSS = (legendre.leggauss(2)[0] + 1) / 2


def mean_rule(step: Step, series: list[Series]) -> Rule | None:
    """Gauss's rule between each two rows; None if no row lies within the step."""
    margin = 1e-12 * step.end  # a stop is a row's time, but for rounding
    rows = [each.within(step.start + margin, step.end - margin) for each in series]
    cuts = np.unique(np.concatenate([[step.start, step.end], *rows]))
    if len(cuts) == 2:
        return None
    lengths = np.diff(cuts)
    times = cuts[:-1, None] + lengths[:, None] * _GAUSS
    return times.ravel().tolist(), (lengths / lengths.sum() / 2).repeat(2).tolist()


def with_mean(stages: list[Rule], weights: Floats, mean: Rule) -> list[Rule]:
    """The stages' rules, shifted so that their sum with the scheme's `weights` is the mean.

    The last stage keeps the data of the step's end, unless it is the only one.
    """
    if len(stages) == 1:
        return [mean]
    times, shares = list(mean[0]), list(mean[1])
    for (own_times, own_shares), weight in zip(stages, weights.tolist(), strict=True):
        times += own_times
        shares += [-weight * share for share in own_shares]
    shift = (np.array(shares) / weights[:-1].sum()).tolist()
    return [*((times + own, shift + own_shares) for own, own_shares in stages[:-1]), stages[-1]]
