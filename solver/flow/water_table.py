"""Unconfined ground: how much of each cell is wet, and what follows from that.

Through the centroid of each primal face runs an upright chord of the cell. The share w of that
chord which lies below the face's mean head is wet. A subcell stores water by the w of its own face.
A cell conducts along gravity in full, and across it by its wet share s, a mean of its faces' w.

So rain falls straight through dry cells, whose head is that of the water table below them, and
water at rest stays at rest on any mesh. There is no capillary fringe.

A head that a boundary or open water imposes on a face may jump, and the stored water must not. So
that face's subcell holds what the other subcells of its cell do on average.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.meshes.chords import upright_chords
from brinkflow.meshes.split import SplitMesh
from brinkflow.solver.flow.data import unconfined_subcells, upward
from brinkflow.solver.sampling.sampler import Sampler

#: The width over which the corners of w are rounded, as a fraction of the chord.
_WIDTH = 0.003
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
#: The halvings by which `WaterTable.single_valued` finds each face's pressure.
_BISECTIONS = 40
#: At least this fraction of the pores never drains, so that a solute has water to be in.
RESIDUAL_WATER = 1e-4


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
        return float(_FIRST_WIDTH * (_WIDTH / _FIRST_WIDTH) ** self.sharpness)


class Differentiated(NamedTuple):
    """A function of the faces' mean pressures, and its derivative by each of them."""

    value: Floats
    derivative: Floats


class _Held(NamedTuple):
    """What the head on a face lets the ground hold.

    Attributes:
        wet, dry: w and 1 - w.
        compression: The integral of w over the head, since storage acts in the wet part alone.
    """

    wet: Differentiated
    dry: Floats
    compression: Differentiated


class WaterTable:
    """The laws of a problem's unconfined ground. Making it is collective.

    Its methods are per rank, unless they say otherwise.

    A `pressure` is the whole mean pressure on the primal faces of some subcells, in their shape.

    Attributes:
        weight: ρ0 |g|.
        is_unconfined: For each subcell.
        chord: For each subcell, the length of its chord.
        specific_yield: Each subcell's mean; zero in other regions.
        drainage_time: The least time in which water falls through a cell.
        rounding: How many times the usual tolerance the rounding errors of dry heads may be.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        assert problem.specific_weight is not None
        self._mesh = mesh = sampler.mesh
        self.weight = problem.specific_weight
        up = upward(problem)
        self.is_unconfined = unconfined_subcells(problem, mesh)
        #: How far each chord reaches below its face's centroid.
        self._below, above = upright_chords(mesh, up)
        self.chord = self._below + above
        #: The way from each cell's centre to its faces' centroids, and its upward part.
        self._to_face = (mesh.x[:, 1:] - mesh.x[:, :1]).mean(axis=1)
        self._height = self._to_face @ up
        #: For each subcell, the height of its cell's highest corner above the lowest.
        self._extent = np.zeros(mesh.count)
        for subcells in self._by_shape():
            corners = (mesh.x[subcells, 1:] - mesh.x[subcells, :1]) @ up
            self._extent[subcells] = np.ptp(corners, axis=(1, 2))[:, None]

        with collective(mesh.comm):
            drainable, porosity, storage = (
                subcell_means(sampler, key) for key in ("specific_yield", "porosity", "storage")
            )
            tensors = subcell_tensors(sampler, "conductivity")
        self.specific_yield = np.minimum(drainable, (1 - RESIDUAL_WATER) * porosity)
        self._specific_storage = self.weight * storage * self.is_unconfined

        is_imposed = _has_imposed_head(problem, mesh, above > _WIDTH * self.chord)
        free_volume = np.bincount(mesh.cell, mesh.volume * ~is_imposed)[mesh.cell]
        self._follows_cell = is_imposed & (free_volume > 0)
        #: Each subcell's weight in the mean that such a subcell follows.
        self._weight_in_cell = mesh.volume * ~is_imposed / np.where(free_volume, free_volume, 1)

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
        parabola. The loss is at most linear in the fall, so that the
        flux rises with the head upstream; with an exponential one, a flow can have several
        solutions.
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
        shoaling = sideways * (depth[:, None] - depth[..., None]).clip(0)
        fall = (head[:, None] - head[..., None] - shoaling).clip(0) / depth[:, None]
        rounded_fall = np.hypot(fall, _ONSET)
        strength = _UPWINDING * smoothing.upwinding * volume[:, None]
        divisor = 1 + (strength * (rounded_fall - _ONSET)).sum(axis=2)
        weights = volume / divisor
        weights /= weights.sum(axis=1, keepdims=True)
        share = (weights * w).sum(axis=1, keepdims=True)

        by_divisor = weights * (share - w) / divisor
        by_difference = by_divisor[..., None] * strength * fall / rounded_fall / depth[:, None]
        by_shoaling = -by_difference * sideways * (shoaling > 0)
        by_depth = (by_shoaling - by_difference * fall).sum(axis=1) - by_shoaling.sum(axis=2)
        by_head = (weights / chord + by_depth) * dw_dx
        by_head += by_difference.sum(axis=1) - by_difference.sum(axis=2)
        return Differentiated(
            (least + (1 - least) * share)[:, 0], (1 - least) * by_head / self.weight
        )

    def water_in_cells(
        self, subcells: Ints, pressure: Floats, less: Floats | float = 0.0
    ) -> Differentiated:
        """The `extra_water` of `subcells` of shape (cells, sides), less an earlier value of it. The
        derivative has shape (cells, sides, sides), with the faces last."""
        weights = np.where(
            self._follows_cell[subcells][..., None],
            self._weight_in_cell[subcells][:, None],
            np.eye(subcells.shape[1]),
        )
        own = self._held_by_faces(subcells, pressure)
        wet, dry, compression = (
            np.einsum("nij,nj->ni", weights, each)
            for each in (own.wet.value, own.dry, own.compression.value)
        )
        drainable, elastic = self.specific_yield[subcells], self._specific_storage[subcells]
        # The lesser of the wet and the dry share has all its digits, which a short step needs.
        water = np.where(wet < 0.5, drainable * wet - (drainable + less), -drainable * dry - less)
        by_pressure = drainable[..., None] * own.wet.derivative[:, None]
        by_pressure += elastic[..., None] * own.compression.derivative[:, None]
        return Differentiated(water + elastic * compression, weights * by_pressure)

    def extra_water(self, pressure: Floats) -> Floats:
        """Each subcell's water content less its porosity: what storage holds, less what has
        drained."""
        water = np.zeros(len(pressure))
        for subcells in self._by_shape():
            water[subcells] = self.water_in_cells(subcells, pressure[subcells]).value
        return water

    def change_of_water(self, pressure: Floats, change: Floats) -> Floats:
        """What a small change of the pressure adds to `extra_water`."""
        water = np.zeros(len(pressure))
        for subcells in self._by_shape():
            by_pressure = self.water_in_cells(subcells, pressure[subcells]).derivative
            water[subcells] = np.einsum("nij,nj->ni", by_pressure, change[subcells])
        return water

    def drainable_volumes(self, regions: int) -> list[float]:
        """The most water that each region can give by draining. Collective."""
        volumes = self.specific_yield * self.is_unconfined * self._mesh.volume
        return list(
            reduce(self._mesh.comm, np.bincount(self._mesh.region, volumes, regions)).tolist()
        )

    def single_valued(self, pressure: Floats, is_given: Flags) -> Floats:
        """For each subcell, a pressure that is the same on both sides of a face, and at which those
        sides together hold the water that they do at the given ones. Collective."""
        mesh = self._mesh
        counts = is_given & self.is_unconfined
        is_shared = counts & (mesh.across(1.0 * counts) > 0)
        own = np.where(is_given, pressure, 0)
        other = np.where(is_shared, mesh.across(own), own)
        if not largest(mesh.comm, own != other):
            return pressure

        def water(pressure: Floats) -> Floats:
            wet, _, compression = self._held_by_faces(mesh.everywhere, pressure)
            held = self.specific_yield * wet.value + self._specific_storage * compression.value
            held *= mesh.volume
            return held + mesh.across(held)

        wanted = water(own)
        low, high = np.minimum(own, other), np.maximum(own, other)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_low = water(middle) < wanted
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return np.where(is_given, (low + high) / 2, pressure)

    def saturation(self, pressure: Floats) -> Floats:
        """For each subcell, the wet share of its cell's volume; 1 in other regions."""
        mesh = self._mesh
        w, _ = _ramp(self._relative_head(mesh.everywhere, pressure), _WIDTH)
        of_cells = np.bincount(mesh.cell, w * mesh.volume) / np.bincount(mesh.cell, mesh.volume)
        return np.where(self.is_unconfined, of_cells[mesh.cell], 1.0)

    def _by_shape(self) -> list[Ints]:
        """The unconfined subcells, in arrays of shape (cells, sides)."""
        of_shapes = (self._mesh.subcells(cells, sides) for sides, cells in self._mesh.shapes())
        return [subcells[self.is_unconfined[subcells[:, 0]]] for subcells in of_shapes]

    def _held_by_faces(self, subcells: Ints, pressure: Floats) -> _Held:
        chord = self.chord[subcells]
        x = self._relative_head(subcells, pressure)
        lesser, dw_dx = _ramp(np.minimum(x, 1 - x), _WIDTH / 2, _hyperbola)
        wet, dry = np.where(x < 0.5, [lesser, 1 - lesser], [1 - lesser, lesser])
        (above_foot, d_foot), (above_top, d_top) = _softplus(x, _WIDTH), _softplus(x - 1, _WIDTH)
        compression = Differentiated(
            chord * _ramp(x, _WIDTH).value * (above_foot + above_top) / 2,
            (above_foot * d_foot - above_top * d_top) / self.weight,
        )
        return _Held(Differentiated(wet, dw_dx / (chord * self.weight)), dry, compression)

    def _conducting_share(
        self, subcells: Ints, pressure: Floats, smoothing: Smoothing
    ) -> Differentiated:
        """w as the conductivity takes it, and its derivative by `_relative_head`.

        Its tails fall algebraically, so that Newton's method can tell how far a dry cell is from
        the water. They shrink with the dry share, lest they carry more than tight ground does.
        """
        x = self._relative_head(subcells, pressure)
        w, dw_dx = _ramp(x, smoothing.width)
        tailed, d_tailed = _ramp(x, smoothing.width, _hyperbola)
        tail = (self._dry_share[subcells] / _DRY_SHARE) ** smoothing.sharpness
        return Differentiated(w + tail * (tailed - w), dw_dx + tail * (d_tailed - dw_dx))

    def _sideways(self, subcells: Ints) -> Floats:
        """The squared cosine of the slope between each two faces; shape (cells, sides, sides)."""
        to_face, height = self._to_face[subcells], self._height[subcells]
        squares = ((to_face[:, None] - to_face[:, :, None]) ** 2).sum(axis=3)
        return 1 - (height[:, None] - height[..., None]) ** 2 / np.where(squares > 0, squares, 1)

    def _relative_head(self, subcells: Ints, pressure: Floats) -> Floats:
        """The head's place along each chord: 0 at its foot, and 1 at its top."""
        return (pressure / self.weight + self._below[subcells]) / self.chord[subcells]


@dataclass(frozen=True)
class WaterTableTerms:
    """What the water table adds to the equations of one solve. Arrays are by subcell.

    Attributes:
        start, rate: Storage takes up water at rate × (`WaterTable.extra_water` - start). In an
            implicit stage the rate is 1 / γΔt, and in a steady flow zero.
        pseudo_steps: That of the smoothing, and one that holds initial heads; where there are any.
    """

    table: WaterTable
    smoothing: Smoothing
    start: Floats
    rate: Floats
    pseudo_steps: tuple[PseudoStep, ...]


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


def _has_imposed_head(problem: Problem, mesh: SplitMesh, is_below_top: Flags) -> Flags:
    """For each subcell, whether a boundary or open water can make its face's w jump. Seepage holds
    the head at the face's own height, which changes nothing at the top of a chord. Collective."""
    has_head = [index for index, b in enumerate(problem.boundaries) if "pressure" in b.values]
    seeps = [index for index, b in enumerate(problem.boundaries) if b.seepage]
    by_boundary = np.isin(mesh.boundary, has_head) | np.isin(mesh.boundary, seeps) & is_below_top
    return by_boundary | (mesh.across(1.0 * mesh.brinkman) > 0)


def _softplus(x: Floats, width: float) -> Differentiated:
    """max(x, 0) with its corner rounded. It nears that exponentially, so dry ground is dry."""
    return Differentiated(width * np.logaddexp(0, x / width), (1 + np.tanh(x / width / 2)) / 2)


def _hyperbola(x: Floats, width: float) -> Differentiated:
    """The same with a hyperbola, which nears max(x, 0) as width² / |x|."""
    root = np.hypot(x, 2 * width)
    value = np.where(x > 0, root + x, (2 * width) ** 2 / (root + abs(x))) / 2
    return Differentiated(value, value / root)


def _ramp(
    x: Floats, width: float, corner: Callable[[Floats, float], Differentiated] = _softplus
) -> Differentiated:
    """x clipped to [0, 1], with its corners rounded."""
    nearer_end = np.minimum(x, 1 - x)  # the ramp is symmetric, and has its digits near zero
    (foot, d_foot), (top, d_top) = corner(nearer_end, width), corner(nearer_end - 1, width)
    return Differentiated(np.where(x < 0.5, foot - top, 1 - (foot - top)), d_foot - d_top)
