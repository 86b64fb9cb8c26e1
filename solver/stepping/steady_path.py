"""The way in time to a steady state, for reactions whose end depends on it.

Long implicit steps find any steady state, stable or not, and they get wrong what competing
reactions leave in a closed pool. So the solutes take ordinary steps, under the error control, until
they are near a steady state and still coming nearer. Only the rest of the way is skipped.
"""

from collections.abc import Callable, Sequence

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import SolveError
from brinkflow.solver.stepping.clock import Step
from brinkflow.solver.stepping.control import StepControl
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.newton import Unsolved
from brinkflow.solver.stepping.schemes import Scheme
from brinkflow.solver.stepping.tableaux import SDIRK4
from brinkflow.solver.stepping.timeline import Timeline
from brinkflow.solver.transport.bounds import Range

IN_TIME = "or give [time] in place of transport.steady."
_TOLERANCE = 1e-3
#: A leg of the way ends when the time has grown so many times, or after so many steps.
_LEG_FACTOR, _LEG_STEPS = 4, 200
_MOST_STEPS = 5000
#: Relative to each solute's size: a steady state is sought once a leg changes it by less than the
#: first, and is taken once it is within the second.
_QUIET, _NEAR = 0.3, 0.01


class _Swings:
    """The rises and falls of a positive number, where they stand out beside its greatest value."""

    def __init__(self) -> None:
        self._turning_points: list[float] = []

    def are_sustained(self, value: float) -> bool:
        """Add a value. Returns whether the last five periods were as wide as the five before."""
        points = self._turning_points
        if len(points) > 1 and (value - points[-1]) * (points[-1] - points[-2]) >= 0:
            points[-1] = value
        elif not points or abs(value - points[-1]) > _TOLERANCE * max(points):
            points.append(value)
        return len(points) > 22 and bool(np.ptp(points[-11:-1]) > 0.95 * np.ptp(points[-21:-11]))


class Path:
    """From the mixture's present state, in its present flow. Collective."""

    def __init__(self, mixture: Mixture, fastest_rate: float, slowest_rate: float) -> None:
        self._mixture, self._solutes = mixture, mixture.solutes
        self._first_length = self._length = 1 / fastest_rate
        self._time, self._steps = 0.0, 0
        self._swings = [_Swings() for _ in self._solutes]
        schedule = Schedule(1e30 / fastest_rate, None, _TOLERANCE, "sdirk4", None)
        timeline = Timeline(mixture.mesh.comm, schedule, [])
        self._scheme = Scheme(SDIRK4, mixture, timeline, schedule)
        self._end, self._controls = schedule.end, []
        origins = mixture.origins([0.0] * len(self._solutes), 1 / slowest_rate)
        for solute, origin in zip(self._solutes, origins, strict=True):
            size = solute.range.widened([solute.source_terms.at(0.0)], [0.0], False).size
            control = StepControl(solute, SDIRK4, _TOLERANCE, size, flow_varies=False)
            control.begin(solute.c, origin, {})
            self._controls.append(control)

    def follow(self, leap: Callable[[], bool]) -> None:
        """`leap` tries to take the solutes to a steady state, and returns whether it has."""
        given = [solute.range for solute in self._solutes]
        while True:
            start = self._state()
            is_cut_short = self._leg()
            end, ranges = self._state(), [solute.range for solute in self._solutes]
            changes = self._distances(start, end) / self._sizes()
            if changes.max() < _QUIET or is_cut_short:
                self._use(end, given)
                if leap() and self._is_approached(start, end):
                    return
                self._use(end, ranges)
            if self._time > self._end or self._sizes().max() > 1e90:
                raise self._unsettled(int(changes.argmax()), "does not stop changing", start)
            if self._steps > _MOST_STEPS:
                raise SolveError(
                    f"no steady state was found: after {self._steps} steps, at t = {self._time:g}, "
                    f"{self._solutes[changes.argmax()].name} is still changing. Give an `initial` "
                    f"that is closer to the answer, {IN_TIME}"
                )

    def _leg(self) -> bool:
        """Returns whether its steps ran out before its time."""
        until = _LEG_FACTOR * max(self._time, self._first_length)
        for _ in range(_LEG_STEPS):
            start = self._state()
            self._step()
            for i, swings in enumerate(self._swings):
                if swings.are_sustained(self._solutes[i].space.norm(self._solutes[i].c)):
                    raise self._unsettled(i, "keeps oscillating", start)
            if self._time >= until or self._sizes().max() > 1e90:
                return False
        return True

    def _step(self) -> None:
        """The next one that is accurate enough. Lengths come in powers of two."""
        mixture, time, may_grow = self._mixture, self._time, True
        while True:
            step = Step(time, time + self._length, self._length, False, not time, False)
            try:
                trial = self._scheme.attempt(self._state(), step)
                errors = [
                    control.error(trial, i, [estimate], 0.0)
                    for i, (control, estimate) in enumerate(
                        zip(self._controls, self._scheme.errors(trial), strict=True)
                    )
                ]
                if max(errors) <= 1:
                    break
                worst = int(np.argmax(errors))
                failure = Unsolved(worst, trial.attempts[worst].made)
            except Unsolved as error:
                failure = error
            self._length, may_grow = self._length / 2, False
            if self._length < 1e-10 * max(time, self._first_length):
                runaway = mixture.runaway(failure, "", f", {IN_TIME}")
                raise SolveError(f"no steady state was found: {runaway}")
        mixture.take(trial.ranges, [(each.c, each.mean) for each in trial.attempts], trial.course)
        for control in self._controls:
            control.accept()
        self._time, self._steps = step.end, self._steps + 1
        if may_grow and max(errors) * 2**SDIRK4.power < 0.8:
            self._length *= 2

    def _is_approached(self, start: Sequence[Floats], end: Sequence[Floats]) -> bool:
        """Whether a leg has led toward the present state, and has ended near it."""
        before, now = (self._distances(state, self._state()) for state in (start, end))
        is_there = now <= 1e-6 * self._distances(end, [0 * c for c in end])
        return bool(((now <= _NEAR * self._sizes()) & (is_there | (now < before))).all())

    def _state(self) -> list[Floats]:
        return [solute.c for solute in self._solutes]

    def _use(self, state: Sequence[Floats], ranges: Sequence[Range]) -> None:
        for solute, c, own in zip(self._solutes, state, ranges, strict=True):
            solute.c, solute.range = c, own

    def _sizes(self) -> Floats:
        """Each solute's largest L2 norm so far."""
        return np.array([control.largest_norm or 1e-300 for control in self._controls])

    def _distances(self, one: Sequence[Floats], other: Sequence[Floats]) -> Floats:
        triples = zip(self._solutes, one, other, strict=True)
        return np.array([solute.space.norm(a - b) for solute, a, b in triples])

    def _unsettled(self, worst: int, fault: str, start: Sequence[Floats]) -> SolveError:
        solute = self._solutes[worst]
        place = self._mixture.place_of_most(solute.space.means(solute.c - start[worst]))
        return SolveError(
            f"there is no steady state that the solutes reach: {solute.name} {fault} at {place}. "
            f"Check its reaction, {IN_TIME}"
        )
