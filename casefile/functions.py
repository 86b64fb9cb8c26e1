"""A value that is given as a Python function, f(x), f(x, t) or f(t), into expressions.

x has shape (3, n), as in DOLFINx's `interpolate`, and t is a float. The function is traced if it
can be, and is then an expression like any other. Otherwise it is sampled, with a warning.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.cache import ReadCache
from brinkflow.casefile.declaration import Shape
from brinkflow.casefile.fingerprint import fingerprint
from brinkflow.casefile.problem import Point, Schedule
from brinkflow.casefile.series import Series
from brinkflow.core.arrays import Floats
from brinkflow.core.errors import InputError, brief, log
from brinkflow.core.expressions import sampled
from brinkflow.core.expressions.graph import ZERO, Expression, evaluate, number, symbol
from brinkflow.core.expressions.tracing import Traced, Untraceable, on_all_paths, traced
from brinkflow.core.tensors import AXES, pairs

#: A function gets at least so many points, so that their axis cannot pass for that of components.
_FEWEST_POINTS = 10
#: How to write a function that can be traced.
TRACING_CURE = (
    "Write it with NumPy's operators and functions, such as np.where, np.sin and np.stack, and "
    "without filling an array of its own"
)


@dataclass(frozen=True)
class Setting:
    """What a key asks of a function.

    Attributes:
        may_use_time: Whether its value may depend on t.
        place: For a key that has no coordinates of its own, the point that x then holds.
        schedule: The run's, if it has one.
    """

    key: str
    shape: Shape
    dim: int
    may_use_time: bool
    place: Point | None
    schedule: Schedule | None


def function_components(
    function: Callable[..., Any], setting: Setting, cache: ReadCache
) -> tuple[Expression, ...]:
    """The expressions for a function's components; for a tensor, as in `tensors.py`."""
    call = _Call(function, setting)
    try:
        components = call.traced()
    except Untraceable as error:
        reason = str(error)
        identity = fingerprint(function) or object()
        return cache.get(
            ("function", id(function), identity, setting), lambda: _sampled(call, reason)
        )
    _check_time(any("t" in each.symbols for each in components), setting)
    return components


class _Call:
    """A user's function, called with the arguments that it takes, and its result checked.

    Attributes:
        takes_place, takes_time: Whether it has the argument x, and t.
    """

    def __init__(self, function: Callable[..., Any], setting: Setting) -> None:
        self.function = function
        self.setting = setting
        self.takes_place, self.takes_time = _arguments_of(function)
        if setting.place is not None and not self.takes_time:
            raise InputError("this value varies only in time. Give a function f(t), or f(x, t).")

    def __call__(self, points: Floats, time: float) -> Floats:
        """Its values (components, n) at points (3, n). Any failure raises InputError."""
        count = points.shape[1]
        x = np.empty((3, max(count, _FEWEST_POINTS)))
        x[:, :count], x[:, count:] = points, points[:, :1]
        if (place := self.setting.place) is not None:
            x[: len(place)] = np.array(place)[:, None]
        try:
            with np.errstate(all="ignore"):
                result = self._result(x, time)
        except Exception as error:
            when = f" at t = {time:g}" if self.takes_time else ""
            raise InputError(
                f"the function raised {type(error).__name__}{when}: {error}. Correct it. It must "
                "take x of shape (3, n), anywhere in the box around the mesh."
            ) from None
        rows = self._components(result, x.shape[1], _as_numbers)
        if self.setting.shape is Shape.TENSOR:
            rows = _packed(rows, self.setting.dim, np.zeros(x.shape[1]), _are_close)
        return np.array(rows)[:, :count]

    def traced(self) -> tuple[Expression, ...]:
        """Its expressions, once they are seen to give its values. Raises Untraceable."""
        setting = self.setting
        coordinates = list(map(symbol, AXES[: setting.dim]))
        if setting.place is not None:
            coordinates = list(map(number, setting.place))
        coordinates += [ZERO] * (3 - setting.dim)

        def run() -> list[Expression]:
            x = Traced([[each] for each in coordinates])
            result = self._result(x, Traced(symbol("t")))
            rows = [row[0] for row in self._components(result, 1, lambda v: traced(v).entries)]
            if setting.shape is Shape.TENSOR:
                return _packed(rows, setting.dim, ZERO, lambda above, below: True)
            return rows

        try:
            with np.errstate(all="ignore"):
                components = on_all_paths(run)
        except Untraceable:
            raise
        except InputError as error:  # a wrong shape, perhaps only for the one traced point
            self._compare(None)
            raise Untraceable("its result has another shape for one point") from error
        except Exception as error:
            if isinstance(error.__cause__, Untraceable):  # NumPy wraps what `__float__` raises
                raise Untraceable("it fills an array of its own") from error
            raise Untraceable(f"with symbols it raises {type(error).__name__}: {error}") from error
        self._compare(components)
        return components

    def _compare(self, components: Sequence[Expression] | None) -> None:
        """Raise Untraceable unless expressions give the function's values at scattered points.

        This finds out a function that looks at all its points at once, or draws random numbers.
        """
        random, setting = np.random.default_rng(0), self.setting
        points = np.zeros((3, 64))
        points[: setting.dim] = random.uniform(-0.25, 1, (setting.dim, 64))
        points *= 10.0 ** random.integers(-2, 4, 64)
        end = setting.schedule.end if setting.schedule else 1.0
        for time in (end * random.uniform(size=3 if self.takes_time else 1)).tolist():
            try:
                values = self(points, time)
            except _WrongShape:
                raise
            except InputError as error:
                raise Untraceable("it fails at some points") from error
            if components is None:
                return
            found = evaluate(components, {"t": time, **dict(zip(AXES, points, strict=True))})
            for own, wanted in zip(found, values, strict=True):
                rounding = 1e-14 * abs(wanted[np.isfinite(wanted)]).max(initial=0)
                if not np.allclose(own, wanted, 1e-6, rounding, equal_nan=True):
                    raise Untraceable("its value at a point depends on more than that point")

    def _result(self, x: Any, time: Any) -> Any:
        if not self.takes_time:
            return self.function(x)
        return self.function(x, time) if self.takes_place else self.function(time)

    def _components(self, result: Any, count: int, as_array: Callable[[Any], Any]) -> list[Any]:
        """A result as rows of `count` entries, one for each component that it gives."""
        shape, dim = self.setting.shape, self.setting.dim
        is_list = isinstance(result, list | tuple)
        if is_list and shape in (Shape.SCALAR, Shape.TENSOR) and len(result) == count:
            is_list = False  # a value for each point
        array = _stacked(result, count, as_array) if is_list else as_array(result)
        if array.ndim == 0:
            array = np.broadcast_to(array, count)
        allowed: list[tuple[int, ...]] = {
            Shape.SCALAR: [(), (1,)],
            Shape.VECTOR: [(dim,)],
            Shape.DISPERSIVITIES: [(2,), (dim,)],
            Shape.TENSOR: [(), (1,), (dim,), (dim, dim), (dim * dim,)],
        }[shape]  # type: ignore[assignment]
        if array.shape[-1] != count or array.shape[:-1] not in allowed:
            shapes = [str((*each, "n")).replace("'", "") for each in allowed if each != (1,)]
            raise _WrongShape(
                f"for n = {count} points the function returned shape {array.shape}. Return shape "
                f"{' or '.join(dict.fromkeys(shapes))}."
            )
        rows = list(array.reshape(-1, count))
        if shape is Shape.DISPERSIVITIES and len(rows) < dim:
            rows.append(rows[-1])
        return rows


class _WrongShape(InputError):
    """A function's result does not fit its key, at whatever points it is called."""


def _arguments_of(function: Callable[..., Any]) -> tuple[bool, bool]:
    """Whether a function takes x, and whether it takes t. A lone argument is x, unless named t."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return True, False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    names = [p.name for p in positional if p.default is p.empty or p.name in ("t", "time")]
    if len(names) > 2 or not parameters:
        raise InputError(
            f"the function takes {len(names)} arguments. Give one of f(x), f(x, t) and f(t)."
        )
    if names in (["t"], ["time"]):
        return False, True
    return True, len(names) == 2


def _as_numbers(result: Any) -> Floats:
    """An array of floats, with NaN where the result is masked."""
    try:
        array = np.ma.filled(result.astype(float), np.nan) if np.ma.isMA(result) else result
        if (array := np.asarray(array)).dtype.kind in "fiub":
            return array.astype(float)
    except ValueError:
        pass
    raise _WrongShape(f"the function returned {brief(result)}. Return an array of real numbers.")


def _stacked(result: Any, count: int, as_array: Callable[[Any], Any]) -> Any:
    """Nested lists of numbers and arrays as one array. A number stands for all `count` points."""
    if not isinstance(result, list | tuple) or len(result) == count > 1:
        array = as_array(result)
        return array if array.ndim else np.broadcast_to(array, count)
    parts = [_stacked(each, count, as_array) for each in result]
    if len({part.shape for part in parts}) != 1:
        raise _WrongShape("the function's components differ in shape. Give each the shape (n,).")
    return np.stack(parts)


def _are_close(above: Floats, below: Floats) -> bool:
    return bool(np.allclose(above, below, rtol=1e-12, atol=0, equal_nan=True))


def _packed(rows: list[Any], dim: int, zero: Any, are_close: Callable[..., bool]) -> list[Any]:
    """A tensor's entries on and above the diagonal, from one value, the diagonal, or all."""
    if len(rows) <= dim:
        return [rows[i % len(rows)] if i == j else zero for i, j in pairs(dim)]
    if not all(are_close(rows[dim * i + j], rows[dim * j + i]) for i, j in pairs(dim)):
        raise _WrongShape("the function's array is not symmetric. Return one that is.")
    return [rows[dim * i + j] for i, j in pairs(dim)]


def _check_time(uses_time: bool, setting: Setting) -> None:
    if uses_time and not setting.may_use_time:
        raise InputError(
            "this value cannot depend on t. Give a function f(x); or, if the key may use t, give "
            "the case a [time]."
        )


def _sampled(call: _Call, reason: str) -> tuple[Expression, ...]:
    """The expressions for a function that cannot be traced, for this reason."""
    setting, schedule = call.setting, call.setting.schedule
    _check_time(call.takes_time, setting)
    axes = setting.dim if call.takes_place and setting.place is None else 0
    if axes and call.takes_time and schedule and schedule.step:
        raise InputError(
            f"fixed steps could pass over this function's jumps in time, which cannot be found, "
            f"since {reason}. {TRACING_CURE}; or leave out time.step."
        )
    duration = (schedule.end if schedule else 0.0) if call.takes_time else None
    counts = {Shape.SCALAR: 1, Shape.TENSOR: len(pairs(setting.dim))}
    count = counts.get(setting.shape, setting.dim)
    function = sampled.SampledFunction(call, setting.key, count, axes, duration)
    arguments = list(map(symbol, AXES[:axes]))
    missed = []
    if axes:
        missed.append(f"a patch narrower than 1/{sampled.BOX_SAMPLES[axes] - 1} of a cell")
    if call.takes_time:
        arguments.append(symbol("t"))
        samples = sampled.SPACE_TIME_SAMPLES if axes else sampled.TIME_SAMPLES
        missed.append(f"a pulse shorter than 1/{samples} of the run")
    if not axes and len(jumps := sampled.jump_times(function)):
        # Steps end at the jumps of a series, so one that flips at each jump is an idle argument.
        times = np.r_[0, jumps]
        flips = Series(setting.key, times, np.arange(len(times)) % 2.0, stepwise=True)
        arguments.append(flips.expression)
    inexact = ", and a jump within a cell is met only to a few per cent" if axes else ""
    log.warning(
        "%s: the function is sampled, since %s. So %s may be missed%s. %s, to have it "
        "followed exactly.",
        *(setting.key, reason, " or ".join(missed), inexact, TRACING_CURE),
    )
    return function.expressions(arguments)
