"""Whether a step is accurate enough.

An error is compared with the present spread of c: the L2 norm of c less its mean. So a background
concentration does not loosen the control, nor does a plume that has left. Where c changes alike
everywhere, the size that the step's change implies takes the spread's place.

A spread that dies away, or rises from nothing, would ask for short steps through any number of
decades. There the control stops at 1e-4 of what the spread was, or of what the data will bring.
For what a reaction brings, a longer step that has failed shows the size, and so does what it
is made from. A solute that a fast reaction holds in balance errs in proportion to its change, at
any step. So a share of how far it has drifted in all counts too.

An oscillating reaction forgets no error. That of its amplitude grows with the number of cycles, and
that of its phase with their square. So the error allowed falls with that number.
"""

import math
from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.stepping.schemes import Trial
from brinkflow.solver.stepping.solute import Solute
from brinkflow.solver.stepping.tableaux import Tableau
from brinkflow.solver.transport.bounds import check_finite

_TRACE, _OF_REACH, _OF_ORIGIN = 1e-4, 0.1, 1e-9
#: The share of c that an estimate cannot tell from the solves' own errors. It is more if the flow
#: varies, since each step's water then misses its balance by other rounding errors.
_NOISE, _NOISE_IF_FLOW_VARIES = 1e-11, 1e-9
#: The cycles of an oscillation that need no tighter tolerance, and the most that count.
_FEW_CYCLES, _MOST_CYCLES = 1.5, 500


class StepControl:
    """For one solute. Collective.

    Attributes:
        largest_norm: The largest L2 norm of c so far.
    """

    def __init__(
        self, solute: Solute, tableau: Tableau, tolerance: float, size: float, flow_varies: bool
    ) -> None:
        """`size` is about the largest change of concentration that the data will cause."""
        self._space = space = solute.space
        mesh, self._reacts, self._tolerance = space.mesh, solute.view.has("reaction"), tolerance
        self._noise = _NOISE_IF_FLOW_VARIES if flow_varies else _NOISE
        self._area = float(reduce(mesh.comm, mesh.volume.sum()))
        is_mean = np.arange(space.elements.terms) == space.modes
        self._to_mean = space.load(mesh.everywhere, mesh.volume[:, None] / self._area * is_mean)
        self._of_one_subcell = np.sqrt(self._area / mesh.extent.subcells)
        self._coming = size * self._of_one_subcell
        # The share of itself by which a thing changes in a step that just meets the tolerance.
        self._pace = (tolerance / tableau.constant) ** (1 / tableau.power)

    def begin(self, c: Floats, origin: float, state: dict[str, Any]) -> None:
        """Start from c, with what `state()` gave at that time, if anything. `origin` is as from
        `Mixture.origins`."""
        self._origin = state.get("origin", origin)
        self._spread, norm = self._sizes(c)
        self._settled = state.get("settled_spread", self._spread)
        self._reach = state.get("reach", 0.0)
        self._oscillation: list[float] = state.get("oscillation", [0.0, 0.0])
        self.largest_norm = state.get("largest_norm", norm)
        self._least_norm, self._norm = state.get("least_norm", self.largest_norm), norm

    def state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"largest_norm": self.largest_norm, "settled_spread": self._settled}
        if self._reacts:
            state |= {"origin": self._origin, "reach": self._reach}
            state |= {"least_norm": self._least_norm, "oscillation": self._oscillation}
        return state

    def error(self, trial: Trial, solute: int, estimates: list[Floats], duration: float) -> float:
        """A step's error over the error allowed, given the scheme's estimates. Up to 1, it may be
        taken. `duration` is that of the run."""
        step, attempt = trial.step, trial.attempts[solute]
        space, change = self._space, self._space.norm(attempt.c - attempt.start)
        spread, norm = self._sizes(attempt.c)
        error = max(map(space.norm, estimates))
        check_finite(error + norm, step.end)
        quick = 1 + self._pace / 4
        falling, rising = spread * quick < self._spread, spread > quick * self._spread
        trace = _TRACE * (self._settled if falling else self._coming if rising else 0)
        if self._reacts:
            trace = max(trace, _OF_REACH * min(norm, self.largest_norm - self._least_norm))
        if self._reacts and max(norm, error) > quick * self._norm:
            self._reach = max(self._reach, change)
            trace = max(
                trace, _OF_REACH * self._reach, _OF_ORIGIN * self._origin * np.sqrt(self._area)
            )
        allowed = self._tolerance * max(spread, change / min(self._pace, 1), trace)
        oscillation = self._oscillation_at(step.start, trial.frequency * self._reacts)
        cycles = min(oscillation[0] * duration / (2 * math.pi), _MOST_CYCLES)
        allowed /= max(cycles / _FEW_CYCLES, 1) ** 1.5
        # Rounding errors of u·n let a trace of a boundary's concentration in through any wall.
        beyond = largest(space.mesh.comm, attempt.c[space.first_boundary :]) * self._of_one_subcell
        noise = self._noise * max(norm, self.largest_norm, beyond / 10)
        if noise > allowed:  # shorter steps would not lessen it
            error, allowed = max(error - noise, 0), noise
        if rising and not step.fresh and step.length < 2e-9 * step.start:
            error = min(error, allowed)  # a jump at a few points, which this step has pinned down
        self._next = spread, self._settled if falling else spread, norm, oscillation
        return error / allowed if allowed else np.inf if error else 0.0

    def accept(self) -> None:
        """Go on from the step that was judged last."""
        self._spread, self._settled, self._norm, self._oscillation = self._next
        self._least_norm = min(self._least_norm, self._norm)
        self.largest_norm = max(self.largest_norm, self._norm)

    def visible_spread(self, c: Floats | None) -> float:
        """Zero, if it could be the solves' own errors. None stands for the c last accepted."""
        spread, norm = (self._spread, self._norm) if c is None else self._sizes(c)
        return spread if spread > 1e3 * self._noise * norm else 0.0

    def _oscillation_at(self, time: float, frequency: float) -> list[float]:
        """The greatest frequency of the last few periods, and when it was seen. An orbit has parts
        in which the Jacobian shows none."""
        greatest, seen = self._oscillation
        is_recent = greatest * (time - seen) < 6 * math.pi
        return self._oscillation if is_recent and greatest > frequency else [frequency, time]

    def _sizes(self, c: Floats) -> tuple[float, float]:
        """The spread, and the norm."""
        mean = float(reduce(self._space.mesh.comm, self._to_mean @ c))
        spread = self._space.norm(c, mean)
        return spread, math.hypot(spread, mean * math.sqrt(self._area))
