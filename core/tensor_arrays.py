"""Symmetric tensors in arrays, with the entries of `core/tensors.py` along the last axis."""

import numpy as np

from brinkflow.core import tensors
from brinkflow.core.arrays import Floats


def _entries(array: Floats) -> list[Floats]:
    return list(np.moveaxis(array, -1, 0))


def identity(dim: int) -> Floats:
    return packed(np.eye(dim))


def packed(square: Floats) -> Floats:
    """From shape (..., dim, dim)."""
    return square[(..., *np.triu_indices(square.shape[-1]))]


def square(tensor: Floats) -> Floats:
    """To shape (..., dim, dim)."""
    return tensor[..., np.array(tensors.rows(range(tensor.shape[-1])))]


def diagonal(tensor: Floats) -> Floats:
    return np.einsum("...ii->...i", square(tensor))


def times(tensor: Floats, vector: Floats) -> Floats:
    return np.stack(tensors.times(_entries(tensor), _entries(vector)), axis=-1)


def inverse(tensor: Floats) -> Floats:
    entries = _entries(tensor)
    rows = tensors.rows(entries)
    if not tensors.is_diagonal(rows):
        return np.stack(tensors.inverse(entries), axis=-1)
    places = zip(entries, tensors.pairs(len(rows)), strict=True)
    return np.stack([1 / entry if i == j else entry for entry, (i, j) in places], axis=-1)


def in_frame(tensor: Floats, axes: Floats) -> Floats:
    """Tensors (n, p, entries) along some unit vectors each, (n, vectors, dim); as squares."""
    return axes[:, None] @ square(tensor) @ axes.transpose(0, 2, 1)[:, None]


def dispersion(dispersivity: Floats, velocity: Floats) -> Floats:
    speed = np.hypot.reduce(velocity, axis=-1, keepdims=True)
    direction = velocity / np.where(speed > 0, speed, 1)
    return speed * np.stack(tensors.dispersion(_entries(dispersivity), _entries(direction)), -1)
