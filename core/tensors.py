"""Symmetric tensors as the entries on and above the diagonal, row by row: (xx, xy, yy) in 2D.

An entry may be an array or an `Expression`.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

AXES = ("x", "y", "z")


def pairs(dim: int) -> list[tuple[int, ...]]:
    """The row and the column of each entry of a tensor."""
    return list(combinations_with_replacement(range(dim), 2))


def rows(entries: Sequence[Any]) -> list[list[Any]]:
    """A tensor's entries as the rows of the whole symmetric matrix."""
    dim = int((2 * len(entries)) ** 0.5)
    known = dict(zip(pairs(dim), entries, strict=True))
    return [[known[min(i, j), max(i, j)] for j in range(dim)] for i in range(dim)]


def is_diagonal(square: Sequence[Sequence[Any]]) -> bool:
    """Whether a matrix of arrays, as from `rows`, is diagonal, which spares much arithmetic."""
    return not any(square[i][j].any() for i, j in pairs(len(square)) if i != j)


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    """The scalar product of two vectors."""
    first, *others = (x * y for x, y in zip(a, b, strict=True))
    return sum(others, first)


def times(entries: Sequence[Any], vector: Sequence[Any]) -> list[Any]:
    """The product of a tensor and a vector."""
    return [dot(row, vector) for row in rows(entries)]


def inverse(entries: Sequence[Any]) -> list[Any]:
    """A definite tensor's inverse, by Gauss-Jordan elimination: a determinant could underflow."""
    a = rows(entries)
    for k in range(len(a)):
        column = [row[k] for row in a]
        ratios = [entry / column[k] for entry in column]
        for i, j in pairs(len(a)):
            if k in (i, j):
                a[i][j] = a[j][i] = -1 / column[k] if i == j else ratios[i + j - k]
            else:
                a[i][j] = a[j][i] = a[i][j] - column[i] * ratios[j]
    return [-a[i][j] for i, j in pairs(len(a))]


def dispersion(dispersivity: Sequence[Any], direction: Sequence[Any]) -> list[Any]:
    """Burnett and Frind's tensor for a unit velocity, which in 2D is Scheidegger's.

    `dispersivity` is longitudinal, transverse, and in 3D transverse along z.
    """
    along, dim = dispersivity[0], len(direction)

    def between(i: int, j: int) -> Any:
        return along if i == j else dispersivity[max(i, j)]

    return [
        dot([between(i, k) for k in range(dim)], [u * u for u in direction])
        if i == j
        else (along - between(i, j)) * direction[i] * direction[j]
        for i, j in pairs(dim)
    ]
