"""Quadrature in time, over a fixed step that holds rows of a measured series.

A method takes its data at a few times, which would pass over the rows between them. The rules here
give the data's exact mean over the step, so that what enters is their integral.
"""

import numpy as np
from numpy.polynomial import legendre

from brinkflow.casefile.series import Series
from brinkflow.core.arrays import Floats
from brinkflow.solver.time.step import Step

#: A quadrature rule: some times, and the weight of each.
Rule = tuple[list[float], list[float]]

_GAUSS = (legendre.leggauss(2)[0] + 1) / 2


def mean_rule(step: Step, series: list[Series]) -> Rule | None:
    """The composite two-point Gauss rule, cut at the rows; None if no row lies within the step."""
    margin = 1e-12 * step.end  # a breakpoint is a row's time, but for rounding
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
    # The rule that gives the mean, less what the stages make of it.
    times = list(mean[0])
    defect = list(mean[1])
    for (stage_times, stage_weights), weight in zip(stages, weights.tolist(), strict=True):
        times += stage_times
        defect += [-weight * each for each in stage_weights]
    shift = (np.array(defect) / weights[:-1].sum()).tolist()
    shifted = [(times + own_times, shift + own_weights) for own_times, own_weights in stages[:-1]]
    return [*shifted, stages[-1]]
