"""Pseudo-transient continuation: backward Euler steps of growing length, to a steady state.

The first step is already 1e5 times the time scale of the fastest cell. The small time derivative
that remains lets a closed region keep the mass that it began with. Shorter steps bring Newton's
method home from a poor start.

There is no steady state if a peak still rises by the same amount in each step when the steps are as
long as rounding allows. At any shorter step it might yet be filling a deep trap.
"""

from typing import Any

import numpy as np

from brinkflow.core.errors import SolveError
from brinkflow.solver.time.model import IllConditioned, StepFailed
from brinkflow.solver.time.steady_model import OR_IN_TIME, UNBOUNDED, PseudoStep, SteadyModel

MOST_STEPS = 1000
#: The first step over the fastest time scale; and the last one, at least, over the slowest.
_FIRST_STEP = 1e5
_LAST_STEP = 1e3
#: The most by which a step grows, and the most once one has failed.
_GROWTH = 1e3
_GROWTH_AFTER_FAILURE = 5
#: Up to this stiffness, rounding leaves enough digits of the time derivative.
_RESOLVED_STIFFNESS = 1e14
#: The greatest relative change in a step that may be put down to rounding.
_MOST_ROUNDING = 1e-6


class NoSteadyState(SolveError):
    """`is_unbounded` if the solution was seen to rise without end; else the search has failed."""

    def __init__(self, message: str, is_unbounded: bool = False) -> None:
        super().__init__(message)
        self.is_unbounded = is_unbounded


def pseudo_transient_continuation(
    model: SteadyModel[Any], first_length: float | None = None, most_failures: int = MOST_STEPS
) -> float:
    """Take a model from its present solution to a steady one, which need not be stable. Collective.

    Returns the length of the last step, which is a good `first_length` for a similar search.
    Raises NoSteadyState, at the latest when `most_failures` steps have failed.
    """
    model.begin_search()
    length = first_length or _FIRST_STEP / (model.rate_scales().fastest or 1)
    most_growth: float = _GROWTH
    solvable = np.inf  # a length that is not ill-conditioned
    previous = None
    for _ in range(MOST_STEPS):
        rates = model.rate_scales()
        start = model.solution()
        try:
            step = model.backward_euler(length)
        except IllConditioned:
            length = solvable = length / 10
            continue
        except StepFailed as failure:
            length /= 30
            most_growth = _GROWTH_AFTER_FAILURE
            most_failures -= 1
            if length * rates.fastest > 1e-12 and most_failures:
                continue
            cause = model.describe(failure)
            raise NoSteadyState(f"no steady state was found: {cause}, {OR_IN_TIME}") from None
        step_start = start
        # Only two steps of one length can be compared.
        equal = previous if previous and previous.length == length else None
        long_enough = min(_LAST_STEP / (rates.slowest or np.inf), solvable)
        if length >= long_enough and _is_stationary(step, equal) and model.is_balanced():
            return length
        longest = min(solvable, _longest_resolved(step), 1e30 / (rates.fastest or 1))
        is_at_longest = length > longest / 2
        if (is_at_longest and _keeps_rising(step, equal)) or step.size > UNBOUNDED:
            change = _describe_change(model, step, step_start)
            raise NoSteadyState(f"there is no steady state: {change}", is_unbounded=True)
        if not is_at_longest:
            length = min(length * min(_growth(step, equal, long_enough), most_growth), longest)
        previous = step
    if solvable < np.inf:
        raise NoSteadyState(
            "no steady state was found: rounding hides the slowest change beside the fastest "
            "diffusion or reaction. If that is huge only to keep water mixed or in equilibrium, "
            f"lower it, {OR_IN_TIME}"
        )
    raise NoSteadyState(f"no steady state was found: {_describe_change(model, step, step_start)}")


def _contraction(step: PseudoStep, previous: PseudoStep | None) -> float:
    """The fraction of the slowest mode that outlasts a step; zero if that is not known."""
    earlier = previous.changes.max() if previous else 0
    return min(float(step.changes.max() / earlier), 0.99) if earlier else 0.0


def _is_stationary(step: PseudoStep, previous: PseudoStep | None) -> bool:
    """Whether the changes have ended, or have stalled where rounding could drive them."""
    allowed = np.full(len(step.changes), 1e-10)
    if _contraction(step, previous) > 0.3:
        allowed = (1e-14 * step.stiffness).clip(1e-10, _MOST_ROUNDING)
    allowed[step.reverses] = _MOST_ROUNDING
    return bool((step.changes <= allowed).all())


def _keeps_rising(step: PseudoStep, previous: PseudoStep | None) -> bool:
    """Whether some peak has risen by about as much again, and by more than rounding could."""
    if previous is None:
        return False
    rises_again = (step.rises > 0.9 * previous.rises) & (previous.rises > 0)
    return bool((rises_again & (step.changes > 10 * _MOST_ROUNDING)).any())


def _longest_resolved(step: PseudoStep) -> float:
    """The length at which rounding would begin to hide the time derivative, where a peak rises."""
    stiffness = float(step.stiffness[step.rises > 0].max(initial=0))
    return step.length * _RESOLVED_STIFFNESS / stiffness if stiffness else np.inf


def _growth(step: PseudoStep, previous: PseudoStep | None, long_enough: float) -> float:
    """The factor for the next step. It is no more than need be, since a closed region loses mass to
    rounding in proportion to the step."""
    factor = max(1.01 * long_enough / step.length, 1)
    if (contraction := _contraction(step, previous)) > 0.05:
        factor = max(factor, 100 * contraction / (1 - contraction))  # which leaves 1 % of that mode
    if previous and _is_stationary(step, previous):  # and yet the budgets do not close
        factor = max(factor, 10)
    return factor


def _describe_change(model: SteadyModel[Any], step: PseudoStep, start: Any) -> str:
    worst = int(step.changes.argmax())
    return (
        f"{model.name(worst)} does not stop changing at {model.place_of_change(worst, start)}. "
        "Where a source feeds a closed pool or an immobile solute, add an outlet, decay or an "
        f"uptake, {OR_IN_TIME}"
    )
