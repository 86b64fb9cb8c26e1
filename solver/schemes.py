"""Backward Euler, and the two-stage SDIRK method of order 2. Both are L-stable."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from brinkflow.casefile.expression import Floats
from brinkflow.solver.clock import Step
from brinkflow.solver.edge_solver import Extrapolation
from brinkflow.solver.feed import Feed, Supplied
from brinkflow.solver.stage import Stage
from brinkflow.solver.transport_cells import TransportCells

GAMMA = 1 - math.sqrt(0.5)
#: 2/3 would give a step's error itself. The margin is for the errors of many steps, which add up.
_ERROR_FACTOR = 1.0
_STAGES_KEPT = 3


@dataclass(frozen=True)
class Attempt:
    """A step's result.

    Attributes:
        mean: The scheme's mean of c over the step. Fluxes are linear, so they are those of this.
        supplied: The data of each stage.
        error: An estimate of the result's error, as a concentration, if one was asked for.
    """

    c: Floats
    mean: Floats
    supplied: list[Supplied]
    error: Floats | None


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
        self._histories = [Extrapolation(size) for _ in range(3 if self._euler else 2)]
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

    def attempt(self, c: Floats, step: Step, estimate: bool) -> Attempt:
        if (step.start, step.length) != self._expected:
            for history in self._histories:
                history.restart()
        self._expected = (step.end, step.length)
        supplied = [self._feed.at(time) for time in self.times(step)]
        return (self._backward_euler if self._euler else self._sdirk)(c, step, supplied, estimate)

    def close(self) -> None:
        while self._stages:
            self._drop_oldest()

    def _backward_euler(
        self, c: Floats, step: Step, supplied: list[Supplied], estimate: bool
    ) -> Attempt:
        new = self._stage(step.length).solve(c, supplied[0], self._histories[0])
        error = None
        if estimate:  # two half steps have half the error
            half = self._stage(step.length / 2)
            middle = half.solve(c, self._feed.at(step.start + step.length / 2), self._histories[1])
            error = 2 * (new - half.solve(middle, supplied[0], self._histories[2]))
        return Attempt(new, new, supplied, error)

    def _sdirk(self, c: Floats, step: Step, supplied: list[Supplied], estimate: bool) -> Attempt:
        stage = self._stage(GAMMA * step.length)
        first = stage.solve(c, supplied[0], self._histories[0])
        change = (first - c) / GAMMA
        new = stage.solve(c + (1 - GAMMA) * change, supplied[1], self._histories[1])
        error = None
        if estimate:
            # With z = -step M^-1 A, the gap to a result of order 1 is γ(1 - γ) z² c. Damping it
            # takes away γz of it, so what is taken has the order of the error, 0.04 z³ c. Damped
            # once more, it falls like the error for stiff z too, which the limiter stirs up.
            gap = new - c - change
            error = _ERROR_FACTOR * stage.damp(gap - stage.damp(gap))
        return Attempt(new, (1 - GAMMA) * first + GAMMA * new, supplied, error)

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
