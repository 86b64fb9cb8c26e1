"""Whether a step is accurate enough.

An error is compared with the present spread of c: the L2 norm of c less its mean. So a background
concentration does not loosen the control, nor does a plume that has left. Where c changes alike
everywhere, the size that the step's change implies takes the spread's place.

A spread that dies away, or rises from nothing, would ask for short steps through any number of
decades. There the control stops at 1e-4 of what the spread was, or of what the data will bring.
"""

from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Floats
from brinkflow.meshes.parallel import reduce
from brinkflow.solver.stepping.schemes import Attempt, Scheme
from brinkflow.solver.transport.face_solver import check_finite
from brinkflow.solver.transport.space import SoluteSpace

_TRACE = 1e-4
#: The share of c that an estimate cannot tell from the solves' own errors.
_NOISE = 1e-11


class StepControl:
    """Collective.

    Attributes:
        largest_norm: The largest L2 norm of c so far.
    """

    def __init__(self, space: SoluteSpace, scheme: Scheme, tolerance: float, size: float) -> None:
        """`size` is about the largest change of concentration that the data will cause."""
        mesh, self._space, self._scheme, self._tolerance = space.mesh, space, scheme, tolerance
        self._area = float(reduce(mesh.comm, mesh.volume.sum()))
        self._coming = size * np.sqrt(self._area / mesh.extent.subcells)
        # The share of itself by which a thing changes in a step that just meets the tolerance.
        self._pace = (tolerance / scheme.tableau.constant) ** (1 / scheme.tableau.power)

    def begin(self, c: Floats, state: dict[str, Any]) -> None:
        """Start from c, with what `state()` gave at that time, if anything."""
        self._spread = self._spread_of(c)
        self._settled = state.get("settled_spread", self._spread)
        self._kick = state.get("limiter_change", 0.0)
        self.largest_norm = state.get("largest_norm", self._space.norm(c))

    def state(self) -> dict[str, float]:
        return {
            "largest_norm": self.largest_norm,
            "settled_spread": self._settled,
            "limiter_change": self._kick,
        }

    def error(self, attempt: Attempt, c: Floats) -> float:
        """A step's error over the error allowed, given its limited result. Up to 1, it is taken."""
        space, scheme, step, change = self._space, self._scheme, attempt.step, c - attempt.start
        norm, spread = space.norm(c), self._spread_of(c)
        quick = 1 + self._pace / 4
        falling, rising = spread * quick < self._spread, spread > quick * self._spread
        trace = _TRACE * (self._settled if falling else self._coming if rising else 0)
        allowed = self._tolerance * max(spread, space.norm(change) / min(self._pace, 1), trace)
        allowed = max(allowed, _NOISE * max(norm, self.largest_norm))

        error = space.norm(scheme.error(attempt))
        if step.fresh:
            error = max(error, space.norm(scheme.error_of_change(step, change)))
        check_finite(error + norm, step.end)
        # The scheme undoes what the limiter did last, and the estimate takes that for an error, of
        # up to the same size. No shorter step would cure it. What is left allows only a doubling.
        error = max(error - self._kick, min(error, allowed / 100))
        if rising and not step.fresh and step.length < 2e-9 * step.start:
            error = min(error, allowed)  # a jump at a few points, which this step has pinned down
        if error <= allowed:
            self._spread, self.largest_norm = spread, max(norm, self.largest_norm)
            self._settled = self._settled if falling else spread
            self._kick = 0.0 if c is attempt.c else space.norm(c - attempt.c)
        return error / allowed if allowed else np.inf if error else 0.0

    def _spread_of(self, c: Floats) -> float:
        space = self._space
        integral = reduce(space.mesh.comm, space.mesh.volume @ c.take(space.dofs[:, space.modes]))
        return space.norm(c - integral / self._area * space.one)
