"""Derivatives of expressions, and their separation into factors of time and of space."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence

from brinkflow.core.expressions.graph import COMPARISONS, ONE, ZERO, Expression, apply, symbol, walk
from brinkflow.core.expressions.sampled import slope_of

Terms = dict[Expression, Expression]
_MOST_TERMS = 16


def _gaussian(a: Expression) -> Expression:
    return apply("exp", -(a * a)) * (2 / math.sqrt(math.pi))


_SLOPES: dict[str, Callable[[Expression], Expression]] = {
    "sin": lambda a: apply("cos", a),
    "cos": lambda a: -apply("sin", a),
    "tan": lambda a: apply("cos", a) ** -2,
    "asin": lambda a: (ONE - a * a) ** -0.5,
    "acos": lambda a: -((ONE - a * a) ** -0.5),
    "atan": lambda a: ONE / (a * a + 1),
    "sinh": lambda a: apply("cosh", a),
    "cosh": lambda a: apply("sinh", a),
    "tanh": lambda a: ONE - apply("tanh", a) ** 2,
    "asinh": lambda a: (a * a + 1) ** -0.5,
    "acosh": lambda a: (a * a - 1) ** -0.5,
    "atanh": lambda a: ONE / (ONE - a * a),
    "exp": lambda a: apply("exp", a),
    "log": lambda a: ONE / a,
    "log10": lambda a: ONE / (a * math.log(10)),
    "log2": lambda a: ONE / (a * math.log(2)),
    "sqrt": lambda a: ONE / (apply("sqrt", a) * 2),
    "abs": lambda a: apply("sign", a),
    "erf": _gaussian,
    "erfc": lambda a: -_gaussian(a),
}


def derivative(expression: Expression, variable: Hashable) -> Expression:
    """The partial derivative, away from jumps. Every other symbol counts as constant."""
    slopes: dict[Expression, Expression] = {}
    for node in walk([expression]):
        if variable not in node.symbols:
            slopes[node] = ZERO
        else:
            slopes[node] = _chain_rule(node, [slopes[argument] for argument in node.arguments])
    return slopes[expression]


def substitute(expression: Expression, values: Mapping[Hashable, Expression]) -> Expression:
    """The expression with others in the place of some symbols, of which t is none."""
    return substitute_nodes(expression, {symbol(name): value for name, value in values.items()})


def substitute_nodes(expression: Expression, values: Mapping[Expression, Expression]) -> Expression:
    """The expression with others in the place of some subexpressions, of which t is none."""
    found: dict[Expression, Expression] = {}
    for node in walk([expression]):
        arguments = tuple(found[each] for each in node.arguments)
        if node in values:
            found[node] = values[node]
        else:
            found[node] = node if arguments == node.arguments else apply(node.operation, *arguments)
    return found[expression]


def _chain_rule(node: Expression, slopes: list[Expression]) -> Expression:
    """A node's derivative, from the derivatives of its arguments."""
    operation = node.operation
    if operation == "symbol":
        return ONE
    if operation == "series":
        return node.value.slope.expression
    if operation == "raster":
        return ZERO  # within a pixel; the slope of an interpolated head is never needed
    if operation == "sampled":
        return sum((slope_of(node, i) * slope for i, slope in enumerate(slopes[1:])), ZERO)
    if operation in _SLOPES:
        return _SLOPES[operation](node.arguments[0]) * slopes[0]
    if operation == "where":
        return apply("where", node.arguments[0], slopes[1], slopes[2])
    if len(slopes) == 1:
        return ZERO  # sign, floor, ceil, not
    (a, b), (da, db) = node.arguments, slopes
    match operation:
        case "+":
            return da + db
        case "-":
            return da - db
        case "*":
            return da * b + a * db
        case "/":
            return (da - node * db) / b
        case "pow":
            return b * a ** (b - 1) * da + node * apply("log", a) * db
        case "atan2":
            return (b * da - a * db) / (a * a + b * b)
        case "hypot":
            return (a * da + b * db) / node
        case "mod":
            return da - apply("floor", a / b) * db
        case "min" | "max":
            return apply("where", apply("<" if operation == "min" else ">", a, b), da, db)
    return ZERO  # comparisons, and, or


def summands(expression: Expression) -> list[Expression]:
    """The terms of a sum that depend on time, without their signs.

    Factors that do not depend on time are multiplied out.
    """
    found, stack, seen = [], [(expression, ONE)], set()
    while stack:
        node, factor = item = stack.pop()
        if "t" not in node.symbols or item in seen:
            continue
        seen.add(item)
        steady = ["t" not in argument.symbols for argument in node.arguments]
        if node.operation in ("+", "-"):
            stack += [(argument, factor) for argument in node.arguments]
        elif node.operation == "*" and any(steady):
            stack.append((node.arguments[steady[0]], factor * node.arguments[steady[1]]))
        elif node.operation == "/" and steady[1]:
            stack.append((node.arguments[0], factor / node.arguments[1]))
        else:
            found.append(node * factor)
    return found


def functions_of_time(roots: Sequence[Expression]) -> list[Expression]:
    """The largest subexpressions in t alone. While these are constant, so are the roots."""
    mixed = (node for node in walk(roots) if node.symbols != {"t"})
    parts = [*roots, *(argument for node in mixed for argument in node.arguments)]
    return [part for part in dict.fromkeys(parts) if part.symbols == {"t"}]


def _is_steady(node: Expression) -> bool:
    return "t" not in node.symbols


def _is_uniform(node: Expression) -> bool:
    return node.symbols == {"t"}


def separate(
    expression: Expression,
    is_h: Callable[[Expression], bool] = _is_steady,
    is_g: Callable[[Expression], bool] = _is_uniform,
    keeps_rest: bool = False,
) -> Terms | None:
    """Write an expression as a sum of g(t) h(x), as {g: h}; None if no short sum is found.

    `is_h` and `is_g` may tell the factors apart in another way. With `keeps_rest`, a part that
    cannot be separated counts as a g.
    """
    found: dict[Expression, Terms | None] = {}
    for node in walk([expression]):
        if is_h(node):
            found[node] = {ONE: node}
        elif is_g(node):
            found[node] = {node: ONE}
        else:
            parts = [found[argument] for argument in node.arguments]
            known = [part for part in parts if part is not None]
            found[node] = _combine(node, known) if len(known) == len(parts) else None
            if keeps_rest and found[node] is None:
                found[node] = {node: ONE}
    return found[expression]


def _combine(node: Expression, parts: list[Terms]) -> Terms | None:
    """A node as a sum of terms g h, from the same for its arguments; None if it is no such sum."""
    first, last = list(parts[0].items()), list(parts[-1].items())
    if node.operation in ("+", "-"):
        pairs = first + [(g, h if node.operation == "+" else -h) for g, h in last]
    elif node.operation == "*":
        pairs = [(g * g2, h * h2) for g, h in first for g2, h2 in last]
    elif node.operation == "/" and len(last) == 1:
        pairs = [(g / last[0][0], h / last[0][1]) for g, h in first]
    elif node.operation == "where" and parts[0] == {ONE: node.arguments[0]}:
        condition = node.arguments[0]
        pairs = [(g, apply("where", condition, h, 0)) for g, h in parts[1].items()]
        pairs += [(g, apply("where", condition, 0, h)) for g, h in last]
    elif node.operation == "where" and (holds := _indicator(parts[0])):
        fails = [(apply("not", holds[0]), ONE), (holds[0], apply("not", holds[1]))]
        pairs = [(holds[0] * g, _only_if(holds[1], h)) for g, h in parts[1].items()]
        pairs += [(g * g2, _only_if(h, h2)) for g, h in fails for g2, h2 in last]
        pairs = [(g, h) for g, h in pairs if h is not ZERO] or [(ONE, ZERO)]
    elif node.operation == "and":
        both = [_indicator(part) for part in parts]
        if both[0] is None or both[1] is None:
            return None
        pairs = [(both[0][0] * both[1][0], both[0][1] * both[1][1])]
    else:
        return None
    terms: Terms = {}
    for g, h in pairs:
        terms[g] = terms.get(g, ZERO) + h
    return terms if len(terms) <= _MOST_TERMS else None


def _indicator(terms: Terms) -> tuple[Expression, Expression] | None:
    """A condition that is one product g h, as two factors that are each 0 or 1."""
    if len(terms) != 1:
        return None
    [(g, h)] = terms.items()
    return _truth(g), _truth(h)


def _truth(node: Expression) -> Expression:
    is_logical = node.operation in (*COMPARISONS, "and", "or", "not")
    return node if is_logical else apply("!=", node, 0)


def _only_if(condition: Expression, value: Expression) -> Expression:
    if ZERO in (condition, value):
        return ZERO
    return value if condition is ONE else apply("where", condition, value, 0)
