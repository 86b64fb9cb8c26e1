"""Frames for what the evenly spaced ones would miss, in a case that leaves its frames open.

A plume gets one when it has risen and begins to fall, and then as it fades. For each, one later
frame in two is dropped, so that their number stays.
"""

from typing import Any

import numpy as np

from brinkflow.core.arrays import Floats

#: By how much a spread must differ from that of the last frame; and fall, to have had its peak.
_UNLIKE, _FALLEN = 1.8, 0.98
#: Below this share of its greatest spread, a plume has gone.
_GONE = 1e-2


class Events:
    """The same on every rank. Arrays have an entry for each solute."""

    def __init__(self, spreads: Floats, state: dict[str, Any]) -> None:
        """`state` is from `state()`, if there is one."""
        self._shown, self._peak, self._most = np.array(state.get("spreads", [spreads] * 3))
        self._owed: int = state.get("owed", 0)

    def state(self) -> dict[str, Any]:
        spreads = np.array([self._shown, self._peak, self._most])
        return {"spreads": spreads.tolist(), "owed": self._owed}

    def is_due(self, spreads: Floats, is_regular: bool, to_come: int) -> bool:
        """After a step. `is_regular` if it reached an evenly spaced frame; `to_come` counts those
        that are still ahead, but for the last."""
        self._peak, self._most = np.maximum(self._peak, spreads), np.maximum(self._most, spreads)
        has_peaked = (self._peak > _UNLIKE * self._shown) & (spreads < _FALLEN * self._peak)
        has_faded = _UNLIKE * spreads < self._shown
        is_missed = ((has_peaked | has_faded) & (spreads > _GONE * self._most)).any()
        if is_regular:
            is_due = not (self._owed and to_come % 2)
            self._owed -= not is_due
        else:
            is_due = bool(is_missed) and self._owed < to_come // 2
            self._owed += is_due
        if is_due:
            self._shown = self._peak = spreads
        return is_due
