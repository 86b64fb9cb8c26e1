"""The time loop: attempt a step, estimate its error, and accept it or try a shorter one.

Late in a long run, a jump in the data may start a transient that is quicker than the shortest step
that the time's digits allow. The methods are L-stable, so they step over it and land on what
follows. Such a step is accepted whatever its estimate says of the way there.
"""

import math
from typing import Any

from brinkflow.solver.time.controller import StepController
from brinkflow.solver.time.model import Model, StepFailed
from brinkflow.solver.time.step import Step

#: A step that has no result is shortened like one whose error is so many times too large.
_ERROR_OF_FAILURE = 2.0


class TimeIntegrator:
    """Advances a model by the steps that a controller proposes. Collective."""

    def __init__(self, model: Model[Any], controller: StepController) -> None:
        self._model = model
        self._controller = controller

    def advance(self) -> Step:
        """Take one step, and return it. Raises SolveError if no step can be taken."""
        if self._controller.is_adaptive:
            return self._adaptive_step()
        step = self._controller.propose()
        self._fixed_step(step)
        self._controller.accept(step, None)
        return step

    def _adaptive_step(self) -> Step:
        model = self._model
        controller = self._controller
        while True:
            step = controller.propose()
            try:
                result = model.attempt(step)
                error = model.estimate_error(result, bound_suffices=controller.is_at_longest)
            except StepFailed as failure:
                if not controller.can_halve(step):
                    raise model.explain(failure, step) from None
                controller.reject(step, _ERROR_OF_FAILURE)
                continue
            if not error.ratio <= 1:
                if controller.can_halve(step):
                    controller.reject(step, error.ratio)
                    continue
                if not (controller.is_just_after_jump(step) and math.isfinite(error.ratio)):
                    raise model.explain(error.cause, step)
            model.accept(result)
            controller.accept(step, error.ratio)
            return step

    def _fixed_step(self, step: Step) -> None:
        """A step that fails is taken in halves, and those in halves again if need be."""
        try:
            return self._model.accept(self._model.attempt(step))
        except StepFailed as failure:
            if not self._controller.can_halve(step):
                raise self._model.explain(failure, step) from None
        for half in step.halves():
            self._fixed_step(half)
