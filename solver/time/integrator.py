"""The time loop: attempt a step, estimate its error, and accept it or try a shorter one."""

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
                if not controller.reject(step, _ERROR_OF_FAILURE):
                    raise model.explain(failure, step) from None
                continue
            if error.ratio <= 1:
                model.accept(result)
                controller.accept(step, error.ratio)
                return step
            if not controller.reject(step, error.ratio):
                raise model.explain(error.cause, step)

    def _fixed_step(self, step: Step) -> None:
        """A step that fails is taken in halves, and those in halves again if need be."""
        try:
            return self._model.accept(self._model.attempt(step))
        except StepFailed as failure:
            if not self._controller.allows(step.length / 2, step.start):
                raise self._model.explain(failure, step) from None
        for half in step.halves():
            self._fixed_step(half)
