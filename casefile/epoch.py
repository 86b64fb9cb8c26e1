"""The date at which t = 0, which turns dates into a case's times and back."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone

import numpy as np

from brinkflow.casefile.units import SECONDS
from brinkflow.core.arrays import Floats


@dataclass(frozen=True)
class Epoch:
    """The date at which t = 0, and the unit in which t counts.

    Attributes:
        start: The date of t = 0. Its time zone, if any, is also that of dates that name none.
        unit: The case's unit of time, a key of `SECONDS`.
        is_given: Whether the case gives it as `time.start`.
    """

    start: datetime
    unit: str
    is_given: bool = False

    @classmethod
    def at(cls, moment: Floats, unit: str, is_given: bool = False) -> "Epoch":
        """The epoch at a `dates.Moment`. One without a date falls on the calendar's first day."""
        day, second, zone = moment.tolist()
        start = datetime.fromordinal(max(int(day), 1)) + timedelta(seconds=second)
        own = None if math.isnan(zone) else timezone(timedelta(seconds=zone))
        return cls(start.replace(tzinfo=own), unit, is_given)

    def __str__(self) -> str:
        return f"t = 0 at {self.date(0)}, and t counts {self.unit}s"

    def times(self, moments: Floats) -> Floats:
        """The times of some `dates.Moment`, of shape (n, 3)."""
        days, seconds, zones = moments.T
        start, offset = self.start, self.start.utcoffset()
        second = 3600 * start.hour + 60 * start.minute + start.second + start.microsecond / 1e6
        ahead = 0 if offset is None else np.nan_to_num(zones - offset.total_seconds())
        elapsed = (np.maximum(days, 1) - start.toordinal()) * 86400 + (seconds - second) - ahead
        return np.asarray(elapsed / SECONDS[self.unit])

    def moment(self, time: float) -> datetime:
        """The date of a time, to the millisecond. Raises OverflowError beyond the year 9999."""
        return self.start + timedelta(milliseconds=round(1000 * time * SECONDS[self.unit]))

    def date(self, time: float) -> str:
        """The date of a time, as ISO 8601 spells it."""
        moment = self.moment(time)
        return moment.isoformat(" ", "milliseconds" if moment.microsecond else "seconds")
