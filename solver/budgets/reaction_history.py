"""What the reactions have made in each region, so that the flux limiter can undo some of it.

A stiff uptake may take more than there was. Then its products must get less too. No stoichiometry
is known, since the rates are any expressions. But the amounts of all solutes made since some
earlier time conserve whatever the reactions conserve. So to give a solute more, those amounts are
moved part of the way back to the time when the most of that solute had been made.

All arrays are the same on every rank.
"""

from typing import Any

import numpy as np

from brinkflow.core.arrays import Flags, Floats


class ReactionHistory:
    """The corrections to what the reactions have made, for all solutes.

    Amounts have an entry for each region, and are zero for a solute without a reaction. A `sign` of
    1 is for a lack of the solute, and -1 for too much of it.

    Args:
        reacting, linked: As in `Reactions`.
    """

    def __init__(self, reacting: list[int], linked: Flags, regions: int) -> None:
        count = len(reacting)
        self._row = {solute: row for row, solute in enumerate(reacting)}
        self._linked = linked[np.ix_(reacting, reacting)][..., None]
        self._zeros = np.zeros(regions)
        # The next three are amounts made, less what the scheme has made by now. Their last axes are
        # (reacting solutes, regions).
        #: What is reported now.
        self._correction = np.zeros((count, regions))
        #: What had been made at t = 0.
        self._at_start = np.zeros((count, regions))
        #: For each sign and solute i, what was reported when sign times i's amount was greatest.
        self._at_peak = np.zeros((2, count, count, regions))

    def state(self) -> dict[str, Any]:
        """All that `resume` needs, in types that JSON can hold."""
        return {"start": self._at_start.tolist(), "peaks": self._at_peak.tolist()}

    def resume(self, state: dict[str, Any]) -> None:
        """Go on from what `state` gave, if that has as many reacting solutes."""
        if self._row and np.shape(state.get("start", [])) == self._correction.shape:
            self._at_start = np.array(state["start"])
            self._at_peak = np.array(state["peaks"])

    def add_step(self, made: Floats) -> None:
        """Add what the scheme has made in a step, (reacting solutes, regions), and reset the
        corrections."""
        for peaks, sign in zip(self._at_peak, (1, -1), strict=True):
            own_peaks = np.einsum("iir->ir", peaks)
            is_new_peak = sign * (own_peaks - self._correction) <= 0
            np.copyto(peaks, self._correction, where=is_new_peak[:, None])
        self._at_peak -= made
        self._at_start -= made
        self._correction = np.zeros(made.shape)

    def correction(self, solute: int) -> Floats:
        """How much more of a solute is reported as made than the scheme has made."""
        return self._correction[self._row[solute]] if solute in self._row else self._zeros

    def reversible(self, solute: int, sign: int) -> Floats:
        """The most that `undo` can give back."""
        if (row := self._row.get(solute)) is None:
            return self._zeros
        return (sign * (self._peak(row, sign)[row] - self._correction[row])).clip(0)

    def undo(self, solute: int, sign: int, wanted: Floats) -> None:
        """Give back so much of a solute, as far as the reactions have taken it since its peak."""
        if (row := self._row.get(solute)) is not None:
            self._move_toward(self._peak(row, sign), row, sign, wanted)

    def undo_all(self, solute: int, sign: int, wanted: Floats) -> None:
        """Like `undo`, but by scaling down all that was made since t = 0, which cannot cycle."""
        if (row := self._row.get(solute)) is not None:
            self._move_toward(self._at_start, row, sign, wanted)

    def _peak(self, row: int, sign: int) -> Floats:
        return self._at_peak[0 if sign > 0 else 1, row]

    def _move_toward(self, earlier: Floats, row: int, sign: int, wanted: Floats) -> None:
        """Move the solutes linked to one toward earlier amounts, until it has what is wanted."""
        difference = self._linked[row] * (earlier - self._correction)
        available = (sign * difference[row]).clip(0)
        self._correction += difference * (np.minimum(wanted, available) / available.clip(1e-300))
