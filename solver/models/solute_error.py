"""The norm in which a step's error in one solute is measured.

An error is compared with the present *spread* of c: the L2 norm of c less its mean. So a background
concentration does not loosen the control, nor does a plume that has left. Where c changes alike
everywhere, the size that the step's change implies takes the spread's place.

A spread that dies away, or rises from nothing, would ask for short steps through any number of
decades. So there is a floor: 1e-4 of what the spread was, or of what the data will bring. It holds
while the spread changes by much in a step, or at a rate that would have taken it through those four
decades in the time so far. For what a reaction brings, a longer step that was rejected shows the
size, and so do its precursors. A solute that a fast reaction holds in equilibrium errs in
proportion to its change, at any step. So a fraction of the range that its norm has covered is a
floor too.

An oscillating reaction forgets no error. That of its amplitude grows with the number of cycles, and
that of its phase with their square. So the error allowed falls with that number.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import largest, reduce
from brinkflow.solver.models.solute import Solute
from brinkflow.solver.models.transport_step import SoluteStep
from brinkflow.solver.time.step import Step
from brinkflow.solver.time.tableaux import TABLEAUX
from brinkflow.solver.transport.bounds import check_finite

#: The floors under the scale of an error, as fractions: of the spread that was or will be; of a
#: reacting solute's range of norms or greatest change; and of what reactions can make of it.
_OF_SPREAD = 1e-4
_OF_CHANGE = 0.1
_OF_YIELD = 1e-9
#: The floor under all, as a fraction of the spread that the data will bring.
_OF_COMING = 1e-14
#: The fraction of c that an estimate cannot tell from the linear solves' errors. It is more if the
#: flow varies, since each step's water then misses its balance by other rounding errors.
_NOISE = 1e-11
_NOISE_IF_FLOW_VARIES = 1e-9
#: The cycles of an oscillation that need no tighter tolerance, and the most that count.
_FEW_CYCLES = 1.5
_MOST_CYCLES = 500


@dataclass(frozen=True)
class Outlook:
    """What is known beforehand of a solute's run.

    Attributes:
        data_size: About the largest change of concentration that the data will cause.
        reaction_yield: About the greatest concentration that reactions can make.
        duration: The time over which the errors of an oscillation add up.
    """

    data_size: float
    reaction_yield: float
    duration: float
    flow_varies: bool


@dataclass(frozen=True)
class _Sizes:
    """What the norm knows of one concentration.

    Attributes:
        settled_spread: The spread before it began to fall quickly.
        frequency, frequency_time: The reactions' greatest of the last few periods, and when that
            was seen. An orbit has parts in which the Jacobian shows no frequency.
    """

    c: Floats
    spread: float
    norm: float
    settled_spread: float
    frequency: float
    frequency_time: float


class SoluteErrorNorm:
    """Gives a solute's errors over the error allowed, from its present concentration on.
    Collective.

    Args:
        saved: What `state` gave in the run that this one goes on from; empty for a new run.
    """

    def __init__(
        self, solute: Solute, schedule: Schedule, outlook: Outlook, saved: dict[str, Any]
    ) -> None:
        self._space = space = solute.space
        mesh = space.mesh
        self._reacts = solute.equation.has("reaction")
        self._tolerance = schedule.tolerance
        self._relative_change = TABLEAUX[schedule.scheme].relative_change(schedule.tolerance)
        self._duration = outlook.duration
        self._noise = _NOISE_IF_FLOW_VARIES if outlook.flow_varies else _NOISE
        self._volume = float(reduce(mesh.comm, mesh.volume.sum()))
        is_mean = np.arange(space.elements.terms) == space.modes
        self._to_mean = space.load(mesh.everywhere, mesh.volume[:, None] / self._volume * is_mean)
        #: The L2 norm of a concentration of 1 in one subcell of average size.
        self._norm_of_subcell = np.sqrt(self._volume / mesh.counts.subcells)
        self._coming_spread = outlook.data_size * self._norm_of_subcell

        spread, norm = self._spread_and_norm(solute.c)
        settled_spread = saved.get("settled_spread", spread)
        frequency, frequency_time = saved.get("oscillation", [0.0, 0.0])
        self._present = _Sizes(solute.c, spread, norm, settled_spread, frequency, frequency_time)
        self._reaction_yield = saved.get("origin", outlook.reaction_yield)
        self._greatest_change = saved.get("reach", 0.0)
        self._largest_norm = saved.get("largest_norm", norm)
        self._least_norm = saved.get("least_norm", self._largest_norm)

    def state(self) -> dict[str, Any]:
        """What a later run needs as `saved`, in types that JSON can hold."""
        present = self._present
        state = {"largest_norm": self._largest_norm, "settled_spread": present.settled_spread}
        if not self._reacts:
            return state
        return state | {
            "origin": self._reaction_yield,
            "reach": self._greatest_change,
            "least_norm": self._least_norm,
            "oscillation": [present.frequency, present.frequency_time],
        }

    def error(
        self, step: Step, result: SoluteStep, estimates: list[Floats], frequency: float
    ) -> float:
        """The greatest of a step's error estimates, over the error allowed.

        `frequency` is the greatest at which the reactions oscillate in the step.
        """
        space = self._space
        before = self._present
        change = space.norm(result.end - result.start)
        spread, norm = self._spread_and_norm(result.end)
        error = max(map(space.norm, estimates))
        check_finite(error + norm, step.end)

        quickly = 1 + self._relative_change / 4
        # Steps that are short for another reason must not hide a quick change, or they stay short.
        steadily = min(quickly, _OF_SPREAD ** (-step.length / step.end))
        is_falling = spread * steadily < before.spread
        floor = _OF_COMING * self._coming_spread
        if is_falling:
            floor = max(floor, _OF_SPREAD * before.settled_spread)
        elif spread > steadily * before.spread:
            floor = _OF_SPREAD * self._coming_spread
        if self._reacts:
            floor = max(floor, _OF_CHANGE * min(norm, self._largest_norm - self._least_norm))
        if self._reacts and max(norm, error) > quickly * before.norm:
            self._greatest_change = max(self._greatest_change, change)
            of_yield = _OF_YIELD * self._reaction_yield * np.sqrt(self._volume)
            floor = max(floor, _OF_CHANGE * self._greatest_change, of_yield)
        allowed = self._tolerance * max(spread, change / min(self._relative_change, 1), floor)

        frequency, seen_at = self._recent_frequency(step.start, frequency if self._reacts else 0.0)
        cycles = min(frequency * self._duration / (2 * math.pi), _MOST_CYCLES)
        allowed /= max(cycles / _FEW_CYCLES, 1) ** 1.5

        # Rounding errors of u·n let a trace of a boundary's concentration in through any wall.
        outside = largest(space.mesh.comm, result.end[space.first_boundary :])
        noise = self._noise * max(norm, self._largest_norm, outside * self._norm_of_subcell / 10)
        if noise > allowed:  # shorter steps would not lessen it
            error = max(error - noise, 0)
            allowed = noise
        is_rising = spread > quickly * before.spread
        if is_rising and not step.follows_jump and step.length < 2e-9 * step.start:
            error = min(error, allowed)  # a jump at a few points, which this step has pinned down

        settled_spread = before.settled_spread if is_falling else spread
        self._attempted = _Sizes(result.end, spread, norm, settled_spread, frequency, seen_at)
        if not allowed:
            return np.inf if error else 0.0
        return error / allowed

    def accept(self) -> None:
        """Go on from the step whose error was given last."""
        self._present = self._attempted
        self._least_norm = min(self._least_norm, self._present.norm)
        self._largest_norm = max(self._largest_norm, self._present.norm)

    def jump_to(self, c: Floats) -> None:
        """Go on from a concentration that a spill has made of the present one."""
        spread, norm = self._spread_and_norm(c)
        self._present = replace(self._present, c=c, spread=spread, norm=norm, settled_spread=spread)
        self._largest_norm = max(self._largest_norm, norm)

    def visible_spread(self, c: Floats) -> float:
        """The spread of a concentration; zero if that could be the linear solves' errors."""
        present = self._present
        spread, norm = (
            (present.spread, present.norm) if c is present.c else self._spread_and_norm(c)
        )
        return spread if spread > 1e3 * self._noise * norm else 0.0

    def _recent_frequency(self, time: float, frequency: float) -> tuple[float, float]:
        """The greatest frequency of the last three periods, given the present one; and its time."""
        before = self._present
        is_recent = before.frequency * (time - before.frequency_time) < 6 * math.pi
        if is_recent and before.frequency > frequency:
            return before.frequency, before.frequency_time
        return frequency, time

    def _spread_and_norm(self, c: Floats) -> tuple[float, float]:
        mean = float(reduce(self._space.mesh.comm, self._to_mean @ c))
        spread = self._space.norm(c, mean)
        return spread, math.hypot(spread, mean * math.sqrt(self._volume))
