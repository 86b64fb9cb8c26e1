"""A Python function into expressions, by calling it with arrays of symbols.

NumPy hands each operation on a `Traced` array back to that array, which builds the operation's
expression. A function that is traced so has all that a typed expression has: its jumps and pulses
are found exactly, and it can be differentiated. An `if` on a scalar, such as the time, is followed
both ways, and becomes a `where`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial, reduce
from operator import add, mul, neg, sub, truediv
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from brinkflow.core.expressions.graph import FUNCTIONS, ONE, Expression, apply, number

#: The most ways through a function's `if` statements, and the most rows for `np.interp`.
_MOST_PATHS = 64
_MOST_ROWS = 64


class Untraceable(Exception):
    """A function does something that no expression can. The message says what."""


_LOGICAL = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
    "logical_and": "and",
    "logical_or": "or",
    "logical_not": "not",
}
#: What NumPy's operators mean for arrays of booleans.
_ON_BOOLEANS = {
    "bitwise_and": "and",
    "bitwise_or": "or",
    "bitwise_xor": "!=",
    "invert": "not",
    "multiply": "and",
    "minimum": "and",
    "maximum": "or",
}
_RENAMED = {
    "absolute": "abs",
    "fabs": "abs",
    "minimum": "min",
    "maximum": "max",
    "remainder": "mod",
    "power": "pow",
    "float_power": "pow",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
#: The expression for each ufunc with a real result, by the ufunc's name.
_ARITHMETIC: dict[str, Callable[..., Expression]] = {
    **{name: partial(apply, name) for name in FUNCTIONS},
    **{name: partial(apply, operation) for name, operation in _RENAMED.items()},
    "add": add,
    "subtract": sub,
    "multiply": mul,
    "divide": truediv,
    "negative": neg,
    "positive": lambda a: a,
    "square": lambda a: a**2,
    "reciprocal": lambda a: ONE / a,
    "exp2": lambda a: number(2) ** a,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "floor_divide": lambda a, b: apply("floor", a / b),
    "heaviside": lambda a, at_zero: apply("where", apply("==", a, 0), at_zero, apply(">", a, 0)),
}


class Traced(NDArrayOperatorsMixin):
    """An array of expressions, which stands in for a NumPy array of numbers.

    Attributes:
        entries: The expressions, as an array of objects. The points' axis has length 1.
        is_boolean: Whether the array that it stands for holds booleans.
    """

    def __init__(self, entries: Any, is_boolean: bool = False) -> None:
        self.entries = np.asarray(entries, object)
        self.is_boolean = is_boolean

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name, [out] = ufunc.__name__, options.pop("out", [None])
        if method != "__call__" or options or not isinstance(out, Traced | None):
            raise Untraceable(f"it uses {name} on an array of its own, or with options")
        result = _ufunc(name, [traced(each) for each in inputs])
        if out is None or not out.ndim:  # a scalar is a Python float, which never changes
            return result
        out.entries[...] = result.entries
        return out

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function.__name__ not in _ARRAY_FUNCTIONS:
            raise Untraceable(f"it calls np.{function.__name__}")
        return _ARRAY_FUNCTIONS[function.__name__](*arguments, **options)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        """An array of traced scalars, as `np.array([x[0], x[1]])` needs."""
        if dtype not in (None, object):
            raise Untraceable("it copies x or t into an array of numbers")
        scalars = np.empty(self.shape, object)
        for index in np.ndindex(self.shape):
            scalars[index] = self[index]
        return scalars

    def __getitem__(self, index: Any) -> Traced:
        """A mask keeps all points, as its use in an assignment then chooses among them."""
        return Traced(self.entries[_without_mask(index)[0]], self.is_boolean)

    def __setitem__(self, index: Any, value: Any) -> None:
        index, mask = _without_mask(index)
        value = traced(value)
        if self.is_boolean and not value.is_boolean:
            raise Untraceable("it puts numbers into an array of booleans")
        if mask is not None:
            value = _where(mask, value, self[index])
        self.entries[index] = value.entries[()]

    def __len__(self) -> int:
        return len(self.entries)

    def __bool__(self) -> bool:
        if self.ndim:
            raise Untraceable("it has an `if` on an array")
        return _path.get().decide(self.entries.item())

    def __float__(self) -> float:
        if not self.is_boolean:
            raise Untraceable("it needs x or t as plain numbers, as the module math does")
        return float(bool(self))

    def __int__(self) -> int:
        return int(float(self))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def ndim(self) -> int:
        return self.entries.ndim

    @property
    def size(self) -> int:
        return self.entries.size

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(bool if self.is_boolean else float)

    @property
    def T(self) -> Traced:
        return Traced(self.entries.T, self.is_boolean)

    def copy(self) -> Traced:
        return Traced(self.entries.copy(), self.is_boolean)

    def astype(self, dtype: Any) -> Traced:
        if not (self.is_boolean or np.dtype(dtype) == float):
            raise Untraceable(f"it converts to {np.dtype(dtype)}")
        return Traced(self.entries.copy(), np.dtype(dtype) == bool)

    def sum(self, axis: int) -> Traced:
        return Traced(np.add.reduce(self.entries, axis))

    def clip(self, min: Any = None, max: Any = None) -> Any:
        above = self if min is None else np.maximum(self, min)
        return above if max is None else np.minimum(above, max)


def traced(value: Any) -> Traced:
    """Numbers, traced arrays, or nested lists of them, as one traced array."""
    if isinstance(value, Traced):
        return value
    array = np.asarray(value)
    if array.dtype.kind not in "fiubO":
        raise Untraceable(f"it computes with values of type {array.dtype}")
    entries = np.empty(array.shape, object)
    for index in np.ndindex(array.shape):
        entry: Any = array[index]
        entries[index] = entry.entries.item() if isinstance(entry, Traced) else number(entry)
    is_boolean = all(isinstance(entry, Traced) and entry.is_boolean for entry in array.flat)
    return Traced(entries, is_boolean or array.dtype == bool)


def on_all_paths(run: Callable[[], Sequence[Expression]]) -> tuple[Expression, ...]:
    """The expressions that `run` builds from traced arrays, whichever way its `if`s go."""
    paths = 0

    def follow(decisions: dict[Expression, bool]) -> tuple[Expression, ...]:
        nonlocal paths
        paths += 1
        if paths > 2 * _MOST_PATHS:
            raise Untraceable("it has too many branches")
        token = _path.set(_Path(decisions))
        try:
            return tuple(run())
        except _Fork as fork:
            condition = fork.condition
        finally:
            _path.reset(token)
        then = follow(decisions | {condition: True})
        otherwise = follow(decisions | {condition: False})
        return tuple(_choose(condition, a, b) for a, b in zip(then, otherwise, strict=True))

    return follow({})


class _Fork(BaseException):
    """A condition that is not decided yet. It passes a function's own `except Exception`."""

    def __init__(self, condition: Expression) -> None:
        self.condition = condition


class _Path:
    """One way through a function: the outcome of each condition met so far."""

    def __init__(self, decisions: dict[Expression, bool]) -> None:
        self._decisions = decisions

    def decide(self, condition: Expression) -> bool:
        if not condition.symbols:
            return bool(condition.value)
        if condition not in self._decisions:
            raise _Fork(condition)
        return self._decisions[condition]


_path: ContextVar[_Path] = ContextVar("path")


def _elementwise(function: Callable[..., Expression], *arrays: Traced) -> Any:
    return np.frompyfunc(function, len(arrays), 1)(*(each.entries for each in arrays))


def _ufunc(name: str, inputs: list[Traced]) -> Traced:
    operation = _LOGICAL.get(name)
    if all(each.is_boolean for each in inputs):
        operation = operation or _ON_BOOLEANS.get(name)
        if name == "add" and any(each.ndim for each in inputs):
            operation = "or"  # Python's own booleans add as integers, but NumPy's do not
    if operation:
        return Traced(_elementwise(partial(apply, operation), *inputs), is_boolean=True)
    if name == "matmul":
        return Traced(inputs[0].entries @ inputs[1].entries)
    if name not in _ARITHMETIC:
        raise Untraceable(f"it calls {name}")
    return Traced(_elementwise(_ARITHMETIC[name], *inputs))


def _without_mask(index: Any) -> tuple[Any, Traced | None]:
    """An index with all points in the place of a mask of points; and that mask, if any."""
    parts = index if isinstance(index, tuple) else (index,)
    if parts and isinstance(mask := parts[-1], Traced) and mask.is_boolean and mask.shape == (1,):
        return (*parts[:-1], slice(None)), mask
    if any(isinstance(each, Traced) for each in parts):
        raise Untraceable("it indexes an array with x or t")
    return index, None


def _choose(condition: Expression, then: Expression, otherwise: Expression) -> Expression:
    if not condition.symbols:
        return then if condition.value else otherwise
    return then if then is otherwise else apply("where", condition, then, otherwise)


def _where(condition: Any, then: Any, otherwise: Any) -> Traced:
    then, otherwise = traced(then), traced(otherwise)
    entries = _elementwise(_choose, traced(condition), then, otherwise)
    return Traced(entries, then.is_boolean and otherwise.is_boolean)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Traced:
    pairs = reversed(list(zip(conditions, choices, strict=True)))
    return reduce(lambda rest, pair: _where(pair[0], pair[1], rest), pairs, traced(default))


def _full_like(like: Traced, fill_value: Any, dtype: Any = None) -> Traced:
    if np.dtype(dtype or like.dtype) != float:
        raise Untraceable("it makes an array that is not of floats")
    return Traced(np.broadcast_to(traced(fill_value).entries, like.shape).copy())


def _joined(join: Callable[..., Any], arrays: Any, *arguments: Any, **options: Any) -> Traced:
    parts = [traced(each) for each in arrays]
    entries = join([each.entries for each in parts], *arguments, **options)
    return Traced(entries, all(each.is_boolean for each in parts))


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return abs(traced(a) - b) <= atol + rtol * abs(traced(b))


def _interp(at: Traced, places: Any, values: Any) -> Traced:
    places, values = np.asarray(places, float), np.asarray(values, float)
    if len(places) > _MOST_ROWS or not (np.diff(places) > 0).all():
        raise Untraceable(f"it calls np.interp with over {_MOST_ROWS} rows, or unsorted ones")
    # A sum of ramps is continuous, so its kinks are not taken for jumps.
    total = traced(values[0])
    for start, end, rise in zip(places, places[1:], np.diff(values), strict=False):
        total = total + ((at - start) / (end - start)).clip(0, 1) * rise
    return traced(total.clip(values.min(), values.max()))  # which rounding could leave


#: What stands for NumPy's functions that are no ufuncs, by their names.
_ARRAY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": _where,
    "select": _select,
    "clip": Traced.clip,
    "isclose": _isclose,
    "interp": _interp,
    "copy": Traced.copy,
    "shape": lambda a: a.shape,
    "sum": Traced.sum,
    "norm": lambda a, *, axis: np.sqrt((a**2).sum(axis)),
    "dot": lambda a, b: Traced(np.dot(traced(a).entries, traced(b).entries)),
    "full_like": _full_like,
    "ones_like": lambda like, dtype=None: _full_like(like, 1, dtype),
    "zeros_like": lambda like, dtype=None: _full_like(like, 0, dtype),
    "empty_like": lambda like, dtype=None: _full_like(like, 0, dtype),
    "stack": partial(_joined, np.stack),
    "vstack": partial(_joined, np.vstack),
    "concatenate": partial(_joined, np.concatenate),
}
