"""A round's solves at the lower degree. They are compared with the higher, and guide the mesh."""

from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from brinkflow.accuracy import steps
from brinkflow.accuracy.errors import difference
from brinkflow.accuracy.results import Number, concentration_kind, numbers_of
from brinkflow.casefile.problem import Problem
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import largest
from brinkflow.forms.elements import elements_of
from brinkflow.meshes.split import SplitMesh
from brinkflow.results.observers import Observation, Observer
from brinkflow.results.solutes import solute_names
from brinkflow.solute_tables import Summary
from brinkflow.solver.flow.solve import FlowSolver
from brinkflow.solver.indicators.goal import Place
from brinkflow.solver.indicators.survey import Survey
from brinkflow.solver.inputs import check_on_mesh
from brinkflow.solver.sampling.sampler import Sampler
from brinkflow.solving import Outcome, Solve
from brinkflow.stopwatch import Stopwatch

#: The error at a probe is taken to be at least this fraction of the jumps in its cell.
_OF_JUMPS = 0.1
#: The scale of fluxes, forces and concentrations is at least this fraction of what the fields
#: suggest. Results that are all rounding errors would otherwise set their own scale.
_OF_FIELDS = 1e-3


class Pilot:
    """Solves a problem in memory; in time, once more with other steps. Collective.

    Call `close` at the end.

    Args:
        observers: They are told of all runs.
        may_double: False if doubling the steps is known to be in vain.

    Attributes:
        numbers: The results, by their keys.
        survey: The indicators.
        has_doubled_steps: Whether the other run had doubled steps, and not shorter ones.
        error_per_change: The error that the steps leave, over `changes_by_steps`.
    """

    def __init__(
        self, problem: Problem, mesh: SplitMesh, observers: Sequence[Observer], may_double: bool
    ) -> None:
        self._problem = problem
        self._mesh = mesh
        self._observers = observers
        self._sampler = Sampler(problem.regions, mesh, elements_of(problem.dim, problem.degree))
        self._checked = check_on_mesh(problem, self._sampler)
        self._other: Summary | None = None
        self.has_doubled_steps = False
        self.error_per_change = 0.0
        self._solver = self._flow_solver(problem)
        try:
            self.survey = Survey(self._solver, self._checked)
            self._outcome = self._run(self._solver, [_Surveyor(self.survey)])
            if problem.schedule:
                self._try_other_steps(may_double)
        except BaseException:
            self.close()
            raise
        self.numbers = numbers_of(problem, self._outcome.summary)

    def close(self) -> None:
        self._solver.close()

    def scales(self, numbers: Mapping[str, Number]) -> dict[str, float]:
        """By kind, how large such numbers are: the largest of these, or what the fields suggest."""
        problem, mesh = self._problem, self._mesh
        modes = self._sampler.elements.modes
        peaks = {
            name: largest(mesh.comm, field[:, :, modes])
            for name, field in self._outcome.last_frame.fields.items()
        }
        length = float(np.ptp(mesh.box, axis=0).max())
        scales = {name: peaks.get(name, 0.0) for name in ("velocity", "pressure", "head")}
        scales["flux"] = _OF_FIELDS * self.survey.flow.circulation
        scales["force"] = _OF_FIELDS * peaks["pressure"] * length ** (mesh.dim - 1)
        scales |= {"share": 1.0, "saturation": 1.0, "time": self._outcome.time}
        for i, names in enumerate(solute_names(problem)):
            scales[concentration_kind(i)] = _OF_FIELDS * peaks[names.concentration]
            scales[f"centroid {i}"] = length
        for number in numbers.values():
            # The extremes of a point's spill grow without end.
            is_extreme = number.goal.place is Place.ANYWHERE and number.path[-1] in ("min", "max")
            size = 0.0 if is_extreme else abs(number.value or 0.0)
            scales[number.kind] = max(scales.get(number.kind, 0.0), size)
        return scales

    def roughness(self, numbers: Mapping[str, Number]) -> dict[str, float]:
        """For the results at probes, the least error that the jumps there allow."""
        of_flow = self.survey.flow_jumps_at_probes()
        times, of_solutes = self.survey.solute_jumps_at_probes()
        least = {}
        for key, number in numbers.items():
            goal = number.goal
            if goal.place is not Place.PROBE or number.kind == "time":
                continue
            if goal.solute is None and number.path[2] in of_flow:
                least[key] = _OF_JUMPS * float(of_flow[number.path[2]][goal.index])
            elif goal.solute is not None and len(times):
                # A curve that is cut off at its bound does not know when it peaks.
                at = np.interp(
                    [*goal.times, times[-1]], times, of_solutes[:, goal.solute, goal.index]
                )
                least[key] = _OF_JUMPS * float(at.max())
        return least

    def residuals(self, numbers: Sequence[Number]) -> dict[str, float]:
        """The results' `Indicator.total`, in their own units. That of a time is in the unit of a
        concentration, and is listed for the peak of its curve."""
        per_pressure = {"head": 1 / (self._problem.specific_weight or 1.0)}
        totals: dict[str, float] = {}
        for each in numbers:
            if each.goal.has_adjoint and (each.kind != "time" or each.is_of_limit):
                total = self.survey.indicator(each.goal).total * per_pressure.get(each.kind, 1.0)
                if each.is_of_limit:
                    totals.setdefault(each.key_of_peak, total / len(each.goal.times))
                else:
                    totals[each.key] = total
        return totals

    def changes_by_steps(self, scales: Mapping[str, float]) -> dict[str, float]:
        """Each result, less that of the run with other steps."""
        if self._other is None:
            return {}
        other = {key: each.value for key, each in numbers_of(self._problem, self._other).items()}
        return {
            key: difference(each.value, other.get(key), scales.get(each.kind, 0.0))
            for key, each in self.numbers.items()
        }

    def _try_other_steps(self, may_double: bool) -> None:
        """Doubled steps cost least. But they may fail, or be held back by frames or a coupling."""
        problem = self._problem
        assert problem.schedule is not None
        count = _steps_of(self._outcome.summary)
        if may_double:
            with suppress(SolveError):
                schedule = steps.shortened(problem.schedule, -1)
                self._other = self._summary_of(replace(problem, schedule=schedule))
                self.has_doubled_steps = count >= steps.MORE_STEPS * _steps_of(self._other)
        if self._other is None or not self.has_doubled_steps:
            self._other = self._summary_of(steps.with_more_steps(problem, count))
        self.error_per_change = steps.error_per_change(problem, count, _steps_of(self._other))

    def _summary_of(self, problem: Problem) -> Summary:
        with closing(self._flow_solver(problem)) as solver:
            return self._run(solver, []).summary

    def _flow_solver(self, problem: Problem) -> FlowSolver:
        return FlowSolver(problem, self._sampler, self._checked.data, self._checked.interfaces)

    def _run(self, solver: FlowSolver, observers: Sequence[Observer]) -> Outcome:
        observers = [*observers, *self._observers]
        return Solve(solver, self._checked, observers, Stopwatch(), frees_flow_solver=False).run()


def _steps_of(summary: Summary) -> int:
    return int(summary["transport"]["steps"])


class _Surveyor(Observer):
    """Shows each solution to a survey."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey

    def observe(self, observation: Observation) -> None:
        solutes = [each.solved for each in observation.solutes if each.solved]
        self._survey.add(observation.time, observation.flow, solutes)
