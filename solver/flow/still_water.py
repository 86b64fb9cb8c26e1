"""Open water whose weight the pressure balances to rounding.

`HydrostaticReference` keeps the weight of clean water out of the equations. That of solutes, and a
`force` that
varies, remain. In a sea on clay their last digits, and those of the pressures given around it,
would drive far more water than the clay lets through.

So a flow is solved again for its pressure less the one found. The load is then the net force: what
that pressure leaves of the weight. In open water, the part of it that only rounding explains is
left out. This holds for any layering, since it needs no formula for the hydrostatic pressure.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import collective, most_in_each, reduce
from brinkflow.solver.flow.cells import PRESSURE
from brinkflow.solver.flow.data import Condition
from brinkflow.solver.flow.forcing import Forcing
from brinkflow.solver.flow.iterate import Equation, Iterate
from brinkflow.solver.sampling.sampler import Sampler

#: The weight is known to this share of itself, as are the concentrations that make it.
_OF_WEIGHT = 1e-12
#: Where the net force is more than this many times its rounding, the rounding does not show.
_HARMLESS = 1e4
#: A Brinkman cell counts as ground if its drag is more than this many times its viscous resistance.
_POROUS = 1e3


class StillWater:
    """Collective. Forces and velocities are by the degrees of freedom of H_h, with a row for each
    subcell, so that their products are work."""

    def __init__(self, sampler: Sampler) -> None:
        self._mesh, self._elements = mesh, _ = sampler.mesh, sampler.elements
        with collective(mesh.comm):
            drag = tensor_arrays.diagonal(sampler.at_centroids("drag", mesh.everywhere)).min(axis=1)
            viscosity = sampler.at_centroids("viscosity", mesh.everywhere)[:, 0]
        is_porous = drag * mesh.volume ** (2 / mesh.dim) > _POROUS * viscosity
        is_open_water = mesh.brinkman & (np.bincount(mesh.cell, is_porous) == 0)[mesh.cell]
        self._water = np.flatnonzero(is_open_water)
        self._pool = mesh.pool[self._water]

    def solve(
        self,
        iterate: Iterate,
        forcing: Forcing,
        equation: Equation,
        solve: Callable[[Equation], None],
    ) -> Floats | None:
        """Let `solve` find the flow in `iterate`, and again if rounding shows in it. Then returns
        the pressure from which that in `iterate` counts; shape (subcells, terms)."""
        before = iterate.saved() if equation.loads.inertia else None
        solve(equation)
        water, rounding = self._water, self._rounding(forcing, equation)
        if self._is_brisk(iterate, rounding):
            return None
        net, velocity = self._net_force(iterate, in_ground=False), self._velocity(iterate)
        times_rounding = self._work_over(abs(net[water]), abs(velocity), rounding)
        is_calm = (times_rounding > 0) & (times_rounding <= _HARMLESS)
        if not is_calm.any():
            return None

        net, pressure = self._net_force(iterate, in_ground=True), self._pressure(iterate)
        relative, found = _relative_to(pressure, equation), net[water]

        def solve_with(force: Floats) -> None:
            net[water] = np.where(is_calm[self._pool, None], force, found)
            iterate.restore(before)  # the first solve's rounding must not stay in L
            iterate.forget_pressure()
            solve(replace(relative, loads=replace(relative.loads, force=net)))

        solve_with(0 * found)
        if (times_rounding[is_calm] > 1).any():
            # The net force of water that its surroundings move is a gradient, and must stay.
            gradient = self._net_force(iterate, in_ground=False)[water]
            solve_with(gradient)
            rest, driven = found - gradient, velocity - self._velocity(iterate)
            # What is more than rounding comes back by degrees, so that no flow jumps in time.
            kept = is_calm * (self._work_over(rest, driven, rounding) - 1).clip(0, 1)
            if kept.any():
                solve_with(gradient + kept[self._pool, None] * rest)
        return pressure

    def _rounding(self, forcing: Forcing, equation: Equation) -> Floats:
        """That of the force on each subcell of open water."""
        assert equation.loads.force is not None
        mesh, water = self._mesh, self._water
        force = abs(equation.loads.force[water]).max(axis=1)
        most = most_in_each(mesh.comm, self._pool, force, mesh.extent.pools)[self._pool]
        is_given = forcing.data.condition[water] == Condition.PRESSURE
        return _OF_WEIGHT * most + is_given * forcing.reference.rounding()[water]

    def _is_brisk(self, iterate: Iterate, rounding: Floats) -> bool:
        """A cheap test that spares most flows the rest: whether, in every pool, some cell's flux
        takes a pressure as large as the weight itself."""
        mesh, needed = self._mesh, np.zeros(self._mesh.count)
        for cells in iterate.groups:
            flux = abs(cells.fields[:, cells.velocity_rows.start])
            needed[cells.subcells[:, 0]] = flux / abs(cells.diagonals[:, cells.means]).max(axis=1)
        most, least_brisk = (
            most_in_each(mesh.comm, self._pool, each, mesh.extent.pools)
            for each in (needed[self._water], rounding / _OF_WEIGHT)
        )
        return bool((most >= least_brisk).all())

    def _work_over(self, force: Floats, velocity: Floats, rounding: Floats) -> Floats:
        """For each pool, a force's work over the most that rounding could do; or zero."""
        works = (force * velocity).sum(axis=1), rounding * abs(velocity).sum(axis=1)
        sums = [np.bincount(self._pool, each, self._mesh.extent.pools) for each in works]
        work, most = reduce(self._mesh.comm, sums)
        return abs(work) / np.where(most > 0, most, np.inf)

    def _net_force(self, iterate: Iterate, in_ground: bool) -> Floats:
        force = np.zeros((self._mesh.count, self._mesh.dim * self._elements.terms))
        for cells in iterate.groups:
            if cells.brinkman or in_ground:
                force[cells.subcells] = cells.net_force(iterate.values)
        return force

    def _velocity(self, iterate: Iterate) -> Floats:
        """That of open water."""
        velocity = np.zeros((self._mesh.count, self._mesh.dim * self._elements.terms))
        for cells in iterate.groups:
            if cells.brinkman:
                velocity[cells.subcells] = cells.velocity()
        return velocity[self._water]

    def _pressure(self, iterate: Iterate) -> Floats:
        pressure = np.empty((self._mesh.count, self._elements.terms))
        for cells in iterate.groups:
            pressure[cells.subcells] = cells.pressure(iterate.values)
        return pressure


def _relative_to(pressure: Floats, equation: Equation) -> Equation:
    """The equation for the pressure less one that meets its conditions; without any force."""
    values = equation.conditions.values.copy()
    values[:, PRESSURE] = 0
    robin_terms = tuple(
        replace(robin, reference=robin.reference - pressure[:, robin.moments])
        for robin in equation.loads.robin_terms
    )
    loads = replace(equation.loads, force=None, offset=None, robin_terms=robin_terms, weight=0.0)
    return replace(equation, loads=loads, conditions=replace(equation.conditions, values=values))
