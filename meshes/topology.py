"""Array operations on cells and faces. Arrays have a row for each cell, padded with -1."""

import functools
import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.meshes.shapes import SHAPES, Shape


def by_shape(shapes: Ints) -> Iterator[tuple[Shape, Ints]]:
    """For cells with these indices in `SHAPES`: each shape that occurs, and its cells."""
    for index in np.flatnonzero(np.bincount(shapes)):
        yield SHAPES[index], np.flatnonzero(shapes == index)


def centres(corners: Floats) -> Floats:
    """The means of corners of shape (n, corners, dim)."""
    first, *others = corners.transpose(1, 0, 2)
    return first + sum(corner - first for corner in others) / corners.shape[1]


def simplices(shape: Shape, keys: Floats | Ints) -> tuple[Ints, Ints]:
    """The cells' faces as simplices. A quadrilateral is cut through its corner with the lowest key,
    so neighbouring cells cut it alike.

    Args:
        keys: A number for each corner, such as its id; shape (cells, corners).

    Returns:
        Each simplex's corners within its cell, turning as in `Shape.faces`; (cells, sides, dim).
        The face that each simplex is part of; shape (sides,).
    """
    found, parents = [], []
    for number, face in enumerate(map(np.array, shape.faces)):
        if len(face) < 4:
            halves = [np.broadcast_to(face, (len(keys), len(face)))]
        else:
            turned = face[(keys[:, face].argmin(axis=1)[:, None] + np.arange(4)) % 4]
            # The half with the lower middle corner is first, from whichever side it is seen.
            middles = np.take_along_axis(keys, turned[:, 1::2], axis=1)
            in_order = middles[:, :1] < middles[:, 1:]
            one = turned[:, [0, 1, 2]]
            other = turned[:, [0, 2, 3]]
            halves = [np.where(in_order, one, other), np.where(in_order, other, one)]
        found += halves
        parents += [number] * len(halves)
    return np.stack(found, axis=1).astype(np.int8), np.array(parents)


def at(values: np.ndarray, corners: Ints) -> np.ndarray:
    """Each cell's values (cells, corners, ...) at its corners from `simplices`."""
    places = values.shape[1] * np.arange(len(values))[:, None, None] + corners
    return values.reshape(-1, *values.shape[2:]).take(places, axis=0)


def reduce_columns(operation: np.ufunc, values: np.ndarray) -> np.ndarray:
    """A reduction along a short second axis, where NumPy's own is several times slower."""
    return functools.reduce(operation, np.moveaxis(values, 1, 0))


def sorted_by(keys: Ints, values: Ints) -> Ints:
    """Values in the order of their keys, along a short last axis."""
    pairs: list[tuple[Ints, ...]] = list(
        zip(np.moveaxis(keys, -1, 0), np.moveaxis(values, -1, 0), strict=True)
    )
    for i, j in combinations(range(len(pairs)), 2):
        swap = pairs[i][0] > pairs[j][0]
        both = list(zip(pairs[i], pairs[j], strict=True))
        pairs[i] = tuple(np.where(swap, b, a) for a, b in both)
        pairs[j] = tuple(np.where(swap, a, b) for a, b in both)
    return np.stack([value for _, value in pairs], axis=-1)


@functools.cache
def to_spokes(dim: int, width: int | None = None) -> Floats:
    """The matrix that subtracts a simplex's first corner from all its corners.

    It takes the flat row [x0, x1, ...] to [0, x1 - x0, ...]. With `width`, each vector of the
    result is padded with zeros to that many coordinates.
    """
    return np.kron(np.eye(dim + 1) - np.eye(dim + 1)[:, :1], np.eye(dim, width))


def is_odd(ids: Ints) -> Flags:
    """Whether an odd number of swaps would sort each row."""
    swaps = (ids[..., i] > ids[..., j] for i, j in combinations(range(ids.shape[-1]), 2))
    return functools.reduce(np.logical_xor, swaps)


def normals(corners: Floats) -> Floats:
    """The normals of faces with corners (..., dim, dim), each as long as its face's area.

    A normal points out of the cell if the corners turn as in `Shape.faces`.
    """
    if corners.shape[-1] == 2:
        (x0, y0), (x1, y1) = np.moveaxis(corners, (-2, -1), (0, 1))
        return np.stack([y1 - y0, x0 - x1], axis=-1)
    a = corners[..., 1, :] - corners[..., 0, :]
    return np.cross(a, corners[..., 2, :] - corners[..., 0, :]) / 2


def volumes(apex: Floats, corners: Floats) -> Floats:
    """The signed volumes of simplices with an apex (..., dim) over a face (..., dim, dim)."""
    dim = apex.shape[-1]
    normal = normals(corners)
    terms = (normal[..., i] * (corners[..., 0, i] - apex[..., i]) for i in range(dim))
    return functools.reduce(np.add, terms) / dim


def edge_lengths(corners: Floats) -> Floats:
    """The distance from each corner of faces (..., dim, dim) to the next corner."""
    return np.linalg.norm(np.roll(corners, -1, axis=-2) - corners, axis=-1)


def barycentric(corners: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The barycentric coordinates of points (n, dim) in simplices (n, dim + 1, dim).

    Returns them, shape (n, dim + 1), and their gradients, shape (n, dim + 1, dim).
    """
    rows = np.linalg.inv(corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    gradients = np.concatenate([-rows.sum(axis=1, keepdims=True), rows], axis=1)
    coordinates = np.einsum("nvi,ni->nv", gradients, points - corners[:, 0])
    coordinates[:, 0] += 1
    return coordinates, gradients


def places_of(wanted: Ints, rising: Ints) -> tuple[Ints, Ints]:
    """Every pair (i, j) with wanted[i] == rising[j], as two arrays. `rising` must be sorted."""
    last = rising.searchsorted(wanted, "right")
    counts = last - rising.searchsorted(wanted, "left")
    places = np.repeat(last - np.cumsum(counts), counts) + np.arange(counts.sum())
    return np.repeat(np.arange(len(wanted)), counts), places


def number_rows(rows: Ints) -> tuple[Ints, Ints]:
    """Number the distinct rows of an array in lexicographic order. Its entries are -1 or more.

    Returns the index of the first row with each number, and every row's number. It is np.unique
    with axis=0, made faster by packing several columns into one integer.
    """
    columns = list(rows.T)
    bound = int(rows.max(initial=0)) + 2
    at_once = int(62 / math.log2(bound))
    keys = [
        np.ravel_multi_index([c + 1 for c in part], [bound] * len(part))
        for part in (columns[i : i + at_once] for i in range(0, len(columns), at_once))
    ]
    order = np.lexsort(keys[::-1])
    starts = np.ones(len(rows), bool)
    starts[1:] = np.any([key[order[1:]] != key[order[:-1]] for key in keys], axis=0)
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(starts) - 1
    return order[starts], numbers


def neighbours(faces: Ints) -> Ints:
    """The cell across each face, or -1, from the numbers of the cells' faces, (cells, faces)."""
    flat = faces.ravel()
    width = faces.shape[1]
    order = np.argsort(flat, kind="stable")
    twin = (flat[order[1:]] == flat[order[:-1]]) & (flat[order[1:]] >= 0)
    first = order[:-1][twin]
    second = order[1:][twin]
    across = np.full(len(flat), -1)
    across[first] = second // width
    across[second] = first // width
    return across.reshape(faces.shape)


def components(across: Ints, member: Flags) -> Ints:
    """Number the connected components of the member cells from 0; other cells get -1.

    `across` is from `neighbours`.
    """
    a, side = np.nonzero(
        (across > np.arange(len(across))[:, None]) & member[:, None] & member[across]
    )
    label = lowest_linked(a, across[a, side], len(across))
    roots = member & (label == np.arange(len(label)))
    return np.where(member, (np.cumsum(roots) - 1)[label], -1)


def lowest_linked(a: Ints, b: Ints, count: int) -> Ints:
    """For each of `count` items, the lowest that a chain of the links (a[i], b[i]) joins it to.

    This is union-find on all links at once.
    """
    label = np.arange(count)
    while len(a):
        np.minimum.at(label, np.maximum(a, b), np.minimum(a, b))
        while ((shortened := label[label]) != label).any():
            label = shortened
        a, b = label[a], label[b]
        a, b = a[a != b], b[a != b]
    return label
