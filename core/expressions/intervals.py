"""Bounds on an expression over spans of time or boxes in space, by interval arithmetic.

The bounds always hold, but for rounding. They are wider than need be where a symbol occurs twice,
by less and less as the span shrinks. Only those of a sampled function may be too narrow.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from brinkflow.core.expressions.graph import OPERATIONS, Expression, value_of, walk

#: The least and the greatest value, as arrays that broadcast.
Interval = tuple[Any, Any]

_DOMAINS = {
    **dict.fromkeys(("sqrt", "log", "log10", "log2"), (0, np.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1, 1)),
    "acosh": (1, np.inf),
}
_ANYTHING = (-np.inf, np.inf)


def enclose(
    roots: Sequence[Expression], symbols: Mapping[Hashable, Any], span: Interval
) -> list[Interval]:
    """Bounds on the roots while t is within `span`. The other symbols are as for `evaluate`."""
    found = enclosures(roots, symbols, {"t": span})
    return [found[root] for root in roots]


def enclosures(
    roots: Sequence[Expression], symbols: Mapping[Hashable, Any], spans: Mapping[Hashable, Interval]
) -> dict[Expression, Interval]:
    """Bounds on every subexpression, while some symbols are within their `spans`.

    The other symbols are as for `evaluate`. In the result each node comes after its arguments.
    """
    found: dict[Expression, Interval] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            operation, arguments = node.operation, [found[a] for a in node.arguments]
            if node.symbols.isdisjoint(spans):
                value = value_of(node, [low for low, _ in arguments], symbols)
                found[node] = value, value
            elif operation == "symbol":
                found[node] = spans[node.value]
            elif operation == "series":
                found[node] = node.value.bounds(*arguments[0])
            else:
                if operation == "*" and node.arguments[0] is node.arguments[1]:
                    arguments = [magnitude(arguments[0])] * 2
                found[node] = _bounds(operation, *arguments)
    return found


def _bounds(operation: str, *arguments: Interval) -> Interval:
    """Bounds on an operation's result, from bounds on its arguments."""
    a, b = arguments[0], arguments[-1]
    match operation:
        case "raster" | "sampled":
            return a[0].bounds(*arguments[1:])
        case "+" | "min" | "max":
            return OPERATIONS[operation](a[0], b[0]), OPERATIONS[operation](a[1], b[1])
        case "-":
            return a[0] - b[1], a[1] - b[0]
        case "*":  # all corners are NaN only for zero times anything
            low, high = _corners("*", a, b)
            return _choose(np.isnan(low), (0.0, 0.0), (low, high))
        case "/":
            through_zero = (b[0] < 0) & (b[1] >= 0)
            return _choose(through_zero, _ANYTHING, _corners("/", a, b))
        case "pow":
            return _power(a, b)
        case "abs" | "cosh" | "hypot" | "and" | "or" | "not":
            return _corners(operation, *map(magnitude, arguments))
        case "sin" | "cos":
            crest = np.pi / 2 if operation == "sin" else 0.0
            low, high = _corners(operation, a)
            low = np.where(_passes(a, crest + np.pi, 2 * np.pi), -1.0, low)
            return low, np.where(_passes(a, crest, 2 * np.pi), 1.0, high)
        case "tan":
            return _choose(_passes(a, np.pi / 2, np.pi), _ANYTHING, _corners("tan", a))
        case "atan2":
            on_cut = (a[0] < 0) & (a[1] >= 0) & (b[0] <= 0)
            return _choose(on_cut, (-np.pi, np.pi), _corners("atan2", a, b))
        case "mod":
            first, last = _bounds("floor", _bounds("/", a, b))
            whole = np.minimum(b[0], 0), np.maximum(b[1], 0)
            # A quotient may round up to a whole number, which that of the remainder stays below.
            first = reduce(np.minimum, [np.floor_divide(x, y) for x in a for y in b], first)
            return _choose(first == last, _bounds("-", a, _bounds("*", b, (first, first))), whole)
        case "==" | "!=":
            return _corners(operation, magnitude(_bounds("-", a, b)), (0.0, 0.0))
        case "where":
            (least, most), then = magnitude(a), arguments[1]
            either = np.fmin(then[0], b[0]), np.fmax(then[1], b[1])
            return _choose(least > 0, then, _choose(most == 0, b, either))
    if operation in _DOMAINS:
        return _corners(operation, tuple(np.clip(end, *_DOMAINS[operation]) for end in a))
    return _corners(operation, *arguments)


def _corners(operation: str, *arguments: Interval) -> Interval:
    """Bounds on a function that is monotone in each of its one or two arguments."""
    ends = [[low] if low is high else [low, high] for low, high in arguments]
    function = OPERATIONS[operation]
    if len(ends) == 1:
        values = [function(x) for x in ends[0]]
    else:
        values = [function(x, y) for x in ends[0] for y in ends[1]]
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _power(base: Interval, exponent: Interval) -> Interval:
    low, high = _corners("pow", base, exponent)
    at_zero = _corners("pow", (np.float64(0), np.float64(0)), exponent)
    with_zero = np.fmin(low, at_zero[0]), np.fmax(high, at_zero[1])
    pole = (exponent[0] < 0) & (exponent[0] % 2 != 0) & (base[0] < 0)
    passes = (base[0] <= 0) & (base[1] >= 0)
    return _choose(passes, _choose(pole, _ANYTHING, with_zero), (low, high))


def magnitude(a: Interval) -> Interval:
    """Bounds on the absolute value."""
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _passes(a: Interval, point: float, period: float) -> Any:
    """Whether an interval may hold `point` plus a whole multiple of `period`."""
    return ~(np.floor((a[0] - point) / period) == np.floor((a[1] - point) / period))


def _choose(condition: Any, then: Interval, otherwise: Interval) -> Interval:
    return np.where(condition, then[0], otherwise[0]), np.where(condition, then[1], otherwise[1])
