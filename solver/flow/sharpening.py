"""Finds a water table that has no good first guess.

The continuation begins with full ground, whose equations are linear, and sharpens the water table
by degrees. Where that path folds, as when a hollow begins to fill, pseudo-transient continuation
takes over. That also serves a stage in time whose heads must jump.
"""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from brinkflow.core.arrays import Floats
from brinkflow.core.parallel import Comm, largest
from brinkflow.solver.flow.stage import StageProblem
from brinkflow.solver.flow.water_table import PseudoStep, Smoothing, WaterTable

#: The first step in the sharpness, and the least.
_FIRST_STEP = 0.2
_LEAST_STEP = 0.04
_MAX_PSEUDO_STEPS = 150
_PSEUDO_STEPS_IN_STAGE = 30
_PSEUDO_ITERATIONS = 10
#: A pseudo-step of so many drainage times no longer eases anything.
_LONGEST_PSEUDO_STEP = 1e14
#: The equations themselves are tried after a pseudo-step that moves no head by so many chords.
_SETTLED = 0.03
#: After a try in vain, the heads must first move, or the pseudo-steps grow by this factor.
_BETWEEN_TRIES = 500
#: A pseudo-step has failed where its last correction is at least this fraction of the largest.
_NEAR_WORST = 0.1
#: It is then cut by these factors, there and elsewhere.
_LOCAL_CUT = 8
_GLOBAL_CUT = 1.5
#: The heads pass a fold slowly. So there the next pseudo-steps, so many, grow only by this factor.
_WARY_STEPS = 6
_WARY_GROWTH = 1.3


class Newton(Protocol):
    """What the continuation needs of `DampedNewton`."""

    smoothing: Smoothing
    iterations: int
    trouble: Floats

    def iterate(self, stage: StageProblem, tolerance: float = ..., most: int = ...) -> bool: ...

    def snapshot(self) -> Any: ...

    def go_back(self, snapshot: Any) -> None: ...

    def whole_pressure(self, stage: StageProblem) -> Floats: ...


def sharpen(
    newton: Newton, stage: StageProblem, table: WaterTable, upwinding: float, comm: Comm
) -> bool:
    """Returns whether `newton` has reached the solution of the equations themselves. Collective."""
    sharpness = 0.0
    step = _FIRST_STEP
    reached = None
    while step >= _LEAST_STEP:
        newton.smoothing = Smoothing(sharpness, upwinding)
        if sharpness == 1 and newton.iterate(stage):
            return True
        if sharpness < 1 and newton.iterate(stage, tolerance=2 * newton.smoothing.width):
            reached = sharpness, newton.snapshot()
            step *= 1.5 if newton.iterations <= 3 else 1
        elif reached is None:
            return False
        else:
            step = (sharpness - reached[0]) / 3
            newton.go_back(reached[1])
        sharpness = min(reached[0] + step, 1.0)
    sharp = Smoothing(upwinding=upwinding)
    return _pseudo_transient(newton, stage, table, sharp, _MAX_PSEUDO_STEPS, comm)


def pass_fold(newton: Newton, stage: StageProblem, table: WaterTable, comm: Comm) -> bool:
    """`sharpen` for a stage in time, from the present iterate. It gives up sooner."""
    sharp = newton.smoothing
    is_solved = _pseudo_transient(newton, stage, table, sharp, _PSEUDO_STEPS_IN_STAGE, comm)
    newton.smoothing = sharp
    return is_solved


def _pseudo_transient(
    newton: Newton, stage: StageProblem, table: WaterTable, sharp: Smoothing, most: int, comm: Comm
) -> bool:
    """Pseudo-steps from the present iterate, which grow while they are easy. One that fails is
    shortened mainly where it has failed, so that a fold holds up only its own cells."""
    lengths = np.full(len(table.chord), min(table.drainage_time, stage.gamma_dt))
    wary_steps = np.zeros(len(lengths), int)
    next_try = 0.0
    for _ in range(most):
        before, start = newton.snapshot(), newton.whole_pressure(stage)[:, 0]
        newton.smoothing = replace(sharp, pseudo_step=PseudoStep(lengths, start))
        if not newton.iterate(stage, tolerance=2 * sharp.width, most=_PSEUDO_ITERATIONS):
            is_trouble = newton.trouble >= _NEAR_WORST * largest(comm, newton.trouble)
            newton.go_back(before)
            lengths = lengths / np.where(is_trouble, _LOCAL_CUT, _GLOBAL_CUT)
            wary_steps[is_trouble] = _WARY_STEPS
            continue
        growth = 8 if newton.iterations <= 3 else 3 if newton.iterations <= 6 else 1
        lengths = lengths * np.where(wary_steps > 0, min(growth, _WARY_GROWTH), growth)
        wary_steps -= 1
        shortest = 1 / largest(comm, 1 / lengths)
        moved = (newton.whole_pressure(stage)[:, 0] - start) / (table.weight * table.chord)
        if largest(comm, moved[table.is_unconfined]) >= _SETTLED:
            next_try = 0.0
        elif shortest >= next_try:
            next_try = _BETWEEN_TRIES * shortest
            before = newton.snapshot()
            newton.smoothing = sharp
            if newton.iterate(stage, most=2 * _PSEUDO_ITERATIONS):
                return True
            newton.go_back(before)
            if shortest > _LONGEST_PSEUDO_STEP * table.drainage_time:
                # A drying well can keep the heads astir, by less than the table's own width.
                return newton.iterate(stage, tolerance=sharp.width / 3, most=_PSEUDO_ITERATIONS)
    return False
