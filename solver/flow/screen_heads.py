"""Finds the crossflows that give each well's screen one head; see `screens.py` for the terms.

The differences of head between segments are affine in the crossflows, if the flow is linear. That
small dense system is solved by generalised conjugate residuals (GCR), in which each product costs
one solve with the flow's matrix. Inertia makes this a quasi-Newton iteration.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from brinkflow.casefile.problem import Point, WellData
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.forcing import Forcing, constant_source_load
from brinkflow.solver.flow.screens import Screen
from brinkflow.solver.sampling.sampler import Sampler

#: Heads must agree to this fraction of the pressure that drives the flow,
_AGREEMENT = 1e-11
#: plus this fraction of the whole pressure.
_ROUNDING = 64 * np.finfo(float).eps
#: An iteration that has stalled is accepted within so many times that tolerance.
_STALLED_FACTOR = 1e5
_MAX_ITERATIONS = 20
#: The Krylov spaces of so many values of gamma_dt are kept.
_CACHE_SIZE = 16


class _Direction(NamedTuple):
    """A search direction of GCR: crossflows, and the head differences that they cause."""

    rates: Floats
    differences: Floats


class _WellScreen(NamedTuple):
    """A screen, the index of its well, and the place of its segments among those of all."""

    screen: Screen
    well: int
    segments: slice


class Screens:
    """All screens that have several segments, for one set of materials. Collective.

    An array by segment holds those of all screens, and is the same on all ranks. Heads are
    expressed as pressures.

    Attributes:
        count: The number of segments.
    """

    def __init__(
        self, wells: Sequence[WellData], sampler: Sampler, weight: Point | None, has_force: bool
    ) -> None:
        """`weight` is ρ0 g. `has_force` tells whether any region has a `force`."""
        self._sampler = sampler
        self._mesh = sampler.mesh
        self._weight = weight
        self._has_force = has_force
        self._screens: list[_WellScreen] = []
        self.count = 0
        self._anchor = np.zeros(0, int)
        self._conductance = np.zeros(0)
        self._resistance = np.zeros(0)
        for index, well in enumerate(wells):
            if well.at[0] == well.at[-1]:
                continue
            screen = Screen(sampler, np.array(well.at), f"well.{well.name}.screen")
            if len(screen.anchor) > 1:
                segments = slice(self.count, self.count + len(screen.anchor))
                self._screens.append(_WellScreen(screen, index, segments))
                self._anchor = np.r_[self._anchor, segments.start + screen.anchor]
                self._conductance = np.r_[self._conductance, screen.conductance]
                self._resistance = np.r_[self._resistance, screen.resistance]
                self.count = segments.stop
        #: By gamma_dt, with the latest last: directions whose head differences are orthonormal.
        self._krylov_spaces: dict[float, list[_Direction]] = {}

    def equalize_heads(
        self,
        forcing: Forcing,
        buoyancy: Floats | None,
        gamma_dt: float,
        flow_under: Callable[[Forcing], Flow],
        pressure_from: Callable[[Floats], Floats],
    ) -> Flow:
        """The flow in which each screen has one head. A linear flow needs two of `flow_under`.

        Args:
            flow_under: Solves the flow under a forcing.
            pressure_from: Gives the pressure, shape (subcells, terms), that a source density of
                shape (subcells,) causes by itself.
        """
        hydrostatic = self._hydrostatic_pressures(forcing, buoyancy)
        directions = self._krylov_space(gamma_dt)

        def response(rates: Floats) -> Floats:
            return self._head_differences(pressure_from(self._source_density(rates)), rates)

        crossflow: Floats = np.zeros(self.count)
        previous_error = np.inf
        for _ in range(_MAX_ITERATIONS):
            flow = flow_under(self.with_crossflow(forcing, crossflow))
            pressure = flow.pressure[:, 0]
            differences = self._head_differences(pressure, crossflow, hydrostatic)
            error = float(abs(differences).max())
            tolerance = self._tolerance(pressure, forcing.reference_pressure, hydrostatic)
            has_stalled = error > previous_error / 2
            if error <= (_STALLED_FACTOR * tolerance if has_stalled else tolerance):
                return flow
            if error > previous_error / 10:  # the inertia has changed the responses
                directions.clear()
            crossflow = crossflow + self._gcr(differences, tolerance / 4, response, directions)
            previous_error = error
        raise SolveError(
            f"the pressures along a well's screen stay {error:.1e} from one head. Refine the mesh "
            "along the screen, or give one well for each layer."
        )

    def with_crossflow(self, forcing: Forcing, crossflow: Floats) -> Forcing:
        """The forcing with these rates added to the segments. Per rank."""
        assert forcing.source is not None
        wells = list(forcing.data.wells)
        for screen, well, segments in self._screens:
            subcells, density = wells[well]
            wells[well] = subcells, density + screen.source_density(crossflow[segments])
        added = self._source_density(crossflow)
        gains = forcing.conditions.source + added * self._mesh.volume
        return replace(
            forcing,
            data=replace(forcing.data, wells=wells, crossflow=crossflow),
            source=forcing.source + constant_source_load(self._mesh, self._sampler.elements, added),
            conditions=replace(forcing.conditions, source=gains),
        )

    def _krylov_space(self, gamma_dt: float) -> list[_Direction]:
        """The directions known for this gamma_dt. The least recently used space is dropped."""
        spaces = self._krylov_spaces
        spaces[gamma_dt] = spaces.pop(gamma_dt, [])
        if len(spaces) > _CACHE_SIZE:
            del spaces[next(iter(spaces))]
        return spaces[gamma_dt]

    def _source_density(self, rates: Floats) -> Floats:
        """The source density of the segments' rates; shape (subcells,)."""
        density = np.zeros(self._mesh.count)
        for screen, _, segments in self._screens:
            density[screen.subcells] += screen.source_density(rates[segments])
        return density

    def _hydrostatic_pressures(self, forcing: Forcing, buoyancy: Floats | None) -> Floats:
        """Each segment's, up to a constant for each screen. The water in a screen weighs as much as
        that around it."""
        sampler, elements = self._sampler, self._sampler.elements
        parts = []
        with collective(self._mesh.comm):
            for screen, _, _ in self._screens:
                subcells = screen.subcells
                force = np.zeros((len(subcells), elements.terms, self._mesh.dim))
                if self._has_force and len(subcells):
                    force += sampler.project(forcing.reference.force, subcells, 2 * elements.degree)
                if self._weight is not None:
                    force[:, 0] += self._weight
                if buoyancy is not None:
                    force += buoyancy[subcells, :, None] * np.array(self._weight)
                parts.append(screen.hydrostatic_pressures(force))
        return reduce(self._mesh.comm, np.concatenate(parts))

    def _head_differences(
        self, pressure: Floats, crossflow: Floats, hydrostatic: Floats | float = 0.0
    ) -> Floats:
        """By how much the head inside each segment exceeds that inside its anchor."""
        parts = np.concatenate([each.screen.pressures(pressure) for each in self._screens])
        heads = reduce(self._mesh.comm, parts) - hydrostatic + self._resistance * crossflow
        return heads - heads[self._anchor]

    def _tolerance(self, pressure: Floats, reference: Floats, hydrostatic: Floats) -> float:
        """The difference of head that counts as none."""
        driving = largest(self._mesh.comm, pressure - reference)
        whole = max(largest(self._mesh.comm, pressure), float(abs(hydrostatic).max()))
        return _AGREEMENT * driving + _ROUNDING * whole

    def _gcr(
        self,
        differences: Floats,
        tolerance: float,
        response: Callable[[Floats], Floats],
        directions: list[_Direction],
    ) -> Floats:
        """The crossflows that cancel these head differences.

        Args:
            response: Gives the head differences that some crossflows cause by themselves.
            directions: Those known for this matrix, which are used first. New ones are appended.
        """
        crossflow = np.zeros(self.count)
        residual = differences.copy()
        for index in range(self.count):
            if index == len(directions):
                if abs(residual).max() <= tolerance:
                    break
                direction = self._new_direction(residual, response, directions)
                if direction is None:  # GCR has broken down, so try the worst segment alone
                    is_worst = np.arange(self.count) == abs(residual).argmax()
                    direction = self._new_direction(residual * is_worst, response, directions)
                if direction is None:
                    break
                directions.append(direction)
            step = directions[index].differences @ residual
            crossflow -= step * directions[index].rates
            residual -= step * directions[index].differences
        return crossflow

    def _new_direction(
        self, residual: Floats, response: Callable[[Floats], Floats], known: list[_Direction]
    ) -> _Direction | None:
        """The preconditioned residual, orthonormalised against the known directions; or None if it
        lies in their span."""
        rates = self._conductance * residual
        rates -= np.bincount(self._anchor, rates, self.count)  # the anchors keep the sums zero
        differences = response(rates)
        initial_norm = np.linalg.norm(differences)
        for _ in range(2):  # Gram-Schmidt, repeated against rounding
            for earlier in known:
                overlap = earlier.differences @ differences
                rates = rates - overlap * earlier.rates
                differences = differences - overlap * earlier.differences
        norm = np.linalg.norm(differences)
        if norm > 1e-6 * initial_norm:
            return _Direction(rates / norm, differences / norm)
        return None
