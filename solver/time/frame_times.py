"""After which steps a frame of the results is due.

A case may list its frames. Otherwise they are evenly spaced, and a field that rises and falls
between two of them gets extra frames: one when it has passed its peak, and others as it fades. For
each extra frame a later, evenly spaced one is dropped, so that their number stays.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brinkflow.casefile.problem import Schedule
from brinkflow.core.arrays import Floats
from brinkflow.solver.time.controller import is_among
from brinkflow.solver.time.step import TIME_TOLERANCE, Step

_DEFAULT_FRAMES = 50
#: A field is worth an extra frame if its spread differs by this factor from the last frame's.
_NOTABLE_FACTOR = 1.8
#: A field has passed its peak once its spread has fallen to this fraction of it.
_PAST_PEAK = 0.98
#: Below this fraction of its greatest spread, a field has gone.
_GONE = 1e-2


class FrameTimes:
    """Decides on frames as a run goes. It is the same on every rank.

    Args:
        spreads: Gives the present spread of each watched field: the L2 norm of the field less its
            mean. Collective.
        saved: What `state` gave in the run that this one goes on from; empty for a new run.
    """

    def __init__(
        self, schedule: Schedule, spreads: Callable[[], Floats], saved: dict[str, Any]
    ) -> None:
        self._end = schedule.end
        self._listed = None if schedule.frames is None else sorted(schedule.frames)
        self._spreads = spreads
        # Each field's spread in the last frame, its greatest since then, and its greatest of all.
        self._in_frame, self._peak, self._greatest = np.array(saved.get("spreads", [spreads()] * 3))
        self._to_drop: int = saved.get("owed", 0)

    def state(self) -> dict[str, Any]:
        spreads = np.array([self._in_frame, self._peak, self._greatest])
        return {"spreads": spreads.tolist(), "owed": self._to_drop}

    def is_due(self, step: Step) -> bool:
        """Whether a frame is due after this step. Ask once for each step. Collective."""
        if step.end >= self._end * (1 - TIME_TOLERANCE):
            return True
        if self._listed is not None:
            return is_among(step.end, self._listed)
        spreads = self._spreads()
        self._peak = np.maximum(self._peak, spreads)
        self._greatest = np.maximum(self._greatest, spreads)
        ahead = self._even_frames_after(step.end)
        if ahead < self._even_frames_after(step.start):
            is_due = not (self._to_drop and ahead % 2)
            if not is_due:
                self._to_drop -= 1
        else:
            is_due = self._is_notable(spreads) and self._to_drop < ahead // 2
            if is_due:
                self._to_drop += 1
        if is_due:
            self._in_frame = self._peak = spreads
        return is_due

    def _is_notable(self, spreads: Floats) -> bool:
        has_risen = self._peak > _NOTABLE_FACTOR * self._in_frame
        has_peaked = has_risen & (spreads < _PAST_PEAK * self._peak)
        has_faded = _NOTABLE_FACTOR * spreads < self._in_frame
        return bool(((has_peaked | has_faded) & (spreads > _GONE * self._greatest)).any())

    def _even_frames_after(self, time: float) -> int:
        """How many evenly spaced frames lie between this time and the end."""
        passed = math.floor(time / self._end * (_DEFAULT_FRAMES - 1) + 1e-9)
        return max(_DEFAULT_FRAMES - 2 - passed, 0)
