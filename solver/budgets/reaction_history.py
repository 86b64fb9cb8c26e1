"""What the reactions have made in each region, so that the limiter can take some of it back.

A stiff uptake may take more than there was. Then its products must get less too. No stoichiometry
is known, since the rates are any expressions. But what all solutes have gained since some earlier
time conserves whatever the reactions do. So to give a solute more, the reactions go a little of the
way back to the time when they had made the most of it. All arrays are the same on every rank.
"""

from typing import Any

import numpy as np

from brinkflow.core.arrays import Flags, Floats


class ReactionHistory:
    """Amounts have an entry for each region, and are zero for a solute without a reaction. A sign
    of 1 is for a lack of the solute, and -1 for too much of it."""

    def __init__(self, reacting: list[int], linked: Flags, regions: int) -> None:
        """`linked` tells which of all solutes are tied by some chain of reactions."""
        self._row, count = {solute: row for row, solute in enumerate(reacting)}, len(reacting)
        self._linked, self._none = linked[np.ix_(reacting, reacting)][..., None], np.zeros(regions)
        # These count from what the scheme has made by now, and have a row for each solute: what is
        # reported; what had been made at t = 0; and, for each sign and solute, what was reported
        # when the most of that solute had been made.
        self._more, self._at_start = np.zeros((2, count, regions))
        self._at_peak = np.zeros((2, count, count, regions))

    def state(self) -> dict[str, Any]:
        """All that `resume` needs, as JSON holds it."""
        return {"start": self._at_start.tolist(), "peaks": self._at_peak.tolist()}

    def resume(self, state: dict[str, Any]) -> None:
        """Go on from what `state()` gave, if that is about as many solutes."""
        if self._row and np.shape(state.get("start", [])) == self._more.shape:
            self._at_start, self._at_peak = np.array(state["start"]), np.array(state["peaks"])

    def add_step(self, made: Floats) -> None:
        """With what the scheme has made in it; shape (reacting solutes, regions)."""
        for peaks, sign in zip(self._at_peak, (1, -1), strict=True):
            is_peak = sign * (np.einsum("iir->ir", peaks) - self._more) <= 0
            np.copyto(peaks, self._more, where=is_peak[:, None])
        self._at_peak -= made
        self._at_start -= made
        self._more = np.zeros(made.shape)

    def more(self, solute: int) -> Floats:
        """How much more of it is reported as made than the scheme has made."""
        return self._more[self._row[solute]] if solute in self._row else self._none

    def taken(self, solute: int, sign: int) -> Floats:
        """The most that `undo` can give back."""
        if (row := self._row.get(solute)) is None:
            return self._none
        return (sign * (self._at_peak[int(sign < 0), row, row] - self._more[row])).clip(0)

    def undo(self, solute: int, sign: int, wanted: Floats) -> None:
        """Give back so much of a solute, as far as the reactions have taken it."""
        if (row := self._row.get(solute)) is not None:
            self._go_back(row, sign, wanted, self._at_peak[int(sign < 0), row])

    def undo_all(self, solute: int, sign: int, wanted: Floats) -> None:
        """The same, by scaling down all that has been made. That cannot lead round in a circle."""
        if (row := self._row.get(solute)) is not None:
            self._go_back(row, sign, wanted, self._at_start)

    def _go_back(self, row: int, sign: int, wanted: Floats, earlier: Floats) -> None:
        way = self._linked[row] * (earlier - self._more)
        most = (sign * way[row]).clip(0)
        self._more += way * (np.minimum(wanted, most) / most.clip(1e-300))
