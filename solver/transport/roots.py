"""Regularises fractional powers of concentrations, for Newton's method.

A root has no derivative at zero, and with an exponent below 1/2 Newton's iterates jump across zero
by more each time. Nor has it a value where a polynomial dips below zero. So b^e is replaced by

    b (|b| + δ s)^(e - 1),

where s is the typical size of the base b. That is odd, has a finite derivative, and differs from
b^e by a fraction of at most δ s / b.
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
#: A base that is further below zero than this fraction of its size is no undershoot of the
#: scheme's, and has no root.
_UNDERSHOOT = 0.5


@dataclass(frozen=True)
class BaseSize:
    """The symbol that stands for the size s of a base in an expression."""

    base: Expression


def smooth_roots(law: Expression) -> Expression:
    """The rate law with each fractional power of the solutes regularised."""
    rewritten: dict[Expression, Expression] = {}
    for node in walk([law]):
        if not (node.arguments and solutes_in(node)):
            rewritten[node] = node
            continue
        arguments = [rewritten[each] for each in node.arguments]
        plain = apply(node.operation, *arguments)
        rewritten[node] = plain
        if node.operation not in ("pow", "sqrt"):
            continue
        base = arguments[0]
        exponent = arguments[1] if node.operation == "pow" else number(0.5)
        if solutes_in(exponent):
            continue
        if exponent.operation == "number" and not (exponent.value > 0 and exponent.value % 1):
            continue
        size = symbol(BaseSize(node.arguments[0]))
        applies = apply(">", base, size * -_UNDERSHOOT)
        if exponent.operation != "number":  # it may be a fraction in some places only
            applies *= apply("and", apply(">", exponent, 0), apply("mod", exponent, 1))
        smooth = base * (apply("abs", base) + size * _DELTA) ** (exponent - 1)
        rewritten[node] = apply("where", applies, smooth, plain)
    return rewritten[law]


def base_sizes(
    names: list[BaseSize], symbols: Symbols, sizes: Mapping[int, float]
) -> dict[BaseSize, Floats]:
    """Each s: the greater of |b| with all solutes at zero, and with all at their `sizes`."""

    def magnitudes(fraction: int) -> list[Floats]:
        state = {Concentration(j): fraction * size for j, size in sizes.items()}
        values = evaluate([name.base for name in names], symbols | state)
        return [np.where(np.isfinite(value), abs(value), 0) for value in values]

    return {
        name: np.maximum(at_zero, at_size)
        for name, at_zero, at_size in zip(names, magnitudes(0), magnitudes(1), strict=True)
    }
