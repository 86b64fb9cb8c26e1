"""Fractional powers of concentrations, made fit for Newton's method.

A root has no slope at zero, and with an exponent below 1/2 Newton's iterates leap across zero by
more each time. Nor has it a value where a polynomial dips below zero. So b^e is replaced by

    b (|b| + δ s)^(e - 1),

where s is the size of the base b. That is odd, has a finite slope, and is within δ s / b of b^e.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.expressions.graph import (
    Concentration,
    Expression,
    apply,
    evaluate,
    number,
    solutes_in,
    symbol,
    walk,
)
from brinkflow.solver.sampling.sampler import Symbols

_DELTA = 1e-10
#: A base that is further below zero than this share of its size is no undershoot of the
#: scheme's, and has no root.
_UNDERSHOOT = 0.5


@dataclass(frozen=True)
class BaseSize:
    """The symbol of s."""

    base: Expression


def smooth_roots(law: Expression) -> Expression:
    """The law with each fractional power of the solutes replaced."""
    found: dict[Expression, Expression] = {}
    for node in walk([law]):
        if not (node.arguments and solutes_in(node)):
            found[node] = node
            continue
        base, *others = arguments = [found[each] for each in node.arguments]
        found[node] = plain = apply(node.operation, *arguments)
        exponent = others[0] if node.operation == "pow" else number(0.5)
        if node.operation not in ("pow", "sqrt") or solutes_in(exponent):
            continue
        if exponent.operation == "number" and not (exponent.value > 0 and exponent.value % 1):
            continue
        size = symbol(BaseSize(node.arguments[0]))
        applies = apply(">", base, size * -_UNDERSHOOT)
        if exponent.operation != "number":  # it may be a fraction in some places only
            applies *= apply("and", apply(">", exponent, 0), apply("mod", exponent, 1))
        smooth = base * (apply("abs", base) + size * _DELTA) ** (exponent - 1)
        found[node] = apply("where", applies, smooth, plain)
    return found[law]


def base_sizes(
    names: list[BaseSize], symbols: Symbols, sizes: Mapping[int, float]
) -> dict[BaseSize, Floats]:
    """The larger of each base's values with all solutes at zero, and at their sizes."""
    ends = [
        evaluate(
            [name.base for name in names],
            symbols | {Concentration(j): share * size for j, size in sizes.items()},
        )
        for share in (0, 1)
    ]
    return {
        name: np.maximum(*(np.where(np.isfinite(value), abs(value), 0) for value in values))
        for name, *values in zip(names, *ends, strict=True)
    }
