"""Many polylines in one array, with an age at each point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Lines:
    """Each has two points or more, and its ages do not fall.

    Attributes:
        points, ages: Line after line; shapes (points, dim) and (points,).
        starts: Each line's first point, and then the number of points.
    """

    points: Floats
    ages: Floats
    starts: Ints

    @classmethod
    def of_rows(cls, rows: Floats, count: int) -> "Lines":
        """`count` lines, from their points in any order, as `Tracer.advance` gives them."""
        line, place = rows[:, :2].astype(np.int64).T
        starts = np.r_[0, np.cumsum(np.bincount(line, minlength=count))]
        order = np.empty(len(rows), np.int64)
        order[starts[line] + place] = np.arange(len(rows))
        rows = rows.take(order, axis=0)
        return cls(rows[:, 3:], rows[:, 2], starts)

    @classmethod
    def joined(cls, parts: Sequence["Lines"]) -> "Lines":
        sizes = np.concatenate([np.diff(part.starts) for part in parts])
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.ages for part in parts]),
            np.r_[0, np.cumsum(sizes)],
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def last_ages(self) -> Floats:
        return self.ages[self.starts[1:] - 1]

    @property
    def line_of_point(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def at(self, ages: Floats | float) -> Floats:
        """Where each line is at one age, or at its own; past its end, there. Shape (lines, dim)."""
        low, high = self.starts[:-1], self.starts[1:] - 1
        while (high - low > 1).any():
            middle = (low + high) // 2
            is_before = (self.ages[middle] <= ages) | (middle == low)
            low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
        span = self.ages[high] - self.ages[low]
        since = ages - self.ages[low]
        fraction = np.divide(since, span, out=1.0 * (since >= 0), where=span > 0).clip(0, 1)
        return self.points[low] + fraction[:, None] * (self.points[high] - self.points[low])

    def up_to(self, ages: Floats | float) -> "Lines":
        """The part of each line from the age 0 to one age, or to its own."""
        last = np.minimum(ages, self.last_ages).clip(0)
        is_inner = (self.ages > 0) & (self.ages < np.repeat(last, np.diff(self.starts)))
        sizes = np.add.reduceat(is_inner, self.starts[:-1], dtype=np.int64) + 2
        starts = np.r_[0, np.cumsum(sizes)]
        source = np.zeros(starts[-1], np.int64)
        is_end = np.zeros(starts[-1], bool)
        is_end[starts[:-1]] = is_end[starts[1:] - 1] = True
        source[~is_end] = np.flatnonzero(is_inner)
        points, new_ages = self.points.take(source, axis=0), self.ages.take(source)
        points[starts[:-1]], new_ages[starts[:-1]] = self.at(0.0), 0.0
        points[starts[1:] - 1], new_ages[starts[1:] - 1] = self.at(last), last
        return Lines(points, new_ages, starts)
