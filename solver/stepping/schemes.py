"""One step of a method, and estimates of its error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.solver.stepping.clock import Step
from brinkflow.solver.stepping.tableaux import EULER, SDIRK2, Tableau
from brinkflow.solver.stepping.timeline import Timeline
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.face_solver import Extrapolation
from brinkflow.solver.transport.feed import Feed, Supplied
from brinkflow.solver.transport.stage import Stage

#: How many step lengths keep their matrices: more on a small mesh, where they take little room.
_STAGES_KEPT, _SUBCELLS_KEPT = (3, 12), 100_000
#: What a step's solves may leave, relative to the largest value. A budget sums it over all steps.
_ACCURACY = 2e-13


@dataclass(frozen=True)
class Attempt:
    """A step's result.

    Attributes:
        mean: The scheme's mean of c over the step. Fluxes are linear, so they are those of this.
        changes: Each stage's solution less `start`; shape (stages, size). Euler has none.
        supplied: The data at the tableau's samples.
    """

    step: Step
    start: Floats
    c: Floats
    mean: Floats
    changes: Floats
    supplied: list[Supplied]


class Scheme:
    """Collective. It keeps the matrices of the last few step lengths."""

    def __init__(
        self,
        tableau: Tableau,
        cells: TransportCells,
        feed: Feed,
        timeline: Timeline,
        options: Mapping[str, str],
    ) -> None:
        self.tableau, self._cells, self._options = tableau, cells, options
        self._feed, self._timeline = feed, timeline
        self._accuracy = _ACCURACY * tableau.gamma / float(abs(tableau.weights).max())
        self._stages: dict[float, Stage] = {}
        self._most_stages = np.clip(
            _SUBCELLS_KEPT // cells.space.mesh.extent.subcells, *_STAGES_KEPT
        )
        owned = cells.space.faces.owned * cells.space.modes
        self._histories = [Extrapolation(owned) for _ in tableau.weights]
        self._expected = (math.nan, math.nan)
        self.setups = self._past_sweeps = 0

    @property
    def sweeps(self) -> int:
        return self._past_sweeps + sum(stage.solver.sweeps for stage in self._stages.values())

    def attempt(self, c: Floats, step: Step) -> Attempt:
        tableau, first_boundary = self.tableau, self._cells.space.first_boundary
        if (step.start, step.length) != self._expected:
            for history in self._histories:
                history.restart()
        self._expected = (step.end, step.length)
        times = [step.data_time(part) for part in tableau.samples.tolist()]
        if self._feed.has_series:
            supplied = self._feed.over(step.start, step.end, tableau.samples, times)
        else:
            supplied = [self._data(time) for time in times]
        stage, new = self._stage(tableau.gamma * step.length), c
        changes = np.empty((len(self._histories), len(c)))
        for i, (load, boundary) in enumerate(self._data_of_stages(supplied)):
            start = c + tableau.starts[i, :i] @ changes[:i] if i else c
            new = stage.solve(start, load, new, self._accuracy, self._histories[i])
            new[first_boundary:] = boundary
            if tableau is EULER:
                return Attempt(step, c, new, new, changes[:0], supplied)
            np.subtract(new, c, out=changes[i])
        mean = c + tableau.weights @ changes
        return Attempt(step, c, new, mean, changes, supplied)

    def error(self, attempt: Attempt) -> Floats:
        """An estimate of the step's error, as a concentration. Let z = -step M^-1 A.

        Where z is large the error falls like 1/z, and the gap to the embedded result does not. So
        the gap is damped by the stage's own matrix, that is, divided by 1 - γz. SDIRK2's gap,
        γ(1 - γ) z² c, is an order too low; what damping takes away from it is 3/2 of the error.
        """
        step = attempt.step
        if self.tableau is EULER:  # two half steps have half the error
            half, c = self._stage(step.length / 2), attempt.start
            for supplied in (self._data(step.data_time(part)) for part in (0.5, 1)):
                c = half.solve(c, supplied.load, c, self._accuracy)
            return 2 * (attempt.c - c)
        stage = self._stage(self.tableau.gamma * step.length)
        gap = self.tableau.gap @ attempt.changes
        if self.tableau is not SDIRK2:
            return stage.damp(gap)
        return stage.damp(2 / 3 * (gap - stage.damp(gap)), self._missed_load(attempt))

    def error_of_change(self, step: Step, change: Floats) -> Floats:
        """The estimate from the change of c alone, which under steady data is z c.

        It does not fall where z is large, so it sees an event that is over before the step is.
        """
        tableau, stage = self.tableau, self._stage(self.tableau.gamma * step.length)
        for _ in range(tableau.power - 1):
            change = change - stage.damp(change)
        return tableau.constant / tableau.gamma ** (tableau.power - 1) * change

    def close(self) -> None:
        while self._stages:
            self._drop_oldest()

    def _data(self, time: float) -> Supplied:
        """The same object for as long as nothing changes."""
        return self._feed.at(self._timeline.alike(time))

    def _missed_load(self, attempt: Attempt) -> Floats | None:
        """What SDIRK2's two samples miss of the data's mean, by a third sample; over γ."""
        if attempt.supplied[0] is attempt.supplied[-1]:
            return None
        gamma, first = self.tableau.gamma, self._data(attempt.step.data_time(0)).load
        middle, last = (supplied.load for supplied in attempt.supplied)
        curvature = (last - middle) / (1 - gamma) - (middle - first) / gamma
        return (1 / 3 - gamma - (1 - gamma) * gamma**2) / gamma * curvature

    def _data_of_stages(self, supplied: list[Supplied]) -> list[tuple[Floats, Floats]]:
        """Each stage's load and c_b."""
        if supplied[0] is supplied[-1]:
            return [(supplied[0].load, supplied[0].boundary)] * len(self._histories)
        loads, boundaries = np.array([s.load for s in supplied]), [s.boundary for s in supplied]
        mix = self.tableau.interpolation
        return list(zip(mix @ loads, mix @ np.array(boundaries), strict=True))

    def _stage(self, theta: float) -> Stage:
        stage = self._stages.pop(theta, None)
        if stage is None:
            if len(self._stages) == self._most_stages:
                self._drop_oldest()
            stage = Stage(self._cells, theta, self._options)
            self.setups += 1
        self._stages[theta] = stage
        return stage

    def _drop_oldest(self) -> None:
        stage = self._stages.pop(next(iter(self._stages)))
        self._past_sweeps += stage.solver.sweeps
        stage.close()
