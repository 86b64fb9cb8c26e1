"""The picture of `brinkflow converge`: errors against the cell size, on logarithmic axes."""

import warnings
from collections.abc import Mapping

import numpy as np

from brinkflow.convergence_study import Convergence, Study
from brinkflow.core.errors import log
from brinkflow.quantities_of_interest import is_of_breakthrough
from brinkflow.results.folder import Folder
from brinkflow.results.pictures.charts import draw_orders
from brinkflow.results.pictures.lettering import lacking_font, set_style

_MOST_CURVES = 10


def draw_study(folder: Folder, file: str, study: Study, degree: int) -> None:
    """Draw the true L2 errors, or without an exact solution the changes from level to level.

    A line of slope `degree` + 1 is drawn beside them. Only rank 0 calls this.
    """
    levels = len(study.cells)
    cell_sizes = 0.5 ** np.arange(levels)
    label = "L2 error" if study.l2_errors else "relative change from the mesh before"
    curves = {
        f"{table} {field}": errors
        for table, by_field in study.l2_errors.items()
        for field, errors in by_field.items()
    }
    if not study.l2_errors and levels > 1:
        curves = _largest_changes(study.results)
        cell_sizes = cell_sizes[1:]
    if missing_characters := set_style(curves):
        log.warning("%s", lacking_font(missing_characters))
    with warnings.catch_warnings(action="ignore"):  # Matplotlib would warn of each character again
        draw_orders(folder, file, cell_sizes, curves, degree, label)


def _largest_changes(results: Mapping[str, Convergence]) -> dict[str, list[float]]:
    """|q_i - q_(i-1)| / max |q| by level, for the quantities whose last change is largest.
    Peaks and arrivals come before all others."""
    changes = {
        key: (np.abs(np.diff(values)) / np.abs(values).max()).tolist()
        for key, result in results.items()
        if not result.estimate.is_settled and None not in result.values
        for values in [np.array(result.values, float)]
    }
    largest_first = sorted(
        changes, key=lambda key: (not is_of_breakthrough(key), -changes[key][-1])
    )
    return {key: changes[key] for key in largest_first[:_MOST_CURVES]}
