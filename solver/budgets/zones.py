"""A solute's budget, zone by zone, and from it what passes between regions."""

from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import reduce
from brinkflow.meshes.split import SplitMesh
from brinkflow.meshes.zones import rows_by_name
from brinkflow.solver.budgets.flux_limiter import Corrections
from brinkflow.solver.budgets.network import potentials
from brinkflow.solver.transport.budget_fluxes import BUDGET, GAINS

#: What rounding can leave of a flux, as a share of the sizes of its terms; the stages of a step
#: multiply it a hundredfold.
ROUNDING = 1e-13
_TERMS = len(BUDGET)
_INITIAL, _PASSED, _GROSS = range(_TERMS, _TERMS + 3)


def with_more_initial(state: dict[str, Any], masses: Floats) -> dict[str, Any]:
    """A `ZoneBudget.state` in which each zone began with so much more solute."""
    if "zones" not in state:
        return state
    rows = np.array(state["zones"])
    rows[:, _INITIAL] += masses
    return state | {"zones": rows.tolist()}


class ZoneBudget:
    """A row for each zone: the terms of BUDGET; the solute that it began with; what it has passed
    on through dual faces; and the sum of the sizes of all that went through those.

    Attributes:
        is_whole: False after a checkpoint that holds only the whole domain's budget.
    """

    def __init__(self, mesh: SplitMesh) -> None:
        self._comm, self._zones = mesh.comm, mesh.zones
        self._rows, self.is_whole = np.zeros((mesh.zones.count, _TERMS + 3)), True
        self._net, self._gross = np.zeros((2, len(mesh.zones.links)))

    @property
    def terms(self) -> Floats:
        """This rank's part of the whole domain's BUDGET."""
        return self._rows[:, :_TERMS].sum(axis=0)

    def start(self, masses: Floats) -> None:
        """With this rank's part of each zone's."""
        self._rows[:, _INITIAL] = masses

    def accumulate(self, terms: Floats, crossed: Floats) -> None:
        """Add each zone's terms, and what went along each of `Zones.links`. Per rank."""
        self._rows[:, :_TERMS] += terms
        self._net += crossed
        self._gross += abs(crossed)

    def gains(self, terms: Floats, crossed: Floats) -> Floats:
        """What each zone gains by such terms and links. Per rank."""
        first, second = (np.bincount(ends, crossed, self._zones.count) for ends in self._zones.ends)
        return terms @ GAINS - first + second

    def state(self) -> dict[str, Any]:
        """Collective."""
        return {"zones": self._whole().tolist()} if self.is_whole else {}

    def resume(self, state: dict[str, Any]) -> None:
        self.is_whole = "zones" in state
        if self._comm.rank == 0 and self.is_whole:
            self._rows[:] = state["zones"]
        elif self._comm.rank == 0:
            self._rows[0, :_TERMS] = [state["budget"][term] for term in BUDGET]

    def tables(
        self,
        names: list[str],
        masses: Floats,
        size: float,
        limited: Corrections,
        noise: tuple[Floats, Floats],
    ) -> dict[str, Any]:
        """The summary's `exchange` and `region_budget`. Collective.

        Args:
            masses: What each zone holds now; zeros in a steady state.
            size: What a misfit is divided by.
            limited: What the limiter adds.
            noise: What rounding may have left in each zone's budget, and in what has diffused
                through each region's fixed concentrations.
        """
        zones, rows = self._zones, self._whole()
        terms, initial = rows[:, :_TERMS], rows[:, _INITIAL]
        lost = initial + terms @ GAINS - rows[:, _PASSED] - masses
        # Both sides of a border tell what crossed it. That with less solute has more digits.
        turnover = abs(rows).sum(axis=1) + abs(masses) + noise[0] / ROUNDING
        passed = np.where(turnover <= turnover[zones.mirror], lost, -lost[zones.mirror])
        passed = np.where(zones.region < zones.beyond, passed, -passed[zones.mirror])
        passed[zones.region == zones.beyond] = 0
        gained = np.bincount(zones.region, initial + terms @ GAINS - masses - passed)
        across, outward = self._reconcile(gained, *noise, size)
        passed += across + limited.passed

        columns = {"initial": initial, "final": masses} | dict(zip(BUDGET, terms.T, strict=True))
        sums = zones.by_region(columns | {"passed": passed})
        sums["final"] += limited.masses
        for term, more in zip(BUDGET, limited.terms.T, strict=True):
            sums[term] += more
        sums["outflow"] += outward.clip(0)
        sums["inflow"] -= outward.clip(max=0)
        change = GAINS @ [sums[term] for term in BUDGET] - sums["passed"]
        sums["error"] = abs(sums["final"] - sums["initial"] - change) / size
        return {
            "exchange": zones.by_pair(names, passed),
            "region_budget": rows_by_name(names, sums),
        }

    def _reconcile(
        self, misfit: Floats, in_zones: Floats, fixed: Floats, size: float
    ) -> tuple[Floats, Floats]:
        """What more each zone has passed on, and each region has lost by diffusion to the outside.

        Between two stirred regions neither side has the digits of what crosses, but the regions'
        balances have. Their `misfit` is shared out by least squares, as far as rounding explains.
        """
        zones, count = self._zones, len(misfit)
        weights = np.minimum(in_zones, in_zones[zones.mirror]) * (zones.region != zones.beyond)
        if abs(misfit).max() <= 1e-12 * size:
            return 0 * weights, 0 * fixed
        # What is too weak to carry more than the rounding of the rest carries nothing.
        weakest = 1e-12 / count * (np.bincount(zones.region, weights) + fixed).max()
        weights, fixed = weights * (weights > weakest), fixed * (fixed > weakest)
        ends = np.array([zones.region, zones.beyond])[:, weights > 0]
        potential = potentials(ends, weights[weights > 0], fixed, misfit)
        across = potential[zones.region] - potential[zones.beyond]
        return weights * across.clip(-1, 1), fixed * potential.clip(-1, 1)

    def _whole(self) -> Floats:
        """The rows of all ranks, with what has gone along the links. Collective."""
        zones, rows = self._zones, self._rows.copy()
        for ends, sign in zip(zones.ends, (1, -1), strict=True):
            rows[:, _PASSED] += sign * np.bincount(ends, self._net, zones.count)
            rows[:, _GROSS] += np.bincount(ends, self._gross, zones.count)
        return reduce(self._comm, rows)
