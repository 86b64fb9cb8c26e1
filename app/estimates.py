"""Richardson extrapolation: the error of a quantity, from its values on ever finer meshes.

Each level halves the cell size h. If q(h) = q + C h^p, the changes d_i = q_i - q_(i-1) from level
to level fall by the ratio r = d_(i-1) / d_i = 2^p. So the observed order is p = log2(r), and the
error of the last value is |d_last| / (r - 1). Where the changes do not behave so, no order is
reported, and the error is a guess from the last two changes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

#: Changes below this share of a quantity's scale are the solvers' own errors.
_NOISE = 1e-10
#: Below this observed order, the changes count as not falling.
_LOWEST_ORDER = 0.3
#: In the asymptotic range, two successive observed orders differ by at most this.
_MOST_ORDER_CHANGE = 0.75
#: Values without an order count as agreeing if they span at most this share of the last.
_AGREEING = 0.02

_SETTLED = "settled"
_NO_ORDER = "no order"
_NOT_FALLING = "the changes do not fall"


@dataclass(frozen=True)
class Estimate:
    """The estimated error of a quantity's value on the finest mesh.

    Attributes:
        error: Its magnitude; None if there is only one level.
        order: The observed order of convergence, if the values show one.
        remark: For the user: why there is no order, and whether the time steps cause most of the
            error.
    """

    error: float | None
    order: float | None = None
    remark: str = ""

    @property
    def is_settled(self) -> bool:
        """Whether the value changes only by the solvers' own errors."""
        return self.remark == _SETTLED

    @property
    def is_guess(self) -> bool:
        """Whether the value still changes, but at no order that could be extrapolated."""
        return self.remark.startswith(_NO_ORDER)


def estimate(values: Sequence[float], scale: float, degree: int) -> Estimate:
    """The error in space of the last of a quantity's values.

    Args:
        values: One for each level, from the coarsest mesh to the finest.
        scale: The largest magnitude among quantities of this kind.
        degree: The polynomial degree k. Fields converge at order k + 1, and functionals of them at
            up to 2k + 2.
    """
    changes = [fine - coarse for coarse, fine in pairwise(values)]
    if not changes:
        return _guess(None, "too few levels")
    last_change = abs(changes[-1])
    if max(map(abs, changes[-2:])) <= _NOISE * scale:
        return Estimate(last_change, remark=_SETTLED)
    if len(changes) == 1:
        return _guess(last_change, "too few levels")

    # Three levels give one ratio; more give the last two.
    ratios = [coarse / fine if fine else math.inf for coarse, fine in pairwise(changes[-3:])]
    orders = [math.log2(ratio) if ratio > 0 else math.nan for ratio in ratios]
    ratio = ratios[-1]
    order = orders[-1]
    # The last change may be small by chance. The change before it then predicts a larger one.
    likely_change = max(last_change, abs(changes[-2]) / 2 ** (degree + 1))
    if not ratio > 0:
        return _guess(likely_change, "it swings")
    if order < _LOWEST_ORDER:
        return _guess(4 * last_change, _NOT_FALLING)

    highest_order = 2 * degree + 2
    error = last_change / (min(ratio, 2**highest_order) - 1)
    is_asymptotic = order <= highest_order + 1 and abs(order - orders[0]) <= _MOST_ORDER_CHANGE
    if not is_asymptotic:
        return _guess(max(error, likely_change / 2), "it is not steady yet")
    return Estimate(error, order)


def with_agreement(guess: Estimate, values: Sequence[float]) -> Estimate:
    """An estimate that says how well the last three values agree, if they do and show no order.

    A point, such as a probe, a well or a spill, has another place in its cell on each mesh. So the
    errors of what it measures or causes swing, however small they have become. The error is
    then taken as no less than the span of those values.
    """
    if not guess.is_guess or len(values) < 3:
        return guess
    span = max(values[-3:]) - min(values[-3:])
    if span > _AGREEING * abs(values[-1]):
        return guess
    remark = f"three levels agree to {percent(span / abs(values[-1]))}"
    if guess.remark.endswith(_NOT_FALLING):
        remark += ", but drift"
    return Estimate(max(guess.error or 0, span), remark=remark)


def percent(share: float) -> str:
    """A share in per cent, with two digits."""
    return "< 0.001 %" if share < 1e-5 else f"{float(f'{100 * share:.2g}'):g} %"


def error_at_order(coarse: float, fine: float, order: int) -> float:
    """The error of the `coarse` value at a known order, where `fine` comes from half the step."""
    return 1 / (1 - 0.5**order) * abs(fine - coarse)


def with_time_error(in_space: Estimate, time_error: float, scale: float) -> Estimate:
    """The sum of the errors in space and in time, with a remark if that in time is the larger."""
    if in_space.error is None:
        return in_space
    remarks = [in_space.remark] if in_space.remark else []
    if time_error > max(in_space.error, _NOISE * scale):
        remarks.append("most is from the time steps")
    return replace(in_space, error=in_space.error + time_error, remark="; ".join(remarks))


def _guess(error: float | None, reason: str) -> Estimate:
    return Estimate(error, remark=f"{_NO_ORDER}: {reason}")
