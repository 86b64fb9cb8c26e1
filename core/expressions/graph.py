"""Expressions as graphs of NumPy operations."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar
from weakref import WeakValueDictionary

import numpy as np

from brinkflow.core.arrays import Floats


def _indicator(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: np.asarray(test(*arguments), dtype=float)


def _elementwise(function: Callable[[float], float]) -> Callable[..., Any]:
    return np.vectorize(function, otypes=[float])


#: What users may call: name -> (number of arguments, implementation).
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{
        name: (1, getattr(np, name))
        for name in (
            *("sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
            *("exp", "log", "log10", "log2", "sqrt", "abs", "sign", "floor", "ceil"),
        )
    },
    "erf": (1, _elementwise(math.erf)),
    "erfc": (1, _elementwise(math.erfc)),
    "atan2": (2, np.arctan2),
    "hypot": (2, np.hypot),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "mod": (2, np.mod),
    "pow": (2, np.power),
    "where": (3, lambda condition, a, b: np.where(condition != 0, a, b)),
}

COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}

OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "and": _indicator(np.logical_and),
    "or": _indicator(np.logical_or),
    "not": _indicator(np.logical_not),
    **{name: _indicator(test) for name, test in COMPARISONS.items()},
    **{name: function for name, (_, function) in FUNCTIONS.items()},
    "pow": lambda base, exponent: base**exponent,  # NumPy squares faster through the operator
    "raster": lambda raster, *place: raster(*place),  # see `boundary_rasters.py`
    "sampled": lambda function, *arguments: function(*arguments),  # see `sampled.py`
}


@dataclass(frozen=True)
class Concentration:
    """The symbol of a solute, in a reaction: its place among the case's solutes."""

    index: int


class Expression:
    """A number, a symbol, or an operation on expressions. Equal expressions are one object.

    Attributes:
        operation: "number", "symbol", "series", "data", or the name of an operator or function.
        value: A number's value, a symbol's name, a series, or data that an operation takes as they
            are. Fields serve as names too.
        symbols: The names of all symbols in the expression.
    """

    __slots__ = ("__weakref__", "arguments", "operation", "symbols", "value")
    _known: ClassVar[WeakValueDictionary[Hashable, Expression]] = WeakValueDictionary()
    operation: str
    arguments: tuple[Expression, ...]
    value: Any
    symbols: frozenset[Hashable]

    def __new__(
        cls, operation: str, arguments: tuple[Expression, ...] = (), value: Hashable = None
    ) -> Expression:
        key = (operation, tuple(map(id, arguments)), value)
        node = cls._known.get(key)
        if node is None:
            node = cls._known[key] = super().__new__(cls)
            node.operation, node.arguments, node.value = operation, arguments, value
            own = frozenset([value] if operation == "symbol" else [])
            node.symbols = own.union(*(argument.symbols for argument in arguments))
        return node

    def __reduce__(self) -> tuple[Any, ...]:
        """It is pickled as a flat list, since it may nest deeper than pickle can recurse."""
        rows = {node: row for row, node in enumerate(walk([self]))}
        table = [(n.operation, [rows[a] for a in n.arguments], n.value) for n in rows]
        return _from_table, (table,)

    def __add__(self, other: Expression | float) -> Expression:
        other = _wrap(other)
        return other if self is ZERO else self if other is ZERO else apply("+", self, other)

    def __sub__(self, other: Expression | float) -> Expression:
        return self if _wrap(other) is ZERO else apply("-", self, other)

    def __mul__(self, other: Expression | float) -> Expression:
        other = _wrap(other)
        if self is ZERO or other is ZERO:
            return ZERO
        return other if self is ONE else self if other is ONE else apply("*", self, other)

    def __truediv__(self, other: Expression | float) -> Expression:
        return self if self is ZERO or _wrap(other) is ONE else apply("/", self, other)

    def __rtruediv__(self, other: float) -> Expression:
        return number(other) / self

    def __pow__(self, other: Expression | float) -> Expression:
        return self if _wrap(other) is ONE else apply("pow", self, other)

    def __neg__(self) -> Expression:
        return self * -1.0


def _from_table(table: list[tuple[str, list[int], Hashable]]) -> Expression:
    """The last of some expressions, each given with the rows of its arguments."""
    nodes: list[Expression] = []
    for operation, rows, value in table:
        nodes.append(Expression(operation, tuple(nodes[row] for row in rows), value))
    return nodes[-1]


def number(value: float) -> Expression:
    return Expression("number", value=float(value))


def symbol(name: Hashable) -> Expression:
    return Expression("symbol", value=name)


def solutes_in(*expressions: Expression) -> set[int]:
    """The numbers of the solutes that some expressions depend on."""
    return {s.index for each in expressions for s in each.symbols if isinstance(s, Concentration)}


ZERO, ONE = number(0), number(1)


def _wrap(value: Expression | float) -> Expression:
    return value if isinstance(value, Expression) else number(value)


def apply(operation: str, *arguments: Expression | float) -> Expression:
    """The expression for an operation; if all its arguments are numbers, the resulting number."""
    nodes = tuple(map(_wrap, arguments))
    if any(node.symbols for node in nodes):
        return Expression(operation, nodes)
    with np.errstate(all="ignore"):
        return number(OPERATIONS[operation](*(np.float64(node.value) for node in nodes)))


def walk(roots: Iterable[Expression]) -> list[Expression]:
    """Every distinct subexpression, each after its arguments."""
    done: dict[Expression, None] = {}
    stack = list(roots)
    while stack:
        waiting = [argument for argument in stack[-1].arguments if argument not in done]
        if waiting:
            stack += waiting
        else:
            done[stack.pop()] = None
    return list(done)


def evaluate(roots: Sequence[Expression], symbols: Mapping[Hashable, Any]) -> list[Floats]:
    """The values of some expressions, which need not be finite.

    `symbols` holds arrays that broadcast, or functions that give such an array for the time.
    """
    order = walk(roots)
    last_use = {argument: node for node in order for argument in node.arguments}
    values: dict[Expression, Any] = {}
    with np.errstate(all="ignore"):
        for node in order:
            values[node] = value_of(node, [values[a] for a in node.arguments], symbols)
            for argument in set(node.arguments):
                if last_use[argument] is node and argument not in roots:
                    del values[argument]
    return [values[root] for root in roots]


def value_of(node: Expression, arguments: Sequence[Any], symbols: Mapping[Hashable, Any]) -> Any:
    """One node's value, from those of its arguments."""
    if node.operation == "number":
        return np.float64(node.value)
    if node.operation == "data":
        return node.value
    if node.operation == "symbol":
        given = symbols[node.value]
        return np.asarray(given(symbols["t"]) if callable(given) else given, dtype=float)
    function = node.value if node.operation == "series" else OPERATIONS[node.operation]
    return function(*arguments)
