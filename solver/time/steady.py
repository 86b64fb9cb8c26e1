"""The steady state that a run in time would reach.

Pseudo-transient continuation finds it, unless a mode can grow, or a nonlinear model has many steady
states. Its long implicit steps find any steady state, stable or not, and they get wrong what
competing reactions leave in a closed region. Such a model first takes ordinary time steps, under
the error control, until it is near a steady state and still coming nearer. The continuation then
skips the rest of the way.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.core.errors import SolveError
from brinkflow.core.parallel import Comm
from brinkflow.solver.time.continuation import NoSteadyState, pseudo_transient_continuation
from brinkflow.solver.time.controller import StepController
from brinkflow.solver.time.integrator import TimeIntegrator
from brinkflow.solver.time.steady_model import OR_IN_TIME, UNBOUNDED, RateScales, SteadyModel
from brinkflow.solver.time.tableaux import TABLEAUX
from brinkflow.solver.time.timeline import Timeline

#: How many steps of the continuation may fail before the time is followed instead; and how many,
#: from near a steady state, before it is followed further.
_FAILURES_FROM_START = 12
_FAILURES_FROM_NEAR = 3
#: The time integration's.
_TOLERANCE = 1e-3
_MOST_TIME_STEPS = 5000
#: The time is followed in intervals. One ends when the time has grown so many times, or after so
#: many steps.
_INTERVAL_FACTOR = 4
_INTERVAL_STEPS = 200
#: Relative to each component's size: the continuation is tried once an interval changes it by less
#: than the first, and its result is taken if that is within the second.
_SLOW_CHANGE = 0.3
_NEAR = 0.01


def find_steady_state(comm: Comm, model: SteadyModel[Any]) -> float:
    """Take a model from its initial solution to its steady one. Collective.

    Returns the length of the continuation's last step. Raises SolveError if there is no steady
    state, or none is found.
    """
    initial = model.solution()
    model.begin_search()
    rates = model.rate_scales()
    if not model.has_growing_mode():
        try:
            if model.is_nonlinear:
                length = pseudo_transient_continuation(model, None, _FAILURES_FROM_START)
            else:
                length = pseudo_transient_continuation(model)
        except NoSteadyState as failure:
            if not model.is_nonlinear or (failure.is_unbounded and not model.has_growing_mode()):
                raise
        else:
            if not (model.has_growing_mode() or model.has_neutral_mode(length)):
                return length
        model.restore(initial)
    return _Approach(comm, model, rates).follow()


class _Oscillation:
    """The turning points of a positive number, where they stand out beside its greatest value."""

    def __init__(self) -> None:
        self._turning_points: list[float] = []

    def add(self, value: float) -> None:
        points = self._turning_points
        if len(points) > 1 and (value - points[-1]) * (points[-1] - points[-2]) >= 0:
            points[-1] = value  # it goes on in the same direction
        elif not points or abs(value - points[-1]) > _TOLERANCE * max(points):
            points.append(value)

    @property
    def is_sustained(self) -> bool:
        """Whether the last five periods were as wide as the five before."""
        points = self._turning_points
        return len(points) > 22 and bool(np.ptp(points[-11:-1]) > 0.95 * np.ptp(points[-21:-11]))


class _Approach:
    """A model's way in time, from its present solution to a steady state. Collective."""

    def __init__(self, comm: Comm, model: SteadyModel[Any], rates: RateScales) -> None:
        self._model = model
        self._first_step = 1 / (rates.fastest or 1)
        schedule = Schedule(1e30 * self._first_step, None, _TOLERANCE, "sdirk4", None)
        timeline = Timeline(comm, schedule, [])
        tableau = TABLEAUX[schedule.scheme]
        self._controller = StepController(schedule, timeline, tableau, self._first_step)
        in_time = model.in_time(schedule, timeline, 1 / (rates.slowest or 1))
        self._integrator = TimeIntegrator(in_time, self._controller)
        #: Each component's largest L2 norm so far.
        self._sizes = model.norms(model.solution()).clip(1e-300)
        self._oscillations = [_Oscillation() for _ in self._sizes]

    def follow(self) -> float:
        """Returns as `find_steady_state` does."""
        model = self._model
        while True:
            start = model.solution()
            is_complete = self._take_interval()
            end = model.solution()
            changes = model.norms(end, start) / self._sizes
            if changes.max() < _SLOW_CHANGE or not is_complete:
                with suppress(NoSteadyState):
                    length = pseudo_transient_continuation(model, None, _FAILURES_FROM_NEAR)
                    if self._was_approached(start, end):
                        return length
                model.restore(end)
            worst = int(changes.argmax())
            if self._is_over():
                raise self._no_steady_state(worst, "does not stop changing", start)
            if (state := self._controller.state).steps > _MOST_TIME_STEPS:
                raise SolveError(
                    f"no steady state was found: after {state.steps} steps, at t = {state.time:g}, "
                    f"{model.name(worst)} is still changing. Give an `initial` that is closer to "
                    f"the answer, {OR_IN_TIME}"
                )

    def _take_interval(self) -> bool:
        """Returns whether the interval's time ran out before its steps."""
        model = self._model
        until = _INTERVAL_FACTOR * max(self._controller.state.time, self._first_step)
        for _ in range(_INTERVAL_STEPS):
            start = model.solution()
            step = self._integrator.advance()
            norms = model.norms(model.solution())
            self._sizes = np.maximum(self._sizes, norms)
            for component, oscillation in enumerate(self._oscillations):
                oscillation.add(norms[component])
                if oscillation.is_sustained:
                    raise self._no_steady_state(component, "keeps oscillating", start)
            if step.end >= until or self._is_over():
                return True
        return False

    def _is_over(self) -> bool:
        return self._controller.is_finished or self._sizes.max() > UNBOUNDED

    def _was_approached(self, start: Any, end: Any) -> bool:
        """Whether an interval has led toward the model's present solution, and has ended near
        it."""
        model = self._model
        distance_before = model.norms(start, model.solution())
        distance = model.norms(end, model.solution())
        has_arrived = distance <= 1e-6 * model.norms(end)
        is_near = distance <= _NEAR * self._sizes
        return bool((is_near & (has_arrived | (distance < distance_before))).all())

    def _no_steady_state(self, component: int, behaviour: str, since: Any) -> SolveError:
        return SolveError(
            f"there is no steady state that the solutes reach: {self._model.name(component)} "
            f"{behaviour} at {self._model.place_of_change(component, since)}. Check its reaction, "
            f"{OR_IN_TIME}"
        )
