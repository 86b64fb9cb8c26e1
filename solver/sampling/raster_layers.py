"""Where a raster has layers, and their normals, by connected-component labelling. Per rank.

In a window around a cell, a threshold parts the pixels into a layer's material and the host's. That
is done twice: with the low values as the layer, and with the high ones. Two connected components,
one of each material, meet in a staircase of pixel sides, their *interface*. Its vector area S is
that of any smooth surface with the same boundary, so S gives the layer's normal.

An interface bounds a layer if it is *straight*: it reaches across the window and seldom turns back.
Where a layer bends, it may instead be *separating*: the layer's other side touches another
component of the host. The outline of a lens is neither.

A field of many lenses has such interfaces in small windows too. But water goes round lenses, and a
cell's upscaled tensor serves better. So layers count only if they stand out in a wide window, of
ten cells or so.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.fields import Raster
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.solver.algebra.library import load_library

#: A window adds half of a cell's box on each side, but at least so many pixels.
_LEAST_MARGIN = 4
#: In pixels. With it, an edge on a window's side falls alike in any units and at any position.
_SLACK = 1e-3
#: Layers stand out in the wide window if more than this fraction of its interfaces are straight,
_MOSTLY_STRAIGHT = 0.9
#: or if their material has less than this fraction of the pixels.
_RARE = 0.15
#: In that second case, barriers also need this fraction of their interfaces to be separating.
_MOSTLY_SEPARATING = 0.6
#: The columns of a row of results; see `raster_layers.h`.
_DYAD = slice(0, 9)
_SIDES_BY_AXIS = slice(9, 12)
_STRAIGHT_SIDES, _SEPARATING_SIDES, _ALL_SIDES, _LAYER_FRACTION = range(12, 16)
_COLUMNS = 16
#: A window's two rows of results.
_LOW_VALUES, _HIGH_VALUES = range(2)


@dataclass(frozen=True)
class RasterLayers:
    """The layers found around some boxes. Arrays have a row for each box.

    Attributes:
        orientation: The mean of n nᵀ over them, or zero without any; shape (boxes, dim, dim).
        is_staircase: Whether they are anything but planes across one axis.
        all_conduct: Whether none of them is a barrier.
    """

    orientation: Floats
    is_staircase: Flags
    all_conduct: Flags


def find_raster_layers(
    rasters: Sequence[Raster], low: Floats, high: Floats, is_drag: bool
) -> RasterLayers:
    """Find the layers around boxes with these corners, each of shape (boxes, dim).

    A barrier has high values in a drag, and low ones in any other coefficient.
    """
    count, dim = low.shape
    barrier = _HIGH_VALUES if is_drag else _LOW_VALUES
    orientation = np.zeros((count, 3, 3))
    sides_by_axis = np.zeros((count, 3))
    has_barrier = np.zeros(count, bool)
    for raster in rasters:
        rows, found = _layers_that_stand_out(raster, low, high, barrier)
        has_barrier[rows] |= found[:, barrier, _SIDES_BY_AXIS].any(axis=1)
        total = found.sum(axis=1)
        pixel = np.r_[raster.pixel, 1][:3]
        dyads = total[:, _DYAD].reshape(-1, 3, 3) / np.outer(pixel, pixel)
        orientation[rows] += _with_unit_trace(dyads)
        sides_by_axis[rows] += total[:, _SIDES_BY_AXIS]
    return RasterLayers(
        orientation=_with_unit_trace(orientation)[:, :dim, :dim],
        is_staircase=(sides_by_axis > 0).sum(axis=1) > 1,
        all_conduct=~has_barrier,
    )


def varies_along_several_axes(raster: Raster) -> bool:
    """Whether a raster's values change along more than one axis, so that its layers may dip."""
    values = raster.values
    ranges = (np.fmax.reduce(values, a) - np.fmin.reduce(values, a) for a in range(values.ndim))
    return sum(bool((each > 0).any()) for each in ranges) > 1


def _layers_that_stand_out(
    raster: Raster, low: Floats, high: Floats, barrier: int
) -> tuple[Ints, Floats]:
    """The boxes whose window has layers, and the results there, of shape (rows, 2, columns).

    Results are zero for layers that do not stand out in the wide window.
    """
    axes = raster.values.ndim
    start = (low[:, :axes] - raster.extent[0]) / raster.pixel
    end = (high[:, :axes] - raster.extent[0]) / raster.pixel
    margin = np.maximum((end - start) / 2, _LEAST_MARGIN)
    found = _search_windows(raster, start - margin, end + margin)
    rows = np.flatnonzero(found[..., _SIDES_BY_AXIS].any(axis=(1, 2)))

    # Cells that lie close together share a tile. Their wide window is three tiles across.
    tile = 2 ** np.ceil(np.log2(4 * margin[rows]) - _SLACK)
    corner = np.floor((start + end)[rows] / 2 / tile + _SLACK) * tile
    windows, window = np.unique([corner - tile, corner + 2 * tile], axis=1, return_inverse=True)
    wide = _search_windows(raster, *windows)[window]

    # Water goes round a short barrier, but a conductive layer carries it however short it is.
    stands_out = wide[..., _LAYER_FRACTION] < _RARE
    separating = wide[:, barrier, _SEPARATING_SIDES]
    stands_out[:, barrier] &= separating > _MOSTLY_SEPARATING * wide[:, barrier, _ALL_SIDES]
    stands_out |= wide[..., _STRAIGHT_SIDES] > _MOSTLY_STRAIGHT * wide[..., _ALL_SIDES]
    return rows, found[rows] * stands_out[..., None]


def _search_windows(raster: Raster, start: Floats, end: Floats) -> Floats:
    """`find_layers` of `raster_layers.h`, for windows with corners (windows, axes) in pixels."""
    count, axes = start.shape
    shape = np.array([*raster.values.shape[::-1], 1][:3], np.int32)
    first = np.zeros((count, 3), np.int32)
    first[:, :axes] = np.floor(start + _SLACK).clip(0, shape[:axes] - 1)
    last = np.ones((count, 3), np.int32)
    last[:, :axes] = np.ceil(end - _SLACK).clip(1, shape[:axes])
    most_pixels = (last - first + 2)[:, :axes].prod(axis=1, dtype=np.int64).max(initial=0)
    work = np.empty(8 * most_pixels, np.int32)
    found = np.zeros((count, 2, _COLUMNS))
    values = np.ascontiguousarray(raster.values)
    library = load_library(MPI.COMM_SELF, __file__)
    library.find_layers(count, values, shape, first, last, work, found)
    return found


def _with_unit_trace(dyads: Floats) -> Floats:
    trace = np.einsum("nii->n", dyads)
    return dyads / np.where(trace > 0, trace, 1)[:, None, None]
