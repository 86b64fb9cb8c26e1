"""What an expression may hold that is finer than a mesh: jumps, kinks, narrow peaks and waves.

A jump or a kink lies on a level set of the arguments of some operation. Once the side of each such
level set is known, the expression is smooth. A peak comes from a function like exp, whose argument
runs through many units within a short way. A wave, from sin or cos, counts as a peak; and so
does a sampled function, wherever its samples are not smooth.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from brinkflow.core.expressions.calculus import derivative
from brinkflow.core.expressions.graph import COMPARISONS, Expression, apply, number, symbol, walk
from brinkflow.core.expressions.intervals import Interval, magnitude
from brinkflow.core.expressions.sampled import phase_of
from brinkflow.core.tensors import AXES

_JUMPS = {*COMPARISONS, "sign", "floor", "ceil", "mod"}
#: The cut of atan2 counts with the kinks, since most expressions that use it are continuous there.
_KINKS = {"abs", "min", "max", "atan2"}
_PERIODIC = {"floor", "ceil", "mod"}
#: Functions of one argument, and the range beyond which they are constant to 1e-8 or so.
_PEAKS = {
    "exp": (-18.0, np.inf),
    "cosh": (-18.0, 18.0),
    "tanh": (-9.0, 9.0),
    "erf": (-4.0, 4.0),
    "erfc": (-4.0, 4.0),
}
_WAVES = ("sin", "cos", "sampled")
#: A rule of degree 4 resolves the functions of `_PEAKS` while their argument changes by this much,
#: and a quotient while its denominator changes by this factor.
_RESOLVED = 3.0
#: It resolves a wave while its phase changes by this much.
_RESOLVED_PHASE = 4.0
#: Values of s that part exp(-s²) or erf(s), and tanh(s) or 1 / cosh(s), into smooth pieces.
_PLANES_OF_A_BELL: tuple[float, ...] = (0, 0.8, 1.6, 2.4, 3.3, 4.5)
_PLANES_OF_A_FRONT = (0, 0.7, 1.5, 2.7, 4.5, 7, 11, 18)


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
        """The side of the level set that a level lies on: its sign, or if periodic its floor."""
        return np.floor(level) if self.is_periodic else np.sign(level)

    def may_cross(self, bounds: Mapping[Expression, Interval]) -> Any:
        """Whether the level set may cross each box, given the subexpressions' bounds there."""
        (low, high), other = bounds[self.node.arguments[0]], bounds[self.node.arguments[-1]]
        match self.node.operation:
            case "abs":
                return (low < 0) & (high > 0)
            case "atan2":
                return (low < 0) & (high > 0) & (other[0] < 0)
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
        window: The range of that argument in which it varies; None if it is a denominator.
    """

    node: Expression
    argument: Expression
    gradient: tuple[Expression, ...]
    window: tuple[float, float] | None

    @property
    def is_wave(self) -> bool:
        return self.node.operation in _WAVES

    def is_unresolved(self, bounds: Mapping[Expression, Interval]) -> Any:
        """Whether the peak may be too narrow for a quadrature rule, in boxes with these bounds."""
        low, high = bounds[self.argument]
        if self.is_wave:
            return (high - low > _RESOLVED_PHASE) & (high - low < np.inf)
        if self.window:
            first, last = self.window
            scale = math.log(self.node.arguments[0].value) if self.node.operation == "pow" else 1
            low, high = (scale * low, scale * high)[:: 1 if scale > 0 else -1]
            return (high - low > _RESOLVED) & (high > first) & (low < last) & (high - low < np.inf)
        least, most = magnitude((low, high))
        return (most > _RESOLVED * least) & (least > 0) & (most < np.inf)


@dataclass(frozen=True)
class Features:
    """The jumps, kinks and peaks of some expressions, the `roots`.

    Attributes:
        level_sets: Each comes after those whose sides it depends on.
        stacks: The groups of level sets that are parallel planes, and depend on no others.
    """

    roots: tuple[Expression, ...]
    level_sets: tuple[LevelSet, ...]
    peaks: tuple[Peak, ...]
    stacks: tuple[tuple[LevelSet, ...], ...]

    def __bool__(self) -> bool:
        return bool(self.level_sets or self.peaks)

    @property
    def nodes(self) -> tuple[Expression, ...]:
        """The operations that make the level sets and the peaks."""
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
    """Whether a coordinate is among some symbols."""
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

    roots = _without_squares(roots)
    planes = [plane for node in walk(roots) for plane in _planes_across(node)]
    smooth: dict[Expression, Expression] = {}
    level_sets, peaks, phases = [], [], []
    for node in walk([*roots, *planes]):
        arguments = [smooth[argument] for argument in node.arguments]
        if not (arguments and is_spatial(node.symbols)):
            smooth[node] = node
        elif node.operation in _JUMPS | _KINKS:
            level, smooth[node] = _with_known_side(node.operation, arguments, symbol(node))
            level_sets.append(LevelSet(node, level, gradient(level)))
        elif node.operation == "sampled":
            smooth[node] = node
            phases.append(phase_of(node))
            peaks.append(Peak(node, phases[-1], gradient(node), (-np.inf, np.inf)))
        else:
            smooth[node] = apply(node.operation, *arguments)
            argument, window = _governing(node)
            if argument is None or _planes_across(node):
                continue
            if is_spatial(smooth[argument].symbols):  # or else it only jumps
                peaks.append(Peak(node, argument, gradient(argument), window))
    return Features(
        (*roots, *planes, *phases), tuple(level_sets), tuple(peaks), _stacks(level_sets)
    )


def _stacks(level_sets: list[LevelSet]) -> tuple[tuple[LevelSet, ...], ...]:
    """The sets of parallel planes among some level sets."""
    found: dict[tuple[float, ...], list[LevelSet]] = {}
    for each in level_sets:
        is_plane = not any(slope.symbols for slope in each.gradient) and not each.is_periodic
        if is_plane and not any(isinstance(name, Expression) for name in each.level.symbols):
            slopes = np.array([slope.value for slope in each.gradient])
            if 0 < abs(steepest := slopes[abs(slopes).argmax()]) < np.inf:
                found.setdefault(tuple((slopes / steepest).round(14).tolist()), []).append(each)
    return tuple(map(tuple, found.values()))


def _as_square(node: Expression) -> tuple[float, Expression] | None:
    """(k, a), if the node is written as k a² with a number k."""
    if node.operation not in ("*", "/", "pow"):
        return None
    first, last = node.arguments
    if (node.operation, last) in (("pow", number(2)), ("*", first)):
        return 1.0, first
    if node.operation == "*" and first.operation == "number":
        first, last = last, first
    if node.operation == "pow" or last.operation != "number" or not last.value:
        return None
    factor, square = last.value if node.operation == "*" else 1 / last.value, _as_square(first)
    return (factor * square[0], square[1]) if square else None


def _without_squares(roots: tuple[Expression, ...]) -> tuple[Expression, ...]:
    """The roots with a² < b written as |a| < sqrt(b), which has plane level sets if a is linear."""
    found: dict[Expression, Expression] = {}
    for node in walk(roots):
        arguments = [found[each] for each in node.arguments]
        for own, other in ((0, 1), (1, 0)) if node.operation in COMPARISONS else ():
            square, bound = _as_square(arguments[own]), arguments[other]
            if square and square[0] > 0 and bound.operation == "number" and bound.value >= 0:
                arguments[own] = apply("abs", square[1])
                arguments[other] = number(math.sqrt(bound.value / square[0]))
        is_same = tuple(arguments) == node.arguments
        found[node] = node if is_same else apply(node.operation, *arguments)
    return tuple(found[root] for root in roots)


def _planes_across(node: Expression) -> list[Expression]:
    """For a front or a bell that is plane, kinks on planes between which a rule can follow it."""
    if node.operation not in _PEAKS or not is_spatial(node.symbols):
        return []
    [across], levels = node.arguments, _PLANES_OF_A_BELL
    if node.operation == "exp":
        if not (square := _as_square(across)) or not square[0] < 0:
            return []
        across = square[1] * math.sqrt(-square[0])
    elif node.operation in ("tanh", "cosh"):
        levels = _PLANES_OF_A_FRONT
    is_linear = all(
        not is_spatial(each.symbols) or each.operation in ("symbol", "+", "-", "*", "/")
        for each in walk([across])
    ) and not any(is_spatial(derivative(across, axis).symbols) for axis in AXES)
    both_sides = [*(-level for level in levels[:0:-1]), *levels]
    return [apply("abs", across - level) for level in both_sides] if is_linear else []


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
        case "atan2":
            return a, side * (number(math.pi / 2) - apply("atan2", b, side * a))
        case "mod":
            return a / b, a - b * side
        case "min":
            return a - b, apply("where", apply("<", side, 0), a, b)
        case "max":
            return a - b, apply("where", apply(">", side, 0), a, b)
    return a - b, apply(operation, side, 0)


def _governing(node: Expression) -> tuple[Expression | None, tuple[float, float] | None]:
    """The argument by which a smooth operation may make a peak, if any, and `Peak.window`."""
    first, last = node.arguments[0], node.arguments[-1]
    if node.operation in _PEAKS:
        return first, _PEAKS[node.operation]
    if node.operation in _WAVES:
        return first, (-np.inf, np.inf)
    if node.operation == "/":
        return last, None
    if node.operation == "pow" and last.operation == "number" and last.value < 0:
        return first, None
    if node.operation == "pow" and first.operation == "number" and first.value > 0:
        return last, _PEAKS["exp"]
    return None, None
