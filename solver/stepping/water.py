"""The flow's course in time.

The solutes get one flow for a whole step, its mean, which balances exactly over the step. A flow
that remembers its past goes through the method's stages for that. Any other is linear in its data,
so its mean is the flow under their mean.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import FLOW_CONDITIONS
from brinkflow.casefile.series import series_in
from brinkflow.core.arrays import Floats, Ints
from brinkflow.core.errors import InputError
from brinkflow.solver.flow.data import boundary_values
from brinkflow.solver.flow.flow import Flow, mean_flow
from brinkflow.solver.flow.forcing import Forcing
from brinkflow.solver.flow.solve import FlowSolver, StageHistory
from brinkflow.solver.flow.start import first_flow
from brinkflow.solver.flow.superposition import Superposition
from brinkflow.solver.sampling.points import PointEvaluator
from brinkflow.solver.stepping.clock import Step
from brinkflow.solver.stepping.flow_control import FlowControl
from brinkflow.solver.stepping.series_means import mean_rule, with_mean
from brinkflow.solver.stepping.tableaux import EULER, SDIRK4, TABLEAUX
from brinkflow.solver.stepping.water_budget import WaterBudget
from brinkflow.solver.transport.source_term import Varying


@dataclass(frozen=True)
class Weight:
    """The buoyancy at a step's start, its mean over the step, and that at the end."""

    start: Floats
    mean: Floats
    end: Floats

    def at(self, part: float) -> Floats:
        """By the parabola that has those three."""
        bulge = 6 * self.mean - 3 * (self.start + self.end)
        return self.start + part * (self.end - self.start) + part * (1 - part) * bulge


@dataclass(frozen=True)
class Passage:
    """A step's result for the flow.

    Attributes:
        end: Without stages, it is the mean until `Water.finish`.
        changes: Each stage's `StageHistory.velocity` and `StageHistory.pressure` side by side,
            less those at the step's start; shape (stages, subcells, numbers).
    """

    mean: Flow
    end: Flow
    changes: Floats | None = None


class Water:
    """Collective. Call `start` or `resume` first.

    Attributes:
        flow: That of the present time.
        trend: The rate at which the buoyancy changed in the last step.
        seconds: The time that the steps' solves have taken.
    """

    def __init__(self, solver: FlowSolver, probes: list[PointEvaluator]) -> None:
        self.solver, self._problem, self._sampler = solver, solver.problem, solver.sampler
        mesh, elements, schedule = (
            solver.sampler.mesh,
            solver.sampler.elements,
            solver.problem.schedule,
        )
        assert schedule is not None
        self._tableau, self._split = TABLEAUX[schedule.scheme], mesh.dim * elements.terms
        data = (each for datum in solver.problem.varying_for_flow() for each in datum.components)
        # A chosen step ends at each row of these.
        self._averaged_series = series_in(*data) if schedule.step else []
        self._traction = mesh.dim * elements.modes
        self.gauges, self._control = WaterBudget(solver, probes), FlowControl(solver, self._tableau)
        self.trend: Floats = np.zeros((mesh.count, elements.terms))
        self._latest: tuple[Forcing, Flow] | None = None
        self._superposition = Superposition(mesh.comm, len(solver.forcings.first.factors))
        self.seconds = 0.0

    def start(self) -> None:
        self.flow = first_flow(self.solver)
        self._first_pressure = self.flow.pressure[:, 0, self.solver.robin_matrices.inside]
        if not (self._problem.remembers or self._problem.fluid.buoyancy):
            self._latest = self.solver.forcings.first, self.flow
            self._superposition.add(*self._latest)
        self._begin({})

    def state(self) -> dict[str, Any]:
        """All that `resume` needs beside `moments()`, as JSON holds it."""
        counts = {"unknowns": self.flow.unknowns, "iterations": self.flow.iterations}
        own = {"data_time": self._data_time, "screens": self.flow.data.extra.tolist()}
        return self.gauges.state() | self._control.state() | counts | own

    def moments(self) -> Floats:
        """Shape (subcells, numbers). Per rank."""
        flow = self.flow
        traction = flow.traction.reshape(-1, self._traction)
        fields = flow.velocity_dofs, flow.pressure[:, 0], traction
        return np.hstack([*fields, self.trend, self._first_pressure])

    def resume(self, moments: Floats, state: dict[str, Any]) -> None:
        """Its own moments are the last columns."""
        e = self._sampler.elements
        ends = np.cumsum([self._split, e.terms, self._traction, e.terms, e.interior])
        parts = map(np.copy, np.hsplit(moments[:, -ends[-1] :], ends[:-1]))
        velocity, pressure, traction, self.trend, self._first_pressure = parts
        forcing = self.solver.forcings.at([state["data_time"]])
        traction = traction.reshape(-1, e.dim, e.modes)
        extra = np.array(state.get("screens", []))
        flow = self.solver.restored(forcing, velocity, pressure[:, None], traction, extra)
        self.flow = replace(flow, unknowns=state["unknowns"], iterations=state["iterations"])
        self._begin(state)
        if self.gauges.is_storage_changed(state):
            raise InputError(
                "storage has changed since the checkpoint, so the water budget could not close. "
                "Put it back, or run without --restart.",
                "region",
            )

    def varying(self) -> Iterator[Varying]:
        """The flow's data that depend on time, component by component."""
        problem, sampler, mesh = self._problem, self._sampler, self._sampler.mesh
        degree = 2 * problem.degree
        inside, along = (
            sampler.elements.cell_rule(degree)[0],
            sampler.elements.face_rule(degree + 4)[0],
        )
        within: dict[Coefficient, list[Ints]] = {}
        beside: dict[Coefficient, list[Ints]] = {}
        for name in ("force", "source", "leak_pressure"):
            for coefficient, subcells in sampler.by_region(name, mesh.everywhere):
                within.setdefault(coefficient, []).append(subcells)
        for name in FLOW_CONDITIONS:
            for coefficients, faces in boundary_values(problem, mesh, name):
                for coefficient, chosen in sampler.by_region(coefficients, faces):
                    beside.setdefault(coefficient, []).append(faces[chosen])
        for coefficient in problem.varying_for_flow():
            subcells, faces = (
                np.unique(np.concatenate([mesh.everywhere[:0], *places.get(coefficient, ())]))
                for places in (within, beside)
            )
            found = [
                sampler.symbols(coefficient, subcells, inside),
                sampler.face_symbols(coefficient, faces, along),
            ]
            points = [
                {name: np.broadcast_to(v, each["x"].shape).ravel() for name, v in each.items()}
                for each in found
                if coefficient.symbols != {"t"} and each["x"].size
            ]
            for component in coefficient.components:
                if "t" in component.symbols:
                    where: list[Any] = (
                        [{"x": np.zeros(1)}] if component.symbols == {"t"} else points
                    )
                    datum = Coefficient(coefficient.key, (component,))
                    yield Varying(datum, where, False, bool(self._averaged_series))

    def attempt(self, step: Step, weight: Weight | None) -> Passage:
        """Raises Diverged if the step is too long for the inertia."""
        with self._timed():
            if self._problem.remembers:
                return self._stages(step, weight)
            times = [step.data_time(part) for part in SDIRK4.samples.tolist()]
            rule = mean_rule(step, self._averaged_series) or (times, SDIRK4.sample_weights.tolist())
            forcing = self.solver.forcings.at(*rule)
            mean = self._at_once(forcing, weight.mean if weight else None, False)
            return Passage(mean, mean)

    def finish(self, step: Step, passage: Passage, buoyancy: Floats | None) -> Passage:
        """With the flow at the end."""
        if passage.changes is not None:
            return passage
        with self._timed():
            forcing = self.solver.forcings.at([step.data_time(1)])
            return replace(passage, end=self._at_once(forcing, buoyancy, True))

    def swing(self, step: Step, passage: Passage) -> Floats:
        """About how much the velocity changes within the step; in H_h."""
        if self._tableau is EULER and passage.changes is not None:
            return passage.changes[0, :, : self._split] * (not step.fresh)
        return 2 * (passage.end.velocity_dofs - passage.mean.velocity_dofs)

    def error(self, step: Step, passage: Passage) -> float:
        """The step's error over the error allowed."""
        error = self._control.of_swing(passage.mean, passage.end, self.swing(step, passage))
        if (changes := passage.changes) is None:
            return error
        with self._timed():
            if self._tableau is EULER:
                estimate = (changes[0] - self._damped(step, changes[0])) / 2
            else:
                estimate = self._damped(step, np.tensordot(self._tableau.gap, changes, 1))
        reached = self._memory(passage.end)
        reached[:, self._split :] -= self._first_pressure
        parts = (np.hsplit(each, [self._split]) for each in (estimate, changes[-1], reached))
        return max(error, self._control.of_memory(*parts))

    def accept(self, step: Step, passage: Passage) -> None:
        self.flow, self._data_time = passage.end, step.data_time(1)
        self._control.accept()
        self.gauges.accumulate(passage.mean, step.length)
        self.gauges.read(self.flow, self._first_pressure)
        self.gauges.check_budget(step.end)

    def _begin(self, state: dict[str, Any]) -> None:
        self._data_time = state.get("data_time", 0.0)
        self._control.begin(state, self._first_pressure)
        self.gauges.begin(state, self.flow, self._first_pressure)

    def _at_once(self, forcing: Forcing, buoyancy: Floats | None, check: bool) -> Flow:
        """The same object, for as long as nothing changes."""
        if buoyancy is not None:
            return self.solver.steady(forcing, buoyancy, check)
        if self._latest is None or self._latest[0] is not forcing:
            if (flow := self._superposition.find(forcing)) is None:
                self._superposition.add(forcing, flow := self.solver.steady(forcing, None, check))
            self._latest = forcing, flow
        return self._latest[1]

    def _stages(self, step: Step, weight: Weight | None) -> Passage:
        tableau, start, flows = self._tableau, self._memory(self.flow), []
        changes = np.empty((len(tableau.weights), *start.shape))
        fractions, shares = tableau.matched_data
        times = [step.data_time(part) for part in fractions]
        rules = [*((times, each) for each in shares[:-1].tolist()), ([step.data_time(1)], [1.0])]
        if mean := mean_rule(step, self._averaged_series):
            rules = with_mean(rules, tableau.weights, mean)
        for n, (part, data) in enumerate(zip(tableau.fractions[1:], rules, strict=True)):
            past = self._past(step, start + np.tensordot(tableau.starts[n, :n], changes[:n], 1))
            forcing, buoyancy = self.solver.forcings.at(*data), weight.at(part) if weight else None
            flows.append(self.solver.stage(forcing, buoyancy, past, check=part == 1))
            changes[n] = self._memory(flows[-1]) - start
        return Passage(mean_flow(flows, tableau.weights.tolist()), flows[-1], changes)

    def _memory(self, flow: Flow) -> Floats:
        return np.hstack(
            [flow.velocity_dofs, flow.pressure[:, 0, self.solver.robin_matrices.inside]]
        )

    def _past(self, step: Step, memory: Floats) -> StageHistory:
        velocity, pressure = np.hsplit(memory, [self._split])
        return StageHistory(self._tableau.gamma * step.length, velocity, pressure)

    def _damped(self, step: Step, memory: Floats) -> Floats:
        forcing = self.solver.forcings.at([step.data_time(1)])
        return np.hstack(self.solver.damped(forcing, self._past(step, memory)))

    @contextmanager
    def _timed(self) -> Iterator[None]:
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - start
