"""The probes, as the screens of heads and of solutes both see them."""

from functools import cached_property

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Flags
from brinkflow.solver.flow.data import FlowData
from brinkflow.solver.resolution.roughness import ProbedCells
from brinkflow.solver.resolution.transects import Transects
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.sampling.sampler import Sampler

#: A probe stands on a source if it is within this fraction of a cell.
_ON_SOURCE = 0.02


class Places:
    """Each attribute is worked out on its first use, which is collective."""

    def __init__(
        self, problem: Problem, sampler: Sampler, data: FlowData, probes: list[PointEvaluator]
    ) -> None:
        self.problem = problem
        self.sampler = sampler
        self.probes = probes
        self._data = data
        self._points = np.array([*problem.probes.values()])

    @cached_property
    def cells(self) -> ProbedCells:
        return ProbedCells(self.sampler.mesh, self.sampler.elements, self.probes)

    @cached_property
    def transects(self) -> Transects:
        return Transects(self.sampler.mesh, self.sampler.elements, self.cells, self._points)

    @cached_property
    def is_at_source(self) -> Flags:
        """Whether each probe shares a cell with a well that moves water, or stands on a point that
        adds solute. The true field is singular there, so no mesh would settle the value."""
        mesh, wells = self.sampler.mesh, self.problem.wells
        has_well = np.zeros(len(self.cells.cells))
        for i, (well, (subcells, _)) in enumerate(zip(wells, self._data.unit_wells, strict=True)):
            if not well.rate.is_zero or (len(well.at) > 1 and self.adds_mass(i)):
                has_well += np.isin(self.cells.cells, mesh.cell[subcells])
        points = [well.at[0] for i, well in enumerate(wells) if self.adds_mass(i)]
        points += [spill.at for spill in self.problem.spills if not spill.radius]
        offsets = np.reshape(points, (1, -1, mesh.dim)) - self._points[:, None]
        in_cells = offsets @ np.linalg.inv(self.cells.mean(self.cells.shapes))
        stands_on = (np.linalg.norm(in_cells, axis=2) < _ON_SOURCE).any(axis=1)
        return (self.cells.greatest(has_well) > 0) | stands_on

    def adds_mass(self, well: int) -> bool:
        """Whether a well has a `mass_rate`."""
        return not all(solute.mass_rates[well].is_zero for solute in self.problem.solutes)
