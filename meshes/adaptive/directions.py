"""Whether a marked cell of a layered mesh is halved in plan, in depth, or in both."""

import numpy as np

from brinkflow.core.arrays import Flags, Floats, Ints

#: A cell's *mark* is a sum of these, or 0. `SMALLER` leaves the direction open.
IN_PLAN, IN_DEPTH, SMALLER = 1, 2, 4
#: Refinement makes no cell flatter than this, as its width over its thickness, in open water and in
#: the ground. Beyond that the flow loses its accuracy.
_FLATTEST_WATER, _FLATTEST_GROUND = 1e3, 1e5
#: A layer is halved around a marked cell as far as its cells become at most so many times flatter
#: than their origins.
MOST_FLATTENING = 8.5
#: A column that is bisected in plan leaves needles over and under the marked cells. Beyond this
#: height over width they are halved in depth.
_THINNEST_NEEDLE = 250
#: A cell that is so much flatter than its origin is halved in plan only, and conversely.
_UNEVEN = 1.7


def flattest(is_water: Flags) -> Floats:
    """The greatest width over thickness to which each cell may be refined."""
    return np.where(is_water, _FLATTEST_WATER, _FLATTEST_GROUND)


def with_needles(marks: Ints, flatness: Floats) -> Ints:
    """The marks, and one on each cell whose width over its thickness has become too small."""
    return np.where(flatness * _THINNEST_NEEDLE < 1, marks | IN_DEPTH, marks)


def directions(marks: Ints, flattening: Floats, is_at_limit: Flags) -> tuple[Flags, Flags]:
    """Whether each cell is to be halved in plan, and whether in depth.

    Where that is left open, the cell tends to the proportions of its origin. So it gets smaller in
    both, however its neighbours have been refined.

    Args:
        flattening: Each cell's width over its thickness, divided by that of its origin.
        is_at_limit: Whether it would become too flat if it were halved in depth only.
    """
    is_open = marks & SMALLER > 0
    in_depth = (marks & IN_DEPTH > 0) | is_open & (flattening < _UNEVEN)
    in_plan = (marks & IN_PLAN > 0) | is_open & (flattening > 1 / _UNEVEN)
    return in_plan | in_depth & is_at_limit, in_depth
