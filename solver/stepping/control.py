"""Whether a step is accurate enough."""

import numpy as np

from brinkflow.casefile.expression import Floats
from brinkflow.solver.stepping.clock import Step
from brinkflow.solver.stepping.schemes import Attempt, Scheme
from brinkflow.solver.stepping.timeline import Timeline
from brinkflow.solver.transport.edge_solver import check_finite
from brinkflow.solver.transport.space import SoluteSpace


class StepControl:
    """Collective.

    Attributes:
        largest_norm: The largest L2 norm of c so far, to which errors are compared.
    """

    def __init__(
        self, space: SoluteSpace, scheme: Scheme, timeline: Timeline, tolerance: float
    ) -> None:
        self._space, self._scheme, self._timeline = space, scheme, timeline
        self._tolerance, self.largest_norm = tolerance, 0.0
        # Data that rise from zero would ask for ever shorter steps, for a mere trace of solute.
        area = np.ptp(space.mesh.box, axis=0).prod() / space.mesh.extent.triangles
        self._least_norm = 1e-2 * timeline.size * float(np.sqrt(area))

    def sees_data(self, step: Step) -> bool:
        times, weights = self._scheme.times(step), self._scheme.weights
        return self._timeline.resolves(step.start, step.length, times, weights, self._tolerance)

    def is_due(self, repeats: int, steady: bool) -> bool:
        """Whether to estimate the error of a step whose length has passed `repeats` times in a row.

        Under steady data the error is itself carried and damped like a concentration, and does
        not grow. Then an estimate serves only to lengthen the step.
        """
        return not steady or repeats % 4 == 0

    def error(self, attempt: Attempt, limited: Floats | None, repeats: int) -> float:
        """A step's error, over the error allowed.

        Where a sharp front stands still, the limiter flattens it after each step, and the scheme
        rebuilds it during the next. The scheme's own estimate takes that for motion. One from the
        change that is left after limiting does not, but it is too large under changing data. So
        the smaller counts. With a limiter, the scheme's own is worked out only now and then, or
        to save a step.
        """
        space, scheme = self._space, self._scheme
        norm = max(self.largest_norm, space.norm(attempt.c))
        allowed, error = self._tolerance * max(norm, self._least_norm), np.inf
        if limited is not None:
            error = space.norm(scheme.error_of_change(attempt.step, limited - attempt.start))
        if error > allowed or repeats % 8 == 4:
            error = min(error, space.norm(scheme.error(attempt)))
        check_finite(error + norm, attempt.step.end)
        if error <= allowed:
            self.largest_norm = norm
        return error / allowed if allowed else np.inf if error else 0.0
