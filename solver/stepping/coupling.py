"""One step of the flow and the solutes together.

Where solutes weigh on the flow, the two are solved by turns until the weight that the flow was
given is the one that the solutes come to. So buoyancy sets no limit to the step's stability.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.solver.flow.buoyancy import Buoyancy
from brinkflow.solver.flow.iterate import Diverged
from brinkflow.solver.stepping.anderson import Anderson
from brinkflow.solver.stepping.clock import Step
from brinkflow.solver.stepping.mixture import Mixture
from brinkflow.solver.stepping.schemes import Scheme, Trial
from brinkflow.solver.stepping.water import Passage, Water, Weight

#: For chosen steps and for fixed ones: the share of the weight's change that the turns may leave,
#: and how many they may be.
_LEFT, _MOST_TURNS = (0.03, 1e-4), (24, 60)


@dataclass(frozen=True)
class Joint:
    """A step's result. `trend` is as in `Water`."""

    trial: Trial
    passage: Passage
    trend: Floats
    turns: int = 1


class Coupling:
    """Collective."""

    def __init__(self, water: Water, mixture: Mixture, scheme: Scheme) -> None:
        self._water, self._mixture, self._scheme = water, mixture, scheme
        problem, schedule = mixture.problem, mixture.problem.schedule
        assert schedule is not None
        self._buoyancy = Buoyancy(problem, water.solver.sampler) if problem.fluid.buoyancy else None
        self._left, self._most_turns = _LEFT[bool(schedule.step)], _MOST_TURNS[bool(schedule.step)]
        self._tolerance = schedule.tolerance

    def attempt(self, step: Step) -> Joint:
        """Raises Diverged or Unsolved if the step is too long."""
        mixture, water, buoyancy = self._mixture, self._water, self._buoyancy
        if buoyancy is None:
            return self._turn(step, None)
        start = self._weight([solute.c for solute in mixture.solutes])
        spread, gaps = buoyancy.spread(start), list[float]()
        # Without stages, the flow of a step knows only the mean.
        parts = np.array([1 / 2, 1][: 1 + mixture.problem.remembers])[:, None, None]
        given = parts * step.length * water.trend
        anderson = Anderson(mixture.mesh.comm, mixture.mesh.volume[:, None], _MOST_TURNS[0])
        for turns in range(1, self._most_turns + 1):
            joint = self._turn(step, Weight(start, start + given[0], start + given[-1]))
            mean, end = zip(*((each.mean, each.c) for each in joint.trial.attempts), strict=True)
            changes = np.array([self._weight(mean), self._weight(end)]) - start
            found = changes[: len(given)]
            change = buoyancy.norm(found)
            allowed = min(self._left * change, self._tolerance * max(spread, change))
            gaps.append(buoyancy.norm(found - given))
            if gaps[-1] <= allowed or buoyancy.is_rounding(gaps, start):
                return replace(joint, trend=changes[1] / step.length, turns=turns)
            given = anderson.next(given, found)
        raise Diverged("the flow and the solutes' weight do not come to agree.")

    def finish(self, joint: Joint, concentrations: Sequence[Floats]) -> Joint:
        """With the flow at the end, given the solutes as they are after limiting."""
        weight = self._weight(concentrations) if self._buoyancy else None
        return replace(joint, passage=self._water.finish(joint.trial.step, joint.passage, weight))

    def error(self, joint: Joint) -> float:
        """The flow's error over the error allowed. A step of many turns is not lengthened."""
        error = self._water.error(joint.trial.step, joint.passage)
        return max(error, float(joint.turns > self._most_turns / 2))

    def accept(self, joint: Joint) -> None:
        self._water.accept(joint.trial.step, joint.passage)
        self._water.trend = joint.trend

    def _turn(self, step: Step, weight: Weight | None) -> Joint:
        passage = self._water.attempt(step, weight)
        self._mixture.follow(passage.mean)
        trial = self._scheme.attempt([solute.c for solute in self._mixture.solutes], step)
        return Joint(trial, passage, self._water.trend)

    def _weight(self, concentrations: Sequence[Floats]) -> Floats:
        assert self._buoyancy is not None
        return self._mixture.weight(self._buoyancy, concentrations)
