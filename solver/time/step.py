"""A time step."""

from dataclasses import dataclass, replace

#: Two times that agree to this relative tolerance are the same time.
TIME_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Step:
    """One time step. A breakpoint is a time at which a step must end.

    Attributes:
        length: Δt. It equals `end - start` to rounding, and is the same number for all steps of
            one size, so that they can share their matrices.
        ends_at_breakpoint: Whether its end is a frame that the case asks for, or a jump or a kink
            in the data.
        follows_jump: Whether the data jump at its start. The start of a run counts as a jump.
        precedes_jump: Whether the data jump at its end.
    """

    start: float
    end: float
    length: float
    ends_at_breakpoint: bool
    follows_jump: bool
    precedes_jump: bool

    def data_time(self, fraction: float) -> float:
        """The time at which to evaluate the data for a fraction of the step.

        Where the data jump at an end of the step, it lies just inside, on the step's own side.
        """
        inset = min(10 * TIME_TOLERANCE * self.end, self.length / 4)
        if fraction == 1:
            return self.end - inset if self.precedes_jump else self.end
        return self.start + max(fraction * self.length, inset if self.follows_jump else 0.0)

    def halves(self) -> tuple["Step", "Step"]:
        half = self.length / 2
        middle = self.start + half
        return (
            replace(self, end=middle, length=half, ends_at_breakpoint=False, precedes_jump=False),
            replace(self, start=middle, length=half, follows_jump=False),
        )
