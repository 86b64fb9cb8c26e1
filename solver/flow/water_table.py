"""Unconfined ground: how much of each cell is wet, and what follows from that.

Through the centroid of each primal face runs an upright chord of the cell. The share w of that
chord which lies below the face's mean head is wet. A cell conducts along gravity in full, and
across it by its wet share s, a mean of its faces' w.

So rain falls straight through dry cells, whose head is that of the water table below them, and
water at rest stays at rest on any mesh. There is no capillary fringe. `unconfined_storage.py` has
the water that the ground stores.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, largest
from brinkflow.meshes.chords import upright_chords
from brinkflow.solver.flow.data import unconfined_subcells, upward
from brinkflow.solver.flow.ramps import Differentiated, hyperbola, ramp
from brinkflow.solver.sampling.sampler import Sampler

#: The width over which the corners of w are rounded, as a fraction of the chord.
WIDTH = 0.003
#: The width with which a continuation from full ground begins.
_FIRST_WIDTH = 1.0
#: A dry cell keeps this wet share, so that it has a head. Beside far tighter ground it would then
#: carry more than that does. So its share falls to `_OF_TIGHTEST` of the ratio of their
#: conductivities, but no further than the factorisation can bear.
_DRY_SHARE = 1e-6
_OF_TIGHTEST = 1e-4
_LEAST_DRY_SHARE = 1e-10
#: Below this share, the heads in dry ground lose digits that the checks would ask for.
_EXACT_SHARE = 1e-8
#: The strength of the upwinding in s, and the fall over depth at which it sets in.
_UPWINDING = 10.0
_ONSET = 2 / _UPWINDING
#: The upwinding takes water to be at least so deep, as a fraction of the cell's whole height.
_LEAST_DEPTH = 0.01


class PseudoStep(NamedTuple):
    """A step of pseudo-transient continuation, in which each face stores water as its subcell
    would at a specific yield of 1, wet or dry. A very short one holds the heads.

    Attributes:
        length: For each subcell; infinite where its face stores nothing.
        start: For each subcell, the whole mean pressure on its face when the step begins.
    """

    length: Floats
    start: Floats


@dataclass(frozen=True)
class Smoothing:
    """How a continuation eases the equations.

    Attributes:
        sharpness: From 0, for ground that is full and so linear, to 1 for the equations themselves.
        upwinding: The weight of the upwinding in s, from 0 to 1.
    """

    sharpness: float = 1.0
    upwinding: float = 1.0
    pseudo_step: PseudoStep | None = None

    @property
    def width(self) -> float:
        return float(_FIRST_WIDTH * (WIDTH / _FIRST_WIDTH) ** self.sharpness)


class WaterTable:
    """The laws of a problem's unconfined ground. Making it is collective.

    Its methods are per rank, unless they say otherwise.

    A `pressure` is the whole mean pressure on the primal faces of some subcells, in their shape.

    Attributes:
        weight, up: ρ0 |g|, and the unit vector against g.
        is_unconfined: For each subcell.
        chord: For each subcell, the length of its chord.
        below: How far that reaches below the centroid of the subcell's face.
        to_face: The way from the cell's centre to that centroid; shape (subcells, dim).
        drainage_time: The least time in which water falls through a cell.
        rounding: How many times the usual tolerance the rounding errors of dry heads may be.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        assert problem.specific_weight is not None
        self._mesh = mesh = sampler.mesh
        self.weight = problem.specific_weight
        self.up = up = upward(problem)
        self.is_unconfined = unconfined_subcells(problem, mesh)
        self.below, above = upright_chords(mesh, up)
        self.chord = self.below + above
        self.to_face = (mesh.x[:, 1:] - mesh.x[:, :1]).mean(axis=1)
        self._height = self.to_face @ up
        #: For each subcell, the height of its cell's highest corner above the lowest.
        self._extent = np.zeros(mesh.count)
        for subcells in self.by_shape():
            corners = (mesh.x[subcells, 1:] - mesh.x[subcells, :1]) @ up
            self._extent[subcells] = np.ptp(corners, axis=(1, 2))[:, None]

        with collective(mesh.comm):
            tensors = subcell_tensors(sampler, "conductivity")

        in_ground = ~mesh.brinkman
        conductivity = tensor_arrays.diagonal(tensors)
        drainage_rates = self.weight * conductivity.max(axis=1, initial=0) / self.chord
        self.drainage_time = 1 / largest(mesh.comm, drainage_rates[self.is_unconfined])
        tightest = 1 / largest(mesh.comm, 1 / conductivity[in_ground].min(axis=1, initial=np.inf))
        contrast = np.where(in_ground, conductivity.max(axis=1, initial=0), tightest) / tightest
        self._dry_share = (_OF_TIGHTEST / contrast).clip(_LEAST_DRY_SHARE, _DRY_SHARE)
        self.rounding = max(
            1.0, largest(mesh.comm, _EXACT_SHARE / self._dry_share[self.is_unconfined])
        )

    def wet_share(self, subcells: Ints, pressure: Floats, smoothing: Smoothing) -> Differentiated:
        """s, of shape (cells,), for `subcells` of shape (cells, sides).

        The faces' w are weighted by their subcells' volumes. A face loses weight for each face
        upstream of it, by the fall of the head from there over the water's depth there. That
        upwinds only where the head falls by about as much as the water is deep, as in a film on
        steep bedrock. It also keeps a cell full through which water sinks. But a fall by which the
        water gets shallower sideways does not count, since the plain mean is exact for Dupuit's
        parabola. The loss is at most linear in the fall, so that the flux rises with the head
        upstream; with an exponential one, a flow can have several solutions.
        """
        chord = self.chord[subcells]
        w, dw_dx = self._conducting_share(subcells, pressure, smoothing)
        volume = self._mesh.volume[subcells]
        volume = volume / volume.sum(axis=1, keepdims=True)
        least = self._dry_share[subcells].min(axis=1, keepdims=True) ** smoothing.sharpness
        depth = chord * (w + least) + _LEAST_DEPTH * self._extent[subcells]

        # These arrays are by (cell, face, face upstream).
        head = pressure / self.weight + self._height[subcells]
        sideways = self._sideways(subcells)
        thinning = sideways * (depth[:, None] - depth[..., None]).clip(0)
        fall = (head[:, None] - head[..., None] - thinning).clip(0) / depth[:, None]
        rounded_fall = np.hypot(fall, _ONSET)
        strength = _UPWINDING * smoothing.upwinding * volume[:, None]
        divisor = 1 + (strength * (rounded_fall - _ONSET)).sum(axis=2)
        weights = volume / divisor
        weights /= weights.sum(axis=1, keepdims=True)
        share = (weights * w).sum(axis=1, keepdims=True)

        by_divisor = weights * (share - w) / divisor
        by_difference = by_divisor[..., None] * strength * fall / rounded_fall / depth[:, None]
        by_thinning = -by_difference * sideways * (thinning > 0)
        by_depth = (by_thinning - by_difference * fall).sum(axis=1) - by_thinning.sum(axis=2)
        by_head = (weights / chord + by_depth) * dw_dx
        by_head += by_difference.sum(axis=1) - by_difference.sum(axis=2)
        return Differentiated(
            (least + (1 - least) * share)[:, 0], (1 - least) * by_head / self.weight
        )

    def saturation(self, pressure: Floats) -> Floats:
        """For each subcell, the wet share of its cell's volume; 1 in other regions."""
        mesh = self._mesh
        w, _ = ramp(self._relative_head(mesh.everywhere, pressure), WIDTH)
        of_cells = np.bincount(mesh.cell, w * mesh.volume) / np.bincount(mesh.cell, mesh.volume)
        return np.where(self.is_unconfined, of_cells[mesh.cell], 1.0)

    def by_shape(self) -> list[Ints]:
        """The unconfined subcells, in arrays of shape (cells, sides)."""
        of_shapes = (self._mesh.subcells(cells, sides) for sides, cells in self._mesh.shapes())
        return [subcells[self.is_unconfined[subcells[:, 0]]] for subcells in of_shapes]

    def _conducting_share(
        self, subcells: Ints, pressure: Floats, smoothing: Smoothing
    ) -> Differentiated:
        """w as the conductivity takes it, and its derivative by `_relative_head`.

        Its tails fall algebraically, so that Newton's method can tell how far a dry cell is from
        the water. They shrink with the dry share, lest they carry more than tight ground does.
        """
        x = self._relative_head(subcells, pressure)
        w, dw_dx = ramp(x, smoothing.width)
        tailed, d_tailed = ramp(x, smoothing.width, hyperbola)
        tail = (self._dry_share[subcells] / _DRY_SHARE) ** smoothing.sharpness
        return Differentiated(w + tail * (tailed - w), dw_dx + tail * (d_tailed - dw_dx))

    def _sideways(self, subcells: Ints) -> Floats:
        """The squared cosine of the slope between each two faces; shape (cells, sides, sides)."""
        to_face, height = self.to_face[subcells], self._height[subcells]
        squares = ((to_face[:, None] - to_face[:, :, None]) ** 2).sum(axis=3)
        return 1 - (height[:, None] - height[..., None]) ** 2 / np.where(squares > 0, squares, 1)

    def _relative_head(self, subcells: Ints, pressure: Floats) -> Floats:
        """The head's place along each chord: 0 at its foot, and 1 at its top."""
        return (pressure / self.weight + self.below[subcells]) / self.chord[subcells]


def lateral_resistance(resistance: Floats, up: Floats) -> Floats:
    """The part R_h of R = K^-1 that resists flow across gravity; both are packed tensors.

    A wet layer of share s, beside a dry one that conducts only along gravity, has the resistance
    R + (1 / s - 1) R_h, where R_h = R - (R up)(R up)ᵀ / (up·R up).
    """
    along = tensor_arrays.times(resistance, np.broadcast_to(up, (*resistance.shape[:-1], len(up))))
    dyad = tensor_arrays.packed(along[..., None] * along[..., None, :])
    return resistance - dyad / (along @ up)[..., None]


def subcell_tensors(sampler: Sampler, key: str) -> Floats:
    """A material's mean over each subcell; shape (subcells, components). Per rank."""
    _, weights = sampler.elements.material_rule
    return weights @ sampler.material(key, sampler.mesh.everywhere)


def subcell_means(sampler: Sampler, key: str) -> Floats:
    """A scalar material's mean over each subcell. Per rank."""
    return subcell_tensors(sampler, key)[:, 0]
