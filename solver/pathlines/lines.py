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
    def of_rows(cls, parts: Sequence[Floats], count: int) -> "Lines":
        """`count` lines, from rows of a line, a place in it, an age and a point, in any order."""
        sizes = np.zeros(count, np.int64)
        for rows in parts:
            np.add.at(sizes, rows[:, 0].astype(np.int64), 1)
        starts = np.r_[0, np.cumsum(sizes)]
        columns = np.empty((parts[0].shape[1] - 2, starts[-1]))
        for rows in parts:
            places = starts[rows[:, 0].astype(np.int64)] + rows[:, 1].astype(np.int64)
            for column, values in zip(columns, rows[:, 2:].T, strict=True):
                column[places] = values
        return cls(columns[1:].T, columns[0], starts)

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
        is_used = (self.ages > 0) & (self.ages < np.repeat(last, np.diff(self.starts)))
        is_used[self.starts[:-1]] = is_used[self.starts[1:] - 1] = True  # these are replaced
        starts = np.r_[0, np.cumsum(np.add.reduceat(is_used, self.starts[:-1], dtype=np.int64))]
        points = np.array([axis[is_used] for axis in self.points.T]).T
        new_ages = self.ages[is_used]
        points[starts[:-1]], new_ages[starts[:-1]] = self.at(0.0), 0.0
        points[starts[1:] - 1], new_ages[starts[1:] - 1] = self.at(last), last
        return Lines(points, new_ages, starts)
