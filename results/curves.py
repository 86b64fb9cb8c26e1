"""The peaks of some curves, and their times above a limit, from their values at the steps' ends.

In each step a curve is a parabola through its two values. Its curvature is the harmonic mean of the
second differences at the step's two ends, and zero if those differ in sign. That is of third order
on a smooth curve, also at a peak, and it adds no wiggle to a front or a plateau. No second
difference reaches across a jump in the data, and no parabola leaves the curve's bounds.

The samples are taken in as a run goes, so only the last few are kept.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from brinkflow.core.arrays import Flags, Floats

#: The samples are worked off when there are so many.
_BATCH = 256
#: So many samples are kept. The step between the last two waits for the next second difference.
_KEPT = 4
#: Peaks that agree in so many binary digits are equally high, and the first of them counts.
_DIGITS = 24
#: A value is above a limit if it is so by this fraction, which no rounding error is.
_ABOVE = 1e-10


class Sample(NamedTuple):
    """All curves at one time. The arrays have an entry for each curve.

    Attributes:
        follows_jump: Whether the data jumped at the time of the sample before. Where the curves
            themselves jump, there are two samples of one time.
        presence: A curve counts while this is positive, as a well's does while it pumps.
        low, high: The bounds of the curves since the sample before.
    """

    time: float
    follows_jump: bool
    values: Floats
    presence: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True)
class Findings:
    """What some curves have done. Each array has an entry for each curve.

    Attributes:
        peak: The greatest value; -inf if the curve has never counted.
        peak_time: When it was first reached.
        arrival: When the curve first rose above its limit; inf if it has not.
        time_above: For how long it has been above, in all.
    """

    peak: Floats
    peak_time: Floats
    arrival: Floats
    time_above: Floats

    @classmethod
    def none(cls, count: int) -> "Findings":
        never = np.full(count, np.inf)
        return cls(-never, np.zeros(count), never, np.zeros(count))

    def followed_by(self, later: "Findings") -> "Findings":
        is_higher = _rounded(later.peak) > _rounded(self.peak)
        return Findings(
            np.maximum(self.peak, later.peak),
            np.where(is_higher, later.peak_time, self.peak_time),
            np.minimum(self.arrival, later.arrival),
            self.time_above + later.time_above,
        )


class Curves:
    """Follows some curves through a run. It does not communicate.

    Args:
        limits: One for each curve; inf for a curve that has none.
        saved: What `state` gave in the run that this one goes on from; empty for a new run.
    """

    def __init__(self, limits: Floats, saved: dict[str, Any]) -> None:
        self._limits = limits
        self._samples = [
            Sample(time, follows_jump, *map(np.array, arrays))
            for time, follows_jump, *arrays in saved.get("samples", [])
        ]
        #: The steps between so many of the samples are in `_found` already.
        self._done = max(len(self._samples) - 2, 0)
        self._found = Findings.none(len(limits))
        if saved:
            self._found = Findings(*map(np.array, saved["found"]))

    def add(self, sample: Sample) -> None:
        self._samples.append(sample)
        if len(self._samples) > _BATCH:
            self._work_off()

    def state(self) -> dict[str, Any]:
        """What a later run needs as `saved`, in types that JSON can hold."""
        self._work_off()
        return {
            "samples": [[np.asarray(part).tolist() for part in each] for each in self._samples],
            "found": [each.tolist() for each in vars(self._found).values()],
        }

    def findings(self) -> Findings:
        """Those up to the latest sample."""
        samples = self._samples * 2 if len(self._samples) == 1 else self._samples
        return self._found.followed_by(_find(samples, self._limits, slice(self._done, None)))

    def _work_off(self) -> None:
        if len(self._samples) - 2 > self._done:
            later = _find(self._samples, self._limits, slice(self._done, -1))
            self._found = self._found.followed_by(later)
            del self._samples[:-_KEPT]
            self._done = len(self._samples) - 2


def _find(samples: list[Sample], limits: Floats, steps: slice) -> Findings:
    """The findings of some of the steps between these samples.

    At the fraction s of a step, a curve is first + (last - first) s + bulge s (1 - s). The arrays
    here have shape (steps, curves).
    """
    times, follows_jump, values, presence, low, high = map(np.array, zip(*samples, strict=True))
    starts, lengths = times[:-1, None], np.diff(times)[:, None]
    is_present = presence > 0
    first = np.where(is_present[:-1], values[:-1], values[1:])
    last = np.where(is_present[1:], values[1:], first)
    is_smooth = is_present[:-1] & is_present[1:] & (lengths > 0)
    bulge = _bulges(lengths, first, last, is_smooth, follows_jump[1:], (low[1:], high[1:]))
    begin, end = _present_part(presence[:-1], presence[1:], follows_jump[1:, None])
    starts, lengths, first, last, bulge, begin, end = (
        each[steps] for each in (starts, lengths, first, last, bulge, begin, end)
    )

    def at(s: Floats) -> Floats:
        return first * (1 - s) + last * s + bulge * s * (1 - s)

    top = np.divide(last - first + bulge, 2 * bulge, out=1.0 * (last > first), where=bulge > 0)
    top = top.clip(begin, end)
    heights = np.where(end > begin, at(top), -np.inf)
    heights = np.minimum(heights, np.maximum(high[1:][steps], np.maximum(first, last)))
    highest = _rounded(heights).argmax(axis=0)[None]
    [peak_time] = np.take_along_axis(starts + top * lengths, highest, axis=0)

    # The crossings cut each step into three parts, each of which is above the limit or is not.
    has_limit = np.isfinite(limits)
    level = np.where(has_limit, limits * (1 + _ABOVE), 0.0)
    crossings = _roots(-bulge, last - first + bulge, first - level).clip(begin, end)
    cuts = np.array([begin, *crossings, end])
    parts = np.diff(cuts, axis=0)
    is_above = (at(cuts[:-1] + parts / 2) > level) & (parts > 0) & has_limit
    return Findings(
        peak=heights.max(axis=0),
        peak_time=peak_time,
        arrival=np.where(is_above, starts + cuts[:-1] * lengths, np.inf).min(axis=(0, 1)),
        time_above=(is_above * parts * lengths).sum(axis=(0, 1)),
    )


def _bulges(
    lengths: Floats,
    first: Floats,
    last: Floats,
    is_smooth: Flags,
    follows_jump: Flags,
    bounds: tuple[Floats, Floats],
) -> Floats:
    """Four times the height of each step's parabola above the middle of its chord."""
    slopes = np.divide(last - first, lengths, out=np.full(first.shape, np.nan), where=is_smooth)
    # Half the second derivative at each sample, with NaN where there is none.
    inner = np.diff(slopes, axis=0) / (lengths[:-1] + lengths[1:]).clip(1e-300)
    inner[follows_jump[1:]] = np.nan
    curvatures = np.pad(inner, ((2, 1), (0, 0)), constant_values=np.nan)
    earlier, before, after = curvatures[:-2], curvatures[1:-1], curvatures[2:]
    after = np.where(np.isnan(after), earlier + 0 * before, after)

    agree = np.sign(before) * np.sign(after) > 0
    mean = 2 * before * np.divide(after, before + after, out=np.zeros(first.shape), where=agree)
    is_lone = np.isnan(before) | np.isnan(after)
    curvature = np.nan_to_num(np.where(is_lone, np.fmax(before, after), mean))

    # One second difference alone may be a corner's, and so makes no peak.
    least, most = np.minimum(first, last), np.maximum(first, last)
    low = np.where(is_lone, least, np.minimum(bounds[0], least))
    high = np.where(is_lone, most, np.maximum(bounds[1], most))
    deepest = (np.sqrt(first - low) + np.sqrt(last - low)) ** 2
    highest = (np.sqrt(high - first) + np.sqrt(high - last)) ** 2
    return np.asarray((-curvature * lengths**2).clip(-deepest, highest))


def _present_part(before: Floats, after: Floats, follows_jump: Flags) -> tuple[Floats, Floats]:
    """The fractions of each step between which a curve counts, given its presence at both ends."""
    before = np.where(follows_jump, after, before)
    turns = (before > 0) != (after > 0)
    turn = np.divide(before, before - after, out=np.zeros(before.shape), where=turns)
    return np.where(before > 0, 0, turn), np.where(after > 0, 1, turn)


def _roots(a: Floats, b: Floats, c: Floats) -> Floats:
    """The two roots of a s² + b s + c, in rising order along a new first axis. One that does not
    exist is zero."""
    size = np.maximum(abs(a), np.maximum(abs(b), abs(c))).clip(1e-300)
    a, b, c = a / size, b / size, c / size
    with np.errstate(all="ignore"):
        q = -(b + np.copysign(np.sqrt(b * b - 4 * a * c), b)) / 2
        return np.sort(np.nan_to_num(np.array([q / a, c / q]), posinf=0, neginf=0), axis=0)


def _rounded(values: Floats) -> Floats:
    fraction, exponent = np.frexp(values)
    return np.asarray(np.ldexp(np.round(fraction * 2**_DIGITS), exponent - _DIGITS))
