"""Symmetric tensors in arrays, with the entries of `core/tensors.py` along the last axis."""

import numpy as np

from brinkflow.core import tensors
from brinkflow.core.arrays import Floats


def _entries(array: Floats) -> list[Floats]:
    return list(np.moveaxis(array, -1, 0))


def identity(dim: int) -> Floats:
    """The identity tensor; shape (entries,)."""
    return packed(np.eye(dim))


def packed(square: Floats) -> Floats:
    """Symmetric matrices (..., dim, dim) as tensors (..., entries)."""
    return square[(..., *np.triu_indices(square.shape[-1]))]


def square(tensor: Floats) -> Floats:
    """Tensors (..., entries) as matrices (..., dim, dim)."""
    return tensor[..., np.array(tensors.rows(range(tensor.shape[-1])))]


def diagonal(tensor: Floats) -> Floats:
    """The tensors' diagonals; shape (..., dim)."""
    return np.einsum("...ii->...i", square(tensor))


def times(tensor: Floats, vector: Floats) -> Floats:
    """The products K v of tensors (..., entries) and vectors (..., dim)."""
    return np.stack(tensors.times(_entries(tensor), _entries(vector)), axis=-1)


def inverse(tensor: Floats) -> Floats:
    """The inverses of definite tensors; shape (..., entries)."""
    entries = _entries(tensor)
    rows = tensors.rows(entries)
    if not tensors.is_diagonal(rows):
        return np.stack(tensors.inverse(entries), axis=-1)
    places = zip(entries, tensors.pairs(len(rows)), strict=True)
    return np.stack([1 / entry if i == j else entry for entry, (i, j) in places], axis=-1)


def in_frame(tensor: Floats, axes: Floats) -> Floats:
    """The matrices A K Aᵀ, for tensors K (n, p, entries) and unit vectors A (n, vectors, dim)."""
    return axes[:, None] @ square(tensor) @ axes.transpose(0, 2, 1)[:, None]


def dispersion(dispersivity: Floats, velocity: Floats) -> Floats:
    """The mechanical dispersion tensors (..., entries), for velocities (..., dim)."""
    speed = np.hypot.reduce(velocity, axis=-1, keepdims=True)
    direction = velocity / np.where(speed > 0, speed, 1)
    return speed * np.stack(tensors.dispersion(_entries(dispersivity), _entries(direction)), -1)
