"""The table [accuracy]: how right the results must be."""

from dataclasses import replace

from brinkflow.casefile.case import Accuracy
from brinkflow.casefile.coefficient import POSITIVE
from brinkflow.casefile.problem import AccuracyData, Problem
from brinkflow.casefile.values import Reader, is_list
from brinkflow.core import limits
from brinkflow.core.errors import InputError, brief

_EXAMPLE = '["flow.boundary_flux.NAME", "probes.NAME.pressure"]'


def with_accuracy(problem: Problem, reader: Reader, table: Accuracy | None) -> Problem:
    """The problem with what the table asks for. Only a summary can show whether its keys exist."""
    if table is None:
        return problem
    most_cells = None
    if table.most_cells is not None:
        most_cells = reader.integer(table.most_cells, "accuracy.most_cells", 1, limits.CELLS)
    data = AccuracyData(_tolerance(reader, table), _results(table), most_cells)
    return replace(problem, accuracy=data)


def _tolerance(reader: Reader, table: Accuracy) -> float:
    key = "accuracy.tolerance"
    if table.tolerance is None:
        raise InputError("the key is missing. Give a relative error, such as 0.01 for 1 %.", key)
    tolerance = reader.number(table.tolerance, key, POSITIVE)
    if not limits.LEAST_TOLERANCE <= tolerance < 1:
        raise InputError(
            f"{tolerance:g} is not allowed. Give a relative error from the limit of "
            f"{limits.LEAST_TOLERANCE:g} to below 1, such as 0.01 for 1 %.",
            key,
        )
    return tolerance


def _results(table: Accuracy) -> tuple[str, ...] | None:
    if table.results is None:
        return None
    keys = [table.results] if isinstance(table.results, str) else table.results
    if not is_list(keys) or not len(keys) or not all(isinstance(key, str) for key in keys):
        raise InputError(
            f"{brief(table.results)} is not a list of the summary's keys. Write one such as "
            f"{_EXAMPLE}, or leave it out.",
            "accuracy.results",
        )
    return tuple(dict.fromkeys(key.strip() for key in keys))
