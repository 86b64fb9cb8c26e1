"""What an expression may hold that is finer than a mesh: jumps, kinks and narrow peaks.

A jump or a kink lies on a level set of the arguments of some operation. Once the side of each such
level set is known, the expression is smooth. A peak comes from a function like exp, whose argument
runs through many units within a short way.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.casefile.calculus import derivative
from brinkflow.casefile.expression import COMPARISONS, Expression, apply, symbol, walk
from brinkflow.casefile.intervals import Interval, magnitude
from brinkflow.casefile.tensors import AXES

_JUMPS = {*COMPARISONS, "sign", "floor", "ceil", "mod"}
_KINKS = {"abs", "min", "max"}
_PERIODIC = {"floor", "ceil", "mod"}
#: Functions of one argument, and the range beyond which they are constant to 1e-8 or so.
_PEAKS = {
    "exp": (-18.0, np.inf),
    "cosh": (-18.0, 18.0),
    "tanh": (-9.0, 9.0),
    "erf": (-4.0, 4.0),
    "erfc": (-4.0, 4.0),
}
#: A rule of degree 4 follows those over this many units, and a quotient while its denominator
#: changes by this factor.
_RESOLVED = 3.0


@dataclass(frozen=True)
class LevelSet:
    """Where one operation jumps or has a kink: level = 0, or if periodic, any whole number.

    Attributes:
        node: The operation. It is also the name of the symbol for the side that a point is on.
        level: A smooth function of the coordinates and of the sides of earlier level sets.
        gradient: Its derivatives along the axes.
    """

    node: Expression
    level: Expression
    gradient: tuple[Expression, ...]

    @property
    def is_jump(self) -> bool:
        return self.node.operation in _JUMPS

    @property
    def is_periodic(self) -> bool:
        return self.node.operation in _PERIODIC

    def side(self, level: Any) -> Any:
        return np.floor(level) if self.is_periodic else np.sign(level)

    def may_cross(self, bounds: Mapping[Expression, Interval]) -> Any:
        """Whether it may pass through the boxes in which the subexpressions have these bounds."""
        (low, high), other = bounds[self.node.arguments[0]], bounds[self.node.arguments[-1]]
        match self.node.operation:
            case "abs":
                return (low < 0) & (high > 0)
            case "min" | "max":
                return (low < other[1]) & (high > other[0])
            case "mod":
                return ~(np.floor(low / other[1]) == np.floor(high / other[0]))
        return bounds[self.node][0] < bounds[self.node][1]


@dataclass(frozen=True)
class Peak:
    """A smooth operation that may rise and fall between the points of a rule.

    Attributes:
        argument, gradient: The argument that governs it, and its derivatives along the axes.
    """

    node: Expression
    argument: Expression
    gradient: tuple[Expression, ...]

    def is_unresolved(self, bounds: Mapping[Expression, Interval]) -> Any:
        """Whether it may change too much for a rule, in the boxes with these bounds."""
        low, high = bounds[self.argument]
        if self.node.operation in _PEAKS:
            first, last = _PEAKS[self.node.operation]
            return (high - low > _RESOLVED) & (high > first) & (low < last) & (high - low < np.inf)
        least, most = magnitude((low, high))
        return (most > _RESOLVED * least) & (least > 0) & (most < np.inf)


@dataclass(frozen=True)
class Features:
    """Those of some expressions, the `roots`. A level set comes after those that it needs."""

    roots: tuple[Expression, ...]
    level_sets: tuple[LevelSet, ...]
    peaks: tuple[Peak, ...]

    def __bool__(self) -> bool:
        return bool(self.level_sets or self.peaks)

    @property
    def nodes(self) -> tuple[Expression, ...]:
        """The operations that make them."""
        return tuple(each.node for each in self.level_sets) + tuple(p.node for p in self.peaks)

    def along(self, axis: str) -> tuple[Expression, ...]:
        """The `nodes` that depend on this coordinate alone."""
        return tuple(node for node in self.nodes if node.symbols.intersection(AXES) == {axis})

    @property
    def oblique(self) -> tuple[Expression, ...]:
        """The `nodes` that depend on several coordinates."""
        return tuple(node for node in self.nodes if len(node.symbols.intersection(AXES)) > 1)

    def showing(self, bounds: Mapping[Expression, Interval]) -> dict[Expression, Any]:
        """For each subexpression, the boxes in which a change of it may change some root.

        `bounds` is from `enclosures`.
        """
        shows: dict[Expression, Any] = dict.fromkeys(bounds, np.False_)
        shows |= dict.fromkeys(self.roots, np.True_)
        for node in reversed(list(bounds)):
            shows[node] = shows[node] & (bounds[node][0] != bounds[node][1])
            passed = [shows[node]] * len(node.arguments)
            if node.operation == "where":
                least, most = magnitude(bounds[node.arguments[0]])
                passed = [shows[node] & ~(least > 0), shows[node] & (most != 0)]
                passed.append(passed[0])
            for argument, boxes in zip(node.arguments, passed, strict=True):
                shows[argument] = shows[argument] | boxes
        return shows


def is_spatial(symbols: frozenset[Hashable]) -> bool:
    """Whether a coordinate is among them."""
    return not symbols.isdisjoint(AXES)


def smooth_axes(roots: tuple[Expression, ...]) -> frozenset[Hashable]:
    """The symbols along which some expressions vary other than by jumps."""
    found: dict[Expression, frozenset[Hashable]] = {}
    for node in walk(roots):
        if node.operation in _JUMPS - {"mod"}:
            found[node] = frozenset()
        elif node.arguments:
            found[node] = frozenset().union(*(found[each] for each in node.arguments))
        else:
            found[node] = node.symbols
    return frozenset().union(*(found[root] for root in roots))


def features_of(roots: tuple[Expression, ...], dim: int) -> Features:
    """The jumps, kinks and peaks in space of some expressions."""

    def gradient(expression: Expression) -> tuple[Expression, ...]:
        return tuple(derivative(expression, axis) for axis in AXES[:dim])

    smooth: dict[Expression, Expression] = {}
    level_sets, peaks = [], []
    for node in walk(roots):
        arguments = [smooth[argument] for argument in node.arguments]
        if not (arguments and is_spatial(node.symbols)):
            smooth[node] = node
        elif node.operation in _JUMPS | _KINKS:
            level, smooth[node] = _with_known_side(node.operation, arguments, symbol(node))
            level_sets.append(LevelSet(node, level, gradient(level)))
        else:
            smooth[node] = apply(node.operation, *arguments)
            if (argument := _governing(node)) and is_spatial(argument.symbols):
                peaks.append(Peak(node, argument, gradient(argument)))
    return Features(roots, tuple(level_sets), tuple(peaks))


def _with_known_side(
    operation: str, arguments: list[Expression], side: Expression
) -> tuple[Expression, Expression]:
    """An operation's level function, and its value in terms of `LevelSet.side`."""
    a, b = arguments[0], arguments[-1]
    match operation:
        case "sign" | "floor":
            return a, side
        case "ceil":
            return -a, -side
        case "abs":
            return a, side * a
        case "mod":
            return a / b, a - b * side
        case "min":
            return a - b, apply("where", apply("<", side, 0), a, b)
        case "max":
            return a - b, apply("where", apply(">", side, 0), a, b)
    return a - b, apply(operation, side, 0)


def _governing(node: Expression) -> Expression | None:
    """The argument by which a smooth operation may make a peak."""
    if node.operation in _PEAKS or node.operation == "/":
        return node.arguments[-1]
    if node.operation == "pow" and node.arguments[1].operation == "number":
        return node.arguments[0] if node.arguments[1].value < 0 else None
    return None
