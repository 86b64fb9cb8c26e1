"""One solute's budget: what is booked in each step, what is reported, and whether it closes."""

from dataclasses import replace
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, SolveError, log
from brinkflow.core.parallel import reduce
from brinkflow.solver.algebra.rows import Rows
from brinkflow.solver.budgets.flux_limiter import Corrections, FluxLimiter
from brinkflow.solver.budgets.zones import ROUNDING, ZoneBudget
from brinkflow.solver.transport.bounds import Range
from brinkflow.solver.transport.budget_fluxes import BUDGET, GAINS, SOURCES
from brinkflow.solver.transport.operators import TransportOperator

_FAILED = 1e-6
#: An amount below this may have lost its digits to underflow, as in the far tail of a pulse.
_UNDERFLOW = 1e-250
#: Solves are accurate relative to the data, also where those bring next to nothing. So a budget
#: counts as no smaller than this share of what the mesh would hold at their concentration.
_OF_DATA = 1e-6


class Budget:
    """In a steady state the terms are rates, and nothing is stored. Collective throughout.

    Call `follow`, then `start` or `resume`. After that, and after each `accumulate`, the
    `limiter` must act, between `begin_limiting` and `end_limiting`.

    Attributes:
        limiter: Bounds what is reported, if the case has the limiter.
        corrections: What that adds to the scheme's own values.
        gross: The size of what has passed through the budget without showing in its terms.
    """

    def __init__(self, problem: Problem, operator: TransportOperator, label: str) -> None:
        """`label` is empty, or names the solute in a message."""
        self._space, self._mesh, self._label = operator.space, operator.space.mesh, label
        self._names, self._steady = [region.name for region in problem.regions], problem.steady
        self._zone_budget, regions = ZoneBudget(self._mesh), len(self._names)
        self.limiter = FluxLimiter(operator, regions, problem.steady) if operator.limiter else None
        self.corrections = self._no_corrections = Corrections(
            np.zeros(regions), np.zeros((regions, len(BUDGET))), np.zeros(self._mesh.zones.count)
        )
        self._zone_masses = Rows(self._space.kernels, self._mesh.zones.count)
        self._zone_masses.add(self._mesh.zones.of_subcell, self._space.dofs, self._space.stored)
        self._capacity = float(reduce(self._mesh.comm, self._zone_masses(self._space.one).sum()))
        self.gross, self._missed_rates = 0.0, np.zeros(1)

    @property
    def mass(self) -> float:
        return float(self._masses.sum() + self.corrections.masses.sum())

    @property
    def terms(self) -> Floats:
        """Those of BUDGET."""
        return self._terms + self.corrections.terms.sum(axis=0)

    def follow(self, operator: TransportOperator) -> None:
        """Go on in this carrier's flow."""
        self._operator = operator
        if self.limiter:
            self.limiter.follow(operator)

    def start(self, c: Floats) -> None:
        local = self._zone_masses(c)
        self._masses, self._terms = reduce(self._mesh.comm, local), np.zeros(len(BUDGET))
        self._initial = 0.0 if self._steady else float(self._masses.sum())
        if not self._steady:
            self._zone_budget.start(local)

    def state(self) -> dict[str, Any]:
        """All that `resume` needs, as JSON holds it."""
        return {
            **self._zone_budget.state(),
            **({"flux_limiter": self.limiter.state()} if self.limiter else {}),
            **({"unseen": self.gross} if self.gross else {}),
            "initial_mass": self._initial,
            "mass": float(self._masses.sum()),
            "budget": dict(zip(BUDGET, self._terms.tolist(), strict=True)),
        }

    def resume(self, c: Floats, state: dict[str, Any]) -> None:
        self._initial, self.gross = state["initial_mass"], state.get("unseen", 0.0)
        self._zone_budget.resume(state)
        self._masses = reduce(self._mesh.comm, self._zone_masses(c))
        self._terms = reduce(self._mesh.comm, self._zone_budget.terms)
        if self.limiter and "flux_limiter" in state:
            self.limiter.resume(state["flux_limiter"])
            self.limiter.follow(self._operator)
        size = reduce(self._mesh.comm, abs(self._space.stored * c.take(self._space.dofs)).sum())
        if abs(self._masses.sum() - state["mass"]) > 1e-9 * size:
            raise InputError(
                "porosity or retardation has changed since the checkpoint, so the budget could not "
                "close. Put it back, or run without --restart.",
                "region",
            )

    def accumulate(
        self, duration: float, c: Floats, mean: Floats, sources: Floats, held: Range
    ) -> None:
        """Add a step. A steady state is one of length 1.

        Args:
            c, held: The solution at its end, and the range of the data so far.
            mean: The scheme's mean of c over the step. Fluxes are linear, so they are its own.
            sources: This rank's part of the rate at which data and reactions fed each zone.
        """
        fluxes, comm, space = self._operator.fluxes, self._mesh.comm, self._space
        before, self._masses = self._masses, reduce(comm, self._zone_masses(c))
        stored = (self._masses - before) * (not self._steady)
        leaving = duration * fluxes.rates(mean)
        if fluxes.has_fixed:
            gained = reduce(comm, duration * sources.sum() - leaving.sum())
            leaving += self._missed(float(gained - stored.sum()), duration * held.size)
        crossed = duration * self._operator.cells.between_zones(mean)
        terms = fluxes.budget(leaving)
        terms[:, SOURCES] += duration * sources
        self._zone_budget.accumulate(terms, crossed)
        self._terms = reduce(comm, self._zone_budget.terms)
        if self.limiter:
            gains = reduce(comm, self._zone_budget.gains(terms, crossed))
            self.limiter.add_step(duration, leaving, gains - stored)
        if not self._steady:
            self.gross = max(self.gross, _OF_DATA * held.size * self._capacity)
        if held.low < 0 < held.high:  # the terms may be small only because c changes sign
            content = space.stored[:, space.modes] @ abs(space.means(c)) * (not self._steady)
            sizes = reduce(comm, [float(content), float(abs(leaving).sum())])
            self.gross = max(self.gross, float(sizes.max()))

    def add_turnover(self, made: Floats) -> None:
        """What a reaction makes in one subcell or step, it may take in another."""
        self.gross += float(reduce(self._mesh.comm, abs(made).sum()))

    def begin_limiting(self, c: Floats, held: Range) -> bool:
        """Hand the present state to the `limiter`. Returns whether it has anything to correct."""
        assert self.limiter and self._operator.limiter
        self._excess, self._leeway = self._operator.limiter.survey(c, held.bounds)
        masses = np.bincount(self._mesh.zones.region, self._masses)
        state = np.array([masses, self._excess, self._leeway]) * (not self._steady)
        return self.limiter.begin(held.bounds, *state)

    def end_limiting(self, made: Floats | None) -> None:
        """Take the corrections of the `limiter`, with what more each region's reaction has made.
        None stands for no corrections at all."""
        assert self.limiter
        self.corrections = self._no_corrections if made is None else self.limiter.corrections(made)
        if self._steady:  # its masses are in no budget, so what the cells cannot take is dropped
            dropped = self._excess - self._excess.clip(-self._leeway, self._leeway)
            self.corrections = replace(self.corrections, masses=-dropped)

    def rates(self, c: Floats) -> Floats:
        """Those at which the exchanges take solute out by each boundary, then by each well."""
        fluxes = self._operator.fluxes
        leaving = fluxes.rates(c) + self._missed_rates
        if self.limiter:
            return self.limiter.rates(leaving)
        return reduce(self._mesh.comm, fluxes.gauged(leaving))

    def table(self) -> dict[str, float]:
        """The summary's `budget`."""
        table = {"initial": self._initial, "final": 0.0 if self._steady else self.mass}
        table |= dict(zip(BUDGET, self.terms.tolist(), strict=True))
        misfit = abs(table["final"] - table["initial"] - GAINS @ self.terms)
        return table | {"error": float(misfit / self._size())}

    def check(self, time: float) -> None:
        """The scheme conserves solute, so a budget that does not close is a failed solve."""
        self._check(self.table()["error"], "" if self._steady else f" at t = {time:g}")

    def by_region(self, time: float, held: Range) -> dict[str, Any]:
        """The summary's `region_mass`, `exchange` and `region_budget`, which is checked."""
        masses, limited, zones = self._masses, self.corrections, self._mesh.zones
        sums = np.bincount(zones.region, masses) + limited.masses
        tables: dict[str, Any] = {"region_mass": dict(zip(self._names, sums.tolist(), strict=True))}
        if not self._zone_budget.is_whole:
            log.info("The checkpoint has no budget by region, so the summary has no exchange.")
            return tables
        if self._steady:
            masses, limited, time = 0 * masses, replace(limited, masses=0 * sums), 1.0
        fluxes, share = self._operator.fluxes, ROUNDING * held.size * time
        in_zones = reduce(self._mesh.comm, zones.sums(slice(None), self._operator.cells.turnover))
        fixed = reduce(self._mesh.comm, fluxes.by_region(fluxes.gross, len(sums)))
        noise = share * in_zones, share * fixed
        tables |= self._zone_budget.tables(self._names, masses, self._size(), limited, noise)
        for name, row in tables["region_budget"].items():
            self._check(row["error"], f" in the region {name}")
        return tables

    def _missed(self, misfit: float, exposure: float) -> Floats:
        """Each exchange's part of a step's misfit. `exposure` bounds the step's integral of c.

        Beside a stirred lake, the flux through a fixed concentration is a huge conductance times a
        difference in the last digits of c. The balance gives it better, as far as those digits go.
        """
        gross = self._operator.fluxes.gross
        total = float(reduce(self._mesh.comm, gross.sum()))
        noise = ROUNDING * exposure * total
        missed = np.clip(misfit, -noise, noise) * gross / total
        if self._steady:
            self._missed_rates = missed
        return missed

    def _size(self) -> float:
        """What a misfit is divided by. The limiter may have left far less than the scheme had."""
        stored = 0.0 if self._steady else abs(self._masses).sum()
        terms = abs(np.concatenate([[self._initial, stored], self._terms, self.terms]))
        return max(_UNDERFLOW, self.gross, float(terms.max()))

    def _check(self, error: float, where: str) -> None:
        if not error <= _FAILED:
            raise SolveError(
                f"the transport solve is not accurate: the budget{self._label} is off by "
                f"{error:.1e} of its terms{where}. Check [solver]; or, if a diffusion is huge only "
                "to keep water mixed, lower it."
            )
