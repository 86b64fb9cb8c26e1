"""The indicators for results of the solutes."""

from collections.abc import Sequence

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest, reduce
from brinkflow.forms.transport import OUTFLOW
from brinkflow.solver.indicators.goal import Goal, Indicator, Place
from brinkflow.solver.indicators.jumps import Jumps
from brinkflow.solver.indicators.marking import shares
from brinkflow.solver.indicators.transport_adjoint import TransportAdjoint
from brinkflow.solver.models.solute import Solute
from brinkflow.solver.sampling.points import PointEvaluator

#: The residuals are kept for at most so many spans of time.
_MOST_SPANS = 64
#: The scheme's rows hold derivatives of polynomials, and so overstate a diffusion by about as much.
_OF_ROW_SUMS = 0.02


class _Spans:
    """The integrals of a quantity of each cell over successive spans of time. Per rank.

    A span is some steps long. When there are too many, they are joined in pairs.
    """

    def __init__(self) -> None:
        self._times = [0.0]
        self._integrals: list[Floats] = []
        self._steps_per_span = 1
        self._steps = 0

    def add(self, time: float, rate: Floats) -> None:
        """The quantity had this value since the time before."""
        integral = (time - self._times[-1]) * rate
        if self._steps % self._steps_per_span:
            self._integrals[-1] += integral
            self._times[-1] = time
        else:
            self._integrals.append(integral)
            self._times.append(time)
        self._steps += 1
        if self._steps == _MOST_SPANS * self._steps_per_span:
            pairs = zip(self._integrals[::2], self._integrals[1::2], strict=True)
            self._integrals = [first + second for first, second in pairs]
            self._times = self._times[::2]
            self._steps_per_span *= 2

    def between(self, start: float, end: float) -> Floats:
        """The integral between two times."""
        lengths = np.diff(self._times)
        overlaps = np.diff(np.clip(self._times, start, end))
        total = np.zeros_like(self._integrals[0])
        for span in np.flatnonzero(overlaps):
            total += overlaps[span] / lengths[span] * self._integrals[span]
        return total


class TransportIndicators:
    """Follows the solutes through a run, and then gives indicators of shape (cells,). Collective.

    A cell's *residual* is its jumps of c, times the rate at which transport renews the cell. So it
    is a rate at which solute is misplaced.

    Attributes:
        jumps: Each solute's latest.
    """

    def __init__(self, problem: Problem, solutes: Sequence[Solute], jumps: Jumps) -> None:
        self._problem = problem
        self._solutes = solutes
        self._measure = jumps
        self._comm = solutes[0].space.mesh.comm
        self._time = 0.0
        self.jumps: list[Floats] = []
        self._residuals = [_Spans() for _ in solutes]
        self._plain = [jumps.per_cell(np.zeros(solute.space.mesh.count)) for solute in solutes]

    def add(self, time: float) -> None:
        """Take in the solutes' present concentrations. A steady state counts as a unit of time."""
        schedule = self._problem.schedule
        self.jumps = [self._measure(solute.unlimited()[:, None]) for solute in self._solutes]
        time = time if schedule else 1.0
        if time == self._time:
            return
        for i, (solute, jumps) in enumerate(zip(self._solutes, self.jumps, strict=True)):
            residual = self._measure.per_cell(_renewal(solute)) * jumps
            self._residuals[i].add(time, residual)
            if size := largest(self._comm, solute.space.means(solute.c)):
                self._plain[i] += (time - self._time) * residual * jumps / size
        self._time = time

    def plain(self, solute: int) -> Floats:
        """For a result whose adjoint is taken to be of size 1, and as rough as the solute."""
        return np.sum([shares(self._comm, self._plain[j]) for j in self._bearing_on(solute)], 0)

    def weighted(
        self, goal: Goal, subcells: Ints, probes: list[PointEvaluator]
    ) -> Indicator | None:
        """For a concentration that is taken in these subcells; None if it has no adjoint.

        In a flow that changes, the adjoint is that of the last. It may then miss some of the
        solute's way, so the plain indicator counts as much.
        """
        assert goal.solute is not None
        solute = self._solutes[goal.solute]
        if not solute.is_mobile:
            return None
        functional = _functional(solute, goal, subcells, probes)
        functional /= float(reduce(self._comm, functional @ solute.space.one)) or 1.0
        adjoint = TransportAdjoint(solute.operator.cells)
        bearing = self._bearing_on(goal.solute)
        residuals = [self._residuals[j] for j in bearing]
        indicators = np.zeros((len(residuals), len(self._plain[0])))

        def add(start: float, end: float, field: Floats) -> None:
            indicators[:] += self._measure(field) * [each.between(start, end) for each in residuals]

        try:
            if self._problem.schedule is None:
                add(0.0, 1.0, adjoint.steady(functional))
            for time in filter(None, goal.times):
                for step in adjoint.backward_from(time, functional):
                    add(*step)
        except SolveError:
            return None
        total = float(reduce(self._comm, indicators[bearing.index(goal.solute)].sum()))
        cells = np.sum([shares(self._comm, each) for each in indicators], 0)
        if self._problem.repeats_flow:
            cells += self.plain(goal.solute)
        return Indicator(cells, total)

    def _bearing_on(self, solute: int) -> Sequence[int]:
        """The solutes whose errors may reach this one."""
        reacts = self._solutes[solute].equation.has("reaction")
        return range(len(self._solutes)) if reacts or self._problem.fluid.buoyancy else [solute]


def _renewal(solute: Solute) -> Floats:
    """About the volume that advection, diffusion and decay exchange in each subcell, for each time.

    A solute at rest is renewed once in the run. Per rank.
    """
    space, operator = solute.space, solute.operator
    speed = np.linalg.norm(operator.flow.velocity[:, :, space.modes], axis=1)
    renewal = speed * space.mesh.area + _OF_ROW_SUMS * operator.cells.absolute_row_sums
    if end := solute.equation.settings.end_time:
        return np.asarray(renewal + space.subcell_capacity / end)
    return np.asarray(renewal if solute.is_mobile else space.subcell_capacity)


def _functional(solute: Solute, goal: Goal, subcells: Ints, probes: list[PointEvaluator]) -> Floats:
    """The load vector whose product with c is the result, up to a factor. Per rank."""
    space = solute.space
    if goal.place is Place.PROBE:
        return space.load(subcells, probes[goal.index].weights)
    if goal.place is Place.WELL:
        return space.load(subcells, space.mass_weights[subcells])
    functional = np.zeros(space.size)
    for kind, columns, weights, of_rows in solute.operator.cells.boundary_functionals:
        rows = np.isin(of_rows, subcells) & (kind == OUTFLOW)
        functional += np.bincount(columns[rows].ravel(), weights[rows].ravel(), space.size)
    functional[space.first_boundary :] = 0
    return functional
