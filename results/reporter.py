"""From the models' snapshots to the observers, and at the end to the summary."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from brinkflow.casefile.problem import Problem
from brinkflow.results.breakthrough import BreakthroughMonitor
from brinkflow.results.history import History
from brinkflow.results.monitors import ConcentrationMonitor, FlowMonitor
from brinkflow.results.observers import Frame, Observation, Observer
from brinkflow.results.profiles import Profiles
from brinkflow.results.solutes import reported_solutes
from brinkflow.results.summary import summarize
from brinkflow.solver.models.snapshot import Snapshot
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.sampling.profile_points import ProfilePoints
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solver.time.state import State


class Reporter:
    """Works out once what is reported of each snapshot, and tells all observers. Collective.

    Args:
        first: The solution with which the run begins.
        saved: The state that the run goes on from, if any.
    """

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        profile_points: list[ProfilePoints],
        observers: Sequence[Observer],
        first: Snapshot,
        saved: State | None,
    ) -> None:
        mesh = sampler.mesh
        elements = sampler.elements
        values = saved.values if saved else {}
        self._problem = problem
        self._sampler = sampler
        self.solutes = reported_solutes(problem, mesh, elements, first.solutes)
        self._history = History(problem)
        self._profiles = Profiles(problem, mesh, elements, profile_points)
        self._flow_monitor = FlowMonitor(problem, sampler, values.get("flow_monitor", {}))
        self._concentration_monitor = ConcentrationMonitor(
            mesh.comm, elements, len(self.solutes), values.get("concentration_monitor", {})
        )
        self._breakthrough = BreakthroughMonitor(problem, sampler, saved.values if saved else None)
        # The monitors come first, so that a checkpoint has what they have seen.
        self._observers = [self._flow_monitor, self._concentration_monitor, *observers]
        at_start = [solute.observation() for solute in self.solutes]
        if saved and any(
            each.before_spill for each in at_start
        ):  # a spill that the case has gained
            self._breakthrough.add(first.time, True, first.flow, at_start)
        for observer in self._observers:
            observer.start(first.time, first.flow)

    def report(self, snapshot: Snapshot) -> None:
        water = snapshot.water.observation if snapshot.water else None
        solutes = [solute.observation() for solute in self.solutes]
        self._breakthrough.add(snapshot.time, snapshot.follows_jump, snapshot.flow, solutes)
        observation = Observation(
            time=snapshot.time,
            flow=snapshot.flow,
            solutes=self.solutes,
            history_row=self._history.row(snapshot.time, solutes, water),
            frame=self._frame(snapshot) if snapshot.is_frame else None,
            is_last=snapshot.is_last,
            state=snapshot.state and partial(self._state, snapshot.state),
        )
        for observer in self._observers:
            observer.observe(observation)

    def summary(
        self, last: Snapshot, probes: list[PointEvaluator], flow_solves: int
    ) -> dict[str, Any]:
        """As from `summarize`."""
        monitors = self._flow_monitor, self._concentration_monitor, self._breakthrough
        return summarize(
            self._problem, self._sampler, last, self.solutes, probes, *monitors, flow_solves
        )

    def _frame(self, snapshot: Snapshot) -> Frame:
        concentrations = {each.names.concentration: each.concentration() for each in self.solutes}
        bounds = {each.names.concentration: each.bounds() for each in self.solutes}
        rows = self._profiles.rows(snapshot.time, snapshot.flow, self.solutes, concentrations)
        return Frame(concentrations, bounds, rows)

    def _state(self, of_models: Callable[[], State]) -> State:
        state = of_models()
        monitors = {
            "flow_monitor": self._flow_monitor.largest,
            "concentration_monitor": self._concentration_monitor.state(),
            "breakthrough": self._breakthrough.state(),
        }
        return State(state.fields, state.values | monitors)
