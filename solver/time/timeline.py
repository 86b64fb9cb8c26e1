"""When the data change, so that no step passes over an event unseen.

However narrow a pulse is, some function in its expression rises and falls with it. So the run is
cut into pieces until no such function can vary by more than a quarter of its range in one piece.
Interval arithmetic tells that, at all points where the datum acts. What still varies in a piece as
short as a rounding error is a jump. Each term of a sum is scanned by itself.

A measured series tells where it jumps or turns, so the pieces start from there.
"""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from brinkflow.casefile.coefficient import Coefficient
from brinkflow.casefile.problem import Schedule
from brinkflow.casefile.series import Series, series_in
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.calculus import functions_of_time, separate, summands
from brinkflow.core.expressions.features import features_of
from brinkflow.core.expressions.graph import COMPARISONS, Expression, apply, evaluate, walk
from brinkflow.core.expressions.intervals import enclose
from brinkflow.core.parallel import Comm, largest, reduce
from brinkflow.core.tensors import AXES
from brinkflow.solver.algebra.blocks import batches
from brinkflow.solver.sampling.sampler import Symbols

#: The share of its range by which a function may vary in a piece. A step spans under three shares.
_MOST_VARIATION = 0.25
_JUMPS = {*COMPARISONS, "sign", "floor", "ceil"}
#: Operations that make no event which their arguments do not show.
_PLAIN = {"symbol", "+", "-", "*", "where", "and", "or", "not"}


@dataclass(frozen=True)
class TimeDependentDatum:
    """A scalar coefficient that depends on time, and where it acts.

    Attributes:
        points: Those of this rank, in parts. A part has an array of shape (n,) for each symbol of
            the coefficient but t, and always one for "x".
        is_rate: Whether it is a rate of change of the solution, and not a value of it.
        is_averaged: Whether a step takes the mean of its measured series, and not samples of them.
    """

    coefficient: Coefficient
    points: list[Symbols]
    is_rate: bool
    is_averaged: bool


class Timeline:
    """The breakpoints of a run's data, and the longest steps between them. It is the same on every
    rank. For fixed steps it holds only the jumps.

    Attributes:
        jumps: The times at which a datum jumps, in rising order.
        kinks: Those at which a series turns, and a step must end.
        sizes: About the largest change of the solution that each datum can cause.
    """

    def __init__(
        self,
        comm: Comm,
        schedule: Schedule,
        data: list[TimeDependentDatum],
        known_jumps: Sequence[float] = (),
    ) -> None:
        """Scan the data over the whole run. Collective."""
        self._end = schedule.end
        self.sizes = {datum.coefficient: 0.0 for datum in data}
        self._is_piecewise_constant = all(map(_is_piecewise_constant, self.sizes))
        jumps: list[Floats] = [np.array(known_jumps, float)]
        kinks: list[Floats] = [np.zeros(0)]
        windows: list[Floats] = [np.array([[np.inf, np.inf]])]
        for datum in data:
            coefficient = datum.coefficient
            points = _Points(comm, datum.points)
            rows = {
                series: _rows_that_end_steps(series, datum.is_averaged, schedule)
                for series in series_in(*coefficient.components)
            }
            for series, times in rows.items():
                is_jump = series.stepwise | np.isin(times, series.jumps)
                jumps.append(times[is_jump])
                kinks.append(times[~is_jump])
            for term, has_size in _terms(coefficient, points, whole=schedule.step is None):
                known = np.unique(np.concatenate([[], *(rows[each] for each in series_in(term))]))
                pieces = _scan(term, points, known, schedule.end, coefficient.key)
                jumps.append(pieces.jumps)
                windows.append(pieces.windows())
                if has_size:
                    changes = pieces.change * (pieces.end - pieces.start if datum.is_rate else 1)
                    most = changes[np.isfinite(changes)].max(initial=self.sizes[coefficient])
                    self.sizes[coefficient] = float(most)
        self.jumps = _breakpoints(jumps, schedule.end)
        self.kinks = _breakpoints(kinks, schedule.end)
        # For each window's start, the earliest end of any window that starts no sooner.
        spans = np.concatenate(windows)
        self._starts, ends = spans[np.argsort(spans[:, 0])].T
        self._ends = np.minimum.accumulate(ends[::-1])[::-1]

    def representative_time(self, time: float) -> float:
        """A time with the same data. If data only jump, one serves from each jump to the next."""
        if not self._is_piecewise_constant:
            return time
        i = bisect.bisect(self.jumps, time)
        before = self.jumps[i - 1] if i else 0.0
        return (before + (self.jumps[i] if i < len(self.jumps) else self._end)) / 2

    def longest_step(self, time: float) -> float:
        """How far a step from this time may go, and still see what the data do."""
        return max(float(self._ends[np.searchsorted(self._starts, time)]) - time, 1e-9 * time)


def _breakpoints(found: list[Floats], end: float) -> list[float]:
    """The times within the run, in rising order, each once but for rounding."""
    times = {float(f"{time:.14g}") for time in np.concatenate(found).tolist()}
    return sorted(time for time in times if 1e-15 * end < time <= end * (1 + 1e-13))


def _rows_that_end_steps(series: Series, is_averaged: bool, schedule: Schedule) -> Floats:
    """The times of a series' rows at which a step must end. Over the others it takes the mean.

    A fixed step ends at jumps, unless they outnumber the steps.
    """
    times = series.breakpoints(schedule.tolerance if is_averaged and not schedule.step else 0)
    times = times[(times > 0) & (times < schedule.end)]
    if is_averaged and schedule.step:
        jumps = times if series.stepwise else np.intersect1d(times, series.jumps)
        return jumps if len(jumps) <= schedule.end / schedule.step else times[:0]
    return times


class _Points:
    """The points at which a datum acts, on all ranks. Its methods are collective."""

    def __init__(self, comm: Comm, symbols: list[Symbols]) -> None:
        """`symbols` has arrays of shape (n,), and "x" among them, for each part of this rank's."""
        self.comm = comm
        self._parts = symbols
        self.count = int(reduce(comm, sum(len(part["x"]) for part in symbols)))

    def largest(self, expression: Expression) -> float:
        """The largest magnitude of what does not depend on time."""
        values = [abs(evaluate([expression], part)[0]).max(initial=0) for part in self._parts]
        return largest(self.comm, values)

    def variation(self, nodes: list[Expression], start: Floats, end: Floats) -> Floats:
        """By how much the nodes can vary in each span of time, and how far from their first values
        they are at its end; as means over the points. Shape (2, nodes, spans)."""
        if nodes[0].symbols == {"t"}:
            return _variation(nodes, {"x": np.zeros(1)}, start, end)
        total = np.zeros((2, len(nodes), len(start)))
        for part in self._parts:
            for batch in batches(len(part["x"]), 64):
                total += _variation(nodes, {k: v[batch] for k, v in part.items()}, start, end)
        return reduce(self.comm, total) / self.count


def _variation(nodes: list[Expression], symbols: Symbols, start: Floats, end: Floats) -> Floats:
    """As `_Points.variation`, but summed over some points of this rank."""
    sums = np.zeros((2, len(nodes), len(start)))
    count = len(symbols["x"])
    first = [np.where(np.isfinite(v), v, 0) for v in evaluate(nodes, symbols | {"t": 0.0})]
    for batch in batches(len(start), 16 * count):
        span, shape = (start[batch, None], end[batch, None]), (len(start[batch]), count)
        values = evaluate(nodes, symbols | {"t": span[1]})
        with np.errstate(invalid="ignore", over="ignore"):
            for i, (low, high) in enumerate(enclose(nodes, symbols, span)):
                width, moved = np.where(high > low, high - low, 0), abs(values[i] - first[i])
                for row, part in enumerate((width, np.where(np.isfinite(moved), moved, 0))):
                    sums[row, i, batch] = np.broadcast_to(part, shape).sum(axis=1)
    return sums


def _terms(
    coefficient: Coefficient, points: _Points, whole: bool
) -> Iterator[tuple[Expression, bool]]:
    """What to scan of a datum: all its terms, or only its jumps. Of g(t) h(x, y), g is enough.

    Each comes with whether it has the datum's size, and so counts in `Timeline.sizes`.
    """
    if not points.count:
        return
    if not whole:
        yield from (
            (node, True) for node in _functions(coefficient.components[0]) if _is_jump(node)
        )
        return
    for term in summands(coefficient.components[0]):
        # A patch may lie between all the points, and its functions of time must still be scanned.
        may_hide = bool(features_of((term,), len(AXES)))
        if (factors := separate(term)) is None:
            yield term, True
            yield from ((part, False) for part in functions_of_time([term]) if may_hide)
            continue
        for of_time, of_place in factors.items():
            if not of_time.symbols:
                continue
            if size := points.largest(of_place):
                yield of_time * (size if np.isfinite(size) else 1.0), True
            elif may_hide:
                yield of_time, False


def _functions(term: Expression) -> list[Expression]:
    """The parts of a term that may hold an event."""
    found = [n for n in walk([term]) if "t" in n.symbols and n.operation not in _PLAIN]
    turns = [apply("floor", apply("/", *n.arguments)) for n in found if n.operation == "mod"]
    return found + turns


def _is_jump(node: Expression) -> bool:
    return node.operation in _JUMPS and node.symbols == {"t"}


def _is_piecewise_constant(coefficient: Coefficient) -> bool:
    """Whether t occurs only in functions of time that jump."""
    continuous: set[Expression] = set()
    for node in walk(coefficient.components):
        if node.value == "t" or (continuous.intersection(node.arguments) and not _is_jump(node)):
            continuous.add(node)
    return coefficient.components[0] not in continuous


@dataclass(frozen=True)
class _Pieces:
    """The spans of time in which a term varies, in rising order, and the times of its jumps.

    Attributes:
        share: The most that any of its functions varies in each, over that function's range.
        change: The most that the term itself varies.
    """

    start: Floats
    end: Floats
    share: Floats
    change: Floats
    jumps: Floats

    def windows(self) -> Floats:
        """Spans of time, of shape (n, 2), that no step may hold whole."""
        after = np.cumsum(self.share)
        levels = np.arange(0, after[-1] if len(after) else 0, _MOST_VARIATION)
        i = np.searchsorted(after, levels, side="right")
        marks = self.end[i] - (after[i] - levels) / self.share[i] * (self.end - self.start)[i]
        return np.column_stack([marks[:-2], marks[2:]])


def _scan(term: Expression, points: _Points, known: Floats, last: float, key: str) -> _Pieces:
    """Cut the run, up to the time `last`, until each piece is resolved or is a jump. Collective.

    `known` holds the times of jumps and kinks that need not be found.
    """
    functions = _functions(term)
    is_jump = np.array([_is_jump(node) for node in functions], bool)
    cost = 1 if term.symbols == {"t"} else points.count
    most = max(4096, 4_000_000 // cost) + 16 * len(known)
    start = np.r_[0, known]
    end = np.r_[np.nextafter(known, 0), last * (1 + 1e-13)]
    ranges = np.zeros((1 + len(functions), 1))  # of the term, and then of each function
    kept = []
    jumps = []
    while 0 < len(start) <= most:
        fractions = np.linspace(0, 1, 1 + np.clip(1024 // (cost * len(start)), 2, 256))
        cuts = np.minimum(start[:, None] + (end - start)[:, None] * fractions, end[:, None])
        cuts[:, -1] = end
        start, end = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        widths, moved = points.variation([term, *functions], start, end)
        ranges = np.maximum(ranges, moved.max(axis=1, keepdims=True))
        with np.errstate(all="ignore"):
            shares = np.where(widths > 0, widths / ranges, 0)
        share = shares[1:][~is_jump].max(axis=0, initial=0)
        share[shares[0] < 1e-8] = 0  # what a function does counts only where the term shows it
        unclear = (share > _MOST_VARIATION) | (widths[1:][is_jump].any(axis=0) & (widths[0] > 0))
        instant = end - start <= 2e-15 * np.maximum(end, 1e-15 * last)
        jumps.append(end[unclear & instant])
        share[unclear] = 0
        done = (instant | ~unclear) & (widths[0] > 0)
        kept.append(np.array([start, end, share, widths[0]])[:, done])
        start, end = start[unclear & ~instant], end[unclear & ~instant]
    if len(start):
        raise InputError(
            "it changes too often to be followed, and steps would pass over some of it. Give its "
            "mean over the fast changes, or, if it has no jumps in time, a short time.step.",
            key,
        )
    table = np.concatenate(kept, axis=1)
    start, end, share, change = table[:, np.argsort(table[0])]
    share[change < 1e-8 * ranges[0]] = 0
    return _Pieces(start, end, share, change, np.concatenate(jumps))
