"""Where a raster has layers, and which way they lie. Per rank.

In a window around a cell the pixels are parted into a layer's material and the host's: once with
the low values as the layer, and once with the high ones. Two connected bodies, one of each, meet in
a staircase. Its vector area is that of any smooth surface with the same rim, so it gives a layer's
normal. It is a *sheet* if it reaches across the window and seldom turns back; or, where a layer
bends, if the host on its other side is another body. The outline of a lens is neither.

A field of many lenses has sheets in small windows too, but water goes round them, and a cell's own
tensor serves better. So a sheet counts only if it stands out in a window of ten cells or so.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from brinkflow.casefile.fields import Raster
from brinkflow.core.arrays import Flags, Floats
from brinkflow.solver.algebra.library import load_library

#: A window is its box, with half of that around it; but with at least so many pixels.
_MARGIN = 4
#: Of a pixel. So an edge that lies on a window's side falls alike in any units and at any place.
_SLACK = 1e-3
#: In the wider window, layers stand out if this share of all outlines are straight sheets. Or
#: else if their material has less than this share of the pixels, and tight ones part the host with
#: this share of their outlines.
_MOSTLY, _RARE, _MANY = 0.9, 0.15, 0.6
#: The places in a result of `sheets.h`.
_DYAD, _STEPS = slice(9), slice(9, 12)
_IN_STRAIGHT, _IN_PARTING, _IN_ALL, _SHARE = range(12, 16)


@dataclass(frozen=True)
class Sheets:
    """Those around some boxes.

    Attributes:
        structure: The mean of n nᵀ over them, or zero without any; shape (boxes, dim, dim).
        has_steps: Whether they are anything but planes across one axis.
        are_seams: Whether they were all found around what conducts.
    """

    structure: Floats
    has_steps: Flags
    are_seams: Flags


def find_sheets(rasters: Sequence[Raster], low: Floats, high: Floats, resists: bool) -> Sheets:
    """Around boxes with these corners, each of shape (boxes, dim). If the rasters' material
    `resists`, as a drag does, its low values are the ones that conduct."""
    count, dim = low.shape
    structure, steps = np.zeros((count, 3, 3)), np.zeros((count, 3))
    are_seams = np.ones(count, bool)
    for raster in rasters if count else ():
        axes = raster.values.ndim
        start, end = ((each[:, :axes] - raster.extent[0]) / raster.pixel for each in (low, high))
        margin = np.maximum((end - start) / 2, _MARGIN)
        found = _in_windows(raster, start - margin, end + margin)
        rows = np.flatnonzero(found[..., _STEPS].any(axis=(1, 2)))

        # Cells that lie close together share a tile, and so the wider window around it.
        tile = 2 ** np.ceil(np.log2(4 * margin[rows]) - _SLACK)
        corner = np.floor((start + end)[rows] / 2 / tile + _SLACK) * tile
        wide, of_row = np.unique([corner - tile, corner + 2 * tile], axis=1, return_inverse=True)
        around = _in_windows(raster, *wide)[of_row]
        counts = around[..., _SHARE] < _RARE
        # Water goes round a tight lens, but a seam carries it however short it is.
        tight = around[:, int(resists)]
        counts[:, int(resists)] &= tight[:, _IN_PARTING] > _MANY * tight[:, _IN_ALL]
        counts |= around[..., _IN_STRAIGHT] > _MOSTLY * around[..., _IN_ALL]
        sums = (found[rows] * counts[..., None]).sum(axis=1)
        are_seams[rows] &= ~(counts & found[rows, :, _STEPS].any(axis=2))[:, int(resists)]

        pixel = np.r_[raster.pixel, 1][:3]
        structure[rows] += _of_unit_trace(sums[:, _DYAD].reshape(-1, 3, 3) / np.outer(pixel, pixel))
        steps[rows] += sums[:, _STEPS]
    has_steps = (steps > 0).sum(axis=1) > 1
    return Sheets(_of_unit_trace(structure)[:, :dim, :dim], has_steps, has_steps & are_seams)


def _in_windows(raster: Raster, start: Floats, end: Floats) -> Floats:
    """As `sheets.h` says, for windows whose corners (windows, axes) are given in pixels."""
    (count, axes), shape = start.shape, np.array([*raster.values.shape[::-1], 1][:3], np.int32)
    first, last = np.zeros((count, 3), np.int32), np.ones((count, 3), np.int32)
    first[:, :axes] = np.floor(start + _SLACK).clip(0, shape[:axes] - 1)
    last[:, :axes] = np.ceil(end - _SLACK).clip(1, shape[:axes])
    room = (last - first + 2)[:, :axes].prod(axis=1, dtype=np.int64).max(initial=0)
    found, work = np.zeros((count, 2, _SHARE + 1)), np.empty(8 * room, np.int32)
    values = np.ascontiguousarray(raster.values)
    load_library(MPI.COMM_SELF, __file__).sheets(count, values, shape, first, last, work, found)
    return found


def _of_unit_trace(dyads: Floats) -> Floats:
    trace = np.einsum("nii->n", dyads)
    return dyads / np.where(trace > 0, trace, 1)[:, None, None]
