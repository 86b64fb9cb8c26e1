"""Keeps the steps short enough for a solute's curves at the probes, wells and boundaries.

The norm of `solute_error.py` takes in the whole mesh. It hardly sees the far edge of a plume, where
a low limit is reached, nor a small spill beside a large plume. So a case with a limit or a spill
also follows each curve by that curve's own size, down to a floor.

A curve's *bend* in a step is its mean less the mean of its two ends. For an exponential that
changes by z e-folds, it is about z²/12 of the curve's size. It also shows a plume that has come and
gone within the step.
"""

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.models.solute import Solute
from brinkflow.solver.models.transport_step import SoluteStep
from brinkflow.solver.time.step import Step
from brinkflow.solver.time.tableaux import SDIRK4, TABLEAUX
from brinkflow.solver.transport.outlets import Outlets

#: A spill is followed down to this fraction of what it would be if it were mixed through the mesh.
_OF_MIXED = 1e-2
#: The time of a peak needs shorter steps than its height does. So toward a peak, a bend is compared
#: with this multiple of the step's change, down to this fraction of the curve's size.
_OF_CHANGE = 2.5
_AT_PEAK = 0.05
#: Below this fraction of the greatest concentration, a curve may show the solves' errors.
_NOISE = 1e-9
_NOISE_IF_FLOW_VARIES = 1e-7
#: A curve that bends in a step below this fraction of the time so far, or of the run, jumps.
_OF_TIME = 1e-7
_OF_RUN = 1e-12


class CurveError:
    """Gives the bends of the solute with this `index`, over those allowed. Collective."""

    def __init__(self, problem: Problem, index: int, solute: Solute) -> None:
        assert problem.schedule is not None
        self._solute = solute
        self._comm = solute.space.mesh.comm
        self._end = problem.schedule.end
        self._power = TABLEAUX[problem.schedule.scheme].power
        self._most_bend = SDIRK4.relative_change(problem.schedule.tolerance) ** 2 / 12
        self._noise = _NOISE_IF_FLOW_VARIES if problem.flow_varies else _NOISE
        self._limit = problem.solutes[index].limit
        self._of_spills = np.inf
        if masses := [each.masses[index] for each in problem.spills if each.masses[index]]:
            space = solute.space
            capacity = reduce(self._comm, space.full_mass_weights[:, space.modes].sum())
            self._of_spills = _OF_MIXED * min(masses) / float(capacity)
        self._outlets: Outlets | None = None

    def __call__(self, step: Step, result: SoluteStep) -> float:
        """The greatest such ratio, raised to the power at which it falls like a step's error."""
        background = result.range.low
        floor = self._of_spills
        if self._limit is not None and self._limit > background:
            floor = min(floor, self._limit - background)
        if floor == np.inf or step.length < max(_OF_TIME * step.start, _OF_RUN * self._end):
            return 0.0
        floor = max(floor, self._noise * largest(self._comm, result.end))
        start, mean, end = values = np.array(
            [self._at_places(c) for c in (result.start, result.mean, result.end)]
        )
        bends = mean - (start + end) / 2
        sizes = abs(values - background).max(axis=0)
        near_peak = (_OF_CHANGE * abs(end - start)).clip(_AT_PEAK * sizes, sizes)
        scales = np.where(bends > 0, near_peak, sizes).clip(floor)
        return float(((abs(bends) / scales).max(initial=0) / self._most_bend) ** (self._power / 2))

    def _at_places(self, c: Floats) -> Floats:
        """The scheme's own values at the probes, around the wells and in the outflows."""
        solute = self._solute
        space = solute.space
        flow = solute.operator.flow
        if self._outlets is None or self._outlets.flow is not flow:
            boundaries = len(solute.equation.boundaries)
            self._outlets = Outlets(space.mesh, space.elements, flow, boundaries)
        around_wells = [
            share * space.mesh.volume[subcells] @ c[space.dofs[subcells, space.modes]]
            for subcells, share in flow.data.unit_wells
        ]
        return np.concatenate(
            [
                solute.probes(c.take(space.dofs[solute.probes.subcells])),
                reduce(self._comm, np.array(around_wells, float)),
                self._outlets.concentrations(space, c, solute.operator.cells.rejection),
            ]
        )
