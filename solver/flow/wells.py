"""The law of the water inside the wells; see `screens.py` for their segments.

A well has one head P, which is expressed as the pressure at the start of its screen. A segment with
the head H in its ground, and the resistance R between that and the well, gives the ground the rate

    y = (Φ(P) - Φ(H)) / R.

In confined ground Φ is the head itself. In unconfined ground it is the integral of the segment's
wet share over the head, Girinskii's potential. So a dry segment passes nothing, and one above the
water in the well is a seepage face.

The rates sum to the pump's. A pump gives way where that would take P below its `lowest_head`, or
below the foot of a well in unconfined ground. It stops if P lies lower even without it.
"""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import collective, reduce
from brinkflow.solver.flow.data import FlowData, upward
from brinkflow.solver.flow.forcing import Forcing
from brinkflow.solver.flow.lumped import Linearized
from brinkflow.solver.flow.ramps import Differentiated
from brinkflow.solver.flow.screens import Screen
from brinkflow.solver.sampling.sampler import Sampler

#: In the Jacobian, a dry segment counts as wet by this share.
_LEAST_WET = 1e-9
_ROUNDING = 64 * np.finfo(float).eps


class _Pump(IntEnum):
    AT_RATE = 0
    AT_LOWEST = 1
    STOPPED = 2


class _WellScreen(NamedTuple):
    """A screen, the index of its well, and the place of its segments among those of all."""

    screen: Screen
    well: int
    segments: slice


class Wells:
    """The `LumpedLaws` of the wells whose heads matter, for one set of materials. Collective.

    The unknowns are each segment's *crossflow*, which is its rate less its share of the rate that
    the case gives; and then the P of each *bore*, which is the part of a well in one piece of the
    mesh. Call `set_forcing` first.

    Attributes:
        count: The number of segments.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        self._problem = problem
        self._sampler = sampler
        self._mesh = sampler.mesh
        self._screens: list[_WellScreen] = []
        self.count = 0
        for index, well in enumerate(problem.wells):
            if len(well.at) == 1 and well.radius is None and not problem.is_unconfined:
                continue
            screen = Screen(problem, sampler, well)
            if len(screen.anchor) > 1 or well.radius or screen.is_unconfined.any():
                segments = slice(self.count, self.count + len(screen.anchor))
                self._screens.append(_WellScreen(screen, index, segments))
                self.count = segments.stop

        def joined(name: str) -> Floats:
            return np.concatenate([[], *(getattr(each.screen, name) for each in self._screens)])

        anchors = [each.segments.start + each.screen.anchor for each in self._screens]
        of_segments = np.concatenate([np.zeros(0, int), *anchors])
        self._anchor, self._bore = np.unique(of_segments, return_inverse=True)
        self._bores = len(self._anchor)
        wells = [np.full(len(each.screen.anchor), each.well) for each in self._screens]
        self._well = np.concatenate([np.zeros(0, int), *wells])
        self._share = joined("share")
        self._is_unconfined = joined("is_unconfined") > 0
        self.size = self.count + self._bores
        self.resistance = np.r_[1 / joined("conductance"), np.zeros(self._bores)]

        # Heights, as the pressures at the screen's start for which the water stands there.
        weight = problem.specific_weight or 0.0
        self._foot, self._top = weight * joined("foot"), weight * joined("top")
        self._empty = np.full(self._bores, np.inf)
        np.minimum.at(self._empty, self._bore, np.where(self._is_unconfined, self._foot, -np.inf))
        self._lowest = np.full(self._bores, -np.inf)
        for bore, index in enumerate(self._well[self._anchor]):
            if (well := problem.wells[index]).lowest_head is not None:
                self._lowest[bore] = weight * (well.lowest_head - upward(problem) @ well.at[0])

        # Where the cells are finer than the well, R is negative. That part acts only on its head.
        radial, skin = joined("radial_resistance"), joined("skin")
        needs_skin = np.isfinite(np.maximum(self._empty, self._lowest))[self._bore] | (radial != 0)
        self._radial, self._least_of_rate = radial, np.where(needs_skin, skin, 0.0)
        self._of_crossflow = np.where(needs_skin, 0.0, skin)
        share_of_bore = self._share / np.bincount(self._bore, self._share)[self._bore]
        self._head_correction = (
            np.where(radial != 0, np.minimum(radial - skin, 0), 0.0) * share_of_bore
        )
        self._pump = np.full(self._bores, _Pump.AT_RATE)
        self._has_been_lowest = np.zeros(self._bores, bool)

    def set_forcing(self, forcing: Forcing, buoyancy: Floats | None) -> None:
        """Take the rates that the case gives, and the weight of the water in the screens, which is
        that of the water around them."""
        sampler, mesh, problem = self._sampler, self._mesh, self._problem
        elements = sampler.elements
        hydrostatic: list[Floats] = [np.zeros(0)]
        with collective(mesh.comm):
            for screen, _, _ in self._screens:
                subcells = screen.subcells
                force = np.zeros((len(subcells), elements.terms, mesh.dim))
                if problem.has("force") and len(subcells):
                    force += sampler.project(forcing.reference.force, subcells, 2 * elements.degree)
                if problem.weight is not None:
                    force[:, 0] += problem.weight
                if buoyancy is not None:
                    force += buoyancy[subcells, :, None] * np.array(problem.weight)
                hydrostatic.append(screen.hydrostatic_pressures(force))
        self.hydrostatic = reduce(mesh.comm, np.concatenate(hydrostatic))
        self._asked = forcing.data.asked_rates
        self._given = forcing.data.well_rates(mesh)[self._well] * self._share

    def heads(self, pressure: Floats) -> Floats:
        """Each segment's H, and zeros for the bores, from the whole pressure."""
        heads = self.head_changes(pressure)
        heads[: self.count] -= self.hydrostatic
        return heads

    def head_changes(self, pressure: Floats) -> Floats:
        """What a change of the pressure adds to `heads`."""
        parts = [each.screen.pressures(pressure) for each in self._screens]
        return reduce(self._mesh.comm, np.concatenate([*parts, np.zeros(self._bores)]))

    def first_guess(self, heads: Floats, crossflow: Floats) -> Floats:
        """The unknowns with these crossflows, and each P as the bore's best segment has it in
        confined ground."""
        inside = self.heads_inside(heads, crossflow)[self._anchor]
        return np.r_[crossflow, np.maximum(inside, self._empty)]

    def plausible(self, heads: Floats, unknowns: Floats) -> Floats:
        """The wells' own among some unknowns, with a new guess for each P that is not in its
        well."""
        own = unknowns[: self.size].copy()
        P = own[self.count :]
        highest = np.full(self._bores, -np.inf)
        np.maximum.at(highest, self._bore, np.maximum(heads[: self.count], self._top))
        is_out = (P <= self._empty) & (self._pump != _Pump.AT_LOWEST)  # noqa: SIM300
        P[is_out] = highest[is_out]
        return own

    def heads_inside(self, heads: Floats, crossflow: Floats) -> Floats:
        """For each segment in confined ground, the P that its rate implies."""
        return heads[: self.count] + self._losses(heads, crossflow)

    def disagreement(self, heads: Floats, crossflow: Floats) -> float:
        """The most by which two segments of a bore in confined ground differ in that P."""
        inside = self.heads_inside(heads, crossflow)
        return float(abs(inside - inside[self._anchor][self._bore]).max())

    def source_density(self, crossflow: Floats) -> Floats:
        """That of the segments' crossflows; shape (subcells,). Per rank."""
        density = np.zeros(self._mesh.count)
        for screen, _, segments in self._screens:
            density[screen.subcells] += screen.source_density(crossflow[segments])
        return density

    def with_crossflow(self, data: FlowData, crossflow: Floats) -> FlowData:
        """The data with these rates added to the segments. Per rank."""
        wells = list(data.wells)
        for screen, well, segments in self._screens:
            subcells, given = wells[well]
            density = given + screen.source_density(crossflow[segments])
            wells[well] = subcells, np.where(abs(density) > 1e-12 * abs(given), density, 0.0)
        return replace(data, wells=wells, crossflow=crossflow)

    def prescribe_no_rate(self) -> bool:
        """Whether no well of the problem holds a rate that the case prescribes."""
        runs = self._asked != 0
        runs[self._well[self._anchor][self._pump != _Pump.AT_RATE]] = False
        return not runs.any()

    def crossflow_at_rest(self) -> Floats:
        """That with which no segment passes any water."""
        return -self._given

    def pressures(self, unknowns: Floats) -> Floats:
        """For each of the problem's wells, the pressure at its middle if its water stood there; NaN
        for a well without a radius."""
        problem = self._problem
        inside = self._corrected(unknowns)
        pressures = np.full(len(problem.wells), np.nan)
        for screen, index, segments in self._screens:
            well = problem.wells[index]
            if well.radius:
                bore = self._bore[segments][screen.conductance.argmax()]
                to_middle = np.subtract(well.middle, well.at[0])
                pressures[index] = inside[bore] + to_middle @ (problem.weight or 0 * to_middle)
        return pressures

    def cases(self) -> Ints:
        return self._pump.copy()

    def set_cases(self, cases: Ints) -> None:
        self._pump = cases.copy()
        self._has_been_lowest[:] = False

    def linearize(self, heads: Floats, unknowns: Floats) -> Linearized:
        count, bore = self.count, self._bore
        segments, bores = np.arange(count), count + np.arange(self._bores)
        crossflow, P = unknowns[:count], unknowns[count:]
        in_well, in_ground = self._potential(P[bore]), self._potential(heads[:count])
        residual = np.empty(self.size)
        by_heads, by_unknowns = np.zeros((2, self.size, self.size))
        residual[:count] = in_well.value - in_ground.value - self._losses(heads, crossflow)
        R = self._resistance(heads)
        by_heads[segments, segments] = -in_ground.derivative
        by_heads[segments, segments] -= R.derivative * (self._given + crossflow)
        by_unknowns[segments, count + bore] = in_well.derivative
        by_unknowns[segments, segments] = -R.value - self._of_crossflow

        is_lowest = self._pump == _Pump.AT_LOWEST
        is_empty = self._empty >= self._lowest
        above_lowest = np.where(is_empty, P, self._corrected(unknowns)) - self._floor()
        stopped = self._by_bore(self._given) * (self._pump == _Pump.STOPPED)
        residual[count:] = np.where(is_lowest, above_lowest, self._by_bore(crossflow) + stopped)
        by_unknowns[bores, bores] = is_lowest
        at_lowest = self._head_correction * ~is_empty[bore]
        by_unknowns[count + bore, segments] = np.where(is_lowest[bore], at_lowest, 1.0)
        return Linearized(residual, by_heads, by_unknowns)

    def restrain(self, before: Floats, unknowns: Floats) -> None:
        """A P that would fall out of its well stops the pump there, or if the pump has just left
        that case, goes half the way."""
        P, P_before = unknowns[self.count :], before[self.count :]
        falls_out = P < self._empty  # noqa: SIM300
        gives_way = falls_out & self._pumps() & (self._pump == _Pump.AT_RATE)
        gives_way &= ~self._has_been_lowest
        self._pump[gives_way] = _Pump.AT_LOWEST
        is_held = self._pump == _Pump.AT_LOWEST
        P[falls_out] = np.where(is_held, self._empty, (P_before + self._empty) / 2)[falls_out]

    def change_cases(self, heads: Floats, unknowns: Floats) -> bool:
        crossflow = unknowns[: self.count]
        margin = _ROUNDING * self.scales(heads, unknowns)
        rate_margin = self._by_bore(margin[: self.count])
        shortfall = self._by_bore(crossflow)
        above_lowest = (self._corrected(unknowns) - self._lowest) / margin[self.count :].clip(
            1e-300
        )
        before = self._pump
        is_lowest = before == _Pump.AT_LOWEST
        self._pump = after = before.copy()
        after[(before == _Pump.AT_RATE) & (above_lowest < -1)] = _Pump.AT_LOWEST
        after[(before == _Pump.STOPPED) & (above_lowest > 1)] = _Pump.AT_LOWEST
        after[is_lowest & (shortfall + self._by_bore(self._given) > rate_margin)] = _Pump.STOPPED
        after[(is_lowest & (shortfall < -rate_margin)) | ~self._pumps()] = _Pump.AT_RATE
        has_changed = self._pump != before
        self._has_been_lowest = has_changed.any() & (self._has_been_lowest | is_lowest)
        return bool(has_changed.any())

    def scales(self, heads: Floats, unknowns: Floats) -> Floats:
        """The heads' size, and for a rate that which would change its segment's head so much."""
        size = max(abs(heads).max(), abs(self.hydrostatic).max(), abs(unknowns[self.count :]).max())
        rates = size / self.resistance[: self.count] + abs(self._given)
        return np.r_[rates, np.full(self._bores, size)]

    def _pumps(self) -> Flags:
        return self._by_bore(self._given) < 0

    def _floor(self) -> Floats:
        """The P at which each pump gives way, or zero for one that never does."""
        return np.nan_to_num(np.maximum(self._empty, self._lowest), neginf=0)

    def _resistance(self, heads: Floats) -> Differentiated:
        """Each segment's R. It depends on H where a screen ends below a water table."""
        weight = self._problem.specific_weight or 1.0
        R, by_height = self._radial.copy(), np.zeros(self.count)
        for screen, _, segments in self._screens:
            added, by_height[segments] = screen.penetration.at(heads[segments] / weight)
            R[segments] += added
        least = self._least_of_rate
        return Differentiated(np.maximum(R, least), (least < R) * by_height / weight)

    def _losses(self, heads: Floats, crossflow: Floats) -> Floats:
        """R y. The skin of a well that needs none acts on the crossflow alone."""
        R = self._resistance(heads).value
        return R * (self._given + crossflow) + self._of_crossflow * crossflow

    def _corrected(self, unknowns: Floats) -> Floats:
        """Each bore's P, with the part of R that the segments' laws leave out."""
        rates = self._given + unknowns[: self.count]
        return unknowns[self.count :] + self._by_bore(self._head_correction * rates)

    def _potential(self, head: Floats) -> Differentiated:
        """Each segment's Φ."""
        above_foot = (head - self._foot).clip(0)
        above_top = (head - self._top).clip(0)
        length = self._top - self._foot
        wet_share = np.minimum(above_foot, length) / length.clip(1e-300)
        wet_share[head >= self._top] = 1
        return Differentiated(
            np.where(self._is_unconfined, wet_share * (above_foot + above_top) / 2, head),
            np.where(self._is_unconfined, wet_share.clip(_LEAST_WET), 1.0),
        )

    def _by_bore(self, values: Floats) -> Floats:
        return np.bincount(self._bore, values, self._bores).astype(float, copy=False)
