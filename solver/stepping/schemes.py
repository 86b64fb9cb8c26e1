"""Backward Euler, and the two-stage SDIRK method of order 2. Both are L-stable."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from brinkflow.casefile.expression import Floats
from brinkflow.solver.stepping.clock import Step
from brinkflow.solver.transport.cells import TransportCells
from brinkflow.solver.transport.edge_solver import Extrapolation
from brinkflow.solver.transport.feed import Feed, Supplied
from brinkflow.solver.transport.stage import Stage

GAMMA = 1 - math.sqrt(0.5)
_STAGES_KEPT = 3


@dataclass(frozen=True)
class Attempt:
    """A step's result.

    Attributes:
        mean: The scheme's mean of c over the step. Fluxes are linear, so they are those of this.
        supplied: The data of each stage.
    """

    step: Step
    start: Floats
    c: Floats
    mean: Floats
    supplied: list[Supplied]


class Scheme:
    """Collective. It keeps the matrices of the last few step lengths."""

    def __init__(
        self, name: str, cells: TransportCells, feed: Feed, options: Mapping[str, str]
    ) -> None:
        self._cells, self._feed, self._options = cells, feed, options
        self._euler = name == "euler"
        self.weights = [1.0] if self._euler else [1 - GAMMA, GAMMA]
        self.order = len(self.weights)
        self._stages: dict[float, Stage] = {}
        size = cells.space.edges.owned * cells.space.modes
        self._histories = [Extrapolation(size) for _ in self.weights]
        self._expected = (math.nan, math.nan)
        self.setups = self._past_sweeps = 0

    @property
    def sweeps(self) -> int:
        return self._past_sweeps + sum(stage.solver.sweeps for stage in self._stages.values())

    def times(self, step: Step) -> list[float]:
        """When the stages take their data."""
        return (
            [step.data_time] if self._euler else [step.start + GAMMA * step.length, step.data_time]
        )

    def attempt(self, c: Floats, step: Step) -> Attempt:
        if (step.start, step.length) != self._expected:
            for history in self._histories:
                history.restart()
        self._expected = (step.end, step.length)
        supplied = [self._feed.at(time) for time in self.times(step)]
        stage = self._stage(self.weights[-1] * step.length)
        first = stage.solve(c, supplied[0], self._histories[0])
        if self._euler:
            return Attempt(step, c, first, first, supplied)
        new = stage.solve(c + (1 / GAMMA - 1) * (first - c), supplied[1], self._histories[1])
        return Attempt(step, c, new, (1 - GAMMA) * first + GAMMA * new, supplied)

    def error(self, attempt: Attempt) -> Floats:
        """An estimate of the step's error, as a concentration.

        With z = -step M^-1 A, SDIRK's error is 0.04 z³ c, and its gap to a result of order 1 is
        γ(1 - γ) z² c. Damping takes -γz of that away, which is 3/2 of the error. Damped once
        more, the estimate also falls like the error where z is large.
        """
        step, c = attempt.step, attempt.start
        if self._euler:  # two half steps have half the error
            half = self._stage(step.length / 2)
            middle = half.solve(c, self._feed.at(step.start + step.length / 2))
            return 2 * (attempt.c - half.solve(middle, attempt.supplied[0]))
        stage = self._stage(GAMMA * step.length)
        first = (attempt.mean - GAMMA * attempt.c) / (1 - GAMMA)
        gap = attempt.c - c - (first - c) / GAMMA
        return 2 / 3 * stage.damp(gap - stage.damp(gap))

    def error_of_change(self, step: Step, change: Floats) -> Floats:
        """The same estimate from the change of c alone, which under steady data is z c."""
        stage = self._stage(self.weights[-1] * step.length)
        for _ in range(self.order):
            change = change - stage.damp(change)
        return (0.5 if self._euler else 2 / 3 * (1 - GAMMA)) * change

    def close(self) -> None:
        while self._stages:
            self._drop_oldest()

    def _stage(self, theta: float) -> Stage:
        stage = self._stages.pop(theta, None)
        if stage is None:
            if len(self._stages) == _STAGES_KEPT:
                self._drop_oldest()
            stage = Stage(self._cells, theta, self._options)
            self.setups += 1
        self._stages[theta] = stage
        return stage

    def _drop_oldest(self) -> None:
        solver = self._stages.pop(next(iter(self._stages))).solver
        self._past_sweeps += solver.sweeps
        solver.destroy()
