"""The summary's `breakthrough`: when each solute arrives at a place, and how high it peaks there.

The places are the probes, and the wells and boundaries while water leaves by them. A well whose
rate is the number zero is there to be sampled, so it counts all the time; unless it is there to add
solute.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Problem
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import log
from brinkflow.results import columns
from brinkflow.results.curves import Curves, Sample
from brinkflow.solver.flow.flow import Flow
from brinkflow.solver.models.solute import SoluteObservation
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.transport.outlets import Outlets

#: A well has given way altogether if it pumps less than this fraction of what it is asked to.
_IDLE = 1e-9


class BreakthroughMonitor:
    """Follows a curve for each solute and place. Collective.

    Args:
        saved: The values of the state that the run goes on from; None for a new run.
    """

    def __init__(self, problem: Problem, sampler: Sampler, saved: dict[str, Any] | None) -> None:
        self._problem = problem
        self._sampler = sampler
        self._places = [
            *((columns.PROBE, name) for name in problem.probes),
            *((columns.WELL, well.name) for well in problem.wells),
            *((columns.BOUNDARY, boundary.name) for boundary in problem.boundaries),
        ]
        self._flow: Flow | None = None
        self._limits = self._for_each_place([each.limit or np.inf for each in problem.solutes])
        own = (saved or {}).get("breakthrough", {})
        self._curves = Curves(self._limits, own.get("curves", {}))
        #: Whether the curves have been followed since t = 0.
        self._is_whole = saved is None or bool(own)
        #: For each curve, whether its arrival and its time above are those of today's limit.
        self._knows_limit = np.ones(len(self._limits), bool)
        if own:
            self._take_over(np.array(own["limits"]))
        elif not self._is_whole and self._places:
            log.warning(
                "The checkpoint does not know the peaks so far, so the summary has no "
                "breakthrough. For that, run without --restart."
            )

    def add(
        self, time: float, follows_jump: bool, flow: Flow, solutes: Sequence[SoluteObservation]
    ) -> None:
        """Take in the solution at the start, or after a step."""
        if not (self._is_whole and self._places and solutes):
            return
        if flow is not self._flow:
            self._flow, self._presence = flow, self._presence_in(flow)
        before = [each.before_spill for each in solutes if each.before_spill]
        if before and time > 0:
            self._add(time, follows_jump, before)
        self._add(time, follows_jump or bool(before), solutes)

    def _add(self, time: float, follows_jump: bool, solutes: Sequence[SoluteObservation]) -> None:
        values = np.concatenate([np.r_[c.probes, c.in_wells, c.in_outflow] for c in solutes])
        low, high = map(self._for_each_place, zip(*(c.bounds for c in solutes), strict=True))
        self._curves.add(Sample(time, follows_jump, values, self._presence, low, high))

    def state(self) -> dict[str, Any]:
        if not (self._is_whole and self._places):
            return {}
        limits = np.where(self._knows_limit, self._limits, -1.0)
        return {"curves": self._curves.state(), "limits": limits.tolist()}

    def tables(self, solute: int) -> dict[str, Any]:
        """A solute's `limit`, if it has one, and its `breakthrough`, if that is known."""
        limit = self._problem.solutes[solute].limit
        tables: dict[str, Any] = {} if limit is None else {"limit": limit}
        if not self._is_whole:
            return tables
        by_kind: dict[str, Any] = {columns.PROBE: {}, columns.WELL: {}, columns.BOUNDARY: {}}
        if not self._places:
            return tables | {"breakthrough": by_kind}
        found = self._curves.findings()
        for i, (kind, name) in enumerate(self._places, solute * len(self._places)):
            if found.peak[i] == -np.inf:
                continue
            table: dict[str, float | None] = {"peak": float(found.peak[i]) + 0.0}
            by_kind[kind][name] = table
            if self._problem.schedule is None:
                continue
            table["peak_time"] = float(found.peak_time[i])
            if limit is not None and self._knows_limit[i]:
                arrival = float(found.arrival[i])
                table["arrival"] = arrival if arrival < np.inf else None
                table["time_above"] = float(found.time_above[i])
        return tables | {"breakthrough": by_kind}

    def _take_over(self, earlier_limits: Floats) -> None:
        """A limit that has changed since the checkpoint serves where no peak has reached either."""
        peaks = self._curves.findings().peak
        is_below = (peaks <= np.minimum(earlier_limits, self._limits)) & (earlier_limits > 0)
        self._knows_limit = (earlier_limits == self._limits) | is_below
        if (~self._knows_limit & np.isfinite(self._limits)).any():
            log.warning(
                "A limit has changed since the checkpoint. Where a peak was above it or the old "
                "one, the summary has no arrival and no time above. For those, run without "
                "--restart."
            )

    def _for_each_place(self, by_solute: Sequence[float]) -> Floats:
        return np.repeat(np.array(by_solute, float), len(self._places))

    def _presence_in(self, flow: Flow) -> Floats:
        """`Sample.presence`: at a well or a boundary, the rate at which water leaves."""
        problem = self._problem
        mesh = self._sampler.mesh
        pumped: Floats = np.zeros(0)
        if problem.wells:
            pumped = -flow.data.well_rates(mesh)
            asked = abs(np.asarray(flow.data.asked_rates))
            pumped[(abs(pumped) <= _IDLE * asked) | (asked == 0)] = 0
            for i, well in enumerate(problem.wells):
                adds_nothing = all(each.mass_rates[i].is_zero for each in problem.solutes)
                if well.rate.is_zero and adds_nothing:
                    pumped[i] = 1
        leaving = Outlets(mesh, self._sampler.elements, flow, len(problem.boundaries)).water
        at_probes = np.ones(len(problem.probes))
        return np.concatenate(
            [
                np.r_[at_probes, pumped * each.mobile, leaving * each.mobile]
                for each in problem.solutes
            ]
        )
