"""Cells, their sides and their faces, as arrays of shape (cells, 4) padded with -1.

Side j of a cell runs from its corner j to the next. Two sides make an inner face.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from brinkflow.casefile.arrays import Flags, Floats, Ints


def following(corners: NDArray[Any], present: Flags) -> NDArray[Any]:
    """What belongs to the next corner, for corners of shape (cells, 4, ...)."""
    result = np.roll(corners, -1, axis=1)
    subcells = ~present[:, 3]
    result[subcells, 2] = corners[subcells, 0]
    return result


def centres(corners: Floats, present: Flags) -> Floats:
    """The mean of each cell's corners; shape (cells, 2)."""
    spokes = (corners[:, 1:] - corners[:, :1]) * present[:, 1:, None]
    return corners[:, 0] + (spokes[:, 0] + spokes[:, 1] + spokes[:, 2]) / (3 + present[:, 3:])


def cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def side_areas(corners: Floats, present: Flags) -> Floats:
    """The signed area between each side and its cell's centre; shape (cells, 4)."""
    spokes = corners - centres(corners, present)[:, None]
    return cross(spokes, following(spokes, present)) * present / 2


def pair_keys(a: Ints, b: Ints, nodes: int) -> Ints:
    """One number for each unordered pair of nodes."""
    return np.minimum(a, b) * nodes + np.maximum(a, b)


def neighbours(faces: Ints) -> Ints:
    """The cell across each side, or -1; shape (cells, 4)."""
    flat = faces.ravel()
    order = np.argsort(flat, kind="stable")
    twin = (flat[order[1:]] == flat[order[:-1]]) & (flat[order[1:]] >= 0)
    first, second = order[:-1][twin], order[1:][twin]
    across = np.full(len(flat), -1)
    across[first], across[second] = second // 4, first // 4
    return across.reshape(faces.shape)


def components(across: Ints, member: Flags) -> Ints:
    """Number the connected sets of the member cells from 0; other cells get -1."""
    a, side = np.nonzero(
        (across > np.arange(len(across))[:, None]) & member[:, None] & member[across]
    )
    b = across[a, side]
    label = np.arange(len(across))
    while len(a):
        np.minimum.at(label, np.maximum(a, b), np.minimum(a, b))
        while ((shortened := label[label]) != label).any():
            label = shortened
        a, b = label[a], label[b]
        a, b = a[a != b], b[a != b]
    roots = member & (label == np.arange(len(label)))
    return np.where(member, (np.cumsum(roots) - 1)[label], -1)
