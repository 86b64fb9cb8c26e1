"""What the reactions have made in each region, so that the limiter can take some of it back.

A stiff uptake may take more than there was. Then its products must get less too. No stoichiometry
is known, since the rates are any expressions. But what all solutes have gained since some earlier
time conserves whatever the reactions do. So to give a solute more, the reactions go a little of the
way back to the time when they had made the most of it. All arrays are the same on every rank.
"""

from typing import Any

import numpy as np

from brinkflow.casefile.arrays import Flags, Floats


class ReactionHistory:
    """Call `begin_step` and `end_step` in turn. A sign of 1 is for a lack of the solute, and -1 for
    too much of it. Amounts have an entry for each region."""

    def __init__(self, reacting: list[int], linked: Flags, regions: int) -> None:
        """`linked` tells which of all solutes are tied by some chain of reactions."""
        self._row, count = {solute: row for row, solute in enumerate(reacting)}, len(reacting)
        self._linked = linked[np.ix_(reacting, reacting)][..., None]
        # All three count from what the scheme has made by now, and have a row for each solute: what
        # is reported; what was reported a step ago; and, for each sign and solute, what was
        # reported when the most of that solute had been made.
        self._more, self._before = np.zeros((2, count, regions))
        self._at_peak = np.zeros((2, count, count, regions))

    def __contains__(self, solute: int) -> bool:
        return solute in self._row

    def state(self) -> dict[str, Any]:
        return {"more": self._more.tolist(), "at_peak": self._at_peak.tolist()} if self._row else {}

    def resume(self, state: dict[str, Any]) -> None:
        """Go on from what `state()` gave, if it is about the same solutes."""
        if np.shape(state.get("more")) == self._more.shape:
            self._more, self._at_peak = np.array(state["more"]), np.array(state["at_peak"])

    def begin_step(self, made: Floats) -> None:
        """With what the scheme has made in it; shape (reacting solutes, regions)."""
        self._before, self._more = self._more - made, np.zeros(made.shape)
        self._at_peak -= made

    def end_step(self) -> None:
        for peaks, sign in zip(self._at_peak, (1, -1), strict=True):
            is_peak = sign * (np.einsum("iir->ir", peaks) - self._more) <= 0
            np.copyto(peaks, self._more, where=is_peak[:, None])

    def more(self, solute: int) -> Floats:
        """How much more of it is reported as made than the scheme has made."""
        return self._more[self._row[solute]]

    def taken(self, solute: int, sign: int) -> Floats:
        """The most that `undo` can give back."""
        row = self._row[solute]
        return (sign * (self._at_peak[int(sign < 0), row, row] - self._more[row])).clip(0)

    def undo(self, solute: int, sign: int, wanted: Floats) -> None:
        """Give back so much of a solute, as far as the reactions have taken it."""
        self._go_back(solute, sign, wanted, self._at_peak[int(sign < 0), self._row[solute]])

    def undo_step(self, solute: int, sign: int, wanted: Floats) -> None:
        """The same, toward the step before, at which all solutes were within their bounds."""
        self._go_back(solute, sign, wanted, self._before)

    def _go_back(self, solute: int, sign: int, wanted: Floats, earlier: Floats) -> None:
        row = self._row[solute]
        way = self._linked[row] * (earlier - self._more)
        most = (sign * way[row]).clip(0)
        self._more += way * (np.minimum(wanted, most) / most.clip(1e-300))
