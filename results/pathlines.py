"""What is reported of a run's pathlines: their lines one by one, and their table in the summary."""

from itertools import pairwise
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.results.pathline_files import StoredPathlines
from brinkflow.solver.pathlines.groups import Group


def stored_pathlines(group: Group) -> StoredPathlines:
    lines = group.followed.lines
    rows = [slice(*each) for each in pairwise(lines.starts.tolist())]
    return StoredPathlines(
        group.name,
        group.is_backward,
        [lines.points[each] for each in rows],
        [lines.ages[each] for each in rows],
        group.weights,
        group.followed.ends,
        group.zones,
    )


def pathlines_table(group: Group) -> dict[str, Any]:
    """The summary's `pathlines.NAME`. A line that never ends is older than any other."""
    followed, weights = group.followed, group.weights
    ages = np.where(followed.is_endless, np.inf, followed.lines.last_ages)
    ends = np.array(followed.ends)
    has_end = {end: ends == end for end in sorted(set(followed.ends))}
    table: dict[str, Any] = {
        "direction": "backward" if group.is_backward else "forward",
        "share": {end: float(weights[own].sum() / weights.sum()) for end, own in has_end.items()},
        **_ages(ages, weights),
        "by_end": {end: _ages(ages[own], weights[own]) for end, own in has_end.items()},
    }
    if group.zones:
        table["zones"] = {"ages": [*group.zones], "areas": [z.area for z in group.zones.values()]}
    return table


def _ages(ages: Floats, weights: Floats) -> dict[str, float | None]:
    """The least age and the weighted median; None for one that is infinite."""
    order = np.argsort(ages, kind="stable")
    ages, weights = ages[order], weights[order]
    middles = (np.cumsum(weights) - weights / 2) / weights.sum()
    place = np.interp(0.5, middles, np.arange(len(ages))).round(9)
    below, above = ages[int(np.floor(place))], ages[int(np.ceil(place))]
    median = below + place % 1 * (above - below) if np.isfinite(above) else np.inf
    found = {"earliest": ages[0], "median": median}
    return {name: float(age) if np.isfinite(age) else None for name, age in found.items()}
