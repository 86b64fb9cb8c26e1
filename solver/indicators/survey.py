"""All that one solve tells of where its mesh is too coarse."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from brinkflow.core.arrays import Flags, Floats, Ints
from brinkflow.core.parallel import reduce
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.indicators import hidden
from brinkflow.solver.indicators.flow import FlowIndicators
from brinkflow.solver.indicators.goal import Goal, Indicator, Place
from brinkflow.solver.indicators.jumps import Jumps
from brinkflow.solver.indicators.transport import TransportIndicators
from brinkflow.solver.inputs import Checked
from brinkflow.solver.models.solute import Solute

#: The water table passes through a cell whose wet share is this far from 0 and from 1.
_PARTLY_WET = 1e-3


class Survey:
    """Is shown a solution after each step, and then gives indicators. Collective.

    The flow's solver must stay open for the adjoints.

    Attributes:
        flow: The flow's own indicators.
    """

    def __init__(self, solver: FlowSolver, checked: Checked) -> None:
        self._solver = solver
        self._problem = solver.problem
        self._checked = checked
        self._mesh = mesh = solver.sampler.mesh
        self._jumps = Jumps(mesh, solver.sampler.elements)
        self.flow = FlowIndicators(solver, self._jumps)
        self._transport: TransportIndicators | None = None
        self._last_flow: Flow | None = None
        self._at_water_table = np.zeros(mesh.count, bool)
        self._indicators: dict[Goal, Indicator] = {}
        self._times: list[float] = []
        #: For each of those times, this rank's jumps of each solute at each probe.
        self._jumps_at_probes: list[list[list[float]]] = []

    def add(self, time: float, flow: Flow, solutes: Sequence[Solute]) -> None:
        """Take in the solution at the start, or after a step."""
        self.flow.add(time, flow)
        if flow is not self._last_flow and flow.saturation is not None:
            self._note_water_table(flow.saturation[:, 0, 0])
        self._last_flow = flow
        if not solutes:
            return
        if self._transport is None:
            self._transport = TransportIndicators(self._problem, solutes, self._jumps)
        self._transport.add(time)
        self._times.append(time)
        self._jumps_at_probes.append([self._at_probes(each) for each in self._transport.jumps])

    def indicator(self, goal: Goal) -> Indicator:
        """A result's indicator, which is weighted by its adjoint if it has one."""
        if goal in self._indicators:
            return self._indicators[goal]
        weighted = None
        if goal.has_adjoint and goal.solute is None:
            weighted = self.flow.weighted(goal, self._subcells(goal))
        elif goal.has_adjoint and self._transport:
            weighted = self._transport.weighted(goal, self._subcells(goal), self._checked.probes)
        self._indicators[goal] = weighted or Indicator(self.plain_indicator(goal))
        return self._indicators[goal]

    def plain_indicator(self, goal: Goal) -> Floats:
        """`Indicator.cells` from the solution alone, whatever the result's place."""
        if goal.solute is None or self._transport is None:
            return self.flow.plain()
        return self._transport.plain(goal.solute)

    def cells_of(self, goal: Goal) -> Flags:
        """The cells in which a result is taken, if that is at a probe or in a well. Per rank."""
        is_local = goal.place in (Place.PROBE, Place.WELL)
        return hidden.cells_with(self._mesh, self._subcells(goal) if is_local else np.zeros(0, int))

    def hidden_cells(self, with_solutes: bool) -> Flags:
        """The cells with averaged data; and those that the water table has passed through, since
        each has one wet share at any degree."""
        averaged = hidden.averaged_cells(self._problem, self._solver.sampler, with_solutes)
        return averaged | hidden.cells_with(self._mesh, self._at_water_table)

    def flow_jumps_at_probes(self) -> dict[str, Floats]:
        """The jumps of the flow's fields at the end, by name, in each probe's cells. They are
        those before the limiter, which flattens a head just where it is most wrong."""
        assert self._last_flow is not None
        return {
            name: reduce(self._mesh.comm, self._at_probes(self._jumps(field)), MPI.MAX)
            for name, field in replace(self._last_flow, limiter=None).fields().items()
        }

    def solute_jumps_at_probes(self) -> tuple[Floats, Floats]:
        """The times, and the jumps in each probe's cells; shape (times, solutes, probes)."""
        return np.array(self._times), reduce(self._mesh.comm, self._jumps_at_probes, MPI.MAX)

    def _at_probes(self, per_cell: Floats) -> list[float]:
        cells = (self._mesh.cell[probe.subcells] for probe in self._checked.probes)
        return [float(per_cell[each].max(initial=0.0)) for each in cells]

    def _subcells(self, goal: Goal) -> Ints:
        if goal.place is Place.PROBE:
            return self._checked.probes[goal.index].subcells
        if goal.place is Place.WELL:
            return self._checked.data.unit_wells[goal.index][0]
        return np.flatnonzero(self._mesh.boundary == goal.index)

    def _note_water_table(self, wet_share: Floats) -> None:
        """A table that lies on a face, between a wet cell and a dry one, counts for both."""
        is_partly_wet = (wet_share > _PARTLY_WET) & (wet_share < 1 - _PARTLY_WET)
        step = abs(self._mesh.across(wet_share) - wet_share) * (self._mesh.boundary < 0)
        self._at_water_table |= is_partly_wet | (step > 1 - 2 * _PARTLY_WET)
