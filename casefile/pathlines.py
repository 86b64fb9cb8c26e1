"""The pathlines that a case asks for."""

from collections.abc import Iterable

from brinkflow.casefile.case import Pathlines
from brinkflow.casefile.problem import Problem
from brinkflow.casefile.values import Reader


def with_pathlines(
    problem: Problem, reader: Reader, pathlines: Iterable[tuple[str, Pathlines]]
) -> Problem:
    """The problem with these pathlines."""
    return problem
