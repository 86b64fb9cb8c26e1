"""A Python function that cannot be traced, as the operation "sampled" of an expression.

Nothing is known of such a function but its values. So its bounds, its slopes and whether it is
smooth all come from samples, and what lies wholly between the samples is missed.

Evaluating it never raises, since expressions are evaluated where ranks could not agree on an
error. A failure gives NaN, and `Coefficient.evaluate` then reports `SampledFunction.failure`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.core.arrays import Flags, Floats
from brinkflow.core.errors import InputError
from brinkflow.core.expressions.graph import Expression, walk

#: The samples along each axis of a box, by the number of axes along which the box extends.
BOX_SAMPLES = {0: 1, 1: 33, 2: 9, 3: 5}
#: The samples over a run: of a function of time alone, and of one that varies in space too.
TIME_SAMPLES, SPACE_TIME_SAMPLES = 4096, 1024
#: A function is rough in a box if a fourth difference of its samples exceeds both this share of
#: its range there, and this share of its magnitude.
_OF_RANGE, _OF_MAGNITUDE = 0.05, 1e-3
#: `features.py` treats a sampled function as a wave, with this change of phase in a rough box. The
#: box is then bisected a few times, and what is still rough is integrated at random points.
_ROUGH_PHASE = 4.5
#: So many of the first calls are repeated with other company, to see that points do not interact.
_CHECKED_CALLS = 3
_BOXES_AT_ONCE = 4096
_ANYTHING = (-np.inf, np.inf)

Interval = tuple[Any, Any]


@dataclass(frozen=True)
class _Survey:
    """What samples show of a function in some boxes. Arrays have shape (components, boxes).

    Attributes:
        slopes: The least and the greatest derivatives; shape (2, axes, components, boxes).
    """

    low: Floats
    high: Floats
    is_rough: Flags
    slopes: Floats


class SampledFunction:
    """A function of the first `axes` coordinates and perhaps of time, which are its arguments.

    Args:
        call: Takes points (3, n) and a time, and gives values (components, n).
        key: The case's key that it is the value of.
        duration: The length of the run; None if the function does not take t.

    Attributes:
        failure: What went wrong in the latest evaluation, with the cure; "" if nothing did.
    """

    def __init__(
        self,
        call: Callable[[Floats, float], Floats],
        key: str,
        components: int,
        axes: int,
        duration: float | None,
    ) -> None:
        self.key = key
        self.components = components
        self.axes = axes
        self.duration = duration
        self.failure = ""
        self._call = call
        self._checks_left = _CHECKED_CALLS
        self._is_pointwise = True
        # Each component is an expression of its own, so the latest results are kept for the next.
        self._latest_values: tuple[list[Floats], Floats] | None = None
        self._latest_survey: tuple[list[Floats], _Survey] | None = None

    def expressions(self, arguments: Sequence[Expression]) -> tuple[Expression, ...]:
        """One for each component. Any `arguments` beyond the function's own are passed over."""
        return tuple(_node(_Component(self, i), arguments) for i in range(self.components))

    def values(self, arguments: Sequence[Any]) -> Floats:
        """At arguments that broadcast to some shape; (components, *shape)."""
        coordinates, time = self._parted(arguments, 0.0)
        key = [np.array(each, float) for each in (*coordinates, time)]
        if self._latest_values and _are_equal(key, self._latest_values[0]):
            return self._latest_values[1]
        self.failure = ""
        *coordinates, times = np.broadcast_arrays(*key)
        points = _as_points(coordinates, times.size)
        values: Floats = np.empty((self.components, times.size))
        if np.size(time) == 1:
            values = self._at_time(points, key[-1].item())
        elif times.size:
            order = np.argsort(times, axis=None, kind="stable")
            for rows in np.split(order, np.flatnonzero(np.diff(times.ravel()[order])) + 1):
                values[:, rows] = self._at_time(points[:, rows], float(times.flat[rows[0]]))
        values = values.reshape(self.components, *times.shape)
        if self.components > 1:
            self._latest_values = None if self.failure else (key, values)
        return values

    def bounds(self, index: int, intervals: Sequence[Interval]) -> Interval:
        """The least and greatest samples of a component, in boxes or over spans of time."""
        box, span = self._parted(intervals, (0.0, 0.0))
        if all(np.array_equal(*ends) for ends in box) and np.isfinite(span).all():
            return self._over_time(index, [low for low, _ in box], span)
        if (survey := self.survey(intervals)) is None:
            return _ANYTHING
        return survey.low[index], survey.high[index]

    def survey(self, intervals: Sequence[Interval]) -> _Survey | None:
        """The function in some boxes at one time; None if the time varies, or a box is infinite."""
        box, (start, end) = self._parted(intervals, (0.0, 0.0))
        key = [np.array(np.broadcast_arrays(*(e for ends in box for e in ends))), np.array(start)]
        if np.size(start) != 1 or np.any(start != end) or not np.isfinite(key[0]).all():
            return None
        if not (self._latest_survey and _are_equal(key, self._latest_survey[0])):
            corners = key[0].reshape(self.axes, 2, -1)
            self._latest_survey = key, self._surveyed(corners[:, 0], corners[:, 1], key[1].item())
        return self._latest_survey[1]

    def _parted(self, arguments: Sequence[Any], no_time: Any) -> tuple[Sequence[Any], Any]:
        """The arguments for the coordinates, and that for the time."""
        return arguments[: self.axes], no_time if self.duration is None else arguments[self.axes]

    def _at_time(self, points: Floats, time: float) -> Floats:
        """Values (components, n) at points (3, n), or NaN throughout."""
        count = points.shape[1]
        if not count:
            return np.empty((self.components, 0))
        try:
            values = self._call(points, time)
            if self._checks_left and count >= 16:
                self._checks_left -= 1
                few = slice(count // 3, None, -1 - count // 64)
                scale = np.abs(values[np.isfinite(values)]).max(initial=0)
                again = self._call(points[:, few], time)
                self._is_pointwise &= np.allclose(again, values[:, few], 0, 1e-6 * scale, True)
            if self._is_pointwise:
                return values
            self.failure = (
                "the function gave two values for one point. Let each value depend on its own "
                "point alone, and not on chance or on the other points, as x[0].max() does."
            )
        except InputError as error:
            self.failure = error.message
        return np.full((self.components, count), np.nan)

    def _over_time(self, index: int, coordinates: Sequence[Any], span: Interval) -> Interval:
        """The least and the greatest sample at fixed points, for each span of time."""
        starts, ends = np.broadcast_arrays(*span)
        shape = np.broadcast_shapes(*map(np.shape, coordinates))
        points = _as_points(np.broadcast_arrays(*coordinates), int(np.prod(shape)))
        spacing = (self.duration or 1.0) / (SPACE_TIME_SAMPLES if self.axes else TIME_SAMPLES)
        low = np.full((starts.size, points.shape[1]), np.nan)
        high = low.copy()
        for row, (start, end) in enumerate(zip(starts.flat, ends.flat, strict=True)):
            # A part of a span has the samples that the whole had there, so no pulse is lost again.
            inner = spacing * np.arange(np.ceil(start / spacing), end / spacing)
            for time in {start, (start + end) / 2, end, *inner}:
                values = self._at_time(points, float(time))[index]
                np.fmin(low[row], values, out=low[row])
                np.fmax(high[row], values, out=high[row])
        rows = np.arange(starts.size).reshape(starts.shape)
        columns = np.arange(points.shape[1]).reshape(shape)
        return low[rows, columns], high[rows, columns]

    def _surveyed(self, low: Floats, high: Floats, time: float) -> _Survey:
        """`low` and `high` are the boxes' corners; shape (axes, boxes)."""
        shape = self.components, low.shape[1]
        slopes = np.zeros((2, self.axes, *shape))
        survey = _Survey(np.empty(shape), np.empty(shape), np.zeros(shape, bool), slopes)
        # The boxes around faces may be flat, each along other axes.
        kinds = 2 ** np.arange(self.axes) @ (high > low)
        for kind in np.unique(kinds):
            alike = np.flatnonzero(kinds == kind)
            axes = [axis for axis in range(self.axes) if kind >> axis & 1]
            for first in range(0, len(alike), _BOXES_AT_ONCE):
                boxes = alike[first : first + _BOXES_AT_ONCE]
                self._sample(survey, boxes, low[:, boxes], high[:, boxes], axes, time)
        return survey

    def _sample(
        self, survey: _Survey, boxes: Any, low: Floats, high: Floats, axes: list[int], time: float
    ) -> None:
        """Fill in the survey for some boxes that extend along the same `axes`, from a lattice."""
        count = BOX_SAMPLES[len(axes)]
        lattice = np.zeros((self.axes, count ** len(axes), 1))
        lattice[axes, :, 0] = np.indices([count] * len(axes)).reshape(-1, lattice.shape[1])
        steps = (high - low) / max(count - 1, 1)
        coordinates = low[:, None] + lattice * steps[:, None]
        flat = self._at_time(_as_points(list(coordinates), coordinates[0].size), time)
        values = flat.reshape(self.components, *[count] * len(axes), len(boxes))
        within = tuple(range(1, 1 + len(axes)))
        least, most = np.fmin.reduce(values, within), np.fmax.reduce(values, within)
        survey.low[:, boxes], survey.high[:, boxes] = least, most
        allowed = np.maximum(_OF_RANGE * (most - least), _OF_MAGNITUDE * np.maximum(most, -least))
        is_rough = np.isnan(least)
        for along, axis in enumerate(axes, 1):
            differences = np.diff(values, axis=along)
            survey.slopes[0, axis][:, boxes] = np.fmin.reduce(differences, within) / steps[axis]
            survey.slopes[1, axis][:, boxes] = np.fmax.reduce(differences, within) / steps[axis]
            is_rough |= np.fmax.reduce(abs(np.diff(differences, 3, along)), within) > allowed
        survey.is_rough[:, boxes] = is_rough


@dataclass(frozen=True)
class _Component:
    """The first argument of the operation "sampled", for one of a function's components."""

    function: SampledFunction
    index: int

    def __call__(self, *arguments: Any) -> Floats:
        return self.function.values(arguments)[self.index]

    def bounds(self, *intervals: Interval) -> Interval:
        return self.function.bounds(self.index, intervals)


@dataclass(frozen=True)
class _Phase(_Component):
    """The same for a component's phase as a wave. Only its bounds matter; see `_ROUGH_PHASE`."""

    def bounds(self, *intervals: Interval) -> Interval:
        survey = self.function.survey(intervals)
        return _ANYTHING if survey is None else (0.0, _ROUGH_PHASE * survey.is_rough[self.index])


@dataclass(frozen=True)
class _Slope(_Component):
    """The same for a component's derivative along one argument, as a difference quotient.

    It is good enough to place quadrature points, but not to enter an equation.
    """

    along: int

    def __call__(self, *arguments: Any) -> Floats:
        step = 2.0**-33 * sum(map(abs, arguments[: max(self.function.axes, 1)]))
        values = []
        for shift in (step, -step):
            shifted = list(arguments)
            shifted[self.along] = arguments[self.along] + shift
            values.append(self.function.values(shifted)[self.index])
        return np.asarray((values[0] - values[1]) / (2 * step))

    def bounds(self, *intervals: Interval) -> Interval:
        if self.along >= self.function.axes or not (survey := self.function.survey(intervals)):
            return _ANYTHING
        least, most = survey.slopes[:, self.along, self.index]
        return least, most


def slope_of(node: Expression, along: int) -> Expression:
    """The derivative of a "sampled" node along one of the function's arguments."""
    data, *arguments = node.arguments
    return _node(_Slope(data.value.function, data.value.index, along), arguments)


def phase_of(node: Expression) -> Expression:
    """The phase of a "sampled" node as a wave, which changes only in boxes where it is rough."""
    data, *arguments = node.arguments
    return _node(_Phase(data.value.function, data.value.index), arguments)


def sampled_in(expressions: Iterable[Expression]) -> list[SampledFunction]:
    """The sampled functions in some expressions."""
    return [n.value.function for n in walk(expressions) if isinstance(n.value, _Component)]


def differentiated_in(expressions: Iterable[Expression]) -> list[SampledFunction]:
    """The sampled functions of which some expressions hold a derivative."""
    return [n.value.function for n in walk(expressions) if isinstance(n.value, _Slope)]


def jump_times(function: SampledFunction) -> Floats:
    """The times at which a function of time alone jumps, each the first with the new value."""
    times = np.linspace(0, function.duration or 0, TIME_SAMPLES + 1)
    [values] = function.values([times])
    with np.errstate(all="ignore"):
        changes = abs(np.diff(values))
        beside = np.pad(changes, 1, constant_values=np.inf)
        stands_out = changes > 1.5 * np.minimum(beside[:-2], beside[2:])
        rows = np.flatnonzero(stands_out & (changes > 1e-9 * abs(values).max()))
    start, end, before, after = times[rows], times[rows + 1], values[rows], values[rows + 1]
    least = changes[rows] / 8
    # Bisection: a jump keeps its size in ever shorter spans, while a smooth change fades.
    for _ in range(64):
        middle = (start + end) / 2
        [between] = function.values([middle])
        is_early = abs(between - before) > abs(after - between)
        start, before = np.where(is_early, start, middle), np.where(is_early, before, between)
        end, after = np.where(is_early, middle, end), np.where(is_early, between, after)
        kept = abs(after - before) > least
        start, end, before, after, least = (a[kept] for a in (start, end, before, after, least))
    return end


def _node(data: _Component, arguments: Sequence[Expression]) -> Expression:
    return Expression("sampled", (Expression("data", value=data), *arguments))


def _as_points(coordinates: Sequence[Any], count: int) -> Floats:
    """Up to three arrays of `count` entries as points (3, count), with zeros for the rest."""
    points = np.zeros((3, count))
    for row, values in zip(points, coordinates, strict=False):
        row[:] = np.ravel(values)
    return points


def _are_equal(first: Sequence[Floats], second: Sequence[Floats]) -> bool:
    return all(map(np.array_equal, first, second))
