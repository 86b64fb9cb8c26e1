"""Functions with corners, rounded for Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from brinkflow.core.arrays import Floats


class Differentiated(NamedTuple):
    """A function's value, and its derivative by each of its arguments."""

    value: Floats
    derivative: Floats


def softplus(x: Floats, width: float) -> Differentiated:
    """max(x, 0) with its corner rounded. It nears that exponentially."""
    value = np.logaddexp(0, x / width)
    return Differentiated(width * value, -np.expm1(-value))


def hyperbola(x: Floats, width: float) -> Differentiated:
    """The same with a hyperbola, which nears max(x, 0) as width² / |x|."""
    root = np.hypot(x, 2 * width)
    value = np.where(x > 0, root + x, (2 * width) ** 2 / (root + abs(x))) / 2
    return Differentiated(value, value / root)


def ramp(
    x: Floats, width: float, corner: Callable[[Floats, float], Differentiated] = softplus
) -> Differentiated:
    """x clipped to [0, 1], with its corners rounded."""
    nearer_end = np.minimum(x, 1 - x)  # the ramp is symmetric, and has its digits near zero
    (foot, d_foot), (top, d_top) = corner(nearer_end, width), corner(nearer_end - 1, width)
    return Differentiated(np.where(x < 0.5, foot - top, 1 - (foot - top)), d_foot - d_top)
