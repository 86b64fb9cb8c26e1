"""The width of a plume or a cloud at the probes, in cells.

A plume that is far narrower than its cells leaves no roughness downstream. The scheme carries it as
a smooth ridge, about a cell wide, with the right flux and a fraction of the height. So its width is
the only sign of it.
"""

from itertools import product

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.forms.elements import Elements
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.resolution.roughness import ProbedCells
from brinkflow.solver.sampling.points import Locator

#: The points of a line through a probe, in cells from it.
_STEPS = np.arange(-9, 10) / 3
#: A ridge counts if its crest is within so many cells of the probe.
_REACH = 1.4
#: Its width is taken at this fraction of its height. There a Gaussian is 3.1 σ wide.
_FOOT = 0.3


class Transects:
    """Lines through each probe, along its cell's axes and between them. Collective.

    A line ends where it leaves the mesh or the probe's region.
    """

    def __init__(
        self, mesh: SplitMesh, elements: Elements, cells: ProbedCells, probes: Floats
    ) -> None:
        self._comm = mesh.comm
        signs = np.array([each for each in product((-1, 0, 1), repeat=mesh.dim) if any(each)])
        signs = signs[len(signs) // 2 :]
        directions = signs / np.linalg.norm(signs, axis=1, keepdims=True)
        #: A line that slants into a wall does not go on in its own mirror image.
        self._is_axis = abs(signs).sum(axis=1) == 1
        lines = directions @ cells.mean(cells.shapes)
        points = probes[:, None, None] + lines[:, :, None] * _STEPS[:, None]
        self._shape = points.shape[:3]
        self._rows, self._subcells, reference = Locator(mesh)(points.reshape(-1, mesh.dim))
        self._basis = elements.basis(reference)
        self._counts = reduce(mesh.comm, np.bincount(self._rows, minlength=points[..., 0].size))

        region = np.full(len(self._counts), -1.0)
        np.maximum.at(region, self._rows, mesh.region[self._subcells])
        region = reduce(mesh.comm, region, MPI.MAX).reshape(self._shape)
        middle = len(_STEPS) // 2
        is_inside = region == region[..., middle, None]
        for half in is_inside[..., middle:], is_inside[..., middle::-1]:
            half[:] = np.logical_and.accumulate(half, axis=2)
        self._is_inside = is_inside
        #: The first points beyond a line's ends.
        self._is_end = np.zeros_like(is_inside)
        self._is_end[..., 1:] |= is_inside[..., :-1] & ~is_inside[..., 1:]
        self._is_end[..., :-1] |= is_inside[..., 1:] & ~is_inside[..., :-1]

    @property
    def subcells(self) -> Ints:
        """Those of this rank whose coefficients `widths` takes."""
        return self._subcells

    def widths(self, field: Floats, background: float) -> Floats:
        """For each probe, the least width of a ridge that stands on the background there, or
        infinity.

        A ridge along a wall counts with its mirror image, as does one along a region that it has
        not entered.
        """
        at_points = np.einsum("nt,nt->n", self._basis, field)
        sums = reduce(self._comm, np.bincount(self._rows, at_points, len(self._counts)))
        heights = (sums / self._counts.clip(1)).reshape(self._shape) - background
        near = np.where(self._is_inside & (abs(_STEPS) <= _REACH), heights, -np.inf)
        crest = _STEPS[near.argmax(axis=2)][..., None]
        foot = _FOOT * near.max(axis=2, keepdims=True)
        is_low = self._is_inside & (heights < foot)
        is_wall = self._is_end & ((self._counts == 0).reshape(self._shape) | (heights < foot))

        spacing = _STEPS[1] - _STEPS[0]
        sides = []
        for distance in _STEPS - crest, crest - _STEPS:
            to_foot = np.where(is_low & (distance > 0), distance, np.inf).min(axis=2)
            to_end = np.where(is_wall & (distance > 0), distance, np.inf).min(axis=2)
            sides.append((to_foot - spacing / 2, to_end - spacing / 2))
        (ahead, end_ahead), (behind, end_behind) = sides
        mirrored = 2 * np.minimum(ahead + end_behind, behind + end_ahead)
        widths = np.minimum(ahead + behind, np.where(self._is_axis, mirrored, np.inf))
        # Far from a plume, the wiggles of the scheme are ridges too, but low ones.
        is_tall = foot[..., 0] >= _FOOT * 0.5 * near.max(axis=(1, 2))[:, None]
        return np.where(is_tall & (foot[..., 0] > 0), widths, np.inf).min(axis=1)
