"""Keeps rounding errors from driving open water whose weight the pressure all but balances.

`HydrostaticReference` keeps the weight of clean water out of the equations. The weight of solutes
remains, and so does a `force` that varies. In a sea on clay, their last digits and those of the
prescribed pressures would drive far more water than the clay lets through.

So such a flow is solved again, for its pressure less the one first found. The load is then the net
force (f, v) - b(p, v), which is what that pressure leaves of the weight. In open water, the part of
the net force that rounding explains is dropped. This works for any stratification, since it needs
no formula for the hydrostatic pressure.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from brinkflow.core import tensor_arrays
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import collective, max_by_group, reduce
from brinkflow.solver.flow import fields
from brinkflow.solver.flow.condensed import CondensedSolver
from brinkflow.solver.flow.data import Condition
from brinkflow.solver.flow.face_values import PRESSURE
from brinkflow.solver.flow.forcing import Forcing
from brinkflow.solver.flow.stage import StageProblem
from brinkflow.solver.sampling.sampler import Sampler

#: The relative error of the weight, which is that of the concentrations that make it.
_WEIGHT_ERROR = 1e-12
#: Where the net force exceeds its rounding error by this factor, the error does not show.
_SAFE_RATIO = 1e4
#: A Brinkman cell counts as ground if its drag exceeds its viscous resistance by this factor.
_POROUS_RATIO = 1e3


class StillWater:
    """Solves a flow so that rounding errors of the weight do not move open water. Collective.

    Forces and velocities are given by the degrees of freedom of H_h, with a row for each subcell,
    so that their product is work.
    """

    def __init__(self, sampler: Sampler) -> None:
        self._mesh = mesh = sampler.mesh
        self._elements = sampler.elements
        with collective(mesh.comm):
            drag = tensor_arrays.diagonal(sampler.at_centroids("drag", mesh.everywhere)).min(axis=1)
            viscosity = sampler.at_centroids("viscosity", mesh.everywhere)[:, 0]
        is_porous = drag * mesh.volume ** (2 / mesh.dim) > _POROUS_RATIO * viscosity
        in_porous_cell = (np.bincount(mesh.cell, is_porous) > 0)[mesh.cell]
        #: The subcells of open water, and the pool of each.
        self._water = np.flatnonzero(mesh.brinkman & ~in_porous_cell)
        self._pool = mesh.pool[self._water]

    def solve(
        self,
        solver: CondensedSolver,
        forcing: Forcing,
        stage: StageProblem,
        solve: Callable[[StageProblem], None],
    ) -> Floats | None:
        """Let `solve` leave the flow in `solver`, and solve again if rounding shows in it.

        Returns None after a single solve. Otherwise it returns the pressure that must be added to
        the solver's; shape (subcells, terms).
        """
        water = self._water
        start = solver.save() if stage.loads.inertia else None
        solve(stage)
        rounding = self._force_rounding(forcing, stage)
        if self._is_clearly_moving(solver, rounding):
            return None
        first_force = self._net_force(solver, with_ground=False)[water]
        first_velocity = self._water_velocity(solver)
        ratio = self._work_ratio(abs(first_force), abs(first_velocity), rounding)
        is_still = (ratio > 0) & (ratio <= _SAFE_RATIO)  # for each pool
        if not is_still.any():
            return None

        force = self._net_force(solver, with_ground=True)
        pressure = fields.pressure_unknowns(self._mesh, self._elements, solver.groups, solver.faces)
        relative_stage = _relative_to(pressure, solver.jumps(), stage)

        def solve_with(force_in_still_pools: Floats) -> None:
            force[water] = np.where(is_still[self._pool, None], force_in_still_pools, first_force)
            solver.restore(start)  # the first solve's rounding must not stay in the stress
            solver.zero_pressure()
            solve(replace(relative_stage, loads=replace(relative_stage.loads, force=force)))

        solve_with(np.zeros_like(first_force))
        if (ratio[is_still] > 1).any():
            # Where the surroundings move the water, its net force is a gradient, and must stay.
            gradient = self._net_force(solver, with_ground=False)[water]
            solve_with(gradient)
            # The remainder comes back gradually as it exceeds rounding, so no flow jumps in time.
            remainder = first_force - gradient
            driven_velocity = first_velocity - self._water_velocity(solver)
            excess = self._work_ratio(remainder, driven_velocity, rounding) - 1
            fraction = np.where(is_still, excess.clip(0, 1), 0.0)
            if fraction.any():
                solve_with(gradient + fraction[self._pool, None] * remainder)
        return pressure

    def _force_rounding(self, forcing: Forcing, stage: StageProblem) -> Floats:
        """The rounding error of the force on each subcell of open water."""
        assert stage.loads.force is not None
        water = self._water
        weight = self._pool_maxima(abs(stage.loads.force[water]).max(axis=1))[self._pool]
        has_pressure = forcing.data.condition[water] == Condition.PRESSURE
        return _WEIGHT_ERROR * weight + has_pressure * forcing.reference.rounding()[water]

    def _is_clearly_moving(self, solver: CondensedSolver, rounding: Floats) -> bool:
        """Whether every pool has a cell whose flux takes a pressure as large as the weight itself.
        This cheap test spares most flows the others."""
        driving_pressure = np.zeros(self._mesh.count)
        for group in solver.groups:
            flux = abs(group.inner[:, group.layout.velocity_rows.start])
            conductance = abs(group.diagonals[:, group.layout.mean_pressures]).max(axis=1)
            driving_pressure[group.subcells[:, 0]] = flux / conductance
        driving = self._pool_maxima(driving_pressure[self._water])
        weight = self._pool_maxima(rounding / _WEIGHT_ERROR)
        return bool((driving >= weight).all())

    def _work_ratio(self, force: Floats, velocity: Floats, rounding: Floats) -> Floats:
        """For each pool, a force's work on a velocity, over the most that the force's rounding
        error could do; zero for a pool without velocity."""
        of_subcells = (force * velocity).sum(axis=1), rounding * abs(velocity).sum(axis=1)
        sums = [np.bincount(self._pool, each, self._mesh.counts.pools) for each in of_subcells]
        work, by_rounding = reduce(self._mesh.comm, sums)
        return abs(work) / np.where(by_rounding > 0, by_rounding, np.inf)

    def _pool_maxima(self, values: Floats) -> Floats:
        """Each pool's greatest of some values on the subcells of open water."""
        return max_by_group(self._mesh.comm, self._pool, values, self._mesh.counts.pools)

    def _net_force(self, solver: CondensedSolver, with_ground: bool) -> Floats:
        """The net force on all subcells. It is left zero in Darcy cells unless it is asked for."""
        force = np.zeros((self._mesh.count, self._mesh.dim * self._elements.terms))
        for group in solver.groups:
            if group.is_brinkman or with_ground:
                force[group.subcells] = group.net_force(solver.faces)
        return force

    def _water_velocity(self, solver: CondensedSolver) -> Floats:
        groups = [group for group in solver.groups if group.is_brinkman]
        return fields.velocity_dofs(self._mesh, self._elements, groups)[self._water]


def _relative_to(pressure: Floats, jumps: Floats, stage: StageProblem) -> StageProblem:
    """The problem for p - `pressure`, where `pressure` meets the Dirichlet conditions, and has
    these jumps across membranes. Its force is left for the caller to fill in."""
    values = stage.conditions.values.copy()
    values[:, PRESSURE] = 0
    robin_terms = tuple(
        replace(term, outside_pressure=term.outside_pressure - pressure[:, term.moments])
        for term in stage.loads.robin_terms
    )
    assert stage.loads.datum is not None
    datum = stage.loads.datum + pressure
    loads = replace(
        stage.loads,
        force=None,
        offset=None,
        robin_terms=robin_terms,
        weight_pressure=0.0,
        datum=datum,
        subtracted_jump=jumps,
    )
    return replace(stage, loads=loads, conditions=replace(stage.conditions, values=values))
