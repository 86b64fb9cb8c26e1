"""A solute's zone budget, and from it the exchange between regions.

The scheme has no flux functional on a primal face. So what crosses a border between two regions is
found as what closes the budget of the subcells beside it, which form a zone; see `meshes/zones.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.zones import rows_by_name
from brinkflow.solver.budgets.flux_limiter import Corrections
from brinkflow.solver.budgets.network import potentials
from brinkflow.solver.transport.budget_fluxes import BUDGET, GAINS

#: A flux's rounding error, as a fraction of the sum of the sizes of its terms. It allows for the
#: stages of a step, which multiply the error a hundredfold.
ROUNDING = 1e-13
_TERMS = len(BUDGET)
#: The columns of a zone's row after the terms of BUDGET: its initial mass; the net amount that has
#: left it through dual faces; and the sum of the sizes of all that has gone through those.
_INITIAL, _NET_OUT, _GROSS = range(_TERMS, _TERMS + 3)


class RoundingErrors(NamedTuple):
    """Bounds on what rounding may have added up to since t = 0.

    Attributes:
        in_zones: In each zone's budget.
        at_dirichlet: In what has diffused through each region's Dirichlet boundaries.
    """

    in_zones: Floats
    at_dirichlet: Floats


def with_more_initial(state: dict[str, Any], masses: Floats) -> dict[str, Any]:
    """A `ZoneBudget.state` in which each zone began with so much more solute."""
    if "zones" not in state:
        return state
    rows = np.array(state["zones"])
    rows[:, _INITIAL] += masses
    return state | {"zones": rows.tolist()}


class ZoneBudget:
    """One solute's budget for each zone, accumulated since t = 0. Each rank holds its own part.

    Attributes:
        is_whole: False after a restart from a checkpoint that holds only the domain's budget.
    """

    def __init__(self, mesh: SplitMesh) -> None:
        self._comm = mesh.comm
        self._zones = mesh.zones
        self._rows = np.zeros((mesh.zones.count, _TERMS + 3))
        self.is_whole = True
        self._net, self._gross = np.zeros((2, len(mesh.zones.links)))

    @property
    def terms(self) -> Floats:
        """This rank's part of the whole domain's terms of BUDGET."""
        return self._rows[:, :_TERMS].sum(axis=0)

    def start(self, masses: Floats) -> None:
        """Set this rank's part of each zone's initial mass."""
        self._rows[:, _INITIAL] = masses

    def accumulate(self, terms: Floats, crossed: Floats) -> None:
        """Add a step. Per rank.

        Args:
            terms: Those of BUDGET; shape (zones, terms).
            crossed: What went through each dual face between zones, `Zones.links`.
        """
        self._rows[:, :_TERMS] += terms
        self._net += crossed
        self._gross += abs(crossed)

    def gains(self, terms: Floats, crossed: Floats) -> Floats:
        """What each zone gains by the arguments of `accumulate`. Per rank."""
        first, second = (np.bincount(ends, crossed, self._zones.count) for ends in self._zones.ends)
        return terms @ GAINS - first + second

    def state(self) -> dict[str, Any]:
        """All that `resume` needs, in types that JSON can hold. Collective."""
        return {"zones": self._global_rows().tolist()} if self.is_whole else {}

    def resume(self, state: dict[str, Any]) -> None:
        """Go on from `Budget.state`. Its sums over all ranks become the first rank's part."""
        self.is_whole = "zones" in state
        if self._comm.rank == 0 and self.is_whole:
            self._rows[:] = state["zones"]
        elif self._comm.rank == 0:
            self._rows[0, :_TERMS] = [state["budget"][term] for term in BUDGET]

    def tables(
        self,
        names: list[str],
        masses: Floats,
        scale: float,
        corrections: Corrections,
        rounding: RoundingErrors,
    ) -> dict[str, Any]:
        """The summary's `exchange` and `region_budget`. Collective.

        Args:
            names: Those of the regions.
            masses: What each zone holds now; zeros in a steady state.
            scale: What a budget's residual is divided by, for its relative error.
            corrections: What the limiter adds.
        """
        zones = self._zones
        rows = self._global_rows()
        terms = rows[:, :_TERMS]
        initial = rows[:, _INITIAL]
        across_border = initial + terms @ GAINS - rows[:, _NET_OUT] - masses
        # The zones on both sides of a border tell what crossed it. That whose budget has the
        # smaller terms has more correct digits.
        term_sizes = abs(rows).sum(axis=1) + abs(masses) + rounding.in_zones / ROUNDING
        is_better = term_sizes <= term_sizes[zones.mirror]
        passed = np.where(is_better, across_border, -across_border[zones.mirror])
        passed = np.where(zones.region < zones.beyond, passed, -passed[zones.mirror])
        passed[zones.region == zones.beyond] = 0
        residuals = np.bincount(zones.region, initial + terms @ GAINS - masses - passed)
        more_passed, more_outflow = self._reconcile(residuals, rounding, scale)
        passed += more_passed + corrections.passed

        columns = {"initial": initial, "final": masses} | dict(zip(BUDGET, terms.T, strict=True))
        sums = zones.by_region(columns | {"passed": passed})
        sums["final"] += corrections.masses
        for term, correction in zip(BUDGET, corrections.terms.T, strict=True):
            sums[term] += correction
        sums["outflow"] += more_outflow.clip(0)
        sums["inflow"] -= more_outflow.clip(max=0)
        change = GAINS @ [sums[term] for term in BUDGET] - sums["passed"]
        sums["error"] = abs(sums["final"] - sums["initial"] - change) / scale
        return {
            "exchange": zones.by_pair(names, passed),
            "region_budget": rows_by_name(names, sums),
        }

    def _reconcile(
        self, residuals: Floats, rounding: RoundingErrors, scale: float
    ) -> tuple[Floats, Floats]:
        """Corrections to what each zone has passed across its border, and to what has diffused out
        through each region's Dirichlet boundaries.

        Between two regions with a very large diffusion, rounding spoils the flux on both sides, but
        not the regions' own balances. So the `residuals` of those are removed by weighted least
        squares. No flux changes by more than its rounding error.
        """
        zones = self._zones
        is_border = zones.region != zones.beyond
        weights = np.minimum(rounding.in_zones, rounding.in_zones[zones.mirror]) * is_border
        to_outside = rounding.at_dirichlet
        if abs(residuals).max() <= 1e-12 * scale:
            return np.zeros_like(weights), np.zeros_like(to_outside)
        # A link too weak to carry more than the rounding errors of the others carries nothing.
        strongest = (np.bincount(zones.region, weights) + to_outside).max()
        weakest = 1e-12 / len(residuals) * strongest
        weights = weights * (weights > weakest)
        to_outside = to_outside * (to_outside > weakest)
        ends = np.array([zones.region, zones.beyond])[:, weights > 0]
        potential = potentials(ends, weights[weights > 0], to_outside, residuals)
        across = potential[zones.region] - potential[zones.beyond]
        return weights * across.clip(-1, 1), to_outside * potential.clip(-1, 1)

    def _global_rows(self) -> Floats:
        """Each zone's row with all its columns, summed over the ranks. Collective."""
        zones = self._zones
        rows = self._rows.copy()
        for ends, sign in zip(zones.ends, (1, -1), strict=True):
            rows[:, _NET_OUT] += sign * np.bincount(ends, self._net, zones.count)
            rows[:, _GROSS] += np.bincount(ends, self._gross, zones.count)
        return reduce(self._comm, rows)
