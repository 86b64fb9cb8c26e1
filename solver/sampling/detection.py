"""Interval arithmetic that tells which simplices a jump, a kink or a narrow peak may lie in.

Those are an expression's `Features`. The test may flag a simplex that holds none, but misses none.
Simplices have shape (n, m + 1, dim). Per rank.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.expressions.features import Features
from brinkflow.core.expressions.graph import Expression
from brinkflow.core.expressions.intervals import Interval, enclosures
from brinkflow.core.tensors import AXES
from brinkflow.solver.sampling.boxes import ROUNDING, SLACK, bounding_boxes
from brinkflow.solver.sampling.symbols import Constants, rows_of

#: The simplices that are tested at once.
_BATCH = 2**15


def may_hold_any_feature(x: Floats, features: Features, constants: Constants) -> Flags:
    """Whether any of the features may lie within each simplex."""
    found = np.zeros(len(x), bool)
    if not features:
        return found
    for start in range(0, len(x), _BATCH):
        batch = slice(start, start + _BATCH)
        intervals = coordinate_intervals(x[batch])
        for flags in may_hold_feature(intervals, features, rows_of(constants, batch)).values():
            found[batch] |= flags
    return found


def may_hold_feature(
    intervals: Mapping[Hashable, Interval], features: Features, constants: Constants
) -> dict[Expression, Flags]:
    """For each feature, by its node: whether it may affect the expression in each box."""
    bounds = enclosures(features.roots, constants, intervals)
    affects_result = features.showing(bounds)
    with np.errstate(all="ignore"):
        found = {each.node: each.may_cross(bounds) for each in features.level_sets}
        found |= {each.node: each.is_unresolved(bounds) for each in features.peaks}
    for_each_box = np.zeros(len(intervals["x"][0]), bool)  # broadcasts a flag that all boxes share
    return {node: for_each_box | (flags & affects_result[node]) for node, flags in found.items()}


def coordinate_intervals(x: Floats) -> dict[Hashable, Interval]:
    """The ranges of x, y and z in each simplex, shrunk so that a jump on an edge stays outside."""
    low, high = bounding_boxes(x)
    inset = np.minimum(SLACK * (high - low) + ROUNDING * abs(low), (high - low) / 2)
    by_axis = zip((low + inset).T, (high - inset).T, strict=True)
    return dict(zip(AXES, by_axis, strict=False))
