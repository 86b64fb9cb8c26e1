"""The values of an expression's symbols, as arrays with a row for each simplex or point."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.expressions.graph import Expression, evaluate
from brinkflow.core.tensors import AXES

#: The symbols that are constant within a simplex, such as t or a random field. Each value is one
#: number, or an array with one for each simplex.
Constants = Mapping[Hashable, Any]

#: An index for `rows_of` that turns shape (n,) into (n, 1), to broadcast against (n, points).
AS_COLUMN = (slice(None), None)


def rows_of(symbols: Mapping[Hashable, Any], rows: Any) -> dict[Hashable, Any]:
    """The symbols with each array indexed by `rows`. Numbers stay as they are."""
    return {name: value[rows] if np.ndim(value) else value for name, value in symbols.items()}


def coordinate_symbols(points: Floats) -> dict[Hashable, Floats]:
    """The symbols x, y and z for points of shape (..., dim)."""
    return dict(zip(AXES, np.moveaxis(points, -1, 0), strict=False))


def evaluate_columns(
    expressions: Sequence[Expression], symbols: Mapping[Hashable, Any], count: int
) -> Floats:
    """Unchecked values of expressions at `count` points; shape (count, expressions)."""
    return as_columns(evaluate(expressions, symbols), count)


def as_columns(columns: Sequence[Any], count: int) -> Floats:
    """Numbers or arrays of length `count`, side by side; shape (count, columns)."""
    return np.stack([np.broadcast_to(column, count) for column in columns], axis=1)
