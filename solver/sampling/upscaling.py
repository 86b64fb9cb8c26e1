"""Upscaling: the effective conductivity of a cell within which the conductivity K varies.

With A for the arithmetic mean and H for the harmonic one, Cardwell and Parsons's bounds along x are

    A_yz(H_x(K_xx))  ≤  K_eff  ≤  H_x(A_yz(K_xx)).

The cell gets the geometric mean of the two. For layers across any axis they agree, and are exact.
The means are taken over the cell's bounding box, so that all cells which a layer cuts see it alike.
If an expression has features oblique to the axes, they are taken over the cell alone. Per rank.
"""

from typing import NamedTuple

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.expressions.features import features_of
from brinkflow.core.expressions.graph import ZERO, evaluate
from brinkflow.core.tensors import AXES, pairs
from brinkflow.solver.sampling.box_grids import box_grids
from brinkflow.solver.sampling.boxes import CellBoxes
from brinkflow.solver.sampling.pixels import PixelGrid
from brinkflow.solver.sampling.symbols import Constants, rows_of


class Upscaled(NamedTuple):
    """The result of upscaling some cells.

    Attributes:
        tensor: The effective conductivity or drag, packed; shape (cells, entries).
        arithmetic, harmonic: Those means of the conductivity's diagonal; shape (cells, dim).
    """

    tensor: Floats
    arithmetic: Floats
    harmonic: Floats


def upscale(
    coefficient: Coefficient,
    boxes: CellBoxes,
    constants: Constants,
    pixels: PixelGrid,
    slit_drag: Floats | None = None,
) -> Upscaled:
    """Upscale a conductivity or, if `slit_drag` is given, a drag α.

    Open water has α = 0, and yet conducts only as a slit of the cell's width does. So a drag is
    upscaled as the conductivity (α + slit_drag)^-1. A weak drag then keeps its integral, and a
    strong one acts as the inverse of a conductivity.

    `constants` and `slit_drag` have a row for each cell.
    """
    count, dim = boxes.low.shape
    features = features_of(coefficient.components, dim)
    entries = zip(coefficient.components, pairs(dim), strict=True)
    is_diagonal = all(entry is ZERO for entry, (i, j) in entries if i != j)
    identity = tensor_arrays.identity(dim)
    tensor = np.empty((count, len(identity)))
    arithmetic = np.empty((count, dim))
    harmonic = np.empty((count, dim))
    for rows, coordinates, weights in box_grids(boxes, features, constants, pixels):
        values, weights = _on_grid(
            coefficient, boxes, constants, pixels, rows, coordinates, weights
        )
        if features.oblique and not boxes.is_filled[rows].all():
            in_cell = weights * boxes.in_cells(rows, coordinates)
            has_points = in_cell.any(axis=tuple(range(1, dim + 1)), keepdims=True)
            weights = np.where(has_points, in_cell, weights)
        if slit_drag is None:
            found = _mean_of_bounds(values, weights, is_diagonal)
            tensor[rows] = found.tensor
        else:
            added = np.outer(slit_drag[rows], identity)
            conductivity = tensor_arrays.inverse(values + added[(slice(None), *[None] * dim)])
            found = _mean_of_bounds(conductivity, weights, is_diagonal)
            drag = tensor_arrays.inverse(found.tensor) - added
            tensor[rows] = np.where(identity, drag.clip(0), drag)
        arithmetic[rows] = found.arithmetic
        harmonic[rows] = found.harmonic
    return Upscaled(tensor, arithmetic, harmonic)


def _on_grid(
    coefficient: Coefficient,
    boxes: CellBoxes,
    constants: Constants,
    pixels: PixelGrid,
    rows: Ints,
    coordinates: list[Floats],
    weights: Floats,
) -> tuple[Floats, Floats]:
    """A tensor on a batch of `box_grids`, (rows, nx, ny[, nz], entries), and the weights.

    An invalid value gets no weight if it lies in a raster's gap, or may lie outside the cell.
    Otherwise it raises InputError.
    """
    dim = len(coordinates)
    over_grid = (rows, *[None] * dim)
    symbols = rows_of(constants, over_grid) | dict(zip(AXES, coordinates, strict=False))
    symbols |= {raster: raster.nearest(coordinates) for raster in pixels.rasters}
    entries = evaluate(coefficient.components, symbols)
    values = np.stack([np.broadcast_to(each, weights.shape) for each in entries], axis=-1)
    with np.errstate(all="ignore"):
        is_valid = np.isfinite(values).all(axis=-1) & coefficient.rule.holds(values)
    if is_valid.all():
        return values, weights

    must_be_valid = np.broadcast_to(boxes.is_filled[over_grid], weights.shape)
    for raster in pixels.rasters:
        must_be_valid = must_be_valid & np.isfinite(symbols[raster])
    checked = {
        name: np.broadcast_to(v, weights.shape)[must_be_valid] for name, v in symbols.items()
    }
    coefficient.evaluate(checked)  # raises, with the value and its position
    values[~is_valid] = tensor_arrays.identity(dim)
    return values, weights * is_valid


def _mean_of_bounds(K: Floats, weights: Floats, is_diagonal: bool) -> Upscaled:
    """Upscale packed tensors on grids, of shape (cells, nx, ny[, nz], entries).

    For full tensors each bound is the diagonal entry of a laminate of laminates. The result's
    K_ij / sqrt(K_ii K_jj) is the mean of that ratio over those 2 dim laminates.
    """
    count = len(K)
    dim = weights.ndim - 1
    grid_axes = tuple(range(1, dim + 1))
    diagonal = tensor_arrays.diagonal(K)
    effective = np.empty((count, dim))
    arithmetic = np.empty((count, dim))
    harmonic = np.empty((count, dim))
    correlation: Floats = np.zeros((count, dim, dim))
    with np.errstate(all="ignore"):
        for i, axis in enumerate(grid_axes):
            other_axes = tuple(each for each in grid_axes if each != axis)
            # Each line along the axis is in series, and each slice across it in parallel.
            line_resistance, line_weights = _mean(1 / diagonal[..., i], weights, (axis,))
            slice_conductivity, slice_weights = _mean(diagonal[..., i], weights, other_axes)
            arithmetic[:, i] = _cell_mean(slice_conductivity, slice_weights)
            harmonic[:, i] = 1 / _cell_mean(line_resistance, line_weights)
            if is_diagonal:
                lower = _cell_mean(1 / line_resistance, line_weights)
                upper: Floats = 1 / _cell_mean(1 / slice_conductivity, slice_weights)
            else:
                series_first = _laminate(tensor_arrays.square(K), weights, (axis, *other_axes))
                parallel_first = _laminate(tensor_arrays.square(K), weights, (*other_axes, axis))
                lower = series_first[:, i, i]
                upper = parallel_first[:, i, i]
                for laminate in (series_first, parallel_first):
                    roots = np.sqrt(np.einsum("nii->ni", laminate))
                    ratios = _finite_or_zero(laminate / roots[:, None] / roots[..., None])
                    correlation += ratios / (2 * dim)
            effective[:, i] = np.sqrt(lower) * np.sqrt(upper)
    tensor = correlation * np.sqrt(effective)[:, None] * np.sqrt(effective)[..., None]
    tensor[:, range(dim), range(dim)] = effective
    return Upscaled(tensor_arrays.packed(tensor), arithmetic, harmonic)


def _mean(values: Floats, weights: Floats, axes: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The weighted mean along some axes, which keep a length of 1, and the sum of its weights."""
    total = weights.sum(axis=axes, keepdims=True)
    return np.where(weights > 0, values * weights, 0).sum(axis=axes, keepdims=True) / total, total


def _cell_mean(values: Floats, weights: Floats) -> Floats:
    """The weighted mean over each cell's whole grid; shape (cells,)."""
    mean, _ = _mean(values, weights, tuple(range(1, weights.ndim)))
    return mean.ravel()


def _laminate(K: Floats, weights: Floats, grid_axes: tuple[int, ...]) -> Floats:
    """Backus's average of tensors (cells, nx, ny[, nz], dim, dim), as layers across each of the
    grid's axes in turn. The result has shape (cells, dim, dim).

    The normal flux and the tangential gradient are the same in all layers. So the matrix that maps
    those to the normal gradient and the tangential flux has a plain mean.
    """
    weights = weights[..., None, None]
    for axis in grid_axes:
        mean, weights = _mean(_partial_inverse(K, axis - 1), weights, (axis,))
        K = _partial_inverse(mean, axis - 1)
    return K.reshape(len(K), *K.shape[-2:])


def _partial_inverse(A: Floats, k: int) -> Floats:
    """The principal pivot transform of matrices (..., dim, dim), which is its own inverse.

    It is the matrix of y = A x after x_k and y_k have changed places.
    """
    pivot = A[..., k, k, None]
    column = _finite_or_zero(A[..., k] / pivot)
    row = _finite_or_zero(A[..., k, :] / pivot)
    result = A - column[..., None] * A[..., k, None, :]
    result[..., k] = column
    result[..., k, :] = -row
    result[..., k, k] = 1 / pivot[..., 0]
    return result


def _finite_or_zero(ratios: Floats) -> Floats:
    """Ratios with zero for 0 / 0, which arises where nothing diffuses."""
    return np.where(np.isfinite(ratios), ratios, 0)
