"""The terms of a solute's budget that are linear in c, as flux functionals.

Each functional is the rate at which solute leaves one subcell, other than for another subcell:
through an outer face, into a well, with a sink of water, or by decay. Inflow is a negative rate.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.parallel import collective, largest, reduce
from brinkflow.forms import transport
from brinkflow.solver.algebra.block_sparse import BlockSparseMatrix
from brinkflow.solver.algebra.loads import Load
from brinkflow.solver.flow.flow import Flow, at_material_points
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.assembly import decay_rate, removal_rate
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.equation import TransportEquation

BUDGET = ("inflow", "outflow", "sources", "sinks", "decayed")
INFLOW, OUTFLOW, SOURCES, SINKS, DECAYED = range(len(BUDGET))
#: The change of the stored solute is GAINS @ terms.
GAINS = np.array([1.0, -1, 1, -1, -1])
_LOSSES = -GAINS
#: The term of BUDGET for each kind of functional on an outer face. Diffusion is moved to INFLOW
#: whenever it turns out to be inward.
_BOUNDARY_TERMS = {
    transport.OUTFLOW: OUTFLOW,
    transport.INFLOW: INFLOW,
    transport.DIFFUSION: OUTFLOW,
}
_MOST_REGIONS = 1 << 24


class _Categories(NamedTuple):
    """`BudgetFluxes.categories`; and each functional's row in that, by the sign of its value."""

    table: Ints
    if_outward: Ints
    if_inward: Ints


class BudgetFluxes:
    """This rank's flux functionals for the budget, in one flow. Making it is collective.

    A *feature* is a named boundary or a well. The boundaries are numbered first.

    Args:
        load: Integrates a density against the basis; None if the case has no volume terms.

    Attributes:
        feature_count: The number of features. A functional that belongs to none has this number.
        at_one: The `rates` for c = 1, but zero for diffusion.
        dirichlet_sizes: For diffusion through a Dirichlet boundary, Σ |weights|, which sets the
            size of the functional's rounding error. Zero for the other functionals.
        has_dirichlet_flux: Whether any rank has such diffusion.
        entering: For each subcell, whether water comes in by its outer face.
    """

    def __init__(
        self,
        equation: TransportEquation,
        sampler: Sampler,
        flow: Flow,
        cells: TransportCells,
        load: Load | None,
    ) -> None:
        mesh = sampler.mesh
        self._comm = mesh.comm
        self._space = cells.space
        self._mixing = cells.mixing
        self._boundary_count = len(equation.boundaries)
        self.feature_count = self._boundary_count + len(equation.well_concentrations)

        # `_add` appends to these three. A label is (subcell, term, feature, is advective).
        self._rows = BlockSparseMatrix(cells.space.kernels, 0)
        self._labels: list[Ints] = [np.zeros((4, 0), int)]
        self._sizes: list[Floats] = [np.zeros(0)]
        for kind, columns, weights, subcells in cells.boundary_functionals:
            boundary = mesh.boundary[subcells]
            feature = np.where(boundary < self._boundary_count, boundary, self.feature_count)
            is_advective = kind != transport.DIFFUSION
            self._add(subcells, columns, weights, _BOUNDARY_TERMS[kind], feature, is_advective)
        with collective(mesh.comm):
            if load:
                self._add_volume_terms(sampler, flow, load, equation.has("decay"))
        # What the wells' screens return comes last. It is not local, so it is not in `_rows`.
        outlets = cells.mixing.outlets
        self._labels.append(np.array(np.broadcast_arrays(outlets, SOURCES, self.feature_count, 1)))
        self._sizes.append(np.zeros(len(outlets)))

        labels = np.concatenate(self._labels, axis=1)
        subcells, self._term, self._feature, self._is_advective = labels
        self._region = mesh.region[subcells]
        is_diffusive = (self._term == OUTFLOW) & (self._is_advective == 0)
        self._diffusive = np.flatnonzero(is_diffusive)
        self.at_one = self.rates(cells.space.one) * ~is_diffusive
        self.dirichlet_sizes = np.concatenate(self._sizes) * is_diffusive
        self.has_dirichlet_flux = bool(largest(mesh.comm, self.dirichlet_sizes))
        #: Each functional's index in a flattened table of shape (zones, terms).
        self._entry = len(BUDGET) * mesh.zones.of_subcell[subcells] + self._term
        self._entry_count = len(BUDGET) * mesh.zones.count

        rounding = 1e-12 * largest(mesh.comm, flow.velocity_dofs[:, 0])
        self.entering = np.zeros(mesh.count, bool)
        self.entering[subcells[(self.at_one < -rounding) & (self._term != SOURCES)]] = True
        data = flow.data
        is_wall = data.has_given_velocity[mesh.outer] & ~data.normal.any(axis=1) & (data.rain == 0)
        self.entering[mesh.outer[is_wall]] = False

    def rates(self, c: Floats) -> Floats:
        """Each functional's value: the rate at which solute leaves. Collective."""
        mixing = self._mixing
        if not mixing.count:
            return self._rows(c)
        return np.r_[self._rows(c), -mixing.delivered(mixing.mixed(c))]

    @property
    def categories(self) -> Ints:
        """The distinct rows (region, feature, term of BUDGET, is advective) of all ranks'
        functionals; shape (categories, 4). Collective."""
        return self._categories.table

    def by_category(self, amounts: Floats) -> Floats:
        """Sum an amount for each functional by `categories`, over all ranks. Collective."""
        table, category, if_inward = self._categories
        if len(self._diffusive):
            category = np.where(amounts < 0, if_inward, category)
        return reduce(self._comm, np.bincount(category, amounts, len(table)))

    def budget(self, amounts: Floats) -> Floats:
        """The terms of BUDGET, (zones, terms), from what has left by each functional. Per rank."""
        entry = self._entry
        if len(self._diffusive):
            inward = self._diffusive[amounts[self._diffusive] < 0]
            entry = entry.copy()
            entry[inward] += INFLOW - OUTFLOW
        return _LOSSES * np.bincount(entry, amounts, self._entry_count).reshape(-1, len(BUDGET))

    def by_region(self, amounts: Floats, regions: int) -> Floats:
        """Sum an amount for each functional by region. Per rank."""
        return np.bincount(self._region, amounts, regions).astype(float, copy=False)

    def by_feature(self, amounts: Floats) -> Floats:
        """Sum an amount for each functional by named boundary, and then by well. Per rank."""
        sums = np.bincount(self._feature, amounts, self.feature_count + 1)
        return sums[:-1].astype(float, copy=False)

    @cached_property
    def _categories(self) -> _Categories:
        inward_term = self._term.copy()
        inward_term[self._diffusive] = INFLOW
        shape = _MOST_REGIONS, self.feature_count + 1, len(BUDGET), 2
        keys = [
            np.ravel_multi_index((self._region, self._feature, term, self._is_advective), shape)
            for term in (self._term, inward_term)
        ]
        all_keys = np.unique(np.concatenate(self._comm.allgather(np.unique(keys))))
        if_outward, if_inward = np.searchsorted(all_keys, keys)
        table = np.column_stack(np.unravel_index(all_keys, shape))
        return _Categories(table, if_outward, if_inward)

    def _add_volume_terms(self, sampler: Sampler, flow: Flow, load: Load, has_decay: bool) -> None:
        """Add the functionals ∫ density c, for each part of the coefficient in (loss c, q)."""

        def add(
            subcells: Ints, density: Floats, term: int, feature: int = self.feature_count
        ) -> None:
            weights = load(subcells, density)
            self._add(subcells, self._space.dofs[subcells], weights, term, feature, term != DECAYED)

        with_source = flow.subcells_with_source()
        add(with_source, removal_rate(sampler, flow, with_source), SINKS)
        if flow.released is not None:
            storing = np.flatnonzero(flow.released.any(axis=1))
            into_storage = -at_material_points(sampler.elements, flow.released, storing)
            add(storing, into_storage.clip(0), SINKS)
            add(storing, into_storage.clip(max=0), SOURCES)
        at_points = np.ones(len(sampler.elements.material_rule[1]))
        for well, (subcells, rate) in enumerate(self._mixing.pumped):
            add(subcells, np.outer(rate, at_points), SINKS, self._boundary_count + well)
        for subcells, rate in self._mixing.passed:
            if rate.any():
                add(subcells, np.outer(rate, at_points), SINKS)
        if has_decay:
            everywhere = sampler.mesh.everywhere
            add(everywhere, decay_rate(sampler, flow, everywhere), DECAYED)

    def _add(
        self,
        subcells: Ints,
        columns: Ints,
        weights: Floats,
        term: int,
        feature: Ints | int,
        is_advective: bool,
    ) -> None:
        """Add a functional Σ weights c[columns] for each subcell, unless its weights are zero."""
        used = weights.any(axis=1)
        self._rows.add(self._rows.count + np.arange(used.sum()), columns[used], weights[used])
        self._rows.count += int(used.sum())
        self._sizes.append(abs(weights[used]).sum(axis=1))
        labels = np.array(np.broadcast_arrays(subcells, term, feature, int(is_advective)))
        self._labels.append(labels[:, used])
