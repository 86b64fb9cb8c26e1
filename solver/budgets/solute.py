"""One solute's budget: its terms step by step, what is reported, and whether it closes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, SolveError, log
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.algebra.block_sparse import BlockSparseMatrix
from brinkflow.solver.budgets.flux_limiter import Corrections, FluxLimiter
from brinkflow.solver.budgets.zones import ROUNDING, RoundingErrors, ZoneBudget
from brinkflow.solver.transport.bounds import Bounds, Range
from brinkflow.solver.transport.budget_fluxes import BUDGET, GAINS, INFLOW, SOURCES
from brinkflow.solver.transport.operators import TransportOperator

#: The greatest relative error with which a budget counts as closed.
_ALLOWED_ERROR = 1e-6
#: An amount below this may have lost its digits to underflow, as in the far tail of a pulse.
_UNDERFLOW = 1e-250
#: Solves are accurate relative to the data, also where those bring next to nothing. So a budget's
#: scale is at least this fraction of what the mesh would hold at the data's concentration.
_OF_DATA = 1e-6


class Budget:
    """The budget of one solute since t = 0. All methods are collective.

    In a steady state the terms are rates, and nothing is stored.

    Call `set_operator`, then `start` or `resume`. After that, and after each `accumulate`, the
    `limiter` must act, between `begin_limiting` and `end_limiting`.

    Args:
        is_rejected: Whether water leaves the solute behind somewhere.
        label: Empty, or words such as " of salt" that name the solute in a message.

    Attributes:
        limiter: Bounds what is reported; None if the case has no limiter.
        corrections: What the limiter adds to the scheme's own values.
        least_scale: A floor under the scale of the relative error. It stands for amounts that have
            passed through the budget, but cancel in its terms.
    """

    def __init__(
        self,
        operator: TransportOperator,
        region_names: Sequence[str],
        is_steady: bool,
        is_rejected: bool,
        label: str,
    ) -> None:
        self._space = space = operator.space
        self._mesh = mesh = space.mesh
        self._region_names = list(region_names)
        self._is_steady = is_steady
        self._is_rejected = is_rejected
        self._label = label
        regions = len(region_names)
        self._zone_budget = ZoneBudget(mesh)
        self.limiter = FluxLimiter(operator, regions, is_steady) if operator.limiter else None
        self._no_corrections = Corrections(
            masses=np.zeros(regions),
            terms=np.zeros((regions, len(BUDGET))),
            passed=np.zeros(mesh.zones.count),
        )
        self.corrections = self._no_corrections
        #: Maps c to each zone's mass, with the pores full.
        self._full_masses = BlockSparseMatrix(space.kernels, mesh.zones.count)
        self._full_masses.add(mesh.zones.of_subcell, space.dofs, space.full_mass_weights)
        self._capacity = float(reduce(mesh.comm, self._zone_masses(space.one).sum()))
        self.least_scale = 0.0
        self._steady_dirichlet_correction = np.zeros(1)

    @property
    def mass(self) -> float:
        """The reported ∫ Rφ c."""
        return float(self._masses.sum() + self.corrections.masses.sum())

    @property
    def terms(self) -> Floats:
        """The reported terms of BUDGET."""
        return self._terms + self.corrections.terms.sum(axis=0)

    @property
    def supplied(self) -> float:
        """The size of all that there has been: at the start, by inflow, and from sources."""
        return float(
            abs(self._initial) + abs(self._terms[[INFLOW, SOURCES]]).sum() + self.least_scale
        )

    def set_operator(self, operator: TransportOperator) -> None:
        """Go on in this operator's flow."""
        self._operator = operator
        if self.limiter:
            self.limiter.set_operator(operator)

    def start(self, c: Floats) -> None:
        """Begin with this concentration."""
        local_masses = self._zone_masses(c)
        self._masses = reduce(self._mesh.comm, local_masses)
        self._terms = np.zeros(len(BUDGET))
        self._initial = 0.0
        if not self._is_steady:
            self._initial = float(self._masses.sum())
            self._zone_budget.start(local_masses)

    def state(self) -> dict[str, Any]:
        """All that `resume` needs, in types that JSON can hold."""
        state = self._zone_budget.state()
        if self.limiter:
            state["flux_limiter"] = self.limiter.state()
        if self.least_scale:
            state["unseen"] = self.least_scale
        return state | {
            "initial_mass": self._initial,
            "mass": float(self._masses.sum()),
            "budget": dict(zip(BUDGET, self._terms.tolist(), strict=True)),
        }

    def resume(self, c: Floats, state: dict[str, Any]) -> None:
        """Go on from what `state` gave. Raises InputError if c no longer has the saved mass."""
        comm = self._mesh.comm
        self._initial = state["initial_mass"]
        self.least_scale = state.get("unseen", 0.0)
        self._zone_budget.resume(state)
        self._masses = reduce(comm, self._zone_masses(c))
        self._terms = reduce(comm, self._zone_budget.terms)
        if self.limiter and "flux_limiter" in state:
            self.limiter.resume(state["flux_limiter"])
            self.limiter.set_operator(self._operator)
        size = reduce(comm, abs(self._space.mass_weights * c.take(self._space.dofs)).sum())
        if abs(self._masses.sum() - state["mass"]) > 1e-9 * size:
            raise InputError(
                "porosity or retardation has changed since the checkpoint, so the budget could not "
                "close. Put it back, or run without --restart.",
                "region",
            )

    def accumulate(
        self, duration: float, c: Floats, mean: Floats, sources: Floats, bounds: Range
    ) -> None:
        """Add a step. A steady state counts as a step of length 1.

        Args:
            c: The solution at the step's end.
            mean: The scheme's mean of c over the step. The fluxes are linear in c, so their means
                are the fluxes of this.
            sources: This rank's part of the rate at which source terms and reactions added solute
                to each zone.
            bounds: The solute's range so far.
        """
        comm = self._mesh.comm
        fluxes = self._operator.fluxes
        masses_before = self._masses
        self._masses = reduce(comm, self._zone_masses(c))
        stored = np.zeros(len(self._masses)) if self._is_steady else self._masses - masses_before
        leaving = duration * fluxes.rates(mean)
        if fluxes.has_dirichlet_flux:
            gained = reduce(comm, duration * sources.sum() - leaving.sum())
            residual = float(gained - stored.sum())
            leaving += self._dirichlet_correction(residual, duration * bounds.size)

        crossed = duration * self._operator.cells.between_zones(mean)
        terms = fluxes.budget(leaving)
        terms[:, SOURCES] += duration * sources
        self._zone_budget.accumulate(terms, crossed)
        self._terms = reduce(comm, self._zone_budget.terms)
        if self.limiter:
            gains = reduce(comm, self._zone_budget.gains(terms, crossed))
            self.limiter.add_step(duration, leaving, gains - stored)

        if not self._is_steady:
            # Where no water enters, a boundary's value is in no range, but is still in the solves.
            outside = slice(self._space.first_boundary, None)
            data_size = bounds.size or largest(comm, np.r_[c[outside], mean[outside]])
            self.least_scale = max(self.least_scale, _OF_DATA * data_size * self._capacity)
        if bounds.low < 0 < bounds.high:  # the terms may be small only because c changes sign
            absolute_mass = 0.0
            if not self._is_steady:
                absolute_mass = float(self._space.subcell_capacity @ abs(self._space.means(c)))
            sizes = reduce(comm, [absolute_mass, float(abs(leaving).sum())])
            self.least_scale = max(self.least_scale, float(sizes.max()))

    def add_spilled(self, c: Floats, masses: Floats) -> None:
        """Add what has entered at once, and has made the solution c. `masses` is this rank's part
        of it in each zone."""
        terms = np.zeros((len(masses), len(BUDGET)))
        terms[:, SOURCES] = masses
        self._zone_budget.accumulate(terms, np.zeros(len(self._mesh.zones.links)))
        self._terms = reduce(self._mesh.comm, self._zone_budget.terms)
        self._masses = reduce(self._mesh.comm, self._zone_masses(c))

    def add_reacted(self, made: Floats) -> None:
        """Raise `least_scale` by what a reaction has made in each subcell in a step. It may consume
        as much in another subcell or step, and then the terms show neither."""
        self.least_scale += float(reduce(self._mesh.comm, abs(made).sum()))

    def begin_limiting(self, c: Floats, bounds: Range) -> bool:
        """Hand the present state to the `limiter`. Returns whether it has anything to correct."""
        assert self.limiter and self._operator.limiter
        self._excess, self._headroom = self._operator.limiter.excess_and_headroom(c, bounds.bounds)
        masses = np.bincount(self._mesh.zones.region, self._masses)
        if self._is_steady:
            zeros = np.zeros(len(masses))
            return self.limiter.begin(self._of_totals(bounds), zeros, zeros, zeros)
        if self._space.extra_water is not None:
            self.limiter.set_capacity(self._space)
        return self.limiter.begin(self._of_totals(bounds), masses, self._excess, self._headroom)

    def end_limiting(self, made: Floats | None) -> None:
        """Take the corrections from the `limiter`.

        Args:
            made: The correction to what each region's reaction has made; None if no solute has
                anything to correct.
        """
        assert self.limiter
        self.corrections = self._no_corrections if made is None else self.limiter.corrections(made)
        if self._is_steady:  # its masses are in no budget, so what exceeds the headroom is dropped
            dropped = self._excess - self._excess.clip(-self._headroom, self._headroom)
            self.corrections = replace(self.corrections, masses=-dropped)

    def rates(self, c: Floats, bounds: Range) -> Floats:
        """The rate at which solute leaves by each boundary, and then by each well's pump. The
        bounds must include the concentrations that enter."""
        fluxes = self._operator.fluxes
        leaving = fluxes.rates(c) + self._steady_dirichlet_correction
        if self.limiter:
            return self.limiter.rates(leaving, self._of_totals(bounds))
        return reduce(self._mesh.comm, fluxes.by_feature(leaving))

    def table(self) -> dict[str, float]:
        """The summary's `budget`."""
        table = {"initial": self._initial, "final": 0.0 if self._is_steady else self.mass}
        table |= dict(zip(BUDGET, self.terms.tolist(), strict=True))
        residual = abs(table["final"] - table["initial"] - GAINS @ self.terms)
        return table | {"error": float(residual / self._scale())}

    def check(self, time: float) -> None:
        """Raise SolveError unless the budget closes. The scheme conserves solute, so only a failed
        solve can leave it open."""
        self._check(self.table()["error"], "" if self._is_steady else f" at t = {time:g}")

    def by_region(self, time: float, bounds: Range) -> dict[str, Any]:
        """The summary's `region_mass`, `exchange` and `region_budget`. The last is checked."""
        names = self._region_names
        masses = self._masses
        corrections = self.corrections
        region_masses = np.bincount(self._mesh.zones.region, masses) + corrections.masses
        tables: dict[str, Any] = {
            "region_mass": dict(zip(names, region_masses.tolist(), strict=True))
        }
        if not self._zone_budget.is_whole:
            log.info("The checkpoint has no budget by region, so the summary has no exchange.")
            return tables
        if self._is_steady:
            masses = np.zeros(len(masses))
            corrections = replace(corrections, masses=np.zeros(len(names)))
        rounding = self._rounding_errors(1.0 if self._is_steady else time, bounds)
        tables |= self._zone_budget.tables(names, masses, self._scale(), corrections, rounding)
        for name, row in tables["region_budget"].items():
            self._check(row["error"], f" in the region {name}")
        return tables

    def _of_totals(self, bounds: Range) -> Bounds:
        """The bounds for the `limiter`. Those of a rejected solute are only as far from zero as the
        scheme has come. They must leave room to carry off what an undone reaction gives back."""
        if not self._is_rejected:
            return bounds.bounds
        return min(bounds.low, 2 * bounds.low), max(bounds.high, 2 * bounds.high)

    def _zone_masses(self, c: Floats) -> Floats:
        """This rank's part of each zone's mass."""
        space = self._space
        if space.extra_water is None:
            return self._full_masses(c)
        masses = np.einsum("nt,nt->n", space.mass_weights, c.take(space.dofs))
        return self._mesh.zones.sums(slice(None), masses)

    def _rounding_errors(self, duration: float, bounds: Range) -> RoundingErrors:
        mesh = self._mesh
        fluxes = self._operator.fluxes
        in_zones = mesh.zones.sums(slice(None), self._operator.cells.absolute_row_sums)
        at_dirichlet = fluxes.by_region(fluxes.dirichlet_sizes, len(self._region_names))
        factor = ROUNDING * bounds.size * duration
        return RoundingErrors(
            factor * reduce(mesh.comm, in_zones), factor * reduce(mesh.comm, at_dirichlet)
        )

    def _dirichlet_correction(self, residual: float, c_integral: float) -> Floats:
        """What to add to each flux functional's amount, to remove a step's budget residual.

        With a very large diffusion, the flux through a Dirichlet boundary is a huge conductance
        times a difference in the last digits of c. The balance gives that flux better. It is
        changed by no more than its rounding error, for which `c_integral` bounds ∫ |c| dt.
        """
        sizes = self._operator.fluxes.dirichlet_sizes
        total = float(reduce(self._mesh.comm, sizes.sum()))
        rounding = ROUNDING * c_integral * total
        correction = np.clip(residual, -rounding, rounding) * sizes / total
        if self._is_steady:
            self._steady_dirichlet_correction = correction
        return correction

    def _scale(self) -> float:
        """What a residual is divided by: the largest term, before or after limiting."""
        stored = 0.0 if self._is_steady else abs(self._masses).sum()
        terms = abs(np.concatenate([[self._initial, stored], self._terms, self.terms]))
        return max(_UNDERFLOW, self.least_scale, float(terms.max()))

    def _check(self, error: float, where: str) -> None:
        if not error <= _ALLOWED_ERROR:
            raise SolveError(
                f"the transport solve is not accurate: the budget{self._label} is off by "
                f"{error:.1e} of its terms{where}. Check [solver]; or, if a diffusion is huge only "
                "to keep water mixed, lower it."
            )
