"""The ways by which solute leaves dual cells, other than for another one; and their budget."""

import numpy as np

from brinkflow.casefile.arrays import Floats, Ints
from brinkflow.casefile.problem import Problem
from brinkflow.forms import transport
from brinkflow.meshes.parallel import collective, largest
from brinkflow.solver.common.loads import Load
from brinkflow.solver.common.rows import Rows
from brinkflow.solver.common.sampling import Sampler
from brinkflow.solver.flow.flow import Flow, at_material_points
from brinkflow.solver.transport.assembly import decay_rate, removal_rate
from brinkflow.solver.transport.cells import TransportCells

BUDGET = ("inflow", "outflow", "sources", "sinks", "decayed")
INFLOW, OUTFLOW, SOURCES, SINKS, DECAYED = range(len(BUDGET))
#: The sign of each term's share of the stored solute.
GAINS = np.array([1.0, -1, 1, -1, -1])
_LOSSES = -GAINS


class Exchanges:
    """A list of this rank's ways out, each from one subcell. Making it is collective.

    Attributes:
        rates: Gives the rate at which solute leaves by each.
        water: The rate at which water leaves by each; zero for diffusion and decay.
        entering: For each subcell, whether water comes in by its outer face.
    """

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        flow: Flow,
        cells: TransportCells,
        load: Load | None,
    ) -> None:
        mesh, space = sampler.mesh, cells.space
        self.rates = Rows(space.kernels, 0)
        # Gauges are the named boundaries, then the wells, then one for all the rest.
        self._gauges = len(problem.boundaries) + len(problem.wells)
        self._lists: list[Ints] = [np.zeros((4, 0), int)]
        terms = {transport.OUTFLOW: OUTFLOW, transport.INFLOW: INFLOW, transport.DIFFUSION: OUTFLOW}
        for meter, columns, weights, subcells in cells.boundary_meters:
            boundary = mesh.boundary[subcells]
            gauge = np.where(boundary < len(problem.boundaries), boundary, self._gauges)
            self._add(subcells, columns, weights, terms[meter], gauge, meter != transport.DIFFUSION)
        with collective(mesh.comm):
            if load:
                self._add_volumes(problem, sampler, flow, cells, load)
        self.subcells, self._term, self._gauge, carried = np.concatenate(self._lists, axis=1)
        self.water = self.rates(space.one) * carried
        self._two_way = np.flatnonzero((self._term == OUTFLOW) & (carried == 0))
        self._entry = len(BUDGET) * mesh.zones.of_subcell[self.subcells] + self._term
        self._entries = len(BUDGET) * mesh.zones.count
        self.carried = carried > 0
        self.entering = np.zeros(mesh.count, bool)
        trickle = 1e-12 * largest(mesh.comm, flow.velocity_dofs[:, 0])  # walls leak rounding errors
        self.entering[self.subcells[(self.water < -trickle) & (self._term != SOURCES)]] = True

    def budget(self, amounts: Floats) -> Floats:
        """Each zone's terms of BUDGET, from the solute that left by each way. Per rank."""
        entry = self._entry
        if len(self._two_way):
            entry = entry.copy()
            entry[self._two_way[amounts[self._two_way] < 0]] += INFLOW - OUTFLOW
        return _LOSSES * np.bincount(entry, amounts, self._entries).reshape(-1, len(BUDGET))

    def gauged(self, rates: Floats) -> Floats:
        """The sums for each boundary and well. Per rank."""
        return np.bincount(self._gauge, rates, self._gauges + 1)[:-1].astype(float, copy=False)

    def _add_volumes(
        self, problem: Problem, sampler: Sampler, flow: Flow, cells: TransportCells, load: Load
    ) -> None:
        def add(subcells: Ints, density: Floats, term: int, gauge: int) -> None:
            self._add(
                subcells,
                cells.space.dofs[subcells],
                load(subcells, density),
                term,
                gauge,
                term != DECAYED,
            )

        sourced = flow.watered()
        add(sourced, removal_rate(sampler, flow, sourced), SINKS, self._gauges)
        if flow.released is not None:
            storing = np.flatnonzero(flow.released.any(axis=1))
            taken = -at_material_points(sampler.elements, flow.released, storing)
            add(storing, taken.clip(0), SINKS, self._gauges)
            add(storing, taken.clip(max=0), SOURCES, self._gauges)
        points = len(sampler.elements.material_rule[1])
        for gauge, (subcells, rate) in enumerate(flow.data.wells, len(problem.boundaries)):
            add(subcells, np.outer(np.maximum(-rate, 0), np.ones(points)), SINKS, gauge)
        if problem.has("decay"):
            add(
                sampler.mesh.everywhere,
                decay_rate(sampler, sampler.mesh.everywhere),
                DECAYED,
                self._gauges,
            )

    def _add(
        self,
        subcells: Ints,
        columns: Ints,
        weights: Floats,
        term: int,
        gauge: Ints | int,
        carried: bool,
    ) -> None:
        used = weights.any(axis=1)
        self.rates.add(self.rates.count + np.arange(used.sum()), columns[used], weights[used])
        self.rates.count += int(used.sum())
        self._lists.append(
            np.array(np.broadcast_arrays(subcells, term, gauge, int(carried)))[:, used]
        )
