"""The ways by which solute leaves dual cells, other than for another one; and their budget."""

from functools import cached_property

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.forms import transport
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.algebra.rows import Rows
from brinkflow.solver.flow.data import Condition
from brinkflow.solver.flow.flow import Flow, at_material_points
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.assembly import decay_rate, removal_rate
from brinkflow.solver.transport.cells import TransportCells

BUDGET = ("inflow", "outflow", "sources", "sinks", "decayed")
INFLOW, OUTFLOW, SOURCES, SINKS, DECAYED = range(len(BUDGET))
#: The sign of each term's share of the stored solute.
GAINS = np.array([1.0, -1, 1, -1, -1])
_LOSSES = -GAINS


class BudgetFluxes:
    """A list of this rank's ways out, each from one subcell. Making it is collective.

    Attributes:
        at_one: The `rates` if c is 1, but zero for diffusion.
        gross: For diffusion through a fixed concentration, the sum of the sizes of its terms if c
            is 1, of which rounding leaves a share. Zero for the other exchanges.
        has_fixed: Whether any rank has such diffusion.
        gauges: The number of named boundaries and wells. It is also that of the gauge for the rest.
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
        self._rows, self._mixing = Rows(space.kernels, 0), cells.mixing
        self.gauges = len(problem.boundaries) + len(problem.wells)
        self._lists: list[Ints] = [np.zeros((4, 0), int)]
        self._gross: list[Floats] = [np.zeros(0)]
        terms = {transport.OUTFLOW: OUTFLOW, transport.INFLOW: INFLOW, transport.DIFFUSION: OUTFLOW}
        for meter, columns, weights, subcells in cells.boundary_meters:
            boundary = mesh.boundary[subcells]
            gauge = np.where(boundary < len(problem.boundaries), boundary, self.gauges)
            self._add(subcells, columns, weights, terms[meter], gauge, meter != transport.DIFFUSION)
        with collective(mesh.comm):
            if load:
                self._add_volumes(problem, sampler, flow, cells, load)
        outlets = cells.mixing.outlets  # these come last, and have no rows
        self._lists.append(np.array(np.broadcast_arrays(outlets, SOURCES, self.gauges, 1)))
        self._gross.append(np.zeros(len(outlets)))
        subcells, self._term, self._gauge, carried = np.concatenate(self._lists, axis=1)
        self._comm, self._region, self._carried = mesh.comm, mesh.region[subcells], carried
        self.at_one = self.rates(space.one) * (carried | (self._term == DECAYED))
        self._two_way = np.flatnonzero((self._term == OUTFLOW) & (carried == 0))
        self.gross = np.concatenate(self._gross) * ((self._term == OUTFLOW) & (carried == 0))
        self.has_fixed = bool(largest(mesh.comm, self.gross))
        self._entry = len(BUDGET) * mesh.zones.of_subcell[subcells] + self._term
        self._entries = len(BUDGET) * mesh.zones.count
        self.entering = np.zeros(mesh.count, bool)
        trickle = 1e-12 * largest(mesh.comm, flow.velocity_dofs[:, 0])  # what rounding lets in
        self.entering[subcells[(self.at_one < -trickle) & (self._term != SOURCES)]] = True
        is_given = flow.data.condition[mesh.outer] != Condition.PRESSURE
        self.entering[mesh.outer[is_given & ~flow.data.normal.any(axis=1)]] = False

    def rates(self, c: Floats) -> Floats:
        """Those at which solute leaves by each. Collective."""
        if not (mixing := self._mixing).count:
            return self._rows(c)
        return np.r_[self._rows(c), -mixing.delivered(mixing.mixed(c))]

    @property
    def ways(self) -> Ints:
        """The kinds of exchange on any rank; shape (ways, 4). A row has a region, a gauge, a term
        of BUDGET, and whether water carries the solute. Collective."""
        return self._ways[0]

    def by_way(self, amounts: Floats) -> Floats:
        """The sums over all ranks for each of `ways`. Collective."""
        ways, way, if_inward = self._ways
        if len(self._two_way):
            way = np.where(amounts < 0, if_inward, way)
        return reduce(self._comm, np.bincount(way, amounts, len(ways)))

    @cached_property
    def _ways(self) -> tuple[Ints, Ints, Ints]:
        """`ways`; and each exchange's row in it, if solute leaves and if it enters."""
        inward = self._term.copy()
        inward[self._two_way] = INFLOW
        shape = 1 << 24, self.gauges + 1, len(BUDGET), 2
        keys = [
            np.ravel_multi_index((self._region, self._gauge, term, self._carried), shape)
            for term in (self._term, inward)
        ]
        every = np.unique(np.concatenate(self._comm.allgather(np.unique(keys))))
        way, if_inward = np.searchsorted(every, keys)
        return np.column_stack(np.unravel_index(every, shape)), way, if_inward

    def budget(self, amounts: Floats) -> Floats:
        """Each zone's terms of BUDGET, from the solute that left by each way. Per rank."""
        entry = self._entry
        if len(self._two_way):
            entry = entry.copy()
            entry[self._two_way[amounts[self._two_way] < 0]] += INFLOW - OUTFLOW
        return _LOSSES * np.bincount(entry, amounts, self._entries).reshape(-1, len(BUDGET))

    def by_region(self, amounts: Floats, regions: int) -> Floats:
        """The sums for each region. Per rank."""
        return np.bincount(self._region, amounts, regions).astype(float, copy=False)

    def gauged(self, rates: Floats) -> Floats:
        """The sums for each boundary and well. Per rank."""
        return np.bincount(self._gauge, rates, self.gauges + 1)[:-1].astype(float, copy=False)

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
        add(sourced, removal_rate(sampler, flow, sourced), SINKS, self.gauges)
        if flow.released is not None:
            storing = np.flatnonzero(flow.released.any(axis=1))
            taken = -at_material_points(sampler.elements, flow.released, storing)
            add(storing, taken.clip(0), SINKS, self.gauges)
            add(storing, taken.clip(max=0), SOURCES, self.gauges)
        points = len(sampler.elements.material_rule[1])
        for gauge, (subcells, rate) in enumerate(cells.mixing.pumped, len(problem.boundaries)):
            add(subcells, np.outer(rate, np.ones(points)), SINKS, gauge)
        for subcells, rate in cells.mixing.passed:
            if rate.any():
                add(subcells, np.outer(rate, np.ones(points)), SINKS, self.gauges)
        if problem.has("decay"):
            add(
                sampler.mesh.everywhere,
                decay_rate(sampler, sampler.mesh.everywhere),
                DECAYED,
                self.gauges,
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
        self._rows.add(self._rows.count + np.arange(used.sum()), columns[used], weights[used])
        self._rows.count += int(used.sum())
        self._gross.append(abs(weights[used]).sum(axis=1))
        self._lists.append(
            np.array(np.broadcast_arrays(subcells, term, gauge, int(carried)))[:, used]
        )
